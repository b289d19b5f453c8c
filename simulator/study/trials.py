"""The work of a study, in pieces that need none of the user's files."""

import hashlib
import pickle
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property, partial
from typing import Self

from aggregator_server.tracking.gains import GainTable, shipped_gains
from aggregator_server.tracking.trackers import make_tracker, read_transitions
from aggregator_server.tracking.transitions import Transitions
from feedersafe.arrays import Floats
from feedersafe.feeder.model import Feeder, Meter
from feedersafe.inputs.settings import load_settings
from feedersafe.signals import Signal
from operator_server.controller import NoSafety
from simulator.engine import simulation
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.run import Run
from simulator.scenario import Scenario
from simulator.setup.case import Case
from simulator.setup.feeders import load_feeders
from simulator.setup.homes.cars import SessionFile, load_car_sessions
from simulator.setup.homes.household_file import HouseholdLoads, load_households
from simulator.study.results import Result
from simulator.study.strategies import Variant

# These say where an input came from, or which row or trial this is. What was read counts instead.
_NOT_SETTINGS = (
    *("feeder", "coords", "ratings", "devices", "gains", "transitions", "world.outdoor_file"),
    *("signal", "column", "start", "sheet", "date_order", "full_scale", "max_gap_s"),
    *(f"household_{name}" for name in ("loads", "column", "unit", "zone", "clock")),
    *("car_sessions", "record"),
    *Variant._fields,
)
_LAST_STORED = {Feeder: "as_written", Meter: "houses"}


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def settings_of(scenario: Scenario) -> dict[str, object]:
    """The settings that every result of a study shares, by the names that `--set` takes."""
    settings: dict[str, object] = {}
    for name, value in scenario.record().items():
        table = isinstance(value, dict)
        settings |= {f"{name}.{key}": value[key] for key in value} if table else {name: value}
    return {name: value for name, value in settings.items() if name not in _NOT_SETTINGS}


@dataclass(frozen=True)
class Inputs:
    """What every trial shares, read from the files once."""

    scenario: Scenario
    feeders: list[Feeder]
    gains: GainTable
    transitions: Transitions | None
    loads: HouseholdLoads | None = None
    sessions: SessionFile | None = None

    @classmethod
    def read(cls, scenario: Scenario) -> Self:
        gains = load_settings(GainTable, scenario.gains) if scenario.gains else shipped_gains()
        transitions = None
        if scenario.transitions is not None:
            lockout_s = scenario.conditions.lockout_s
            transitions = read_transitions(scenario.transitions, scenario.intervals, lockout_s)
        homes = load_households(scenario), load_car_sessions(scenario)
        return cls(scenario, load_feeders(scenario), gains, transitions, *homes)

    @cached_property
    def identity(self) -> dict[str, object]:
        """Everything here that can change a result, by the name that the user knows it by."""
        contents: dict[str, object] = {"gains": self.gains, "transitions": self.transitions}
        if self.loads:
            clock = " by the clock" if self.scenario.household_clock else ""
            contents["household_loads"] = self.loads.digest + clock
        if self.scenario.cars:
            digested = self.sessions and self.sessions.digest
            contents["car_sessions or start"] = digested, self.scenario.start
        texts = {name: repr(content) for name, content in contents.items()}
        texts["feeder"] = feeders_text(self.feeders)
        return settings_of(self.scenario) | {
            name: digest(text.encode()) for name, text in texts.items()
        }

    def case(self, scenario: Scenario, signal: Signal, outdoor_c: Floats) -> Case:
        """`scenario` may differ from `self.scenario` in what does not say how to read a file."""
        return Case.build(scenario, signal, outdoor_c, self.feeders, self.loads, self.sessions)

    def tracker(self, variant: Variant) -> simulation.TrackerFactory:
        return partial(
            make_tracker,
            variant.tracker,
            gains=self.gains,
            transitions=self.transitions,
            intervals=self.scenario.intervals,
        )


