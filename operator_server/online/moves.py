"""The holds and switches of one tick, as each guard adds to them."""

from collections.abc import Callable

import numpy as np

from device import wire
from feedersafe.arrays import Bools, Floats, IntRows, Ints, no_indices
from feedersafe.fleet.state import FleetState, due_s
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT, Alarm, Decision
from operator_server.online.timing import Timing

#: Holds are judged again all together, this often. Releasing a device and holding it again at once
#: would make the aggregator command it in vain.
REVIEW_TICKS = 15
#: How long it takes for time under restriction to be forgotten.
BURDEN_MEMORY_S = 3600.0
# A device keeps its permit against one that is less than this much more deserving.
_INCUMBENCY_S = 300.0
_FEW = 2
# For this long after its release, a device is taken to be the aggregator's next pick.
_EAGER_TICKS = 4


class Ledger:
    """What the operator remembers of its own restrictions from tick to tick."""

    #: The tick at which each hold ends: a row against stopping, then one against starting.
    held_until: IntRows
    hold: Ints
    #: Recent time under restriction. Of homes that help equally, the least burdened goes first.
    burden_s: Floats

    def __init__(self, devices: int) -> None:
        self.held_until = np.zeros((2, devices), np.int64)
        self.freed_tick = np.full(devices, -_EAGER_TICKS)
        self.hold = np.zeros(devices, np.int64)
        self.reason = np.full(devices, NO_POINT, np.int64)
        self.burden_s = np.zeros(devices)


