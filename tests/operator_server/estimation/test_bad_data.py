"""A bad reading is named and set aside, and costs only itself."""

from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest

from feedersafe.server.messages import MessageError
from operator_server.estimation.bad_data import STALE_TICKS, WholeCheck
from operator_server.estimation.estimator import FRESH_TICKS
from tests.operator_server.estimation.true_feeder import LINE, METER, Feeder


def assert_unharmed(feeder):
    assert not feeder.orders.summary.suspended
    assert abs(feeder.operator.measurement.values - feeder.truth()).max() < 0.01


def send_interval(feeder, factor):
    names = feeder.names[feeder.site.limits.points.meters]
    energy_kwh = factor * feeder.kva().real / 120
    feeder.send(
        feeder.tick - 1, interval_s=30, energy_kwh=dict(zip(names, energy_kwh, strict=True))
    )
    return names


@pytest.mark.parametrize(("factor", "words"), [(1000, "Wh for"), (0.001, "unit"), (0, "are 0")])
def test_an_interval_in_a_wrong_unit_teaches_nothing_until_a_good_one_clears_it(factor, words):
    feeder = Feeder()
    feeder.switch(feeder.on | (np.arange(len(feeder.on)) % 4 > 0))
    feeder.run(30)
    names = send_interval(feeder, factor)
    assert feeder.run().revisions == ()
    assert_unharmed(feeder)
    assert not feeder.estimator.usual.learned_kw.any()
    (alarm,) = feeder.orders.alarms
    assert (alarm.kind, set(alarm.elements)) == ("measurements", set(names))
    assert words in alarm.message
    send_interval(feeder, 1)
    assert len(feeder.run().revisions) == 1
    assert feeder.orders.alarms == ()


def test_one_meters_interval_in_wh_leaves_the_others_in_use():
    feeder = Feeder(other=2.0)
    feeder.run(30)
    meter = feeder.names.index(METER)
    send_interval(feeder, np.where(np.arange(len(feeder.kva())) == meter, 1000, 1))
    feeder.run()
    assert feeder.alarms()["measurements"].elements == (METER,)
    assert np.flatnonzero(feeder.estimator.usual.learned_kw == 0).tolist() == [meter]


@pytest.mark.parametrize(
    ("factor", "words"), [(1000, "unit"), (0.001, "unit"), (0, "are 0"), (-1, "wrong sign")]
)
def test_one_bad_phase_at_the_head_costs_only_itself(factor, words):
    feeder = Feeder()
    for _ in range(3):
        scada = feeder.scada()
        scada["power_kw"]["head.B"] *= factor
        feeder.send(**scada)
        feeder.run(scada=False)
    assert_unharmed(feeder)
    (alarm,) = feeder.orders.alarms
    assert alarm.elements == ("head.B",)
    assert words in alarm.message
    feeder.run()
    assert feeder.orders.alarms == ()


def test_a_current_in_milliamperes_and_a_primary_voltage_in_kilovolts_are_set_aside():
    feeder = Feeder()
    feeder.send(current_a={LINE: 60_000.0}, primary_v={"head.A": 7.2})
    feeder.run()
    assert_unharmed(feeder)
    assert feeder.alarms()["measurements"].elements == ("head.A", LINE)


def test_a_dead_voltage_stays_named_beside_its_own_good_power():
    feeder = Feeder()
    with pytest.raises(MessageError):
        feeder.send(primary_v={"head.A": 0})
    feeder.run(2)
    assert_unharmed(feeder)
    assert "head.A are 0" in feeder.alarms()["measurements"].message


def test_a_load_that_the_model_cannot_carry_is_named_and_does_not_last():
    feeder = Feeder()
    feeder.run()
    ratings = {b.name: b.rating for b in feeder.site.feeder.branches if b.kind == "transformer"}
    for _ in range(10):
        if not feeder.orders.alarms:
            feeder.send(power_kva={n: 8 * kva for n, kva in ratings.items() if n[5].isdigit()})
            feeder.run(scada=False)
    feeder.run()
    assert_unharmed(feeder)
    assert "more load than" in feeder.alarms()["measurements"].message


def test_readings_that_are_all_zero_are_not_fresh_and_the_alarm_says_why():
    feeder = Feeder()
    feeder.run()
    zeros = dict.fromkeys(("head.A", "head.B", "head.C"), 0)
    for _ in range(FRESH_TICKS + 1):
        with suppress(MessageError):
            feeder.send(power_kw=zeros, primary_v=zeros, current_a={LINE: 0}, voltage_pu={METER: 0})
        feeder.run(scada=False)
    assert feeder.orders.summary.suspended
    assert "head.A, head.B, head.C and 2 more are 0" in feeder.alarms()["blind"].message


@pytest.mark.parametrize(("switching", "ticks"), [(True, 30), (False, STALE_TICKS)])
def test_frozen_readings_end_the_lease_sooner_if_the_devices_should_have_moved_them(
    switching, ticks
):
    feeder = Feeder()
    frozen = feeder.scada() | {"primary_v": {"head.A": abs(feeder.network.head().volts[0])}}
    for tick in range(ticks + FRESH_TICKS + 1):
        assert tick == 0 or not feeder.orders.summary.suspended
        if switching and tick == 5:
            feeder.switch(np.ones_like(feeder.on))
        feeder.send(**frozen)
        feeder.run(scada=False)
    assert feeder.orders.summary.suspended
    assert "frozen" in feeder.alarms()["blind"].message
    feeder.switch(~feeder.on)
    feeder.run()
    assert not feeder.orders.summary.suspended


def test_whole_measurements_are_dead_if_all_zero_and_frozen_if_they_miss_a_switch():
    check, values = WholeCheck(), np.ones(3)
    fleet = SimpleNamespace(present=np.array([True]), switched_tick=np.array([50]))
    assert "are 0" in check.fault(99, 0 * values, fleet)
    assert not any(check.fault(tick, values, fleet) for tick in range(100, 400))
    fleet.switched_tick[0] = 400
    assert [bool(check.fault(tick, values, fleet)) for tick in (420, 440)] == [False, True]
    assert check.fault(441, 1.01 * values, fleet) == ""
