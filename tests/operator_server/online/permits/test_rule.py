"""The rule, checked by trying every subset of what it permits."""

from itertools import product

import numpy as np
import pytest

from feedersafe.powerflow.meter_loads import kva_per_kw
from operator_server.online.groups import Groups
from operator_server.online.permits.rule import Permits
from operator_server.online.tuning import Tuning
from operator_server.online.turns import Turns
from tests.operator_server.online.parts import feeder_with, one_group

DEVICES = 14
ADMITTED = -2


def verdicts(limits, order, change_kw, room, taken=None):
    """For each device of `order`: `ADMITTED`, or the point that has no room for it."""
    turns = Turns(order, change_kw, np.full(len(change_kw), ADMITTED))
    asking, *others = (np.isin(range(len(change_kw)), some) for some in (order, taken))
    limits.admit(turns, asking, room, *others * (taken is not None))
    assert (asking == (turns.reason == ADMITTED))[order].all()
    return turns.reason[order]


def exposure(permits, change_kw):
    return permits.exposure(change_kw, np.ones(DEVICES, bool), np.zeros(len(permits.point)))


def small_case(seed):
    rng = np.random.default_rng(seed)
    network, kva, of = feeder_with(tuple(rng.integers(0, 300, DEVICES).tolist()))
    change_kw = rng.uniform(4, 7, DEVICES) * rng.choice([-1, 1], DEVICES)
    room = of.reserve + 7 * of.largest_per_kw * rng.uniform(1, 2.5, len(of.point))
    permits = Permits(of, Tuning())
    verdict = verdicts(permits, np.arange(DEVICES), change_kw, room)
    return network, kva, of, permits, change_kw * (verdict == ADMITTED), room, verdict


@pytest.mark.parametrize("seed", range(8))
def test_no_subset_of_the_permits_uses_more_than_a_room_in_the_full_power_flow(seed):
    network, kva, of, permits, permitted_kw, room, verdict = small_case(seed)
    chosen = np.flatnonzero(permitted_kw)
    assert 2 <= len(chosen) < DEVICES
    kva = kva + of.by_meter(np.maximum(-permitted_kw, 0)) * kva_per_kw(0.97)
    before = of.signed(network.solve(kva).values)
    worst = np.zeros(len(room))
    for subset in product((0, 1), repeat=len(chosen)):
        device_kw = np.bincount(chosen, permitted_kw[chosen] * subset, DEVICES)
        after = network.solve(kva + of.by_meter(device_kw) * kva_per_kw(0.97))
        worst = np.maximum(worst, of.signed(after.values) - before)
    assert (worst <= room + of.margin).all()
    assert (worst <= exposure(permits, permitted_kw) + of.margin).all()
    assert (worst > room / 3).any()
    assert set(verdict[permitted_kw == 0]) <= set(of.point)


@pytest.mark.parametrize("seed", range(8))
def test_a_device_is_refused_only_if_it_does_not_fit_beside_those_before_it(seed):
    *_, of, permits, _permitted_kw, room, _ = small_case(seed)
    change_kw = np.random.default_rng(seed).choice([-6.0, 6.0], DEVICES)
    admitted = verdicts(permits, np.arange(DEVICES), change_kw, room) == ADMITTED
    assert (exposure(permits, change_kw * admitted) <= room + 1e-12).all()
    first = int(np.argmin(admitted))
    tried_kw = change_kw * (np.arange(DEVICES) <= first)
    assert (exposure(permits, tried_kw) > room - of.reserve).any()


def test_a_stop_earns_no_room_for_a_start_since_it_may_not_be_made():
    change_kw, order = np.array([-5.0, 5.0, 5.0, -5.0]), np.arange(4)
    verdict = verdicts(one_group(4), order, change_kw, np.array([1.5]))
    assert verdict.tolist() == [ADMITTED, ADMITTED, 7, ADMITTED]
    assert verdicts(one_group(4), order[2:3], change_kw, np.array([1.5]), [1]).tolist() == [7]


@pytest.mark.parametrize("seed", range(8))
def test_groups_admit_as_if_every_switch_were_tried_against_every_group(seed):
    rng, count = np.random.default_rng(seed), 12
    per_kw = rng.uniform(0.1, 0.3, (count, DEVICES)) * (rng.random((count, DEVICES)) < 0.3)
    to_on, room = rng.random(count) < 0.5, rng.choice([0.0, 1.5, 2.5, 50.0, np.inf], count)
    change_kw, turns = rng.choice([-5.0, 5.0], DEVICES), rng.permutation(DEVICES)
    rows = [(np.flatnonzero(row), row[row > 0]) for row in per_kw]
    groups = Groups(np.arange(count), to_on, rows, DEVICES)
    verdict = verdicts(groups, turns[2:], change_kw, room, turns[:2])
    harm = 5 * per_kw * (to_on[:, None] == (change_kw > 0))
    left = room - harm[:, turns[:2]].sum(axis=1)
    for device, point in zip(turns[2:], verdict, strict=True):
        full = np.flatnonzero((harm[:, device] > 0) & (harm[:, device] > left))
        assert point in (full if len(full) else [ADMITTED])
        left = left - harm[:, device] * (point == ADMITTED)
