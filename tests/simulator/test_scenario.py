import json

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.signals import Signal
from simulator.scenario import FIELD, load_scenario
from simulator.setup.case import Case
from simulator.setup.timeline import load_signal


def test_options_override_the_file_and_its_paths_start_at_its_folder(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text('feeder = "builtin"\nsignal = "s.csv"\nseed = 1\nstart = 2020-07-16T10:00:00\n')
    scenario = load_scenario(path, seed=2)
    assert (scenario.seed, scenario.signal) == (2, tmp_path / "s.csv")
    assert (str(scenario.feeder[0]), scenario.start) == ("builtin", "2020-07-16T10:00:00")


@pytest.mark.parametrize("name", FIELD)
def test_each_field_condition_is_a_setting_of_its_own(name):
    paper = load_scenario().conditions
    alone = load_scenario(world={name: FIELD[name]}).conditions
    assert alone == paper.model_copy(update={name: FIELD[name]}) != paper
    without = load_scenario(profile="field", world={name: getattr(paper, name)}).conditions
    assert without.model_dump() == paper.model_dump() | FIELD | {name: getattr(paper, name)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 1\namplitud = 0.2", r"case\.toml:2.*amplitud.*amplitude"),
        ("[world]\nloss = 2", r"case\.toml:2.*loss"),
        ("[houses]\nthermal_kw = [18, 10]", r"case\.toml:2.*lowest, highest"),
        ("format_version = 99", r"case\.toml:1.*99"),
        ("[world]\noutdoor_c = 10", "no air conditioner runs"),
        ("[houses]\ncop = 0.1", "at most 30 kW"),
        ("[houses]\nsetpoint_c = [20, 21, 22]", r"case\.toml:2.*a number, or \[lowest"),
        ('start = "noonish"', "noonish.*not a date"),
        ("full_scale = 100", "--full-scale.*synthetic"),
    ],
)
def test_bad_setting_is_named(tmp_path, text, message):
    (tmp_path / "case.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Case.prepare(load_scenario(tmp_path / "case.toml"))


def test_listed_devices_keep_their_names_and_what_is_known_of_them(tmp_path):
    meter = Case.prepare(load_scenario(minutes=1)).sites[0].feeder.meters[3].name
    path = tmp_path / "devices.csv"
    path.write_text(f"device,meter,electric_kw,high_c\nattic,{meter},3.5,\nden,{meter},,21\n")
    population = Case.prepare(load_scenario(minutes=1, devices=path)).population
    assert population.names == ("attic", "den")
    assert (population.electric_kw[0], population.thermal_kw[0]) == (3.5, 8.75)
    assert population.low_c[1] < population.high_c[1] == 21


def test_outdoor_file_moves_the_baseline_of_a_long_run(tmp_path):
    (path := tmp_path / "weather.csv").write_text("time_s,temperature\n0,28\n10800,34\n")
    case = Case.prepare(load_scenario(minutes=180, world={"outdoor_file": path}))
    assert case.timeline.outdoor_c[[0, -1]] == pytest.approx([28, 34], abs=0.01)
    assert case.timeline.baseline_kw[-1] > 1.4 * case.timeline.baseline_kw[0]


def test_one_number_is_a_range_with_no_spread():
    assert load_scenario(houses={"setpoint_c": 22}).houses.setpoint_c == (22, 22)


def test_signal_is_read_with_every_option_of_signal_show(tmp_path):
    (tmp_path / "s.csv").write_text("time_s,a,b\n0,0,0.2\n2,0,\n4,0,0.6\n")
    path = tmp_path / "case.toml"
    path.write_text('signal = "s.csv"\nminutes = 0.1\ncolumn = 3\nfull_scale = -1\nmax_gap_s = 4')
    assert load_signal(load_scenario(path)).values == pytest.approx([-0.2, -0.4, -0.6])


def test_start_leaves_the_synthetic_signal_as_it_is_and_places_the_run_in_the_weather(tmp_path):
    weather = tmp_path / "weather.csv"
    weather.write_text("time,temperature\n2020-07-16 09:00,28\n2020-07-16 11:00,34\n")
    scenario = load_scenario(minutes=1, start="2020-07-16T10:00", world={"outdoor_file": weather})
    case = Case.prepare(scenario)
    assert case.timeline.outdoor_c[0] == pytest.approx(31)
    assert list(case.signal.values) == list(load_signal(load_scenario(minutes=1)).values)
    assert any("--seed" in note for note in case.notes)


@pytest.mark.parametrize("written", ['"models/a.dss"', r"'models\a.dss'", '["models/a.dss"]'])
def test_feeder_starts_at_the_files_folder_alone_or_in_a_list(tmp_path, written):
    (tmp_path / "case.toml").write_text(f"feeder = {written}")
    assert load_scenario(tmp_path / "case.toml").feeder == (tmp_path / "models/a.dss",)


def test_changed_copy_keeps_the_rest_of_a_table_and_can_clear_a_setting():
    scenario = load_scenario(signal="s.csv", world={"loss": 0.1})
    copy = scenario.but(signal=None, world={"outdoor_c": 30})
    assert (copy.signal, copy.conditions.loss, copy.conditions.outdoor_c) == (None, 0.1, 30)
    assert scenario.but(signal="synthetic").signal is None


def test_summary_is_a_scenario_that_options_override(tmp_path):
    first, path = load_scenario(seed=4, world={"loss": 0.2}), tmp_path / "summary.json"
    path.write_text(json.dumps({"format_version": 1, "settings": first.record()}))
    assert load_scenario(path).record() == first.record()
    assert load_scenario(path, profile="field").record() == first.but(profile="field").record()


def test_summary_keeps_what_was_set_and_lets_the_defaults_follow_other_options(tmp_path):
    first = load_scenario(profile="utility", houses={"mode": "heat", "cop": 3}, world={"loss": 0})
    path = tmp_path / "summary.json"
    path.write_text(json.dumps({"format_version": 1, "settings": first.record()}))
    assert load_scenario(path).record() == first.record()
    for change in ({"profile": "paper"}, {"houses": {"mode": "cool", "model": "gridlabd"}}):
        assert load_scenario(path, **change).record() == first.but(**change).record()


def test_only_the_papers_houses_can_be_known_to_the_servers():
    assert load_scenario(houses={"model": "two-mass"}).conditions.models == "learned"
    with pytest.raises(InputError, match="no server can be given a two-mass house"):
        load_scenario(profile="utility", world={"models": "known"})


def test_no_tracker_has_no_operator_unless_one_is_named():
    assert load_scenario(tracker="none").safety == "none"
    assert load_scenario(tracker="none", safety="online").safety == "online"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1]", "neither"),
        ("seed = 1", "neither"),
        ('{"format_version": 2, "settings": {}}', "newer"),
        ('{"format_version": 1, "settings": {"sead": 1}}', "sead.*seed"),
    ],
)
def test_bad_summary_is_named(tmp_path, text, message):
    (tmp_path / "summary.json").write_text(text)
    with pytest.raises(InputError, match=rf"summary\.json: .*{message}"):
        load_scenario(tmp_path / "summary.json")


@pytest.mark.parametrize("values", [[0, np.nan], [0, 40], [[0, 1]]])
def test_callers_own_signal_is_checked(values):
    with pytest.raises(InputError, match="from -1 to 1"):
        Case.prepare(load_scenario(), Signal(np.array(values), "mine"))


def test_zone_of_the_start_reaches_the_weather_past_a_signal_that_names_none(tmp_path):
    signal, weather = tmp_path / "s.csv", tmp_path / "w.csv"
    signal.write_text("time,signal\n2020-07-16 13:00,0\n2020-07-16 13:01,1\n")
    weather.write_text("Month,Day,Hour (UTC),temp\n7,16,13,30\n7,16,15,31\n7,16,17,32\n")
    settings = {"signal": signal, "world": {"outdoor_file": weather}}
    case = Case.prepare(load_scenario(minutes=1, start="2020-07-16T13:00-04:00", **settings))
    assert case.timeline.outdoor_c[0] == 32
    assert "w.csv: matched by month and day, in any year" in case.notes
