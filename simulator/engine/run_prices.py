"""The prices that a run is settled at, and where the run lies among them."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from feedersafe.inputs.series.stamps import DateOrder
from feedersafe.scores import FIVE_MINUTE_TICKS
from feedersafe.settlement.prices import NO_ZONE, Prices, market_tick, read_prices
from feedersafe.system.files import file_stamp
from simulator.setup.case import Case
from simulator.setup.timeline import run_start


def first_market_tick(case: Case) -> int | None:
    """Time 0, counted from 1970, if the run has a date."""
    start = run_start(case.scenario, case.signal)
    return market_tick(start) if start else None


def prices_for(case: Case) -> Prices | None:
    """The scenario's prices, or an `InputError` unless they cover the whole run."""
    if (path := case.scenario.prices) is None:
        return None
    prices = _read(path.absolute(), case.scenario.date_order, file_stamp(path))
    start = run_start(case.scenario, case.signal)
    first = market_tick(start) if start else int(prices.ticks[0])
    end = first + len(case.signal.values)
    prices.at(np.arange(first - first % FIVE_MINUTE_TICKS, end, FIVE_MINUTE_TICKS))
    return replace(prices, notes=(*prices.notes, NO_ZONE)) if start and not start.tzinfo else prices


@lru_cache(maxsize=1)
def _read(path: Path, date_order: DateOrder | None, stamp: tuple[int, ...]) -> Prices:
    """Each pass through the period asks again."""
    return read_prices(path, date_order)
