"""The rule. A set P of permitted switches is safe if every subset of it is:

    for each limit j:   Σ over i in P of max(a[j, i], 0)  ≤  room[j]

Devices are admitted in turn while that holds. The sums run along the feeder's tree, so a device
costs one walk from its meter to the source, past only those limits that could fill.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Indices, IntRows, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.radial import Sections, Sweep, sweep
from operator_server.online.constraints import Constraints
from operator_server.online.groups import ADMITTED
from operator_server.online.tuning import Tuning

# A section that has refused this many like switches refuses the rest untried.
_MOST_REFUSALS = 4
_ROUNDING = 1e-12


class _Route:
    """Every place that a switch passes on its way to the source: each line, and each section once
    for each of its channels. The last place stands for the source.

    A channel is the lower limits of one phase's voltages, `2 × phase`, or next the upper ones. A
    line's current rises as its voltage falls, share for share, so what is left of a line's room is
    a lower limit on that voltage too. A move is a stop on one phase, `2 × phase`, or next a start.
    """

    section: Indices
    channel: Indices
    is_line: Bools
    #: The next place on the way, and the next that is a section in the same channel.
    onward: Indices
    above: Indices
    #: Each section's first place, and each limit's own.
    first: Indices
    of_limit: Indices
    #: By move and place: the harm that a kW does there, and the room that it must leave.
    per_kw: FloatRows
    kept: FloatRows

    def __init__(self, of: Constraints, allowance: float) -> None:
        model, sections = of.model, of.model.sections
        flows = model.flow_per_kw[: np.count_nonzero(~of.is_voltage)]
        spans = np.argwhere(sections.carried.repeat(2, axis=1)).T
        section = np.r_[of.section[~of.is_voltage], spans[0], 0]
        channel = np.r_[2 * of.phase[~of.is_voltage], spans[1], 0]
        order = np.argsort(-section, kind="stable")
        places, source = np.argsort(order), len(order) - 1
        at = np.full((len(sections), 2 * len(sections.phases)), source)
        at[*spans] = places[len(flows) : -1]
        of_limit = at[of.section, 2 * of.phase + (of.sign > 0)]
        of_limit[~of.is_voltage] = places[: len(flows)]

        ways, volts = allowance * np.array([-1.0, 1.0]), model.volts_per_kw[spans[0], spans[1] // 2]
        per_kw = np.kron(np.r_[flows, volts * (2 * (spans[1, :, None] % 2) - 1)], ways)
        per_kw = np.maximum(np.r_[per_kw, np.zeros((1, at.shape[1]))].T, 0)
        # A switch may not take the reserve of the limits that it loads directly.
        moves, lines = np.arange(at.shape[1])[:, None], slice(len(flows))
        kept = of.reserve[0] * (channel == moves ^ 1) - _ROUNDING
        kept[:, lines] = of.reserve[~of.is_voltage] * (channel[lines] == moves & ~1)
        kept[:, lines][per_kw[:, lines] == 0] = -np.inf
        self.per_kw, self.kept = per_kw.take(order, axis=1), kept.take(order, axis=1)

        section, channel, self.is_line = section[order], channel[order], order < len(flows)
        first = np.r_[source, np.searchsorted(-section, -np.arange(1, len(sections)))]
        last = np.diff(section, append=-1) != 0
        onward = np.where(last, first[sections.parent[section]], np.arange(1, source + 2))
        above = at[np.where(self.is_line, section, sections.parent[section]), channel]
        self.section, self.channel, self.onward, self.above, self.first, self.of_limit = (
            each.astype(np.uint32) for each in (section, channel, onward, above, first, of_limit)
        )


class Permits:
    sections: Sections
    route: _Route
    device_meters: Ints
    inlets: Indices
    point: Ints
    sign: Floats
    reserve: Floats
    allowance: float
    #: The model's product, that with its coefficients' sizes, and where each line's voltage is.
    signed: Sweep
    unsigned: Sweep
    level: Indices
    #: Per place: the least room there or below, whose room that is, what the permits so far can do
    #: there, and the next place that has a limit below it which could fill.
    least: Floats
    tightest: Ints
    harm: Floats
    ahead: Indices
    #: For the walk that is under way, per channel: the least room so far, and whose it is.
    left: Floats
    whose: Ints
    #: And per step: its place and `tightest`, and its `least` and `harm`, if the switch fits.
    trail_places: IntRows
    trail_rooms: FloatRows

    def __init__(self, constraints: Constraints, tuning: Tuning) -> None:
        of, model = constraints, constraints.model
        self.point, self.sign, self.reserve, self.to_on = of.point, of.sign, of.reserve, of.to_on
        self.sections, self.device_meters, self.inlets = model.sections, of.device_meters, of.inlets
        self.allowance, self.route = tuning.model_allowance, _Route(of, tuning.model_allowance)
        self.signed = model.product
        self.unsigned = Sweep(model.sections, abs(model.volts_per_kw), abs(model.flow_per_kw))
        self.level = self.signed.level[of.section * ~of.is_voltage, of.phase].astype(np.uint32)
        channels, places = self.route.per_kw.shape
        self.least, self.harm = np.empty((2, places))
        self.tightest, self.ahead = np.empty(places, np.int64), np.empty(places, np.uint32)
        self.left, self.whose = np.empty(channels), np.empty(channels, np.int64)
        self.trail_places, self.trail_rooms = np.empty((places, 2), np.int64), np.empty((places, 2))

    def admit(self, order: Ints, change_kw: Floats, room: Floats) -> Ints:
        """For each device of `order` in turn: `ADMITTED`, or the point that has no room for it.

        `change_kw` is what each device's switch would do. `room` includes the limit's reserve.
        """
        verdict, most = np.empty(len(order), np.int64), np.empty(len(room))
        if len(order):
            _expose(self, self.inlets[order], change_kw[order], most)
            _admit(self, order, change_kw, room, most, verdict)
        return verdict

    def exposure(self, change_kw: Floats) -> Floats:
        """The rule's left side: the most that any subset of these switches adds to each limit."""
        most = np.empty(len(self.point))
        _expose(self, self.inlets, change_kw, most)
        return most


