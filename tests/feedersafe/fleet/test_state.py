from dataclasses import replace

import numpy as np
import pytest

from feedersafe.fleet.belief import Belief, pass_tick
from feedersafe.fleet.thermal import ThermalModels
from tests.aggregator_server.fleets import reports, view

TEMPERATURE_C = [20.5, 21.0, 21.3, 22.0, 22.9, 23.0, 24.0]


def state(outdoor_c=32):
    count = len(TEMPERATURE_C)
    return view(count).update(1, outdoor_c, reports(1, TEMPERATURE_C, [0] * count))


@pytest.mark.parametrize("outdoor_c", [18, 22.5, 32, 49.5, 55])
@pytest.mark.parametrize("to_on", [True, False])
def test_with_no_lags_a_devices_time_is_the_papers(outdoor_c, to_on):
    fleet = state(outdoor_c)
    limit_c = fleet.high_c if to_on else fleet.low_c
    closed_form = fleet.models.warming_time_s if to_on else fleet.models.cooling_time_s
    times_s = closed_form(fleet.temperature_c, limit_c, outdoor_c)
    own = fleet.time_to_upper_limit_s() if to_on else fleet.time_to_lower_limit_s()
    assert own == pytest.approx(times_s)


@pytest.mark.parametrize("lagged", [(0.0, 0.0), (0.9, 0.6), (0.3, 0.4)])
@pytest.mark.parametrize("to_on", [True, False])
def test_with_lags_a_devices_time_is_when_its_path_crosses_the_limit(lagged, to_on):
    models = ThermalModels(np.full(7, 50_000.0), np.full(7, 40.0), lag_c=np.tile([-1.5, 3], (7, 1)))
    fleet = replace(state(), models=models, lagged=np.tile(lagged, (7, 1)))
    belief, ticks = Belief(7, models), 0
    belief.temperature_c[3], belief.lagged[3] = 22.0, lagged
    while 21.2 < belief.temperature_c[3] < 22.8:
        pass_tick(belief, 3, not to_on, 32)
        ticks += 1
    fleet = replace(fleet, error_c=np.full(7, 0.1))
    assert fleet.due_s(np.full(7, to_on), 2.0)[3] == pytest.approx(2 * ticks, rel=0.02)


@pytest.mark.parametrize("name", ["present", "wait_s", "hold", "stop_below_c"])
def test_state_with_a_short_array_is_refused(name):
    fleet = state()
    with pytest.raises(ValueError, match="each of the 7 devices"):
        replace(fleet, **{name: getattr(fleet, name)[:-1]})


def test_state_made_from_another_draws_its_own_conclusions():
    fleet = replace(state(), on=np.ones(7, bool))
    assert fleet.total_kw == 35
    assert fleet.stopping.tolist() == [True, True] + [False] * 5
    assert fleet.internal_change_kw == -10


def test_each_device_is_timed_in_its_own_direction():
    fleet, to_on = state(), np.arange(7) % 2 == 0
    both = fleet.time_to_upper_limit_s(), fleet.time_to_lower_limit_s()
    assert fleet.due_s(to_on) == pytest.approx(np.where(to_on, *both))
