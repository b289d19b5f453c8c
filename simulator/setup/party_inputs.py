"""What each party is told about a case, and no more: in `simulate`, `live` and the testbed."""

from dataclasses import asdict, replace
from typing import Any
from weakref import finalize

import numpy as np

from aggregator_server.aggregator import target_kw
from aggregator_server.market.commitments import PeakEvent, Schedule
from aggregator_server.market.control_group import draw
from aggregator_server.market.terms import Terms
from aggregator_server.tracking.tracker import FleetFacts
from feedersafe.arrays import Bools, Floats
from feedersafe.choices import sees_devices
from feedersafe.feeder import Feeder
from feedersafe.fleet.contract import REGD_STEP, USUAL_SPEC, Contract, DeviceSpec
from feedersafe.fleet.thermal import EVERY
from feedersafe.fleet.view import DEFAULT_DELAY_S, FleetView, round_trip_ticks
from feedersafe.powerflow.model_error import (
    with_impedance_error,
    with_wrong_meters,
    with_wrong_phases,
)
from feedersafe.ticks import TICK_S
from operator_server.territory import USUAL_BASELOAD_KW, Territory
from simulator.scenario import SETPOINT_STEP_UC
from simulator.setup.case import Case
from simulator.setup.loaded_feeder import LoadedFeeder
from simulator.setup.meter_history import past_intervals
from simulator.setup.random_streams import Purpose, stream
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS, event_ticks

#: A contract leaves this much room over what a perfect tracker needs.
RAMP_ALLOWANCE = 1.25

_territories: dict[tuple[int, str], Territory] = {}


def is_untold(case: Case) -> bool:
    """Whether the servers get only a deployment's messages, and nothing of the world's settings."""
    return case.scenario.profile == "utility"


def fleet_facts(case: Case) -> FleetFacts:
    population, untold = case.population, is_untold(case)
    duty = population.duty(float(case.timeline.outdoor_c.mean()))
    if case.heaters:
        duty = case.fleet.joined(duty, case.heaters.mean_kw / case.heaters.rated_kw)
    weights = duty if duty.any() and not untold else None
    return FleetFacts(
        devices=len(case.fleet),
        baseline_kw=float(case.timeline.baseline_kw.mean()),
        mean_power_kw=float(np.average(case.fleet.rated_kw, weights=weights)),
        lockout_s=case.conditions.lockout_s,
        max_delay_s=DEFAULT_DELAY_S if untold else case.conditions.max_delay_s,
        ramp_kw=sum(contract(case, site).ramp_kw for site in case.sites),
    )


def terms(case: Case) -> Terms:
    scenario, contracts = case.scenario, [contract(case, site) for site in case.sites]
    return Terms(
        amplitude=None if scenario.amplitude == "auto" else scenario.amplitude,
        least_kw=sum(one.min_kw for one in contracts),
        most_kw=sum(one.max_kw for one in contracts),
        event_allowance_c=case.conditions.event_allowance_c,
        lockout_s=case.conditions.lockout_s,
        origin=FIRST_TICK + LEAD_IN_TICKS,
        control_group=scenario.event.control_group if scenario.event else 0.0,
        control_group_seed=scenario.seed,
    )


def control_group(case: Case) -> Bools:
    """The homes that the aggregator draws to sit out the case's event."""
    if not (case.scenario.event and case.scenario.event.control_group):
        return np.zeros(len(case.population), bool)
    told, start = terms(case), schedule(case).events[0].start
    return draw(case.population.names, told.control_group, told.control_group_seed, start)


def schedule(case: Case) -> Schedule:
    if case.schedule is not None:
        return case.schedule
    if (event := case.scenario.event) is None or case.scenario.tracker == "none":
        return Schedule()
    ticks, zero = event_ticks(event), FIRST_TICK + LEAD_IN_TICKS
    return Schedule((), (PeakEvent(zero + ticks.start, zero + ticks.stop, event.reduction_kw),))


def told_baseline_kw(case: Case, step: int) -> float | None:
    """An aggregator that plans for itself is told none, if it hears the devices."""
    forecasts = case.scenario.self_planned and sees_devices(case.scenario.tracker)
    return None if forecasts else float(case.timeline.baseline_kw[step]) or None


