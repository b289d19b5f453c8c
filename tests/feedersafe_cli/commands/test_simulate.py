import json
import os
import signal
import subprocess
import sys

import pytest

from feedersafe.feeder.builtin import DESIGNS, model_text
from simulator import api

FILES = {
    "summary.json",
    "trace.csv",
    "fleet.csv",
    "houses.csv",
    "switches.csv",
    "restrictions.csv",
    "limits.csv",
    "transformers.csv",
    "voltages.csv",
    "map.geojson",
    "report.html",
}


def test_simulate_needs_no_input_and_options_override_the_file(cli, tmp_path):
    (tmp_path / "case.toml").write_text("minutes = 30\nseed = 3\n")
    options = ["--minutes", 2, "--no-comm", "--set", "world.loss=0.1", "--out", tmp_path / "out"]
    done = cli("simulate", tmp_path / "case.toml", *options)
    assert done.returncode == 0, done.stderr
    assert "synthetic" in done.stdout
    assert {path.name for path in (tmp_path / "out").iterdir()} == FILES
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    settings = summary["settings"]
    assert (summary["ticks"], settings["seed"], settings["comm"]) == (60, 3, False)
    assert (settings["safety"], settings["world"]["loss"]) == ("online", 0.1)
    assert summary["violations_without_safety"] is not None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--feeder", "absent.glm"], "absent.glm"),
        (["--signal", "absent.csv"], "absent.csv"),
        (["absent.toml"], "absent.toml"),
        (["--tracker", "stak"], "'stack'"),
        (["--minutes", "nan"], "minutes"),
        (["--set", "world.los=1"], "loss"),
        (["--set", "loss"], "NAME=VALUE"),
        (["--minutes", "1", "--out", "taken/run"], "taken"),
        (["--minutes", "1", "--out", "taken"], "taken: cannot hold the results: it is a file"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, tmp_path, arguments, message):
    (tmp_path / "taken").write_text("a file")
    done = cli("simulate", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_summary_repeats_its_run_even_where_the_terminal_cannot_show_the_folders_name(
    cli, tmp_path
):
    cli("simulate", "--minutes", 1, "--seed", 2, "--profile", "field", cwd=tmp_path)
    plain = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = cli("simulate", "run/summary.json", "--out", "é", cwd=tmp_path, env=plain)
    assert done.returncode == 0, done.stderr
    for name in FILES - {"report.html"}:
        assert (tmp_path / "é" / name).read_text() == (tmp_path / "run" / name).read_text()


def test_command_on_two_cores_writes_what_the_api_does_on_one(cli, tmp_path):
    feeder = tmp_path / "own.glm"
    feeder.write_text(model_text(DESIGNS["builtin"]))
    done = cli("simulate", "--feeder", feeder, "--minutes", 2, "--out", tmp_path / "two")
    assert done.returncode == 0, done.stderr
    run = api.simulate(api.load_scenario(feeder=feeder, minutes=2), compare=True)
    api.write_run(run, tmp_path / "one")
    for name in FILES - {"report.html"}:
        assert (tmp_path / "two" / name).read_text() == (tmp_path / "one" / name).read_text()


def test_file_that_the_tracker_has_no_use_for_is_pointed_out(cli, tmp_path):
    done = cli("simulate", "--minutes", 0.1, "--gains", "tuned.toml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "tuned.toml is not read: the stack tracker has no gains" in done.stderr


@pytest.mark.parametrize(("name", "cause"), [("SIGINT", "Ctrl-C"), ("SIGTERM", "SIGTERM")])
def test_signal_leaves_the_results_so_far(tmp_path, name, cause):
    # Sent from the progress display, so that it comes at a known tick on any machine.
    program = f"""
import os, signal
from feedersafe_cli import console, main
signal.signal(signal.SIGINT, signal.default_int_handler)
def progress(task, done, total):
    if (task, done) == ("Simulating", 40):
        os.kill(os.getpid(), signal.{name})
console._log_lines = lambda: progress
main.main()
"""
    command = [sys.executable, "-c", program, "simulate", "--minutes", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 128 + getattr(signal, name), done.stderr
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["complete"], summary["ticks"]) == (False, 10)
    assert cause in summary["stopped"]


def test_simulate_loads_nothing_of_mqtt(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "feedersafe_cli", "simulate"]
    done = subprocess.run([*command, "--minutes=0.1"], cwd=tmp_path, capture_output=True, text=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "simulator.engine.outputs" in loaded
    assert not loaded & {"paho", "broker"}


def test_help_loads_no_numeric_library():
    command = [sys.executable, "-X", "importtime", "-m", "feedersafe_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "llvmlite", "opendssdirect"}
