from dataclasses import replace

import numpy as np

from feedersafe.fleet.contract import Contract
from operator_server.online.contract_watch import BAND, RAMP, ContractWatch
from operator_server.online.tuning import Tuning
from tests.operator_server.online.parts import fleet_of

SUSPENSION_TICKS = 150
CONTRACT = Contract(ramp_kw=100.0, min_kw=800.0, max_kw=1200.0)


def fleet(total_kw, commanded_kw):
    state = fleet_of(np.full(600, 22.0), np.arange(600) < total_kw / 5)
    return replace(state, commanded_change_kw=commanded_kw)


def alarms(watch, totals_kw, first_tick=10_000, commanded=True):
    changes_kw = np.diff(totals_kw, prepend=totals_kw[0]) * commanded
    steps = enumerate(zip(totals_kw, changes_kw, strict=True), first_tick)
    return [watch.observe(tick, fleet(*step)) for tick, step in steps]


def test_a_jump_is_a_breach_only_if_the_aggregator_made_it():
    assert alarms(ContractWatch(CONTRACT, Tuning()), [900, 1150]) == [None, RAMP]
    assert (
        alarms(ContractWatch(CONTRACT, Tuning()), [900, 1150, 2000], commanded=False) == [None] * 3
    )


def test_creeping_out_of_the_band_is_a_breach():
    assert alarms(ContractWatch(CONTRACT, Tuning()), range(1000, 1300, 50)) == [None] * 6
    assert alarms(ContractWatch(CONTRACT, Tuning()), range(1000, 1600, 50))[-1] == BAND
    assert alarms(ContractWatch(CONTRACT, Tuning()), range(1000, 400, -50))[-1] == BAND


def test_a_suspension_ends_doubles_when_repeated_and_survives_a_clock_that_jumps_back():
    watch = ContractWatch(CONTRACT, Tuning())
    alarms(watch, [900, 1150])
    assert alarms(watch, [1150] * 2, 10_000 + SUSPENSION_TICKS) == [RAMP, None]
    alarms(watch, [1150, 900], 11_000)
    assert watch.suspension.until_tick == 11_001 + 2 * SUSPENSION_TICKS
    assert alarms(watch, [900], 50) == [RAMP]
    assert alarms(watch, [900], 50 + 2 * SUSPENSION_TICKS) == [None]