def told_assigned_kw(case: Case, step: int) -> float | None:
    """Nothing is sold while the fleet is idle. None leaves the amount to the aggregator."""
    return None if case.timeline.baseline_kw[step] else 0.0


def recorded_feeder(case: Case, site: LoadedFeeder) -> Feeder:
    """The feeder as its operator's records have it. The world keeps the true one."""
    world, seed = case.conditions, case.scenario.seed
    feeder = with_impedance_error(site.feeder, world.impedance_error, seed, world.impedance_bias)
    feeder = with_wrong_meters(feeder, world.wrong_meter_share, stream(seed, Purpose.WRONG_METERS))
    return with_wrong_phases(feeder, world.wrong_phase_share, stream(seed, Purpose.WRONG_PHASES))


def territory(case: Case, site: LoadedFeeder) -> Territory:
    """It is made once for a case, so that the controller and the estimator share one model."""
    key = id(case), site.name
    if key not in _territories:
        _territories[key] = _make_territory(case, site)
        finalize(case, _territories.pop, key)
    return _territories[key]


def _make_territory(case: Case, site: LoadedFeeder) -> Territory:
    scenario, world = case.scenario, case.conditions
    # A home's other load goes with the first of its devices.
    has_baseload = case.fleet.first_of_home[site.devices]
    known = Territory(
        feeder=recorded_feeder(case, site),
        device_meters=case.fleet.meter[site.devices],
        baseload_kw=case.population.baseload_kw[case.fleet.home[site.devices]] * has_baseload,
        contract=contract(case, site),
        power_factor=scenario.houses.power_factor,
        baseload_power_factor=scenario.houses.baseload_power_factor,
        min_voltage_pu=scenario.min_voltage_pu,
        max_voltage_pu=scenario.max_voltage_pu,
        lockout_s=world.lockout_s,
        max_delay_s=world.max_delay_s,
        loss=world.loss,
        sensor_error_c=world.sensor_step_c / 2 + 3 * world.sensor_noise_c,
        baseload_wander=world.baseload_wander,
        setpoint_step_c=SETPOINT_STEP_UC / 1e6 if world.setpoint_changes_per_hour else 0.0,
        opt_outs=world.opt_outs_per_hour > 0,
        earlier_loading=site.earlier_loading,
        tick_zero=case.time_at(-FIRST_TICK),
        relief=scenario.operator.relief,
        transformer_limit=scenario.transformer_limit,
    )
    if world.telemetry == "whole":
        return known
    # It knows what a deployment's settings say by default, and what its meters have told it.
    return replace(
        known,
        baseload_kw=np.where(has_baseload, USUAL_BASELOAD_KW, 0.0),
        max_delay_s=DEFAULT_DELAY_S,
        loss=0.0,
        baseload_wander=0.25,
        earlier_loading=None,
        past_intervals=past_intervals(case, [each.name for each in case.sites].index(site.name)),
    )


def contract(case: Case, site: LoadedFeeder) -> Contract:
    """The feeder's share of the regulation sold. It depends on the amplitude, not the signal.

    Water heaters may draw from nothing to twice their mean, since their baseline moves with their
    backlog.
    """
    scenario, baseline_kw, tanks_kw = case.scenario, case.timeline.baseline_kw, 0.0
    if heaters := case.heaters:
        baseline_kw = baseline_kw[LEAD_IN_TICKS:] - heaters.baseline_kw
        own = case.by_home(heaters.mean_kw)[site.houses].sum() / heaters.mean_kw.sum()
        tanks_kw = float(own * heaters.highest_kw)
    mean_kw = case.population.mean_kw(float(case.timeline.outdoor_c.mean()))
    sizes_kw = mean_kw if mean_kw.any() else case.population.electric_kw
    share = sizes_kw[site.houses].sum() / sizes_kw.sum()
    ramp = scenario.contract_ramp or RAMP_ALLOWANCE * REGD_STEP * scenario.contract_amplitude
    least_kw = 0 if scenario.contract_ramp else _least_ramp_kw(case.fleet.rated_kw[site.devices])
    return Contract(
        ramp_kw=float(max((share * baseline_kw.max() + tanks_kw) * ramp, least_kw)),
        min_kw=0.0
        if case.has_event
        else float(target_kw(share * baseline_kw.min(), scenario.contract_amplitude, 1.0)),
        max_kw=float(target_kw(share * baseline_kw.max(), scenario.contract_amplitude, -1.0))
        + 2 * tanks_kw,
    )


