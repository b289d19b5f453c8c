"""Where to draw each bus: at the model's own coordinates, or on a computed one-line diagram."""

import cmath
from statistics import median
from typing import NamedTuple

from feedersafe.feeder.model import Feeder
from feedersafe.feeder.topology import Topology

#: With fewer of its buses placed than this, a model's own coordinates are not used.
_LEAST_SHARE = 0.15
#: Successive turns by this angle never point the same way.
_GOLDEN_ANGLE = 2.39996


class _Drawing(NamedTuple):
    """A subtree that runs along the real axis from the origin, and the room that it takes."""

    points: dict[str, complex]
    left: float
    right: float
    below: float
    above: float


def has_positions(feeder: Feeder) -> bool:
    """Whether `positions` are on the model's own coordinates, and not a computed diagram."""
    return bool(feeder.coordinates) and bool(_given(feeder, Topology(feeder)))


def _given(feeder: Feeder, tree: Topology) -> dict[str, complex]:
    given = {bus: complex(*at) for bus, at in feeder.coordinates.items() if bus in tree.children}
    return given if len(set(given.values())) >= max(2, _LEAST_SHARE * len(tree.buses)) else {}


def positions(feeder: Feeder) -> dict[str, tuple[float, float]]:
    """An x and a y for every bus that the source reaches."""
    tree = Topology(feeder)
    if given := _given(feeder, tree):
        points = _fill_in(tree, given)
    else:
        sizes = dict.fromkeys(tree.buses, 1)
        for bus in reversed(tree.buses[1:]):
            sizes[tree.parent[bus]] += sizes[bus]
        points = _stretched(_draw(tree, sizes, feeder.source_bus))
    return {bus: (points[bus].real, points[bus].imag) for bus in tree.buses}


def _stretched(drawing: _Drawing) -> dict[str, complex]:
    """A long trunk with short laterals would be a sliver on the page."""
    height = max(drawing.below + drawing.above, 1)
    factor = min(max((drawing.left + drawing.right) / height / 2, 1), 6)
    return {bus: complex(at.real, at.imag * factor) for bus, at in drawing.points.items()}


def _fill_in(tree: Topology, given: dict[str, complex]) -> dict[str, complex]:
    """A bus with no position goes just beside the one that feeds it."""
    spans = [
        abs(at - given[up]) for bus, at in given.items() if (up := tree.parent.get(bus)) in given
    ]
    first = next(given[bus] for bus in tree.buses if bus in given)
    extent = max(abs(at - first) for at in given.values())
    step = 0.3 * median([span for span in spans if span] or [extent / 50])
    points = {tree.buses[0]: first} | given
    for index, bus in enumerate(tree.buses):
        if bus not in points:
            points[bus] = points[tree.parent[bus]] + cmath.rect(step, index * _GOLDEN_ANGLE)
    return points


def _draw(tree: Topology, sizes: dict[str, int], bus: str) -> _Drawing:
    """The heaviest path runs straight, and each other subtree leaves it at a right angle.

    A subtree goes to the side with more room, clear of those before it, so none overlap. It has
    under half of its parent's buses, which keeps the recursion shallow.
    """
    points: dict[str, complex] = {}
    x = left = 0.0
    taken_to = {1: float("-inf"), -1: float("-inf")}
    reach = {1: 0.0, -1: 0.0}
    while True:
        children = sorted(tree.children[bus], key=sizes.__getitem__, reverse=True)
        points[bus] = x
        for rank, child in enumerate(children[1:]):
            part = _draw(tree, sizes, child)
            side = min(taken_to, key=taken_to.__getitem__)
            x = max(x, taken_to[side] + 1 + part.below)
            if rank < 2:
                points[bus] = x
            out = 1 + part.left
            for name, at in part.points.items():
                points[name] = complex(x + at.imag, side * (out + at.real))
            taken_to[side] = x + part.above
            reach[side] = max(reach[side], out + part.right)
            left = max(left, part.below - x)
        if not children:
            return _Drawing(points, left, max(x, *taken_to.values()), reach[-1], reach[1])
        bus, x = children[0], x + 1
