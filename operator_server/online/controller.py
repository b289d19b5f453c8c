"""The online operator's tick, which runs the five stages in turn. See docs/online-safety.md."""

from dataclasses import replace
from functools import partial

import numpy as np

from device import wire
from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.loads import ENDURANCE_S, LoadTable, flexibility, load_table
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import NO_ROOM, Room
from feedersafe.ticks import TICK_S
from operator_server.controller import (
    NO_POINT,
    Decision,
    Situation,
    Snapshot,
    Suspension,
    unexplained,
)
from operator_server.feeder_model import FeederModel, feeder_model
from operator_server.online.admission import Refusals, lasting_kw
from operator_server.online.alarms import BrokenLimits
from operator_server.online.contract_watch import ContractWatch
from operator_server.online.corrective import correct_groups, correct_shared
from operator_server.online.forecast import NO_LIMIT, Added, Forecast, find_horizon
from operator_server.online.headroom import ALL, Bounds, Standing
from operator_server.online.loading_record import LoadingRecord
from operator_server.online.permits import Permits
from operator_server.online.sensitivities import TRANSFORMER, Sensitivities
from operator_server.online.tuning import Tuning
from operator_server.territory import Territory


class OnlineController:
    """Uses the feeder model, past and present measurements, and device reports. Nothing else."""

    def __init__(self, territory: Territory, tuning: Tuning | None = None) -> None:
        self._territory, self._tuning = territory, tuning or Tuning()
        self._horizon = find_horizon(territory, self._tuning)
        self._use(feeder_model(territory))

        # All that is remembered from tick to tick. A new model leaves it as it is.
        points, devices = self._model.limits.points, len(territory.device_meters)
        transformers = len(points.names[points.transformers])
        self._record = LoadingRecord(transformers, territory.earlier_loading)
        self._watch = ContractWatch(territory.contract, self._tuning)
        self._permits = Permits(devices, self._tuning)
        self._broken = BrokenLimits(len(self._limits), points.names, territory.relief)
        self._reason, self._explanations = np.full(devices, NO_POINT), unexplained(devices)
        #: The devices under a transformer that cannot afford a start, and those held for relief.
        self._no_starts, self._relieving = np.zeros((2, devices), bool)
        self._half_hour, self._mean_kw, self._relief_kw = NO_ROOM, 0.0, 0.0
        self._ticks, self._heard = 0, -1
        # The aggregator takes devices with no regard to their places, and so does the half hour.
        self._mixed = np.random.default_rng(0).permutation(devices)

    @property
    def suspension(self) -> Suspension:
        return self._watch.suspension

    @suspension.setter
    def suspension(self, saved: Suspension) -> None:
        self._watch.suspension = saved

    @property
    def hourly_record(self) -> Floats:
        """The last hour of transformer loading, to give back as `Territory.earlier_loading`."""
        return self._record.minutes()

    def snapshot(self) -> Snapshot:
        return Snapshot(self.suspension, self.hourly_record)

    def restore(self, snapshot: Snapshot) -> None:
        self.suspension = snapshot.suspension or self.suspension
        if (earlier := snapshot.hourly_record) is not None:
            self._record = LoadingRecord(earlier.shape[1], earlier)

    def decide(self, situation: Situation) -> Decision:
        territory, tuning, fleet = self._territory, self._tuning, situation.fleet
        points = self._model.limits.points
        if (len(fleet), len(situation.measurement.values)) != (
            len(self._reason),
            len(points.names),
        ):
            raise ValueError("this situation is not of the controller's territory")
        stale = bool(territory.feeder.timed_loads) and self._every(tuning.model_period_s)
        if stale:
            self._use(self._model.at(territory, situation.tick, situation.measurement))
        limits, bounds, table = self._limits, self._bounds, load_table(fleet, tuning.sigmas)
        heard = int(np.count_nonzero(table.present))
        grown = heard > (1 + tuning.fleet_growth) * self._heard
        surveying = self._record.add(
            situation.tick, situation.measurement.values[points.transformers]
        )
        surveying |= stale or grown
        for revision in situation.revisions:
            self._record.revise(*revision)

        free = np.ones(len(table), bool)
        if situation.doubtful_meters is not None:
            free = ~situation.doubtful_meters[territory.device_meters]
        measured_tick = situation.tick - situation.measurement_age_ticks
        forecast = Forecast(table, self._horizon, measured_tick, free)
        forecast.switchable &= forecast.on | ~self._no_starts
        added = forecast.added(limits)
        if surveying:
            self._heard = heard
            bounds.survey(table, added)
        bounds.take(situation.measurement, situation.sigma, forecast.measured_excess_kw)
        if surveying:
            self._record.look_ahead(bounds.usual_loading(added))
        standing = self._correct(forecast, bounds.find(forecast, added, self._record))

        headroom, in_force = standing.headroom, situation.hold_in_force
        refusals = self._permits.settle(limits, headroom, table, forecast, free, in_force)
        confirmed = in_force is None or self._permits.are_confirmed(
            limits, headroom, table, forecast, in_force, bounds.scales.one_device
        )
        self._explain(standing, refusals, forecast.switched_for, free)
        if surveying:
            short = (limits.kind == TRANSFORMER) & (headroom.near < bounds.scales.one_device)
            self._no_starts = limits.loading_any(np.flatnonzero(short))
            self._broken.look(limits, standing, tuning.alarm_sigmas * bounds.sigma)
        if grown or self._every(tuning.outlook_period_s):
            self._look_half_an_hour_ahead(fleet, table, added, free)
        self._ticks += 1

        breach, switched = self._watch.observe(situation.tick, fleet), forecast.on != table.on
        return Decision(
            self._permits.hold.copy(),
            self._reason.copy(),
            switch_on=np.flatnonzero(switched & forecast.on),
            switch_off=np.flatnonzero(switched & ~forecast.on),
            suspend=breach is not None,
            alarms=(*([breach] if breach else []), *self._broken.alarms),
            renew=confirmed,
            room=self._room(fleet, table, forecast),
            notes=self._broken.notes,
            explanations=self._explanations.copy(),
        )

    def _use(self, model: FeederModel) -> None:
        territory, tuning, self._model = self._territory, self._tuning, model
        self._limits = Sensitivities(model, territory.device_meters, tuning)
        self._bounds = Bounds(territory, model, self._limits, self._horizon, tuning)

    def _every(self, seconds: float) -> bool:
        return self._ticks % max(round(seconds / TICK_S), 1) == 0

    def _correct(self, forecast: Forecast, standing: Standing) -> Standing:
        """Make the operator's own switches: in small groups, then for the worst shared limits."""
        limits, least_effect = self._limits, self._tuning.least_effect
        if correct_groups(forecast, limits, standing.near_overshoot, least_effect):
            standing = self._bounds.find(forecast, forecast.added(limits), self._record)
        # Limits that are short together share most of their devices, so mending a few mends all.
        untried = np.array([limits.on_trunk, limits.far_per_kw > 0])
        for _ in range(self._tuning.corrective_rounds):
            overshoots = standing.near_overshoot, standing.far_overshoot
            worst = np.where(untried, [np.maximum(*each) for each in overshoots], 0)
            far, j = divmod(int(worst.argmax()), len(limits))
            if worst[far, j] <= 0:
                break
            untried[far, j], per_kw = False, limits.far_row(j) if far else limits.near_row(j)
            if correct_shared(forecast, j, per_kw, overshoots[far][:, j], least_effect):
                standing = self._bounds.find(forecast, forecast.added(limits), self._record)
        return standing

    def _explain(
        self, standing: Standing, refusals: Refusals, switched_for: Ints, free: Bools
    ) -> None:
        """Note the limit behind each refusal and each switch, and how that limit stands."""
        limits, headroom = self._limits, standing.headroom
        limit = np.where(switched_for == NO_LIMIT, refusals.limit, switched_for)
        devices = np.flatnonzero(limit != NO_LIMIT)
        j, found = limit[devices], self._explanations
        far = np.maximum(headroom.by_rating[ALL, j], headroom.by_tolerance[ALL, j])
        switched_near = (headroom.near[j] < far) | (limits.kind[j] == TRANSFORMER)
        near = np.where(switched_for[devices] == NO_LIMIT, refusals.near[devices], switched_near)
        bound = np.where(near, standing.near_bound[j], standing.far_bound[j])
        unit = np.where(limits.kind[j] == TRANSFORMER, self._horizon.run_s / 3600, 1.0)
        self._reason[devices], found["kind"][devices] = limits.point[j], limits.kind[j]
        found["value"][devices] = limits.sign[j] * standing.value[j]
        found["bound"][devices] = limits.sign[j] * bound
        found["headroom"][devices] = unit * np.where(near, headroom.near[j], far)
        self._relieving[devices] = standing.no_control[j] > limits.rating[j]
        # A home whose records are in doubt is held for its own meter, whatever its limits allow.
        self._reason[~free], found["kind"][~free] = self._territory.device_meters[~free], -1

    def _look_half_an_hour_ahead(
        self, fleet: FleetState, table: LoadTable, added: Added, free: Bools
    ) -> None:
        headroom, order = self._bounds.at_mean(added), self._mixed[free[self._mixed]]
        admitted_kw = partial(lasting_kw, self._limits, order, headroom)
        homes = flexibility(fleet, ENDURANCE_S, self._horizon.lockout_s)
        self._mean_kw = float(table.mean_kw.sum())
        self._half_hour = replace(
            NO_ROOM,
            half_hour_up_kw=admitted_kw(table.power_kw - table.mean_kw),
            half_hour_down_kw=admitted_kw(-table.mean_kw),
            withheld_up_kw=max(float(homes.up_kw.sum()) - admitted_kw(homes.up_kw), 0.0),
            withheld_down_kw=max(float(homes.down_kw.sum()) - admitted_kw(-homes.down_kw), 0.0),
        )

    def _room(self, fleet: FleetState, table: LoadTable, forecast: Forecast) -> Room:
        hold, half_hour = self._permits.hold, self._half_hour
        usable_kw = table.power_kw * (table.switchable & (forecast.on == table.was_on))
        usable_kw *= hold == wire.FREE
        if self._territory.relief:
            taken_kw = float((table.mean_kw - table.now_kw) @ self._relieving)
            self._relief_kw += (taken_kw - self._relief_kw) * TICK_S / self._tuning.relief_memory_s
        above_mean_kw = fleet.total_kw - self._mean_kw
        return replace(
            half_hour,
            up_kw=float(usable_kw @ ~forecast.on),
            down_kw=float(usable_kw @ forecast.on),
            half_hour_up_kw=max(half_hour.half_hour_up_kw - above_mean_kw, 0.0),
            half_hour_down_kw=max(half_hour.half_hour_down_kw + above_mean_kw, 0.0),
            relief_kw=max(self._relief_kw, 0.0),
        )
