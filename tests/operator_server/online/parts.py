"""The online operator's parts on the built-in feeder, and small fleets to try them with."""

from functools import cache

import numpy as np

from feedersafe.feeder import read_feeder
from feedersafe.powerflow import Network
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.radial import RadialModel, Sections
from operator_server.online.constraints import Constraints
from operator_server.online.groups import Groups
from operator_server.online.outlook import Outlook, Timing
from operator_server.online.tuning import Tuning
from tests.aggregator_server.fleets import reports, view

TIMING = Timing(lockout_s=120.0, delay_s=0.0, sigmas=2.0)
#: With a range of 21 to 23 °C, an idle house of these fleets warms by this much in a minute.
PER_MINUTE_C = 9 / 240


@cache
def feeder_with(device_meters):
    """Its network at rest, the load on it, and its constraints with a device at these meters."""
    feeder = read_feeder("builtin")
    network, kva = Network(feeder), np.array([meter.planning_kva for meter in feeder.meters])
    network.settle(kva)
    sections = Sections(feeder, network.points)
    model = RadialModel(sections, network.linearise(kva, 0.97), np.ones(len(kva)))
    limits = Limits.of(network.points)
    return network, kva, Constraints(model, limits, np.array(device_meters), Tuning())


def fleet_of(temperature_c, on, **fields):
    return view(len(on)).update(100, 32.0, reports(100, temperature_c, on, **fields))


def outlook_of(fleet, timing=TIMING):
    return Outlook(fleet, fleet.duty(), timing)


def one_group(devices, to_on=True):
    """Each of its 5 kW devices adds 1."""
    rows = [(np.arange(devices), np.full(devices, 0.2))]
    return Groups(np.array([7]), np.array([to_on]), rows, devices)
