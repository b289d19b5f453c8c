"""The vectorised thermostats against the firmware, and both against the rules."""

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from device import wire
from feedersafe.fleet.reports import Reports
from simulator.setup.device_setup import DeviceSetup
from simulator.world.thermostats import Readings, Thermostats

DEVICES = 6
TICKS = 250
FIRST = 100


def random_setup(rng, **rules):
    low = rng.integers(18_000_000, 26_000_000, DEVICES)
    return DeviceSetup(
        seed=int(rng.integers(1000)),
        low_uc=low,
        high_uc=low + rng.integers(500_000, 2_000_000, DEVICES),
        rated_w=rng.integers(4000, 7200, DEVICES),
        on=rng.random(DEVICES) < 0.5,
        since_ticks=rng.integers(0, 100, DEVICES),
        warming_uc_per_s=rng.integers(300, 1500, DEVICES),
        cooling_uc_per_s=rng.integers(300, 2500, DEVICES),
        heartbeat_offset=rng.integers(0, 7, DEVICES),
        heartbeat_ticks=7,
        **rules,
    )


def random_message(rng):
    kinds = [wire.LEASE, wire.ORDER, wire.COMMAND, wire.BINS, wire.SIGNED, wire.EVENT]
    kind = int(rng.choice([*kinds, wire.SIT_OUT]))
    fields = {
        wire.LEASE: [rng.choice([0, 3, 33, 33, 500])],
        wire.ORDER: [
            rng.choice([0, 0, 0, 1, 2, 3, 7]),
            rng.choice([0, 0, 1, 2]),
            rng.choice([0, 20]),
        ],
        wire.COMMAND: [rng.choice([wire.ON, wire.OFF])],
        wire.BINS: rng.choice([0, 9000, wire.CERTAIN], 2 * rng.integers(1, 7)),
        wire.SIGNED: [rng.integers(-wire.CERTAIN, wire.CERTAIN + 1)],
        wire.SIT_OUT: [rng.choice([0, 0, 2, 9])],
        # The smallest widenings are back to normal within a few ticks.
        wire.EVENT: [
            rng.choice([0, 1, 3, 20, 400, 65535]),
            rng.choice([0, 1, 2, 10, 9000]),
            rng.choice([0, 7, 7, 7, 3000, 65535]),
        ],
    }[kind]
    return kind, tuple(map(int, fields))


def deliver(fleet, devices, kind, tick, fields):
    if kind == wire.LEASE:
        fleet.lease(devices, tick, *fields)
    elif kind == wire.ORDER:
        hold, switch = (np.full(len(devices), field) for field in fields[:2])
        fleet.order(devices, tick, hold, switch, fields[2])
    elif kind == wire.EVENT:
        fleet.widen(devices, tick, *fields)
    elif kind == wire.SIT_OUT:
        fleet.sit_out(devices, tick, *fields)
    else:
        fleet.request(devices, tick, kind, fields)


def side_by_side(seed, **rules):
    """Give both copies the same readings and messages, stale and repeated ones among them."""
    rng = np.random.default_rng(seed)
    setup = random_setup(rng, **rules)
    fleet, now = Thermostats(setup, FIRST), [FIRST]
    firmware = [
        setup.firmware(d, lambda d=d: int(setup.draws(now[0], np.array([d]))[0]))
        for d in range(DEVICES)
    ]
    low, high, opted_out = setup.low_uc, setup.high_uc, np.zeros(DEVICES, bool)
    temperature = rng.integers(low, high)
    for now[0] in range(FIRST, FIRST + TICKS):
        tick = now[0]
        falling = fleet.on != setup.heating
        temperature = temperature + rng.integers(0, 20_000, DEVICES) * np.where(falling, -1, 1)
        temperature = np.where(rng.random(DEVICES) < 0.004, rng.choice([low, high]), temperature)
        shift = (rng.random(DEVICES) < 0.004) * rng.integers(-900_000, 900_000)
        low, high = low + shift, high + shift
        opted_out = opted_out ^ (rng.random(DEVICES) < np.where(opted_out, 0.1, 0.005))
        power, voltage = rng.integers(0, 7000, DEVICES), rng.choice([0, 0, 2391], DEVICES)
        readings = Readings(temperature, low, high, opted_out, power, voltage)
        fleet.begin(tick, readings)
        for d, device in enumerate(firmware):
            device.low_uc, device.high_uc = int(low[d]), int(high[d])
            device.opted_out = bool(opted_out[d])
            device.power_w, device.voltage_dv = int(power[d]), int(voltage[d])
            device.begin(wire.TICK_MS, int(temperature[d]))
        reports = fleet.reports(), [device.report(tick) for device in firmware]
        for _ in range(rng.integers(4)):
            kind, fields = random_message(rng)
            sent = tick - int(rng.choice([-2, -1, 0, 0, 0, 0, 1, 2, 3]))
            chosen = np.flatnonzero(rng.random(DEVICES) < 0.7)
            deliver(fleet, chosen, kind, sent, fields)
            for d in chosen:
                firmware[d].inbox.receive(tick, kind, sent, fields)
        causes = [device.act() for device in firmware]
        yield tick, readings, reports, fleet.act(), causes, firmware


