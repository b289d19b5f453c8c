import json
from dataclasses import replace

import numpy as np
import pytest

from device import wire
from feedersafe.errors import InputError, PowerFlowError
from feedersafe.feeder import builtin_feeder
from simulator.engine.simulation import Stopped, simulate
from simulator.report.run_folder import write_run
from simulator.scenario import Scenario, load_scenario
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS
from tests.simulator.replay import check_replay


@pytest.mark.parametrize(
    ("tracker", "safety"), [("stack", "online"), ("aggregate", "none"), ("pi", "mode-count")]
)
def test_files_replay_by_the_papers_rules(tmp_path, tracker, safety):
    write_run(simulate(load_scenario(minutes=12, tracker=tracker, safety=safety)), tmp_path)
    summary = check_replay(tmp_path)
    assert summary["signal"]["synthetic"]
    assert bool(summary["violations"]) == (safety == "none")


def test_settings_in_the_summary_repeat_the_run_and_another_seed_does_not():
    first = simulate(load_scenario(minutes=3, seed=5, profile="field"))
    settings = json.loads(json.dumps(first.summary["settings"]))
    again = simulate(Scenario.model_validate(settings), parallel=True)
    other = simulate(load_scenario(minutes=3, seed=6, profile="field"))
    assert np.array_equal(first.recording.switches, again.recording.switches)
    assert first.summary == again.summary
    assert not np.array_equal(first.recording.switches, other.recording.switches)


def test_fleet_starts_in_steady_state():
    case = Case.prepare(load_scenario(feeder=["builtin"] * 6, minutes=20, as_is=True, amplitude=0))
    uncontrolled = simulate(case.but(safety="none")).uncontrolled.series("power_kw")
    assert uncontrolled.mean() == pytest.approx(case.timeline.baseline_kw[0], rel=0.03)


def test_constraint_broken_with_no_control_is_listed_apart():
    run = simulate(load_scenario(minutes=12, safety="none", min_voltage_pu=0.965))
    before = {(v.kind, v.element) for v in run.preexisting_violations}
    caused = {(v.kind, v.element) for v in run.violations}
    assert before
    assert caused
    assert not before & caused
    assert before == {(v.kind, v.element) for v in run.uncontrolled.violations()}


def test_ctrl_c_keeps_the_run_so_far(tmp_path):
    def interrupt(task, done, total):
        if done == LEAD_IN_TICKS + 50:
            raise KeyboardInterrupt

    with pytest.raises(Stopped) as stopped:
        simulate(load_scenario(minutes=5), progress=interrupt)
    write_run(stopped.value.run, tmp_path)
    summary = check_replay(tmp_path)
    assert (summary["complete"], summary["ticks"]) == (False, 50)


def test_ctrl_c_during_the_comparison_keeps_the_whole_run():
    def interrupt(task, done, total):
        if task == "No operator":
            raise KeyboardInterrupt

    with pytest.raises(Stopped) as stopped:
        simulate(load_scenario(minutes=1), compare=True, progress=interrupt)
    assert stopped.value.run.summary["ticks"] == 30


def test_collapse_with_no_operator_costs_only_the_comparison():
    def collapse(task, done, total):
        if task == "No operator":
            raise PowerFlowError("no solution")

    summary = simulate(load_scenario(minutes=1), compare=True, progress=collapse).summary
    assert (summary["complete"], summary["violations_without_safety"]) == (True, None)
    assert any("no solution" in note for note in summary["notes"])


def test_with_nothing_offered_the_homes_are_plain_thermostats():
    run = simulate(load_scenario(minutes=3, amplitude=0))
    assert np.array_equal(run.recording.switches, run.uncontrolled.switches)


def test_a_time_of_day_serves_as_the_start_of_a_signal_with_no_dates(tmp_path):
    (signal := tmp_path / "signal.csv").write_text("signal\n" + "0.1\n-0.1\n" * 100)
    scenario = load_scenario(signal=signal, start="00:02", minutes=1, safety="none")
    assert simulate(scenario).summary["settlement"]["start"] is None
    with pytest.raises(InputError, match="'00:02' is not a date and time"):
        simulate(scenario.but(world={"outdoor_file": signal}))


