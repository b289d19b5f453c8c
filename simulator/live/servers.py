"""Starting a live run's servers: the programs of a deployment, each given its party's data only."""

import pickle
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from aggregator_server.service import Enrolment
from feedersafe.choices import sees_devices
from feedersafe.server.credentials import Credentials, write_credentials
from feedersafe.server.launch import HANDOVER
from feedersafe.system.files import write_atomic
from feedersafe.system.processes import Child, start_child
from feedersafe.ticks import TICK_S
from operator_server.offline.safety_plan import SafetyPlan
from operator_server.service import party
from operator_server.settings import OperatorInputs
from simulator.engine.warm_up import taught_facts, taught_models, taught_transitions
from simulator.live.fleet import feeder_names
from simulator.setup.case import Case
from simulator.setup.party_inputs import (
    device_terms,
    fleet_view,
    schedule,
    terms,
    territory,
    told_baseline_kw,
)

MODULES = {
    "aggregator": "aggregator_server",
    "intake": "aggregator_server.intake_service",
    "metering": "aggregator_server.metering_service",
    "operator": "operator_server",
}
# The servers' arrays are small, and a pool of threads in each would only fight the others.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_LOG_LINES = 4


@dataclass(frozen=True)
class Server:
    party: str
    settings: dict[str, Any]
    handover: object = None

    @property
    def title(self) -> str:
        role, _, feeder = self.party.partition("@")
        return {"aggregator": "the aggregator", "metering": "the metering service"}.get(
            role, f"the operator of {feeder}"
        )


def servers_of(case: Case, plans: Sequence[SafetyPlan], boards: Sequence[str]) -> list[Server]:
    scenario, population = case.scenario, case.population
    known = case.conditions.models == "known"

    def clock(names: Sequence[str]) -> dict[str, object]:
        return {"source": "lockstep", "emulated": [name for name in names if name not in boards]}

    shared = {"comm": scenario.comm, "fleet": fleet_table(case, bool(boards))}
    enrolment = Enrolment(taught_facts(case), transitions=taught_transitions(case))
    if sees_devices(scenario.tracker):
        homes = tuple(zip(feeder_names(case), population.names, strict=True))
        taught = taught_models(case)
        learned = {f"{feeder}/{name}": taught[name] for feeder, name in homes if name in taught}
        enrolment = Enrolment(enrolment.facts, homes, population.models if known else None, learned)
    enrolment = replace(enrolment, terms=terms(case), schedule=schedule(case))
    heard = population.names if sees_devices(scenario.tracker) else ()
    settings = aggregator_table(case) | shared | {"clock": clock(heard)}
    servers = [Server("aggregator", settings, enrolment)]
    if not sees_devices(scenario.tracker):
        limit = {"max_devices": len(population), **device_terms(case)}
        servers.append(Server("metering", limit | {"clock": clock(population.names)}))
    for number, site in enumerate(case.sites):
        names = population.names[site.houses]
        inputs = OperatorInputs(
            territory(case, site),
            names,
            plans[number] if plans else None,
            population.models[site.houses] if known else None,
            learned=taught_models(case, site.houses),
        )
        own = {"name": site.name, "safety": scenario.safety, "clock": clock(names)}
        servers.append(Server(party(site.name), own | shared, inputs))
    return servers


def aggregator_table(case: Case) -> dict[str, Any]:
    scenario, facts = case.scenario, taught_facts(case)
    files = {"gains": scenario.gains, "transitions": scenario.transitions}
    return {
        "tracker": scenario.tracker,
        **{name: str(path.absolute()) for name, path in files.items() if path},
        "intervals": scenario.intervals,
        "amplitude": 0.0 if scenario.event else scenario.amplitude,
        **({"baseline_kw": facts.baseline_kw} if told_baseline_kw(case, 0) else {}),
        "fleet_size": facts.devices,
        "mean_power_kw": facts.mean_power_kw,
    }


def fleet_table(case: Case, boards: bool) -> dict[str, Any]:
    view = fleet_view(case)
    return {
        **device_terms(case),
        "heartbeat_s": case.devices.heartbeat_ticks * TICK_S,
        # Nothing waits for a board, so its answer may miss a tick.
        "patience_ticks": max(view.patience_ticks, 2 * boards),
        "silence_ticks": view.silence_ticks,
    }


async def start_server(
    server: Server, login: Credentials, port: int, folder: Path
) -> tuple[Child, Path]:
    """Returns the process and its log. `folder` must be private, since the handover is a pickle."""
    settings, handover, log = (folder / f"{server.party}.{end}" for end in ("toml", "in", "log"))
    write_credentials(credentials := folder / f"{server.party}-login.toml", login)
    values: Mapping[str, Any] = {"credentials": credentials.name, "web": {"port": port}}
    write_atomic(settings, tomli_w.dumps({**values, **server.settings}))
    handover.write_bytes(pickle.dumps(server.handover))
    with handover.open("rb") as stdin, log.open("wb") as stderr:
        command = [*server_command(server.party, settings), HANDOVER]
        child = await start_child(server.title, command, stdin=stdin, stderr=stderr, env=ONE_THREAD)
    handover.unlink()
    return child, log


def server_command(party: str, settings: Path) -> list[str]:
    # -P keeps a folder in the working directory from hiding a package of the same name.
    return [sys.executable, "-P", "-m", MODULES[party.partition("@")[0]], str(settings)]


def last_words(log: Path) -> str:
    """What a server wrote besides its routine log, to go after a message about it."""
    lines = log.read_text(errors="replace").splitlines()
    said = [line for line in lines if not line.startswith('{"time"') or "cannot connect" in line]
    return "".join(f"\n  {line.strip()}" for line in said[-_LOG_LINES:])
