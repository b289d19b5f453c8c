"""What a review found: its verdict, what binds, and the content of review.json."""

import hashlib
import json
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from feedersafe import __version__
from simulator.capacity.passes import baseline_kw
from simulator.capacity.result import NO_OPERATOR, Binding, binding_at
from simulator.engine.limit_results import LimitResult, added_by_control
from simulator.review.hours import Hour
from simulator.review.ladder import Ladder
from simulator.review.leaving_out import LeftOut
from simulator.review.trials import DELIVERY, Outcome
from simulator.scenario import Scenario
from simulator.setup.case import Case

FORMAT_VERSION = 1
OPERATOR = "online"
Verdict = Literal["approve", "limit", "refuse"]

#: So many limits are listed from the smallest size that fails, and so many more from larger ones.
_MOST_LISTED = 10
#: The command that repeats a review gives these as options, and other settings with --set.
_OPTIONS = frozenset(
    {"signal", "start", "minutes", "profile", "seed", "devices", "ratings", "enrolled", "safety"}
)


@dataclass(frozen=True)
class Bound:
    """A limit that holds the aggregation back, in the smallest failing trial that showed it."""

    limit: LimitResult
    outcome: Outcome
    #: Where the operator kept the limit, the share of device-time that this took.
    restricted_pct: float | None = None

    def as_dict(self) -> dict[str, Any]:
        return self.limit.as_dict() | _named(self.outcome) | {"restricted_pct": self.restricted_pct}


@dataclass(frozen=True)
class Allowance:
    """What may be allowed under one safety controller."""

    safety: str
    verdict: Verdict
    limit_kw: float
    #: Why no more. None if all that was asked for is approved.
    cause: Binding | None
    bounds: tuple[Bound, ...]

    def as_dict(self) -> dict[str, Any]:
        return {
            "safety": self.safety,
            "verdict": self.verdict,
            "limit_kw": self.limit_kw,
            "cause": self.cause and self.cause.cause,
            "message": self.cause and self.cause.message,
            "binding": [bound.as_dict() for bound in self.bounds],
        }


@dataclass(frozen=True)
class Advice:
    """Homes to leave out, and the limits that the trials gave with them and without."""

    safety: str
    meters: tuple[LeftOut, ...]
    before_kw: float
    limit_kw: float

    @property
    def gains(self) -> bool:
        return self.limit_kw > self.before_kw

    @property
    def homes(self) -> int:
        return sum(meter.homes for meter in self.meters)


