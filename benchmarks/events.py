"""Peak events in profile `utility`, on feeders at their own load, on hot afternoons in Denver.

    python -m benchmarks.events [--day MM-DD] [--seed N] [--only TEXT ...]

Each event starts at 14:00, and each run goes on until the homes are back. The defaults are the
figures of docs/peak-events.md: develop on other days and seeds.
Exits with status 1 if a target is missed.
"""

import argparse
import math
import sys
from typing import Any, NamedTuple

import feedersafe
from benchmarks.live import DATA
from benchmarks.offers import show
from simulator.engine.peak_event import RECOVERED_C, event_figures, run_usual_way
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.simulation import make_controllers, play

#: The half hour of pre-cooling, and the time that is followed after an event.
BEFORE_MIN, AFTER_MIN = 30, 300


class Row(NamedTuple):
    feeder: str
    hours: int
    #: The targets: the least shed, the least of that in the worst 5 minutes, the most harm over no
    #: control's, and the highest new peak.
    shed_pct: float
    steadiness: float = 0.7
    harm: float = 1.0
    new_peak_pct: float = 0.0
    world: dict[str, Any] | None = None
    usual_way: bool = False


_STEADY_WEATHER = {"outdoor_file": None, "outdoor_ramp_c_per_hour": 0}
ROWS = {
    "R1-12.47-2, 2 h": Row("R1-12.47-2", 2, 50, usual_way=True),
    "R1-12.47-2, 4 h": Row("R1-12.47-2", 4, 40),
    "steady weather, 4 h": Row("R1-12.47-2", 4, 0, 0, 1.2, math.inf, _STEADY_WEATHER),
    "70 % slow, 2 h": Row("R1-12.47-2", 2, 40, 0, 1.0, math.inf, {"slow_share": 0.7}),
    "R2-12.47-2, 2 h": Row("R2-12.47-2", 2, 50),
    "R2-12.47-2, 4 h": Row("R2-12.47-2", 4, 40),
    "R1-12.47-1, 2 h": Row("R1-12.47-1", 2, 50),
    "R1-12.47-1, 4 h": Row("R1-12.47-1", 4, 40),
}
_FIGURES = {
    "shed_pct": "shed, %",
    "least_shed_pct": "worst 5 minutes, %",
    "shed_kw_per_home": "kW a home",
    "snapback_kw": "snapback, kW",
    "new_peak_pct": "new peak, %",
    "overrides_pct": "overrides, %",
    "median_warmth_c": "median warmth, °C",
    "worst_warmth_c": "worst warmth, °C",
    "unrecovered_c": "left at the end, °C",
    "harm": "harm",
}


def measure(name: str, day: str, seed: int) -> bool:
    """Show a row, and say whether it meets its targets."""
    row = ROWS[name]
    scenario = feedersafe.load_scenario(
        feeder=DATA / f"feeders/gridlabd/{row.feeder}.glm",
        fit_homes=True,
        profile="utility",
        seed=seed,
        start=f"2020-{day}T13:30",
        minutes=BEFORE_MIN + 60 * row.hours + AFTER_MIN,
        event={"start_min": BEFORE_MIN, "minutes": 60 * row.hours},
        world={"outdoor_file": DATA / "weather/denver_tmy3.epw"} | (row.world or {}),
    )
    case, event = feedersafe.Case.prepare(scenario), scenario.event
    assert event
    free = run_uncontrolled(case)

    def shown(label: str, recording: Any) -> dict[str, Any]:
        figures: Any = event_figures(event, recording, free)
        free_harm = sum(violation.harm for violation in free.violations())
        show(label, *(figures[key] for key in _FIGURES), free_harm)
        return dict(figures, free_harm=free_harm)

    ours = shown(name, play(case, make_controllers(case)))
    if row.usual_way:
        shown("the same, the usual way", run_usual_way(case, event))
    return bool(
        ours["shed_pct"] >= row.shed_pct
        and (not row.steadiness or ours["least_shed_pct"] >= row.steadiness * ours["shed_pct"])
        and ours["new_peak_pct"] <= row.new_peak_pct
        and ours["harm"] <= row.harm * ours["free_harm"]
        and ours["unrecovered_c"] <= RECOVERED_C
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--day", default="07-17")
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument(
        "--only", nargs="+", default=[""], help="rows whose names hold any of these"
    )
    options = parser.parse_args()
    show("", *_FIGURES.values(), "with no control")
    show(*["---"] * (len(_FIGURES) + 2))
    names = [name for name in ROWS if any(text in name for text in options.only)]
    missed = [name for name in names if not measure(name, options.day, options.seed)]
    print(f"Missed a target: {'; '.join(missed)}" if missed else "Every target is met.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
