"""Keeping a home out of a peak event where its service transformer could not carry the way back.

A home that has been let get warm will cool down again. If its occupant overrides the event, it does
so in one run of about an hour, which nobody can stop. Let a be what a kW at the home adds to its
transformer's loading. That run adds

    run = a · (power − mean power)

to the hourly mean. Where that would overload the transformer, the only safe course is that
the home never gets warm. So the operator shelters it: the aggregator may not switch it, and the
operator starts it at the top of its occupant's own deadband, as its thermostat would have.
"""

from dataclasses import replace

import numpy as np

from device import wire
from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.state import FleetState
from operator_server.controller import NO_POINT, Decision, Situation
from operator_server.feeder_model import feeder_model
from operator_server.online import OnlineController
from operator_server.online.tuning import Tuning
from operator_server.territory import Territory

#: A run that adds less of a rating than this is lost among the neighbours' own cycles.
_LEAST_RUN = 0.15


class ShelteringController(OnlineController):
    """The online operator, with that rule laid over its decisions."""

    def __init__(self, territory: Territory, tuning: Tuning | None = None) -> None:
        super().__init__(territory, tuning)
        devices = len(territory.device_meters)
        self._first_transformer = feeder_model(territory).limits.points.transformers.start
        self._transformer, self._per_kw = _service_transformers(territory)
        #: The width of each deadband when it was last seen normal, and whether it is so now.
        self._own_width_c, self._normal = np.full(devices, np.inf), np.zeros(devices, bool)
        self._sheltered = np.zeros(devices, bool)

    def decide(self, situation: Situation) -> Decision:
        decision, fleet = super().decide(situation), situation.fleet
        if (entering := fleet.widened & self._normal).any():
            self._sheltered |= entering & self._is_at_risk(fleet)
        self._sheltered &= fleet.widened
        self._normal = fleet.present & ~fleet.widened
        np.subtract(fleet.high_c, fleet.low_c, out=self._own_width_c, where=self._normal)
        if not self._sheltered.any():
            return decision
        warm = fleet.temperature_c >= fleet.low_c + self._own_width_c
        starts = np.flatnonzero(self._sheltered & warm & fleet.can_start)
        return replace(
            decision,
            hold=np.where(self._sheltered, wire.BLOCKED, decision.hold),
            reason=np.where(self._sheltered, self._transformer, decision.reason),
            switch_on=np.union1d(decision.switch_on, starts),
        )

    def _is_at_risk(self, fleet: FleetState) -> Bools:
        run = self._per_kw * fleet.power_kw * (1 - fleet.duty())
        # A tank is full again within a fraction of that hour.
        at_risk = (run > _LEAST_RUN) & ~fleet.slow & ~fleet.water_heater
        # Minutes of which nothing is known are NaN.
        hourly = np.ma.masked_invalid(self.hourly_record).mean(axis=0).filled(0.0)
        own_hourly = hourly[self._transformer[at_risk] - self._first_transformer]
        at_risk[at_risk] = own_hourly + run[at_risk] > self._territory.transformer_limit
        return at_risk


def _service_transformers(territory: Territory) -> tuple[Ints, Floats]:
    """For each device: the point of the transformer that it loads most, and its a."""
    model, meters = feeder_model(territory), len(territory.feeder.meters)
    points, per_kw = np.full(meters, NO_POINT), np.zeros(meters)
    for point in range(len(model.limits.low))[model.limits.points.transformers]:
        row = model.radial.row(point)
        points[row > per_kw], per_kw = point, np.maximum(row, per_kw)
    return points[territory.device_meters], per_kw[territory.device_meters]
