"""The water heaters' array rules against the firmware's, on real tanks."""

from dataclasses import replace

import numpy as np
import pytest

from device import wire
from feedersafe.fleet.reports import Reports
from simulator.setup.homes.hot_water import generated_draws
from simulator.setup.homes.layered_tanks import Tanks
from simulator.setup.homes.tanks import TankPlans
from simulator.world.tank_controls import TankControls, TankSetup
from tests.simulator.world.test_thermostats import deliver, random_message

DEVICES = 16
FIRST = 100


def side_by_side(seed, ticks, **rules):
    """Give both copies the same readings and messages, stale and repeated ones among them."""
    rng = np.random.default_rng(seed)
    plans = TankPlans.draw(DEVICES, seed, metered_share=0.4)
    tanks = Tanks(plans, generated_draws(4 * plans.occupants, seed), 7 * 3600, settle_s=1800)
    setup = replace(
        TankSetup.of(tanks, seed, heartbeat_s=14, **rules),
        # Boards that have something to learn, and whose timers run out within the test.
        full_uc=(1e6 * plans.setting_c).astype(int) + rng.integers(-2e6, 3e6, DEVICES),
        differential_uc=rng.integers(2e6, 12e6, DEVICES),
        floor_uc=38_000_000,
        phase=rng.choice([0, 20, 999, 999], DEVICES),
        full_heat_in_ticks=rng.choice([0, 300, 30_000, 30_000], DEVICES),
    )
    fleet, now = TankControls(setup, FIRST), [FIRST]
    firmware = [
        setup.firmware(d, lambda d=d: int(setup.draws(now[0], np.array([d]))[0]))
        for d in range(DEVICES)
    ]
    for now[0] in range(FIRST, FIRST + ticks):
        tick, opted_out = now[0], tanks.opted_out
        tanks.opted_out = opted_out ^ (rng.random(DEVICES) < np.where(opted_out, 0.1, 0.002))
        readings = tanks.read()
        fleet.begin(tick, readings)
        for d, device in enumerate(firmware):
            device.opted_out = bool(readings.opted_out[d])
            device.power_w = int(readings.power_w[d])
            device.voltage_dv = int(readings.voltage_dv[d])
            device.begin(wire.TICK_MS, readings.sensors_uc[:, d].tolist())
        reports = fleet.reports(), [device.report(tick) for device in firmware]
        # Quiet spells let a heat end by itself, and a lease run out.
        for _ in range(rng.integers(4) if tick % 500 < 300 else 0):
            kind, fields = random_message(rng)
            sent = tick - int(rng.choice([-2, -1, 0, 0, 0, 0, 1, 2, 3]))
            chosen = np.flatnonzero(rng.random(DEVICES) < 0.7)
            deliver(fleet, chosen, kind, sent, fields)
            for d in chosen:
                firmware[d].inbox.receive(tick, kind, sent, fields)
        causes = [device.act() for device in firmware]
        yield reports, fleet.act(), fleet, causes, firmware
        tanks.advance(fleet.closed)


@pytest.mark.parametrize(("seed", "lockout_s", "repeats"), [(0, 120, 0), (1, 10, 2), (2, 0, 1)])
def test_arrays_decide_and_report_as_the_firmware_does(seed, lockout_s, repeats):
    seen = set()
    for (batch, payloads), outcome, fleet, causes, firmware in side_by_side(
        seed, 900, lockout_s=lockout_s, repeats=repeats
    ):
        senders = [d for d, payload in enumerate(payloads) if payload]
        heard = Reports.parse(senders, [payloads[d] for d in senders])
        assert batch.devices.tolist() == senders
        assert batch.records.tobytes() == heard.records.tobytes()
        assert heard.water_heaters().all()
        assert fleet.closed.tolist() == [device.closed for device in firmware]
        assert outcome.cause.tolist() == causes
        assert outcome.on.tolist() == [device.on for device in firmware]
        assert outcome.widened.tolist() == [device.in_event for device in firmware]
        assert outcome.asked == sum(device.asked for device in firmware)
        assert outcome.overridden == sum(device.overridden for device in firmware)
        seen |= set(causes)
    assert seen == {wire.NOBODY, wire.THERMOSTAT, wire.OPERATOR, wire.AGGREGATOR}
