"""A fleet with no feeder and no operator: all that tuning needs, and quick."""

from dataclasses import dataclass

import numpy as np

from aggregator_server.metering import FleetMeter
from aggregator_server.tracking.tracker import FleetFacts, Observation, Tracker
from device.inbox import MAX_LEASE_TICKS
from feedersafe.arrays import Floats, Ints
from feedersafe.fleet.contract import DeviceSpec
from feedersafe.fleet.summary import Summary
from simulator.engine.tick import one_tick
from simulator.engine.warm_up import taught_facts
from simulator.scenario import World
from simulator.setup.case import Case
from simulator.setup.device_setup import DeviceSetup
from simulator.setup.party_inputs import device_spec
from simulator.setup.population import Cycles, Population
from simulator.setup.random_streams import Purpose
from simulator.setup.timeline import FIRST_TICK, Timeline
from simulator.world.houses import Houses
from simulator.world.links import InTransit, Links, ReportsInTransit
from simulator.world.thermostats import Outcome, Readings, Thermostats


@dataclass(frozen=True)
class CopperPlate:
    population: Population
    world: World
    seed: int
    facts: FleetFacts
    spec: DeviceSpec

    @classmethod
    def of(cls, case: Case) -> "CopperPlate":
        told = taught_facts(case), device_spec(case)
        return cls(case.population, case.conditions, case.scenario.seed, *told)

    def track(self, tracker: Tracker, timeline: Timeline, blocked: Ints) -> Floats:
        """The power in each step under a broadcast tracker, which the `blocked` devices ignore."""
        homes, thermostats = self._fleet(timeline.outdoor_c[0])
        links = Links(self.seed, self.world.loss, self.world.max_delay_s)
        free = np.setdiff1d(np.arange(len(self.population)), blocked)
        summary = Summary(blocked=len(blocked))
        metering = _Metering(self, links)
        broadcasts = InTransit[tuple[Ints, int, int, tuple[int, ...]]]()
        power_kw = np.empty(len(timeline))
        steps = zip(timeline.target_kw.tolist(), timeline.outdoor_c.tolist(), strict=True)
        for step, (target_kw, outdoor_c) in enumerate(steps):
            tick, homes.outdoor_c = FIRST_TICK + step, outdoor_c
            with one_tick(tick, homes, thermostats):
                total_kw = metering.total_kw(tick, outdoor_c, thermostats)
                if step % (MAX_LEASE_TICKS - 1) == 0:
                    thermostats.lease(free, tick, MAX_LEASE_TICKS)
                seen = Observation(tick, target_kw, total_kw, outdoor_c, summary)
                if broadcast := tracker.decide(seen).broadcast():
                    for arrival, which in links.split(Purpose.COMMAND, tick, free):
                        broadcasts.put(arrival, (free[which], tick, *broadcast))
                for message in broadcasts.take(tick):
                    thermostats.request(*message)
            power_kw[step] = homes.houses.electric_kw @ thermostats.on
        return power_kw

    def _fleet(self, outdoor_c: float) -> tuple["_Homes", Thermostats]:
        start = Cycles(self.population, outdoor_c, self.seed).start()
        setup = DeviceSetup.of(self.population, start, self.world, outdoor_c, self.seed)
        houses = Houses(self.population, start, self.world, self.seed)
        return _Homes(houses, outdoor_c), Thermostats(setup, FIRST_TICK)


@dataclass
class _Homes:
    houses: Houses
    outdoor_c: float

    def read(self) -> Readings:
        return self.houses.read()

    def respond(self, outcome: Outcome) -> None:
        self.houses.advance(outcome.on, self.outdoor_c)


class _Metering:
    """The total as the metering service has it."""

    def __init__(self, plate: CopperPlate, links: Links) -> None:
        self._rated_w = np.rint(plate.population.electric_kw * 1000)
        self._plain = links.perfect and not (plate.spec.power_per_c or plate.world.metered_share)
        self._meter = FleetMeter(len(plate.population), plate.spec)
        self._reports = ReportsInTransit(links)

    def total_kw(self, tick: int, outdoor_c: float, thermostats: Thermostats) -> float:
        if self._plain:
            return float(self._rated_w @ thermostats.on) / 1000
        self._meter.take_weather(outdoor_c)
        return self._meter.total_of_kw(tick, self._reports.pass_on(tick, thermostats.reports()))
