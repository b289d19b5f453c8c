import json
from contextlib import closing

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
    assert learner.export(["new", "c"]) == {"c": MODEL}
    assert list(store.files(learner, ["new", "c"])["models.json"]["models"]) == ["c", "a"]
    assert (folder.path / "models.json").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format_version": 1, "models": {"a": [0.3', "not JSON"),
        ("[]", "no format_version"),
        ('{"format_version": 2}', "newer than this feedersafe"),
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
