"""A steady fleet of 100 homes, as the planner hears it."""

import numpy as np

from aggregator_server.market.terms import Call, MarketState
from feedersafe.fleet.summary import Room, Summary
from tests.aggregator_server.fleets import reports, view

MINUTE = 30
#: 5 kW each, at 32 °C outdoors and 22 °C indoors, with units that could hold 28 °C of difference.
BASELINE_KW = 100 * 5 * 10 / 28


def fleet_at(temperature_c=22.0, outdoor_c=32.0, **fields):
    heard = reports(0, np.full(100, temperature_c), np.arange(100) < 36, **fields)
    return view(100).update(0, outdoor_c, heard)


def room_of(fleet, up_kw, down_kw=1000.0):
    """The operator lets the fleet go this far from its baseline."""
    above_kw = fleet.total_kw - BASELINE_KW
    return Summary(room=Room(0, 0, up_kw - above_kw, down_kw + above_kw))


def follow(planner, ticks, fleet=None, call=None, summary=None):
    """The plans for a fleet that is always where the last plan put it."""
    fleet, plans = fleet_at() if fleet is None else fleet, []
    total_kw = fleet.total_kw
    for tick in ticks:
        plans.append(planner.plan(MarketState(tick, call or Call(0.0), total_kw, fleet, summary)))
        total_kw = plans[-1].target_kw or total_kw
    return plans
