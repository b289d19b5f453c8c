import pytest

from device import wire
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.view import FleetView
from tests.feedersafe.reporting import payload, slow_payload


@pytest.mark.parametrize(
    "bad",
    [
        b"",
        payload(1)[:-1],
        b"\x09" + payload(1)[1:],
        payload(1, temperature_uc=500_000_000),
        payload(1, low_uc=30_000_000),
        payload(1, rated_w=0),
        payload(1, rated_w=60_000),
        payload(1, hold=9),
        payload(1) + bytes(4),
        slow_payload(1)[:-4],
        payload(1, power_w=10, voltage_dv=2400)[:-4],
        payload(1, power_w=60_000, voltage_dv=2400),
    ],
)
def test_nonsense_is_dropped_and_its_neighbours_kept(bad):
    assert Reports.parse([4, 5, 6], [payload(1), bad, payload(2)]).devices.tolist() == [4, 6]


def test_metered_and_plain_reports_mix():
    payloads = [payload(1, flags=1), payload(1, flags=1, power_w=4321, voltage_dv=2405), payload(1)]
    reports = Reports.parse([0, 1, 2], payloads)
    assert reports.records["voltage_dv"].tolist() == [0, 2405, 0]
    assert reports.records["power_w"].tolist() == [0, 4321, 0]


def test_a_report_tells_the_class_and_a_slow_device_cannot_be_switched():
    payloads = [
        payload(1),
        slow_payload(1, wait_s=0),
        slow_payload(1, wait_s=0, flags=wire.RUNNING),
        slow_payload(1, flags=wire.UNOBSERVED),
        payload(1, flags=wire.OPTED_OUT | wire.OVERRIDDEN),
    ]
    reports = Reports.parse(range(5), payloads)
    assert reports.slow().tolist() == [False, True, True, True, False]
    assert reports.unobserved().nonzero()[0].tolist() == [3]
    assert reports.overridden().nonzero()[0].tolist() == [4]
    fleet = FleetView(5).update(1, 32.0, reports)
    assert (fleet.can_start | fleet.can_stop).nonzero()[0].tolist() == [0]


def test_newest_keeps_each_devices_latest_report():
    newest = Reports.parse([2, 1, 2, 2], [payload(t) for t in (8, 3, 9, 7)]).newest()
    assert (newest.devices.tolist(), newest.records["tick"].tolist()) == ([1, 2], [3, 9])
