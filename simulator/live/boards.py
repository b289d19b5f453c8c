"""Real boards in a live run. Each takes the place of one house's emulated thermostat.

A board follows the clock topic and talks to the servers like any device. The simulation reads its
reports too, so its relay switches the house's load, from the tick in which the report comes.
"""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from device import wire
from device.topics import DeviceTopics
from feedersafe.choices import sees_devices
from feedersafe.errors import InputError
from feedersafe.fleet.reports import Reports
from feedersafe.inputs.text import nearest, quoted
from feedersafe.server.mqtt import Connection
from simulator.live.fleet import feeder_names
from simulator.setup.case import Case
from simulator.setup.timeline import FIRST_TICK
from simulator.world.thermostats import Outcome

_CLOCK = DeviceTopics("+", "+").clock
# Quick ticks bring a board's heartbeat round soon.
_CALLING_TICK_S = 0.25
_CALLING_TICKS = range(1, FIRST_TICK // 2)


class Boards:
    def __init__(self, case: Case, names: Sequence[str]) -> None:
        known, feeders = case.fleet.names, feeder_names(case)
        for name in names:
            if name not in known:
                hint = quoted(nearest(name, known) or known[0])
                raise InputError(f"--board {quoted(name)} is no house of this run; try {hint}")
            if case.fleet.is_heater[known.index(name)]:
                raise InputError(
                    f"--board {quoted(name)} is a water heater, whose tank the run must "
                    "simulate; only a thermostat's board can join"
                )
        self.names = tuple(dict.fromkeys(names))
        #: Their numbers in `case.fleet`.
        self.houses = [known.index(name) for name in self.names]
        self._by_topic = {DeviceTopics(feeders[h], known[h]).report: h for h in self.houses}
        self._case = case
        self._on = {house: bool(case.start.on[case.fleet.home[house]]) for house in self.houses}
        self._records: dict[int, NDArray[np.void]] = {}

    @property
    def topics(self) -> list[str]:
        return list(self._by_topic)

    def hear(self, topic: str, payload: bytes) -> None:
        house = self._by_topic[topic]
        for record in Reports.parse([house], [payload]).records:
            self._records[house] = record

    async def gather(self, connection: Connection, tell: Callable[[str], object]) -> None:
        """Run the clock until every board has reported."""
        if not self.names:
            return
        tell(f"Waiting for a report from {', '.join(self.names)} (Ctrl-C gives up)")
        for tick in itertools.cycle(_CALLING_TICKS):
            if len(self._records) == len(self.houses):
                break
            self.announce(connection, tick, wire.ACT_PHASE)
            await asyncio.sleep(_CALLING_TICK_S)
        for name, house in zip(self.names, self.houses, strict=True):
            said_w = self._records[house]["rated_w"]
            house_w = self._case.devices.rated_w[self._case.fleet.home[house]]
            advice = f"; set its rated_w to the house's {house_w}, not {said_w}"
            tell(f"{name} has joined{'' if said_w == house_w else advice}")

    def announce(self, connection: Connection, tick: int, phase: int) -> None:
        if self.names:
            connection.publish(_CLOCK, wire.encode(wire.CLOCK, tick, phase))

    def fill_in(self, outcome: Outcome) -> Outcome:
        """Add the boards, as they last reported, to what the emulated thermostats did."""
        for house, record in self._records.items():
            on = bool(record["flags"] & wire.RUNNING)
            if on != self._on[house]:
                outcome.cause[house] = record["cause"] or wire.THERMOSTAT
            outcome.on[house] = self._on[house] = on
            outcome.held[house] = record["hold"] != wire.FREE
            outcome.unleased[house] = not record["flags"] & wire.LEASED
            outcome.widened[house] = record["flags"] & wire.WIDENED
        obeyed = int(np.count_nonzero(outcome.cause[self.houses] == wire.AGGREGATOR))
        return replace(outcome, asked=outcome.asked + obeyed)


def board_settings(case: Case, house: int) -> dict[str, object]:
    """A `settings.json` that makes a thermostat stand for this house, less its broker."""
    world, setup = case.conditions, case.devices
    occupant = {"occupant": {"event_allowance_c": world.event_allowance_c}}
    return {
        "format_version": 1,
        "name": case.fleet.names[house],
        "feeder": feeder_names(case)[house],
        "clock": "topic",
        "rated_w": int(setup.rated_w[case.fleet.home[house]]),
        "send_power": not sees_devices(case.scenario.tracker),
        "heartbeat_ticks": setup.heartbeat_ticks,
        "home_assistant": False,
        "protection": {
            "lockout_s": world.lockout_s,
            "min_off_s": world.min_off_s,
            "max_starts": min(world.max_starts_per_hour, 30),
            "guard": world.short_cycle_guard,
            "boot_spread_s": 0,
        }
        | ({"min_on_s": world.min_on_s} if world.min_on_s or world.min_off_s else {}),
        **(occupant if world.event_allowance_c else {}),
    }
