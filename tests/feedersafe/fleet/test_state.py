"""The kernels' helpers are plain functions, so they are run here as Python."""

from dataclasses import replace

import numpy as np
import pytest

from feedersafe.fleet.state import due_s, is_due_after
from tests.aggregator_server.fleets import reports, view

TEMPERATURE_C = [20.5, 21.0, 21.3, 22.0, 22.9, 23.0, 24.0]


def state(outdoor_c=32):
    count = len(TEMPERATURE_C)
    return view(count).update(1, outdoor_c, reports(1, TEMPERATURE_C, [0] * count))


@pytest.mark.parametrize("outdoor_c", [18, 22.5, 32, 49.5, 55])
@pytest.mark.parametrize("to_on", [True, False])
def test_one_devices_time_and_its_bound_agree_with_the_fleets(outdoor_c, to_on):
    fleet = state(outdoor_c)
    times_s = fleet.time_to_upper_limit_s() if to_on else fleet.time_to_lower_limit_s()
    for device, time_s in enumerate(times_s):
        assert due_s(fleet, device, to_on, 0.0) == pytest.approx(time_s)
        assert not is_due_after(fleet, device, to_on, time_s)
        if 0 < time_s < 3600:
            assert is_due_after(fleet, device, to_on, 0.8 * time_s)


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
