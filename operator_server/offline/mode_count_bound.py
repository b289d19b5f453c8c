"""The lowest bound that a group can keep, found by running Algorithm 1 on the houses' models.

Blocked devices do not hear the aggregator, so a group's hour depends on nothing outside it.
"""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.thermal import Selection
from feedersafe.ticks import TICK_S
from operator_server.offline.mode_count import Members, cap_of, keep_bound, margins_c
from operator_server.offline.safety_plan import Group

#: The outdoor temperature is taken as steady for at most this long.
_LEAP_TICKS = 60


class GroupModel:
    """`start` is the fleet in the first step. The first `lead_in` steps are not judged.

    Unless the model is `exact`, no bound tighter than the duty cycles allow is offered: such a
    bound spends all the homes' stored cold, and leaves nothing for a surprise.
    """

    def __init__(
        self,
        start: FleetState,
        outdoor_c: Floats,
        lead_in: int,
        lockout_s: float,
        exact: bool = True,
    ) -> None:
        self._start = start
        self._outdoor_c = outdoor_c
        self._lead_in = lead_in
        self._lockout_s = lockout_s
        self._exact = exact
        self._duty = replace(start, outdoor_c=float(outdoor_c.mean())).duty()

    def first_cap(self, group: Group) -> int:
        """The smallest integer above the summed shares of time spent in the capped mode."""
        duty = self._duty[list(group.devices)]
        return math.floor((duty if group.side == "upper" else 1 - duty).sum()) + 1

    def tightest(self, group: Group) -> tuple[Group, Bools] | None:
        """The group with the tightest bound that holds, and its `run`. None if no bound does."""
        size = len(group.devices)
        first = min(self.first_cap(group), size - 1)
        if first < 1 or (first < self.first_cap(group) and not self._exact):
            return None
        best = self._tried(group, first)
        if best is None:
            looser = (self._tried(group, cap) for cap in range(first + 1, size))
            return next(filter(None, looser), None)
        # Homes kept near one limit need less than their usual share, and those far from it none.
        for cap in range(first - 1, 0, -1) if self._exact else ():
            if (tighter := self._tried(group, cap)) is None:
                break
            best = tighter
        return best

    def run(self, group: Group) -> Bools | None:
        """Who is on, as [judged ticks, members]. None if the bound is broken in one of them."""
        fleet, cap = part(self._start, np.array(group.devices)), cap_of(group)
        everyone, upper = np.arange(len(fleet)), group.side == "upper"
        history = np.empty((len(self._outdoor_c), len(fleet)), bool)
        step = 0
        while step < len(history):
            entering, leaving = keep_bound(
                Members.of(fleet, everyone, group.side, self._lockout_s), cap
            )
            switched = fleet.starting | fleet.stopping
            switched[entering + leaving] = True
            on = fleet.on ^ switched
            wait_s = np.where(switched, self._lockout_s, fleet.wait_s)
            ticks, temperature_c = self._leap(fleet, group, on, wait_s)
            history[step : step + ticks] = on
            step += ticks
            if step > self._lead_in and np.count_nonzero(on == upper) > cap:
                return None
            fleet = replace(
                fleet,
                outdoor_c=self._outdoor_c[min(step, len(history) - 1)],
                on=on,
                temperature_c=temperature_c,
                wait_s=np.maximum(wait_s - ticks * TICK_S, 0.0),
            )
        return history[self._lead_in :]

    def _tried(self, group: Group, cap: int) -> tuple[Group, Bools] | None:
        bounded = replace(group, bound=cap if group.side == "upper" else len(group.devices) - cap)
        on = self.run(bounded)
        return None if on is None else (bounded, on)

    def _leap(
        self, fleet: FleetState, group: Group, on: Bools, wait_s: Floats
    ) -> tuple[int, Floats]:
        """The ticks until Algorithm 1 could next decide otherwise, and the temperatures then.

        That takes a switch, the end of a lockout, or a temperature that crosses a threshold.
        """
        if (on != fleet.on).any():
            return 1, fleet.models.advance(fleet.temperature_c, on, fleet.outdoor_c, TICK_S)
        seconds = TICK_S * np.arange(1, _LEAP_TICKS + 1, dtype=np.float64)[:, None]
        path_c = fleet.models.advance(fleet.temperature_c, on, fleet.outdoor_c, seconds)
        margins = margins_c(fleet, np.arange(len(fleet)), group.side, self._lockout_s)
        thresholds_c = np.array(
            [fleet.low_c, fleet.start_above_c, *margins, fleet.stop_below_c, fleet.high_c]
        )
        crossed = (path_c[:, None] > thresholds_c) != (fleet.temperature_c > thresholds_c)
        events = crossed.any(axis=(1, 2)) | ((wait_s > 0) & (wait_s <= seconds)).any(axis=1)
        events[-1] = True
        first = int(events.argmax())
        return first + 1, path_c[first]


def part(fleet: FleetState, devices: Selection) -> FleetState:
    """Some of a fleet, as a fleet of its own."""
    columns = {field.name: getattr(fleet, field.name) for field in fields(fleet) if field.init}
    parts: dict[str, Any] = {
        name: value[devices] for name, value in columns.items() if isinstance(value, np.ndarray)
    }
    return replace(fleet, models=fleet.models[devices], **parts)
