import hashlib
import shlex
import socket
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from feedersafe.errors import InputError, RunError
from feedersafe.system import public_data
from feedersafe_cli.main import app
from tests.public_mirror import serving

CONTENT = {"FEEDER": b"a feeder", "SIGNAL": b"a signal"}


@pytest.fixture
def files(monkeypatch):
    """Small files in place of the real ones, which the tutorial's test fetches."""
    for name, content in CONTENT.items():
        digest = hashlib.sha256(content).hexdigest()
        small = replace(getattr(public_data, name), size=len(content), sha256=digest)
        monkeypatch.setattr(public_data, name, small)
    return {getattr(public_data, name).url(""): content for name, content in CONTENT.items()}


@pytest.fixture(autouse=True)
def asked(files, monkeypatch):
    with serving(files, monkeypatch) as asked:
        yield asked


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FEEDERSAFE_CACHE", str(tmp_path / "my cache"))
    return tmp_path / "my cache" / "data"


def fetch(*options):
    return CliRunner().invoke(app, ["data", "fetch", *options], catch_exceptions=False).stdout


def test_files_go_to_the_cache_once_and_the_command_names_them(folder, asked):
    command = shlex.split(fetch())
    assert shlex.split(fetch()) == command
    assert len(asked) == 2
    for option, content in zip(("--feeder", "--signal"), CONTENT.values(), strict=True):
        path = folder / command[command.index(option) + 1]
        assert path.parent == folder and path.read_bytes() == content


@pytest.mark.parametrize(
    ("served", "cause"),
    [(b"a feed", "wrong SHA-256"), (b"a feeder and more", "wrong SHA-256"), (None, "404")],
)
def test_bad_download_is_not_kept_and_the_other_is(files, folder, served, cause):
    del files[path := public_data.FEEDER.url("")]
    files.update({path: served} if served else {})
    with pytest.raises(RunError, match=f"R1-12.47-1.glm .*{cause}"):
        fetch()
    assert [path.name for path in folder.iterdir()] == ["param_day_15.mat"]


def test_with_no_network_it_says_what_to_get_and_then_accepts_it(folder):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        offline = "--mirror", f"http://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(RunError) as failure:
            fetch(*offline)
        folder.mkdir(parents=True)
        for name, content in CONTENT.items():
            file = getattr(public_data, name)
            assert file.url() in str(failure.value)
            assert str(folder / file.name) in str(failure.value)
            (folder / file.name).write_bytes(content)
        assert fetch(*offline).startswith("feedersafe simulate")


def test_an_edited_file_is_never_replaced(tmp_path):
    (own := tmp_path / "R1-12.47-1.glm").write_text("my edit")
    with pytest.raises(InputError, match="is not the published file"):
        fetch("--out", str(tmp_path))
    assert own.read_text() == "my edit"


def test_a_mirror_must_be_a_web_server(tmp_path):
    with pytest.raises(InputError, match="should start with http"):
        fetch("--mirror", tmp_path.as_uri())
