import numpy as np
import pytest

from operator_server.online.running_plans import own_running_s


@pytest.mark.parametrize(("now_s", "start_s"), [(0, 250), (100, 700), (0, 0)])
def test_thermostats_running_is_the_sum_of_its_cycles(now_s, start_s):
    time_s = np.arange(3600)
    on = (time_s < now_s) | ((time_s >= start_s) & ((time_s - start_s) % 1000 < 400))
    found = [own_running_s((now_s, start_s, 400), 0.4, ahead_s) for ahead_s in time_s + 1]
    assert found == pytest.approx(on.cumsum())
