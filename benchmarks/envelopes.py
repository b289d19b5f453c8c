"""Per-home operating envelopes, renewed every 5 minutes: a baseline for the online operator.

An envelope that is shared out equally is smaller than one air conditioner, and would leave the
aggregator nothing. So this gives whole envelopes to as many homes as the feeder can carry, the most
urgent first, with the others at their mean load. Between renewals the utility does nothing.
"""

import numpy as np

from device import wire
from feedersafe.fleet.loads import load_table
from operator_server.controller import Decision, Situation
from operator_server.feeder_model import feeder_model
from operator_server.online.admission import admit
from operator_server.online.forecast import NO_LIMIT
from operator_server.online.headroom import Headroom
from operator_server.online.sensitivities import Sensitivities
from operator_server.online.tuning import Tuning
from operator_server.territory import Territory

RENEWAL_TICKS = 150
#: A limit's own flow or its neighbours may take this share of its headroom, and the fleet the rest.
NEAR_SHARE = 0.8


class Envelopes:
    def __init__(self, territory: Territory) -> None:
        meters = territory.device_meters
        self._limits = Sensitivities(feeder_model(territory), meters, Tuning())
        self._standing, self._renewed_tick = Decision.free(len(meters)), -RENEWAL_TICKS

    def decide(self, situation: Situation) -> Decision:
        # Until nearly every device has been heard, it is worked out again in every tick.
        if situation.tick - self._renewed_tick >= RENEWAL_TICKS:
            self._standing = self._allot(situation)
            if situation.fleet.present.mean() > 0.98:
                self._renewed_tick = situation.tick
        return self._standing

    def _allot(self, situation: Situation) -> Decision:
        limits, table = self._limits, load_table(situation.fleet)
        excess = np.sum(limits.apply((table.now_kw - table.mean_kw)[:, None]), axis=0)[:, 0]
        left = limits.rating - limits.sign * situation.measurement.values[limits.point] + excess
        headroom = Headroom(NEAR_SHARE * left, np.array([left, left]), np.zeros((2, len(left))))
        decision = Decision.free(len(table))
        for bit, change_kw, due_s in (
            (wire.NO_ON, table.power_kw - table.mean_kw, table.due_s[1]),
            (wire.NO_OFF, -table.mean_kw, table.due_s[0]),
        ):
            refused_by = admit(limits, due_s.argsort(kind="stable"), change_kw, headroom).limit
            held = refused_by != NO_LIMIT
            decision.hold[held] |= bit
            decision.reason[held] = limits.point[refused_by[held]]
        return decision
