import numpy as np
import pytest

from aggregator_server.aggregator import Aggregator, target_kw
from aggregator_server.tracking.tracker import Commands
from aggregator_server.tracking.trackers import make_tracker
from device import wire
from feedersafe.fleet.reports import Reports
from tests.aggregator_server.fleets import FACTS, reports, view

OFF = reports(1, [22.0, 22.9], [0, 0])


class Blind:
    sees_devices = False

    def __init__(self, commands):
        self.commands, self.seen = commands, []

    def decide(self, observation):
        self.seen.append(observation)
        return self.commands


def tick(aggregator, number=1, target_kw=5.0, reports=OFF, metered_kw=7.0):
    return aggregator.tick(
        number,
        target_kw=target_kw,
        outdoor_c=32,
        reports=reports,
        metered_kw=metered_kw,
        summary=None,
    )


def test_positive_signal_asks_for_less_power():
    assert target_kw(1000, 0.33, 1) == pytest.approx(670)


def test_broadcast_tracker_sees_the_total_and_no_device():
    tracker = Blind(Commands())
    tick(Aggregator(tracker, view(2)))
    assert [(seen.total_kw, seen.fleet) for seen in tracker.seen] == [(7, None)]


def test_broadcast_tracker_may_not_command_a_device():
    with pytest.raises(ValueError, match="only broadcast"):
        tick(Aggregator(Blind(Commands(switch_on=np.array([0]))), view(2)))


@pytest.mark.parametrize("missing", ["target_kw", "metered_kw"])
def test_with_no_target_or_no_total_nothing_is_sent(missing):
    aggregator = Aggregator(Blind(Commands(signed_probability=1)), view(2))
    assert tick(aggregator, **{missing: None}).broadcast() is None


def test_command_on_its_way_is_not_made_up_for_by_another():
    aggregator = Aggregator(make_tracker("stack", FACTS), view(2, patience_ticks=3))
    assert tick(aggregator).switch_on.tolist() == [1]
    assert tick(aggregator, 2, reports=Reports.none()).switch_on.tolist() == []


def test_broadcast_is_scaled_and_clipped_for_the_wire():
    assert Commands(signed_probability=-3).broadcast() == (wire.SIGNED, (-wire.CERTAIN,))
    by_bin = Commands(bin_probabilities=np.array([0.5, 2]))
    assert by_bin.broadcast() == (wire.BINS, (wire.CERTAIN // 2, wire.CERTAIN))


@pytest.mark.parametrize("chosen", [[0, 2], np.array([True, False, True])])
def test_commands_take_a_list_or_a_mask_as_indices(chosen):
    assert Commands(switch_on=chosen, switch_off=[]).switch_on.tolist() == [0, 2]


def test_commands_refuse_fractions_as_devices():
    with pytest.raises(TypeError, match="whole numbers"):
        Commands(switch_on=[0.5])


def test_command_to_a_device_that_is_not_there_is_refused():
    tracker = Blind(Commands(switch_on=[2]))
    tracker.sees_devices = True
    with pytest.raises(IndexError, match="no device 2"):
        tick(Aggregator(tracker, view(2)))
