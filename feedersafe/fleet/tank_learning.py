"""Learning each water heater's size, losses and usual draws from its reports.

No report has a draw in it. But with θ as the mean of a tank's sensors, its energy must balance:

    (1) C Δθ = P Δt_on − UA (θ − θ_room) Δt − draw · Δt

C comes from the minutes in which the element runs and θ rises undisturbed, and UA from the hours in
which θ sinks most slowly. What (1) leaves over in each hour of the day is that hour's draw.

One day says little about one home. So with n days of that hour on record, its usual draw is

    (2) usual[i, h] = (n · own[i, h] + k · size[i] · fleet[h]) / (n + k)

where size[i] is its share of the fleet's mean over the whole day.

With the usual draw in its gains, (1) is the model of `thermal` for a house that is heated. So the
rest of the fleet's view needs nothing new for a tank.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints
from feedersafe.fleet.belief import Belief
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.thermal import EVERY, Selection
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

HOURS = 24
_ROOM_C = 20.0
#: C in kWh/K and UA in kW/K: those of a tank of 170 litres, and the range that is believed.
_USUAL_CAPACITY, _CAPACITY_RANGE = 0.2, (0.03, 0.8)
_USUAL_LOSS, _LOSS_RANGE = 0.0022, (0.0005, 0.01)
#: The draw of a fleet that has no history yet, and the most that is believed of an hour.
_USUAL_DRAW_KW, _MOST_DRAW_KW = 0.32, 20.0
#: C and UA are means over about so many kWh of heating, and so many quiet hours.
_CAPACITY_KWH, _LOSS_HOURS = 10.0, 4.0
#: A rise under this share of the expected is due to a draw.
_DISTURBED_RISE = 0.6
#: Most hours have some draw, so an hour counts as at most this share over UA.
_MOST_LOSS_RISE = 0.03
#: n is at most the first, so that old days fade. k is the second.
_DAYS, _FLEET_DAYS = 14.0, 7.0
#: The standard deviation of a reading that is predicted a lockout ahead. It is that of a shower,
#: which takes about 1 K a minute, and begins in a few of every hundred such spans.
_SHOWER_ERROR_C = 0.4
#: A board with no meter tells about this late that its tank has started: 30 s for its sensors' lag,
#: and 40 s for the rise that it waits for. The rate of such starts is a mean over the second time.
_DETECTION_S, _START_RATE_S = 70.0, 300.0

#: A saved model: C, UA, and for each hour of the day its own draw and then its n.
SAVED_TANK_NUMBERS = 2 + 2 * HOURS


@dataclass(frozen=True)
class UsualDraws:
    """What each device's draws usually ask of its element. It is 0 for any other kind."""

    #: A column for each hour of the ticks' day, which on the wall clock is that of UTC.
    kw: FloatRows
    tick: int

    def at(self, ahead_s: float, devices: Selection = EVERY) -> Floats:
        """Straight between the middles of the hours."""
        hour, part = divmod((self.tick * TICK_S + ahead_s) / 3600 - 0.5, 1)
        before, after = (self.kw[devices, (int(hour) + n) % HOURS] for n in (0, 1))
        return before + part * (after - before)


class UnseenStarts:
    """The power of the tanks that have started, and whose boards cannot tell yet.

    By Little's law it is the rate of such starts, in kW a second, times the wait for each.
    """

    def __init__(self) -> None:
        # A little time with no starts, so that the first few are not taken for a rate.
        self._started_kw, self._span_s = 0.0, _DETECTION_S / 2

    @property
    def kw(self) -> float:
        return _DETECTION_S * self._started_kw / self._span_s

    def pass_tick(self) -> None:
        kept = 1 - TICK_S / _START_RATE_S
        self._started_kw, self._span_s = kept * self._started_kw, kept * self._span_s + TICK_S

    def note(self, started_kw: float) -> None:
        self._started_kw += started_kw


