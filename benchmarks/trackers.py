"""The time that each tracker takes to decide, for the paper's fleet and for a million devices.

    python -m benchmarks.trackers [--quick]

Each tracker follows the synthetic signal in closed loop with simulated thermostats, so the reports
and the requests are those of a real run. `decide` is the control law alone, which is what the paper
timed. `tick` is the whole of `Aggregator.tick`, which for `stack` also takes the tick's reports and
carries every house's model forward. Times are CPU time. `--quick` stops at 100,000 devices.
"""

import argparse
import sys
import time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aggregator_server.aggregator import Aggregator, target_kw
from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation, Tracker
from aggregator_server.tracking.trackers import make_tracker
from device import wire
from device.inbox import MAX_LEASE_TICKS
from feedersafe.choices import TrackerName
from feedersafe.feeder.model import Feeder, Meter
from feedersafe.fleet.contract import REGD_STEP
from feedersafe.fleet.view import FleetView
from feedersafe.signals import synthetic_signal
from simulator.scenario import Scenario, load_scenario
from simulator.setup.device_setup import DeviceSetup
from simulator.setup.party_inputs import RAMP_ALLOWANCE
from simulator.setup.population import Cycles, Population, draw_population
from simulator.setup.timeline import FIRST_TICK
from simulator.study.strategies import PAPER_STEP_US
from simulator.world.houses import Houses
from simulator.world.thermostats import Thermostats

PAPER_DEVICES = 2265
MAX_STACK_S = 0.5
#: The large fleet's simulation empties the processor's caches between ticks, and that costs even a
#: tracker that never sees it. Its law is therefore timed again on the same observations, alone.
MAX_AGGREGATE_GROWTH = 1.5
#: In the first ticks every device reports, as it starts and then gets its lease.
_WARM_UP_TICKS = 3


class Cost(NamedTuple):
    decide_s: float
    tick_s: float
    worst_tick_s: float
    reports: float


class Timed:
    """A tracker that keeps what it saw, and how long it took."""

    def __init__(self, tracker: Tracker) -> None:
        self.sees_devices = tracker.sees_devices
        self.seconds: list[float] = []
        self.seen: list[Observation] = []
        self._tracker = tracker

    def decide(self, observation: Observation) -> Commands:
        began = time.thread_time()
        commands = self._tracker.decide(observation)
        self.seconds.append(time.thread_time() - began)
        if not self.sees_devices:
            self.seen.append(observation)
        return commands


def population_of(devices: int, scenario: Scenario) -> Population:
    meter = Meter("meter", "bus", (1, 2), 120.0, 0j, devices)
    return draw_population([Feeder("none", (), "bus", (meter,), ())], scenario.houses, seed=0)


def measure(name: TrackerName, devices: int, ticks: int) -> Cost:
    scenario = load_scenario()
    world, population = scenario.conditions, population_of(devices, scenario)
    start = Cycles(population, world.outdoor_c, 0).start()
    houses = Houses(population, start, world, 0)
    fleet = Thermostats(DeviceSetup.of(population, start, world, world.outdoor_c, 0), FIRST_TICK)
    baseline_kw = float(population.mean_kw(world.outdoor_c).sum())
    ramp_kw = RAMP_ALLOWANCE * REGD_STEP * scenario.amplitude * baseline_kw
    facts = FleetFacts(devices, baseline_kw, float(population.electric_kw.mean()), ramp_kw=ramp_kw)
    tracker = Timed(make_tracker(name, facts))
    aggregator = Aggregator(tracker, FleetView(devices, population.models))
    everyone, seconds, counts = np.arange(devices), [], []
    for tick, signal in enumerate(synthetic_signal(60).values[:ticks].tolist(), FIRST_TICK):
        fleet.begin(tick, houses.read())
        reports, metered_kw = fleet.reports(), float(population.electric_kw @ fleet.on)
        began = time.thread_time()
        commands = aggregator.tick(
            tick,
            target_kw=target_kw(baseline_kw, scenario.amplitude, signal),
            outdoor_c=world.outdoor_c,
            reports=reports,
            metered_kw=metered_kw,
            summary=None,
        )
        seconds.append(time.thread_time() - began)
        counts.append(len(reports))
        fleet.lease(everyone, tick, MAX_LEASE_TICKS)
        fleet.request(commands.switch_on, tick, wire.COMMAND, (wire.ON,))
        fleet.request(commands.switch_off, tick, wire.COMMAND, (wire.OFF,))
        if broadcast := commands.broadcast():
            fleet.request(everyone, tick, *broadcast)
        houses.advance(fleet.act().on, world.outdoor_c)
    decide_s = tracker.seconds if tracker.sees_devices else alone(name, facts, tracker.seen)
    steady = slice(_WARM_UP_TICKS, None)
    return Cost(
        float(np.mean(decide_s[steady])),
        float(np.mean(seconds[steady])),
        max(seconds[steady]),
        float(np.mean(counts[steady])),
    )


def alone(name: TrackerName, facts: FleetFacts, observations: list[Observation]) -> list[float]:
    """Each decision's least time in five replays."""
    replays = [Timed(make_tracker(name, facts)) for _ in range(5)]
    for tracker in replays:
        for observation in observations:
            tracker.decide(observation)
    return list(np.min([tracker.seconds for tracker in replays], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    many = 100_000 if parser.parse_args().quick else 1_000_000
    print("tracker       devices  reports/tick   decide µs     tick µs    worst µs  paper µs")
    costs = {}
    for devices, ticks in ((PAPER_DEVICES, 1800), (many, 35)):
        for name, paper_us in PAPER_STEP_US.items():
            with threadpool_limits(1):
                cost = costs[name, devices] = measure(name, devices, ticks)
            times = "".join(f"{1e6 * seconds:12,.1f}" for seconds in cost[:3])
            paper = f"{paper_us:10g}" if devices == PAPER_DEVICES else ""
            print(f"{name:9}{devices:12,}{cost.reports:14,.0f}{times}{paper}", flush=True)
    worst_s = costs["stack", many].worst_tick_s
    growth = costs["aggregate", many].decide_s / costs["aggregate", PAPER_DEVICES].decide_s
    print(f"stack's slowest tick for {many:,} devices: {worst_s:.3f} s (at most {MAX_STACK_S})")
    print(
        f"aggregate's time, large fleet over small: {growth:.2f} (at most {MAX_AGGREGATE_GROWTH})"
    )
    sys.exit(worst_s > MAX_STACK_S or growth > MAX_AGGREGATE_GROWTH)


if __name__ == "__main__":
    main()
