import math

import numpy as np
import pytest

from benchmarks import learning as real_log
from device import wire
from feedersafe.fleet.learning import ModelLearner
from feedersafe.fleet.view import FleetView
from tests.feedersafe.reporting import reports


def read(view, tick, celsius, **fields):
    return view.update(tick, 32, reports(tick, [0], temperature_uc=round(celsius * 1e6), **fields))


def test_wild_reading_teaches_nothing():
    view = FleetView(1)
    read(view, 0, 22.0)
    before = read(view, 30, 22.04).models[[0]]
    state = read(view, 60, 29.0)
    assert state.temperature_c[0] == 29.0
    assert state.models.time_constant_s == before.time_constant_s
    assert state.models.gain_c == before.gain_c


def test_error_is_that_of_the_houses_own_sensor():
    def error_c(noise_c):
        view, random = FleetView(1), np.random.default_rng(0)
        for tick in range(0, 6000, 30):
            state = read(view, tick, 22 + noise_c * random.standard_normal())
        return state.error_c[0]

    assert error_c(0.02) == pytest.approx(0.02, rel=0.4)
    assert error_c(0.2) == pytest.approx(0.2, rel=0.4)


def test_house_that_turns_to_heating_starts_afresh():
    view = FleetView(1)
    for tick in range(0, 600, 30):
        read(view, tick, 22)
    state = read(view, 600, 22, flags=wire.HEATING)
    assert state.temperature_c[0] == -22
    assert state.models.time_constant_s[0] == read(FleetView(1), 0, 22).models.time_constant_s[0]


def test_what_is_learned_comes_back_by_name():
    view = FleetView(2)
    for tick in range(0, 900, 30):
        metered = {"flags": wire.RUNNING, "power_w": 5500, "voltage_dv": 2400}
        read(view, tick, 22 + math.exp(-tick / 300), **metered)
    restarted = ModelLearner(2)
    restarted.restore(["unheard", "a"], view.learner.export(["a", "unheard"]))
    assert restarted.sign.tolist() == [0, 1]
    assert restarted.power.measured[1] == pytest.approx([1.1, 32])
    assert restarted.estimate[1, 1:] == pytest.approx(view.learner.estimate[0, 1:], abs=1e-6)
    was, now = view.learner.covariance[0].reshape(6, 6), restarted.covariance[1].reshape(6, 6)
    assert now[1:, 1:] == pytest.approx(was[1:, 1:], abs=1e-5)


@pytest.mark.skipif(not real_log.LOG.exists(), reason="the real thermostat's log is not here")
def test_it_beats_no_change_on_a_real_log():
    found = real_log.misses(real_log.LOG, rows_ahead=1)
    assert real_log.rms(found.learned_c) < real_log.rms(found.no_change_c)
    assert real_log.rms(found.learned_c[found.ran]) < 0.92 * real_log.rms(
        found.no_change_c[found.ran]
    )
    assert 0.9 < np.mean(abs(found.learned_c) < 2 * found.error_c) < 0.99
