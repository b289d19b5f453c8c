"""A run's results on the feeder's own coordinates, for a GIS."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from feedersafe.feeder.layout import has_positions, positions
from simulator.engine.limit_results import EFFECTS, LimitResult
from simulator.engine.run import Run
from simulator.scenario import RUN_FORMAT_VERSION

MAP_FILE = "map.geojson"


def map_text(run: Run) -> str | None:
    """A feature for each meter and branch. None if no feeder has coordinates."""
    placed = [n for n, site in enumerate(run.case.sites) if has_positions(site.feeder)]
    if not placed:
        return None
    features = (json.dumps(one, allow_nan=False) for n in placed for one in _features(run, n))
    opening = f'"type": "FeatureCollection", "format_version": {RUN_FORMAT_VERSION}'
    return f'{{{opening}, "features": [\n' + ",\n".join(features) + "\n]}\n"


def _features(run: Run, number: int) -> Iterator[dict[str, Any]]:
    site = run.case.sites[number]
    feeder, places, branch_of = site.feeder, positions(site.feeder), site.limits.points.branch
    of_meter, of_branch = defaultdict[int, list[LimitResult]](list), defaultdict(list)
    for result in run.limits:
        if result.feeder == number and (index := int(branch_of[result.point])) >= 0:
            of_branch[index].append(result)
        elif result.feeder == number:
            of_meter[result.point].append(result)
    heats = {int(branch_of[one.point]): one for one in run.transformers if one.feeder == number}
    own, meter_of = range(site.houses.start, site.houses.stop), run.case.population.meter
    restricted = {int(run.case.fleet.home[device]) for device, _ in run.recording.restrictions}
    held = Counter(int(meter_of[house]) for house in restricted if house in own)

    def feature(
        name: str, kind: str, buses: Sequence[str], facts: dict[str, Any]
    ) -> dict[str, Any]:
        ends = [[round(axis, 7) for axis in places[bus]] for bus in buses]
        shape = ("Point", ends[0]) if len(ends) == 1 else ("LineString", ends)
        return {
            "type": "Feature",
            "geometry": dict(zip(("type", "coordinates"), shape, strict=True)),
            "properties": {
                "element": run.element(number, name),
                "type": kind,
                "own_position": all(bus in feeder.coordinates for bus in buses),
                **facts,
            },
        }

    for n, branch in enumerate(feeder.branches):
        if branch.from_bus in places and branch.to_bus in places:
            facts = {"phases": branch.phases, "rating": branch.rating} | _tightest(of_branch[n])
            if heat := heats.get(n):
                facts["hot_spot_c"] = round(heat.controlled.hot_spot_c, 2)
                facts["added_ageing_h"] = round(heat.added_ageing_h, 6)
            ends = [branch.from_bus, *[branch.to_bus] * (branch.kind != "transformer")]
            yield feature(branch.name, branch.kind, ends, facts)
    for n, meter in enumerate(feeder.meters):
        if meter.bus in places:
            facts = _tightest(of_meter[n]) | {"restricted_homes": held[n]}
            yield feature(meter.name, "meter", [meter.bus], facts)


def _tightest(results: list[LimitResult]) -> dict[str, Any]:
    """Of an element's limits, the one that control did most to, or else the nearest to breaking."""
    if not results:
        return {}
    result = min(results, key=lambda one: (EFFECTS.index(one.effect), one.margin))
    return {
        "equipment": result.equipment,
        "homes": max(one.homes for one in results),
        "kind": result.kind,
        "effect": result.effect,
        "limit": result.limit,
        "controlled_worst": round(result.controlled.worst, 6),
        "uncontrolled_worst": round(result.uncontrolled.worst, 6),
        "added_harm": round(sum(one.added_harm for one in results), 6),
    }
