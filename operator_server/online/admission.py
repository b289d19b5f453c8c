"""Stage 5: which devices get a permit for their next switch. See docs/online-safety.md.

A set P of permits is safe if the aggregator could use any part of it, and break no bound:

    for each limit j:   Σ over i in P of max(a[j, i] · Δpower[i], 0)  ≤  headroom[j]          (8)

Devices are admitted in turn while that holds, first by the near parts of the limits and then by the
far parts. For the far parts a device costs one walk from its place to the source, since each
section keeps the least headroom of all the limits below it. `reference.py` says the same with dense
matrices.

The DIRECT switches, which load a limit's own phase in the harmful direction, must also fit in a
smaller headroom of their own. That leaves a reserve, so that a full limit does not take every
permit on the feeder by its side effects. (8) counts side effects like any others.

Move 2p is a stop on phase p, and move 2p + 1 is a start. Channel 2p holds the limits that a fall of
phase p's voltage harms, and channel 2p + 1 those that a rise harms.
"""

import math
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Indices, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.radial import PhaseMatrices
from operator_server.online.forecast import NO_LIMIT
from operator_server.online.headroom import ALL, DIRECT, Headroom
from operator_server.online.sensitivities import Sensitivities, SparseRows

# Sums that are equal on paper may differ by this much.
_ROUNDING = 1e-12


class Exposure(NamedTuple):
    """The left side of (8), for each part of each limit."""

    near: Floats
    far: Floats


class Refusals(NamedTuple):
    """For each device: the limit that refused it or `NO_LIMIT`, and whether by its near part."""

    limit: Ints
    near: Bools


def exposure(limits: Sensitivities, chosen: Ints, switch_kw: Floats) -> Exposure:
    found = Exposure(np.empty(len(limits)), np.empty(len(limits)))
    far = limits.harm_per_kw, limits.far_node, limits.rise_harms
    _expose(limits.tree.above, limits.near, *far, chosen, switch_kw, found)
    return found


def admit(limits: Sensitivities, order: Ints, switch_kw: Floats, headroom: Headroom) -> Refusals:
    """Try the devices in `order`. A limit with headroom for all of them takes no work."""
    above, refused = limits.tree.above, np.full(len(switch_kw), NO_LIMIT)
    asked = exposure(limits, order, switch_kw)
    if (short := asked.near > np.maximum(headroom.near, 0)).any():
        left = np.where(short, headroom.near, np.inf)
        phases = len(limits.harm_per_kw) // 2
        _admit_near(above, phases, limits.near_by_node, order, switch_kw, left, refused)
        order = order[refused[order] == NO_LIMIT]
        asked = exposure(limits, order, switch_kw)
    by_near, left = refused != NO_LIMIT, headroom.far(asked.near)
    left = np.where(asked.far > np.maximum(left, 0), left, np.inf)
    if len(contested := np.flatnonzero(np.minimum(*left) < np.inf)):
        far = limits.harm_per_kw, limits.far_node, limits.rise_harms
        _admit_far(above, *far, contested, left, order, switch_kw, refused)
    return Refusals(refused, by_near)


def lasting_kw(limits: Sensitivities, order: Ints, headroom: Headroom, change_kw: Floats) -> float:
    """How much of these lasting changes of the devices' means the feeder can carry.

    There are two ways to carry them, and the better one counts. Some devices may take their whole
    change, as permits are admitted. Or all that the near parts allow may take the same share of it,
    and then their effects on each other's phases are certain, and partly cancel.
    """
    refusals, tried = admit(limits, order, change_kw, headroom), np.zeros(len(change_kw), bool)
    tried[order] = True
    whole_kw = float(abs(change_kw) @ (tried & (refusals.limit == NO_LIMIT)))
    allowed_kw = change_kw * (tried & ~refusals.near)
    near, far = (part[:, 0] for part in limits.apply(allowed_kw[:, None]))
    left, loaded = headroom.far(np.maximum(near, 0))[DIRECT], far > 0
    share = np.min(left[loaded] / far[loaded], initial=1.0)
    return max(whole_kw, float(share * abs(allowed_kw).sum()))


