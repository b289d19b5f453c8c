import os
import signal
import subprocess
import sys
import time

import psutil
import pytest


def test_study_prints_the_table_and_writes_a_row_per_trial(cli, tmp_path):
    rows = ("--tracker", "aggregate", "--safety", "paper", "--show", 0, "--workers", 2)
    done = cli(
        "study", "--minutes", 1, "--trials", 2, *rows, "--sets", "distance", "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert "synthetic" in done.stdout and "(0.72)" in done.stdout and "(0.70)" in done.stdout
    assert [line.split(",")[:5] for line in (tmp_path / "study.csv").read_text().split()] == [
        ["trial", "start", "tracker", "safety", "comm"],
        *([trial, "", "aggregate", "block", comm] for trial in "12" for comm in ("false", "true")),
    ]


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("how", ["ctrl-c", "kill -9"])
def test_ended_study_keeps_its_results_and_leaves_no_process(tmp_path, how):
    options = ["--minutes", "1", "--trials", "200", "--safety", "none", "--workers", "2"]
    command = [sys.executable, "-m", "feedersafe_cli", "study", *options, "--out", str(tmp_path)]
    table = tmp_path / "study.csv"
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as study:
        try:
            wait_until(
                lambda: study.poll() is not None or (table.exists() and "pi" in table.read_text())
            )
            children = psutil.Process(study.pid).children()
            if how == "ctrl-c":
                os.killpg(study.pid, signal.SIGINT)
            else:
                study.kill()
            errors = study.communicate(timeout=240)[1]
        finally:
            study.kill()
    assert len(children) >= 2
    wait_until(lambda: all(map(is_gone, children)))
    assert '"tracker":"pi"' in (tmp_path / "study.json").read_text()
    if how == "ctrl-c":
        assert study.returncode == 130
        assert "same command" in errors and "Traceback" not in errors
