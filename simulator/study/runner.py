"""Running a study to its end, or as far as it gets, with the journal that lets it resume."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from feedersafe import __version__
from feedersafe.errors import InputError
from feedersafe.inputs.text import listed, read_text
from feedersafe.system.files import write_atomic
from feedersafe.system.progress import Progress, silent
from feedersafe.system.workers import Workers, in_this_process
from simulator.scenario import Scenario
from simulator.setup.timeline import with_outdoor
from simulator.setup.trials import describe_trials, trial_signals
from simulator.study.page import write_study_report
from simulator.study.results import Result, Study
from simulator.study.strategies import UNPROTECTED, Variant, choose_variants
from simulator.study.trials import Inputs, Job, Trial, replay, run_job, settings_of

#: Version 1 has no `sets`: all its results are by effect.
FORMAT_VERSION = 2
_ADVICE = "use another --out, or discard them with --restart"


def run_study(
    scenario: Scenario,
    out: Path | str,
    trials: int = 10,
    *,
    variants: Sequence[Variant] = (),
    show: int | None = None,
    restart: bool = False,
    workers: Workers = in_this_process,
    progress: Progress = silent,
) -> Study:
    """Run what `out` still lacks, and write study.csv, study.json and report.html there.

    The report plots trial `show`: by default the one that most needs safety control; 0 for none.
    """
    out, variants = Path(out), tuple(variants or choose_variants())
    if show is not None and not 0 <= show <= trials:
        raise InputError(f"--show {show}: should be a trial from 1 to {trials}, or 0 for none")
    if scenario.event:
        raise InputError("event: a study is of regulation; run a peak event with simulate")
    if scenario.water_heaters:
        raise InputError("water_heaters: the paper's study has none; run them with simulate")
    signals, inputs = trial_signals(scenario, trials), Inputs.read(scenario)
    periods = [
        Trial(inputs, number, *with_outdoor(scenario, signal))
        for number, signal in enumerate(signals, 1)
    ]
    journal = Journal(out / "study.json", periods, restart=restart)
    wanted = [(trial.number, variant) for trial in periods for variant in variants]
    notes: list[str] = []

    def so_far() -> Study:
        results = tuple(journal.results[key] for key in wanted if key in journal.results)
        told = (*notes, *_notes(results))
        return Study(describe_trials(scenario, signals), variants, results, told)

    jobs = _jobs(periods, variants, journal)
    done = len(wanted) - sum(len(job.variants) for job in jobs)
    if done:
        notes.append(f"{done} of {len(wanted)} results were in {out} already")
    so_far().write_csv(out / "study.csv")
    progress("Trials", done, len(wanted))
    for _, results in workers(run_job, jobs):
        journal.add(results)
        so_far().write_csv(out / "study.csv")
        done += len(results)
        progress("Trials", done, len(wanted))
    study = so_far()
    study = replace(study, shown_trial=_hardest(study.results) if show is None else show or None)
    _report(study, periods, out / "report.html", progress)
    return study


def _jobs(trials: Sequence[Trial], variants: Sequence[Variant], journal: "Journal") -> list[Job]:
    jobs = []
    for trial in trials:
        sharing: defaultdict[tuple[str, bool], list[Variant]] = defaultdict(list)
        for variant in variants:
            if (trial.number, variant) not in journal.results:
                sharing[variant.tracker, variant.comm].append(variant)
        jobs += [Job(trial, tuple(group)) for group in sharing.values()]
    return jobs


def _notes(results: Sequence[Result]) -> Iterator[str]:
    yield from dict.fromkeys(note for result in results for note in result.input_notes)
    for result in results:
        row = f"{result.tracker} with {result.variant.controller}"
        row += "" if result.comm else ", no comm."
        for plan in result.plans:
            yield from (f"trial {result.trial}, {row}: {note}" for note in plan.notes)


def _hardest(results: Sequence[Result]) -> int:
    violations: Counter[int] = Counter()
    for result in results:
        violations[result.trial] += result.violations_without_safety
    return violations.most_common(1)[0][0]


def _report(study: Study, trials: Sequence[Trial], path: Path, progress: Progress) -> None:
    """Play the shown trial again, once per strategy: its last row, which has communication.

    Where both rules picked sets, that is the paper's own.
    """
    shown = {r.variant.strategy: r for r in study.results if r.trial == study.shown_trial}
    if len(shown) > 1:
        # Every other run is plotted beside its own pass with no safety control.
        shown.pop(UNPROTECTED, None)
    runs = []
    for result in shown.values():
        runs.append(replay(trials[result.trial - 1], result))
        progress("Plots", len(runs), len(shown))
    write_study_report(study, runs, path)


class _Saved(BaseModel):
    format_version: int
    #: For the reader: the scenario as given.
    settings: dict[str, Any]
    identity: dict[str, Any]
    #: A digest of each trial's signal and weather, by its number.
    trials: dict[int, str]
    results: list[Result]


class Journal:
    """study.json: the results so far, and what they were made from.

    More trials and other rows may be added to a study. Other inputs are refused.
    """

    def __init__(self, path: Path, trials: Sequence[Trial], *, restart: bool = False) -> None:
        inputs = trials[0].inputs
        self._path = path
        self._saved = _Saved(
            format_version=FORMAT_VERSION,
            settings=inputs.scenario.record(),
            identity=inputs.identity | {"the version of feedersafe": __version__},
            trials={trial.number: trial.identity for trial in trials},
            results=[],
        )
        self.results: dict[tuple[int, Variant], Result] = {}
        earlier = None if restart else _read(path)
        if earlier is not None and earlier.results:
            self._check(earlier)
            self._saved.trials |= earlier.trials
        # Writing at once shows an unwritable folder before any work is done.
        self.add(earlier.results if earlier else ())

    def add(self, results: Iterable[Result]) -> None:
        self.results |= {(result.trial, result.variant): result for result in results}
        self._saved.results = [self.results[key] for key in sorted(self.results)]
        write_atomic(self._path, self._saved.model_dump_json() + "\n")

    def _check(self, earlier: _Saved) -> None:
        now = self._saved
        # A setting that is newer than the file had its default then.
        usual = Scenario.model_validate({"profile": now.identity["profile"]})
        then = settings_of(usual) | earlier.identity
        changed = [name for name in now.identity | then if now.identity.get(name) != then.get(name)]
        if not changed and any(
            earlier.trials.get(n, mark) != mark for n, mark in now.trials.items()
        ):
            changed = ["signal, start or weather"]
        if changed:
            raise InputError(
                f"{self._path}: has results with other settings: {listed(changed)}; {_ADVICE}"
            )


def _read(path: Path) -> _Saved | None:
    if not path.exists():
        return None
    try:
        content = json.loads(read_text(path))
        version = content.get("format_version") if isinstance(content, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version {version} is newer than this feedersafe reads "
                f"({FORMAT_VERSION}); upgrade feedersafe, or {_ADVICE}"
            )
        return _Saved.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = f"{'.'.join(map(str, fault['loc'])) or 'the file'}: {fault['msg']}"
    except (ValueError, RecursionError) as error:
        cause = str(error)
    raise InputError(f"{path}: does not hold a study's results ({cause}); {_ADVICE}")
