"""What the aggregator knows of its fleet in a tick, and what keeps it from its work."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aggregator_server.dashboard import AggregatorDashboard
from aggregator_server.ledger import Figures
from aggregator_server.market.commitments import Schedule
from aggregator_server.market.planner import Phase, Plan
from device import wire
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Summary
from feedersafe.server.clock import FRESH_TICKS
from feedersafe.ticks import TICK_S

# A silence this many times the mean gap between two devices' heartbeats is no accident.
_UNLUCKY_GAPS = 10


class FleetStatus(NamedTuple):
    """None stands for what is stale, or what this tracker may not know."""

    sees_devices: bool
    power_kw: float | None = None
    devices: int | None = None
    available: int | None = None
    held: int | None = None
    unleased: bool = False

    @classmethod
    def of(cls, fleet: FleetState, silent_ticks: float, heartbeat_s: float) -> "FleetStatus":
        """Once reports stop, the fleet's total is only its last picture, and is left out."""
        devices = int(np.count_nonzero(fleet.present))
        usual_gap_ticks = heartbeat_s / TICK_S * min(1.0, _UNLUCKY_GAPS / max(devices, 1))
        if not devices or silent_ticks > usual_gap_ticks + FRESH_TICKS:
            return cls(True, devices=devices)
        free = fleet.can_start & (fleet.hold & wire.NO_ON == 0)
        free |= fleet.can_stop & (fleet.hold & wire.NO_OFF == 0)
        return cls(
            True,
            fleet.total_kw,
            devices,
            available=int(np.count_nonzero(free & fleet.leased)),
            held=int(np.count_nonzero(fleet.present & (fleet.hold != wire.FREE))),
            unleased=not (fleet.leased & fleet.present).any(),
        )


def figures_of(
    tick: int, plan: Plan, schedule: Schedule, signal: float | None, fleet: FleetStatus
) -> Figures:
    return Figures(
        signal=signal,
        baseline_kw=plan.baseline_kw,
        assigned_kw=_owed_kw(tick, plan, schedule),
        target_kw=plan.target_kw,
        power_kw=fleet.power_kw,
        schedule=schedule,
    )


def _owed_kw(tick: int, plan: Plan, schedule: Schedule) -> float | None:
    """The regulation that this tick is scored against. None if that is not known."""
    if any(event.start <= tick < event.end for event in schedule.events):
        return 0.0
    unknown = schedule.awards is None and not plan.baseline_kw and not plan.assigned_kw
    return None if unknown else plan.assigned_kw


def judge(
    board: AggregatorDashboard,
    phase: Phase,
    figures: Figures,
    fleet: FleetStatus,
    summary: Summary | None,
    operators_silent: bool,
    silent_intakes: Iterable[str],
) -> None:
    """Set the tick's problems. The signal matters only while regulation is owed."""
    no_market, astray = figures["schedule"].awards is None, board.astray()
    regulating = bool(figures["assigned_kw"]) or (no_market and phase != "event")
    # An operator may keep its summary to itself, and then only the leases show that it runs.
    no_operator = operators_silent and not fleet.available
    faults = {
        "the signal is stale": regulating and figures["signal"] is None,
        "the metered total is stale": not fleet.sees_devices and fleet.power_kw is None,
        "no device is reporting": fleet.sees_devices and fleet.power_kw is None,
        "no operator is heard": no_operator and (not fleet.sees_devices or fleet.unleased),
        "suspended by the operator": summary is not None and summary.suspended and not no_operator,
        "no device holds a lease": fleet.unleased,
        "the fleet does not follow the signal": astray and regulating and phase == "regulating",
        **{f"the intake {name} is silent": True for name in silent_intakes},
    }
    board.problems = [text for text, stands in faults.items() if stands]
    failing = astray and phase == "event"
    board.warn("event", "The fleet does not hold the event's reduction." if failing else None)
