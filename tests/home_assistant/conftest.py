"""A real Home Assistant, under its test harness, with the integration as the command writes it."""

import sys

import pytest

from tests.home_assistant.bench import bench  # noqa: F401
from tests.home_assistant.product import feedersafe
from tests.skips import pytest_runtest_makereport  # noqa: F401


@pytest.fixture(scope="session")
def configuration(tmp_path_factory):
    folder = tmp_path_factory.mktemp("configuration")
    feedersafe("device", "home-assistant", "--out", folder)
    sys.path.insert(0, str(folder))
    return folder


@pytest.fixture
def hass_config_dir(configuration):
    return str(configuration)


@pytest.fixture
async def hass(hass):
    """The harness hides custom integrations, unless it is made to look again."""
    hass.data.pop("custom_components")
    return hass
