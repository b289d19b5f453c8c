import numpy as np
import pytest

from operator_server.offline.safety_plan import Group
from operator_server.offline.safety_sets import prune, relieve, steady
from tests.operator_server.toy_feeder import AVERAGE, CURRENT, NEAR, OVER, UNDER, Toy, running

PEAK = (100, 200)
# Left alone, devices 0 to 2 would run through the peak too, so blocking them is no help.
PLAIN = running({0: PEAK, 1: PEAK, 2: PEAK, 3: (300, 400), 4: (400, 500), 5: (500, 600)})
ALL_AT_ONCE = running(dict.fromkeys(range(NEAR), PEAK))


def held(forecast):
    return sorted(device for group in forecast.groups for device in group.devices)


def blocked(*devices):
    return [Group((device,), CURRENT.point) for device in devices]


@pytest.mark.parametrize(
    ("constraint", "idle"), [(CURRENT, (1, 0.955, 0)), (UNDER, (0.9545, 0, 0))]
)
def test_only_devices_that_blocking_takes_off_the_peak_are_chosen(constraint, idle):
    toy = Toy(PLAIN, ALL_AT_ONCE, idle)
    forecast = toy.forecast(constraint)

    assert relieve(forecast, 0, 0.0)

    assert held(forecast) == [3, 4]
    assert {(group.point, group.side) for group in forecast.groups} == {(constraint.point, "upper")}
    assert toy.run(forecast.groups).worst(constraint, toy.foresight().limits) < 0


def test_overvoltage_is_relieved_by_devices_that_keep_running():
    plain = running({0: (0, 50), 4: (0, 600)})
    driven = running({0: (0, 300), 4: (0, 300)})
    forecast = Toy(plain, driven, idle=(1.0505, 0, 0)).forecast(OVER)

    assert relieve(forecast, 0, 0.0)

    assert forecast.groups == (Group((4,), OVER.point, "lower"),)


def test_transformer_is_relieved_of_energy_and_not_of_its_peak():
    plain = running({0: (300, 600), 1: (0, 60)})
    driven = running({0: (0, 300), 1: (0, 300)})
    forecast = Toy(plain, driven, idle=(1, 0, 0.997)).forecast(AVERAGE)

    assert relieve(forecast, 0, 0.0)

    assert held(forecast) == [1]


@pytest.mark.parametrize("constraint", [UNDER, OVER, CURRENT, AVERAGE])
def test_forecast_matches_the_pass_that_it_forecasts(constraint):
    rng = np.random.default_rng(1)
    toy = Toy(rng.random(PLAIN.shape) < 0.2, rng.random(PLAIN.shape) < 0.6)
    seen = toy.run(blocked(0, 1))

    forecast = toy.forecast(constraint, blocked(1, 2, 3), passes=[seen])

    actual = toy.run(blocked(1, 2, 3)).excess(constraint, toy.foresight().limits)
    change = abs(actual - seen.excess(constraint, toy.foresight().limits)).max()
    assert change > 0
    # The toy's aggregator makes nothing up, which the forecast takes to be 6 parts in 1,000.
    assert forecast.excess[0] == pytest.approx(actual, abs=0.01 * change)


def test_constraint_that_no_set_relieves_leaves_the_groups_alone():
    forecast = Toy(PLAIN, ALL_AT_ONCE, idle=(1, 0.985, 0)).forecast(CURRENT)

    assert not relieve(forecast, 0, 0.0)

    assert forecast.groups == ()


def test_set_must_fit_every_pass_seen():
    toy = Toy(PLAIN, ALL_AT_ONCE, idle=(1, 0.945, 0))
    # In this pass the peak comes when device 3 would run anyway.
    later = toy.judged(running(dict.fromkeys(range(NEAR), (300, 400))))
    forecast = toy.forecast(CURRENT, passes=[toy.run(), later])

    assert relieve(forecast, 0, 0.0)

    assert held(forecast) == [4]


@pytest.mark.parametrize(
    ("options", "left"), [({}, [3, 4]), ({"pinned": {0}}, [0, 3, 4]), ({"keep": 6}, list(range(6)))]
)
def test_pruning_leaves_what_is_needed(options, left):
    toy = Toy(PLAIN, ALL_AT_ONCE, idle=(1, 0.955, 0))
    forecast = toy.forecast(CURRENT, blocked(*range(NEAR), 77))

    prune(forecast, np.zeros(1), **options)

    assert held(forecast) == left


@pytest.mark.parametrize(("caution", "any_held"), [(0.1, False), (3, True)])
def test_caution_blocks_at_a_service_that_other_luck_could_break(caution, any_held):
    toy = Toy(running({}), ALL_AT_ONCE, idle=(1, 0.93, 0))
    forecast = toy.forecast(CURRENT, passes=[toy.run(), toy.judged(running({0: PEAK}))])

    steady(forecast, caution)

    assert bool(forecast.groups) == any_held
    assert set(held(forecast)) < set(range(NEAR))
