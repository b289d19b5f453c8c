"""The rule. A set P of permitted switches is safe if every subset of it is:

    for each limit j:   Σ over i in P of max(a[j, i], 0)  ≤  room[j]

Devices are admitted in turn while that holds. The sums run along the feeder's tree, so a device
costs one walk from its meter to the source, however many limits it touches.
"""

import math

import numpy as np

from feedersafe.arrays import FloatRows, Floats, IntRows, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.radial import PhaseMatrices, Sections, Sweep, sweep
from operator_server.online.constraints import Constraints
from operator_server.online.groups import ADMITTED, sorted_by
from operator_server.online.tuning import Tuning

# A section that has refused this many like switches refuses the rest untried.
_MOST_REFUSALS = 4
_ROUNDING = 1e-12


class Permits:
    """A channel is the lower limits of one phase's voltages, or the upper ones.

    A line's current rises as its voltage falls, share for share, so what is left of a line's room
    is a lower limit on that voltage too.
    """

    sections: Sections
    work: Sweep
    device_meters: Ints
    point: Ints
    reserve: Floats
    #: The positive parts of the model's coefficients, and of their negatives.
    volts_up: PhaseMatrices
    volts_down: PhaseMatrices
    flow_up: FloatRows
    flow_down: FloatRows
    #: The lines of each section in turn, where each section's start, and each line's main phase.
    lines: Ints
    lines_start: Ints
    line_phase: Ints
    #: Per section and channel: the least room at its lower end or below, whose room that is, and
    #: what the permits so far can do across the section.
    least: FloatRows
    tightest: IntRows
    harm: FloatRows
    #: For the walk that is under way, per channel: the least room so far, and whose it is.
    left: Floats
    whose: Ints

    def __init__(self, constraints: Constraints, tuning: Tuning) -> None:
        model = constraints.model
        self.sections = sections = model.sections
        self.work, self.point, self.reserve = model.work, constraints.point, constraints.reserve
        self.device_meters, self.to_on = constraints.device_meters, constraints.to_on
        lines = len(self.point) - 2 * len(sections.meter_section)
        volts, flows = model.volts_per_kw, model.flow_per_kw[:lines]
        scale = tuning.model_allowance
        self.volts_up, self.volts_down = np.maximum(scale * volts, 0), np.maximum(-scale * volts, 0)
        self.flow_up, self.flow_down = np.maximum(scale * flows, 0), np.maximum(-scale * flows, 0)
        self.line_phase = abs(flows).argmax(axis=1)
        self.lines, self.lines_start = sorted_by(sections.flow_section[:lines], len(sections))
        shape = len(sections), 2 * len(sections.phases)
        self.least, self.harm = np.empty(shape), np.empty(shape)
        self.tightest = np.empty(shape, np.int64)
        self.left, self.whose = np.empty(shape[1]), np.empty(shape[1], np.int64)

    def admit(self, order: Ints, change_kw: Floats, room: Floats) -> Ints:
        """For each device of `order` in turn: `ADMITTED`, or the point that has no room for it.

        `change_kw` is what each device's switch would do. `room` includes the limit's reserve.
        """
        verdict = np.empty(len(order), np.int64)
        _admit(self, order, change_kw, np.maximum(room, 0), verdict)
        return verdict

    def exposure(self, change_kw: Floats) -> Floats:
        """The rule's left side: the most that any subset of these switches adds to each limit."""
        most = np.zeros(len(self.point))
        _expose(self, change_kw, most)
        return most


@kernel
def _expose(permits: Permits, change_kw: Floats, most: Floats) -> None:
    sections, work = permits.sections, permits.work
    meter_kw, values, meters = work.meter_kw, work.values, len(work.meter_kw)
    for way in (1.0, -1.0):
        meter_kw.fill(0.0)
        for d in range(len(change_kw)):
            meter_kw[permits.device_meters[d]] += max(way * change_kw[d], 0.0)
        volts = permits.volts_up if way > 0 else permits.volts_down
        sweep(sections, volts, permits.flow_up if way > 0 else permits.flow_down, work)
        for k in range(meters, len(most)):
            most[k] += values[k - meters]
        volts = permits.volts_down if way > 0 else permits.volts_up
        sweep(sections, volts, permits.flow_up[:0], work)
        for k in range(meters):
            most[k] += values[k]
        for line in range(len(permits.lines)):
            fall = work.levels[sections.flow_section[line], permits.line_phase[line]]
            most[2 * meters + line] += fall


