"""The metering service's sum: single devices' power in, only the fleet's total out."""

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.power import PowerEstimator, estimate_power, note_power
from feedersafe.fleet.reports import Reports
from feedersafe.native import kernel

# The service hears no weather, so a unit's measured power stands until it next runs.
_COOLING, _OUTDOOR_C = 0, 0.0


class FleetMeter:
    """Adds up what the running devices draw. A silent device counts at its last word."""

    def __init__(self, devices: int) -> None:
        self._power = PowerEstimator(devices)
        self._on = np.zeros(devices, bool)
        self._tick = np.full(devices, -1, np.int64)

    def grow(self, more: int) -> None:
        self._power.grow(more)
        self._on = np.append(self._on, np.zeros(more, bool))
        self._tick = np.append(self._tick, np.full(more, -1, np.int64))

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
        _note(self._power, self._on, devices[order], rated_w[order] / 1e3, measured_w[order] / 1e3)
        power_kw = np.empty(len(self._on))
        estimate_power(self._power, _OUTDOOR_C, power_kw)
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
    power: PowerEstimator, on: Bools, devices: Ints, rated_kw: Floats, drawn_kw: Floats
) -> None:
    for n in range(len(devices)):
        on[devices[n]] = rated_kw[n] > 0
        if rated_kw[n]:
            note_power(power, devices[n], _COOLING, rated_kw[n], drawn_kw[n], _OUTDOOR_C)
