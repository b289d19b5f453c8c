"""The way from each meter to the source, laid out for the walk that `rule` makes."""

import numpy as np

from feedersafe.arrays import BoolRows, FloatRows, Floats, IndexRows, Indices, IntRows, Ints
from operator_server.online.constraints import Constraints

ROUNDING = 1e-12


class Route:
    """Every place that a switch passes on its way to the source: each line, and each section once
    for each of its channels. The last place stands for the source.

    A channel is the lower limits of one phase's voltages, `2 × phase`, or next the upper ones. A
    line's current rises as its voltage falls, share for share, so what is left of a line's room is
    a lower limit on that voltage too. A move is a stop on one phase, `2 × phase`, or next a start.
    """

    section: Indices
    #: Infinite at a line, and 0 at a section.
    barrier: Floats
    #: In the same channel: the next place on the way, and the next that is a section.
    onward: Indices
    above: Indices
    #: Each limit's own place.
    of_limit: Indices
    #: A row for each meter's stop and then its start: in each channel, the first place harmed.
    first: IndexRows
    #: By move and place: the harm that a kW does there, and the room that it must leave.
    per_kw: FloatRows
    kept: FloatRows

    def __init__(self, of: Constraints, allowance: float) -> None:
        model, sections = of.model, of.model.sections
        flows = model.flow_per_kw[: np.count_nonzero(~of.is_voltage)]
        spans = np.argwhere(sections.carried.repeat(2, axis=1)).T
        section = np.r_[of.section[~of.is_voltage], spans[0], 0]
        channel = np.r_[2 * of.phase[~of.is_voltage], spans[1], 0]
        order = np.argsort(
            -section * 2 * len(sections.phases) + channel * (section > 0), kind="stable"
        )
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
        kept = of.reserve[0] * (channel == moves ^ 1) - ROUNDING
        kept[:, lines] = of.reserve[~of.is_voltage] * (channel[lines] == moves & ~1)
        kept[:, lines][per_kw[:, lines] == 0] = -np.inf
        self.per_kw, self.kept = per_kw.take(order, axis=1), kept.take(order, axis=1)

        section, channel, is_line = section[order], channel[order], order < len(flows)
        self.barrier = np.where(is_line, np.inf, 0.0)
        leading = np.r_[True, (np.diff(section) != 0) | (np.diff(channel) != 0)] & (section > 0)
        entry = np.full(at.shape, source)
        entry[section[leading], channel[leading]] = leading.nonzero()[0]
        # From a section with no place in a channel, the way starts at the next that has one.
        entry = np.take_along_axis(entry, _skip(sections.parent, source > entry.T).T, axis=0)
        last = np.r_[leading[1:] | (section[1:] == 0), True]
        onward = np.where(last, entry[sections.parent[section], channel], np.arange(1, source + 2))
        above = at[np.where(is_line, section, sections.parent[section]), channel]
        harmed = _skip(onward, self.per_kw > 0)
        own_moves = (2 * sections.meter_phase[:, None] + np.arange(2)).reshape(-1, 1)
        first = harmed[own_moves, entry[sections.meter_section.repeat(2)]]
        self.section, self.onward, self.above, self.first, self.of_limit = (
            each.astype(np.uint32) for each in (section, onward, above, first, of_limit)
        )


def _skip(following: Ints, wanted: BoolRows) -> IntRows:
    """For each row of `wanted`, and from each node: the first on the way that is, or the last."""
    nearest = np.where(wanted, np.arange(len(following)), following)
    while ((further := np.take_along_axis(nearest, nearest, axis=1)) != nearest).any():
        nearest = further
    return nearest
