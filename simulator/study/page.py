"""The report of a study: its table beside the paper's, and one trial of each strategy."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from simulator.engine.run import Run
from simulator.report import words
from simulator.report.page import Table, Tile, write_page
from simulator.report.run_page import Figures, control, input_tables, verdicts
from simulator.study.results import Result, Row, Study

_RESULTS_CAPTION = (
    "Means over the trials. In brackets are the paper's figures, for its own feeder and hours. "
    "Devices: the share ever restricted by the operator. Restricted: the share of device-time. "
    "By distance: sets picked as in the paper's Appendix A. By effect: by feedersafe's search. "
    "Worsened: violations that stand with no control too, whose harm rose by over a tenth. "
    "Step: the aggregator's compute time."
)


@dataclass(frozen=True)
class Bar:
    text: str
    share_pct: float
    tone: str


def write_study_report(study: Study, shown: Sequence[Run], path: Path | str) -> None:
    """Write the study's report. `shown` is the trial to plot, as one run for each strategy."""
    headings, rows = study.table()
    notes = tuple(dict.fromkeys([*study.notes, *(note for run in shown for note in run.notes)]))
    title, *facts = study.title.split("; ")
    write_page(
        "study.html",
        path,
        title=title,
        facts=facts,
        synthetic=any(run.case.signal.synthetic for run in shown),
        stopped="",
        verdicts=_verdicts(study),
        results=Table(
            "Results",
            headings,
            rows,
            range(4, len(headings)),
            f"{_RESULTS_CAPTION} {study.harm_note}",
        ),
        bars={
            "RMS error, % of baseline": _bars(
                study.rows, lambda row: (row.rms_error_pct, row.paper.rms_error_pct)
            ),
            "Devices that the operator restricted, %": _bars(
                study.rows, lambda row: (row.safety_devices_pct, row.paper.safety_devices_pct)
            ),
        },
        trials=_trial_table(study),
        shown_trial=study.shown_trial,
        shown=[(control(run.case.scenario), verdicts(run), Figures.of(run)) for run in shown],
        inputs=input_tables(shown[0].case if shown else None, notes),
    )


def _verdicts(study: Study) -> list[Tile]:
    groups: defaultdict[bool, list[Result]] = defaultdict(list)
    for result in study.results:
        groups[result.safety != "none"].append(result)
    tiles = []
    for protected, results in sorted(groups.items()):
        label = "With the operator" if protected else "Without the operator"
        violations, runs = [one.violations for one in results], words.count(len(results), "run")
        worsened = sum(one.worsened_violations or 0 for one in results)
        worse = f"{words.count(worsened, 'violation')} made worse"
        if broken := sum(map(bool, violations)):
            detail = f"caused by control, in {broken:,} of {runs}" + f"; {worse}" * bool(worsened)
            tiles.append(Tile(label, words.count(sum(violations), "violation"), detail, "broken"))
        elif worsened:
            tiles.append(Tile(label, worse, f"and none caused by control, in {runs}", "near"))
        else:
            tiles.append(Tile(label, "No violations", f"caused by control, in {runs}", "good"))
    return tiles


def _bars(
    rows: Sequence[Row], figures: Callable[[Row], tuple[float, float | None]]
) -> list[tuple[str, list[Bar]]]:
    """For each row with safety control, our figure and the paper's, if it has one."""
    pairs = [(_label(row), figures(row)) for row in rows if row.safety != "none"]
    most = max((value or 0 for _, pair in pairs for value in pair), default=0) or 1
    return [
        (
            label,
            [
                Bar(f"{value:.2f}", round(100 * value / most, 1), tone)
                for value, tone in zip(pair, ("blue", "wire"), strict=True)
                if value is not None
            ],
        )
        for label, pair in pairs
    ]


def _label(row: Row) -> str:
    name = f"{row.tracker}, {row.safety}" if row.strategy == "Other" else row.strategy
    tracker = f", {row.tracker}" * (row.strategy == "Online operator")
    sets = f", by {row.sets}" * row.variant.has_sets
    return f"{name}{tracker}{sets}, {'comm.' if row.comm else 'no comm.'}"


def _trial_table(study: Study) -> Table:
    headings = (
        "Trial",
        "Start",
        "Tracker",
        "Safety",
        "Comm.",
        "RMS error",
        "Violations",
        "Worsened",
        "Harm",
        "With no control",
    )
    rows = [
        (
            str(result.trial),
            result.start or words.ABSENT,
            result.tracker,
            result.variant.controller,
            "yes" if result.comm else "no",
            words.percent(result.rms_error_pct),
            str(result.violations),
            words.ABSENT if result.worsened_violations is None else str(result.worsened_violations),
            words.harm(result.harm),
            words.harm(result.uncontrolled_harm),
        )
        for result in study.results
    ]
    return Table(
        f"Runs: {len(rows):,}", headings, rows, range(5, 10), "study.csv has every figure."
    )
