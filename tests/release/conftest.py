"""What was released must keep working. `frozen/` holds what each release made: see `freeze.py`."""

import shutil
import tarfile

import pytest

from tests.release.stored_site import FROZEN, RELEASES


@pytest.fixture(params=RELEASES)
def release(request):
    """A test that needs only one of them says so with `parametrize("release", ...)`."""
    return request.param


@pytest.fixture
def programs(release, tmp_path_factory):
    """The release's `device/`, `examples/` and `package.json`."""
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(FROZEN / release / "programs.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """Work in a copy of the files that the release wrote."""
    monkeypatch.chdir(shutil.copytree(FROZEN / release / "stored", tmp_path / "stored"))


@pytest.fixture
def command(capsys):
    """Run `feedersafe` in this process, and return what it printed."""
    from feedersafe_cli.main import app

    def run(line):
        capsys.readouterr()
        assert not app(line.split(), standalone_mode=False)
        return capsys.readouterr().out

    return run
