"""Blocking control: the operator's side of the paper's Strategy I.

A blocked device ignores the aggregator, and cycles as its own thermostat has it. Nothing caps the
group's demand: blocking only gives it back the diversity that the aggregator's commands take away.
"""

from device import wire
from operator_server.controller import Decision, Situation
from operator_server.offline.safety_plan import SafetyPlan
from operator_server.territory import Territory


class BlockingController:
    """Blocks every device in the plan for the whole period."""

    def __init__(self, territory: Territory, plan: SafetyPlan) -> None:
        devices = len(territory.device_meters)
        plan.check(devices)
        self._standing = Decision.free(devices)
        for group in plan.groups:
            self._standing.hold[list(group.devices)] = wire.BLOCKED
            self._standing.reason[list(group.devices)] = group.point

    def decide(self, situation: Situation) -> Decision:
        return Decision(self._standing.hold.copy(), self._standing.reason.copy())
