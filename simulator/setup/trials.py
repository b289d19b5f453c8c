"""Cutting a signal into consecutive trials."""

from dataclasses import replace
from datetime import timedelta

from feedersafe.errors import InputError
from feedersafe.signals import Signal
from feedersafe.signals.model import ticks_in
from feedersafe.ticks import TICK_S
from simulator.scenario import Scenario
from simulator.setup.timeline import load_signal

MAX_MINUTES = 7 * 24 * 60


def trial_signals(scenario: Scenario, trials: int) -> list[Signal]:
    """`trials` periods of the scenario's length, one after the other from its start."""
    ticks = ticks_in(scenario.minutes)
    minutes = trials * ticks * TICK_S / 60
    if not 0 < minutes <= MAX_MINUTES:
        raise InputError(
            f"--trials {trials}: should be 1 or more, and come to at most a week in all"
        )
    try:
        whole = load_signal(scenario.but(minutes=minutes))
    except InputError as error:
        needs = f"{trials} trials of {scenario.minutes:g} minutes need {minutes:g} minutes"
        raise InputError(f"{error}\n{needs} of signal" if trials > 1 else str(error)) from None
    return [
        replace(
            whole,
            values=whole.values[first : first + ticks],
            start=whole.start and whole.start + timedelta(seconds=first * TICK_S),
        )
        for first in range(0, trials * ticks, ticks)
    ]


def describe_trials(scenario: Scenario, signals: list[Signal]) -> str:
    first, count = signals[0], len(signals)
    since = f" from {first.start.isoformat(timespec='minutes')}" if first.start else ""
    feeders = " and ".join(path.name for path in scenario.feeder)
    trials = f"{count} trial{'s' * (count > 1)} of {scenario.minutes:g} minutes"
    world = f"profile {scenario.profile}, seed {scenario.seed}"
    return f"{feeders}; {first.label}; {trials}{since}; {world}"
