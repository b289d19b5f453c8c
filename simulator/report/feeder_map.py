"""A feeder's map, with the constraints that mattered and the homes that were restricted."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from feedersafe.feeder import Feeder
from feedersafe.feeder.layout import positions
from simulator.engine.run import Run
from simulator.report import words
from simulator.report.constraints import Constraint, Standing

_SIZE = 4000
_MARGIN = 120
#: A feeder along one straight road still gets a box of this shape.
_LEAST_SIDE = 0.25 * _SIZE
#: Later ones are drawn on top.
_STANDINGS: dict[Standing, str] = {
    "guarded": "limit guarded",
    "preexisting": "pre-existing violation",
    "worsened": "made worse by control",
    "at-risk": "broken without the operator",
    "broken": "broken by control",
}


@dataclass(frozen=True)
class Marker:
    #: A `Standing`.
    standing: str
    path: str
    tip: str


@dataclass(frozen=True)
class Label:
    text: str
    left_pct: float
    top_pct: float
    #: Below its place, as another label stands above.
    under: bool


@dataclass(frozen=True)
class FeederMap:
    title: str
    caption: str
    width: int
    height: int
    #: SVG paths by their class in the style sheet, the lowest layer first.
    layers: dict[str, str]
    markers: list[Marker]
    labels: list[Label]
    #: What each class that is on the map stands for.
    legend: dict[str, str]


class _Sheet:
    """Buses on whole coordinates, with y downwards."""

    def __init__(self, feeder: Feeder) -> None:
        places = positions(feeder)
        xy = np.array(list(places.values())) * (1, -1)
        xy -= xy.min(axis=0)
        xy *= _SIZE / (xy.max() or 1)
        box = np.maximum(xy.max(axis=0), _LEAST_SIDE) + 2 * _MARGIN
        xy += (box - xy.max(axis=0)) / 2
        self.width, self.height = (round(side) for side in box)
        self.at = dict(zip(places, xy.round().astype(int).tolist(), strict=True))

    def strokes(self, spans: Iterable[tuple[str, str]]) -> str:
        """A stroke between each pair of buses. From a bus to itself it is a dot."""
        at = self.at
        return "".join(
            f"M{at[a][0]} {at[a][1]}l{at[b][0] - at[a][0]} {at[b][1] - at[a][1]}"
            for a, b in spans
            if a in at and b in at
        )

    def dots(self, buses: Iterable[str]) -> str:
        return self.strokes((bus, bus) for bus in buses)

    def labels(self, spans: dict[str, tuple[str, str]]) -> list[Label]:
        """Each text beside the upper end of its span, where it hides none of it."""
        places = {
            text: min(self.at[bus][::-1] for bus in span)
            for text, span in spans.items()
            if span[0] in self.at
        }
        labels: list[Label] = []
        for text, (y, x) in sorted(places.items(), key=lambda item: item[1]):
            left, top = round(100 * x / self.width, 1), round(100 * y / self.height, 1)
            crowded = any(abs(left - o.left_pct) < 25 and top - o.top_pct < 10 for o in labels)
            labels.append(Label(text, left, top, under=crowded))
        return labels


def feeder_map(
    run: Run, number: int, standing: dict[Constraint, Standing], named: Sequence[Constraint]
) -> FeederMap:
    """The map of the run's feeder `number`. The `named` constraints get a label."""
    site = run.case.sites[number]
    feeder, sheet = site.feeder, _Sheet(site.feeder)
    houses = {int(run.case.fleet.home[device]) for device, _ in run.recording.restrictions}
    own = range(site.houses.start, site.houses.stop)
    held = Counter(int(run.case.population.meter[house]) for house in houses if house in own)
    spans = [(len(b.phases) == 3, (b.from_bus, b.to_bus)) for b in feeder.branches]
    layers = {
        "lateral": sheet.strokes(span for trunk, span in spans if not trunk),
        "trunk": sheet.strokes(span for trunk, span in spans if trunk),
        "home": sheet.dots(meter.bus for meter in feeder.meters if meter.houses),
        "held": sheet.dots(feeder.meters[meter].bus for meter in sorted(held)),
        "source": sheet.dots([feeder.source_bus]),
    }
    markers = [
        Marker(state, sheet.strokes([_span(run, one)]), _tip(run, one, meaning))
        for state, meaning in _STANDINGS.items()
        for one in standing
        if one.feeder == number and standing[one] == state
    ]
    legend = {"source": "source", "home": "homes"} | ({"held": "restricted homes"} if held else {})
    drawn = {marker.standing for marker in markers}
    legend |= {state: meaning for state, meaning in _STANDINGS.items() if state in drawn}
    labels = sheet.labels({one.name(run): _span(run, one) for one in named if one.feeder == number})
    title = feeder.name if len(run.case.sites) == 1 else f"{site.name}, {feeder.name}"
    caption = (
        f"{words.count(feeder.houses, 'home')}, of which {held.total():,} restricted at some time."
    )
    if not feeder.coordinates:
        caption += " The layout is computed, not geographic; --coords gives real positions."
    return FeederMap(
        f"Feeder: {title}", caption, sheet.width, sheet.height, layers, markers, labels, legend
    )


def _span(run: Run, constraint: Constraint) -> tuple[str, str]:
    site = run.case.sites[constraint.feeder]
    if constraint.kind.endswith("voltage"):
        bus = site.feeder.meters[constraint.point].bus
        return bus, bus
    branch = site.feeder.branches[site.limits.points.branch[constraint.point]]
    return branch.from_bus if constraint.kind == "line" else branch.to_bus, branch.to_bus


def _tip(run: Run, constraint: Constraint, meaning: str) -> str:
    return f"{words.KINDS[constraint.kind]} at {constraint.name(run)}: {meaning}"
