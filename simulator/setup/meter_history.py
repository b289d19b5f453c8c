"""What smart meters and devices told an operator in the hours before a run, with no control."""

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.ticks import TICK_S
from operator_server.territory import PastIntervals
from simulator.setup.case import Case
from simulator.setup.homes.other_loads import total_kw
from simulator.setup.population import Cycles
from simulator.setup.random_streams import Purpose
from simulator.setup.timeline import FIRST_TICK

#: Every meter gives its means over this long. They come this late, and this share never does.
INTERVAL_TICKS, INTERVAL_DELAY_S, MISSING_SHARE = 450, (300.0, 1800.0), 0.02
_INTERVAL_S = INTERVAL_TICKS * TICK_S
_PAST_INTERVALS = 32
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
    return _meter_kw(case, number, _cycles(case), [interval])[0]


def past_intervals(case: Case, number: int) -> PastIntervals:
    cycles, houses = _cycles(case), case.sites[number].houses
    intervals = list(range(-_PAST_INTERVALS, 0))
    meter_kw = _meter_kw(case, number, cycles, intervals)
    for row, interval in zip(meter_kw, intervals, strict=True):
        arrival = (interval + 1) * INTERVAL_TICKS + interval_delays(case, number, interval)
        row[arrival >= 0] = np.nan
    starts_s = np.arange(-_PAST_INTERVALS * _INTERVAL_S, 0, 60).tolist()
    running = [(cycles.mean_kw(start_s, 60) / cycles.running_kw)[houses] for start_s in starts_s]
    return PastIntervals(FIRST_TICK, meter_kw, np.array(running, np.float32))


def _cycles(case: Case) -> Cycles:
    return Cycles(case.population, case.timeline.outdoor_c[0], case.scenario.seed)


def _meter_kw(case: Case, number: int, cycles: Cycles, intervals: list[int]) -> Floats:
    site, other = case.sites[number], case.population.other_loads(case.scenario.seed)
    spans = [(interval * _INTERVAL_S, _INTERVAL_S) for interval in intervals]
    loads_kw = [(cycles.mean_kw(*span), total_kw(other, *span)) for span in spans]
    return np.array(
        [site.loads.kva(own[site.houses], rest[site.houses]).real for own, rest in loads_kw]
    )
