"""The online operator's tick: keep the model current, run each guard, and raise the alarms."""

from dataclasses import replace

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.fleet.state import FleetState
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.controller import Alarm, Decision, Situation
from operator_server.online import ramp_guard
from operator_server.online.exposure import ReachEstimate
from operator_server.online.limit_guard import LimitGuard
from operator_server.online.moves import Ledger, Moves
from operator_server.online.sensitivities import Sensitivities
from operator_server.online.timing import Timing
from operator_server.online.transformer_guard import TransformerGuard
from operator_server.territory import Territory

#: Holds are lifted at up to this share of the contract's ramp.
RELEASE_SHARE = 0.2
_DUTY_TICKS = 30
_LINEARISE_TICKS = 2 * TICKS_PER_HOUR
# Until a device first reports, it is taken for a large one.
_UNHEARD_KW = 7.0
_NEW_DEVICES_SHARE = 0.002

_WHAT = {
    "undervoltage": "The voltage at {} cannot be kept above its limit",
    "overvoltage": "The voltage at {} cannot be kept below its limit",
    "line": "The current in {} cannot be kept within its rating",
    "transformer": "The hourly load on {} cannot be kept within its rating",
}


class OnlineController:
    """Uses the feeder model, past and present measurements, and device reports. Nothing else."""

    def __init__(self, territory: Territory) -> None:
        self._territory = territory
        self._timing = Timing.of(territory)
        self._network = Network(territory.feeder)
        points = self._network.points
        self._limits = Limits.of(points, territory.min_voltage_pu, territory.max_voltage_pu)
        self._loads = MeterLoads(
            territory.feeder,
            territory.device_meters,
            territory.power_factor,
            territory.baseload_power_factor,
        )
        self._ledger = Ledger(len(territory.device_meters))
        self._ramp = ramp_guard.RampGuard(territory.contract)
        self._reach = ReachEstimate(territory.contract)
        self._transformers = TransformerGuard(territory, points)
        self._duty = np.zeros(len(territory.device_meters))
        self._model: tuple[Sensitivities, LimitGuard] | None = None
        self._modelled_kw = np.zeros(len(territory.device_meters))
        self._last_tick: int | None = None
        # Its own count of ticks, which no clock can make jump.
        self._tick = self._modelled_tick = self._waited_ticks = 0

    @property
    def hourly_record(self) -> Floats | None:
        """The last hour of transformer loading, to give back as `Territory.earlier_loading`."""
        hourly = self._transformers.hourly
        return None if hourly is None else hourly.minutes()

    def decide(self, situation: Situation) -> Decision:
        fleet, measurement = situation.fleet, situation.measurement
        if self._model is None and self._is_awaiting_reports(fleet):
            return replace(Decision.free(len(fleet)), suspend=True)
        sensitivities, limits = self._refresh(fleet, measurement)
        measured_tick = situation.tick - situation.measurement_age_ticks
        measured_on = fleet.on ^ (fleet.switched_tick >= measured_tick)

        contract = self._territory.contract
        reach = self._reach.update(fleet)
        moves = Moves(self._tick, fleet, self._ledger, self._timing)
        self._tick += 1
        if self._last_tick is not None:
            self._transformers.fill_gap(situation.tick - self._last_tick - 1, measurement.values)
        self._last_tick = situation.tick
        self._ramp.observe(fleet)
        self._transformers.guard(moves, measurement.values, measured_on, self._duty)
        if self._ramp.suspended:
            self._ramp.recover(moves, self._duty)
        limits.guard(moves, measurement, measured_on, self._duty, reach)
        moves.release_gently(RELEASE_SHARE * contract.ramp_kw, limits.fit)

        alarms = [ramp_guard.ALARM] if self._ramp.suspended else []
        alarms += [self._alarm(point, True) for point in self._transformers.beyond_help]
        alarms += [
            self._alarm(sensitivities.point[c], sensitivities.sign[c] > 0)
            for c in limits.beyond_help
        ]
        return moves.decision(self._ramp.suspended, tuple(alarms))

    def _is_awaiting_reports(self, fleet: FleetState) -> bool:
        """Load from a device that has yet to report would be taken for load that none can shed."""
        self._waited_ticks += 1
        return not fleet.present.all() and self._waited_ticks <= 2 * self._timing.late_ticks

    def _refresh(
        self, fleet: FleetState, measurement: Measurement
    ) -> tuple[Sensitivities, LimitGuard]:
        if self._model is not None and self._tick % _DUTY_TICKS:
            return self._model
        self._duty = fleet.duty()
        power_kw = np.where(fleet.power_kw > 0, fleet.power_kw, _UNHEARD_KW)
        if self._model is None or self._is_stale(self._model[0], power_kw, measurement.values):
            self._model = self._linearise(power_kw, measurement)
        return self._model

    def _is_stale(self, model: Sensitivities, power_kw: Floats, values: Floats) -> bool:
        limits = self._limits
        meters = limits.points.meters
        close = values > 0.9 * limits.high
        close[meters] = abs(np.minimum(values - limits.low, limits.high - values)[meters]) < 0.01
        return (
            self._tick - self._modelled_tick >= _LINEARISE_TICKS
            or bool((close & ~model.watched).any())
            or abs(power_kw - self._modelled_kw).sum() > _NEW_DEVICES_SHARE * power_kw.sum()
        )

    def _linearise(
        self, power_kw: Floats, measurement: Measurement
    ) -> tuple[Sensitivities, LimitGuard]:
        """At the top of the contract, where most limits bind and sensitivities are greatest."""
        territory = self._territory
        share = min(territory.contract.max_kw / power_kw.sum(), 1.0)
        self._network.set_controls(measurement.taps, measurement.closed)
        model = self._network.linearise(
            self._loads.kva(share * power_kw, territory.baseload_kw), territory.power_factor
        )
        self._modelled_kw, self._modelled_tick = power_kw, self._tick
        found = Sensitivities(
            model, self._limits, measurement.values, territory.device_meters, power_kw
        )
        return found, LimitGuard(territory, found, measurement.closed, self._timing)

    def _alarm(self, point: int, above: bool) -> Alarm:
        name = self._limits.points.names[point]
        what = _WHAT[self._limits.kind(point, above)].format(name)
        return Alarm("comfort", name, f"{what} without breaking a home's range or lockout.")
