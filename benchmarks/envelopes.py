"""Per-home operating envelopes, renewed every 5 minutes: a baseline for the online operator.

An envelope that is shared out equally is smaller than one air conditioner, and would leave the
aggregator nothing. So this gives whole envelopes to as many homes as the feeder can carry, the most
urgent first, with the others at their mean load. Between renewals the utility does nothing.
"""

import numpy as np

from device import wire
from feedersafe.powerflow import Network
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.radial import RadialModel, Sections
from operator_server.controller import Decision, Situation
from operator_server.online.constraints import Constraints
from operator_server.online.groups import Groups
from operator_server.online.permits.rule import Permits
from operator_server.online.tuning import Tuning
from operator_server.online.turns import Turns
from operator_server.territory import Territory

RENEWAL_TICKS = 150


class Envelopes:
    def __init__(self, territory: Territory) -> None:
        network, devices = Network(territory.feeder), len(territory.device_meters)
        kva = territory.meter_kva(None, territory.usual_devices_kw)
        network.settle(kva)
        points, tuning = network.points, Tuning()
        model = RadialModel(
            Sections(territory.feeder, points),
            network.linearise(kva, territory.power_factor),
            np.maximum(territory.usual_devices_kw, 1),
        )
        limits = Limits.of(points, territory.min_voltage_pu, territory.max_voltage_pu)
        self._of = Constraints(model, limits, territory.device_meters, tuning)
        self._permits = Permits(self._of, tuning)
        point = np.arange(points.transformers.start, points.transformers.stop)
        rows = [self._of.below(each) for each in point]
        self._transformers = Groups(point, np.ones(len(point), bool), rows, devices)
        self._standing, self._renewed_tick = Decision.free(devices), -RENEWAL_TICKS

    def decide(self, situation: Situation) -> Decision:
        # Until nearly every device has been heard, it is worked out again in every tick.
        if situation.tick - self._renewed_tick >= RENEWAL_TICKS:
            self._standing = self._allot(situation)
            if situation.fleet.present.mean() > 0.98:
                self._renewed_tick = situation.tick
        return self._standing

    def _allot(self, situation: Situation) -> Decision:
        fleet, of, duty = situation.fleet, self._of, situation.fleet.duty()
        to_mean_kw = of.by_meter(fleet.power_kw * (duty - fleet.on))
        values = situation.measurement.values + of.model.apply(to_mean_kw)
        room = of.limit - of.margin - of.signed(values)
        decision = Decision.free(len(fleet))
        for bit, change_kw, due_s in (
            (wire.NO_ON, fleet.power_kw * (1 - duty), fleet.time_to_upper_limit_s()),
            (wire.NO_OFF, -fleet.power_kw * duty, fleet.time_to_lower_limit_s()),
        ):
            turns = Turns(due_s.argsort(kind="stable"), change_kw, decision.reason)
            fitting = np.ones(len(fleet), bool)
            self._transformers.admit(turns, fitting, 1 - values[self._transformers.point])
            self._permits.admit(turns, fitting, room)
            decision.hold[~fitting] |= bit
        return decision
