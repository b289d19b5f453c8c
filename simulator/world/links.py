"""Loss and delay between the servers and the field."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from device import wire
from feedersafe.arrays import Ints, no_indices
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.thermal import EVERY
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S
from simulator.setup.case import Case
from simulator.setup.random_streams import Purpose, draw, key_of

LOST = -1

# How long each kind of message may take and still count in its own tick.
_SLACK_MS = {
    Purpose.REPORT: wire.OPERATOR_AT_MS,
    Purpose.MEASUREMENT: wire.OPERATOR_AT_MS,
    Purpose.LEASE: wire.ACT_AT_MS - wire.OPERATOR_AT_MS,
    Purpose.ORDER: wire.ACT_AT_MS - wire.OPERATOR_AT_MS,
    Purpose.COMMAND: wire.ACT_AT_MS - wire.AGGREGATOR_AT_MS,
}


@dataclass(frozen=True)
class Links:
    """Each message is lost with probability `loss`, or takes from 0 to `max_delay_s`, evenly."""

    seed: int
    loss: float = 0.0
    max_delay_s: float = 0.0

    @classmethod
    def of(cls, case: Case) -> "Links":
        return cls(case.scenario.seed, case.conditions.loss, case.conditions.max_delay_s)

    @cached_property
    def perfect(self) -> bool:
        return not self.loss and not self.max_delay_s

    def lateness(self, purpose: Purpose, tick: int, devices: Ints) -> Ints:
        """By how many ticks each device's message of this tick is late, or `LOST`."""
        late = np.zeros(len(devices), np.int64)
        if not self.perfect:
            key, slack_s = key_of(self.seed, purpose, tick), _SLACK_MS[purpose] / 1000
            _draw_lateness(
                self.loss, self.max_delay_s, slack_s, key, np.ascontiguousarray(devices), late
            )
        return late

    def split(self, purpose: Purpose, tick: int, devices: Ints) -> list[tuple[int, Ints | slice]]:
        """For each tick in which some arrive, their positions in `devices`."""
        if not len(devices):
            return []
        if self.perfect:
            return [(tick, EVERY)]
        late = self.lateness(purpose, tick, devices)
        arrivals = ((tick + n, (late == n).nonzero()[0]) for n in range(int(late.max()) + 1))
        return [(arrival, positions) for arrival, positions in arrivals if len(positions)]


@kernel
def _draw_lateness(
    loss: float, max_delay_s: float, slack_s: float, key: int, devices: Ints, late: Ints
) -> None:
    for n in range(len(late)):
        chance = draw(key, devices[n])
        delay_s = (chance - loss) / max(1 - loss, 1e-12) * max_delay_s
        late[n] = LOST if chance < loss else max(math.ceil((delay_s - slack_s) / TICK_S), 0)


class ReportsInTransit:
    """Call `pass_on` once in each tick."""

    def __init__(self, links: Links) -> None:
        self._links, self._count = links, 0
        #: The first `_count` of these are on their way, each with its ticks still to go.
        self._waiting, self._ticks_left = Reports.none(), no_indices()

    def pass_on(self, tick: int, sent: Reports) -> Reports:
        """Take this tick's reports, and give those that arrive in it."""
        if self._links.perfect:
            return sent
        most = self._count + len(sent)
        if most > len(self._waiting):
            self._waiting = Reports.join([self._waiting, Reports.empty(most)])
            self._ticks_left = np.resize(self._ticks_left, len(self._waiting))
        late, arrived = (
            self._links.lateness(Purpose.REPORT, tick, sent.devices),
            Reports.empty(most),
        )
        count, self._count = _sort_out(
            self._waiting, self._ticks_left, self._count, sent, late, arrived
        )
        return Reports(arrived.devices[:count], arrived.records[:count])


@kernel
def _sort_out(
    waiting: Reports, ticks_left: Ints, count: int, sent: Reports, late: Ints, arrived: Reports
) -> tuple[int, int]:
    """Queue `sent`, and move what is due to `arrived`. Returns how many arrive, and wait."""
    for n in range(len(late)):
        if late[n] != LOST:
            waiting.devices[count], waiting.records[count] = sent.devices[n], sent.records[n]
            ticks_left[count] = late[n]
            count += 1
    due = kept = 0
    for n in range(count):
        if ticks_left[n] == 0:
            arrived.devices[due], arrived.records[due] = waiting.devices[n], waiting.records[n]
            due += 1
        else:
            waiting.devices[kept], waiting.records[kept] = waiting.devices[n], waiting.records[n]
            ticks_left[kept] = ticks_left[n] - 1
            kept += 1
    return due, kept


T = TypeVar("T")


class InTransit(Generic[T]):
    """Messages on their way, which come out in the order they went in."""

    def __init__(self) -> None:
        self._by_tick: defaultdict[int, list[T]] = defaultdict(list)

    def put(self, arrival_tick: int, message: T) -> None:
        self._by_tick[arrival_tick].append(message)

    def take(self, tick: int) -> list[T]:
        return self._by_tick.pop(tick, [])
