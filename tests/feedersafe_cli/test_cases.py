"""Each folder of cases/inputs has a user's files, and a case.toml with a command and its result.

The result is any of: `expected` figures, the distinct values of the `fleet`'s columns, texts that
the command `shows`, and the message with which it is `refused`.
"""

import csv
import json
import shutil
import signal
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from feedersafe.errors import InputError
from feedersafe_cli.main import app

CASES = sorted((Path(__file__).parent.parent / "cases" / "inputs").iterdir())


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_command_gives_the_right_figures(folder, tmp_path, monkeypatch):
    case = tomllib.loads((folder / "case.toml").read_text("utf-8"))
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "case"))
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # A run takes over SIGTERM.
    result = CliRunner().invoke(app, case["command"])
    if "refused" in case:
        assert isinstance(result.exception, InputError)
        assert case["refused"] in str(result.exception)
        return
    assert result.exit_code == 0, result.exception
    assert [
        text for text in ["note: read ", *case.get("shows", [])] if text not in result.output
    ] == []
    for column, values in case.get("fleet", {}).items():
        assert sorted({float(row[column]) for row in rows_of("run/fleet.csv")}) == values
    if "expected" in case:
        figures = rows_of("run/trace.csv")[0] if Path("run").exists() else json.loads(result.stdout)
        figures = (figures.get("settlement") or {}) | figures
        found = {name: float(figures[name]) for name in case["expected"]}
        assert found == pytest.approx(case["expected"], abs=case["tolerance"])


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))
