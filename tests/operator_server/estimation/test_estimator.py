"""The estimator against a true feeder, whose other loads and model it is not told."""

import numpy as np
import pytest

from feedersafe.feeder.topology import Topology
from feedersafe.fleet.reports import Reports
from feedersafe.server.messages import MessageError
from operator_server.estimation.estimator import FRESH_TICKS
from simulator.engine.simulation import make_loop
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory
from tests.aggregator_server.fleets import reports
from tests.operator_server.estimation.true_feeder import (
    END,
    LINE,
    METER,
    OTHER,
    Feeder,
    Watching,
    case,
)


def test_even_an_odd_reading_is_believed_at_its_own_point_and_an_older_one_does_not_undo_it():
    feeder = Feeder()
    feeder.send(voltage_pu={METER: 0.9}, current_a={LINE: 10.0})
    estimate = feeder.run(scada=False)
    rating = next(b.rating for b in feeder.site.feeder.branches if b.name == "trunk_5")
    assert feeder.value(METER) == pytest.approx(0.9, abs=0.002)
    assert feeder.value(LINE) == pytest.approx(10 / rating, abs=0.03)
    read, unread = (feeder.names.index(name) for name in (METER, OTHER))
    assert (estimate.age_s[read], estimate.age_s[unread]) == (0, np.inf)
    assert estimate.sigma[read] > 10 * estimate.sigma[unread]
    assert feeder.value(OTHER) == pytest.approx(feeder.truth(OTHER), abs=0.015)
    feeder.send(feeder.tick - 3, voltage_pu={METER: 1.1})
    feeder.run(scada=False)
    assert feeder.value(METER) == pytest.approx(0.9, abs=0.002)


def test_neighbours_that_read_one_error_do_not_each_correct_it_in_full():
    feeder = Feeder(other=1.5)
    meters = feeder.site.limits.points.meters
    for _ in range(6):
        feeder.send(voltage_pu=dict(zip(feeder.names[meters], feeder.truth(), strict=False)))
        estimate = feeder.run(scada=False)
    assert abs(Feeder().truth() - feeder.truth())[meters].max() > 0.01
    assert abs(estimate.measurement.values - feeder.truth())[meters].max() < 0.001
    assert estimate.sigma[meters].max() < 0.002


def test_a_transformers_reading_of_an_overload_is_believed_and_lowers_its_meters():
    feeder, name = Feeder(), "xfmr_8_6"
    feeder.run()
    before_pu = feeder.value(METER)
    rating = next(b.rating for b in feeder.site.feeder.branches if b.name == name)
    feeder.send(power_kva={name: 2.5 * rating})
    feeder.run()
    assert feeder.value(name) == pytest.approx(2.5, rel=0.08)
    assert feeder.value(METER) < before_pu - 0.01


def test_a_reading_five_minutes_late_is_compared_with_the_feeder_as_it_was():
    feeder = Feeder()
    feeder.run(15)
    meters = feeder.site.limits.points.meters
    read_tick, read = feeder.tick, dict(zip(feeder.names[meters], feeder.truth(), strict=False))
    feeder.run(15)
    feeder.switch(np.arange(len(feeder.on)) % 3 > 0)
    feeder.run(135)
    feeder.send(read_tick, voltage_pu=read)
    estimate = feeder.run()
    assert abs(np.array(list(read.values())) - feeder.truth()[meters]).mean() > 0.01
    assert abs(estimate.measurement.values - feeder.truth())[meters].max() < 0.001


def test_the_heads_reading_corrects_the_lines_below_it():
    feeder = Feeder(other=2.0)
    assert feeder.truth(LINE) > Feeder().truth(LINE) + 0.15
    estimate = feeder.run(3)
    assert feeder.value(LINE) == pytest.approx(feeder.truth(LINE), abs=0.01)
    assert feeder.value(METER) == pytest.approx(feeder.truth(METER), abs=0.002)
    assert (abs(estimate.measurement.values - feeder.truth()) <= 3 * estimate.sigma + 1e-3).all()


