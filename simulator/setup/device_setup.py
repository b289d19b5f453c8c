"""How a run's thermostats start, whether they are arrays or the real firmware."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from device import wire
from device.protection import MAX_RATE_UC_PER_S, Protection
from device.rules import Thermostat
from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.ticks import TICK_S
from simulator.scenario import World
from simulator.setup.population import Population, Start
from simulator.setup.random_streams import Purpose, stream, uniform

#: Cloud thermostats are polled every 1 to 5 minutes, by their make.
SLOW_DELAY_S = (60.0, 300.0)


def micro(celsius: Floats) -> Ints:
    return np.rint(celsius * 1e6).astype(np.int64)


@dataclass(frozen=True)
class SlowSetup:
    """The thermostats that take only peak events."""

    devices: Ints
    step_uc: int
    #: For each of them: its `device.setback` phase, and how late it hears and is heard.
    phase: Floats
    delay_ticks: Ints

    @classmethod
    def of(cls, homes: int, world: World, seed: int) -> "SlowSetup | None":
        if not (count := round(world.slow_share * homes)):
            return None
        rng = stream(seed, Purpose.SLOW)
        devices, delay_s = (
            np.sort(rng.permutation(homes)[:count]),
            rng.uniform(*SLOW_DELAY_S, count),
        )
        delay_ticks = (delay_s / TICK_S).astype(np.int64)
        return cls(devices, round(1e6 * world.slow_step_c), rng.random(count), delay_ticks)


@dataclass(frozen=True)
class DeviceSetup:
    """The state one tick before the first."""

    seed: int
    low_uc: Ints
    high_uc: Ints
    rated_w: Ints
    on: Bools
    since_ticks: Ints
    #: Each device has learned its house's pace, idle and running. Heating gives both as positive.
    warming_uc_per_s: Ints
    cooling_uc_per_s: Ints
    heartbeat_offset: Ints
    heartbeat_ticks: int
    repeats: int
    lockout_s: int
    min_off_s: int
    max_starts: int
    guard: bool
    min_on_s: int = 0
    #: Whether a running compressor warms the house.
    heating: bool = False
    #: How far every occupant lets a peak event widen the range.
    allowance_uc: int = 0
    slow: SlowSetup | None = None

    @classmethod
    def of(
        cls, population: Population, start: Start, world: World, outdoor_c: float, seed: int
    ) -> "DeviceSetup":
        models = population.models
        gap_c = population.sign * (outdoor_c - (population.low_c + population.high_c) / 2)
        heartbeat_ticks = round(world.heartbeat_s / TICK_S)
        warming, cooling = (
            np.clip(micro(drive_c / models.time_constant_s), 0, MAX_RATE_UC_PER_S)
            for drive_c in (gap_c, models.cooling_c - gap_c)
        )
        return cls(
            seed=seed,
            low_uc=micro(population.low_c),
            high_uc=micro(population.high_c),
            rated_w=np.rint(population.electric_kw * 1000).astype(np.int64),
            on=start.on,
            since_ticks=start.since_ticks,
            warming_uc_per_s=warming,
            cooling_uc_per_s=cooling,
            heartbeat_offset=np.arange(len(population)) % heartbeat_ticks,
            heartbeat_ticks=heartbeat_ticks,
            repeats=world.report_repeats,
            lockout_s=world.lockout_s,
            min_off_s=world.min_off_s,
            max_starts=world.max_starts_per_hour,
            guard=world.short_cycle_guard,
            min_on_s=world.min_on_s,
            heating=population.heating,
            allowance_uc=round(world.event_allowance_c * 1e6),
            slow=SlowSetup.of(len(population), world, seed),
        )

    def draws(self, tick: int, devices: Ints) -> Ints:
        """What each device's random source gives in this tick."""
        return (uniform(self.seed, Purpose.TRIAL, tick, devices) * wire.CERTAIN).astype(np.int64)

    def firmware(self, device: int, draw: Callable[[], int]) -> Thermostat:
        """One device's real rules, in this state."""
        protection = Protection(
            self.lockout_s, self.min_off_s, self.max_starts, self.guard, self.min_on_s
        )
        protection.since_ms = int(self.since_ticks[device]) * wire.TICK_MS
        protection.warming_uc_per_s = int(self.warming_uc_per_s[device])
        protection.cooling_uc_per_s = int(self.cooling_uc_per_s[device])
        thermostat = Thermostat(
            int(self.low_uc[device]),
            int(self.high_uc[device]),
            int(self.rated_w[device]),
            protection,
            draw,
        )
        thermostat.heating = self.heating
        thermostat.allowance_uc = self.allowance_uc
        thermostat.on = bool(self.on[device])
        if not thermostat.on:
            protection.rest_ms = max(self.min_off_s * 1000 - protection.since_ms, 0)
        thermostat.heartbeat_ticks = self.heartbeat_ticks
        thermostat.heartbeat_offset = int(self.heartbeat_offset[device])
        thermostat.repeats = self.repeats
        return thermostat
