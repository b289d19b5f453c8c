"""What comes from outside in each tick: the signal, the weather, and the target they make."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone

import numpy as np

from aggregator_server.aggregator import target_kw
from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.inputs.series.stamps import parse_stamp
from feedersafe.signals import Signal, parse_start, read_signal, synthetic_signal
from feedersafe.signals.weather import Weather, read_weather
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.scenario import Event, Scenario
from simulator.setup.baseline import baseline_kw
from simulator.setup.population import Population

#: Before time 0 the signal moves evenly from 0 to its first value, as no real hour starts with a
#: jump. These ticks are not scored.
LEAD_IN_TICKS = 30
#: The tick on the wire at the start of the lead-in. Ticks before it must exist, for late messages.
FIRST_TICK = 1000
#: A weather forecast covers the longest peak event and its recovery.
OUTLOOK_HOURS = 9

#: Stands for time 0 in a run that has no date. It is a Wednesday.
ANY_AFTERNOON = datetime(2020, 7, 15, 14)

_FILE_SETTINGS = ("column", "sheet", "date_order", "full_scale", "max_gap_s")


@dataclass(frozen=True)
class Timeline:
    """One entry per step, the lead-in first."""

    signal: Floats
    outdoor_c: Floats
    baseline_kw: Floats
    target_kw: Floats

    def __len__(self) -> int:
        return len(self.signal)

    @classmethod
    def of(
        cls,
        signal: Floats,
        outdoor_c: Floats,
        population: Population,
        amplitude: float,
        water_heaters_kw: Floats | float = 0.0,
    ) -> "Timeline":
        if np.ndim(signal) != 1 or not len(signal) or not (np.abs(signal) <= 1).all():
            raise InputError("a signal should be one or more numbers from -1 to 1, with no NaN")
        lead_in = signal[0] * np.arange(LEAD_IN_TICKS) / LEAD_IN_TICKS
        values = np.concatenate([lead_in, signal])
        outdoor, baseline = (
            np.pad(series, (LEAD_IN_TICKS, 0), "edge")
            for series in (outdoor_c, baseline_kw(population, outdoor_c) + water_heaters_kw)
        )
        return cls(values, outdoor, baseline, target_kw(baseline, amplitude, values))


def event_ticks(event: Event) -> slice:
    """Counted from time 0."""
    start = round(event.start_min * TICKS_PER_HOUR / 60)
    return slice(start, start + round(event.minutes * TICKS_PER_HOUR / 60))


def load_signal(scenario: Scenario) -> Signal:
    if scenario.signal is None:
        return _synthetic(scenario)
    return read_signal(
        scenario.signal,
        start=scenario.start,
        minutes=scenario.minutes,
        column=scenario.column,
        sheet=scenario.sheet,
        date_order=scenario.date_order,
        full_scale=scenario.full_scale,
        max_gap_s=scenario.max_gap_s,
    )


def _synthetic(scenario: Scenario) -> Signal:
    has_other_files = any(
        (
            scenario.household_loads,
            scenario.car_sessions,
            scenario.hot_water_draws,
            scenario.prices,
            scenario.world.outdoor_file,
        )
    )
    for name in _FILE_SETTINGS:
        if name == "date_order" and has_other_files:
            continue
        if getattr(scenario, name) != Scenario.model_fields[name].default:
            raise InputError(
                f"--{name.replace('_', '-')} says how to read a signal file, and the synthetic "
                "signal has none. Name a file with --signal"
            )
    signal = synthetic_signal(scenario.minutes, scenario.seed)
    if not scenario.start:
        return signal
    # It still places the run in a weather file.
    start = parse_start(scenario.start).isoformat()
    note = f"the synthetic signal is the same at {start} as at any start; --seed gives another"
    return replace(signal, notes=(note,))


def load_outdoor(scenario: Scenario, signal: Signal) -> Floats:
    return _weather(scenario, signal).outdoor_c


def with_outdoor(scenario: Scenario, signal: Signal) -> tuple[Signal, Floats]:
    """As `load_outdoor`, with what the user should know of the weather among the signal's notes."""
    weather = _weather(scenario, signal)
    return replace(signal, notes=signal.notes + weather.notes), weather.outdoor_c


def outdoor_ahead_c(scenario: Scenario, signal: Signal, outdoor_c: Floats) -> Floats:
    """A timeline's `outdoor_c`, and then the hours after the run if the weather's file has them."""
    if scenario.conditions.outdoor_file is not None:
        with suppress(InputError):
            later_c = _weather(scenario, signal, OUTLOOK_HOURS * TICKS_PER_HOUR).outdoor_c
            return np.append(outdoor_c, later_c[len(signal.values) :])
    return outdoor_c


def _weather(scenario: Scenario, signal: Signal, more_ticks: int = 0) -> Weather:
    world, ticks = scenario.conditions, len(signal.values) + more_ticks
    if world.outdoor_file is not None:
        start = run_start(scenario, signal)
        if start is None and scenario.start:
            # A time of day places a run in its signal, but not in the weather. This says so.
            start = parse_start(scenario.start)
        return read_weather(
            world.outdoor_file, start=start, ticks=ticks, date_order=scenario.date_order
        )
    hours = (np.arange(ticks) - (ticks - 1) / 2) * TICK_S / 3600
    return Weather(world.outdoor_c + world.outdoor_ramp_c_per_hour * hours)


def run_start(scenario: Scenario, signal: Signal) -> datetime | None:
    """None without a date. The zone of --start counts, even if the signal's file names none."""
    if signal.start is None:
        with suppress(InputError):
            return parse_start(scenario.start or "")
        return None
    stamp = parse_stamp(scenario.start or "")
    if signal.start.tzinfo or stamp is None or stamp.offset_s is None:
        return signal.start
    return signal.start.replace(tzinfo=timezone(timedelta(seconds=stamp.offset_s)))


def clock_at_time_0(scenario: Scenario, signal: Signal) -> datetime | None:
    """The local time, for what follows the time of day. A run with no date may still have one."""
    stamp = parse_stamp(scenario.start or "")
    if (start := run_start(scenario, signal)) or not stamp or stamp.clock_s is None:
        return start
    return ANY_AFTERNOON.replace(hour=0) + timedelta(seconds=stamp.clock_s)
