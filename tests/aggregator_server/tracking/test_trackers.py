from typing import get_args

import pytest

from aggregator_server.tracking.tracker import FleetFacts
from aggregator_server.tracking.trackers import make_tracker
from feedersafe.choices import TrackerName, sees_devices


@pytest.mark.parametrize("name", get_args(TrackerName))
def test_settings_know_what_each_tracker_sees(name):
    assert make_tracker(name, FleetFacts(100, 200.0, 5.0)).sees_devices == sees_devices(name)
