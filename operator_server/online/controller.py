"""The online operator's tick: find each limit's room, make what it must, and grant permits."""

from contextlib import suppress
from functools import cache

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.sources import collector_paused
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Room
from feedersafe.native import kernel
from feedersafe.powerflow import Linearisation, Network
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.radial import RadialModel, Sections
from feedersafe.powerflow.radial.sweep import add_load, change_at, sweep
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.controller import Alarm, Decision, Situation
from operator_server.online.budgets import Budgets
from operator_server.online.constraints import Constraints
from operator_server.online.contract_watch import ContractWatch, Suspension
from operator_server.online.control_steps import ControlSteps
from operator_server.online.loading_record import LoadingRecord
from operator_server.online.outlook import Outlook, Timing, settled
from operator_server.online.permits.holds import Holds
from operator_server.online.permits.rule import Permits
from operator_server.online.rooms import Rooms
from operator_server.online.tuning import Tuning
from operator_server.online.turns import Turns
from operator_server.territory import Territory

# Where loads and PV follow the time, flows can turn round, and the model is made again this often.
_MODEL_TICKS = TICKS_PER_HOUR // 2
_HALF_HOUR_S = 1800.0
# The half hour ahead is worked out this often, and whenever this share more devices are heard.
_OUTLOOK_TICKS, _GROWTH = 60, 0.02
# A load that wanders over some ten minutes keeps this share of its spread in an hour's mean.
_HOURLY_SPREAD = 0.55
# The variance of a home that cycles unseen: 5.6 kW for a third of the time.
_UNSEEN_KW2 = 7.0
_WHAT = {
    "undervoltage": "The voltage at {} cannot be kept above its limit",
    "overvoltage": "The voltage at {} cannot be kept below its limit",
    "line": "The current in {} cannot be kept within its rating",
    "transformer": "The hourly load on {} cannot be kept within its rating",
}


