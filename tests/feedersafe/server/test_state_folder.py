import json
from contextlib import closing

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.fleet.learning import ModelLearner
from feedersafe.server.state_folder import ModelStore, StateFolder

MODEL = [0.3, 6.5, 0.001, 0.0, 0.5]


@pytest.fixture
def folder(tmp_path):
    with closing(StateFolder(tmp_path / "state")) as folder:
        yield folder


def test_models_come_back_as_devices_do_and_the_absent_are_kept_within_the_limit(folder):
    folder.write("models.json", {"models": dict.fromkeys("abc", MODEL)})
    store, learner = ModelStore(folder, max_devices=2), ModelLearner(2)
    store.restore(learner, ["new", "c"])
    assert list(learner.export(["new", "c"])) == ["c"]
    assert list(store.files(learner, ["new", "c"])["models.json"]["models"]) == ["c", "a"]
    assert (folder.path / "models.json").stat().st_mode & 0o077 == 0


def test_released_models_are_kept_whole_and_saved_in_todays_format(folder):
    (folder.path / "models.json").write_text(
        json.dumps({"format_version": 1, "models": {"a": MODEL, "absent": MODEL}})
    )
    for _ in range(2):
        store, learner = ModelStore(folder, 10), ModelLearner(1)
        store.restore(learner, ["a"])
        assert learner.estimate[0, 1:].tolist() == [0.3, 0, 6.5, 0, 0]
        assert (np.diag(learner.covariance.reshape(6, 6))[[1, 3]] >= [0.001, 0.5]).all()
        folder.write("models.json", store.files(learner, ["a"])["models.json"])
    saved = json.loads((folder.path / "models.json").read_text())
    assert saved["format_version"] == 3
    assert saved["models"]["absent"] == pytest.approx(saved["models"]["a"], abs=1e-5)


@pytest.mark.parametrize(
    "damage",
    [
        b"",
        b"\0" * 100,
        b'{"format_version": 1, "models": {"a": [0.3',
        b"[]",
        b'{"format_version": 1, "models": {"a": [1, 2]}}',
        b'{"format_version": 1, "models": {"a": [1, 2, -1, 0, 1]}}',
    ],
)
@pytest.mark.parametrize("copy_too", [False, True])
def test_a_damaged_file_is_set_aside_for_its_copy_or_a_fresh_start(folder, damage, copy_too):
    folder.write("models.json", {"models": {"a": MODEL}})
    for name in ["models.json", "models.json.copy"][: 1 + copy_too]:
        (folder.path / name).write_bytes(damage)
    for _ in range(2):  # The second start finds what the first did.
        learner = ModelLearner(1)
        ModelStore(folder, 10).restore(learner, ["a"])
        assert list(learner.export(["a"])) == ([] if copy_too else ["a"])
    aside = list(folder.path.glob("*.damaged-*"))
    assert [path.read_bytes() for path in aside] == [damage] * (1 + copy_too)
    assert all(path.name in folder.alarm() for path in aside)
    for path in aside:
        path.unlink()
    assert folder.alarm() is None


@pytest.mark.parametrize("damaged", [False, True])
def test_the_copy_serves_for_a_missing_or_damaged_file_on_a_full_disk(folder, monkeypatch, damaged):
    def full(path, *_, **__):
        raise InputError(f"{path}: cannot be written: No space left on device")

    folder.write("models.json", {"models": {"a": MODEL}})
    (folder.path / "models.json").unlink()
    if damaged:
        (folder.path / "models.json").write_text("{")
    monkeypatch.setattr("feedersafe.server.state_folder.write_atomic", full)
    for _ in range(2):
        learner = ModelLearner(1)
        ModelStore(folder, 10).restore(learner, ["a"])
        assert list(learner.export(["a"])) == ["a"] and not folder.lost


def test_a_newer_file_is_refused_and_left_where_it_is(folder):
    (path := folder.path / "models.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match=r"models\.json: .*newer than this feedersafe"):
        ModelStore(folder, 10)
    assert path.exists()


def test_a_large_fleet_is_saved_whole_as_it_was_at_the_snapshot(folder):
    names = [f"d{number}" for number in range(450)]
    folder.write("models.json", {"models": dict.fromkeys(names, MODEL)})
    store, learner = ModelStore(folder, 1000), ModelLearner(300)
    store.restore(learner, names[:300])
    expected, snapshot = store.files(learner, names[:300]), store.snapshot(learner, names[:300])
    learner.grow(150)
    store.restore(learner, names)
    folder.write(*snapshot().popitem())
    assert json.loads((folder.path / "models.json").read_text()) == expected["models.json"]


def test_two_servers_cannot_share_a_folder(folder):
    with pytest.raises(InputError, match="another server"):
        StateFolder(folder.path)