def test_a_lines_power_places_the_load_and_a_primary_voltage_lifts_what_it_feeds():
    feeder = Feeder()
    below = Topology(feeder.site.feeder).meters_below("trunk_8", "C")
    feeder.other_kw = feeder.other_kw * np.where(np.isin(case().population.meter, below), 2, 1)
    feeder.run(3)
    assert abs(feeder.value(END) - feeder.truth(END)) > 0.015
    for _ in range(5):
        kva = feeder.network.line_kva(feeder.names.index(END))
        feeder.send(power_kw={END: kva.real}, power_kvar={END: kva.imag})
        feeder.run(scada=False)
    assert feeder.value(END) == pytest.approx(feeder.truth(END), abs=0.005)
    before, volts = feeder.value(METER), abs(feeder.network.head().volts)
    feeder.send(primary_v={f"head.{p}": 1.02 * v for p, v in zip("ABC", volts, strict=True)})
    feeder.run(scada=False)
    assert feeder.value(METER) / before == pytest.approx(1.016, abs=0.005)


@pytest.mark.parametrize("figure", [0, None, -1, 1e9])
def test_a_dead_meter_or_a_null_spoils_no_other_reading(figure):
    feeder = Feeder()
    with pytest.raises(MessageError, match=f"{OTHER} is missing or impossible"):
        feeder.send(voltage_pu={OTHER: figure, METER: feeder.truth(METER) - 0.004})
    estimate = feeder.run()
    assert feeder.value(METER) == pytest.approx(feeder.truth(METER) - 0.004, abs=0.001)
    assert abs(estimate.measurement.values - feeder.truth())[:300].max() < 0.005


def test_an_unknown_point_is_named_and_the_rest_are_used():
    feeder = Feeder()
    with pytest.raises(MessageError, match=LINE):
        feeder.send(
            voltage_pu={LINE: 1.0, METER: 0.9}, taps={feeder.site.feeder.regulators[0].name: -3}
        )
    assert feeder.run(scada=False).measurement.taps[0] == -3


def test_scada_twelve_seconds_late_is_used_and_silence_is_blindness():
    feeder = Feeder()
    assert feeder.run(8, scada=False) is None
    feeder.send(feeder.tick - 6, **feeder.scada())
    assert feeder.run(FRESH_TICKS - 5, scada=False) is not None
    assert not feeder.orders.summary.suspended
    assert feeder.run(scada=False) is None
    assert (feeder.orders.lease, feeder.orders.alarms[0].kind) == (0, "blind")


def test_every_required_point_must_be_fresh():
    feeder = Feeder(required=[METER])
    assert feeder.run() is None
    feeder.send(voltage_pu={METER: 1.0})
    assert feeder.run() is not None


def test_a_switch_that_changes_the_topology_withdraws_the_lease_until_it_is_back():
    feeder = Feeder()
    for switches, alarm in (
        ({"trunk_5": True, "tie": False}, []),
        ({"trunk_5": False}, ["trunk_5"]),
        ({"trunk_5": True, "tie": True}, ["tie"]),
        ({"tie": False}, []),
    ):
        feeder.send(switches=switches)
        feeder.run()
        assert [each.element for each in feeder.orders.alarms] == alarm
        assert feeder.orders.summary.suspended == bool(alarm)


def test_interval_energy_revises_the_past_and_teaches_the_usual_load():
    feeder = Feeder(other=2.0)
    meters, transformers = feeder.site.limits.points.meters, feeder.site.limits.points.transformers
    energy_kwh = dict(zip(feeder.names[meters], feeder.kva().real / 60, strict=True))
    feeder.run()
    # Even an interval from before it started tells of the transformers.
    feeder.send(feeder.tick - 900, interval_s=60, energy_kwh=energy_kwh)
    (revision,) = feeder.run().revisions
    assert (revision.from_tick, revision.to_tick) == (9071, 9101)
    assert revision.loading[1:] == pytest.approx(feeder.truth()[transformers][1:], rel=0.03)
    assert not feeder.estimator.usual.learned_kw.any()
    feeder.run(40)
    for _ in range(2):
        feeder.send(feeder.tick - 5, interval_s=60, energy_kwh=energy_kwh)
    feeder.run()
    assert feeder.estimator.usual.learned_kw == pytest.approx(case().population.baseload_kw / 1.5)


