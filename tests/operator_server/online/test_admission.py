"""The rule: against the dense reference, and by trying every subset of what it permits."""

from itertools import product

import numpy as np
import pytest

from feedersafe.powerflow import Network
from operator_server.online import reference
from operator_server.online.admission import admit, exposure
from operator_server.online.forecast import NO_LIMIT
from operator_server.online.headroom import ALL, Headroom
from tests.operator_server.online.parts import dense, feeder_with, one_transformer, unbounded


def random_case(seed, devices, tightness, least):
    """Each limit has headroom for some of the devices, or for all."""
    rng = np.random.default_rng(seed)
    known, limits = feeder_with(tuple(rng.integers(0, 300, devices).tolist()))
    switch_kw = rng.uniform(4, 7, devices) * rng.choice([-1, 1], devices)
    near, far = exposure(limits, np.arange(devices), switch_kw)

    def some_of(asked):
        return asked * np.where(
            rng.random(asked.shape) < tightness, rng.uniform(least, 1, asked.shape), 1.01
        )

    far = np.array([far, far])
    headroom = Headroom(some_of(near), some_of(near + far), 0.3 * far)
    return known, limits, switch_kw, rng.permutation(devices), headroom


@pytest.mark.parametrize("seed", range(6))
def test_the_tree_walk_admits_the_very_devices_that_the_dense_reference_does(seed):
    _, limits, switch_kw, order, headroom = random_case(seed, 120, 0.02, 0.0)
    phases = limits.tree.volts_per_kw.shape[1]
    own_phase = (limits.far_node % phases)[:, None] == limits.tree.above[-120:] % phases
    direct = own_phase & (limits.rise_harms[:, None] == (switch_kw < 0))
    expected = reference.permits(*dense(limits), direct, switch_kw, order, *headroom)
    refusals = admit(limits, order, switch_kw, headroom)
    assert ((refusals.limit == NO_LIMIT) == expected).all()
    assert refusals.near.any() and (~expected & ~refusals.near).any() and expected.sum() > 10


@pytest.mark.parametrize("seed", range(4))
def test_no_subset_of_the_permits_passes_a_headroom_in_the_full_power_flow(seed):
    known, limits, switch_kw, order, headroom = random_case(seed, 11, 0.02, 0.6)
    permitted = np.flatnonzero(admit(limits, order, switch_kw, headroom).limit == NO_LIMIT)
    assert 2 <= len(permitted) < 11
    # The operator takes every switch for a tenth larger than it is.
    true_kw = switch_kw / 1.1
    network, running_kw = Network(known.feeder), np.maximum(-true_kw, 0)
    network.settle(known.meter_kva(None, known.usual_devices_kw))

    def values(device_kw):
        kva = known.meter_kva(None, known.loads.by_meter(device_kw))
        return limits.sign * network.solve(kva).values[limits.point]

    before, worst = values(running_kw), np.zeros(len(limits))
    for subset in product((0, 1), repeat=len(permitted)):
        device_kw = running_kw + np.bincount(permitted, true_kw[permitted] * subset, 11)
        worst = np.maximum(worst, values(device_kw) - before)
    taken = exposure(limits, permitted, switch_kw)
    allowed = taken.near + headroom.far(taken.near)[ALL]
    margin = np.where(limits.kind < 2, 0.0004, 0.002)
    assert (taken.near <= headroom.near).all()
    assert (worst <= allowed + margin).all()
    assert (worst > allowed / 2 + margin).any()


def test_a_stop_earns_no_headroom_for_a_start_since_it_may_not_be_made():
    limits, transformer, adds = one_transformer(4)
    headroom = unbounded(limits)
    headroom.near[transformer] = 1.5 * adds
    refusals = admit(limits, np.arange(4), np.array([-5.0, 5.0, 5.0, -5.0]), headroom)
    assert refusals.limit.tolist() == [NO_LIMIT, NO_LIMIT, transformer, NO_LIMIT]


def test_a_full_limit_leaves_permits_to_other_phases_but_none_once_its_reserve_is_gone():
    limits, order, starts_kw = feeder_with(tuple(range(300)))[1], np.arange(300), np.full(300, 5.0)
    weakest = int(limits.far_per_kw[:300].argmax())
    headroom, adds = unbounded(limits), limits.far_row(weakest)
    headroom.by_rating[:, weakest] = headroom.by_tolerance[:, weakest] = 0.001, 0.0
    permitted = admit(limits, order, starts_kw, headroom).limit == NO_LIMIT
    assert 0 < np.maximum(5 * adds, 0) @ permitted <= 0.001
    headroom.by_rating[:, weakest] = headroom.by_tolerance[:, weakest] = -0.0001, -0.0011
    permitted = admit(limits, order, starts_kw, headroom).limit == NO_LIMIT
    assert permitted.any() and (adds[permitted] <= 0).all()
