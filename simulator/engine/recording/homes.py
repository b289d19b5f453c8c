"""What a pass did to each home: its meter's readings, and how warm a peak event left it."""

import math
from collections import deque
from datetime import UTC, datetime

import numpy as np

from feedersafe.arrays import FloatRows, Floats
from feedersafe.ticks import TICK_S
from simulator.setup.case import Case
from simulator.setup.meter_history import INTERVAL_TICKS
from simulator.setup.timeline import event_ticks, run_start
from simulator.world.houses import Houses
from simulator.world.thermostats import Outcome

#: Stands for time 0 in a run that has no date. It is a Wednesday.
_ANY_AFTERNOON = datetime(2020, 7, 15, 14)
#: Temperatures move slowly, so they are looked at in one tick of this many.
_WARMTH_TICKS = 15


class HomesRecording:
    def __init__(self, case: Case, ticks: int) -> None:
        count, event = len(case.population), case.scenario.event
        time_0 = run_start(case.scenario, case.signal) or _ANY_AFTERNOON
        #: The clock at time 0, and how many ticks of a meter's interval have then passed.
        self.time_0 = time_0.replace(tzinfo=time_0.tzinfo or UTC, microsecond=0)
        self.ticks_into_interval = (
            int((60 * time_0.minute + time_0.second) / TICK_S) % INTERVAL_TICKS
        )
        #: A row for each of the clock's quarter hours, with each whole home's energy since time 0.
        self.kwh: FloatRows = np.zeros((ticks // INTERVAL_TICKS + 2, count))
        #: From the event's start: each home's warmest quarter hour, above its occupant's setpoint.
        self.warmest_c = np.zeros(count)
        #: Whose deadband the event moved, and whose occupant overrode it.
        self.took_part, self.overrode = np.zeros((2, count), bool)
        self._event_start = event_ticks(event).start if event else math.inf
        self._sign = case.population.sign
        self._recent_c = deque[Floats](maxlen=INTERVAL_TICKS // _WARMTH_TICKS)
        self._mean_c = np.zeros(ticks // _WARMTH_TICKS + 1)

    def add(self, tick: int, houses: Houses, outcome: Outcome) -> None:
        interval = (tick + self.ticks_into_interval) // INTERVAL_TICKS
        self.kwh[interval] += (houses.baseload_kw + houses.electric_kw * outcome.on) * (
            TICK_S / 3600
        )
        self.overrode = houses.overrode
        if tick % _WARMTH_TICKS == 0:
            self._mean_c[tick // _WARMTH_TICKS] = self._sign * houses.temperature_c.mean()
            if self._event_start < math.inf:
                self._recent_c.append(houses.warmth_c)
            if tick >= self._event_start:
                np.maximum(self.warmest_c, np.mean(self._recent_c, axis=0), out=self.warmest_c)
                self.took_part |= outcome.widened

    def lately_c(self, ticks: int) -> float:
        """The homes' mean air temperature in the 15 minutes before then. In heating, negated."""
        looks = self._mean_c[: math.ceil(ticks / _WARMTH_TICKS)]
        return float(looks[-INTERVAL_TICKS // _WARMTH_TICKS :].mean())
