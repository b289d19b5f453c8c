"""The online operator in the whole loop, on the built-in feeders."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import feedersafe
from aggregator_server.tracking.stack import StackTracker
from aggregator_server.tracking.tracker import Commands
from device import wire
from feedersafe.feeder import builtin_feeder
from feedersafe.feeder.profiles import Profile
from operator_server.controller import Situation, Snapshot, Suspension
from operator_server.feeder_model import FeederModel, feeder_model
from operator_server.online import OnlineController, Tuning
from operator_server.online import controller as controller_module
from simulator.engine.harm import total_harm
from simulator.engine.simulation import make_controllers, make_loop, simulate
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import fleet_facts, territory
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS

SUSPENSION_TICKS = 150


@cache
def case(feeder="builtin", minutes=15, **settings):
    return Case.prepare(load_scenario(feeder=feeder, minutes=minutes, **settings))


@cache
def run(feeder="builtin", minutes=15, **settings):
    return simulate(case(feeder, minutes, **settings), compare=True)


def kinds(violations):
    return {violation.kind for violation in violations}


def with_signal(case, values):
    return case.but(replace(case.signal, values=np.asarray(values, float)))


@pytest.mark.parametrize("tracker", ["pi", "aggregate", "stack"])
def test_line_and_low_voltage_are_kept_safe_from_every_tracker(tracker):
    result = run(tracker=tracker)
    assert kinds(result.caused(result.unprotected)) >= {"line"}
    assert result.violations == []


def test_high_voltage_and_transformers_are_kept_safe():
    stressed = case("builtin-stressed", 40)
    minutes = np.arange(len(stressed.signal.values)) / 30
    result = simulate(
        with_signal(stressed, np.interp(minutes, [0, 1, 6, 8], [0, 1, 1, -0.7])), compare=True
    )
    assert kinds(result.caused(result.unprotected)) >= {"overvoltage", "transformer"}
    assert result.violations == []


def test_transformers_are_kept_to_the_limit_that_is_set():
    """The limit is above the mean load of every transformer, so each is known to stand."""
    lower = case("builtin-stressed", 10, transformer_limit=0.93, min_voltage_pu=0.9)
    result = simulate(with_signal(lower, np.full(300, -0.8)), compare=True)
    exposed = [v for v in result.caused(result.unprotected) if v.kind == "transformer"]
    assert exposed and all(0.93 < v.worst < 1 for v in exposed)
    assert result.violations == []


def test_field_conditions_are_kept_safe():
    result = run(profile="field")
    assert result.caused(result.unprotected)
    assert result.violations == []


def test_nobody_is_restricted_on_a_feeder_with_room():
    roomy = case(minutes=10, min_voltage_pu=0.8, max_voltage_pu=1.2)
    feeder = builtin_feeder()
    branches = tuple(replace(b, rating=b.rating and 5 * b.rating) for b in feeder.branches)
    outdoor_c = roomy.timeline.outdoor_c[LEAD_IN_TICKS:]
    result = simulate(
        Case.build(roomy.scenario, roomy.signal, outdoor_c, [replace(feeder, branches=branches)])
    )
    assert result.summary["restricted_pct"] == 0


def test_every_restriction_names_its_constraint():
    result = run(tracker="stack")
    names = set(result.case.sites[0].limits.points.names)
    rows = result.restrictions()
    assert rows
    assert {constraint for _, constraint, _ in rows} <= names
    assert sum(seconds for *_, seconds in rows) == 2 * result.recording.series("restricted").sum()


def test_restrictions_csv_explains_each_hold_by_its_limit(tmp_path):
    feedersafe.write_run(result := run(tracker="stack"), tmp_path)
    with (tmp_path / "restrictions.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    points = result.case.sites[0].limits.points
    lines = set(points.names[points.lines])
    assert {row["kind"] for row in rows} >= {"line", "undervoltage"}
    for row in rows:
        value, bound, headroom = (float(row[name]) for name in ("value", "bound", "headroom"))
        assert (row["kind"] == "line") == (row["constraint"] in lines)
        if row["kind"] != "transformer":
            way = -1 if row["kind"] == "undervoltage" else 1
            assert way * bound <= (1.05 if way > 0 else -0.95)
            assert headroom < way * (bound - value) + 0.1


@pytest.mark.parametrize("profile", ["paper", "field"])
def test_changing_the_signal_after_a_tick_changes_no_decision_up_to_it(profile):
    first = case(minutes=12, profile=profile)
    split = 270
    changed = first.signal.values.copy()
    changed[split + 1 :] = np.linspace(changed[split], 1, len(changed) - split - 1)
    decisions = []
    for each in (first, Case.prepare(first.scenario, replace(first.signal, values=changed))):
        loop = make_loop(each, make_controllers(each))
        decisions.append([])
        for _ in range(len(each.timeline)):
            loop.step()
            orders = loop.orders[0]
            sent = orders.devices.tolist(), orders.hold.tolist(), orders.switch.tolist()
            decisions[-1].append((orders.lease, sent, orders.summary))
    until = LEAD_IN_TICKS + split + 1
    assert any(devices for _, (devices, _, _), _ in decisions[0][LEAD_IN_TICKS:until])
    assert decisions[0][:until] == decisions[1][:until]
    assert decisions[0][until:] != decisions[1][until:]


class Rogue(StackTracker):
    """Tracks as it should, but for one tick in which it switches everything on."""

    at = 20

    def decide(self, observation):
        if observation.tick == FIRST_TICK + LEAD_IN_TICKS + self.at:
            return Commands(switch_on=np.flatnonzero(~observation.fleet.on))
        return super().decide(observation)


def test_aggregator_that_switches_everything_on_breaks_nothing_and_is_suspended_for_a_time():
    calm = case(minutes=8)
    result = simulate(with_signal(calm, np.zeros(len(calm.signal.values))), tracker=Rogue)
    tick, _, _, cause = result.recording.switches
    assert result.violations == []
    assert [alarm["kind"] for alarm in result.summary["alarms"]].count("ramp") == 1
    assert (
        wire.AGGREGATOR not in cause[(tick > Rogue.at + 1) & (tick < Rogue.at + SUSPENSION_TICKS)]
    )
    assert wire.AGGREGATOR in cause[tick > Rogue.at + SUSPENSION_TICKS]


def test_aggregator_that_follows_the_steepest_signal_is_not_suspended():
    steep = case(minutes=4)
    steps = np.tile(np.repeat([0.27, 0.0, -0.27, -0.27, 0.0, 0.27], [3, 14, 3, 3, 14, 3]), 3)
    result = simulate(with_signal(steep, steps.cumsum()))
    assert "ramp" not in [alarm["kind"] for alarm in result.summary["alarms"]]
    assert abs(np.diff(result.power_kw)).max() > 0.7 * fleet_facts(steep).ramp_kw


def with_an_overloaded_line(relief):
    base = Case.prepare(load_scenario(minutes=12, as_is=True, operator={"relief": relief}))
    feeder = builtin_feeder()
    victim = next(branch for branch in feeder.branches if branch.name == "trunk_8")
    small = tuple(replace(b, rating=8.0) if b is victim else b for b in feeder.branches)
    outdoor_c = base.timeline.outdoor_c[LEAD_IN_TICKS:]
    weak = Case.build(base.scenario, base.signal, outdoor_c, [replace(feeder, branches=small)])
    loop = make_loop(weak, make_controllers(weak))
    for _ in range(len(weak.timeline)):
        loop.step()
        assert (loop.plant.houses.temperature_c < weak.population.high_c + 0.01).all()
    return loop


def test_an_overload_with_no_control_is_one_note_and_only_relief_sheds_for_it():
    plain, relieved = with_an_overloaded_line(False), with_an_overloaded_line(True)
    assert not plain.plant.recording.alarms
    (note,) = (n for n in plain.orders[0].notes if "current" in n.message)
    assert "trunk_8.C" in note.elements
    (alarm,) = (a for a in relieved.orders[0].alarms if "current" in a.message)
    assert alarm.kind == "comfort" and "trunk_8.C" in alarm.elements
    harms = [total_harm(loop.plant.recording.violations()) for loop in (plain, relieved)]
    assert harms[1] < 0.9 * harms[0]
    assert relieved.orders[0].summary.room.relief_kw > 0 == plain.orders[0].summary.room.relief_kw


def test_a_restored_controller_has_its_suspension_and_its_transformers_hour():
    controller = make_controllers(case())[0]
    saved = Snapshot(Suspension(5000, 150), 0.5 * controller.hourly_record)
    controller.restore(saved)
    controller.restore(Snapshot())
    assert controller.snapshot().suspension == saved.suspension
    assert controller.snapshot().hourly_record == pytest.approx(saved.hourly_record)


def test_a_new_model_of_the_feeder_leaves_the_operators_state_as_it_was(monkeypatch):
    short = case(minutes=2)
    monkeypatch.setattr(FeederModel, "at", lambda model, *_: replace(model))
    known = territory(short, short.sites[0])
    timed = replace(known, feeder=replace(known.feeder, timed_loads={"none": Profile(0j)}))
    monkeypatch.setattr(controller_module, "feeder_model", lambda _: feeder_model(known))
    remade, kept = OnlineController(timed, Tuning(model_period_s=30)), OnlineController(known)
    loop = make_loop(short, [kept])
    for tick in range(FIRST_TICK, FIRST_TICK + 60):
        loop.step()
        operator = loop.operators[0]
        decision = remade.decide(Situation(tick, operator.fleet, operator.measurement))
    assert (decision.hold == operator.decision.hold).mean() > 0.9
    assert remade.hourly_record == pytest.approx(kept.hourly_record)


def test_a_home_whose_records_are_in_doubt_is_left_to_its_thermostat():
    loop = make_loop(case(), make_controllers(case()))
    loop.step()
    operator, known = loop.operators[0], territory(case(), case().sites[0])
    doubtful = np.arange(len(known.feeder.meters)) < 100
    seen = Situation(FIRST_TICK, operator.fleet, operator.measurement, doubtful_meters=doubtful)
    hold = OnlineController(known).decide(seen).hold
    assert ((hold == wire.BLOCKED) == doubtful[known.device_meters]).all()


def real_feeder(data, path, **settings):
    signal = {"signal": data / "signals/regd-2020-07.csv", "start": "2020-07-17T15:00"}
    own_load = {"profile": "utility", "fit_homes": True, "load_shapes": False}
    return Case.prepare(load_scenario(feeder=data / path, **signal, **own_load, **settings))


def test_on_ckt5_at_its_own_load_the_aggregator_tracks_and_adds_no_harm(data):
    ckt5 = real_feeder(data, "feeders/opendss/epri_ckt5/Master_ckt5.dss", minutes=15, amplitude=0.1)
    result = simulate(ckt5)
    assert len(result.preexisting_violations) > 50
    assert result.summary["rms_error_pct"] < 2
    assert result.total_harm.controlled <= 1.05 * result.total_harm.uncontrolled
    assert len(result.summary["alarms"]) <= 2 <= len(result.summary["standing_notes"])


def test_an_attack_on_lossy_links_adds_little_harm_where_no_operator_lets_it_add_much(data):
    path, lossy = "feeders/opendss/smartds_p12udt1277/Master.dss", {"loss": 0.1}
    weak = real_feeder(data, path, minutes=10, amplitude=0.33, world=lossy)
    result = simulate(weak, tracker=feedersafe.adversary("start-all", weak), compare=True)
    harm = result.total_harm
    assert harm.controlled <= 1.2 * harm.uncontrolled < total_harm(result.unprotected.violations())


def test_hourly_record_moves_on_through_a_spell_without_measurements():
    short = case(minutes=1)
    controller = OnlineController(territory(short, short.sites[0]))
    loop = make_loop(short, [controller])
    loop.step()
    before, operator = controller.hourly_record, loop.operators[0]
    controller.decide(Situation(FIRST_TICK + 300, operator.fleet, operator.measurement))
    assert controller.hourly_record[:50] == pytest.approx(before[10:])
    assert np.isnan(controller.hourly_record[51:59]).all()


def test_long_call_for_full_load_is_tracked_within_the_limits(data):
    """The constrained line's homes must do their share, or the others run out of range."""
    feeder, signal = data / "feeders/gridlabd/R1-12.47-1.glm", data / "signals/regd-2020-07.csv"
    result = simulate(load_scenario(feeder=feeder, signal=signal, start="2020-07-17T10:00"))
    assert np.count_nonzero(result.signal < -0.9) > 10 * 30
    assert result.summary["rms_error_pct"] < 0.15
    assert result.violations == result.worsened_violations == []
    assert np.mean(result.recording.series("messages_to_devices")) * 30 < 8 * 2265


