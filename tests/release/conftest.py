"""What was released must keep working. `frozen/` holds what the release made: see `freeze.py`."""

import shutil
import tarfile

import pytest

from tests.release.stored_site import FROZEN


@pytest.fixture(scope="session")
def programs(tmp_path_factory):
    """The release's `device/`, `examples/` and `package.json`."""
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(FROZEN / "programs.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Work in a copy of the files that the release wrote."""
    monkeypatch.chdir(shutil.copytree(FROZEN / "stored", tmp_path / "stored"))


@pytest.fixture
def command(capsys):
    """Run `feedersafe` in this process, and return what it printed."""
    from feedersafe_cli.main import app

    def run(line):
        capsys.readouterr()
        assert not app(line.split(), standalone_mode=False)
        return capsys.readouterr().out

    return run