class OnlineController:
    """Uses the feeder model, past and present measurements, and device reports. Nothing else."""

    @collector_paused()
    def __init__(self, territory: Territory, tuning: Tuning | None = None) -> None:
        self._territory, self._tuning = territory, tuning or Tuning()
        self._timing = Timing.of(territory, self._tuning)
        self._network = Network(territory.feeder)
        points = self._network.points
        self._sections = Sections(territory.feeder, points)
        self._limits = Limits.of(points, territory.min_voltage_pu, territory.max_voltage_pu)
        self._watch = ContractWatch(territory.contract)
        self._holds = Holds(len(territory.device_meters), territory.contract.ramp_kw, self._tuning)
        self._record = LoadingRecord(
            len(points.names[points.transformers]), territory.earlier_loading
        )
        self._unseen = np.array([meter.unseen_homes for meter in territory.feeder.meters])
        self._occupied = territory.setpoint_step_c > 0 or territory.opt_outs or self._unseen.any()
        self._alone_for: Ints | None = None
        #: How many devices the last survey knew of.
        self._surveyed = -1
        self._age, self._alarm = 0, cache(self._make_alarm)
        self._network.settle(territory.meter_kva(None, territory.usual_devices_kw))
        self._build_model(None)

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

    def decide(self, situation: Situation) -> Decision:
        fleet, measurement, tuning = situation.fleet, situation.measurement, self._tuning
        fresh = bool(self._territory.feeder.timed_loads) and self._age % _MODEL_TICKS == 0
        if fresh:
            self._network.set_controls(measurement.taps, measurement.closed)
            self._build_model(situation.tick)
        self._age += 1
        of, transformers = self._constraints, self._limits.points.transformers
        grown = int(np.count_nonzero(fleet.present)) > (1 + _GROWTH) * self._surveyed
        surveying = self._record.add(situation.tick, measurement.values[transformers])
        surveying |= fresh or grown
        for revision in situation.revisions:
            self._record.revise(*revision)
        values, sigma = self._settled_values(situation), situation.sigma
        if surveying:
            self._survey(fleet, values, sigma)
        outlook = Outlook(fleet, self._duty, self._timing, self._alone_for)
        if surveying:
            self._rooms.survey(outlook, values)

        budget_room = self._budgets.spend(outlook, self._record)
        error = (
            self._unwarned if sigma is None else tuning.sigmas * sigma[of.point] + self._unwarned
        )
        steps = self._steps.allowance(measurement)
        rooms, near_room = self._rooms.make(outlook, values, error, steps)
        local = (of.neighbours, near_room), (self._budgets.groups, budget_room)
        self._holds.settle(fleet, outlook, situation.hold_in_force, (self._permits, rooms), local)
        # A thermostat could add one device anyway, so no lease would keep that out.
        at_stake = self._holds.at_stake
        assured = at_stake is None or (at_stake <= rooms.full + self._one_device).all()
        if grown or self._age % _OUTLOOK_TICKS == 0:
            self._sustained_kw = self._sustained(outlook)

        breach = self._watch.observe(situation.tick, fleet)
        return Decision(
            self._holds.hold.copy(),
            self._holds.reason.copy(),
            *outlook.switches(),
            suspend=breach is not None,
            alarms=(*([breach] if breach else []), *self._alarms()),
            renew=bool(assured),
            room=self._room(fleet),
        )

    def _build_model(self, tick: int | None) -> None:
        territory, tuning = self._territory, self._tuning
        meters = len(territory.feeder.meters)
        homes = np.bincount(territory.device_meters, minlength=meters).astype(float)
        exact = self._linearise(tick, homes)
        model = RadialModel(self._sections, exact, np.maximum(homes, 1))
        of = self._constraints = Constraints(model, self._limits, territory.device_meters, tuning)
        self._budgets = Budgets(of, self._limits.points, self._timing)
        self._permits = Permits(of, tuning)
        self._rooms = Rooms(of, self._permits.reach_per_kw(), territory.contract, tuning)
        swing_kw = homes * territory.contract.ramp_kw / homes.sum()
        self._steps = ControlSteps(territory.feeder, exact, of, swing_kw, self._timing.lead_s)
        wander_kw = territory.baseload_wander * territory.baseload_kw
        self._wander = np.sqrt(
            model.variance(of.by_meter(wander_kw**2) + _UNSEEN_KW2 * self._unseen)
        )

    def _linearise(self, tick: int | None, homes: Floats) -> Linearisation:
        """At the top of the contract, where effects are greatest, if the feeder can carry that."""
        territory, network = self._territory, self._network
        network.set_time(None if tick is None else territory.time_at(tick))
        each_kw = territory.contract.max_kw / len(territory.device_meters)
        for share in (1.0, 0.5):
            with suppress(PowerFlowError):
                kva = territory.meter_kva(tick, share * each_kw * homes)
                return network.linearise(kva, territory.power_factor)
        return network.linearise(territory.meter_kva(tick, 0 * homes), territory.power_factor)

    def _settled_values(self, situation: Situation) -> Floats:
        """The measurement, carried on to when this tick's thermostats have acted."""
        measured_tick = situation.tick - situation.measurement_age_ticks
        values = situation.measurement.values.astype(float)
        _carry_on(self._constraints, situation.fleet, measured_tick, values)
        return values

    def _survey(self, fleet: FleetState, values: Floats, sigma: Floats | None) -> None:
        """What changes slowly."""
        budgets, tuning, groups = self._budgets, self._tuning, self._budgets.groups
        self._duty, self._surveyed = fleet.duty(), int(np.count_nonzero(fleet.present))
        self._one_device = self._constraints.largest_per_kw * fleet.power_kw.max()
        # An occupant, or a home with no device of ours, can switch with no warning.
        self._unwarned = self._one_device * self._occupied
        other = values[groups.point] - groups.total(fleet.power_kw * settled(fleet))
        usual = other + groups.total(fleet.power_kw * self._duty)
        doubt = 0.0 if sigma is None else tuning.hourly_sigmas * sigma
        doubt = np.maximum(doubt, self._wander)[groups.point]
        margin = tuning.transformer_margin + _HOURLY_SPREAD * doubt
        budgets.survey(self._record, other, usual, margin)
        if self._territory.opt_outs:
            self._alone_for = budgets.find_trapped(fleet, usual + margin, tuning.least_swing)
        over = groups.point[self._record.known_mean() > 1]
        self._overloads = [self._alarm(point, True) for point in over.tolist()]

    def _sustained(self, outlook: Outlook) -> tuple[float, float]:
        """The least and the most that the feeder can carry of the fleet for half an hour."""
        rooms, duty, power_kw = self._rooms, outlook.duty, outlook.power_kw
        # A budget's room is for one lockout, and a home can run on for only so long.
        runs = max(np.minimum(outlook.due_s[0], _HALF_HOUR_S).mean() / self._budgets.start_s, 1)
        room = np.maximum(rooms.limit - rooms.at_mean, 0) + self._constraints.reserve
        found = []
        for change_kw in (-power_kw * duty, power_kw * (1 - duty)):
            turns = Turns(self._constraints.weakest_first, change_kw, np.empty(len(duty), np.int64))
            fitting = np.ones(len(duty), bool)
            self._budgets.groups.admit(turns, fitting, self._budgets.room_for_starts() / runs)
            self._permits.admit(turns, fitting, room)
            found.append(float((power_kw * duty + change_kw * fitting).sum()))
        return found[0], found[1]

    def _room(self, fleet: FleetState) -> Room:
        (down_kw, up_kw), (least_kw, most_kw) = self._holds.usable_kw.tolist(), self._sustained_kw
        return Room(
            up_kw=up_kw,
            down_kw=down_kw,
            half_hour_up_kw=max(most_kw - fleet.total_kw, 0.0),
            half_hour_down_kw=max(fleet.total_kw - least_kw, 0.0),
        )

    def _alarms(self) -> list[Alarm]:
        of, rooms = self._constraints, self._rooms
        unmet = (rooms.out_of_reach | rooms.broken).nonzero()[0]
        above = (of.sign[unmet] > 0).tolist()
        return [*self._overloads, *map(self._alarm, of.point[unmet].tolist(), above)]

    def _make_alarm(self, point: int, above: bool) -> Alarm:
        name = self._limits.points.names[point]
        what = _WHAT[self._limits.kind(point, above)].format(name)
        return Alarm("comfort", name, f"{what} without breaking a home's range or lockout.")


@kernel
def _carry_on(of: Constraints, fleet: FleetState, measured_tick: int, values: Floats) -> None:
    tree = of.model.product
    if len(values) != len(tree.inlet) + len(tree.flow_nodes) or len(fleet.on) != len(of.inlets):
        raise ValueError("this situation is not of the controller's territory")
    tree.through.fill(0.0)
    for d in range(len(fleet.on)):
        switching = fleet.starting[d] | fleet.stopping[d]
        if switching != (fleet.switched_tick[d] >= measured_tick):
            way = 1.0 if fleet.on[d] ^ switching else -1.0
            add_load(tree, of.inlets[d], way * fleet.power_kw[d], 0.0)
    sweep(tree, False)
    for point in range(len(values)):
        values[point] += change_at(tree, point, False)[0]
