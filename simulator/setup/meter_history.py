"""What smart meters and devices told an operator in the hours before a run, with no control."""

from datetime import datetime

import numpy as np

from feedersafe.arrays import Complexes, Floats
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.ticks import TICK_S
from operator_server.territory import PastIntervals
from simulator.setup.case import Case
from simulator.setup.homes.other_loads import total_kw
from simulator.setup.population import Cycles, Population
from simulator.setup.random_streams import Purpose, unenrolled_seed
from simulator.setup.timeline import FIRST_TICK

#: Every meter gives its means over this long. They come this late, and this share never does.
INTERVAL_TICKS, INTERVAL_DELAY_S, MISSING_SHARE = 450, (300.0, 1800.0), 0.02
_INTERVAL_S = INTERVAL_TICKS * TICK_S
_PAST_INTERVALS = 32
# Mean voltages are on record for four hours, but for the intervals that are still arriving.
_VOLTAGE_INTERVALS = range(-18, -2)
#: Of a meter's voltage in p.u., and of its energy in kWh.
DIGITS = 3
# A head-end passes on what it has collected once a minute.
_BATCH_TICKS = 30


def interval_delays(case: Case, number: int, interval: int) -> Floats:
    """By how many ticks each meter's reading is late; infinite if lost. Interval 0 is the first."""
    seeds = [case.scenario.seed, Purpose.INTERVALS, number, interval + _PAST_INTERVALS]
    rng, meters = np.random.default_rng(seeds), len(case.sites[number].feeder.meters)
    batches = np.ceil(rng.uniform(*INTERVAL_DELAY_S, meters) / TICK_S / _BATCH_TICKS)
    return np.where(rng.random(meters) < MISSING_SHARE, np.inf, batches * _BATCH_TICKS)


def past_meter_kw(case: Case, number: int, interval: int) -> Floats:
    """Each meter's true mean power in an interval before the run."""
    return _meter_kva(case, number, [interval])[0].real


def past_intervals(case: Case, number: int) -> PastIntervals:
    site, intervals = case.sites[number], list(range(-_PAST_INTERVALS, 0))
    meter_kva, network = _meter_kva(case, number, intervals), site.network.copy()
    meter_kw, voltage_pu = meter_kva.real.copy(), np.full(meter_kva.shape, np.nan)
    positions = np.zeros((len(intervals), len(network.taps) + len(network.closed)))
    for n, interval in enumerate(intervals):
        if interval in _VOLTAGE_INTERVALS:
            network.set_time(_middle(case, interval))
            solved = network.settle(meter_kva[n])
            voltage_pu[n] = solved.values[network.points.meters].round(DIGITS)
            positions[n] = np.concatenate([solved.taps, solved.closed])
        arrival = (interval + 1) * INTERVAL_TICKS + interval_delays(case, number, interval)
        meter_kw[n, arrival >= 0] = voltage_pu[n, arrival >= 0] = np.nan
    cycles = Cycles(case.population, case.timeline.outdoor_c[0], case.scenario.seed)
    starts_s = np.arange(-_PAST_INTERVALS * _INTERVAL_S, 0, 60).tolist()
    running = []
    for time_s in starts_s:
        shares = cycles.mean_kw(time_s, 60) / cycles.running_kw
        if heaters := case.heaters:
            shares = case.fleet.joined(shares, heaters.past_kw(time_s, 60) / heaters.rated_kw)
        running.append(shares[site.devices])
    return PastIntervals(FIRST_TICK, meter_kw, np.array(running, np.float32), voltage_pu, positions)


def _middle(case: Case, interval: int) -> datetime | None:
    return case.time_at(interval * INTERVAL_TICKS + INTERVAL_TICKS // 2)


def _meter_kva(case: Case, number: int, intervals: list[int]) -> Complexes:
    """A row for each interval."""
    site, seed = case.sites[number], case.scenario.seed

    def homes_kva(population: Population, seed: int, own: slice, loads: MeterLoads) -> Complexes:
        cycles = Cycles(population, case.timeline.outdoor_c[0], seed)
        other = population.other_loads(seed)
        spans = [(interval * _INTERVAL_S, _INTERVAL_S) for interval in intervals]
        loads_kw = [(cycles.mean_kw(*span), total_kw(other, *span)) for span in spans]
        return np.array([loads.houses_kva(units[own], rest[own]) for units, rest in loads_kw])

    kva = homes_kva(case.population, seed, site.houses, site.loads)
    kva += [site.loads.at(_middle(case, interval)).rest_kva for interval in intervals]
    if heaters := case.heaters:
        for row, interval in zip(kva, intervals, strict=True):
            tank_kw = heaters.past_kw(interval * _INTERVAL_S, _INTERVAL_S)
            row += site.loads.by_meter(case.by_home(tank_kw)[site.houses])
    if case.unenrolled:
        own, loads, mean_kva = case.unenrolled.sites[number]
        kva += homes_kva(case.unenrolled.population, unenrolled_seed(seed), own, loads) - mean_kva
    return kva