@kernel
def _expose(permits: Permits, inlets: Indices, change_kw: Floats, most: Floats) -> None:
    """max(a, 0) = (|a| + a) / 2, so two sweeps give every limit's sum."""
    sweep(permits.signed, inlets, change_kw)
    sweep(permits.unsigned, inlets, np.abs(change_kw))
    net, size = permits.signed.x, permits.unsigned.x
    for k in range(len(most)):
        point, level = permits.point[k], permits.level[k]
        own, fall = size[point] + permits.sign[k] * net[point], size[level] - net[level]
        most[k] = permits.allowance / 2 * (own + fall)


@kernel
def _admit(
    permits: Permits, order: Ints, change_kw: Floats, room: Floats, most: Floats, verdict: Ints
) -> None:
    """Walk from each device to the source, carrying the least room that it would leave below.

    The walk is written in place: numba would count references to every array at each call.
    """
    _find_least(permits, room, most)
    sections, route, ahead = permits.sections, permits.route, permits.ahead
    least, tightest, harm = permits.least, permits.tightest, permits.harm
    left, whose = permits.left, permits.whose
    places, rooms = permits.trail_places, permits.trail_rooms
    refusals = np.zeros((len(left), len(sections.end)), np.int8)
    closed = np.full(refusals.shape, ADMITTED, np.int32)
    for turn, d in enumerate(order):
        meter, kw = permits.device_meters[d], abs(change_kw[d])
        own = sections.meter_section[meter]
        move = 2 * sections.meter_phase[meter] + (change_kw[d] >= 0)
        refused, n, steps = closed[move, own], route.first[own], 0
        left.fill(math.inf)
        while refused == ADMITTED and route.section[n] > 0:
            c, below, point = route.channel[n], least[n], tightest[n]
            if left[c] < below and not route.is_line[n]:
                below, point = left[c], whose[c]
            across = harm[n] + route.per_kw[move, n] * kw
            if below - across <= left[c]:
                left[c], whose[c] = below - across, point
            if below - across < route.kept[move, n] and (kw > 0 or not route.is_line[n]):
                refused, s = point, route.section[n]
                refusals[move, s] += 1
                if refusals[move, s] == _MOST_REFUSALS:
                    closed[move, s : sections.end[s]] = point
            places[steps, 0], places[steps, 1] = n, point
            rooms[steps, 0], rooms[steps, 1] = below, across
            n, steps = ahead[n], steps + 1
        verdict[turn] = refused
        for step in range(steps if refused == ADMITTED else 0):
            place = places[step, 0]
            tightest[place] = places[step, 1]
            least[place], harm[place] = rooms[step, 0], rooms[step, 1]


def _find_least(permits: Permits, room: Floats, most: Floats) -> None:
    """A limit with room for the `most` that all the switches could add is left out."""
    route, least, tightest, ahead = permits.route, permits.least, permits.tightest, permits.ahead
    least.fill(math.inf)
    least[-1] = -math.inf
    permits.harm.fill(0.0)
    for k in range(len(room)):
        n, own = route.of_limit[k], max(room[k], 0.0)
        if own - most[k] < permits.reserve[k] + permits.reserve[0] + _ROUNDING and own < least[n]:
            least[n], tightest[n] = own, permits.point[k]
    for n in range(len(least)):
        if least[n] < least[route.above[n]]:
            least[route.above[n]], tightest[route.above[n]] = least[n], tightest[n]
    for n in range(len(least) - 1, -1, -1):
        onward = route.onward[n]
        ahead[n] = onward if least[onward] < math.inf else ahead[onward]