def _least_ramp_kw(electric_kw: Floats) -> float:
    """Even a flat target takes some switching, to offset the thermostats' own."""
    return max(0.01 * float(electric_kw.sum()), 3 * float(electric_kw.max()))


def _power_per_c(case: Case) -> float:
    """The one figure that a data sheet gives: the slope of power, just below where it is rated."""
    if is_untold(case):
        return 0.0
    population, rated_c = case.population, case.population.units.rated_c
    ratio = population.running_kw(rated_c).sum() / population.running_kw(rated_c - 5).sum()
    return round(float(np.log(ratio)) / 5, 3)


def fleet_view(case: Case, devices: slice = EVERY) -> FleetView:
    world = case.conditions
    if is_untold(case):
        patience_ticks = round_trip_ticks(DEFAULT_DELAY_S)
    else:
        patience_ticks = max(round_trip_ticks(world.max_delay_s), 1 + world.report_repeats)
        patience_ticks *= not world.perfect_links
    return FleetView(
        len(case.fleet.names[devices]),
        case.population.models[devices] if world.models == "known" else None,
        patience_ticks=patience_ticks,
        spec=device_spec(case),
    )


def device_spec(case: Case) -> DeviceSpec:
    rated_kw = case.devices.rated_w / 1000
    return DeviceSpec(
        lockout_s=case.conditions.lockout_s,
        heartbeat_s=case.devices.heartbeat_ticks * TICK_S,
        power_per_c=_power_per_c(case),
        small_unit_kw=float(rated_kw.min(initial=USUAL_SPEC.small_unit_kw)),
        large_unit_kw=float(rated_kw.max(initial=USUAL_SPEC.large_unit_kw)),
    )


def lockstep_settings(case: Case, facts: FleetFacts, boards: bool) -> dict[str, dict[str, Any]]:
    """By program, the settings of servers that are handed the rest of their inputs."""
    scenario, spec = case.scenario, asdict(device_spec(case))
    # Nothing waits for a board, so its answer may miss a tick.
    patience_ticks = max(fleet_view(case).patience_ticks, 2 if boards else 0)
    both = {"comm": scenario.comm, "fleet": spec | {"patience_ticks": patience_ticks}}
    return {
        "aggregator": _tracker_settings(case, facts) | both,
        "metering": {"max_devices": len(case.fleet), **spec},
        "operator": {"safety": scenario.safety, "relief": scenario.operator.relief, **both},
    }


def deployment_settings(case: Case, facts: FleetFacts) -> dict[str, dict[str, Any]]:
    """By program, the settings of servers that are told only what a deployment's files would say.

    The case has one feeder. The operator also needs its name, and the paths of its files.
    """
    scenario, world, agreed = case.scenario, case.conditions, asdict(contract(case, case.sites[0]))
    timing = {"lockout_s": world.lockout_s, "heartbeat_s": world.heartbeat_s}
    both = {"comm": scenario.comm, "fleet": timing}
    return {
        "aggregator": {
            **_tracker_settings(case, facts),
            **agreed,
            "event_allowance_c": world.event_allowance_c,
            **both,
        },
        "metering": {},
        "operator": {
            "safety": scenario.safety,
            "relief": scenario.operator.relief,
            "min_voltage_pu": scenario.min_voltage_pu,
            "max_voltage_pu": scenario.max_voltage_pu,
            "transformer_limit": scenario.transformer_limit,
            "baseload_kw": scenario.houses.baseload_kw,
            "fit_homes": scenario.fit_homes,
            "contract": agreed,
            **both,
        },
    }


def _tracker_settings(case: Case, facts: FleetFacts) -> dict[str, Any]:
    scenario = case.scenario
    files = {"gains": scenario.gains, "transitions": scenario.transitions}
    return {
        "tracker": scenario.tracker,
        **{name: str(path.absolute()) for name, path in files.items() if path},
        "intervals": scenario.intervals,
        "amplitude": 0.0 if scenario.event else scenario.amplitude,
        **({"baseline_kw": facts.baseline_kw} if told_baseline_kw(case, 0) else {}),
        "fleet_size": facts.devices,
        "mean_power_kw": facts.mean_power_kw,
    }