RULES = st.fixed_dictionaries(
    {
        "lockout_s": st.sampled_from([0, 10, 120]),
        "min_off_s": st.sampled_from([0, 30, 180]),
        "min_on_s": st.sampled_from([0, 30, 180]),
        "heating": st.booleans(),
        "max_starts": st.sampled_from([0, 1, 3]),
        "allowance_uc": st.sampled_from([0, 2000, 10_000, 300_000, 4_000_000]),
        "guard": st.booleans(),
        "repeats": st.integers(0, 2),
    }
)


@settings(max_examples=30, phases=[Phase.generate])
@given(st.integers(0, 2**32), RULES)
def test_arrays_decide_and_report_as_the_firmware_does(seed, rules):
    for _, _, (batch, payloads), outcome, causes, firmware in side_by_side(seed, **rules):
        senders = [d for d, payload in enumerate(payloads) if payload]
        heard = Reports.parse(senders, [payloads[d] for d in senders])
        assert batch.devices.tolist() == senders
        assert batch.records.tobytes() == heard.records.tobytes()
        assert outcome.cause.tolist() == causes
        assert outcome.on.tolist() == [device.on for device in firmware]
        assert outcome.asked == sum(device.asked for device in firmware)
        assert outcome.overridden == sum(device.overridden for device in firmware)


def test_no_outside_command_switches_a_locked_or_out_of_range_or_opted_out_device():
    rules = {"lockout_s": 40, "min_off_s": 0, "max_starts": 0, "guard": False, "repeats": 0}
    seen = set()
    for seed in range(8):
        last = np.full(DEVICES, -1000)
        for tick, readings, _, outcome, _, _ in side_by_side(seed, **rules):
            warm = readings.temperature_uc >= readings.high_uc
            cold = readings.temperature_uc <= readings.low_uc
            outside = outcome.cause > wire.THERMOSTAT
            assert not (outside & (warm | cold | readings.opted_out | (tick - last < 20))).any()
            assert outcome.on[warm].all()
            assert not outcome.on[cold].any()
            assert not (outcome.unleased & (outcome.cause == wire.AGGREGATOR)).any()
            last[outcome.cause != wire.NOBODY] = tick
            seen |= set(outcome.cause.tolist())
    assert seen == {wire.NOBODY, wire.THERMOSTAT, wire.OPERATOR, wire.AGGREGATOR}


def test_heating_runs_when_cold_and_nobody_cuts_the_least_run_short():
    rules = {"lockout_s": 0, "min_off_s": 0, "max_starts": 0, "guard": False, "repeats": 0}
    kept_running = 0
    for seed in range(4):
        started = np.full(DEVICES, -1000)
        for tick, readings, _, outcome, _, _ in side_by_side(
            seed, heating=True, min_on_s=60, **rules
        ):
            started[(outcome.cause != wire.NOBODY) & outcome.on] = tick
            young, warm = tick - started < 30, readings.temperature_uc >= readings.high_uc
            assert outcome.on[young | (readings.temperature_uc <= readings.low_uc)].all()
            assert not outcome.on[warm & ~young & (started > 0)].any()
            kept_running += (warm & young).sum()
    assert kept_running


def test_arrays_keep_an_events_four_hour_limits_as_the_firmware_does():
    rules = {"lockout_s": 0, "min_off_s": 0, "max_starts": 0, "guard": False, "repeats": 0}
    rng = np.random.default_rng(0)
    setup = random_setup(rng, allowance_uc=3_000_000, **rules)
    fleet, device, first = Thermostats(setup, FIRST), setup.firmware(0, int), np.array([0])
    readings = Readings(setup.low_uc, setup.low_uc, setup.high_uc, np.zeros(DEVICES, bool))
    widths = []
    for tick in range(FIRST, FIRST + 14_430):
        fleet.begin(tick, readings)
        device.begin(wire.TICK_MS, int(setup.low_uc[0]))
        if (tick - FIRST) % 30 == 0:
            event = (4000, 9000, int(rng.integers(60_000, 65_536)))
            for kind, fields in ((wire.LEASE, (33,)), (wire.EVENT, event)):
                deliver(fleet, first, kind, tick, fields)
                device.inbox.receive(tick, kind, tick, fields)
        fleet.act()
        device.act()
        widths.append(device.widening.uc)
        assert fleet.widened_uc[0] == widths[-1]
    assert widths[7200] == 3_000_000 > widths[7201]
    assert widths[14_399] > 0 == widths[14_400]
