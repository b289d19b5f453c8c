"""A linear feeder with a meter, a line and a transformer, whose passes are written by hand."""

from dataclasses import dataclass

import numpy as np

from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.measurement import Points
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.offline.hindsight import Constraint, Forecast, Foresight, Pass

METER, LINE, TRANSFORMER = range(3)
UNDER, OVER = Constraint(METER, "undervoltage"), Constraint(METER, "overvoltage")
CURRENT, AVERAGE = Constraint(LINE, "line"), Constraint(TRANSFORMER, "transformer")
DEVICES, TICKS = 1000, 600
NEAR = 6

LIMITS = Limits.of(
    Points(
        ("meter", "line.A", "pole"),
        slice(0, 1),
        slice(1, 2),
        slice(2, 3),
        np.array([-1, 0, 1]),
        ("", "A", ""),
    )
)


def running(spells):
    """Who is on, from {device: (first tick, stop tick)}."""
    on = np.zeros((TICKS, DEVICES), bool)
    for device, (first, stop) in spells.items():
        on[first:stop, device] = True
    return on


@dataclass
class Toy:
    """Each of the first `NEAR` devices draws 1 kW through all three. The rest are elsewhere."""

    plain: np.ndarray
    driven: np.ndarray
    idle: tuple[float, float, float] = (1.0, 0.0, 0.0)
    per_kw: tuple[float, float, float] = (-0.001, 0.01, 0.01)

    @property
    def sensitivities(self):
        return np.outer(self.per_kw, np.arange(DEVICES) < NEAR)

    def judged(self, on, groups=()):
        values = on @ self.sensitivities.T
        values[:, TRANSFORMER] = values[:, TRANSFORMER].cumsum() / TICKS_PER_HOUR
        values += self.idle
        return Pass(tuple(groups), on, values.min(0), values.max(0), lambda p: values[:, p])

    def run(self, groups=()):
        on = self.driven.copy()
        held = [device for group in groups for device in group.devices]
        on[:, held] = self.plain[:, held]
        return self.judged(on, groups)

    def foresight(self):
        rows = self.sensitivities
        return Foresight(LIMITS, np.ones(DEVICES), lambda p: rows[p], self.judged(self.plain), None)

    def forecast(self, constraint, groups=(), passes=None):
        return Forecast(self.foresight(), [constraint], passes or [self.run()], self.run(), groups)
