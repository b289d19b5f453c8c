"""The command, on made-up trials."""

import json
import shlex
import signal

import pytest
from typer.testing import CliRunner

from feedersafe_cli.commands.review import app
from simulator.capacity.curve import Point
from simulator.review.trials import Outcome, Period


@pytest.fixture
def invoke(monkeypatch, tmp_path):
    before = signal.getsignal(signal.SIGTERM)

    def run(options, delivers_kw=1e9, stop=False):
        def fake(period, trial, safety, kw):
            if stop:
                signal.raise_signal(signal.SIGTERM)
            delivered = kw <= delivers_kw or not trial.must_deliver
            point = Point(safety, 0.2, kw, 0.9 if delivered else 0.5, 1.0, 0.0, 0)
            return Outcome(trial, kw, point, delivered)

        monkeypatch.setattr(Period, "try_out", fake)
        result = CliRunner().invoke(app, [*options, "--workers", "1", "--out", str(tmp_path)])
        written = tmp_path / "review.json"
        return result, json.loads(written.read_text()) if written.exists() else None

    yield run
    signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize(
    ("kw", "delivers_kw", "verdict", "limit_kw"),
    [
        (200, 1e9, "approve", 200),
        (200, 135, "limit", 130),
        (200, 0, "refuse", 0),
        (9000, 1e9, "limit", 583),
    ],
)
def test_each_verdict(invoke, kw, delivers_kw, verdict, limit_kw):
    result, summary = invoke(["--kw", str(kw)], delivers_kw)
    assert (result.exit_code, summary["verdict"], summary["limit_kw"]) == (0, verdict, limit_kw)
    assert f"Verdict: {verdict.capitalize()}" in result.output
    assert summary["with_operator"]["cause"] == (None if verdict == "approve" else "fleet")


def test_the_reports_command_repeats_the_review(invoke, tmp_path):
    (homes := tmp_path / "out.csv").write_text("Meter\nmeter_1_1_1\n")
    options = ["--kw", "50", "--enrolled", "0.5", "--seeds", "2", "--set", "world.loss=0.1"]
    _, first = invoke([*options, "--leave-out", str(homes), "--set", "event.minutes=20"])
    assert first["settings"]["left_out"] == ["meter_1_1_1"]
    assert invoke(shlex.split(first["command"])[2:])[1] == first


def test_an_interrupted_review_gives_no_verdict(invoke):
    result, summary = invoke(["--kw", "50"], stop=True)
    assert (result.exit_code, summary) == (143, None)
