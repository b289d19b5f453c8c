import pytest

from device import wire
from feedersafe.server.messages import MessageError
from operator_server.unlisted_devices import MAX_UNLISTED, UnlistedDevices


def report(hold):
    return wire.encode(wire.REPORT, 1, 24, 23, 25, 0, 0, 3000, 0, 0, 0, hold, 0)


def test_a_stranger_is_ordered_until_it_says_it_is_blocked_and_alarmed_until_it_goes():
    strangers = UnlistedDevices(silence_ticks=2)
    strangers.hear("free", report(wire.FREE))
    strangers.hear("held", report(wire.BLOCKED))
    assert strangers.to_block() == ["free"]
    assert "free, held" in strangers.alarms()[0].message
    for _ in range(3):
        assert strangers.to_block() == []
    assert strangers.alarms() == ()


def test_strangers_take_bounded_room():
    strangers = UnlistedDevices(silence_ticks=100)
    for tick in range(2):
        for number in range(MAX_UNLISTED):
            strangers.hear(f"s{tick}-{number}", report(wire.FREE))
        with pytest.raises(MessageError):
            strangers.hear("one-more", report(wire.FREE))
        strangers.to_block()
    assert f"and {MAX_UNLISTED - 5} more" in strangers.alarms()[0].message
