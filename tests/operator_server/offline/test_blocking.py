import numpy as np
import pytest

from feedersafe.errors import InputError
from operator_server.offline.blocking import BlockingController
from operator_server.offline.safety_plan import Group, SafetyPlan
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.simulation import play
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory


@pytest.fixture(scope="module")
def case():
    return Case.prepare(load_scenario(minutes=10, safety="block"))


def test_blocked_devices_run_as_with_no_control_and_the_rest_do_not(case):
    devices = tuple(range(0, len(case.population), 5))
    plan = SafetyPlan((Group(devices, 7),))

    recording = play(case, [BlockingController(territory(case, case.sites[0]), plan)])

    controlled, plain = recording.switches, run_uncontrolled(case).switches
    own, own_plain = np.isin(controlled[1], devices), np.isin(plain[1], devices)
    assert own.any()
    assert np.array_equal(controlled[:, own], plain[:, own_plain])
    assert np.count_nonzero(~own) > np.count_nonzero(~own_plain)
    assert recording.restrictions == {(device, 7): recording.ticks for device in devices}


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ((Group((0, 10**6), 0),), "group 1: there is no device 1000000"),
        ((Group((-1,), 0),), "no device -1"),
        ((Group((1, 2), 0), Group((2,), 1)), "group 2: device 2 is listed twice"),
        ((Group((1, 2), 0, bound=3),), "from 0 to 2"),
    ],
)
def test_plan_that_does_not_fit_the_feeder_is_refused(case, groups, cause):
    with pytest.raises(InputError, match=cause):
        BlockingController(territory(case, case.sites[0]), SafetyPlan(groups))
