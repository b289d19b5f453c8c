from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from device import wire
from device.setback import Setback
from simulator.setup.device_setup import SlowSetup
from simulator.world.slow_thermostats import SlowThermostats
from simulator.world.thermostats import Readings, Thermostats
from tests.simulator.world.test_thermostats import DEVICES, FIRST, random_setup

STEP_UC, EVERYONE = 555_556, np.arange(DEVICES)
RULES = {"lockout_s": 0, "min_off_s": 0, "max_starts": 0, "guard": False, "repeats": 0}


def setup_of(rng, **rules):
    slow = SlowSetup(EVERYONE, STEP_UC, rng.random(DEVICES), np.full(DEVICES, 60))
    return replace(random_setup(rng, allowance_uc=2_000_000, **RULES | rules), slow=slow)


def test_the_arrays_step_as_the_gateways_own_code_does():
    rng = np.random.default_rng(0)
    setup = setup_of(rng)
    fleet = SlowThermostats(setup, setup.slow, FIRST)
    gateways = [Setback(STEP_UC, phase) for phase in setup.slow.phase]
    held, allowed, waits = np.ones(DEVICES, bool), np.ones(DEVICES, bool), 0
    for n, uc in enumerate(np.interp(np.arange(5000), [0, 1000, 4000], [0, 2e6, 0]).astype(int)):
        held ^= rng.random(DEVICES) < 0.001
        allowed[0] = not 1200 < n < 1300
        widened_uc = uc * allowed
        fleet.settle(FIRST + n, widened_uc, allowed, held)
        for d, gateway in enumerate(gateways):
            widening = SimpleNamespace(uc=widened_uc[d])
            gateway.advance(wire.TICK_MS, widening)
            gateway.settle(widening, 2_000_000 * allowed[d], held[d])
        assert fleet.asked_uc.tolist() == [gateway.uc for gateway in gateways]
        assert fleet.waiting.tolist() == [gateway.waiting for gateway in gateways]
        waits += fleet.waiting.sum()
    assert waits


@pytest.mark.parametrize("heating", [False, True])
def test_it_takes_no_switch_and_shows_an_event_late_and_in_whole_degrees(heating):
    setup = setup_of(np.random.default_rng(1), heating=heating)
    fleet, first_shown = Thermostats(setup, FIRST), None
    middle_uc = (setup.low_uc + setup.high_uc) // 2
    readings = Readings(middle_uc, setup.low_uc, setup.high_uc, np.zeros(DEVICES, bool))
    for tick in range(FIRST, FIRST + 140):
        fleet.begin(tick, readings)
        reports = fleet.reports()
        assert reports.slow().all()
        fleet.lease(EVERYONE, tick, 33)
        fleet.widen(EVERYONE, tick, 2000, 900, 900)
        fleet.request(EVERYONE, tick, wire.COMMAND, (wire.ON if tick % 2 else wire.OFF,))
        assert (fleet.act().cause <= wire.THERMOSTAT).all()
        shown = reports[reports.records["flags"] & wire.WIDENED > 0]
        first_shown = first_shown or (tick if len(shown) else None)
        for end, own_uc in (("low_uc", setup.low_uc), ("high_uc", setup.high_uc)):
            moved_uc = shown.records[end] - own_uc[shown.devices]
            assert (moved_uc == 3 * STEP_UC * (-1 if heating else 1)).all()
        assert not (shown.records["temperature_uc"] % STEP_UC).any()
    assert first_shown > FIRST + 60
    assert not fleet.on.any()
