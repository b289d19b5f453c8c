"""Fixtures for what a machine may lack. Each skips with a reason; in CI a skip fails."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.micropython_program import find_micropython
from tests.skips import pytest_runtest_makereport  # noqa: F401

ROOT = Path(__file__).parent.parent
# They need an environment of their own: `make test-home-assistant`.
collect_ignore = ["home_assistant"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _program(name):
    folders = [str(Path(sys.executable).parent), os.environ.get("PATH", ""), "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders)) or pytest.skip(f"{name} is absent")


@pytest.fixture(scope="session")
def data():
    """The folder of public feeders and signals."""
    folder = Path(os.environ.get("FEEDERSAFE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"{folder} is absent; set FEEDERSAFE_DATA")
    return folder


@pytest.fixture(scope="session")
def micropython():
    try:
        return find_micropython()
    except LookupError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def mosquitto():
    return _program("mosquitto")


@pytest.fixture(scope="session")
def promtool():
    return _program("promtool")


@pytest.fixture
def browser():
    """Headless Chromium. Playwright runs an event loop here until the test ends."""
    from playwright.sync_api import sync_playwright

    path = _program("chromium")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path)
        yield chromium
        chromium.close()


@pytest.fixture(scope="session")
def cli():
    """Run `feedersafe` as a user would, and return the finished process."""

    def run(*arguments, timeout=300, **options):
        command = [sys.executable, "-m", "feedersafe_cli", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run
