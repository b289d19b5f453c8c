import pytest

from feedersafe.server.service import RollCall
from feedersafe.server.settings import FleetSettings


@pytest.mark.parametrize(("present", "ticks"), [(100, [0]), (50, [0, 3, 9])])
def test_a_roll_call_is_repeated_only_while_many_are_silent(present, ticks):
    call = RollCall()
    assert call.message(0, 0, 100) is None
    call.begin()
    assert [tick for tick in range(40) if call.message(tick, present, 100)] == ticks


def test_patience_follows_the_delay_and_silence_the_heartbeat():
    view = FleetSettings(max_delay_s=3, heartbeat_s=20).view(1)
    assert (view.patience_ticks, view.silence_ticks) == (4, 40)
