"""For kernels: how long one home runs in the time ahead, if it is held back or left alone."""

import math

from feedersafe.fleet.state import FleetState, due_s
from feedersafe.fleet.thermal import travel_s
from operator_server.online.moves import Moves

_HOUR_S = 3600.0

Plan = tuple[float, float, float]


def least_plan(moves: Moves, d: int, duty: float, reaction_s: float) -> Plan:
    """How long it must run on and can then coast, and by how much its cycles outrun its duty."""
    fleet, timing = moves.fleet, moves.timing
    if fleet.opted_out[d] or not fleet.present[d]:
        run_s = now_s = min(due_s(fleet, d, False, 0.0), _HOUR_S)
    else:
        run_s = timing.lockout_s + reaction_s
        now_s = fleet.wait_s[d] + reaction_s if fleet.on[d] else run_s
    now_s *= moves.on[d]
    coast_s = min(due_s(fleet, d, True, timing.sensor_error_c), _HOUR_S)
    return now_s, coast_s + now_s * (1 - duty) / duty, (1 - duty) * run_s


def least_running_s(plan: Plan, duty: float, ahead_s: float) -> float:
    """It coasts to its upper limit, and hovers there."""
    now_s, coast_s, ripple_s = plan
    hovering_s = max(ahead_s - now_s - coast_s, 0.0)
    return min(ahead_s, now_s) + min(hovering_s, duty * hovering_s + ripple_s)


def whole_run_s(fleet: FleetState, d: int) -> float:
    """From its upper limit to its lower one, but at most an hour."""
    end_c = fleet.outdoor_c - fleet.models.cooling_c[d]
    gaps_c = fleet.high_c[d] - end_c, fleet.low_c[d] - end_c
    return min(travel_s(fleet.models.time_constant_s[d], *gaps_c), _HOUR_S)


def own_plan(moves: Moves, d: int, duty: float) -> Plan:
    """How long its thermostat runs it on, when it next starts it, and for how long each time."""
    run_s = max(whole_run_s(moves.fleet, d), 1.0)
    switch_s = min(due_s(moves.fleet, d, not moves.on[d], 0.0), _HOUR_S)
    if moves.on[d]:
        return switch_s, switch_s + run_s * (1 - duty) / duty, run_s
    return 0.0, switch_s, run_s


def own_running_s(plan: Plan, duty: float, ahead_s: float) -> float:
    now_s, start_s, run_s = plan
    cycling_s, cycle_s = max(ahead_s - start_s, 0.0), run_s / duty
    cycles = math.floor(cycling_s / cycle_s)
    return min(ahead_s, now_s) + cycles * run_s + min(cycling_s - cycles * cycle_s, run_s)
