"""Houses on feeders: all that is physical in a run, but for the thermostats."""

from collections.abc import Callable

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats
from feedersafe.powerflow import Measurement
from feedersafe.powerflow.measurement import Head
from feedersafe.ticks import TICK_S
from simulator.setup.case import Case
from simulator.setup.homes.units import UNIT_V
from simulator.setup.homes_on_feeders import Unenrolled
from simulator.setup.random_streams import unenrolled_seed
from simulator.world.controls import MixedReadings
from simulator.world.houses import Houses
from simulator.world.thermostats import Readings


class Plant:
    def __init__(self, case: Case) -> None:
        self.houses = Houses(case.population, case.start, case.conditions, case.scenario.seed)
        self.tanks = case.heaters.start.copy() if case.heaters else None
        self._case = case
        self._networks = [site.network.copy() for site in case.sites]
        self._others = case.unenrolled and PlainHomes(case.unenrolled, case.scenario.seed)
        self._loads = [site.loads for site in case.sites]
        base_v = np.concatenate(
            [
                np.array([meter.base_v for meter in site.feeder.meters])[site.loads.device_meters]
                for site in case.sites
            ]
        )
        # A unit is across both legs of a 120 V service, and to neutral on one such as 230 V.
        self._nominal_v = np.where(base_v < UNIT_V / 1.5, 2 * base_v, base_v)
        self._steps = 0
        self._baseload_kw: Floats | None = None
        self._other_kva: list[Complexes] = []
        #: Each feeder, since the relays last moved.
        self.measurements: list[Measurement] = []
        self.solve(case.start.on)

    @property
    def feeder_kw(self) -> float:
        """The power at the feeders' heads, since the relays last moved."""
        return sum(float(network.head().kva.real.sum()) for network in self._networks)

    def read(self) -> Readings:
        """What the houses present to their thermostats."""
        volts = self._volts() if self._case.conditions.metered_share else None
        readings = self.houses.read(volts)
        if self.tanks is None:
            return readings
        homes = self._case.heater_homes
        if self._case.conditions.opt_outs_per_hour:
            self.tanks.opted_out = self.houses.opted_out_by_choice[homes]
        tanks = self.tanks.read(UNIT_V if volts is None else volts[homes])
        return MixedReadings(**vars(readings), tanks=tanks)

    def _volts(self) -> Floats:
        meter, pairs = (
            self._case.population.meter,
            zip(self._case.sites, self.measurements, strict=True),
        )
        voltage_pu = np.concatenate([now.values[meter[site.houses]] for site, now in pairs])
        return voltage_pu * self._nominal_v

    def advance(self, on: Bools, outdoor_c: float) -> None:
        """Pass one tick in the houses, and on the models' clock."""
        self.houses.advance(on, outdoor_c)
        if self._others:
            self._others.advance(outdoor_c)
        self._steps += 1
        if when := self._case.time_at(self._steps):
            for network in self._networks:
                network.set_time(when)
            if (loads := [site.loads.at(when) for site in self._case.sites]) != self._loads:
                self._loads, self._baseload_kw = loads, None

    def solve(self, on: Bools) -> None:
        """Pass one tick on the feeders, with these air conditioners running.

        Water heaters draw what they did when `tanks` last advanced.
        """
        sites, baseload_kw = self._case.sites, self.houses.baseload_kw
        if baseload_kw is not self._baseload_kw or self._others:
            self._baseload_kw = baseload_kw
            self._other_kva = [
                loads.other_kva(baseload_kw[site.houses])
                + (self._others.beyond_mean_kva(number) if self._others else 0)
                for number, (site, loads) in enumerate(zip(sites, self._loads, strict=True))
            ]
        electric_kw = self.houses.electric_kw
        self._meter_kva = [
            site.loads.with_running(kva, electric_kw[site.houses], on[site.houses])
            for site, kva in zip(sites, self._other_kva, strict=True)
        ]
        if self.tanks is not None:
            tank_kw = self._case.by_home(self.tanks.power_kw)
            for site, kva in zip(sites, self._meter_kva, strict=True):
                kva += site.loads.by_meter(tank_kw[site.houses])
        pairs = zip(self._networks, self._meter_kva, strict=True)
        self.measurements = [network.step(kva, TICK_S) for network, kva in pairs]

    def metered(self, feeder: int) -> tuple[Measurement, Callable[[], Head], Floats]:
        """What instruments could read of a feeder: its points, its head, and each meter's kW."""
        return (
            self.measurements[feeder],
            self._networks[feeder].head,
            self._meter_kva[feeder].real,
        )


class PlainHomes:
    """The homes outside the programme: the same houses, with thermostats that nothing reaches."""

    def __init__(self, homes: Unenrolled, seed: int) -> None:
        population, self._homes = homes.population, homes
        self._world = population.world
        self._houses = Houses(population, homes.start, self._world, unenrolled_seed(seed))
        self._on, self._since_s = homes.start.on, TICK_S * homes.start.since_ticks

    def beyond_mean_kva(self, feeder: int) -> Complexes:
        """What they draw now at each of a feeder's meters, less the mean that its model holds."""
        own, loads, mean_kva = self._homes.sites[feeder]
        cooling_kw = self._houses.electric_kw[own] * self._on[own]
        return loads.houses_kva(cooling_kw, self._houses.baseload_kw[own]) - mean_kva

    def advance(self, outdoor_c: float) -> None:
        """Pass one tick."""
        self._houses.advance(self._on, outdoor_c)
        now, world = self._houses.read(), self._world
        warm, cool = now.temperature_uc >= now.high_uc, now.temperature_uc <= now.low_uc
        start, stop = (cool, warm) if self._homes.population.heating else (warm, cool)
        self._since_s = self._since_s + TICK_S
        switched = np.where(
            self._on,
            stop & (self._since_s >= world.min_on_s),
            start & (self._since_s >= world.min_off_s) & (not self._homes.population.idle),
        )
        self._on, self._since_s = self._on ^ switched, self._since_s * ~switched