class TankLearner:
    """An entry for each device. `capacity_kwh_per_c` is 0 for one that is no water heater."""

    def __init__(self, devices: int) -> None:
        self.capacity_kwh_per_c, self.loss_kw_per_c = np.zeros((2, devices))
        self._own_kw, self._days = np.zeros((2, devices, HOURS))
        #: At its last report: θ, whether it ran, and the hour.
        self._last_c, self._on = np.zeros(devices), np.zeros(devices, bool)
        self._hour = np.zeros(devices, np.int64)
        #: The terms of (1) in that hour so far: Δθ, P Δt_on, (θ − θ_room) Δt and Δt.
        self._sums = np.zeros((devices, 4))
        self._usual_kw: FloatRows | None = None

    def grow(self, more: int) -> None:
        for name, added in vars(TankLearner(more)).items():
            if added is not None:
                setattr(self, name, np.concatenate([getattr(self, name), added]))
        self._usual_kw = None

    def usual(self, tick: int) -> UsualDraws:
        if self._usual_kw is None:
            self._usual_kw = self._by_equation_2()
        return UsualDraws(self._usual_kw, tick)

    def export(self, names: Sequence[str]) -> dict[str, list[float]]:
        """What has been learned, by name, as `SAVED_TANK_NUMBERS` numbers."""
        tanks = np.flatnonzero(self.capacity_kwh_per_c)
        parts = self.capacity_kwh_per_c, self.loss_kw_per_c, self._own_kw, self._days
        rows = np.column_stack([part[tanks] for part in parts]).round(6).tolist()
        return {names[tank]: row for tank, row in zip(tanks.tolist(), rows, strict=True)}

    def restore(self, names: Sequence[str], saved: Mapping[str, Sequence[float]]) -> None:
        """Take back what `export` gave, for those of `names` that it holds."""
        tanks = [
            n for n, name in enumerate(names) if len(saved.get(name, ())) == SAVED_TANK_NUMBERS
        ]
        rows = np.array([saved[names[tank]] for tank in tanks]).reshape(-1, SAVED_TANK_NUMBERS)
        self.capacity_kwh_per_c[tanks] = rows[:, 0].clip(*_CAPACITY_RANGE)
        self.loss_kw_per_c[tanks] = rows[:, 1].clip(*_LOSS_RANGE)
        self._own_kw[tanks] = rows[:, 2 : 2 + HOURS].clip(-_MOST_DRAW_KW, _MOST_DRAW_KW)
        self._days[tanks] = rows[:, 2 + HOURS :].clip(0, _DAYS)
        self._usual_kw = None

    def learn(self, reports: Reports, elapsed_s: Floats, power_kw: Floats) -> None:
        """Take water heaters' reports, at most one from each, with what their elements draw.

        `elapsed_s` is the time since each sender's last reading, or NaN if that is of no use.
        """
        tanks, records, on = reports.devices, reports.records, reports.running()
        if len(new := tanks[self.capacity_kwh_per_c[tanks] == 0]):
            self.capacity_kwh_per_c[new], self.loss_kw_per_c[new] = _USUAL_CAPACITY, _USUAL_LOSS
            self._usual_kw = None
        hour = records["tick"].astype(np.int64) // TICKS_PER_HOUR
        if len(ended := tanks[hour != self._hour[tanks]]):
            self._close_hour(ended)
        now_c, since_s = records["temperature_uc"] / 1e6, records["since_s"].astype(float)
        followed, switched = elapsed_s > 0, on != self._on[tanks]
        span_s = np.where(followed, elapsed_s, 0.0)
        in_mode_s = np.where(switched, np.minimum(since_s, span_s), span_s)
        heat_kwh = power_kw * np.where(on, in_mode_s, span_s - in_mode_s) / 3600
        rise_c = (now_c - self._last_c[tanks]) * followed
        hours = span_s / 3600
        self._sums[tanks] += np.column_stack([rise_c, heat_kwh, (now_c - _ROOM_C) * hours, hours])

        per_kwh = 1 / self.capacity_kwh_per_c[tanks]
        undisturbed = on & (since_s >= span_s) & (rise_c > _DISTURBED_RISE * per_kwh * heat_kwh)
        per_kwh += undisturbed * (rise_c - per_kwh * heat_kwh) / _CAPACITY_KWH
        self.capacity_kwh_per_c[tanks] = (1 / per_kwh).clip(*_CAPACITY_RANGE)
        self._last_c[tanks], self._on[tanks], self._hour[tanks] = now_c, on, hour

    def publish(
        self, tanks: Ints, power_kw: Floats, tick: int, outdoor_c: float, belief: Belief
    ) -> None:
        """Put these into `belief` as they were when they last reported."""
        models, loss = belief.models, self.loss_kw_per_c[tanks]
        models.time_constant_s[tanks] = tau_s = 3600 * self.capacity_kwh_per_c[tanks] / loss
        models.cooling_c[tanks], models.sign[tanks], models.lag_c[tanks] = power_kw / loss, -1, 0
        models.gain_c[tanks] = outdoor_c - _ROOM_C + self.usual(tick).at(0, tanks) / loss
        belief.keep[tanks], belief.error_c[tanks] = np.exp(-TICK_S / tau_s), _SHOWER_ERROR_C
        belief.temperature_c[tanks] = -self._last_c[tanks]

    def _close_hour(self, tanks: Ints) -> None:
        """An hour counts if half of it was followed."""
        whole = tanks[self._sums[tanks, 3] >= 0.5]
        rise_c, heat_kwh, above_c_h, hours = self._sums[whole].T
        self._sums[tanks] = 0.0
        if not len(whole):
            return
        used_kwh = heat_kwh - self.capacity_kwh_per_c[whole] * rise_c
        loss, seen = self.loss_kw_per_c[whole], used_kwh / np.maximum(above_c_h, 1.0)
        change = np.minimum(seen - loss, _MOST_LOSS_RISE * loss) * (heat_kwh == 0) * (seen > 0)
        loss = (loss + change / _LOSS_HOURS).clip(*_LOSS_RANGE)
        self.loss_kw_per_c[whole] = loss
        at = whole, self._hour[whole] % HOURS
        self._days[at] = np.minimum(self._days[at] + 1, _DAYS)
        draw_kw = ((used_kwh - loss * above_c_h) / hours).clip(-_MOST_DRAW_KW, _MOST_DRAW_KW)
        self._own_kw[at] += (draw_kw - self._own_kw[at]) / self._days[at]
        self._usual_kw = None

    def _by_equation_2(self) -> FloatRows:
        """The usual draw counts as one more tank in the fleet, and one more day in a size."""
        drawn_kwh, days = self._own_kw * self._days, self._days
        fleet_kw = ((drawn_kwh.sum(axis=0) + _USUAL_DRAW_KW) / (days.sum(axis=0) + 1)).clip(0)
        day_kwh = HOURS * _USUAL_DRAW_KW
        size = (drawn_kwh.sum(axis=1) + day_kwh) / (days @ fleet_kw + day_kwh)
        usual_kw = (drawn_kwh + _FLEET_DAYS * np.outer(size, fleet_kw)) / (days + _FLEET_DAYS)
        return np.asarray(usual_kw.clip(0) * (self.capacity_kwh_per_c > 0)[:, None])
