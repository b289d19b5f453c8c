from datetime import datetime

import pytest

from feedersafe.errors import InputError
from simulator.scenario import load_scenario
from simulator.tuning.gains import compass_search, tune


@pytest.mark.parametrize(("lowest", "found"), [((7, 2), (7, 2)), ((-3, 20), (0, 9))])
def test_search_finds_the_least_error_on_the_lattice(lowest, found):
    def error(point):
        return 1 + (point[0] - lowest[0]) ** 2 + (point[1] - lowest[1]) ** 2

    assert compass_search(error, (4, 4), (10, 10)) == (found, error(found))


def test_search_does_not_chase_noise():
    assert compass_search(lambda point: 1 - 0.001 * point[0], (4,), (10,))[0] == (4,)


def test_trial_in_the_test_hours_is_refused(data):
    scenario = load_scenario(signal=data / "signals/regd-2020-07.csv", start="2020-07-16T08:00")
    test_hours = datetime(2020, 7, 16, 10), datetime(2020, 7, 16, 20)
    with pytest.raises(InputError, match="trial 3, from 2020-07-16 10:00, lies in the test hours"):
        tune(scenario, 3, held_out=test_hours)