def test_room_that_the_aggregator_is_told_is_what_its_devices_will_obey():
    busy = case(minutes=3)
    loop = make_loop(busy, make_controllers(busy))
    for _ in range(60):
        loop.step()
    operator, room = loop.operators[0], loop.orders[0].summary.room
    fleet, hold = operator.fleet, operator.decision.hold
    assert room.up_kw == pytest.approx(fleet.power_kw @ (fleet.can_start & (hold == wire.FREE)))
    assert room.down_kw == pytest.approx(fleet.power_kw @ (fleet.can_stop & (hold == wire.FREE)))
    assert 0 < room.up_kw < fleet.power_kw @ fleet.can_start
    assert 0 < room.half_hour_up_kw < fleet.power_kw.sum() - fleet.total_kw
    assert 0 < room.half_hour_down_kw <= fleet.total_kw


def test_the_half_hours_room_is_worked_out_again_as_soon_as_the_devices_are_heard():
    loop = make_loop(case(), make_controllers(case()))
    loop.step()
    operator, whole = loop.operators[0], loop.orders[0].summary.room
    fleet, controller = operator.fleet, make_controllers(case())[0]
    unheard = replace(fleet, present=~fleet.present, power_kw=0 * fleet.power_kw)
    rooms = [
        controller.decide(Situation(FIRST_TICK + n, each, operator.measurement)).room
        for n, each in enumerate((unheard, fleet))
    ]
    assert rooms[0].half_hour_up_kw == 0
    assert rooms[1].half_hour_up_kw == pytest.approx(whole.half_hour_up_kw, rel=0.05)
