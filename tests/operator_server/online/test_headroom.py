from dataclasses import replace

import numpy as np
import pytest

from feedersafe.fleet.loads import load_table
from feedersafe.powerflow import Network
from operator_server.feeder_model import feeder_model
from operator_server.online import reference
from operator_server.online.forecast import MEASURED, least_running_s
from operator_server.online.headroom import ALL, DIRECT, Bounds, ControlSteps
from operator_server.online.loading_record import LoadingRecord
from operator_server.online.sensitivities import TRANSFORMER
from operator_server.online.tuning import Tuning
from tests.operator_server.online.parts import (
    HORIZON,
    PER_MINUTE_C,
    dense,
    feeder_with,
    fleet_of,
    forecast_of,
    one_transformer,
)


def standing(fleet, meters, values=None, sigma=None, past=0.5, relief=False, **readings):
    """`values` replaces those of some points, and `readings` others. It gives the bounds too."""
    known, limits = feeder_with(meters)
    model, forecast = feeder_model(known), forecast_of(fleet)
    measured = model.exact.base.values.copy()
    measured[list(values or ())] = list((values or {}).values())
    bounds = Bounds(replace(known, relief=relief), model, limits, HORIZON, Tuning())
    added, count = forecast.added(limits), np.count_nonzero(limits.kind == TRANSFORMER)
    bounds.survey(load_table(fleet), added)
    sigmas = None if sigma is None else np.full(len(measured), sigma)
    sensed = replace(model.exact.base, values=measured, **readings)
    bounds.take(sensed, sigmas, forecast.measured_excess_kw)
    record = LoadingRecord(count, np.full((1, count), past))
    record.look_ahead(bounds.usual_loading(added))
    return bounds.find(forecast, added, record), bounds


def mixed_fleet(devices):
    rng = np.random.default_rng(1)
    return fleet_of(rng.uniform(21.5, 22.5, devices), rng.random(devices) < 0.4)


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_the_level_with_no_control_and_the_bound_are_those_of_the_reference(sigma):
    meters, fleet = tuple(range(0, 300, 3)), mixed_fleet(100)
    (found, bounds), limits = standing(fleet, meters, {0: 0.93}, sigma), feeder_with(meters)[1]
    (near, far), table, scales = dense(limits), load_table(fleet), bounds.scales
    excess_kw, instant = table.now_kw - table.mean_kw, limits.kind != TRANSFORMER
    level = reference.no_control(found.value, near, far, excess_kw)
    assert found.no_control[instant] == pytest.approx(level[instant])
    # The fleet is held to the bound with the near homes as they are.
    margin = np.where(limits.kind < 2, 0.0004, 0.002) + near @ excess_kw
    unknown = 0.0 if sigma is None else 2 * (sigma + scales.far_spread)
    bound = reference.bound(limits.rating, margin, level, scales.far_tolerance, unknown)
    assert found.far_bound[instant] == pytest.approx((bound + near @ excess_kw)[instant])


def test_neither_doubt_nor_an_overload_with_no_control_makes_the_operator_shed():
    meters, fleet = tuple(range(300)), fleet_of(np.full(300, 22.0), [0] * 300)
    found, _ = standing(fleet, meters, dict.fromkeys(range(300), 0.9), sigma=0.5)
    low = slice(300)
    assert (found.near_overshoot[:, low] < 0).all() and (found.far_overshoot[:, low] < 0).all()
    assert (found.headroom.far(0)[DIRECT, low] > 0).all()
    assert (found.far_bound[low] > found.value[low]).all()


def test_relief_holds_the_homes_behind_an_overload_under_their_mean():
    meters, fleet = tuple(range(300)), fleet_of(np.full(300, 22.0), np.arange(300) % 3 == 0)
    low = dict.fromkeys(range(300), 0.9)
    assert (standing(fleet, meters, low, relief=True)[0].far_overshoot[0, :300] > 0).any()
    assert (standing(fleet, meters, low)[0].far_overshoot[0, :300] < 0).mean() > 0.9


