import json

import pytest

from feedersafe.signals import synthetic_signal
from feedersafe.system.files import write_csv


def test_run_folder_is_scored_with_its_baseline_subtracted(cli, tmp_path):
    signal = synthetic_signal(30).values
    rows = [(2 * n, value, 400 - 100 * value, 400 - 50 * value) for n, value in enumerate(signal)]
    write_csv(tmp_path / "trace.csv", ["time_s", "signal", "target_kw", "power_kw"], rows)
    figures = json.loads(cli("score", tmp_path, "--json").stdout)
    assert figures["baseline_kw"] == pytest.approx(400)
    assert figures["precision"] == pytest.approx(0.5, abs=0.005)
    assert f"{figures['composite']:.3f}  qualifies" in cli("score", tmp_path / "trace.csv").stdout
