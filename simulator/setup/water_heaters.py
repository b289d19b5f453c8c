"""A run's water heaters: which homes have one, and the days before the run with no control.

Those days settle the tanks, size the feeder, and teach the servers. They are run in steps of two
minutes, with a report after each. Its `RUNNING` is the truth, where a board's is an inference.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from device import wire
from feedersafe.arrays import Bools, FloatRows, Floats
from feedersafe.errors import InputError
from feedersafe.feeder import Feeder
from feedersafe.fleet.contract import TANK_SUFFIX
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.tank_learning import TankLearner
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.scenario import Scenario
from simulator.setup.homes.hot_water import DAY_S, generated_draws, read_draws
from simulator.setup.homes.layered_tanks import Tanks
from simulator.setup.homes.tanks import TankPlans
from simulator.setup.population import Population
from simulator.setup.random_streams import Purpose
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS

#: The servers have heard each tank for so many days.
HISTORY_DAYS = 3
_STEP_S = 120.0
_DAY_STEPS = round(DAY_S / _STEP_S)


def pick_tank_homes(feeders: Sequence[Feeder], enrolled: Bools, scenario: Scenario) -> Bools:
    """At least one enrolled home on each feeder. A larger share keeps a smaller one's."""
    chosen, first = np.zeros(len(enrolled), bool), 0
    rng = np.random.default_rng([scenario.seed, Purpose.TANKS, 1])
    for feeder in feeders if scenario.water_heaters else ():
        homes = first + rng.permutation(np.flatnonzero(enrolled[first : first + feeder.houses]))
        chosen[homes[: max(round(scenario.water_heaters * feeder.houses), 1)]] = True
        first += feeder.houses
    return chosen


@dataclass(frozen=True)
class WaterHeaters:
    """One entry for each tank, in its home's order. Times count from the run's first step."""

    names: tuple[str, ...]
    #: For every home, enrolled or not: whether it has one.
    owners: Bools
    #: Never advanced: each pass takes a copy.
    start: Tanks
    #: Each one's energy since a day before the run, a row for each step of that day.
    past_kwh: FloatRows
    #: Their power together with no control, for each scored tick: the mean of the hour around it.
    baseline_kw: Floats
    #: What a server has learned of them, as `TankLearner.export` gives it.
    lessons: dict[str, list[float]]

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(
        cls, scenario: Scenario, homes: Population, owners: Bools, time_0: datetime, ticks: int
    ) -> "WaterHeaters":
        names = tuple(homes.names[home] + TANK_SUFFIX for home in np.flatnonzero(owners).tolist())
        if taken := set(names).intersection(homes.names):
            raise InputError(f"{min(taken)} would name both a home and a water heater; rename it")
        count, seed, file = len(names), scenario.seed, scenario.hot_water_draws
        plans = TankPlans.draw(count, seed, scenario.conditions.metered_share)
        if file:
            draws = read_draws(file, count, seed, scenario.date_order)
        else:
            draws = generated_draws(plans.occupants, seed)
        year_s = (time_0.replace(tzinfo=None) - datetime(time_0.year, 1, 1)).total_seconds()
        first_s = year_s - LEAD_IN_TICKS * TICK_S - HISTORY_DAYS * DAY_S
        tanks = Tanks(plans, draws, first_s, settle_s=0)
        last_day_kw, learner = _live_through_history(tanks)
        past_kwh = np.vstack([np.zeros(count), last_day_kw.cumsum(axis=0) * _STEP_S / 3600])
        baseline_kw = _baseline_kw(tanks.copy(), last_day_kw.sum(axis=1), ticks)
        return cls(names, owners, tanks, past_kwh, baseline_kw, learner.export(names))

    @property
    def rated_kw(self) -> Floats:
        return self.start.plans.element_kw

    @property
    def highest_kw(self) -> float:
        """The baseline at its highest, and for a few tanks that rest, their mean over a day."""
        return max(float(self.baseline_kw.max()), float(self.past_kwh[-1].sum()) / 24)

    @cached_property
    def mean_kw(self) -> Floats:
        """Each one's share of the baseline, by what it used in the day before."""
        return np.asarray(self.baseline_kw.mean() * self.past_kwh[-1] / self.past_kwh[-1].sum())

    def past_kw(self, from_s: float, seconds: float) -> Floats:
        """Each one's mean power in a span of the day before the run, which stands for any day."""

        def used_kwh(time_s: float) -> Floats:
            days, step = divmod(time_s / _STEP_S, _DAY_STEPS)
            before, after = self.past_kwh[int(step) : int(step) + 2]
            return np.asarray(days * self.past_kwh[-1] + before + step % 1 * (after - before))

        return (used_kwh(from_s + seconds) - used_kwh(from_s)) * 3600 / seconds

    def in_place_of_other_load(self, homes: Population) -> Population:
        """Homes that were fitted to a model's loads draw no more for having a tank."""
        spared_kw = np.minimum(self.by_home(self.mean_kw), homes.baseload_kw.clip(0))
        return replace(homes, baseload_kw=(homes.baseload_kw - spared_kw).round(6))

    def by_home(self, each_kw: Floats) -> Floats:
        """For every home, enrolled or not."""
        home_kw = np.zeros(len(self.owners))
        home_kw[self.owners] = each_kw
        return home_kw


