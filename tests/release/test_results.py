"""Scenarios, runs, studies, capacities, gains and A_s, as the releases stored them."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import feedersafe
from simulator import api
from tests.release.stored_site import FIRST, FROZEN, RELEASES, SECOND

pytestmark = pytest.mark.usefixtures("stored")


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def read(path):
    return json.loads(Path(path).read_text())


def keys(value, path=""):
    """Every key of some JSON, at every depth."""
    if isinstance(value, dict):
        return {path}.union(*(keys(item, f"{path}.{key}") for key, item in value.items()))
    return {path}


def assert_has_the_released_layout(folder, released):
    """Programs read these files, so they keep every column and key."""
    for path in Path(released).glob("*.csv"):
        then, now = (p.read_text().partition("\n")[0] for p in (path, Path(folder, path.name)))
        assert {*then.split(",")} <= {*now.split(",")}, path
    for path in Path(released).glob("*.json"):
        then, now = (read(p) | {"versions": None} for p in (path, Path(folder, path.name)))
        assert keys(then) - keys(now) == set(), path


@pytest.mark.parametrize("scenario", ["{}.toml", "{}-run/summary.json"])
@pytest.mark.parametrize(
    ("release", "profile"),
    [(FIRST, "paper"), (FIRST, "field"), (SECOND, "utility"), (SECOND, "event")],
)
def test_a_scenario_draws_the_same_houses(command, profile, scenario):
    command(f"simulate {scenario.format(profile)} --out again")
    assert_has_the_released_layout("again", f"{profile}-run")
    for then, now in zip(rows(f"{profile}-run/fleet.csv"), rows("again/fleet.csv"), strict=True):
        # Where a house is at time 0 depends on the control before it.
        del then["initial_c"], then["initial_on"]
        assert then.items() <= now.items()
    then, now = read(f"{profile}-run/summary.json"), read("again/summary.json")
    assert now["complete"]
    assert now["ticks"] == then["ticks"]
    assert now["baseline_kw"] == pytest.approx(then["baseline_kw"])


@pytest.mark.parametrize("release", [FIRST])
def test_the_stack_with_no_operator_tracks_the_same_target(command):
    command("simulate --tracker stack --safety none --profile paper --minutes 2 --seed 3 --out now")
    then, now = (
        [float(r["target_kw"]) for r in rows(f"{f}/trace.csv")] for f in ("paper-run", "now")
    )
    assert now == pytest.approx(then)
    released_pct = read("paper-run/summary.json")["rms_error_pct"]
    assert read("now/summary.json")["rms_error_pct"] < 2 * released_pct


def test_a_runs_folder_is_scored_as_it_was(command):
    figures = json.loads(command("score paper-run --json"))
    released = read("paper-run/summary.json")
    assert figures["rms_error_pct"] == pytest.approx(released["rms_error_pct"], abs=0.01)
    assert len(api.read_trace("paper-run/trace.csv").power_kw) == released["ticks"]


@pytest.mark.parametrize("release", [SECOND])
def test_a_ledger_is_settled_as_it_was(command):
    then, now = read("ledger-score.json"), json.loads(command("score site/state/aggregator --json"))
    assert keys(then) <= keys(now)
    assert now["rms_error_pct"] == pytest.approx(then["rms_error_pct"])
    for key in ("start", "awarded_s", "outage_s", "rolling_score"):
        assert now["settlement"][key] == then["settlement"][key]


@pytest.mark.parametrize(
    "options",
    [
        "--tracker pi --gains gains.toml",
        "--tracker aggregate --gains gains.toml --transitions transitions.toml --intervals 3",
    ],
)
def test_gains_and_transitions_still_track(command, options):
    command(f"simulate paper.toml {options} --out now")
    assert read("now/summary.json")["rms_error_pct"] < 3


def test_a_study_goes_on_from_its_results(command):
    released, table = read("study/study.json"), rows("study/study.csv")
    line = "study paper.toml --gains gains.toml --trials 2 --show 0 --workers 1 --out study"
    if feedersafe.__version__ != released["identity"]["the version of feedersafe"]:
        # The release promised not to mix the results of two versions.
        with pytest.raises(api.InputError, match="version"):
            command(line)
        assert read("study/study.json") == released
        return
    command(line)
    now = rows("study/study.csv")
    assert len(now) == 2 * len(table)
    assert all(any(row.items() <= kept.items() for kept in now) for row in table)


def test_a_capacitys_settings_are_a_scenario():
    scenario = api.load_scenario("capacity/capacity.json")
    assert (scenario.seed, scenario.minutes, scenario.safety) == (3, 5, "online")


@pytest.mark.parametrize("release", [FIRST])
def test_the_example_of_capacity_writes_the_released_layouts(programs):
    shutil.rmtree("capacity")
    command = [sys.executable, programs / "examples" / "api" / "capacity.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert re.match(r"With the operator: [1-9]\d* kW\n  limited by \w", done.stdout), done.stderr
    for release in RELEASES:
        assert_has_the_released_layout("capacity", FROZEN / release / "stored" / "capacity")
