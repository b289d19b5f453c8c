"""A true feeder, and an operator that is sent readings of it but is not told its other loads."""

import json
from functools import cache

import numpy as np

from feedersafe.fleet.view import FleetView
from feedersafe.server.messages import MeasurementsMessage
from operator_server.controller import Decision
from operator_server.estimation.estimator import Estimator
from operator_server.operator import Operator
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory
from tests.aggregator_server.fleets import reports

METER, OTHER, LINE = "meter_8_6_5", "meter_8_6_4", "trunk_5.C"
END = "trunk_8.C"


@cache
def case():
    return Case.prepare(load_scenario(minutes=1, as_is=True))


class Watching:
    """Unlike `NoSafety`, it is given an estimate in a simulation."""

    def decide(self, situation):
        self.situation = situation
        return Decision.free(len(situation.fleet))


class Feeder:
    """The truth, and an operator that is sent readings of it. Devices draw 5 kW."""

    def __init__(self, required=(), other=1.0):
        self.site, count = case().sites[0], len(case().population)
        self.estimator = Estimator(territory(case(), self.site), required)
        self.operator = Operator(Watching(), FleetView(count), self.estimator)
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

    def alarms(self):
        return {alarm.kind: alarm for alarm in self.orders.alarms}
