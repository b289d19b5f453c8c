"""The rule. A set P of permitted switches is safe if every subset of it is:

    for each limit j:   Σ over i in P of max(a[j, i], 0)  ≤  room[j]

Devices are admitted in turn while that holds. The sums run along the feeder's tree, so a device
costs one walk from its meter to the source, past only those limits that could fill.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, Floats, Indices, Ints
from feedersafe.native import kernel, lesser
from feedersafe.powerflow.radial import Sections
from feedersafe.powerflow.radial.sweep import Sweep, add_load, change_at, sweep
from operator_server.online.constraints import Constraints
from operator_server.online.permits.route import ROUNDING, Route
from operator_server.online.tuning import Tuning
from operator_server.online.turns import Turns, in_turn

# A section that has refused this many like switches refuses the rest untried.
_MOST_REFUSALS = 4
_FITS = -1


class Permits:
    """A room includes its limit's reserve. An infinite one takes no work."""

    sections: Sections
    route: Route
    tree: Sweep
    device_meters: Ints
    inlets: Indices
    point: Ints
    sign: Floats
    reserve: Floats
    allowance: float
    #: The node at which each line's voltage is.
    fed_at: Indices
    #: Per place: the least room there or below, whose room that is, what the permits so far can do
    #: there, and the next place that has a limit below it which could fill.
    least: Floats
    tightest: Ints
    harm: Floats
    ahead: Indices

    def __init__(self, constraints: Constraints, tuning: Tuning) -> None:
        of, model = constraints, constraints.model
        self.point, self.sign, self.reserve = of.point, of.sign, of.reserve
        self.sections, self.device_meters, self.inlets = model.sections, of.device_meters, of.inlets
        self.allowance, self.route = tuning.model_allowance, Route(of, tuning.model_allowance)
        self.tree = model.product
        self.fed_at = self.tree.node[of.section * ~of.is_voltage, of.phase]
        places = len(self.route.section)
        self.least, self.harm = np.empty((2, places))
        self.tightest, self.ahead = np.empty(places, np.int64), np.empty(places, np.uint32)

    def admit(self, turns: Turns, asking: Bools, room: Floats) -> None:
        """Try those that are `asking` in turn. One that does not fit is struck off, with why."""
        _admit(self, turns, asking, room, False)

    def trim(self, turns: Turns, permitted: Bools, room: Floats) -> None:
        """As `admit`, but permits that all fit together are left as they are."""
        _admit(self, turns, permitted, room, True)

    def exposure(self, change_kw: Floats, chosen: Bools, room: Floats) -> Floats:
        """The rule's left side: the most that any subset of the chosen switches adds to each limit.

        It is 0 where the room is infinite.
        """
        most = np.empty(len(self.point))
        _exposure(self, change_kw, chosen, room, most)
        return most

    def reach_per_kw(self) -> Floats:
        """The most that all devices can add to each limit, if each draws a kW."""
        everyone, room = np.ones(len(self.inlets), bool), np.zeros(len(self.point))
        stops, starts = (self.exposure(way * everyone, everyone, room) for way in (-1.0, 1.0))
        return stops + starts


@kernel
def _exposure(
    permits: Permits, change_kw: Floats, chosen: Bools, room: Floats, most: Floats
) -> None:
    permits.tree.through.fill(0.0)
    for d in range(len(chosen)):
        kw = change_kw[d] * np.uint8(chosen[d])
        add_load(permits.tree, permits.inlets[d], kw, abs(kw))
    _expose(permits, room, most)


def _expose(permits: Permits, room: Floats, most: Floats) -> bool:
    """max(a, 0) = (|a| + a) / 2, so the two lanes give every limit's sum. True if all fit."""
    tree, fits = permits.tree, True
    sweep(tree, True)
    most.fill(0.0)
    for k in range(len(most)):
        if room[k] < math.inf:
            net, size = change_at(tree, permits.point[k], True)
            fall = tree.level[2 * permits.fed_at[k] + 1] - tree.level[2 * permits.fed_at[k]]
            most[k] = permits.allowance / 2 * (size + permits.sign[k] * net + fall)
            fits &= most[k] <= room[k]
    return fits


@kernel
def _admit(permits: Permits, turns: Turns, asking: Bools, room: Floats, standing: bool) -> None:
    order, most = in_turn(turns, asking), np.empty(len(room))
    if not len(order):
        return
    permits.tree.through.fill(0.0)
    for d in order:
        add_load(permits.tree, permits.inlets[d], turns.change_kw[d], abs(turns.change_kw[d]))
    if _expose(permits, room, most) and standing:
        return
    _find_least(permits, room, most)
    sections, route, channels = permits.sections, permits.route, permits.route.first.shape[1]
    refusals = np.zeros((channels, len(sections.end)), np.int8)
    closed = np.full(refusals.shape, _FITS, np.int32)
    for d in order:
        meter, kw = permits.device_meters[d], turns.change_kw[d]
        move, row = 2 * sections.meter_phase[meter] + (kw > 0), 2 * meter + (kw > 0)
        refused = closed[move, sections.meter_section[meter]] if kw else _FITS
        # The channel that it loads directly is the likeliest to refuse it.
        for turn in range(channels if kw and refused == _FITS else 0):
            channel = move ^ 1 if turn == 0 else turn - (turn <= move ^ 1)
            refused, s = _walk(permits, route.first[row, channel], move, abs(kw), False)
            if refused != _FITS:
                refusals[move, s] += 1
                if refusals[move, s] == _MOST_REFUSALS:
                    closed[move, s : sections.end[s]] = refused
                break
        if refused != _FITS:
            asking[d], turns.reason[d] = False, refused
            continue
        for channel in range(channels):
            _walk(permits, route.first[row, channel], move, abs(kw), True)


def _walk(permits: Permits, n: int, move: int, kw: float, taking: bool) -> tuple[int, int]:
    """Go from a place to the source, carrying the least room that a switch would leave below.

    Unless it is `taking` that room, it gives the point that has too little, and the section where
    that shows.
    """
    route, left, whose = permits.route, math.inf, _FITS
    while n < len(route.section) - 1:
        # A line's own room is all that counts at its place, and its harm is its own.
        own, carried = permits.least[n], left + route.barrier[n]
        below, point = lesser(carried, own), permits.tightest[n] if own <= carried else whose
        across = permits.harm[n] + route.per_kw[move, n] * kw
        if taking:
            permits.least[n], permits.tightest[n], permits.harm[n] = below, point, across
        elif below - across < route.kept[move, n]:
            return point, route.section[n]
        left, whose = lesser(left, below - across), point if below - across <= left else whose
        n = permits.ahead[n]
    return _FITS, 0


def _find_least(permits: Permits, room: Floats, most: Floats) -> None:
    """A limit with room for the `most` that all the switches could add is left out."""
    route, least, tightest, ahead = permits.route, permits.least, permits.tightest, permits.ahead
    least.fill(math.inf)
    least[-1] = -math.inf
    permits.harm.fill(0.0)
    for k in range(len(room)):
        n, own = route.of_limit[k], max(room[k], 0.0)
        if own - most[k] < permits.reserve[k] + permits.reserve[0] + ROUNDING:
            while own < least[n]:
                least[n], tightest[n], n = own, permits.point[k], route.above[n]
    for n in range(len(least) - 1, -1, -1):
        onward = route.onward[n]
        ahead[n] = onward if least[onward] < math.inf else ahead[onward]
