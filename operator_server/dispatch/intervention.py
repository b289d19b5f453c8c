"""What a person at the utility has ordered, laid over whatever a safety controller decides."""

from dataclasses import dataclass, field, replace

import numpy as np

from device import wire
from feedersafe.arrays import Ints, no_indices
from feedersafe.fleet.state import FleetState
from operator_server.controller import NO_POINT, Decision


@dataclass(frozen=True)
class Intervention:
    #: The aggregator has no lease. The operator goes on guarding the feeder.
    suspended: bool = False
    #: Devices that nobody but their thermostat may switch.
    excluded: Ints = field(default_factory=no_indices)
    #: An excluded home that is not on the operator's list reports, and has not confirmed.
    unlisted_untold: bool = False

    def untold(self, fleet: FleetState) -> Ints:
        """The excluded devices that do not say so. Firmware before version 4 never does."""
        return self.excluded[fleet.hold[self.excluded] != wire.EXCLUDED]

    def bars_broadcast(self, fleet: FleetState) -> bool:
        """Whether a lease for the whole feeder could let an excluded home take a peak event."""
        return self.unlisted_untold or len(self.untold(fleet)) > 0

    def shown(self, fleet: FleetState) -> FleetState:
        """To a controller an excluded home has opted out, so that no plan counts on it."""
        if not len(self.excluded):
            return fleet
        opted_out = fleet.opted_out.copy()
        opted_out[self.excluded] = True
        return replace(fleet, opted_out=opted_out)

    def applied(self, decision: Decision) -> Decision:
        if not self.suspended and not len(self.excluded):
            return decision
        hold, reason = decision.hold.copy(), decision.reason.copy()
        hold[self.excluded], reason[self.excluded] = wire.EXCLUDED, NO_POINT
        return replace(
            decision,
            hold=hold,
            reason=reason,
            switch_on=np.setdiff1d(decision.switch_on, self.excluded),
            switch_off=np.setdiff1d(decision.switch_off, self.excluded),
            suspend=decision.suspend or self.suspended,
        )
