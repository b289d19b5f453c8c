"""The settings files that run a whole deployment on one machine, with an emulated fleet."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from broker.deployment import Deployment
from feedersafe.choices import sees_devices
from feedersafe.errors import InputError
from feedersafe.server.credentials import write_fleet_credentials
from feedersafe.system.files import write_atomic, write_csv
from feedersafe.system.processes import free_port
from feedersafe.ticks import TICK_S
from operator_server.controllers import OFFLINE
from simulator.engine.warm_up import taught_facts
from simulator.scenario import BUILTIN_FEEDERS, Scenario
from simulator.setup.case import Case
from simulator.setup.feeders import load_feeders
from simulator.setup.party_inputs import deployment_settings
from simulator.world.telemetry import SCADA_DELAY_S

_SCADA_LATE_S = SCADA_DELAY_S[1] + TICK_S
FEEDER = "f1"
DEVICES_FILE = "devices.csv"
#: The operator's own list, where there are water heaters. The scenario's has a row for each home.
ALL_DEVICES_FILE = "all-devices.csv"
#: Each program's user on the broker.
USERS = {"aggregator": "aggregator", "metering": "metering", "operator": f"operator@{FEEDER}"}


def check_scenario(scenario: Scenario) -> None:
    if len(scenario.feeder) > 1:
        raise InputError("a testbed has one feeder; `feedersafe live` runs several")
    if scenario.safety in OFFLINE:
        raise InputError(
            f"safety {scenario.safety} needs groups chosen for a known hour; make the testbed with "
            "online or none, and add [[groups]] to operator.toml"
        )


def write_testbed(
    deployment: Deployment,
    scenario: Scenario,
    *,
    devices: int | None = None,
    tick_s: float = TICK_S,
    own_devices: Collection[str] = (),
) -> dict[str, dict[str, Any]]:
    """Enrol the houses, and write `PROGRAM.toml` in the deployment's folder for each program.

    `devices` spreads that many over the feeder's homes. The fleet leaves `own_devices` out.
    Returns what each file holds.
    """
    check_scenario(scenario)
    folder = deployment.folder
    _write_devices(folder / DEVICES_FILE, scenario, devices)
    # The period is played forth and back for ever, so it has no time of day.
    changes = {"devices": folder / DEVICES_FILE, "as_is": True, "load_shapes": False}
    case = Case.prepare(_absolute(scenario.but(**changes)))
    scenario = case.scenario
    if unknown := set(own_devices) - set(case.fleet.names):
        first = case.fleet.names[0]
        raise InputError(f"{min(unknown)} is no house of the testbed, whose first is {first}")
    homes = deployment.add_devices(FEEDER, case.fleet.names)
    emulated = [home.device for home in homes if home.device.user not in own_devices]
    write_fleet_credentials(folder / "credentials" / "fleet.toml", emulated)

    written = scenario.model_dump(mode="json", exclude_unset=True, exclude_none=True, by_alias=True)
    written["devices"] = DEVICES_FILE
    files: dict[str, Any] = {
        name: written[name] for name in ("devices", "ratings", "coords") if name in written
    }
    if case.heaters:
        files["devices"] = ALL_DEVICES_FILE
        _write_all_devices(folder / ALL_DEVICES_FILE, case)
    tables = deployment_settings(case, taught_facts(case))
    tables["aggregator"]["state"] = "state/aggregator"
    tables["operator"] |= {"name": FEEDER, "feeder": str(scenario.feeder[0]), **files}
    tables["operator"]["state"] = "state/operator"
    if case.conditions.telemetry == "utility":
        tables["operator"]["measurement_delay_s"] = _SCADA_LATE_S
    tables["fleet"] = {
        "name": FEEDER,
        "utility": f"credentials/utility@{FEEDER}.toml",
        "grid": "credentials/grid.toml",
        **({"simulator": "credentials/simulator.toml"} if own_devices else {}),
        "scenario": written,
    }
    if sees_devices(scenario.tracker):
        del tables["metering"]
    for program, table in tables.items():
        login = f"credentials/{USERS.get(program, program)}.toml"
        tables[program] = {"format_version": 1, "credentials": login, **table}
        tables[program] |= {"web": {"port": free_port()}}
        tables[program] |= {} if tick_s == TICK_S else {"clock": {"tick_s": tick_s}}
        write_atomic(folder / f"{program}.toml", tomli_w.dumps(tables[program]))
    return tables


def _write_devices(path: Path, scenario: Scenario, count: int | None) -> None:
    if scenario.devices is not None:
        feeder = load_feeders(scenario)[0]
        columns = sorted({column for device in feeder.devices for column in device.parameters})
        rows = [
            [device.name, device.meter, *(device.parameters.get(c, "") for c in columns)]
            for device in feeder.devices
        ]
        return write_csv(path, ["device", "meter", *columns], rows)
    meters = load_feeders(scenario)[0].meters
    homes = np.repeat([meter.name for meter in meters], [meter.houses for meter in meters])
    count = count or len(homes)
    places = homes[np.arange(count) * len(homes) // count].tolist()
    names = (f"d{number:0{len(str(count))}}" for number in range(1, count + 1))
    write_csv(path, ["device", "meter"], zip(names, places, strict=True))


def _write_all_devices(path: Path, case: Case) -> None:
    fleet, homes = case.fleet, case.sites[0].feeder.devices
    rows = [
        [name, homes[home].meter, homes[home].parameters.get("baseload_kw", "") if first else ""]
        for name, home, first in zip(fleet.names, fleet.home, fleet.first_of_home, strict=True)
    ]
    write_csv(path, ["device", "meter", "baseload_kw"], rows)


def _absolute(scenario: Scenario) -> Scenario:
    """A path in a settings file starts at that file, and not where the user was."""
    paths: dict[str, Any] = {k: v.absolute() for k, v in scenario if isinstance(v, Path)}
    paths["feeder"] = [p if str(p) in BUILTIN_FEEDERS else p.absolute() for p in scenario.feeder]
    if scenario.world.outdoor_file:
        world = scenario.world.model_dump(exclude_unset=True)
        paths["world"] = world | {"outdoor_file": scenario.world.outdoor_file.absolute()}
    return scenario.but(**paths)
