from contextlib import closing

import numpy as np
import pytest

from aggregator_server.fleet_history import ENOUGH_SWITCHES, FILE, FleetHistory
from feedersafe.fleet.contract import DeviceSpec
from feedersafe.server.state_folder import StateFolder
from tests.aggregator_server.fleets import reports, view

DEVICES = ENOUGH_SWITCHES // 5


def watch(history, ticks, outdoor_c=31.5, alone=True):
    """Each device is off for three ticks, and then on for two."""
    seen = view(DEVICES, spec=DeviceSpec(lockout_s=0))
    for tick in range(ticks):
        on = (np.arange(DEVICES) + tick) % 5 > 2
        fleet = seen.update(tick, outdoor_c, reports(tick, [22.0] * DEVICES, on))
        history.watch(fleet if alone or tick % 2 else None)


@pytest.fixture
def folder(tmp_path):
    with closing(StateFolder(tmp_path)) as folder:
        yield folder


def test_a_fleet_left_alone_gives_its_own_rates_and_they_outlast_a_restart(folder):
    history = FleetHistory(folder, 1, 0)
    watch(history, 10)
    assert history.files() == {}
    watch(history, 100)
    folder.write(FILE, history.files()[FILE])

    restarted = FleetHistory(folder, 1, 0)
    watch(restarted, 100, outdoor_c=28)
    assert [one.outdoor_c for one in restarted.transitions().identified] == [28, 32]
    expected = np.array([[2 / 3, 1 / 2], [1 / 3, 1 / 2]])
    assert restarted.transitions().at(32)[:2, :2] == pytest.approx(expected, abs=0.01)
    assert FleetHistory(folder, 2, 0).transitions() is None


def test_moves_across_a_tick_under_control_are_not_counted():
    history = FleetHistory(None, 1, 0)
    watch(history, 100, alone=False)
    assert history.transitions() is None
