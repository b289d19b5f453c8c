"""A pass element by element, beside the same period with no control: what control adds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from feedersafe.arrays import FloatRows, Floats
from feedersafe.powerflow.equipment import EQUIPMENT, Equipment
from feedersafe.powerflow.limits import Kind
from feedersafe.ticks import TICK_S
from simulator.engine.harm import WORSENED_SHARE, Harm
from simulator.engine.recording import Recording
from simulator.setup.case import Case

#: What control did to a limit. `held`: the pass kept it. `caused`: it holds with no control.
#: The others are broken with no control too. `worsened`: control added over a tenth to its harm.
#: `deepened`: it did not, but it took the worst value materially further. `preexisting`: neither.
Effect = Literal["caused", "worsened", "deepened", "preexisting", "held"]
#: The gravest first.
EFFECTS: tuple[Effect, ...] = get_args(Effect)
#: Utilities call a smaller change no material impact: in p.u., and as a share of a rating.
MATERIAL_PU, MATERIAL_SHARE = 0.003, 0.03


class Stress(NamedTuple):
    """One limit in one pass."""

    #: In p.u. for a voltage, and as a share of the rating otherwise.
    worst: float
    #: Beyond the limit.
    seconds: float
    #: The depth past the limit, times seconds.
    harm: float


@dataclass(frozen=True, slots=True)
class LimitResult:
    kind: Kind
    element: str
    equipment: Equipment
    #: The homes that the element supplies, enrolled or not.
    homes: int
    feeder: int
    point: int
    limit: float
    controlled: Stress
    uncontrolled: Stress

    @property
    def margin(self) -> float:
        """How far the worst value stayed within the limit. Negative if it was broken."""
        return -self._depth(self.controlled)

    @property
    def added_depth(self) -> float:
        """How much further past the limit the worst value went than with no control."""
        return max(self._depth(self.controlled), 0.0) - max(self._depth(self.uncontrolled), 0.0)

    @property
    def added_seconds(self) -> float:
        return self.controlled.seconds - self.uncontrolled.seconds

    @property
    def added_harm(self) -> float:
        return self.controlled.harm - self.uncontrolled.harm

    @property
    def effect(self) -> Effect:
        if not self.controlled.seconds:
            return "held"
        if not self.uncontrolled.seconds:
            return "caused"
        if self.controlled.harm > (1 + WORSENED_SHARE) * self.uncontrolled.harm:
            return "worsened"
        material = MATERIAL_PU if self.equipment == "meter" else MATERIAL_SHARE
        return "deepened" if self.added_depth > material else "preexisting"

    @property
    def is_added(self) -> bool:
        """Whether control broke the limit, or made its violation worse."""
        return self.effect not in ("held", "preexisting")

    def as_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "element": self.element,
            "equipment": self.equipment,
            "homes": self.homes,
            "effect": self.effect,
            "limit": self.limit,
            "controlled": self.controlled._asdict(),
            "uncontrolled": self.uncontrolled._asdict(),
            "added_harm": self.added_harm,
        }

    def _depth(self, stress: Stress) -> float:
        return (self.limit - stress.worst) * (1 if self.kind == "undervoltage" else -1)


class Ageing(NamedTuple):
    """Hours of insulation life used, summed over the service transformers."""

    controlled: float
    uncontrolled: float


class Heat(NamedTuple):
    """One transformer in one pass."""

    #: Its highest load in any tick, as a share of its nameplate.
    peak_loading: float
    #: Its highest hot spot.
    hot_spot_c: float
    #: The hours of its insulation's life that it used.
    ageing_h: float


@dataclass(frozen=True, slots=True)
class TransformerResult:
    element: str
    homes: int
    feeder: int
    point: int
    rating_kva: float
    controlled: Heat
    uncontrolled: Heat

    @property
    def added_ageing_h(self) -> float:
        return self.controlled.ageing_h - self.uncontrolled.ageing_h

    def as_dict(self) -> dict[str, Any]:
        return {
            "element": self.element,
            "homes": self.homes,
            "rating_kva": self.rating_kva,
            "controlled": self.controlled._asdict(),
            "uncontrolled": self.uncontrolled._asdict(),
        }


class VoltageResult(NamedTuple):
    """The meters of one pass, by ANSI C84.1."""

    #: Of any meter's 10-minute mean, and of any meter in any tick.
    lowest_mean_pu: float
    highest_mean_pu: float
    lowest_pu: float
    highest_pu: float
    #: The seconds outside each range, for the meters that left it.
    outside_range_a: dict[str, float]
    outside_range_b: dict[str, float]

    def as_dict(self) -> dict[str, float]:
        """With a count of the meters in place of their names."""
        return {
            "lowest_mean_pu": self.lowest_mean_pu,
            "highest_mean_pu": self.highest_mean_pu,
            "lowest_pu": self.lowest_pu,
            "highest_pu": self.highest_pu,
            "meters_outside_range_a": len(self.outside_range_a),
            "meters_outside_range_b": len(self.outside_range_b),
        }


def limit_results(case: Case, recording: Recording, uncontrolled: Recording) -> list[LimitResult]:
    """Every limit, feeder by feeder: the meters' lower ones, then every point's upper one.

    There is none unless both passes have a scored tick.
    """
    if not (recording.ticks and uncontrolled.ticks):
        return []
    results = []
    both = zip(
        *(map(Stress, *stresses(one).tolist()) for one in (recording, uncontrolled)), strict=True
    )
    for feeder, site in enumerate(case.sites):
        limits, inventory = site.limits, site.inventory
        for above, bounds in ((False, limits.low[limits.points.meters]), (True, limits.high)):
            results += [
                LimitResult(
                    limits.kind(point, above),
                    case.element(feeder, limits.points.names[point]),
                    inventory.equipment[point],
                    inventory.homes[point],
                    feeder,
                    point,
                    bound,
                    *next(both),
                )
                for point, bound in enumerate(bounds.tolist())
            ]
    return results


def harm_by_equipment(results: Iterable[LimitResult]) -> dict[Equipment, Harm]:
    """So that a few services which are always overloaded do not hide a primary line."""
    sums = dict.fromkeys(EQUIPMENT, Harm(0.0, 0.0))
    for result in results:
        here, before = sums[result.equipment]
        sums[result.equipment] = Harm(
            here + result.controlled.harm, before + result.uncontrolled.harm
        )
    return sums


def added_by_control(results: Iterable[LimitResult]) -> list[LimitResult]:
    """The limits that control broke or made worse, by equipment and then by the harm added.

    One ranking by harm would put a few small services above a line that serves hundreds of homes.
    """
    added = (result for result in results if result.is_added)
    return sorted(added, key=lambda one: (EQUIPMENT.index(one.equipment), -one.added_harm))


def transformer_results(
    case: Case, recording: Recording, uncontrolled: Recording
) -> list[TransformerResult]:
    """Every service transformer that has a rating."""
    if not (recording.ticks and uncontrolled.ticks):
        return []
    results = []
    both = zip(
        *(map(Heat, *heats(case, one).tolist()) for one in (recording, uncontrolled)), strict=True
    )
    for feeder, site in enumerate(case.sites):
        points = site.limits.points
        results += [
            TransformerResult(
                case.element(feeder, points.names[point]),
                site.inventory.homes[point],
                feeder,
                point,
                site.feeder.branches[points.branch[point]].rating or 0.0,
                *next(both),
            )
            for point in (
                points.transformers.start + site.inventory.is_service.nonzero()[0]
            ).tolist()
        ]
    return results


def voltage_results(case: Case, recording: Recording) -> VoltageResult:
    """Of a pass with at least one scored tick."""
    names = meter_names(case)
    low_pu, high_pu, outside_a_s, outside_b_s = voltages(recording)

    def by_name(seconds: Floats) -> dict[str, float]:
        return {names[meter]: float(seconds[meter]) for meter in np.flatnonzero(seconds).tolist()}

    return VoltageResult(
        float(low_pu.min()),
        float(high_pu.max()),
        float(recording.series("min_voltage_pu").min()),
        float(recording.series("max_voltage_pu").max()),
        by_name(outside_a_s),
        by_name(outside_b_s),
    )


def meter_names(case: Case) -> list[str]:
    sites = enumerate(case.sites)
    return [case.element(n, meter.name) for n, site in sites for meter in site.feeder.meters]


def stresses(recording: Recording) -> FloatRows:
    """A row for each field of `Stress`, and a column for each of `limit_results`."""
    parts = []
    for log in (feeder.log for feeder in recording.feeders):
        below = np.array([log.lowest, log.ticks[0] * TICK_S, log.harm[0]])
        above = np.array([log.highest, log.ticks[1] * TICK_S, log.harm[1]])
        parts += [below[:, log.limits.points.meters], above]
    return np.hstack(parts)


def heats(case: Case, recording: Recording) -> FloatRows:
    """A row for each field of `Heat`, and a column for each of `transformer_results`."""
    parts = []
    for site, feeder in zip(case.sites, recording.feeders, strict=True):
        heat = feeder.transformers.heat()
        rows = np.array([feeder.transformers.peak_loading(), heat.hottest_c, heat.ageing_h])
        parts.append(rows[:, site.inventory.is_service])
    return np.hstack(parts)


def voltages(recording: Recording) -> FloatRows:
    """A column for each meter: its lowest and highest mean, and its seconds outside each range."""
    ranges = (feeder.voltages for feeder in recording.feeders)
    return np.hstack([np.array([*each.sustained(), each.outside_b_s]) for each in ranges])