def test_a_devices_own_voltage_counts_for_its_meter():
    feeder = Feeder()
    feeder.run()
    one = reports(feeder.tick, [22.0], feeder.on[:1], voltage_dv=2160)
    feeder.operator.tick(feeder.tick, outdoor_c=32.0, reports=Reports(one.devices, one.records))
    feeder.tick += 1
    feeder.run(3)
    assert feeder.value(feeder.names[0]) == pytest.approx(0.9, abs=0.002)


@pytest.mark.parametrize("moved", ["devices", "taps"])
def test_a_devices_late_voltage_meets_what_has_since_been_learned_of_its_tick(moved):
    feeder, device = Feeder(), len(case().population) - 1
    feeder.run(3)
    if moved == "taps":
        feeder.network.set_controls(feeder.network.taps - 2, feeder.network.closed)
    on, then = feeder.on | (np.arange(device + 1) % 10 == 0) * (moved == "devices"), feeder.tick
    # The operator solves this tick, and hears of the change only in the next.
    feeder.run(scada=False)
    feeder.switch(on)
    feeder.switched[feeder.switched == then] -= 1
    feeder.send(then, taps=feeder.scada()["taps"])
    meter, since_s = case().population.meter[device], 2 * (feeder.tick - feeder.switched)
    told = reports(feeder.tick, np.full(len(on), 22.0), on, since_s=since_s)
    late = reports(then, [22.0], on[-1:], voltage_dv=round(2400 * feeder.truth()[meter]))
    both = Reports.join([told[np.arange(device)], Reports(np.array([device]), late.records)])
    stale_pu = feeder.operator.measurement.values[meter]
    feeder.operator.tick(feeder.tick, outdoor_c=32.0, reports=both)
    feeder.tick += 1
    feeder.run(6, scada=False)
    assert abs(stale_pu - feeder.truth()[meter]) > 0.003
    assert feeder.operator.estimate.age_s[meter] == 14
    assert feeder.operator.measurement.values[meter] == pytest.approx(
        feeder.truth()[meter], abs=7e-4
    )


def assert_errors_are_within_the_uncertainty(world, most_pu):
    loop, points, errors = make_loop(world, [Watching()]), world.sites[0].limits.points, []
    for step in range(len(world.timeline)):
        truth = loop.plant.measurements[0].values
        loop.step()
        if step > 30:
            estimate = loop.operators[0].estimate
            errors.append([abs(estimate.measurement.values - truth), estimate.sigma])
    error, sigma = np.moveaxis(np.array(errors), 1, 0)
    assert np.percentile(error[:, points.meters], 95) < most_pu
    for part in (points.meters, points.transformers):
        assert 0.9 < (error <= 2 * sigma)[:, part].mean() < 0.99
    assert (error > 2 * sigma)[:, points.lines].sum() <= 0.1 * error[:, points.lines].size
    assert loop.orders[0].alarms == ()


def test_in_the_utility_world_errors_are_within_the_uncertainty_and_nothing_else_is_known():
    world = Case.prepare(load_scenario(profile="utility", minutes=6, amplitude=0.2))
    known = territory(world, world.sites[0])
    assert (known.loss, known.earlier_loading, np.ptp(known.baseload_kw)) == (0, None, 0)
    assert known.feeder.impedance_scale != world.sites[0].feeder.impedance_scale
    assert_errors_are_within_the_uncertainty(world, 0.006)


@pytest.mark.parametrize(
    ("path", "minutes"), [("epri_ckt5/Master_ckt5.dss", 6), ("ieee_european_lv/Master.dss", 30)]
)
def test_it_is_stable_with_many_weak_neighbours_and_behind_a_delta_winding(data, path, minutes):
    settings = {"profile": "utility", "fit_homes": True, "load_shapes": False, "amplitude": 0.2}
    scenario = load_scenario(feeder=data / "feeders/opendss" / path, minutes=minutes, **settings)
    assert_errors_are_within_the_uncertainty(Case.prepare(scenario), 0.01)