@kernel
def _expose(
    above: Indices,
    rows: SparseRows,
    harm_per_kw: PhaseMatrices,
    far_node: Ints,
    rise_harms: Bools,
    chosen: Ints,
    switch_kw: Floats,
    found: Exposure,
) -> None:
    moves, _, sections = harm_per_kw.shape
    phases, first_device = moves // 2, len(above) - len(switch_kw)
    # The kW of the stops and of the starts at or below each node, at 2 × node and the place after.
    through_kw, harm = np.zeros(2 * len(above)), np.zeros(sections * moves)
    for d in chosen:
        through_kw[2 * (first_device + d) + (switch_kw[d] > 0)] = abs(switch_kw[d])
    for node in range(len(above) - 1, phases - 1, -1):
        through_kw[2 * above[node]] += through_kw[2 * node]
        through_kw[2 * above[node] + 1] += through_kw[2 * node + 1]
    for s in range(1, sections):
        for channel in range(moves):
            total = harm[2 * above[s * phases] + channel]
            for move in range(moves):
                total += harm_per_kw[move, channel, s] * through_kw[s * moves + move]
            harm[s * moves + channel] = total
    for j in range(len(far_node)):
        total = 0.0
        for entry in range(rows.start[j], rows.start[j + 1]):
            per_kw = rows.per_kw[entry]
            total += abs(per_kw) * through_kw[2 * rows.column[entry] + (per_kw > 0)]
        found.near[j], found.far[j] = total, harm[2 * far_node[j] + rise_harms[j]]


@kernel
def _admit_near(
    above: Indices,
    phases: int,
    by_node: SparseRows,
    order: Ints,
    switch_kw: Floats,
    left: Floats,
    refused: Ints,
) -> None:
    """A device loads the limits at its own node, and at each node above it."""
    # For each node, the nearest at or above it that has a contested limit. 0 stands for none.
    first_device, contested = len(above) - len(switch_kw), np.zeros(len(above), np.uint32)
    for node in range(phases, len(above)):
        contested[node] = contested[above[node]]
        for entry in range(by_node.start[node], by_node.start[node + 1]):
            if left[by_node.column[entry]] < math.inf:
                contested[node] = node
    for d in order:
        for taking in (False, True):
            node = contested[first_device + d]
            while node and refused[d] == NO_LIMIT:
                for entry in range(by_node.start[node], by_node.start[node + 1]):
                    j, adds = by_node.column[entry], max(by_node.per_kw[entry] * switch_kw[d], 0.0)
                    if taking:
                        left[j] -= adds
                    elif adds > max(left[j], 0.0):
                        refused[d] = j
                node = contested[above[node]]


@kernel
def _admit_far(
    above: Indices,
    harm_per_kw: PhaseMatrices,
    far_node: Ints,
    rise_harms: Bools,
    contested: Ints,
    headroom: FloatRows,
    order: Ints,
    switch_kw: Floats,
    refused: Ints,
) -> None:
    channels, _, sections = harm_per_kw.shape
    phases, first_device = channels // 2, len(above) - len(switch_kw)
    parent = np.empty(sections, np.uint32)
    for section in range(sections):
        parent[section] = above[section * phases] // phases
    # Each channel is kept twice: for ALL switches, and for the DIRECT ones. By section, it has the
    # least headroom at its lower end or below, whose that is, and what permits add across it.
    shape = 2, channels, sections
    least, tightest, taken = np.full(shape, math.inf), np.zeros(shape, np.int64), np.zeros(shape)
    for j in contested:
        for kind in (ALL, DIRECT):
            place = kind, 2 * (far_node[j] % phases) + rise_harms[j], far_node[j] // phases
            while max(headroom[kind, j], 0.0) < least[place]:
                least[place], tightest[place] = max(headroom[kind, j], 0.0), j
                place = place[0], place[1], np.int64(parent[place[2]])

    for d in order:
        node, kw = above[first_device + d], abs(switch_kw[d])
        move = np.uint32(2 * (node % phases) + (switch_kw[d] > 0))
        # First each walk is tried, and then they are all made again to take the headroom.
        for turn in range(2 * (channels + 1)):
            taking, walk = turn > channels, turn % (channels + 1)
            # A start lowers its own phase's voltage directly, and a stop raises it.
            row = np.uint32(DIRECT if walk == 0 else ALL)
            channel = np.uint32(move ^ 1 if walk == 0 else walk - 1)
            if least[row, channel, 0] == math.inf:
                continue
            s, left, limit, adds = np.uint32(node // phases), math.inf, NO_LIMIT, 0.0
            while s:
                if least[row, channel, s] < left:
                    left, limit = least[row, channel, s], tightest[row, channel, s]
                across = harm_per_kw[move, channel, s] * kw
                after = taken[row, channel, s] + across
                if taking:
                    least[row, channel, s], tightest[row, channel, s] = left, limit
                    taken[row, channel, s] = after
                left, adds, s = left - after, adds + across, parent[s]
            if not taking and adds > 0 and left < -_ROUNDING:
                refused[d] = limit
                break
