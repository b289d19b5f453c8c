from collections import Counter

import pytest

from device import wire
from feedersafe.server.mailbox import MAX_PER_TICK, Mailbox
from feedersafe.server.messages import MessageError


def report(tick, rated_w=3000):
    fields = (24_000_000, 23_000_000, 25_000_000, 0, 0, rated_w, 0, 0, 0, 0, 0)
    return wire.encode(wire.REPORT, tick, *fields)


def test_each_devices_newest_sound_report_is_kept_in_the_devices_order():
    mailbox, counters = Mailbox(), Counter()
    for device, payload in [(4, report(256)), (4, report(255)), (1, report(9)), (2, report(9, 0))]:
        mailbox.put(device, payload)
    reports = mailbox.take_reports(counters)
    assert reports.devices.tolist() == [1, 4]
    assert reports.records["tick"].tolist() == [9, 256]
    assert counters == {"dropped_nonsense": 1}
    assert len(mailbox.take_reports(counters)) == 0


def test_a_flood_is_cut_off_for_that_device_and_tick_only():
    mailbox = Mailbox()
    for tick in range(MAX_PER_TICK):
        mailbox.put(0, report(tick))
    with pytest.raises(MessageError, match="in one tick"):
        mailbox.put(0, report(99))
    mailbox.put(1, report(99))
    assert mailbox.take() == {0: report(MAX_PER_TICK - 1), 1: report(99)}
    mailbox.put(0, report(100))
    assert mailbox.take() == {0: report(100)}


def test_a_will_cancels_the_report_before_it_and_not_the_one_after():
    mailbox = Mailbox()
    for device in (0, 1):
        mailbox.put(device, report(5))
        mailbox.leave(device)
    mailbox.put(1, report(5))
    assert mailbox.take_gone().tolist() == [0, 1]
    assert list(mailbox.take()) == [1]
