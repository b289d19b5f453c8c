"""The metering service's sum: single devices' power in, only the fleet's total out."""

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet import screening
from feedersafe.fleet.contract import USUAL_SPEC, DeviceSpec
from feedersafe.fleet.power import (
    HEATING_BELOW_C,
    RATED_C,
    SETTLED_S,
    PowerEstimator,
    estimate_power,
    note_nameplate,
    note_reading,
)
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.screening import Screen
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

_SETTLED_TICKS = int(SETTLED_S / TICK_S)
_LONG_AGO = -(10**9)


class _Units:
    on: Bools
    #: The tick of each one's newest reading, and the screen's time when it was seen to start.
    tick: Ints
    started_at: Ints

    def __init__(self, devices: int) -> None:
        self.on, self.tick = np.zeros(devices, bool), np.full(devices, -1, np.int64)
        self.started_at = np.full(devices, _LONG_AGO, np.int64)


class FleetMeter:
    """Adds up what the running devices draw.

    A silent device counts at its last word, unless `drop_silent` drops it. One that is set aside
    counts as running for the same share of the time as the others.
    """

    def __init__(self, devices: int, spec: DeviceSpec = USUAL_SPEC) -> None:
        self._outdoor_c = RATED_C[0]
        self._power = PowerEstimator(devices, spec)
        self._screen, self._units = Screen(devices, spec), _Units(devices)
        #: Those that the total stands for.
        self.counted = np.ones(devices, bool)

    def grow(self, more: int) -> None:
        self._power.grow(more)
        self._screen.grow(more)
        self.counted = np.append(self.counted, np.ones(more, bool))
        for name, added in vars(_Units(more)).items():
            setattr(self._units, name, np.append(getattr(self._units, name), added))

    def take_weather(self, outdoor_c: float) -> None:
        """Without `power_per_c` it takes none: a measured power stands until its unit next runs."""
        if self._power.power_per_c:
            self._outdoor_c = outdoor_c

    def drop_silent(self, absent: Bools) -> None:
        """Call in every tick, or in none."""
        self.counted = ~self._screen.drop_silent(absent)

    def note_nonsense(self, devices: Ints) -> None:
        """These have sent what cannot be true."""
        for device in devices.tolist():
            screening.note_nonsense(self._screen, device)

    def set_aside(self) -> dict[int, str]:
        return self._screen.reasons()

    def total_kw(
        self, now: int, devices: Ints, ticks: Ints, rated_w: Ints, measured_w: Ints
    ) -> float:
        """Take the readings that have come since the last call, in any order.

        `rated_w` is 0 for a device that is off, and `measured_w` for one that has no meter.
        """
        units, screen = self._units, self._screen
        screen.advance(now)
        # A tick in the future comes from a wrong clock, and must not outrank later readings.
        units.tick[units.tick > now + 1] = -1
        order = np.argsort(ticks, kind="stable")
        order = order[(ticks[order] > units.tick[devices[order]]) & (ticks[order] <= now + 1)]
        readings = devices[order], ticks[order], rated_w[order] / 1000, measured_w[order] / 1000
        power_kw = np.empty(len(units.on))
        _note(self._power, screen, units, self._outdoor_c, *readings, power_kw)
        # Whole watts add up to the same in any order.
        power_w, aside = np.rint(power_kw * 1000) * self.counted, screen.faults > 0
        total_w = float(power_w @ (units.on & ~aside))
        if total_w and aside.any():
            duty = np.mean(units.on[self.counted & ~aside & (units.tick >= 0)])
            total_w += round(duty * float(power_w @ aside))
        return total_w / 1000

    def total_of_kw(self, now: int, reports: Reports) -> float:
        """`total_kw`, from what the senders of these reports send to the service with them."""
        newest = reports.newest()
        records, on = newest.records, newest.running()
        sent, measured_w = records["tick"].astype(np.int64), records["power_w"].astype(np.int64)
        return self.total_kw(now, newest.devices, sent, records["rated_w"] * on, measured_w)


@kernel
def _note(
    power: PowerEstimator,
    screen: Screen,
    units: _Units,
    outdoor_c: float,
    devices: Ints,
    ticks: Ints,
    rated_kw: Floats,
    drawn_kw: Floats,
    power_kw: Floats,
) -> None:
    mode = int(outdoor_c < HEATING_BELOW_C)
    for n in range(len(devices)):
        d, on = devices[n], rated_kw[n] > 0
        if on != units.on[d] and units.tick[d] >= 0:
            screening.note_switch(screen, d)
            units.started_at[d] = screen.now
        units.on[d], units.tick[d], screen.nonsense[d] = on, ticks[n], 0
        if on:
            note_nameplate(power, d, mode, rated_kw[n])
            if screen.now - units.started_at[d] >= _SETTLED_TICKS:
                note_reading(power, d, drawn_kw[n], outdoor_c)
    estimate_power(power, outdoor_c, power_kw)
    screening.release(screen)
    for d in devices:
        screening.note_doubts(screen, power, d)