@dataclass(frozen=True, repr=False)
class Review:
    #: With every choice of the review's spelled out, so that it repeats the review.
    scenario: Scenario
    #: The hour for which delivery is judged, with the first seed.
    case: Case
    asked_kw: float
    notes: tuple[str, ...]
    guarded: Ladder
    free: Ladder
    advice: Advice | None = None

    def __repr__(self) -> str:
        return f"<Review: {self.verdict}, {self.limit_kw:,g} of {self.asked_kw:,g} kW>"

    @cached_property
    def with_operator(self) -> Allowance:
        return self._allowance(self.guarded)

    @cached_property
    def without_operator(self) -> Allowance:
        return self._allowance(self.free)

    @property
    def deciding(self) -> Ladder:
        """The search that the verdict rests on: that of the scenario's `safety`."""
        return self.free if self.scenario.safety == NO_OPERATOR else self.guarded

    @property
    def decision(self) -> Allowance:
        return self.without_operator if self.deciding is self.free else self.with_operator

    @property
    def verdict(self) -> Verdict:
        return self.decision.verdict

    @property
    def limit_kw(self) -> float:
        return self.decision.limit_kw

    @property
    def binding(self) -> list[dict[str, str]]:
        return [{"kind": b.limit.kind, "element": b.limit.element} for b in self.decision.bounds]

    @property
    def hours(self) -> list[Hour]:
        return list(dict.fromkeys(trial.hour for trial in self.guarded.trials))

    @property
    def seeds(self) -> list[int]:
        return sorted({trial.seed for trial in self.guarded.trials})

    @property
    def baseline_kw(self) -> float:
        return baseline_kw(self.case)

    @property
    def unguarded_attacks(self) -> list[Outcome]:
        """What the hostile aggregators did with no operator, at the size that is then allowed."""
        found = {one.trial: one for one in self.free.outcomes.values()}
        return [found[trial] for trial in self.guarded.trials if trial.attack]

    @property
    def outcomes(self) -> list[Outcome]:
        """Every pass of both searches."""
        ladders = self.guarded, self.free
        searched = [one for each in ladders for kw in each.sizes_kw for one in each.at(kw)]
        return searched + self.unguarded_attacks

    @property
    def command(self) -> str:
        """The command line that repeats the review."""
        scenario = self.scenario
        words = ["feedersafe", "review", "--kw", f"{self.asked_kw:.12g}"]
        words += ["--seeds", str(len(self.seeds)), "--feeder", str(scenario.feeder[0])]
        usual = Scenario().model_dump(mode="json", by_alias=True)
        given = scenario.model_dump(mode="json", by_alias=True, exclude_unset=True)
        # To set one of these means something, even at its usual value.
        usual |= dict.fromkeys(("minutes", "real_units", "min_voltage_pu", "max_voltage_pu"))
        for name, value in _flattened(given):
            if name == "world.outdoor_file" and value:
                words += ["--weather", value]
            elif name == "feeder" or value in (None, usual.get(name)):
                continue
            elif name in _OPTIONS:
                words += [f"--{name}", str(value)]
            else:
                words += ["--set", f"{name}={json.dumps(value, ensure_ascii=False)}"]
        return shlex.join(words)

    @cached_property
    def files(self) -> dict[str, str]:
        """The SHA-256 of each file that the scenario names. A model may include others."""
        scenario = self.scenario
        named = [*scenario.feeder, *(value for _, value in scenario), scenario.world.outdoor_file]
        return {
            str(path): hashlib.sha256(path.read_bytes()).hexdigest()
            for path in named
            if isinstance(path, Path) and path.is_file()
        }

    @property
    def summary(self) -> dict[str, Any]:
        """The content of review.json."""
        advice = self.advice
        return {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "asked_kw": self.asked_kw,
            "limit_kw": self.limit_kw,
            "binding": self.binding,
            "houses": len(self.case.population),
            "baseline_kw": round(self.baseline_kw, 3),
            "with_operator": self.with_operator.as_dict(),
            "without_operator": self.without_operator.as_dict(),
            "leave_out": asdict(advice) if advice and advice.gains else None,
            "hours": [
                asdict(hour) | {"start": hour.start and hour.start.isoformat()}
                for hour in self.hours
            ],
            "seeds": self.seeds,
            "trials": list(map(_listed, self.outcomes)),
            "notes": list(self.notes),
            "command": self.command,
            "sha256": self.files,
            "settings": self.scenario.record(),
            "versions": {"feedersafe": __version__},
        }

    def _allowance(self, ladder: Ladder) -> Allowance:
        limit_kw, stopper = ladder.limit_kw, ladder.stopper
        if limit_kw >= self.asked_kw:
            return Allowance(ladder.safety, "approve", limit_kw, None, ())
        if stopper is None:
            cause = Binding("fleet", "the fleet itself: it offers its whole baseline")
        else:
            unguarded = self.free.outcomes.get((stopper.trial, stopper.kw))
            cause = binding_at(stopper.point, unguarded.point if unguarded else None, DELIVERY)
        bounds = _breached(ladder)
        if stopper and cause.cause == "restriction":
            bounds[:0] = [Bound(limit, stopper, pct) for limit, pct in stopper.guarded]
        once = {(bound.limit.point, bound.limit.kind): bound for bound in reversed(bounds)}
        kept = tuple(
            bound for bound in bounds if once[bound.limit.point, bound.limit.kind] is bound
        )
        return Allowance(ladder.safety, "limit" if limit_kw else "refuse", limit_kw, cause, kept)


def _breached(ladder: Ladder) -> list[Bound]:
    """The foremost limits that the smallest failing size breaches, then those of larger ones."""
    first: dict[tuple[int, str], Bound] = {}
    for outcome in ladder.failures:
        for breach in outcome.breaches:
            first.setdefault((breach.point, breach.kind), Bound(breach, outcome))
    ranked = [first[b.point, b.kind] for b in added_by_control(b.limit for b in first.values())]
    # Among equals, the limit that is named as the cause must come first.
    own = [bound for bound in ranked if bound.outcome is ladder.stopper]
    others = [bound for bound in ranked if bound.outcome is not ladder.stopper]
    return own[:_MOST_LISTED] + others[:_MOST_LISTED]


def _named(outcome: Outcome) -> dict[str, Any]:
    trial = outcome.trial
    return {
        "kw": outcome.kw,
        "hour": trial.hour.name,
        "seed": trial.seed,
        "aggregator": trial.aggregator,
    }


def _listed(outcome: Outcome) -> dict[str, Any]:
    point, regulates = outcome.point, outcome.trial.aggregator == "honest"
    return {
        "safety": point.safety,
        **_named(outcome),
        "offered_kw": point.offered_kw,
        "passes": outcome.passes,
        "breaches": point.violations,
        "score": point.score if regulates else None,
        "rms_error_pct": point.rms_error_pct if regulates else None,
        "restricted_pct": point.restricted_pct,
        "controlled": outcome.controlled,
        "uncontrolled": outcome.uncontrolled,
        "event": outcome.event,
    }


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
