from dataclasses import replace

import numpy as np
import pytest

from aggregator_server.tracking.tracker import Observation
from aggregator_server.tracking.trackers import make_tracker
from device import wire
from feedersafe.fleet.summary import Summary
from tests.aggregator_server.fleets import FACTS, reports, view

WARMING_C = [21.5, 22.9, 22.0, 22.5]


def switches(change_kw, temperature_c, on, summary=None, tau_s=14_400.0, facts=FACTS, **fields):
    fleet = view(len(on), tau_s).update(1, 32, reports(1, temperature_c, on, **fields))
    observation = Observation(1, fleet.total_kw + change_kw, fleet.total_kw, 32, summary, fleet)
    commands = make_tracker("stack", facts).decide(observation)
    return commands.switch_on.tolist(), commands.switch_off.tolist()


def test_devices_about_to_switch_anyway_go_first():
    assert switches(10, WARMING_C, [0] * 4) == ([1, 3], [])
    assert switches(-10, WARMING_C, [1] * 4) == ([], [0, 2])


def test_priority_is_by_time_and_not_by_temperature():
    assert switches(5, [22.8, 22.5], [0, 0], tau_s=[20_000.0, 4000.0]) == ([1], [])


@pytest.mark.parametrize(("change_kw", "count"), [(1, 0), (3, 1), (7, 1), (8, 2), (500, 4)])
def test_as_many_are_switched_as_come_nearest(change_kw, count):
    assert len(switches(change_kw, WARMING_C, [0] * 4)[0]) == count


def test_thermostats_own_switches_are_allowed_for():
    assert switches(0, [23.01, 21.5], [0, 1]) == ([], [1])


def test_operators_switches_are_allowed_for():
    assert switches(10, WARMING_C, [0] * 4, Summary(change_kw=5)) == ([1], [])


@pytest.mark.parametrize(
    "fields",
    [
        {"wait_s": [0, 30]},
        {"hold": [wire.FREE, wire.NO_ON]},
        {"hold": [wire.NO_OFF, wire.BLOCKED]},
        {"flags": np.array([wire.LEASED, 0])},
        {"flags": np.array([wire.LEASED, wire.LEASED | wire.OPTED_OUT])},
    ],
)
def test_device_that_would_refuse_is_passed_over(fields):
    assert switches(10, [22.0, 22.9], [0, 0], **fields) == ([0], [])


def test_one_ticks_switches_stay_within_the_ramp():
    facts = replace(FACTS, ramp_kw=100)
    started, _ = switches(900, np.linspace(21.1, 22.9, 200), [0] * 200, facts=facts)
    assert 60 <= 5 * len(started) <= 100


@pytest.mark.parametrize("seed", range(20))
def test_choice_is_that_of_sorting_the_whole_fleet(seed):
    random = np.random.default_rng(seed)
    count, to_on = 400, bool(seed % 2)
    # Rounded temperatures and few time constants make ties.
    temperature_c = random.uniform(21.1, 22.9, count).round(1)
    tau_s = random.choice([9000.0, 14_400.0, 20_000.0], count)
    rated_w = random.choice([900, 3000, 5000, 12_000], count)
    on, wanted_kw = random.random(count) < 0.5, 1500 * random.random() ** 3
    fleet = view(count, tau_s).update(1, 32, reports(1, temperature_c, on, rated_w=rated_w))
    time_s = fleet.time_to_upper_limit_s() if to_on else fleet.time_to_lower_limit_s()
    order = np.flatnonzero(on != to_on)
    order = order[np.argsort(time_s[order], kind="stable")]
    misses_kw = abs(np.cumsum([0, *fleet.power_kw[order]]) - wanted_kw)
    change_kw = wanted_kw if to_on else -wanted_kw
    chosen = switches(change_kw, temperature_c, on, tau_s=tau_s, rated_w=rated_w)[not to_on]
    assert chosen == order[: misses_kw.argmin()].tolist()


@pytest.mark.parametrize(("most_kw", "count"), [(np.inf, 20), (50.0, 10)])
def test_on_slow_links_it_aims_ahead_but_not_past_the_signals_end(most_kw, count):
    # Commands are a tick late on average.
    tracker = make_tracker("stack", replace(FACTS, max_delay_s=3.0))
    fleet = view(40).update(1, 32, reports(1, [22.0] * 40, [0] * 40))
    tracker.decide(Observation(1, 0.0, 0.0, 32, None, fleet, (0.0, most_kw)))
    commands = tracker.decide(Observation(2, 50.0, 0.0, 32, None, fleet, (0.0, most_kw)))
    assert len(commands.switch_on) == pytest.approx(count, abs=0.2 * count)
