"""One bad device among 60. tests/integration/test_bad_devices.py has them on real servers."""

import numpy as np
import pytest

from device import wire
from feedersafe.fleet.contract import DeviceSpec
from feedersafe.fleet.power import _median
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.screening import GRACE_TICKS, PROBATION_TICKS
from feedersafe.fleet.view import FleetView
from tests.feedersafe.reporting import payload

HOMES, BAD = 60, 7
OFF, ON = wire.LEASED, wire.LEASED | wire.RUNNING
METERED = {"flags": ON, "voltage_dv": 2400}


class Fleet:
    """Units of 4 kW, of which every third runs, that each report every tenth tick."""

    def __init__(self, **options):
        self.view, self.tick = FleetView(HOMES, **options), 100
        self.said = {d: {"flags": ON if d % 3 == 0 else OFF} for d in range(HOMES)}

    def run(self, ticks, bad=None):
        """`bad` gives, for a tick, what the bad device says in it."""
        for _ in range(ticks):
            self.tick += 1
            due = {d: f for d, f in self.said.items() if self.tick == 101 or not self.tick % 10}
            due |= {BAD: bad(self.tick)} if bad else {}
            sent = [payload(self.tick, **{"rated_w": 4000} | fields) for fields in due.values()]
            self.state = self.view.update(self.tick, 32, Reports.parse(list(due), sent))
        return self.view.set_aside()


def flipping(every=1, **fields):
    return lambda tick: {"flags": ON if tick // every % 2 else OFF, "since_s": 2} | fields


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (lambda _: METERED | {"power_w": 1300}, "read 1.3 kW on a nameplate of 4 kW"),
        (lambda _: METERED | {"power_w": 29_000}, "read 29.0 kW"),
        (lambda _: METERED | {"power_w": 0}, "read 0.0 kW"),
        (lambda _: {"flags": ON, "rated_w": 30_000}, "nameplate of 30 kW"),
        (lambda _: METERED | {"rated_w": 30_000, "power_w": 30_000}, "nameplate of 30 kW"),
        (lambda _: {"rated_w": 4}, "nameplate of 0.004 kW"),
        (flipping(), "it switches too often"),
        (flipping(every=5), "it switches too often"),
        (flipping(every=20, hold=wire.BLOCKED, cause=wire.AGGREGATOR), "it ignores holds"),
        (lambda tick: {"flags": tick // 20 % 2, "cause": wire.AGGREGATOR}, "it ignores holds"),
        (lambda _: {"temperature_uc": 127_000_000}, "its reports are impossible"),
        (lambda _: {"high_uc": 74_000_000}, "its reports are impossible"),
    ],
)
def test_a_bad_device_is_named_costs_only_itself_and_comes_back(bad, reason):
    fleet = Fleet()
    assert fleet.run(1) == {}
    aside = fleet.run(90, bad)
    assert list(aside) == [BAD] and reason in aside[BAD]
    state = fleet.state
    assert state.power_kw == pytest.approx(4) and 80 <= state.total_kw < 84
    assert np.flatnonzero(~state.present).tolist() == [BAD] and not state.commanded_change_kw
    assert not (state.can_start[BAD] or state.can_stop[BAD])
    fleet.said[BAD] = METERED | {"power_w": 4100}
    assert list(fleet.run(PROBATION_TICKS // 2)) == [BAD]
    assert fleet.run(PROBATION_TICKS // 2 + 20) == {} and fleet.state.present.all()


@pytest.mark.parametrize("meters", [1, 2, 3, 6, 30])
@pytest.mark.parametrize("wrong_w", [1300, 2100, 7900])
def test_no_single_meter_moves_the_others(meters, wrong_w):
    fleet = Fleet()
    fleet.said |= {d: METERED | {"power_w": 4000 if d else wrong_w} for d in range(meters)}
    fleet.run(20)
    assert fleet.state.power_kw[1:] == pytest.approx(4)


def test_meters_that_agree_outvote_the_nameplates_and_large_units_may_be_the_rule():
    fleet = Fleet()
    fleet.said = {d: METERED | {"rated_w": 20_000, "power_w": 8000} for d in range(10)}
    fleet.said[10] = {"rated_w": 20_000}
    assert fleet.run(20) == {}
    assert fleet.state.power_kw[10] == pytest.approx(8, rel=0.05)
    assert Fleet(spec=DeviceSpec(large_unit_kw=30)).run(5, lambda _: {"rated_w": 30_000}) == {}


def test_with_no_lockout_a_device_may_switch_as_often_as_it_is_told():
    assert Fleet(spec=DeviceSpec(lockout_s=0)).run(50, flipping()) == {}


def test_a_device_that_never_confirms_a_hold_is_known_by_what_the_operator_ordered():
    fleet, bad = Fleet(), flipping(every=20, cause=wire.AGGREGATOR)
    assert fleet.run(200, bad) == {}
    fleet.view.expect_holds(np.full(HOMES, wire.BLOCKED))
    assert fleet.run(90, bad) == {BAD: "it ignores holds"}


@pytest.mark.parametrize("others_obey", [True, False])
def test_a_device_that_ignores_commands_is_named_only_while_others_obey(others_obey):
    fleet = Fleet(patience_ticks=2)
    for other in range(10, 30):
        fleet.run(9)
        on = other % 3 > 0
        fleet.view.expect(np.array([BAD]), True)
        fleet.view.expect(np.array([other]), on)
        if others_obey:
            fleet.said[other] = {"flags": ON if on else OFF, "cause": wire.AGGREGATOR}
        fleet.run(1)
    assert fleet.view.set_aside() == ({BAD: "it ignores commands"} if others_obey else {})


@pytest.mark.parametrize("drops_silent", [True, False])
def test_homes_that_have_left_count_for_an_operator_and_not_for_an_aggregator(drops_silent):
    fleet = Fleet()
    fleet.view.drops_silent = drops_silent
    fleet.run(1)
    everyone, fleet.said = fleet.said, {d: fleet.said[d] for d in range(15)}
    fleet.view.forget(np.arange(15, HOMES))
    assert fleet.run(GRACE_TICKS) == {} and fleet.state.total_kw > 80
    assert len(fleet.run(1)) == 45 * drops_silent
    assert (fleet.state.total_kw == 20) == drops_silent
    assert fleet.view.counted_share == pytest.approx(0.25 if drops_silent else 1, rel=0.1)
    fleet.said = everyone
    assert fleet.run(10) == {} and fleet.state.total_kw == 80


def test_the_median():
    random = np.random.default_rng(0)
    for count in range(1, 40):
        values = random.integers(0, 9, count).astype(float)
        assert _median(values.copy()) == np.sort(values)[(count - 1) // 2]