class Moves:
    """`to_on` names a direction throughout: True for starts, and False for stops."""

    tick: int
    fleet: FleetState
    ledger: Ledger
    timing: Timing
    #: The state after this tick's thermostats, and the operator's switches so far.
    on: Bools
    #: The operator could switch it now.
    switchable: Bools
    #: The aggregator could switch it before a later hold would stop it, but for any hold now.
    responsive: Bools

    def __init__(self, tick: int, fleet: FleetState, ledger: Ledger, timing: Timing) -> None:
        self.tick, self.fleet, self.ledger, self.timing = tick, fleet, ledger, timing
        rows = np.empty((3, len(fleet.on)), bool)
        self.on, self.switchable, self.responsive = rows[0], rows[1], rows[2]
        #: How much more the operator may switch in this tick for the sake of voltages.
        self.pace_kw = np.inf
        self._switched: list[Ints] = []
        self._lapsed = _begin(self)

    def due_s(self, to_on: bool, devices: Ints) -> Floats:
        """The soonest that these thermostats could switch this way, from the other mode."""
        times_s = np.empty(len(devices))
        _list_due(self.fleet, to_on, self.timing.sensor_error_c, devices, times_s)
        return times_s

    def idle(self, to_on: bool) -> Bools:
        """The aggregator could switch it this way, but for any hold."""
        return self.responsive & (self.on != to_on)

    def exposed(self, to_on: bool) -> Ints:
        """The devices that the aggregator could switch this way."""
        devices = np.empty(len(self.on), np.int64)
        return devices[: _list_exposed(self, to_on, devices)]

    def permit_order(self, to_on: bool, devices: Ints) -> Ints:
        """Positions in `devices`: the most urgent and most burdened first."""
        ranks = np.empty(len(devices))
        _rank_for_permits(self, to_on, devices, ranks)
        return ranks.argsort(kind="stable")

    def relief_order(self, to_on: bool, devices: Ints) -> Ints:
        """To switch against `to_on`: first those that can stay so longest, and bore least."""
        due_s = np.minimum(self.due_s(to_on, devices), 1e6)
        # Burden only ranks those that can stay switched for long enough to be of use.
        lasting = due_s > 2 * self.timing.lockout_s
        merit = np.where(lasting, 1e7 + due_s - self.ledger.burden_s[devices], due_s)
        return devices[np.argsort(-merit, kind="stable")]

    def hold(self, to_on: bool, devices: Ints, point: int | Ints) -> None:
        """Forbid the aggregator this direction until the next review."""
        review = (self.tick // REVIEW_TICKS + 1) * REVIEW_TICKS
        self.ledger.held_until[int(to_on)][devices] = review
        self.ledger.reason[devices] = point

    def switch(self, devices: Ints, point: int | Ints) -> None:
        if not len(devices):
            return
        self.on[devices] ^= True
        self.pace_kw -= float(self.fleet.power_kw[devices].sum())
        self.switchable[devices] = self.responsive[devices] = False
        self._switched.append(devices)
        self.ledger.burden_s[devices] += self.timing.lockout_s
        self.ledger.reason[devices] = point

    def release_gently(self, most_kw: float, fit: Callable[[bool, Ints], bool]) -> None:
        """Free only so many in a tick: having waited, they may all switch as soon as they can.

        `fit` says whether the feeder could take it if these devices all switched one way.
        """
        ledger = self.ledger
        for to_on in (True, False):
            if not self._lapsed & _bit(to_on):
                continue
            exposed = self.exposed(to_on)
            was_held = ledger.hold[exposed] & _bit(to_on) > 0
            due = exposed[was_held]
            due = due[self.permit_order(to_on, due)]
            eager = exposed[~was_held & (ledger.freed_tick[exposed] > self.tick - _EAGER_TICKS)]
            count = max(int(self.fleet.power_kw[due].cumsum().searchsorted(most_kw)), _FEW)
            count = min(count, len(due))
            while count and not fit(to_on, np.concatenate([eager, due[:count]])):
                count //= 2
            ledger.freed_tick[due[:count]] = self.tick
            ledger.held_until[int(to_on)][due[count:]] = self.tick + 1

    def decision(self, suspend: bool, alarms: tuple[Alarm, ...]) -> Decision:
        ledger = self.ledger
        _close(ledger, self.tick)
        starts = stops = no_indices()
        if self._switched:
            switched = np.sort(np.concatenate(self._switched))
            starts, stops = switched[self.on[switched]], switched[~self.on[switched]]
        return Decision(ledger.hold.copy(), ledger.reason.copy(), starts, stops, suspend, alarms)


def is_held(moves: Moves, to_on: bool, device: int) -> bool:
    return moves.ledger.held_until[int(to_on), device] > moves.tick


def is_exposed(moves: Moves, to_on: bool, device: int) -> bool:
    idle = moves.responsive[device] & (moves.on[device] != to_on)
    return idle & (not is_held(moves, to_on, device))


def is_unconfirmed(moves: Moves, to_on: bool, device: int) -> bool:
    """Held, but the hold may not have reached the device."""
    idle = moves.responsive[device] and moves.on[device] != to_on
    unheard = moves.timing.late_ticks > 0 and moves.fleet.hold[device] & _bit(to_on) == 0
    return idle and unheard and is_held(moves, to_on, device)


@kernel
def _begin(moves: Moves) -> int:
    """Fill in the tick's arrays. Returns the bits of the directions in which a hold has lapsed."""
    fleet, ledger, error_c = moves.fleet, moves.ledger, moves.timing.sensor_error_c
    lapsed = 0
    for d in range(len(moves.on)):
        due = fleet.starting[d] | fleet.stopping[d]
        moves.on[d] = fleet.on[d] ^ due
        moves.switchable[d] = fleet.can_start[d] | fleet.can_stop[d]
        # A device about to unlock is held early, so that the aggregator learns of it in time. One
        # that has gone silent may still hear the aggregator.
        unlocking = fleet.wait_s[d] <= moves.timing.lead_s
        moves.responsive[d] = unlocking & (fleet.power_kw[d] > 0) & (not (fleet.opted_out[d] | due))
    for d in range(len(moves.on) if error_c else 0):
        # Too near a limit, a device refuses a switch that its thermostat would soon undo.
        if fleet.on[d]:
            moves.responsive[d] &= fleet.temperature_c[d] < fleet.stop_below_c[d] + error_c
        else:
            moves.responsive[d] &= fleet.temperature_c[d] > fleet.start_above_c[d] - error_c
    for d in range(len(moves.on)):
        lapsed |= ledger.hold[d] & ~_holds(ledger, moves.tick, d)
    return lapsed


@kernel
def _close(ledger: Ledger, tick: int) -> None:
    for d in range(len(ledger.hold)):
        ledger.hold[d] = _holds(ledger, tick, d)
        kept_s = ledger.burden_s[d] * (1 - TICK_S / BURDEN_MEMORY_S)
        ledger.burden_s[d] = kept_s + TICK_S * (ledger.hold[d] != wire.FREE)


@kernel
def _list_due(
    fleet: FleetState, to_on: bool, error_c: float, devices: Ints, times_s: Floats
) -> None:
    for n in range(len(devices)):
        times_s[n] = due_s(fleet, devices[n], to_on, error_c)


@kernel
def _list_exposed(moves: Moves, to_on: bool, devices: Ints) -> int:
    count = 0
    for d in range(len(devices)):
        devices[count] = d
        count += is_exposed(moves, to_on, d)
    return count


@kernel
def _rank_for_permits(moves: Moves, to_on: bool, devices: Ints, ranks: Floats) -> None:
    fleet, ledger, timing = moves.fleet, moves.ledger, moves.timing
    # On slow links a permit cannot be passed on until its withdrawal is confirmed.
    incumbency_s = 1e9 if timing.late_ticks else _INCUMBENCY_S
    for n in range(len(devices)):
        d = devices[n]
        held = ledger.hold[d] & fleet.hold[d] & _bit(to_on) > 0
        urgency_s = min(due_s(fleet, d, to_on, timing.sensor_error_c), 1e6) - ledger.burden_s[d]
        ranks[n] = urgency_s + incumbency_s * held


def _holds(ledger: Ledger, tick: int, device: int) -> int:
    no_off, no_on = ledger.held_until[0, device] > tick, ledger.held_until[1, device] > tick
    return no_on * wire.NO_ON + no_off * wire.NO_OFF


def _bit(to_on: bool) -> int:
    return wire.NO_ON if to_on else wire.NO_OFF
