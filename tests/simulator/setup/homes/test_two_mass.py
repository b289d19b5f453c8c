import numpy as np
import pytest
from scipy.integrate import solve_ivp

from simulator.setup.homes.two_mass import AIR, SENSOR, LimitCycles, TwoMass, pass_tick

R, AIR_C, MASS_C, H, GAINS, MASS_GAINS, COIL_S, SENSOR_S = 3.0, 0.7, 4.0, 6.0, 1.5, 0.5, 45.0, 120.0
HOUSE = TwoMass(*np.array([[MASS_C], [H], [GAINS], [MASS_GAINS], [COIL_S], [SENSOR_S]]))
PER_TICK = HOUSE.per_tick(np.array([R]), np.array([AIR_C]))
COOLING = np.array([-14.0])


def cycles(outdoor_c, min_on_ticks=0):
    limits = np.array([22.5]), np.array([21.5])
    return LimitCycles(PER_TICK, COOLING, *limits, outdoor_c, min_on_ticks, 0)


def test_ticks_follow_the_equations():
    def slopes(_, state):
        air, mass, coil, sensor = state
        into_air = (32 - air) / R + H * (mass - air) + GAINS + coil
        into_mass = H * (air - mass) + MASS_GAINS
        lags = (-14 - coil) / COIL_S, (air - sensor) / SENSOR_S
        return into_air / AIR_C / 3600, into_mass / MASS_C / 3600, *lags

    state = np.array([[23.0], [22.0], [0.0], [22.7]])
    exact = solve_ivp(slopes, (0, 600), state[:, 0].copy(), rtol=1e-9).y[:, -1]
    for _ in range(300):
        pass_tick(state, PER_TICK, COOLING, np.ones(1, bool), 32.0)
    assert state[:, 0] == pytest.approx(exact, abs=0.01)


def test_a_limit_cycle_comes_back_to_where_it_began():
    found = cycles(32.0)
    on_s, off_s = found.seconds
    began, ended = found.state(np.zeros(1)), found.state(on_s + off_s)
    assert ended == pytest.approx(began, abs=0.01)
    load_kw = (32 - 22) / R + GAINS + MASS_GAINS
    assert on_s / (on_s + off_s) == pytest.approx(load_kw / 14, rel=0.02)


def test_a_least_run_time_lengthens_the_cycle():
    assert cycles(32.0).seconds[0] < cycles(32.0, 450).seconds[0] == 900


@pytest.mark.parametrize(
    ("outdoor_c", "seconds", "air_c"), [(10.0, (0, np.inf), 16), (60.0, (np.inf, 0), 24)]
)
def test_a_house_that_reaches_no_limit_rests_where_its_heat_balances(outdoor_c, seconds, air_c):
    found = cycles(outdoor_c)
    assert np.ravel(found.seconds).tolist() == list(seconds)
    assert found.state(np.zeros(1))[AIR] == pytest.approx(air_c)


@pytest.mark.parametrize("outdoor_c", [18.0, 32.0, 40.0])
def test_a_cycles_length_is_that_of_single_ticks(outdoor_c):
    found = cycles(outdoor_c)
    state, lengths_s = found.state(np.zeros(1)), []
    for on, way, limit_c in ((True, 1, 21.5), (False, -1, 22.5)):
        lengths_s.append(0)
        while way * (state[SENSOR, 0] - limit_c) > 0:
            pass_tick(state, PER_TICK, COOLING, np.array([on]), outdoor_c)
            lengths_s[-1] += 2
    assert lengths_s == pytest.approx(np.ravel(found.seconds), abs=4)
