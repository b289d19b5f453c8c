"""Measurements by name, whole or in part, and in their packed form."""

from dataclasses import replace

import numpy as np
import pytest

from feedersafe.powerflow import Network, with_impedance_error
from feedersafe.server.messages import MeasurementsMessage, MessageError
from operator_server.estimation.telemetry import OFFSET_TICKS, Telemetry
from operator_server.operator import BLIND_TICKS
from operator_server.packed import Packing, is_packed
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory

METER, OTHER, LINE = "meter_8_6_5", "meter_8_6_4", "trunk_5.C"


@pytest.fixture(scope="module")
def case():
    return Case.prepare(load_scenario(minutes=1, as_is=True))


@pytest.fixture(scope="module")
def cooling_kw(case):
    return case.population.electric_kw * case.start.on


def telemetry_of(case, required=()):
    known = territory(case, case.sites[0])
    return Telemetry(known, Network(known.feeder), required)


def value(case, estimate, name):
    return estimate[1].values[case.sites[0].limits.points.names.index(name)]


def test_a_reading_is_taken_as_it_is_and_a_current_over_its_rating(case, cooling_kw):
    telemetry = telemetry_of(case)
    telemetry.take(10, MeasurementsMessage(voltage_pu={METER: 0.9}))
    telemetry.take(10, MeasurementsMessage(current_a={LINE: 10.0}))
    telemetry.take(9, MeasurementsMessage(voltage_pu={METER: 1.1}))
    estimate = telemetry.estimate(10, cooling_kw)
    rating = next(b.rating for b in case.sites[0].feeder.branches if b.name == "trunk_5")
    assert value(case, estimate, METER) == pytest.approx(0.9)
    assert value(case, estimate, LINE) == pytest.approx(10 / rating)


def test_a_few_readings_bring_the_unmeasured_meters_nearer_the_truth(case, cooling_kw):
    site = case.sites[0]
    kva = site.loads.kva(cooling_kw, 1.5 * case.population.baseload_kw)
    model = Network(site.feeder)
    blind = model.settle(site.loads.kva(cooling_kw, case.population.baseload_kw))
    world = Network(with_impedance_error(site.feeder, 0.1, 0))
    world.set_controls(model.taps, model.closed)
    truth, meters = world.solve(kva).values, world.points.meters
    readings = dict(
        zip(world.points.names[meters][::20], truth[meters][::20].tolist(), strict=True)
    )
    telemetry = telemetry_of(case)
    telemetry.take(1, MeasurementsMessage(voltage_pu=readings))
    estimate = telemetry.estimate(1, cooling_kw)[1]
    assert abs(estimate.values - truth)[meters].mean() < abs(blind.values - truth)[meters].mean()


def test_an_old_reading_follows_the_devices_until_it_expires(case, cooling_kw):
    telemetry, seen = telemetry_of(case), []
    telemetry.take(0, MeasurementsMessage(voltage_pu={METER: 0.8}))
    for tick, share in ((0, 1), (100, 0.9), (OFFSET_TICKS + 1, 1)):
        telemetry.take(tick, MeasurementsMessage(current_a={LINE: 10.0}))
        seen.append(value(case, telemetry.estimate(tick, share * cooling_kw), METER))
    assert pytest.approx(seen[0]) == 0.8 and 0.8 < seen[1] < 0.85 and seen[2] > 0.9


@pytest.mark.parametrize(("required", "blind"), [((), False), ((METER,), True)])
def test_it_is_blind_without_a_fresh_required_point(case, cooling_kw, required, blind):
    telemetry = telemetry_of(case, required)
    assert telemetry.estimate(0, cooling_kw) is None
    telemetry.take(0, MeasurementsMessage(voltage_pu={METER: 1.0}))
    telemetry.take(3, MeasurementsMessage(voltage_pu={OTHER: 1.0}))
    assert (telemetry.estimate(BLIND_TICKS + 1, cooling_kw) is None) == blind
    assert telemetry.estimate(BLIND_TICKS + 4, cooling_kw) is None


def test_an_unknown_point_is_named_and_the_rest_are_used(case, cooling_kw):
    telemetry, regulator = telemetry_of(case), case.sites[0].feeder.regulators[0].name
    message = MeasurementsMessage(voltage_pu={LINE: 1.0, METER: 0.9}, taps={regulator: -3})
    with pytest.raises(MessageError, match=LINE):
        telemetry.take(0, message)
    estimate = telemetry.estimate(0, cooling_kw)
    assert (value(case, estimate, METER), estimate[1].taps[0]) == (pytest.approx(0.9), -3)


def test_a_packed_measurement_comes_back_exactly_or_is_refused(case, cooling_kw):
    site = case.sites[0]
    sent = site.network.copy().solve(site.loads.kva(cooling_kw, case.population.baseload_kw))
    points = site.limits.points
    packing = Packing(site.feeder, points)
    payload = packing.pack(77, sent)
    assert is_packed(payload) and not is_packed(b"\n {}")
    tick, got = packing.unpack(payload)
    assert tick == 77
    for name, values in vars(sent).items():
        np.testing.assert_array_equal(getattr(got, name), values)
    foreign = Packing(site.feeder, replace(points, names=points.names[::-1])).pack(77, sent)
    impossible = packing.pack(77, replace(sent, values=sent.values * np.nan))
    for bad in (payload[:-1], b"\x02" + payload[1:], foreign, impossible):
        with pytest.raises(MessageError):
            packing.unpack(bad)
