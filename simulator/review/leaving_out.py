"""Which homes to leave out of an aggregation, so that the rest may offer the most.

The fleet's swing is shared among its homes by their baselines p[i]. With a[j, i] the sensitivity of
limit j to home i, a set S of homes that swings by x kW adds

    x · Σ a[j, i] p[i] / Σ p[i]      both sums over S

to that limit. A failed trial tells at what x the whole fleet uses up each limit's headroom. Homes
are taken out one meter at a time, each time the one to which the tightest limit is most sensitive.
This is only an estimate, so the review then runs its trials again without those homes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feedersafe.inputs.tables import read_table
from feedersafe.powerflow.limits import Kind
from simulator.adversaries.attacks import homes_mean_kw
from simulator.capacity.criteria import MATERIAL_S, beyond_no_control, tolerance
from simulator.engine.limit_results import LimitResult
from simulator.review.trials import Outcome
from simulator.setup.case import Case

#: At most this share of the baseline is left out.
_MOST_SHARE = 0.5
#: The largest amplitude that the estimate counts on.
_MOST_AMPLITUDE = 0.5
#: Fewer homes are preferred, at up to this share of the gain.
_NEAR_ENOUGH = 0.9
_MOST_LIMITS = 500


@dataclass(frozen=True)
class LeftOut:
    meter: str
    #: Its homes. With `enrolled` under 1, not all of them are in the aggregation.
    homes: int
    #: The limit for whose sake it is left out.
    kind: Kind
    element: str


def read_left_out(path: Path) -> list[str]:
    aliases = dict.fromkeys(("meter id", "meter name", "load", "name"), "meter")
    table = read_table(path, ["meter"], ["homes", "kind", "element"], aliases=aliases)
    return [row.text("meter") for row in table]


def choose_left_out(
    probe: Case, failures: Sequence[Outcome], fleet_kw: float, top_kw: float
) -> list[LeftOut]:
    """The most useful first. `fleet_kw` is the fleet's baseline, and `top_kw` all that it wants."""
    tightest: dict[tuple[int, str], tuple[float, LimitResult]] = {}
    for outcome in failures:
        for breach in outcome.breaches:
            kw, key = outcome.point.offered_kw * _share_allowed(breach), (breach.point, breach.kind)
            if kw < tightest.get(key, (np.inf,))[0]:
                tightest[key] = kw, breach
    if not tightest:
        return []
    ranked = sorted(tightest.values(), key=lambda pair: pair[0])[:_MOST_LIMITS]
    whole_kw, limits = np.array([kw for kw, _ in ranked]), [limit for _, limit in ranked]

    site, population = probe.sites[0], probe.population
    mean_kw = homes_mean_kw(probe)
    kva = site.loads.kva(mean_kw, population.baseload_kw)
    rows = site.network.linearise(kva, site.loads.power_factor).rows([one.point for one in limits])
    share = site.loads.by_meter(mean_kw) / mean_kw.sum()
    # Each limit's sensitivities, over their mean for the whole fleet.
    whole = rows @ share
    felt = np.divide(rows.T, whole, out=np.zeros(rows.T.shape), where=np.abs(whole) > 1e-12).T

    chosen: list[LeftOut] = []
    estimates_kw = []
    while share.sum() >= 1 - _MOST_SHARE:
        exposure = felt @ share
        limits_kw = np.where(exposure > 1e-6, whole_kw / np.maximum(exposure, 1e-6), np.inf)
        limits_kw *= share.sum()
        most_kw = min(top_kw, _MOST_AMPLITUDE * fleet_kw * share.sum())
        estimates_kw.append(min(limits_kw.min(), most_kw))
        if limits_kw.min() >= most_kw:
            break
        j = int(limits_kw.argmin())
        i = int(np.where(share > 0, felt[j], -np.inf).argmax())
        share[i], meter = 0, site.feeder.meters[i]
        chosen.append(LeftOut(meter.name, meter.houses, limits[j].kind, limits[j].element))
    gains_kw = np.array(estimates_kw) - estimates_kw[0]
    return chosen[: int(np.argmax(gains_kw >= _NEAR_ENOUGH * gains_kw.max()))]


def _share_allowed(breach: LimitResult) -> float:
    """The share of what control added that would have fitted within the limit's headroom."""
    added = beyond_no_control(breach)
    headroom = added + breach.margin
    if headroom < 0 or breach.equipment in MATERIAL_S:
        headroom = max(headroom, tolerance(breach))
    return min(max(headroom / added, 0.01), 1.0) if added > 0 else 1.0