def _live_through_history(tanks: Tanks) -> tuple[FloatRows, TankLearner]:
    """Returns each tank's power in each step of the last day, and what its reports have taught."""
    count, rated_kw = len(tanks), tanks.plans.element_kw
    learner, closed = TankLearner(count), np.ones(count, bool)
    was_on: Bools = np.zeros(count, bool)
    reports, day_kw = Reports.empty(count), np.empty((_DAY_STEPS, count))
    reports.devices[:], records = np.arange(count), reports.records
    for step in range(HISTORY_DAYS * _DAY_STEPS):
        tanks.advance(closed, _STEP_S)
        day_kw[step % _DAY_STEPS], on = tanks.power_kw, tanks.calling[:, 0] | tanks.calling[:, 1]
        ran_s = _STEP_S * tanks.power_kw / rated_kw
        # The run begins whole days after the first step, so at the same time of the ticks' day.
        records["tick"] = FIRST_TICK + (step + 1) * round(_STEP_S / TICK_S)
        records["temperature_uc"] = tanks.read().sensors_uc.mean(axis=0)
        records["flags"] = wire.RUNNING * on
        records["since_s"] = np.where(on == was_on, _STEP_S, np.where(on, ran_s, _STEP_S - ran_s))
        learner.learn(reports, np.full(count, _STEP_S if step else math.nan), rated_kw)
        was_on = on
    # A pass begins from one tick's power, not from a step's mean.
    tanks.power_kw = rated_kw * was_on
    return day_kw, learner


def _baseline_kw(tanks: Tanks, last_day_kw: Floats, ticks: int) -> Floats:
    """A run of an hour or less has one baseline, as a market would fix it."""
    half = round(TICKS_PER_HOUR * TICK_S / _STEP_S / 2)
    total_kw, closed = last_day_kw[-half:].tolist(), np.ones(len(tanks), bool)
    for _ in range(math.ceil(ticks * TICK_S / _STEP_S) + 2 * half):
        tanks.advance(closed, _STEP_S)
        total_kw.append(float(tanks.power_kw.sum()))
    hourly_kw = np.convolve(total_kw, np.full(2 * half, 0.5 / half), "valid")
    edge = min(ticks, TICKS_PER_HOUR) / 2
    middles = np.arange(ticks).clip(edge, ticks - edge) * TICK_S / _STEP_S
    # A few tanks may all rest for an hour, and they lose heat even so.
    least_kw = 0.1 * float(last_day_kw.mean())
    return np.interp(middles, np.arange(len(hourly_kw)), hourly_kw).clip(least_kw)
