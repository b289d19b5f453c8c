"""A pass as a utility's smart meters would record it: each home's energy in each quarter hour."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from feedersafe.arrays import Bools, FloatRows
from feedersafe.ticks import TICK_S
from feedersafe.verification.control_group import compare_with_control_group
from feedersafe.verification.shed import Shed
from simulator.engine.recording import Recording
from simulator.scenario import Event
from simulator.setup.case import Case
from simulator.setup.homes.other_loads import total_kw
from simulator.setup.meter_history import INTERVAL_TICKS
from simulator.setup.population import Cycles
from simulator.setup.timeline import LEAD_IN_TICKS, event_ticks

INTERVAL_S = INTERVAL_TICKS * TICK_S
#: An event is measured against the four hours before it, so the data of one begins that early.
_EARLIER_INTERVALS = 16


@dataclass(frozen=True)
class MeterData:
    #: The clock at the start of the first interval, and at the run's time 0.
    first: datetime
    time_0: datetime
    #: A row for each enrolled home and a column for each whole interval, to the nearest Wh.
    kwh: FloatRows

    @classmethod
    def of(cls, case: Case, recording: Recording) -> "MeterData":
        """Before time 0 the homes cycle under plain thermostats, in the run's first weather."""
        homes, seed = recording.homes, case.scenario.seed
        cycles = Cycles(case.population, case.timeline.outdoor_c[0], seed)
        other_loads = case.population.other_loads(seed)

        def earlier_kwh(before_s: float, seconds: float) -> FloatRows:
            span = LEAD_IN_TICKS * TICK_S - before_s, seconds
            home_kw = cycles.mean_kw(*span) + total_kw(other_loads, *span)
            if case.heaters:
                home_kw += case.by_home(case.heaters.past_kw(*span))
            return home_kw * seconds / 3600

        into_s, whole = (
            homes.ticks_into_interval * TICK_S,
            recording.ticks + homes.ticks_into_interval,
        )
        during = homes.kwh[: whole // INTERVAL_TICKS].copy()
        if into_s:
            during[:1] += earlier_kwh(into_s, into_s)
        earlier = _EARLIER_INTERVALS if case.scenario.event else 0
        rows = [earlier_kwh(into_s + n * INTERVAL_S, INTERVAL_S) for n in range(earlier, 0, -1)]
        before_s = (
            homes.time_0.minute * 60 % INTERVAL_S + homes.time_0.second + earlier * INTERVAL_S
        )
        first = homes.time_0 - timedelta(seconds=before_s)
        return cls(first, homes.time_0, np.vstack([*rows, during]).T.round(3))

    @property
    def kw(self) -> FloatRows:
        return self.kwh * 3600 / INTERVAL_S

    @property
    def starts(self) -> list[datetime]:
        return [self.first + timedelta(seconds=n * INTERVAL_S) for n in range(self.kwh.shape[1])]

    def times_of(self, event: Event) -> list[datetime]:
        """Its start and its end, on the meters' clock."""
        ticks = event_ticks(event)
        return [self.time_0 + timedelta(seconds=n * TICK_S) for n in (ticks.start, ticks.stop)]

    def shed(self, event: Event, in_control: Bools) -> Shed:
        """What `feedersafe verify` finds in these readings, against a control group."""
        start_s, end_s = ((time - self.first).total_seconds() for time in self.times_of(event))
        return compare_with_control_group(self.kw, INTERVAL_S, start_s, end_s, in_control).shed
