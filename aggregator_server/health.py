"""What the aggregator knows of its fleet in a tick, and what keeps it from its work."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aggregator_server.dashboard import AggregatorDashboard, Permission
from aggregator_server.ledger import Figures
from aggregator_server.market.commitments import Schedule
from aggregator_server.market.planner import Plan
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
    """What is owed comes from the schedule, whatever the planner is doing about it."""
    baseline_kw, owed_kw = plan.baseline_kw, _owed_kw(tick, plan, schedule)
    if owed_kw and plan.phase != "regulating":
        award = next((a for a in schedule.awards or () if a.start <= tick < a.end), None)
        baseline_kw = (award and award.baseline_kw) or baseline_kw
    return Figures(
        signal=signal,
        baseline_kw=baseline_kw,
        assigned_kw=owed_kw,
        # With no signal nobody knows what is owed, even while the aggregator has its own target.
        target_kw=None if owed_kw and signal is None else plan.target_kw,
        power_kw=fleet.power_kw,
        schedule=schedule,
    )


def in_event(tick: int, schedule: Schedule) -> bool:
    return any(event.start <= tick < event.end for event in schedule.events)


def _owed_kw(tick: int, plan: Plan, schedule: Schedule) -> float | None:
    """The regulation that this tick is scored against. None if that is not known."""
    if (awards := schedule.duties.awards) is not None:
        return next((kw for start, end, kw in awards if start <= tick < end), 0.0)
    if in_event(tick, schedule):
        return 0.0
    return plan.assigned_kw if plan.baseline_kw or plan.assigned_kw else None


def permission(fleet: FleetStatus, summary: Summary | None, operators_silent: bool) -> Permission:
    """Only an operator that is heard can be said to have suspended the aggregator."""
    # An operator may keep its summary to itself, and then only the leases show that it runs.
    if operators_silent and (fleet.unleased or not fleet.sees_devices):
        return "unheard"
    if summary is not None and summary.suspended and not operators_silent:
        return "suspended"
    return "unleased" if fleet.unleased else "permitted"


def judge(
    board: AggregatorDashboard,
    figures: Figures,
    fleet: FleetStatus,
    silent_intakes: Iterable[str],
) -> None:
    """Set the tick's problems. The signal matters only while regulation is owed."""
    phase = board.phase
    no_market, astray = figures["schedule"].awards is None, board.astray()
    regulating = bool(figures["assigned_kw"]) or (no_market and phase != "event")
    faults = {
        "the signal is stale": regulating and figures["signal"] is None,
        "the metered total is stale": not fleet.sees_devices and fleet.power_kw is None,
        "no device is reporting": fleet.sees_devices and fleet.power_kw is None,
        "no operator is heard": board.permission == "unheard",
        "suspended by the operator": board.permission == "suspended",
        "no device holds a lease": fleet.unleased,
        "the fleet does not follow the signal": astray and regulating and phase == "regulating",
        **{f"the intake {name} is silent": True for name in silent_intakes},
    }
    board.problems = [text for text, stands in faults.items() if stands]
    failing = astray and phase == "event"
    board.warn("event", "The fleet does not hold the event's reduction." if failing else None)
