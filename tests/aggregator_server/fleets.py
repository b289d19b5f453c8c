"""Small fleets for the trackers' tests, made with no simulator."""

import numpy as np

from aggregator_server.tracking.tracker import FleetFacts
from device import wire
from device.tank import TANK_REPORT
from feedersafe.fleet.reports import RECORD, Reports
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.fleet.view import FleetView

FACTS = FleetFacts(devices=2000, baseline_kw=3600.0, mean_power_kw=5.0)
FULL_KW = 10_000.0


def view(devices, time_constant_s=14_400.0, **options):
    models = ThermalModels(np.full(devices, time_constant_s), np.full(devices, 28.0))
    return FleetView(devices, models, **options)


def reports(tick, temperature_c, on, **fields):
    """A report from every device: 5 kW, leased, unlocked, with a range of 21 to 23 °C."""
    records = np.zeros(len(temperature_c), RECORD)
    values = {
        "version": wire.VERSION,
        "kind": wire.REPORT,
        "tick": tick,
        "temperature_uc": np.rint(np.array(temperature_c) * 1e6),
        "low_uc": 21_000_000,
        "high_uc": 23_000_000,
        "rated_w": 5000,
        "since_s": 600,
        "flags": np.array(on) * wire.RUNNING | fields.pop("flags", wire.LEASED),
    }
    for name, value in (values | fields).items():
        records[name] = value
    return Reports(np.arange(len(records)), records)


def tank_reports(tick, mean_c, on, deferred=False, **fields):
    """From water heaters of 4.5 kW with a floor of 42 °C, which are full at 54 °C."""
    usual = {
        "kind": TANK_REPORT,
        "low_uc": 42_000_000,
        "high_uc": 54_000_000,
        "rated_w": 4500,
        "start_margin_mc": np.where(deferred, 0, wire.NEVER),
        "stop_margin_mc": 2000,
        "flags": wire.LEASED | wire.HEATING,
    }
    return reports(tick, mean_c, on, **(usual | fields))
