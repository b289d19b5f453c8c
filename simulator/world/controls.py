"""All of a run's devices as one fleet: its thermostats, and its water heaters' boards."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, Ints
from feedersafe.fleet.reports import Reports
from simulator.setup.case import Case
from simulator.setup.homes.layered_tanks import TankReadings
from simulator.world.tank_controls import TankControls, TankSetup
from simulator.world.thermostats import Outcome, Readings, Thermostats


@dataclass(eq=False, kw_only=True)
class MixedReadings(Readings):
    """The thermostats' are by home, and the tanks' by water heater."""

    tanks: TankReadings


@dataclass(eq=False)
class MixedOutcome(Outcome):
    """By device. A water heater's `on` is what its board believes."""

    #: The contactors, by water heater.
    closed: Bools


def make_controls(case: Case, first_tick: int) -> "Thermostats | MixedControls":
    return (
        MixedControls(case, first_tick) if case.heaters else Thermostats(case.devices, first_tick)
    )


def tank_setup(case: Case) -> TankSetup:
    assert case.heaters is not None
    world, seed = case.conditions, case.scenario.seed
    timing = world.lockout_s, world.heartbeat_s, world.report_repeats
    return TankSetup.of(case.heaters.start, seed, *timing)


class MixedControls:
    """As `Thermostats`, with the devices numbered as in `case.fleet`."""

    def __init__(self, case: Case, first_tick: int) -> None:
        fleet = self._fleet = case.fleet
        self.tanks = TankControls(tank_setup(case), first_tick)
        self.thermostats = None if case.population.idle else Thermostats(case.devices, first_tick)
        #: Each kind, with its devices; and each device's number within its kind.
        self._kinds: list[tuple[Thermostats | TankControls, Ints]] = [(self.tanks, fleet.heaters)]
        if self.thermostats:
            self._kinds.append((self.thermostats, fleet.thermostats))
        self._own = np.empty(len(fleet), np.int64)
        for _, devices in self._kinds:
            self._own[devices] = np.arange(len(devices))

    def begin(self, tick: int, readings: Readings) -> None:
        assert isinstance(readings, MixedReadings)
        self.tanks.begin(tick, readings.tanks)
        if self.thermostats:
            self.thermostats.begin(tick, readings)

    def reports(self) -> Reports:
        sent = [(kind.reports(), devices) for kind, devices in self._kinds]
        return Reports.join([Reports(devices[own.devices], own.records) for own, devices in sent])

    def lease(self, devices: Ints, tick: int, ticks: int) -> None:
        for kind, own, _ in self._split(devices):
            kind.lease(own, tick, ticks)

    def order(self, devices: Ints, tick: int, hold: Ints, switch: Ints, lease_ticks: int) -> None:
        for kind, own, which in self._split(devices):
            kind.order(own, tick, hold[which], switch[which], lease_ticks)

    def request(self, devices: Ints, tick: int, kind: int, fields: tuple[int, ...]) -> None:
        for each, own, _ in self._split(devices):
            each.request(own, tick, kind, fields)

    def widen(self, devices: Ints, tick: int, widen_mc: int, ticks: int, return_ticks: int) -> None:
        for kind, own, _ in self._split(devices):
            kind.widen(own, tick, widen_mc, ticks, return_ticks)

    def sit_out(self, devices: Ints, tick: int, ticks: int) -> None:
        for kind, own, _ in self._split(devices):
            kind.sit_out(own, tick, ticks)

    def act(self) -> MixedOutcome:
        count = len(self._fleet)
        on, held, unleased, widened = np.empty((4, count), bool)
        cause = np.empty(count, np.int64)
        asked = overridden = 0
        for kind, devices in self._kinds:
            own = kind.act()
            on[devices], cause[devices], held[devices] = own.on, own.cause, own.held
            unleased[devices], widened[devices] = own.unleased, own.widened
            asked, overridden = asked + own.asked, overridden + own.overridden
        return MixedOutcome(
            on, cause, held, unleased, asked, overridden, widened, self.tanks.closed
        )

    def _split(self, devices: Ints) -> Iterator[tuple[Thermostats | TankControls, Ints, Bools]]:
        is_heater = self._fleet.is_heater[devices]
        for (kind, _), which in zip(self._kinds, (is_heater, ~is_heater), strict=False):
            if which.any():
                yield kind, self._own[devices[which]], which
