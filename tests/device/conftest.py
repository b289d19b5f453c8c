import os
import shutil

import pytest

from tests.device.world import install


@pytest.fixture(scope="session")
def micropython(request):
    """The 32-bit build that `build-micropython` makes, if it is named; or else the usual one."""
    return os.environ.get("MICROPYTHON_32") or request.getfixturevalue("micropython")


@pytest.fixture(scope="session")
def flashed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flashed")
    install(folder)
    return folder


@pytest.fixture
def folder(flashed, tmp_path):
    return shutil.copytree(flashed, tmp_path / "board")