@dataclass(frozen=True)
class Trial:
    inputs: Inputs
    number: int
    signal: Signal
    outdoor_c: Floats

    @property
    def identity(self) -> str:
        return digest(self.signal.values.tobytes(), self.outdoor_c.tobytes())


@dataclass(frozen=True)
class Job:
    """One trial's rows for one tracker and `comm`, which share a pass with no safety control."""

    trial: Trial
    variants: tuple[Variant, ...]


def run_job(job: Job) -> list[Result]:
    case, uncontrolled = _stage(job.trial)
    tracker = job.trial.inputs.tracker(job.variants[0])
    unprotected = _unprotected(case.but(**job.variants[0]._asdict()), tracker)
    results = []
    for variant in job.variants:
        row = case.but(**variant._asdict())
        if variant.safety == "none":
            run = Run(row, unprotected, uncontrolled, unprotected)
        else:
            run = simulation.simulate(
                row, tracker=tracker, uncontrolled=uncontrolled, unprotected=unprotected
            )
        results.append(Result.of(job.trial.number, run))
    return results


def replay(trial: Trial, result: Result) -> Run:
    """The whole run behind a result."""
    case, uncontrolled = _stage(trial)
    case, tracker = case.but(**result.variant._asdict()), trial.inputs.tracker(result.variant)
    recording = simulation.play(case, simulation.make_controllers(case, result.plans), tracker)
    unprotected = None if result.safety == "none" else _unprotected(case, tracker)
    return Run(case, recording, uncontrolled, unprotected, result.plans)


def _unprotected(case: Case, tracker: simulation.TrackerFactory) -> Recording:
    return simulation.play(case, [NoSafety()] * len(case.sites), tracker)


# The last case that this process built, and its pass with no control. Neither depends on the
# signal, so with steady weather and loads one serves the whole study.
_staged: dict[str, tuple[Case, Recording]] = {}


def _stage(trial: Trial) -> tuple[Case, Recording]:
    inputs = trial.inputs
    timed = [feeder for feeder in inputs.feeders if feeder.follows_time]
    key = digest(
        repr((inputs.scenario, inputs.feeders, inputs.loads and inputs.loads.digest)).encode(),
        trial.outdoor_c.tobytes(),
        pickle.dumps((trial.signal.start, timed) if timed else None),
        repr((trial.signal.start, inputs.sessions and inputs.sessions.digest)).encode()
        * bool(inputs.scenario.cars),
    )
    if key not in _staged:
        _staged.clear()
        case = inputs.case(inputs.scenario, trial.signal, trial.outdoor_c)
        case.refuse_if_idle()
        _staged[key] = case, run_uncontrolled(case)
    case, uncontrolled = _staged[key]
    if trial.signal.start is not None:
        case = replace(case, scenario=case.scenario.but(start=trial.signal.start))
    return case.but(trial.signal), uncontrolled


def feeders_text(feeders: Sequence[Feeder]) -> str:
    """The text of which a study keeps a digest, without what cannot change a result.

    Stored studies hold the digest of the feeders' `repr`. A field that was added since is left out
    while it has its default, so that those studies still resume.
    """
    bare = (replace(feeder, name="", notes=(), coordinates={}) for feeder in feeders)
    return f"[{', '.join(map(_text, bare))}]"


def _text(part: object) -> str:
    if isinstance(part, tuple):
        return f"({', '.join(map(_text, part))}{',' if len(part) == 1 else ''})"
    if not isinstance(part, Feeder | Meter):
        return repr(part)
    shown, later = [], False
    for field in fields(part):
        value = getattr(part, field.name)
        usual = field.default if field.default_factory is MISSING else field.default_factory()
        if not (later and value == usual):
            shown.append(f"{field.name}={_text(value)}")
        later |= field.name == _LAST_STORED[type(part)]
    return f"{type(part).__name__}({', '.join(shown)})"
