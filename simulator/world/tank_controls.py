"""A whole fleet's water heater boards as arrays: the one second copy of `device.tank`.

Where the firmware counts timers down, this notes the tick at which they run out. Simulated boards
keep their sensors and their power, and nobody is away, so those rules are the firmware's alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from device import tank, wire
from device.tank import WaterHeater
from feedersafe.arrays import Bools, Ints
from feedersafe.fleet.reports import Reports
from feedersafe.ticks import TICK_S
from simulator.setup.device_setup import micro
from simulator.setup.homes.layered_tanks import TankReadings, Tanks
from simulator.setup.random_streams import Purpose, stream, uniform
from simulator.world.inboxes import WON, Inboxes
from simulator.world.thermostats import Outcome
from simulator.world.widenings import takers

_NO_EVENT = -1


@dataclass(frozen=True)
class TankSetup:
    """The state one tick before the first. No heater is deferred."""

    seed: int
    rated_w: Ints
    #: Each board has learned its tank's thermostats, and knows whether it is heating.
    full_uc: Ints
    differential_uc: Ints
    on: Bools
    phase: Ints
    full_heat_in_ticks: Ints
    heartbeat_offset: Ints
    heartbeat_ticks: int
    repeats: int
    lockout_s: int
    floor_uc: int = tank.FLOOR_UC

    @classmethod
    def of(
        cls,
        tanks: Tanks,
        seed: int,
        lockout_s: int = 120,
        heartbeat_s: float = 60,
        repeats: int = 0,
    ) -> "TankSetup":
        plans, heartbeat_ticks = tanks.plans, round(heartbeat_s / TICK_S)
        phase = stream(seed, Purpose.TANK_CONTROLS).integers(tank.PHASES, size=len(plans))
        since_full_ticks = (tanks.since_full_s / TICK_S).astype(np.int64)
        return cls(
            seed=seed,
            rated_w=np.rint(plans.element_kw * 1000).astype(np.int64),
            full_uc=micro(plans.setting_c + plans.sensor_error_c[0]),
            differential_uc=micro(plans.differential_c),
            on=tanks.power_kw > 0,
            phase=phase,
            full_heat_in_ticks=np.maximum(_full_heat_ticks(phase) - since_full_ticks, 0),
            heartbeat_offset=np.arange(len(plans)) % heartbeat_ticks,
            heartbeat_ticks=heartbeat_ticks,
            repeats=repeats,
            lockout_s=lockout_s,
        )

    def draws(self, tick: int, devices: Ints) -> Ints:
        """What each device's random source gives in this tick."""
        chances = uniform(self.seed, Purpose.TANK_TRIAL, tick, devices)
        return (chances * wire.CERTAIN).astype(np.int64)

    def firmware(self, device: int, draw: Callable[[], int]) -> WaterHeater:
        """One device's real rules, in this state."""
        full_uc, rated_w = int(self.full_uc[device]), int(self.rated_w[device])
        heater = WaterHeater(full_uc, rated_w, self.lockout_s, int(self.phase[device]), draw)
        heater.floor_uc = self.floor_uc
        heater.own.differential_uc = int(self.differential_uc[device])
        heater.on = heater.own.calling = bool(self.on[device])
        heater.full_heat_in_ms = int(self.full_heat_in_ticks[device]) * wire.TICK_MS
        heater.heartbeat_ticks = self.heartbeat_ticks
        heater.heartbeat_offset = int(self.heartbeat_offset[device])
        heater.repeats = self.repeats
        return heater


class _OwnThermostats:
    """As `device.tank.OwnThermostats`."""

    def __init__(self, setup: TankSetup) -> None:
        self.full_uc, self.differential_uc = setup.full_uc, setup.differential_uc.copy()
        self.calling = setup.on
        self.idle = np.zeros(len(setup.on), bool)
        self._idle_ms, self._mark_uc, self._peak_uc = np.zeros((3, len(setup.on)), np.int64)

    def watch(self, closed: Bools, mean_uc: Ints, readings: TankReadings) -> None:
        bottom_uc, metered = readings.sensors_uc[0], readings.voltage_dv > 0
        mark_uc = np.where(self._mark_uc, self._mark_uc, mean_uc)
        moved = np.abs(mean_uc - mark_uc) >= tank.STEP_UC
        self._mark_uc = np.where(moved, mean_uc, mark_uc)
        rose = mean_uc - mark_uc >= tank.STEP_UC
        heats = closed & np.where(metered, readings.power_w >= tank.ELEMENT_W, rose)
        busy = np.where(metered, heats, moved)
        patience_ms = np.where(metered, tank.METERED_IDLE_MS, tank.SENSED_IDLE_MS)
        self._idle_ms = np.minimum(self._idle_ms + wire.TICK_MS, patience_ms) * (closed & ~busy)
        self.idle = self._idle_ms >= patience_ms
        self._learn(closed, heats, bottom_uc)

        cut_out = ~metered & (bottom_uc >= self.full_uc - tank.STEP_UC)
        cut_in = heats | (bottom_uc <= self.full_uc - self.differential_uc)
        self.calling = (self.calling | cut_in) & ~(self.idle | cut_out)

    def _learn(self, closed: Bools, heats: Bools, bottom_uc: Ints) -> None:
        surprise = 2 * (self.idle & self.calling) - (heats & ~self.calling)
        self.differential_uc += tank.STEP_UC * surprise * (self._peak_uc == 0)
        bounds_uc = tank.LEAST_DIFFERENTIAL_UC, tank.MOST_DIFFERENTIAL_UC
        self.differential_uc = self.differential_uc.clip(*bounds_uc)
        ended = self.idle & (self._peak_uc >= tank.LEAST_FULL_UC)
        shown_uc = np.maximum(self._peak_uc, self.full_uc - tank.MOST_LOWERING_UC)
        self.full_uc = np.maximum(np.where(ended, shown_uc, self.full_uc), bottom_uc)
        in_a_heat = heats | ((self._peak_uc > 0) & closed & ~self.idle)
        self._peak_uc = np.maximum(self._peak_uc, bottom_uc) * in_a_heat


