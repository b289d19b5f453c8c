import numpy as np
import pytest

from feedersafe.fleet.reports import Reports
from simulator.setup.random_streams import Purpose
from simulator.world.links import LOST, Links, ReportsInTransit

DEVICES = np.arange(200_000)


def test_messages_are_lost_and_delayed_as_often_as_set():
    late = Links(1, loss=0.05, max_delay_s=3).lateness(Purpose.REPORT, 7, DEVICES)
    assert np.mean(late == LOST) == pytest.approx(0.05, abs=0.002)
    # A report has 0.25 s to arrive within its tick.
    shares = np.bincount(late[late != LOST]) / np.sum(late != LOST)
    assert shares == pytest.approx([0.25 / 3, 2 / 3, 0.75 / 3], abs=0.005)


def test_fate_of_a_message_depends_on_its_tick_and_not_on_other_messages():
    links = Links(1, loss=0.5)
    now, then = (links.lateness(Purpose.ORDER, tick, DEVICES) for tick in (7, 8))
    assert np.array_equal(links.lateness(Purpose.ORDER, 7, DEVICES[::9]), now[::9])
    assert abs(np.corrcoef(now, then)[0, 1]) < 0.01
    assert abs(np.corrcoef(now[1:], now[:-1])[0, 1]) < 0.01


def test_each_report_arrives_once_and_when_its_fate_says():
    links, devices = Links(1, loss=0.2, max_delay_s=5), DEVICES[:50]
    transit, expected, arrived = ReportsInTransit(links), [], []
    for tick in range(10):
        sent = Reports.empty(50 * (tick < 5))
        sent.devices[:], sent.records["tick"] = devices[: len(sent)], tick
        late = links.lateness(Purpose.REPORT, tick, sent.devices)
        expected += [(tick, d, tick + late[d]) for d in sent.devices if late[d] != LOST]
        heard = transit.pass_on(tick, sent)
        arrived += [
            (*each, tick) for each in zip(heard.records["tick"], heard.devices, strict=True)
        ]
    assert sorted(arrived) == expected
    assert 150 < len(expected) < 250