def test_fleet_holds_its_baseline_however_little_is_offered():
    summary = simulate(load_scenario(minutes=3, amplitude=0.01)).summary
    assert summary["rms_error_pct"] < 0.5
    assert not summary["alarms"]


def test_a_runs_fleet_file_gives_another_seed_the_same_houses_in_the_same_state(tmp_path):
    first = simulate(load_scenario(minutes=0.5, safety="none"))
    write_run(first, tmp_path)
    again = Case.prepare(load_scenario(minutes=0.5, seed=1, devices=tmp_path / "fleet.csv"))
    assert np.array_equal(again.population.r_c_per_kw, first.case.population.r_c_per_kw)
    assert np.array_equal(again.start.on, first.recording.initial_on)
    assert again.start.temperature_c == pytest.approx(first.recording.initial_c, abs=1e-8)


def test_failed_write_leaves_no_summary_of_the_earlier_run(tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    (tmp_path / "switches.csv").mkdir()
    with pytest.raises(InputError, match=r"switches\.csv"):
        write_run(simulate(load_scenario(minutes=0.1, safety="none")), tmp_path)
    assert not (tmp_path / "summary.json").exists()


def test_field_profile_protects_every_compressor():
    run = simulate(load_scenario(minutes=45, profile="field", safety="none", amplitude=0.5))
    tick, house, on, cause = run.recording.switches[:, np.lexsort(run.recording.switches[:2])]
    same, gap_s = house[1:] == house[:-1], 2 * np.diff(tick)
    assert gap_s[same & (on[1:] == 1)].min() >= 180
    assert gap_s[same & (cause[1:] != wire.THERMOSTAT)].min() >= 120
    outside_starts = np.bincount(house[(on == 1) & (cause != wire.THERMOSTAT)])
    assert outside_starts.max() <= 6
    # Only an occupant's turn of the dial, or an unlucky reading, undoes a command that soon.
    commanded = same & (cause[:-1] != wire.THERMOSTAT)
    assert np.mean(gap_s[commanded] < 120) < 0.01


def test_one_aggregator_shifts_work_away_from_the_constrained_one_of_three_feeders():
    base = Case.prepare(load_scenario(feeder=["builtin"] * 3, minutes=12))
    tight = builtin_feeder()
    roomy = replace(
        tight, branches=tuple(replace(b, rating=b.rating and 3 * b.rating) for b in tight.branches)
    )
    minutes = np.arange(len(base.signal.values)) / 30
    signal = replace(base.signal, values=np.interp(minutes, [0, 2], [0, -1]))
    scenario = base.scenario.but(min_voltage_pu=0.92)
    outdoor_c = base.timeline.outdoor_c[LEAD_IN_TICKS:]
    run = simulate(Case.build(scenario, signal, outdoor_c, [roomy, tight, roomy]), compare=True)

    assert {v.feeder for v in run.caused(run.unprotected)} == {1}
    assert run.violations == []
    assert run.summary["rms_error_pct"] < 0.5
    assert not run.summary["alarms"]
    overloaded = run.unprotected.series("max_line_loading") > 1
    shift = [
        (run.recording.on_count(own) - run.unprotected.on_count(own))[overloaded].mean()
        for own in (np.arange(900)[site.houses] for site in run.case.sites)
    ]
    assert shift[1] < -3
    assert shift[0] + shift[2] > 3


@pytest.mark.parametrize("safety", ["mode-count", "online"])
def test_papers_feeder_is_safe_with_the_operator_and_not_without(data, safety):
    scenario = load_scenario(
        feeder=data / "feeders/gridlabd/R1-12.47-1.glm",
        signal=data / "signals/regd-2020-07.csv",
        start="2020-07-16T13:00",
        safety=safety,
    )
    run = simulate(scenario, compare=True)
    summary = run.summary
    assert summary["houses"] == 2265
    assert summary["baseline_kw"] == pytest.approx(4420, rel=0.03)
    assert summary["violations_without_safety"]
    assert summary["violations"] == []
    assert summary["rms_error_pct"] <= 0.10
    # The online operator holds most devices as a matter of course.
    assert safety == "online" or summary["restricted_pct"] <= 3
    sent, received = (
        30 * run.recording.series(name).mean() / 2265 for name in ("reports", "messages_to_devices")
    )
    assert received <= 8 if safety == "online" else sent + received <= 5