def test_headroom_allows_for_what_falls_due_within_a_lockout():
    later, soon = (
        standing(fleet_of([first_c, 22, 22], [0, 0, 0]), (0, 0, 0))[0].headroom.near[0]
        for first_c in (22, 23 - PER_MINUTE_C)
    )
    assert later - soon == pytest.approx(one_transformer(3)[0].one_device(np.full(3, 5.0))[0], 0.2)


def transformer(loading, past, temperature_c=22.0, on=False, **more):
    """Its headroom as a share of its hour, and whether its devices are to be stopped."""
    limits, j, _ = one_transformer(1)
    values = {int(limits.point[j]): loading}
    found, _ = standing(fleet_of([temperature_c], [on]), (0,), values, past=past, **more)
    return found.headroom.near[j] * HORIZON.run_s / 3600, bool(found.near_overshoot[0, j] > 0)


def test_a_transformer_that_stands_has_what_its_past_hour_leaves_at_the_worst_moment():
    assert transformer(0.3, past=0.9) == (pytest.approx(0.095, abs=0.01), False)
    left, stopped = transformer(0.5, past=1.02, on=True)
    assert left < 0 and stopped


def test_an_overloaded_transformers_homes_may_store_only_what_they_do_on_average():
    warm, cold = (transformer(1.3, 1.3, temperature_c) for temperature_c in (22.8, 21.2))
    assert warm[0] > 0 > cold[0]
    assert not warm[1] and not cold[1]
    assert transformer(1.3, 1.3, 22.8, relief=True)[1]


def test_the_least_plan_runs_out_its_lockout_then_coasts_then_keeps_to_its_duty():
    running_s = [least_running_s(60, 600, 120, 0.25, in_s) for in_s in (30, 800, 900, 4840)]
    assert running_s == [30, 60, 120, 60 + 1000 + 90]


def test_a_margin_is_left_for_a_regulator_only_once_it_is_outside_its_band():
    known, limits = feeder_with((0,))
    network, kva = Network(known.feeder), known.meter_kva(None, known.usual_devices_kw)
    network.settle(kva)
    steps = ControlSteps(known.feeder, network.linearise(kva, 0.97), 0 * kva.real, 2.0)
    sensed = network.solve(kva)
    assert np.all(steps.margin(sensed, limits) == 0)
    low = replace(sensed, regulator_v=sensed.regulator_v * [0.9, 1, 1])
    network.set_controls(network.taps + np.array([1, 0, 0]), network.closed)
    added = limits.sign * (network.solve(kva).values - sensed.values)[limits.point]
    assert added.max() > 0.005
    assert steps.margin(low, limits) == pytest.approx(np.maximum(added, 0), abs=1e-4)


def test_a_limit_that_only_the_fleet_s_own_tap_would_break_is_kept_to_its_rating():
    meters = tuple(range(300))
    known, limits = feeder_with(meters)
    fleet = fleet_of(np.full(300, 22.0), np.ones(300, bool))
    added, j = forecast_of(fleet).added(limits), np.flatnonzero(limits.rise_harms)[0]
    # With every unit running the voltage is low, but at the fleet's mean it would be 1.055 p.u.
    voltage_pu = 1.055 + added.near[j, MEASURED] + added.far[j, MEASURED]

    def headroom(regulator_v):
        values = {limits.point[j]: voltage_pu}
        found, _ = standing(fleet, meters, values, regulator_v=np.array(regulator_v))
        return found.headroom.far(0.0)[ALL, j]

    regulators = known.feeder.regulators
    up_to_the_rating = 1.05 - voltage_pu
    assert headroom([each.high_v for each in regulators]) <= up_to_the_rating
    assert headroom([0.9 * each.low_v for each in regulators]) > up_to_the_rating


def test_a_retired_setting_is_accepted_with_a_warning():
    with pytest.warns(FutureWarning, match="least_swing no longer"):
        assert Tuning(least_swing=0.5).least_swing == 0.5
