"""The metering service's sum: single devices' power in, only the fleet's total out."""

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.power import (
    HEATING_BELOW_C,
    RATED_C,
    PowerEstimator,
    estimate_power,
    note_power,
)
from feedersafe.fleet.reports import Reports
from feedersafe.native import kernel


class FleetMeter:
    """Adds up what the running devices draw. A silent device counts at its last word."""

    def __init__(self, devices: int, power_per_c: float = 0.0) -> None:
        self._outdoor_c = RATED_C[0]
        self._power = PowerEstimator(devices, power_per_c)
        self._on = np.zeros(devices, bool)
        self._tick = np.full(devices, -1, np.int64)

    def grow(self, more: int) -> None:
        self._power.grow(more)
        self._on = np.append(self._on, np.zeros(more, bool))
        self._tick = np.append(self._tick, np.full(more, -1, np.int64))

    def take_weather(self, outdoor_c: float) -> None:
        """Without `power_per_c` it takes none: a measured power stands until its unit next runs."""
        if self._power.power_per_c:
            self._outdoor_c = outdoor_c

    def total_kw(
        self, now: int, devices: Ints, ticks: Ints, rated_w: Ints, measured_w: Ints
    ) -> float:
        """Take the readings that have come since the last call, in any order.

        `rated_w` is 0 for a device that is off, and `measured_w` for one that has no meter.
        """
        # A tick in the future comes from a wrong clock, and must not outrank later readings.
        self._tick[self._tick > now + 1] = -1
        order = np.argsort(ticks, kind="stable")
        order = order[(ticks[order] > self._tick[devices[order]]) & (ticks[order] <= now + 1)]
        self._tick[devices[order]] = ticks[order]
        readings_kw = rated_w[order] / 1000, measured_w[order] / 1000
        power_kw = np.empty(len(self._on))
        _note(self._power, self._on, self._outdoor_c, devices[order], *readings_kw, power_kw)
        # Whole watts add up to the same in any order.
        return float(np.rint(power_kw * 1000) @ self._on) / 1000

    def total_of_kw(self, now: int, reports: Reports) -> float:
        """`total_kw`, from what the senders of these reports send to the service with them."""
        newest = reports.newest()
        records, on = newest.records, newest.running()
        sent, measured_w = records["tick"].astype(np.int64), records["power_w"].astype(np.int64)
        return self.total_kw(now, newest.devices, sent, records["rated_w"] * on, measured_w)


@kernel
def _note(
    power: PowerEstimator,
    on: Bools,
    outdoor_c: float,
    devices: Ints,
    rated_kw: Floats,
    drawn_kw: Floats,
    power_kw: Floats,
) -> None:
    mode = int(outdoor_c < HEATING_BELOW_C)
    for n in range(len(devices)):
        on[devices[n]] = rated_kw[n] > 0
        if rated_kw[n]:
            note_power(power, devices[n], mode, rated_kw[n], drawn_kw[n], outdoor_c)
    estimate_power(power, outdoor_c, power_kw)
