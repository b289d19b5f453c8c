"""The rows of the study, and what the paper reports for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from feedersafe.choices import SafetyName, SetsName, TrackerName
from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted

#: The safety controller that the paper gives each tracker, and its name for the pair.
PAIRS: dict[TrackerName, tuple[SafetyName, str]] = {
    "pi": ("block", "Benchmark"),
    "aggregate": ("block", "Strategy I"),
    "stack": ("mode-count", "Strategy II"),
}
ONLINE, UNPROTECTED, OTHER = "Online operator", "No safety control", "Other"
STRATEGIES = (*(name for _, name in PAIRS.values()), ONLINE, OTHER, UNPROTECTED)
_SAFETIES: tuple[SafetyName, ...] = ("none", "block", "mode-count", "online")
_WITH_SETS = ("block", "mode-count")
_SETS: tuple[SetsName, ...] = ("effect", "distance")


@dataclass(frozen=True)
class Paper:
    """The paper's means over its ten trials, on its own hours, houses and machine."""

    rms_error_pct: float | None = None
    safety_devices_pct: float | None = None
    violations: float | None = None
    step_us: float | None = None


#: The time to compute one step's commands, which the paper gives without communication.
PAPER_STEP_US: dict[TrackerName, float] = {"pi": 4.5, "aggregate": 150.0, "stack": 790.0}
# By tracker and communication: RMS error and devices under safety control, in percent.
_PAPER_TABLE = {
    ("pi", False): (1.37, 13.8),
    ("pi", True): (1.28, 10.3),
    ("aggregate", False): (0.72, 15.3),
    ("aggregate", True): (0.70, 15.2),
    ("stack", False): (0.10, 0.4),
    ("stack", True): (0.10, 0.4),
}
# 2.2 nodes and 1.2 lines with no safety control, over all trials and strategies together.
_PAPER_UNPROTECTED = 3.4


class Variant(NamedTuple):
    tracker: TrackerName
    safety: SafetyName
    comm: bool
    sets: SetsName = "effect"

    @property
    def has_sets(self) -> bool:
        return self.safety in _WITH_SETS

    @property
    def controller(self) -> str:
        """The safety controller, and how it picks its sets if it has any."""
        return f"{self.safety} by {self.sets}" if self.has_sets else self.safety

    @property
    def strategy(self) -> str:
        safety, name = PAIRS[self.tracker]
        return {safety: name, "online": ONLINE, "none": UNPROTECTED}.get(self.safety, OTHER)

    @property
    def paper(self) -> Paper:
        if self.safety == "none":
            return Paper(violations=_PAPER_UNPROTECTED)
        if self.safety != PAIRS[self.tracker][0]:
            return Paper()
        error_pct, devices_pct = _PAPER_TABLE[self.tracker, self.comm]
        return Paper(
            error_pct, devices_pct, 0.0, None if self.comm else PAPER_STEP_US[self.tracker]
        )


def choose_variants(
    trackers: Sequence[str] = (),
    safeties: Sequence[str] = (),
    comm: bool | None = None,
    sets: Sequence[str] = (),
) -> list[Variant]:
    """The study's rows, in the table's order. What is not given is not narrowed.

    The safety controller `paper` is each tracker's own in the paper.
    """
    _check("--tracker", trackers, tuple(PAIRS))
    _check("--safety", safeties, (*_SAFETIES, "paper"))
    _check("--sets", sets, _SETS)
    safeties = safeties or ("paper", "online", "none")
    variants = [
        Variant(tracker, safety, communicates, rule)
        for tracker, (paired, _) in PAIRS.items()
        if tracker in trackers or not trackers
        for safety in _SAFETIES
        if safety in safeties or (safety == paired and "paper" in safeties)
        for rule in _SETS
        if (rule in (sets or _SETS) if safety in _WITH_SETS else rule == "effect")
        for communicates in ((False, True) if comm is None else (comm,))
    ]
    return sorted(variants, key=lambda variant: STRATEGIES.index(variant.strategy))


def _check(option: str, given: Sequence[str], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{option} {quoted(name)}: should be one of {', '.join(known)}")
