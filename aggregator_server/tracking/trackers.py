"""The built-in trackers, by name."""

from functools import partial
from pathlib import Path

from aggregator_server.tracking.aggregate import AggregateTracker
from aggregator_server.tracking.gains import GainTable, shipped_gains
from aggregator_server.tracking.pi import PiTracker
from aggregator_server.tracking.reference_fleet import reference_transitions
from aggregator_server.tracking.stack import StackTracker
from aggregator_server.tracking.tracker import FleetFacts, NoTracker, Tracker
from aggregator_server.tracking.transitions import Transitions
from feedersafe.choices import TrackerName
from feedersafe.errors import InputError
from feedersafe.inputs.settings import load_settings


def make_tracker(
    name: TrackerName,
    facts: FleetFacts,
    *,
    gains: Path | GainTable | None = None,
    transitions: Path | Transitions | None = None,
    intervals: int = 5,
) -> Tracker:
    """A fresh tracker. `gains` and `transitions` take the place of the shipped ones."""
    if name == "none":
        return NoTracker()
    if name == "stack":
        return StackTracker(facts)
    if facts.devices < 1 or facts.mean_power_kw <= 0:
        raise InputError(f"the {name} tracker needs the number of devices and their mean power")
    if not isinstance(gains, GainTable):
        gains = shipped_gains() if gains is None else load_settings(GainTable, gains)
    if name == "pi":
        return PiTracker(facts, gains)
    if transitions is None:
        reference = partial(reference_transitions, intervals=intervals, lockout_s=facts.lockout_s)
        return AggregateTracker(facts, gains, reference)
    if not isinstance(transitions, Transitions):
        transitions = read_transitions(transitions, intervals, facts.lockout_s)
    return AggregateTracker(facts, gains, transitions.at)


def read_transitions(path: Path, intervals: int, lockout_s: float) -> Transitions:
    """A saved A_s, which must be for these bins."""
    saved = load_settings(Transitions, path)
    if not saved.is_for(intervals, lockout_s):
        raise InputError(
            f"{path}: is for {saved.intervals} intervals and a lockout of {saved.lockout_s:g} s, "
            f"but this fleet has {intervals} and {lockout_s:g} s; change those settings, or run "
            "`feedersafe identify` with them"
        )
    return saved
