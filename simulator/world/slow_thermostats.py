"""Thermostats that a gateway reaches through their maker's cloud: late, and in whole degrees.

Such a thermostat runs its unit by itself. Its gateway holds the lease and follows an event as a
board does, but can only move the setpoint, by `device.setback`, of which this is the one other
copy. A new setpoint takes minutes to arrive, and the gateway sees the thermostat only as often.
"""

import numpy as np

from device import wire
from device.setback import DELAY_SPREAD_MS, MAX_DELAY_MS, STEP_EVERY_MS
from feedersafe.arrays import Bools, Ints
from feedersafe.fleet.reports import RECORD, Reports
from simulator.setup.device_setup import DeviceSetup, SlowSetup

_TICK_S = wire.TICK_MS // 1000
_LONG_AGO = -(10**9)


class SlowThermostats:
    """Each tick: `reports`, then `settle`. Their arguments have an entry for the whole fleet."""

    def __init__(self, setup: DeviceSetup, slow: SlowSetup, tick: int) -> None:
        self._setup, self._slow, self.devices = setup, slow, slow.devices
        self.mask, count = np.isin(np.arange(len(setup.on)), self.devices), len(self.devices)
        #: The setback that each gateway has asked for, and the one that its thermostat has.
        self.asked_uc, self.uc = np.zeros((2, count), np.int64)
        #: Whether a step back is due, and waits only for the operator.
        self.waiting = np.zeros(count, bool)
        self._moved_tick, self._behind_ticks = np.full(count, _LONG_AGO), np.zeros(count, np.int64)
        # What each gateway saw when it last looked.
        self._seen_on, self._seen_uc = setup.on[self.devices], np.zeros(count, np.int64)
        self._seen_reading_uc = (setup.low_uc + setup.high_uc)[self.devices] // 2
        self._seen_switch_tick = tick - setup.since_ticks[self.devices]
        self._reported, self._reports_due = np.zeros((2, count), np.int64)

    def settle(self, tick: int, widened_uc: Ints, allowed: Bools, held: Bools) -> None:
        """`allowed`: the home may take an event. `held`: a leased gateway may not cause a start."""
        devices, step_uc, phase = self.devices, self._slow.step_uc, self._slow.phase
        allowed_uc = self._setup.allowance_uc // step_uc * step_uc * allowed[devices]
        wanted_uc = (widened_uc[devices] / step_uc + phase).astype(np.int64) * step_uc
        self._behind_ticks = (self._behind_ticks + 1) * (self.asked_uc > wanted_uc)
        wanted_uc = np.minimum(wanted_uc, allowed_uc)
        cut = self.asked_uc > allowed_uc
        rested = ~cut & ((tick - self._moved_tick) * wire.TICK_MS >= STEP_EVERY_MS)
        patient = self._behind_ticks * wire.TICK_MS < MAX_DELAY_MS + phase * DELAY_SPREAD_MS
        due = rested & (wanted_uc < self.asked_uc)
        self.waiting = due & held[devices] & patient
        asked_uc = self.asked_uc - step_uc * (due & ~self.waiting)
        asked_uc = np.where(cut | (rested & (wanted_uc > asked_uc)), wanted_uc, asked_uc)
        self._moved_tick[asked_uc != self.asked_uc] = tick
        self.asked_uc = asked_uc
        # An occupant who overrides does so at the thermostat itself, with no delay.
        arrived = cut | (tick - self._moved_tick >= self._slow.delay_ticks)
        self.uc = np.where(arrived, asked_uc, self.uc)

    def reports(
        self,
        tick: int,
        on: Bools,
        reading_uc: Ints,
        own_range_uc: tuple[Ints, Ints],
        flags: Ints,
        hold: Ints,
        wanted: Bools,
    ) -> Reports:
        """`flags` are those that a gateway knows at once. `wanted`: it has been asked to report."""
        devices, setup = self.devices, self._setup
        self._look(tick, on[devices], reading_uc[devices])
        flags = flags[devices] | self._seen_on * wire.RUNNING | (self._seen_uc > 0) * wire.WIDENED
        state = flags | self.waiting << 8 | self._seen_uc << 9
        self._reports_due[wanted[devices] | (state != self._reported)] = 1 + setup.repeats
        beat = (tick + setup.heartbeat_offset[devices]) % setup.heartbeat_ticks == 0
        due = np.flatnonzero((self._reports_due > 0) | beat)
        self._reported, self._reports_due = state, (self._reports_due - 1).clip(0)

        senders, records = devices[due], np.zeros(len(due), RECORD)
        moved_uc = self._seen_uc[due] * (-1 if setup.heating else 1)
        records["version"], records["kind"], records["tick"] = wire.VERSION, wire.SLOW_REPORT, tick
        records["temperature_uc"] = self._seen_reading_uc[due]
        records["low_uc"], records["high_uc"] = (end[senders] + moved_uc for end in own_range_uc)
        records["start_margin_mc"] = records["stop_margin_mc"] = wire.NEVER
        records["rated_w"] = setup.rated_w[senders]
        records["since_s"] = ((tick - self._seen_switch_tick[due]) * _TICK_S).clip(max=wire.NEVER)
        records["wait_s"] = wire.NEVER * ~self.waiting[due]
        records["flags"], records["hold"] = flags[due], hold[senders]
        records["cause"] = wire.THERMOSTAT
        return Reports(senders, records)

    def _look(self, tick: int, on: Bools, reading_uc: Ints) -> None:
        step_uc = self._slow.step_uc
        looking = np.flatnonzero((tick + self.devices) % self._slow.delay_ticks == 0)
        self._seen_switch_tick[looking[on[looking] != self._seen_on[looking]]] = tick
        self._seen_on[looking], self._seen_uc[looking] = on[looking], self.uc[looking]
        self._seen_reading_uc[looking] = np.rint(reading_uc[looking] / step_uc) * step_uc