class TankControls(Inboxes):
    """Each tick: `begin`, `reports`, any messages, such as `lease` and `order`, then `act`."""

    def __init__(self, setup: TankSetup, first_tick: int) -> None:
        count, now = len(setup.on), first_tick - 1
        super().__init__(count, now)
        self.setup = setup
        #: The contactors, and whether each board believes that an element draws.
        self.closed, self.on = np.ones(count, bool), setup.on
        self.in_event = np.zeros(count, bool)
        self._own = _OwnThermostats(setup)
        self._cause = np.full(count, wire.NOBODY)
        self._switched_tick = np.full(count, now - tank.MAX_SINCE_MS // wire.TICK_MS)
        self._full_heat_tick = now + setup.full_heat_in_ticks
        self._full_heat_ticks = _full_heat_ticks(setup.phase)
        self._patience_ticks = _share_ms(tank.RETURN_MS, setup.phase) // wire.TICK_MS
        self._served_tick = np.full(count, now)
        self._unlocked_ms, self._reported, self._reports_due = np.zeros((3, count), np.int64)
        self._widen_mc, self._return_ticks, self._event_ends = np.zeros((3, count), np.int64)
        self._newest_event, self._newest_sit_out, self._sits_out_until = np.full((3, count), -1)
        #: When each heater that an event has deferred comes back by itself.
        self._return_tick = np.full(count, _NO_EVENT)

    def begin(self, tick: int, readings: TankReadings) -> None:
        self.now, self._readings = tick, readings
        sensors_uc = readings.sensors_uc
        self._mean_uc = sensors_uc.sum(axis=0) // len(sensors_uc)
        self._own.watch(self.closed, self._mean_uc, readings)
        full = self._own.idle & (sensors_uc[0] >= tank.LEAST_FULL_UC)
        self._full_heat_tick[full] = tick + self._full_heat_ticks[full]
        self._may_start = self._own.calling & ~self.closed
        self._may_wait = (self._full_heat_tick > tick) & (
            sensors_uc[-1] > tank.COLD_TOP_UC + tank.MARGIN_UC
        )
        self._switched_by = np.full(len(full), wire.NOBODY)
        self._note_switches(np.full(len(full), wire.THERMOSTAT))

    def reports(self) -> Reports:
        setup, readings, now = self.setup, self._readings, self.now
        flags = (
            wire.HEATING
            | self.on * wire.RUNNING
            | (self.lease_ends > now) * wire.LEASED
            | readings.opted_out * wire.OPTED_OUT
            | self.in_event * wire.WIDENED
        )
        state = 4 * flags + 2 * self._may_start + self._may_wait
        self._reports_due[self.report_wanted | (state != self._reported)] = 1 + setup.repeats
        self._reported, self.report_wanted[:] = state, False
        beat = setup.heartbeat_offset == -now % setup.heartbeat_ticks
        due = np.flatnonzero(beat | (self._reports_due > 0))
        self._reports_due = np.maximum(self._reports_due - 1, 0)

        since_ms = (now - self._switched_tick[due]) * wire.TICK_MS
        locked_ms = np.maximum(self._unlocked_ms[due] - now * wire.TICK_MS, 0)
        records = Reports.empty(len(due)).records
        for name, values in {
            "version": wire.VERSION,
            "kind": tank.TANK_REPORT,
            "tick": now,
            "temperature_uc": self._mean_uc[due],
            "low_uc": setup.floor_uc,
            "high_uc": np.maximum(self._own.full_uc[due], setup.floor_uc + tank.MARGIN_UC),
            "start_margin_mc": np.where(self._may_start[due], 0, wire.NEVER),
            "stop_margin_mc": np.where(self._may_wait[due], tank.MARGIN_UC // 1000, wire.NEVER),
            "rated_w": setup.rated_w[due],
            "since_s": np.minimum(since_ms, tank.MAX_SINCE_MS) // 1000,
            "wait_s": locked_ms // 1000,
            "flags": flags[due],
            "hold": self.hold[due],
            "cause": self._cause[due],
            "power_w": readings.power_w[due] * (readings.voltage_dv[due] > 0),
            "voltage_dv": readings.voltage_dv[due],
        }.items():
            records[name] = values
        return Reports(due, records)

    def widen(self, devices: Ints, tick: int, widen_mc: int, ticks: int, return_ticks: int) -> None:
        """A peak event's message from the aggregator."""
        taking = takers(devices, self.now, tick, self._newest_event)
        self._event_ends[taking] = min(tick, self.now) + ticks
        self._widen_mc[taking], self._return_ticks[taking] = widen_mc, return_ticks

    def sit_out(self, devices: Ints, tick: int, ticks: int) -> None:
        """The aggregator's word that these are in an event's control group."""
        taking = takers(devices, self.now, tick, self._newest_sit_out)
        self._sits_out_until[taking] = self.now + ticks

    def act(self) -> Outcome:
        now, on, opted_out = self.now, self.on, self._readings.opted_out
        leased = self.lease_ends > now
        served = leased & (self.hold != wire.EXCLUDED)
        self._served_tick[served] = now
        takes_part = served & ~opted_out & (self._sits_out_until <= now)
        self.in_event = takes_part & (self._event_ends > now) & (self._widen_mc > 0)

        at_floor = self._mean_uc <= self.setup.floor_uc
        at_floor |= self._readings.sensors_uc[-1] <= tank.COLD_TOP_UC
        abandoned = now - self._served_tick > self._patience_ticks
        required = at_floor | (self._full_heat_tick <= now) | opted_out | abandoned
        free = ~required & (self._unlocked_ms <= now * wire.TICK_MS)
        may_defer = self._may_wait & (self._mean_uc > self.setup.floor_uc + tank.MARGIN_UC)

        self._hold_trials()
        able = free & np.where(on, may_defer, self._may_start)
        change = np.where(on, wire.OFF, wire.ON)
        asked = (self.requested == change) | (able & (self.requested == WON))
        against = self.hold & np.where(on, wire.NO_OFF, wire.NO_ON) > 0
        barred = against | (self.ordered != wire.STAY) | ~leased
        by_operator, by_aggregator = able & (self.ordered == change), able & asked & ~barred
        outside = by_operator | by_aggregator
        self._unlocked_ms[outside] = now * wire.TICK_MS + 1000 * self.setup.lockout_s

        deferred = free & self.in_event & may_defer & ~(on & against)
        in_turn = (self._return_tick != _NO_EVENT) & (self._return_tick <= now)
        back = free & ~self.in_event & in_turn & ~(leased & (self.hold & wire.NO_ON > 0))
        self.closed = np.where(outside, ~on, (self.closed & ~deferred) | back | required)
        if len(waiting := np.flatnonzero(self.in_event)):
            spread_ms = self._return_ticks[waiting] * wire.TICK_MS
            wait_ms = _share_ms(spread_ms, self.setup.phase[waiting])
            self._return_tick[waiting] = now + _whole_ticks(wait_ms)
        self._return_tick[self.closed] = _NO_EVENT

        causes = np.where(by_aggregator, wire.AGGREGATOR, wire.THERMOSTAT)
        self._note_switches(np.where(by_operator, wire.OPERATOR, causes))
        held = (self.ordered != wire.STAY) | (self.hold != wire.FREE)
        self.ordered[:] = self.requested[:] = wire.STAY
        counts = int(asked.sum()), int((able & asked & ~outside).sum())
        return Outcome(self.on, self._switched_by, held, ~leased, *counts, self.in_event)

    def _hold_trials(self) -> None:
        """`BINS` are of a model of houses, so a water heater ignores them."""
        for devices, kind, fields in self.take_broadcasts():
            if kind == wire.SIGNED:
                probability = np.where(self.on[devices], -fields[0], fields[0])
                self.requested[devices[self.setup.draws(self.now, devices) < probability]] = WON

    def _note_switches(self, causes: Ints) -> None:
        on = self.closed & self._own.calling
        switched = np.flatnonzero(on != self.on)
        self._cause[switched] = self._switched_by[switched] = causes[switched]
        self.on, self._switched_tick[switched] = on, self.now


def _share_ms(spread_ms: Ints | int, phase: Ints) -> Ints:
    return spread_ms // tank.PHASES * phase


def _whole_ticks(milliseconds: Ints) -> Ints:
    return -(-milliseconds // wire.TICK_MS)


def _full_heat_ticks(phase: Ints) -> Ints:
    return _whole_ticks(tank.FULL_HEAT_MS - _share_ms(tank.FULL_HEAT_SPREAD_MS, phase))
