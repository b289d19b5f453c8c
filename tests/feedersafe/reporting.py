"""Device reports for tests, made by the firmware's own encoder."""

from device import wire
from feedersafe.fleet.reports import RECORD, Reports

DEFAULTS = {
    "temperature_uc": 22_000_000,
    "low_uc": 21_000_000,
    "high_uc": 23_000_000,
    "start_margin_mc": 0,
    "stop_margin_mc": 0,
    "rated_w": 5000,
    "since_s": 600,
    "wait_s": 0,
    "flags": wire.LEASED,
    "hold": wire.FREE,
    "cause": wire.THERMOSTAT,
}


def payload(tick, **fields):
    values = DEFAULTS | fields
    kind = wire.METERED_REPORT if "voltage_dv" in values else wire.REPORT
    return wire.encode(kind, tick, *(values[name] for name in RECORD.names if name in values))


def slow_payload(tick, **fields):
    never = dict.fromkeys(("start_margin_mc", "stop_margin_mc", "wait_s"), wire.NEVER)
    values = DEFAULTS | never | {"power_w": 0, "voltage_dv": 0} | fields
    return wire.encode(wire.SLOW_REPORT, tick, *(values[name] for name in RECORD.names[3:]))


def reports(tick, devices, **fields):
    devices = list(devices)
    return Reports.parse(devices, [payload(tick, **fields)] * len(devices))
