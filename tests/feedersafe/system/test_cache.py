import json
import subprocess
import sys

import numpy as np
import pytest

from feedersafe.system import cache
from tests.conftest import ROOT

ARRAYS = {"numbers": np.arange(500.0), "names": np.array(["a", "bc"])}
RUN = """
import json, sys
from feedersafe.powerflow import Network, with_impedance_error
from tests.feedersafe.powerflow.feeders import planning, small_feeder
feeder = with_impedance_error(small_feeder(), 0.1, seed=int(sys.argv[1]))
network = Network(feeder)
network.linearise(planning(feeder), 0.97).rows([0])
heavy = {"opendssdirect", "dss"} & set(sys.modules)
print(json.dumps([network.settle(planning(feeder)).values.tolist(), sorted(heavy)]))
"""


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FEEDERSAFE_CACHE", str(tmp_path / "cache"))


def run(seed):
    command = [sys.executable, "-c", RUN, str(seed)]
    return json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)


def test_later_runs_give_the_same_result_without_opendss():
    first, heavy = run(seed=1)
    assert "opendssdirect" in heavy
    assert run(seed=1) == [first, []]
    other_impedances, heavy = run(seed=2)
    assert other_impedances != first
    assert heavy == []


def test_arrays_come_back_as_saved():
    assert cache.load("a.npz") is None
    cache.save("a.npz", ARRAYS)
    np.testing.assert_equal(cache.load("a.npz"), ARRAYS)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-100], lambda b: b[:900] + b"\xff" + b[901:], lambda b: b + b"x"],
)
def test_damaged_file_counts_as_absent(damage):
    cache.save("a.npz", ARRAYS)
    path = cache.folder() / "a.npz"
    path.write_bytes(damage(path.read_bytes()))
    assert cache.load("a.npz") is None


def test_file_in_another_format_counts_as_absent(monkeypatch):
    cache.save("a.npz", ARRAYS)
    monkeypatch.setattr(cache, "FORMAT_VERSION", 0)
    assert cache.load("a.npz") is None


def test_unwritable_folder_is_no_error(tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    cache.save("a.npz", ARRAYS)
    assert cache.load("a.npz") is None


def test_cache_stays_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_MAX_FILES", 3)
    for number in range(6):
        cache.save(cache.key(number), ARRAYS)
    assert len(list(cache.folder().iterdir())) == 3
