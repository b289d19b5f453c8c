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
    assert saved["format_version"] == 2
    assert saved["models"]["absent"] == pytest.approx(saved["models"]["a"], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format_version": 1, "models": {"a": [0.3', "not JSON"),
        ("[]", "no format_version"),
        ('{"format_version": 3}', "newer than this feedersafe"),
        (json.dumps({"format_version": 1, "models": {"a": [1, 2]}}), "models.a"),
        (json.dumps({"format_version": 1, "models": {"a": [1, 2, -1, 0, 1]}}), "negative"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(folder, text, cause):
    (folder.path / "models.json").write_text(text)
    with pytest.raises(InputError, match=f"models.json: .*{cause}.*move it away"):
        ModelStore(folder, 10)


def test_two_servers_cannot_share_a_folder(folder):
    with pytest.raises(InputError, match="another server"):
        StateFolder(folder.path)