@kernel
def _admit(permits: Permits, order: Ints, change_kw: Floats, room: Floats, verdict: Ints) -> None:
    _find_least(permits, room)
    sections, (count, channels) = permits.sections, permits.least.shape
    refusals = np.zeros((channels, count), np.int64)
    closed = np.full((channels, count), ADMITTED)
    for n in range(len(order)):
        meter, kw = permits.device_meters[order[n]], change_kw[order[n]]
        own = sections.meter_phase[meter] + channels // 2 * (kw < 0)
        verdict[n] = closed[own, sections.meter_section[meter]]
        # The first walk tries the switch, and the second counts it in.
        for keep in range(2 * (verdict[n] == ADMITTED)):
            verdict[n], s = _walk(permits, meter, kw, room, keep > 0)
            if verdict[n] != ADMITTED:
                refusals[own, s] += 1
                if refusals[own, s] == _MOST_REFUSALS:
                    closed[own, s : sections.end[s]] = verdict[n]
                break


def _find_least(permits: Permits, room: Floats) -> None:
    sections, least, tightest = permits.sections, permits.least, permits.tightest
    meters, phases = len(sections.meter_section), least.shape[1] // 2
    least.fill(math.inf)
    permits.harm.fill(0.0)
    for k in range(len(room)):
        point = permits.point[k]
        if point < meters:
            s, c = sections.meter_section[point], sections.meter_phase[point] + phases * (k > point)
        else:
            s, c = sections.flow_section[point - meters], permits.line_phase[point - meters]
        if room[k] < least[s, c]:
            least[s, c], tightest[s, c] = room[k], point
    for s in range(len(least) - 1, 0, -1):
        above = sections.parent[s]
        for phase in range(sections.first_phase[s], sections.end_phase[s]):
            for c in (phase, phase + phases):
                if least[s, c] < least[above, c]:
                    least[above, c], tightest[above, c] = least[s, c], tightest[s, c]


def _walk(permits: Permits, meter: int, kw: float, room: Floats, keep: bool) -> tuple[int, int]:
    """From a meter to the source, carrying the least room that the switch would leave below.

    Returns the verdict, and the section at which it was reached.
    """
    sections, least, harm, reserve = permits.sections, permits.least, permits.harm, permits.reserve
    lines, lines_start, line_phase = permits.lines, permits.lines_start, permits.line_phase
    parent, first_phase, end_phase = sections.parent, sections.first_phase, sections.end_phase
    falls = permits.volts_down if kw > 0 else permits.volts_up
    rises = permits.volts_up if kw > 0 else permits.volts_down
    flows = permits.flow_up if kw > 0 else permits.flow_down
    left, whose, tightest = permits.left, permits.whose, permits.tightest
    meters, phases, size = len(sections.meter_section), len(left) // 2, abs(kw)
    s, loaded = sections.meter_section[meter], sections.meter_phase[meter]
    # A switch may not take the reserve of the limits that it loads directly.
    direct, refused = loaded + phases * (kw < 0), ADMITTED
    left.fill(math.inf)
    while s and refused == ADMITTED:
        for n in range(lines_start[s], lines_start[s + 1]):
            k, c = 2 * meters + lines[n], line_phase[lines[n]]
            more = flows[lines[n], loaded] * size
            if room[k] - more < left[c]:
                left[c], whose[c] = room[k] - more, k - meters
            if keep:
                room[k] -= more
            elif more > 0 and room[k] - more < reserve[k] * (c == loaded):
                refused = k - meters
        for phase in range(first_phase[s], end_phase[s]):
            for c, per_kw in (
                (phase, falls[s, phase, loaded]),
                (phase + phases, rises[s, phase, loaded]),
            ):
                below, across = min(left[c], least[s, c]), harm[s, c] + per_kw * size
                whose[c] = whose[c] if left[c] < least[s, c] else tightest[s, c]
                left[c] = below - across
                if keep:
                    least[s, c], harm[s, c], tightest[s, c] = below, across, whose[c]
                elif left[c] < reserve[0] * (c == direct) - _ROUNDING and refused == ADMITTED:
                    refused = whose[c]
        s = parent[s] if refused == ADMITTED else s
    return refused, s
