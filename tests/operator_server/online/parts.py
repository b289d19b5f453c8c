"""The online operator's parts on the built-in feeder, and small fleets to try them with."""

from functools import cache

import numpy as np

from feedersafe.feeder import read_feeder
from feedersafe.fleet.contract import Contract
from feedersafe.fleet.loads import load_table
from operator_server.feeder_model import feeder_model
from operator_server.online.forecast import Forecast, Horizon
from operator_server.online.headroom import Headroom
from operator_server.online.sensitivities import TRANSFORMER, Sensitivities
from operator_server.online.tuning import Tuning
from operator_server.territory import Territory
from tests.aggregator_server.fleets import reports, view

HORIZON = Horizon(lockout_s=120.0, delay_s=0.0, lead_s=2.0, run_s=122.0)
#: With a deadband of 21 to 23 °C, an idle house of these fleets warms by this much in a minute.
PER_MINUTE_C = 9 / 240


@cache
def feeder_with(device_meters):
    """The territory with a device at each of these meters, and its sensitivities."""
    count = len(device_meters)
    contract = Contract(ramp_kw=1.0 * count, min_kw=1.0 * count, max_kw=2.5 * count)
    known = Territory(read_feeder("builtin"), np.array(device_meters), np.ones(count), contract)
    return known, Sensitivities(feeder_model(known), known.device_meters, Tuning())


def one_transformer(devices):
    """With all devices at one meter: the limits, their transformer's place, and what each adds."""
    limits = feeder_with((0,) * devices)[1]
    adds = limits.one_device(np.full(devices, 5.0)) * (limits.kind == TRANSFORMER)
    return limits, int(adds.argmax()), float(adds.max())


def dense(limits):
    rows = range(len(limits))
    return np.array([*map(limits.near_row, rows)]), np.array([*map(limits.far_row, rows)])


def unbounded(limits):
    return Headroom(np.full(len(limits), np.inf), *np.full((2, 2, len(limits)), np.inf))


def fleet_of(temperature_c, on, **fields):
    return view(len(on)).update(100, 32.0, reports(100, temperature_c, on, **fields))


def forecast_of(fleet, horizon=HORIZON):
    return Forecast(load_table(fleet), horizon, 100, np.ones(len(fleet), bool))
