"""What a run earned, beside what it cost the homes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from feedersafe.settlement.revenue import LEAST_OFFER_KW, LEAST_PAID_SCORE, LEAST_ROLLING_SCORE
from simulator.engine.recording import AWAY_C
from simulator.engine.run import Run
from simulator.report import words
from simulator.report.page import Table, Tile
from simulator.report.passes import passes

#: Each figure of a summary's `cost`, with its label and its decimals.
_COSTS = {
    "compressor_starts": ("Compressor starts", 0),
    "water_heater_starts": ("Water heaters' starts", 0),
    "energy_kwh": ("Energy, kWh", 1),
    "away_min_per_home": (f"Over {AWAY_C} °C from the setpoint, minutes a home", 1),
    "from_setpoint_c_h_per_home": ("Distance from the setpoint, °C × hours a home", 3),
    "beyond_range_min_per_home": ("Beyond the occupant's own range, minutes a home", 1),
    "beyond_range_c_h_per_home": ("Beyond the occupant's own range, °C × hours a home", 3),
}


@dataclass(frozen=True)
class Accounts:
    tiles: list[Tile]
    notices: list[str]
    tables: list[Table]

    @classmethod
    def of(cls, run: Run) -> "Accounts | None":
        """None if no tick was scored."""
        settlement, cost = run.summary["settlement"], run.summary["cost"]
        if cost is None:
            return None
        tiles = [
            _revenue(settlement),
            _added("Added compressor starts", cost, "compressor_starts", "starts"),
            _added("Added energy, kWh", cost, "energy_kwh", "kWh"),
            _added("Added minutes off setpoint", cost, "away_min_per_home", "a home"),
        ]
        if run.mid_recovery_note:
            tiles[2] = replace(tiles[2], detail="so far: the homes are not yet back", tone="near")
        if run.case.heaters and not run.mid_recovery_note and cost["energy_kwh"]["added"] < 0:
            tiles[2] = replace(tiles[2], detail="so far: tanks have heating to make up")
        if run.case.population.idle:
            tiles, cost = [tiles[0], tiles[2]], {"energy_kwh": cost["energy_kwh"]}
        if heaters := run.summary["water_heaters"]:
            starts = heaters["starts"]
            added = starts["controlled"] - starts["uncontrolled"]
            cost = {**cost, "water_heater_starts": {**starts, "added": added}}
        label = passes(run)["controlled"].label
        intervals = [_interval_table(settlement)] if settlement["intervals"] else []
        return cls(tiles, _notices(settlement), [_cost_table(cost, label), *intervals])


def _revenue(settlement: Mapping[str, Any]) -> Tile:
    if not settlement["intervals"]:
        return Tile("Regulation revenue", words.ABSENT, "no regulation was assigned")
    if settlement["revenue_usd"] is None:
        return Tile("Regulation revenue", words.ABSENT, "needs --prices")
    most = _dollars(settlement["revenue_at_full_score_usd"])
    return Tile(
        "Regulation revenue", _dollars(settlement["revenue_usd"]), f"{most} at a score of 1"
    )


def _added(label: str, cost: Mapping[str, Any], name: str, unit: str) -> Tile:
    digits, figure = _COSTS[name][1], cost[name]
    detail = f"on {figure['uncontrolled']:,.{digits}f} {unit} with no control"
    return Tile(label, f"{figure['added']:+z,.{digits}f}", detail)


def _notices(settlement: Mapping[str, Any]) -> list[str]:
    notices = []
    if settlement["disqualified"]:
        notices.append(
            f"The rolling score is {words.score(settlement['lowest_rolling_score'])} at its "
            f"lowest. Under {LEAST_ROLLING_SCORE:.2f}, PJM disqualifies a resource."
        )
    if small_s := settlement["under_least_offer_s"]:
        notices.append(
            f"For {words.duration(small_s)} the regulation is under PJM's least offer, "
            f"{LEAST_OFFER_KW / 1000:g} MW, so it could be sold only as part of a larger fleet."
        )
    return notices


def _cost_table(cost: Mapping[str, Any], own: str) -> Table:
    rows = [
        (
            label,
            f"{cost[name]['controlled']:,.{digits}f}",
            f"{cost[name]['uncontrolled']:,.{digits}f}",
            f"{cost[name]['added']:+z,.{digits}f}",
        )
        for name, (label, digits) in _COSTS.items()
        if name in cost
    ]
    caption = "Against the same homes, weather and occupants with plain thermostats."
    return Table("Cost", ("", own, "No control", "Added"), rows, (1, 2, 3), caption)


def _interval_table(settlement: Mapping[str, Any]) -> Table:
    rows = [
        (
            one["time"][:16].replace("T", " ") if one["time"] else words.duration(one["time_s"]),
            f"{one['assigned_kw']:,.0f}",
            words.score(one["score"]),
            _dollars(one["revenue_usd"]),
        )
        for one in settlement["intervals"]
    ]
    unpaid = settlement["unpaid_intervals"] or "none"
    caption = (
        f"The rolling score is {words.score(settlement['rolling_score'])}. An interval under "
        f"{LEAST_PAID_SCORE} earns nothing; this run has {unpaid}. "
        "PJM's rules are taken from secondary sources, so these are estimates."
    )
    if settlement["notes"]:
        caption += f" Assumed: {'; '.join(settlement['notes'])}."
    headings = "From, UTC" if settlement["start"] else "From", "Assigned, kW", "Score", "Revenue"
    width = 3 if settlement["revenue_usd"] is None else 4
    title = f"5-minute intervals: {len(rows):,}"
    return Table(title, headings[:width], [row[:width] for row in rows], (1, 2, 3), caption)


def _dollars(usd: float | None) -> str:
    return words.ABSENT if usd is None else f"${usd:,.2f}"
