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
            _draw_lateness(self, key, slack_s, np.ascontiguousarray(devices), late)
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
def _draw_lateness(links: Links, key: int, slack_s: float, devices: Ints, late: Ints) -> None:
    for n in range(len(late)):
        chance = draw(key, devices[n])
        delay_s = (chance - links.loss) / max(1 - links.loss, 1e-12) * links.max_delay_s
        late[n] = LOST if chance < links.loss else max(math.ceil((delay_s - slack_s) / TICK_S), 0)


class ReportsInTransit:
    """Call `pass_on` once in each tick."""

    def __init__(self, links: Links) -> None:
        self._links, self._waiting, self._due = links, Reports.none(), no_indices()

    def pass_on(self, tick: int, sent: Reports) -> Reports:
        """Take this tick's reports, and give those that arrive in it."""
        if self._links.perfect:
            return sent
        late, count = self._links.lateness(Purpose.REPORT, tick, sent.devices), len(sent)
        pool, due = (
            Reports.empty(count + len(self._due)),
            np.empty(count + len(self._due), np.int64),
        )
        arrived, first = _sort_out(self._waiting, self._due, sent, late, pool, due)
        self._waiting, self._due = Reports(pool.devices[first:], pool.records[first:]), due[first:]
        return Reports(pool.devices[:arrived], pool.records[:arrived])


@kernel
def _sort_out(
    waiting: Reports, waiting_ticks: Ints, sent: Reports, late: Ints, pool: Reports, ticks: Ints
) -> tuple[int, int]:
    """Those that arrive fill `pool` from its start, and those that wait from its end.

    Returns where the first end, and where the others start.
    """
    arrived, first = 0, len(ticks)
    for reports, left in ((waiting, waiting_ticks), (sent, late)):
        for n in range(len(left)):
            if left[n] != LOST:
                arrived, first = arrived + (left[n] == 0), first - (left[n] > 0)
                at = first if left[n] else arrived - 1
                pool.devices[at], pool.records[at] = reports.devices[n], reports.records[n]
                ticks[at] = left[n] - 1
    return arrived, first


T = TypeVar("T")


class InTransit(Generic[T]):
    """Messages on their way, which come out in the order they went in."""

    def __init__(self) -> None:
        self._by_tick: defaultdict[int, list[T]] = defaultdict(list)

    def put(self, arrival_tick: int, message: T) -> None:
        self._by_tick[arrival_tick].append(message)

    def take(self, tick: int) -> list[T]:
        return self._by_tick.pop(tick, [])
