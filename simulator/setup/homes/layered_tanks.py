"""The water heaters themselves: layered tanks, with two elements and their own thermostats.

A tank is `LAYERS` equal layers of heat capacity C, counted from the bottom. In a step of length t:

    (1) the taps mix hot and cold water to `TAP_C`, so they draw  (TAP_C - cold) / (top - cold)
        of their litres from the tank, or all of them if the top is cooler than that
    (2) that water leaves the top, and each layer takes as much from the one below
    (3) C Δθ[k] = t (P[k] - UA / LAYERS (θ[k] - ambient) + G (θ[k-1] - 2 θ[k] + θ[k+1]))
    (4) a layer that is warmer than the one above mixes with it

The upper thermostat has priority, so one element runs at a time. The board's contactor is in
series with both.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import BoolRows, Bools, FloatRows, Floats, IntRows, Ints
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S
from simulator.setup.device_setup import micro
from simulator.setup.homes.hot_water import DAY_S, Draws
from simulator.setup.homes.tanks import TankPlans
from simulator.setup.homes.units import UNIT_V

LAYERS = 12
#: Occupants want 105 °F at the tap. Water under it is too cold.
TAP_C = 40.6
WATER_KJ_PER_L_K = 4.15
# Each pair is the lower one's layer and the upper one's. A thermostat sits just over its element.
_ELEMENTS = (1, 8)
_THERMOSTATS = (2, 9)
_SENSORS = [2, 6, 10]
#: G: through the water and the steel wall.
_CONDUCTANCE_KW_PER_K = 0.0018
#: A DS18B20 against the wall, under the insulation.
_SENSOR_LAG_S, _SENSOR_STEP_C = 30.0, 0.0625
#: The cold water is this much over its yearly mean in mid-August, and under it in mid-February.
_MAINS_SWING_C, _WARMEST_DAY = 5.0, 227
#: A longer step is split, so that thermostats act in time and no layer is drawn whole.
_LONGEST_STEP_S = 20.0


@dataclass(eq=False)
class TankReadings:
    """What the tanks and their occupants present to the boards in one tick."""

    #: A row for each sensor, from the lowest up.
    sensors_uc: IntRows
    opted_out: Bools
    power_w: Ints
    #: In tenths of a volt, and 0 for a board with no meter.
    voltage_dv: Ints


class Tanks:
    """`start_s` counts from 1 January, by the local clock.

    They start as ordinary tanks do after `settle_s`. Draws are the same whatever the control does.
    """

    plans: TankPlans
    #: A row for each tank, from its bottom up.
    layers_c: FloatRows
    #: Whether its lower thermostat calls for heat, and its upper one.
    calling: BoolRows
    #: Each one's mean over the last `advance`.
    power_kw: Floats
    #: Each home's litres at its taps so far, and those of them that came under `TAP_C`.
    tap_l: Floats
    cold_l: Floats
    #: The time since its own thermostats were last both satisfied.
    since_full_s: Floats

    def __init__(
        self, plans: TankPlans, draws: Draws, start_s: float, settle_s: float = DAY_S
    ) -> None:
        count = len(plans)
        self.plans, self.draws, self.time_s = plans, draws, start_s - settle_s
        self.layers_c = np.repeat(plans.setting_c[:, None], LAYERS, axis=1)
        self.calling = np.zeros((count, 2), bool)
        self.power_kw, self.tap_l, self.cold_l, self.since_full_s = np.zeros((4, count))
        #: Nobody opts out unless the caller sets this.
        self.opted_out = np.zeros(count, bool)
        self._sensed_c = self.layers_c[:, _SENSORS].T
        if settle_s:
            self.advance(np.ones(count, bool), settle_s - TICK_S)
            self.advance(np.ones(count, bool))
            self.tap_l, self.cold_l = np.zeros((2, count))

    def __len__(self) -> int:
        return len(self.plans)

    @property
    def mean_c(self) -> Floats:
        return self.layers_c.mean(axis=1)

    @property
    def outlet_c(self) -> Floats:
        return self.layers_c[:, -1].copy()

    @property
    def mains_c(self) -> Floats:
        season = math.cos(2 * math.pi * (self.time_s / DAY_S - _WARMEST_DAY) / 365)
        return self.plans.mains_c + _MAINS_SWING_C * season

    def copy(self) -> "Tanks":
        """Tanks in the same state, for another pass."""
        return copy.deepcopy(self, {id(self.plans): self.plans, id(self.draws): self.draws})

    def read(self, volts: Floats | float = UNIT_V) -> TankReadings:
        """`volts` is across each heater, for those that meter it."""
        steps = np.rint((self._sensed_c + self.plans.sensor_error_c) / _SENSOR_STEP_C)
        power_w = np.rint(1000 * self.power_kw * self.plans.metered).astype(np.int64)
        voltage_dv = np.rint(10 * volts * self.plans.metered).astype(np.int64)
        return TankReadings(micro(steps * _SENSOR_STEP_C), self.opted_out, power_w, voltage_dv)

    def advance(self, closed: Bools, step_s: float = TICK_S) -> None:
        """Pass a tick, or any other time, with the contactors as given."""
        if len(closed) != len(self):
            raise ValueError(f"{len(closed)} contactors were given for {len(self)} tanks")
        steps = math.ceil(step_s / _LONGEST_STEP_S)
        each_s, end_s, total_kw = step_s / steps, self.time_s + step_s, np.zeros(len(self))
        for _ in range(steps):
            mixed_l, hot_l = self.draws.litres(self.time_s, each_s)
            _pass_step(self, closed, mixed_l, hot_l, self.mains_c, each_s)
            lag = -math.expm1(-each_s / _SENSOR_LAG_S)
            self._sensed_c += lag * (self.layers_c[:, _SENSORS].T - self._sensed_c)
            self.time_s += each_s
            total_kw += self.power_kw
        self.time_s, self.power_kw = end_s, total_kw / steps


@kernel
def _pass_step(
    tanks: Tanks, closed: Bools, mixed_l: Floats, hot_l: Floats, mains_c: Floats, step_s: float
) -> None:
    plans, layers_c, calling = tanks.plans, tanks.layers_c, tanks.calling
    block_c, block_size = np.empty(LAYERS), np.empty(LAYERS, np.int64)
    for d in range(len(closed)):
        for n in range(2):
            under_c = plans.setting_c[d] - layers_c[d, _THERMOSTATS[n]]
            calling[d, n] = under_c > (0.0 if calling[d, n] else plans.differential_c[d])
        calls = calling[d, 0] or calling[d, 1]
        tanks.since_full_s[d] = tanks.since_full_s[d] + step_s if calls else 0.0
        tanks.power_kw[d] = plans.element_kw[d] if calls and closed[d] else 0.0

        # (1) and (2)
        top_c, layer_l = layers_c[d, LAYERS - 1], plans.litres[d] / LAYERS
        hot_share = (TAP_C - mains_c[d]) / (top_c - mains_c[d]) if top_c > TAP_C else 1.0
        tanks.tap_l[d] += mixed_l[d]
        tanks.cold_l[d] += mixed_l[d] * (top_c < TAP_C)
        drawn = (mixed_l[d] * hot_share + hot_l[d]) / layer_l
        while drawn > 0:
            for k in range(LAYERS - 1, -1, -1):
                below_c = layers_c[d, k - 1] if k else mains_c[d]
                layers_c[d, k] += min(drawn, 1.0) * (below_c - layers_c[d, k])
            drawn -= 1.0

        # (3)
        c_per_kw = step_s / (layer_l * WATER_KJ_PER_L_K)
        loss_kw_per_k, from_below_kw = plans.loss_w_per_k[d] / 1000 / LAYERS, 0.0
        for k in range(LAYERS):
            above_c = layers_c[d, min(k + 1, LAYERS - 1)]
            upward_kw = _CONDUCTANCE_KW_PER_K * (layers_c[d, k] - above_c)
            lost_kw = loss_kw_per_k * (layers_c[d, k] - plans.ambient_c[d])
            layers_c[d, k] += c_per_kw * (from_below_kw - upward_kw - lost_kw)
            from_below_kw = upward_kw
        layers_c[d, _ELEMENTS[1 if calling[d, 1] else 0]] += c_per_kw * tanks.power_kw[d]

        # (4) Each block of layers that has mixed has one temperature.
        blocks = 0
        for k in range(LAYERS):
            mixed_c, size = layers_c[d, k], 1
            while blocks and block_c[blocks - 1] > mixed_c:
                blocks -= 1
                size += block_size[blocks]
                mixed_c += (block_c[blocks] - mixed_c) * block_size[blocks] / size
            block_c[blocks], block_size[blocks] = mixed_c, size
            blocks += 1
        k = 0
        for block in range(blocks):
            for _ in range(block_size[block]):
                layers_c[d, k] = block_c[block]
                k += 1
