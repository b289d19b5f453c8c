"""Each folder of cases/inputs has a user's files, and a case.toml with a command and figures."""

import csv
import json
import shutil
import signal
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from feedersafe_cli.main import app

CASES = sorted((Path(__file__).parent.parent / "cases" / "inputs").iterdir())


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_command_gives_the_right_figures(folder, tmp_path, monkeypatch):
    case = tomllib.loads((folder / "case.toml").read_text("utf-8"))
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "case"))
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # A run takes over SIGTERM.
    result = CliRunner().invoke(app, case["command"], catch_exceptions=False)
    if Path("run").exists():
        figures = next(csv.DictReader(Path("run/trace.csv").read_text().splitlines()))
    else:
        figures = json.loads(result.stdout)
    found = {name: float(figures[name]) for name in case["expected"]}
    assert found == pytest.approx(case["expected"], abs=case["tolerance"])
