"""The estimator against a true feeder, whose other loads and model it is not told."""

import json
from functools import cache

import numpy as np
import pytest

from feedersafe.feeder.topology import Topology
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.view import FleetView
from feedersafe.server.messages import MeasurementsMessage, MessageError
from operator_server.controller import NoSafety
from operator_server.estimation.estimator import FRESH_TICKS, Estimator
from operator_server.operator import Operator
from simulator.engine.simulation import make_controllers, make_loop
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory
from tests.aggregator_server.fleets import reports

METER, OTHER, LINE = "meter_8_6_5", "meter_8_6_4", "trunk_5.C"
END = "trunk_8.C"


@cache
def case():
    return Case.prepare(load_scenario(minutes=1, as_is=True))


class Feeder:
    """The truth, and an operator that is sent readings of it. Devices draw 5 kW."""

    def __init__(self, required=(), other=1.0):
        self.site, count = case().sites[0], len(case().population)
        self.estimator = Estimator(territory(case(), self.site), required)
        self.operator = Operator(NoSafety(), FleetView(count), self.estimator)
        self.network, self.names = self.site.network.copy(), self.site.limits.points.names
        self.other_kw = other * case().population.baseload_kw
        self.on, self.tick, self.switched = case().start.on, 10_000, np.full(count, 9000)

    def kva(self):
        return self.site.loads.kva(5.0 * self.on, self.other_kw)

    def truth(self, name=None):
        values = self.network.solve(self.kva()).values
        return values if name is None else values[self.names.index(name)]

    def scada(self):
        self.truth()
        head, feeder = self.network.head(), self.site.feeder
        heads = [f"head.{phase}" for phase in "ABC"]
        return {
            "power_kw": dict(zip(heads, head.kva.real.tolist(), strict=True)),
            "power_kvar": dict(zip(heads, head.kva.imag.tolist(), strict=True)),
            "taps": {
                r.name: int(t) for r, t in zip(feeder.regulators, self.network.taps, strict=True)
            },
            "closed": {
                c.name: bool(x) for c, x in zip(feeder.capacitors, self.network.closed, strict=True)
            },
        }

    def send(self, tick=None, **fields):
        payload = json.dumps(fields).encode()
        self.estimator.take(tick or self.tick, MeasurementsMessage.decode(payload, 10**6))

    def switch(self, on):
        self.switched[on != self.on] = self.tick - 1
        self.on = on

    def run(self, ticks=1, scada=True):
        for _ in range(ticks):
            if scada:
                self.send(**self.scada())
            since_s = 2 * (self.tick - self.switched)
            told = reports(self.tick, np.full(len(self.on), 22.0), self.on, since_s=since_s)
            self.orders = self.operator.tick(self.tick, outdoor_c=32.0, reports=told)
            self.tick += 1
        return self.operator.estimate

    def value(self, name):
        return self.operator.measurement.values[self.names.index(name)]


def test_a_fresh_reading_is_taken_as_it_is_and_an_older_one_does_not_undo_it():
    feeder = Feeder()
    feeder.send(voltage_pu={METER: 0.9}, current_a={LINE: 10.0})
    estimate = feeder.run(scada=False)
    rating = next(b.rating for b in feeder.site.feeder.branches if b.name == "trunk_5")
    assert feeder.value(METER) == pytest.approx(0.9, abs=0.002)
    assert feeder.value(LINE) == pytest.approx(10 / rating, abs=0.03)
    read, unread = (feeder.names.index(name) for name in (METER, OTHER))
    assert (estimate.age_s[read], estimate.age_s[unread]) == (0, np.inf)
    assert estimate.sigma[read] > 10 * estimate.sigma[unread]
    feeder.send(feeder.tick - 3, voltage_pu={METER: 1.1})
    feeder.run(scada=False)
    assert feeder.value(METER) == pytest.approx(0.9, abs=0.002)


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
    both = Reports.join([told, Reports(np.array([device]), late.records)])
    stale_pu = feeder.operator.measurement.values[meter]
    feeder.operator.tick(feeder.tick, outdoor_c=32.0, reports=both)
    feeder.tick += 1
    feeder.run(3, scada=False)
    assert abs(stale_pu - feeder.truth()[meter]) > 0.003
    assert feeder.operator.estimate.age_s[meter] == 8
    assert feeder.operator.measurement.values[meter] == pytest.approx(
        feeder.truth()[meter], abs=7e-4
    )


def test_in_the_utility_world_errors_are_within_the_uncertainty_and_nothing_else_is_known():
    world = Case.prepare(load_scenario(profile="utility", minutes=8, amplitude=0.2))
    known = territory(world, world.sites[0])
    assert (known.loss, known.earlier_loading, np.ptp(known.baseload_kw)) == (0, None, 0)
    loop, points, errors = (
        make_loop(world, make_controllers(world)),
        world.sites[0].limits.points,
        [],
    )
    for step in range(len(world.timeline)):
        truth = loop.plant.measurements[0].values
        loop.step()
        if step > 30:
            estimate = loop.operators[0].estimate
            errors.append([abs(estimate.measurement.values - truth), estimate.sigma])
    error, sigma = np.moveaxis(np.array(errors), 1, 0)
    for part in (points.meters, points.lines, points.transformers):
        assert 0.88 < (error <= 2 * sigma + 1e-4)[:, part].mean() < 0.999
    assert np.sqrt((error[:, points.meters] ** 2).mean()) < 0.003
    assert known.feeder.impedance_scale != world.sites[0].feeder.impedance_scale
