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
from operator_server.offline.safety_plan import SafetyPlan
from operator_server.service import party
from operator_server.settings import OperatorInputs
from simulator.engine.warm_up import taught_facts, taught_models, taught_transitions
from simulator.live.fleet import feeder_names
from simulator.setup.case import Case
from simulator.setup.party_inputs import (
    lockstep_settings,
    schedule,
    terms,
    territory,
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
    scenario, population, names = case.scenario, case.population, case.fleet.names
    known = case.conditions.models == "known"

    def clock(names: Sequence[str]) -> dict[str, object]:
        return {"source": "lockstep", "emulated": [name for name in names if name not in boards]}

    settings = lockstep_settings(case, taught_facts(case), bool(boards))
    enrolment = Enrolment(taught_facts(case), transitions=taught_transitions(case))
    if sees_devices(scenario.tracker):
        homes = tuple(zip(feeder_names(case), names, strict=True))
        taught = taught_models(case)
        learned = {f"{feeder}/{name}": taught[name] for feeder, name in homes if name in taught}
        enrolment = Enrolment(enrolment.facts, homes, population.models if known else None, learned)
    enrolment = replace(enrolment, terms=terms(case), schedule=schedule(case))
    heard = names if sees_devices(scenario.tracker) else ()
    servers = [Server("aggregator", settings["aggregator"] | {"clock": clock(heard)}, enrolment)]
    if not sees_devices(scenario.tracker):
        servers.append(Server("metering", settings["metering"] | {"clock": clock(names)}))
    for number, site in enumerate(case.sites):
        own_names = names[site.devices]
        inputs = OperatorInputs(
            territory(case, site),
            own_names,
            plans[number] if plans else None,
            population.models[site.houses] if known else None,
            learned=taught_models(case, site.devices),
        )
        own = {"name": site.name, "clock": clock(own_names)}
        servers.append(Server(party(site.name), settings["operator"] | own, inputs))
    return servers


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
