"""The way from each meter to the source, laid out for the walk that `permits` makes."""

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Indices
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
        kept = of.reserve[0] * (channel == moves ^ 1) - ROUNDING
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
