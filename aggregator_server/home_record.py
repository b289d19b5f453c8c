"""What each home did in a tick, counted by the half hour. Only `stack` hears single homes."""

import secrets
from collections.abc import Sequence

import numpy as np

from aggregator_server.market.control_group import ControlGroup
from device import wire
from feedersafe.arrays import BoolRows, Bools
from feedersafe.fleet.state import FleetState
from feedersafe.settlement.homes import PERIOD_TICKS, STATES, Period

#: A kill loses at most this many ticks of the counts.
SAVE_TICKS = 15


def home_states(
    fleet: FleetState, enrolled: Bools, group: ControlGroup, regulating: bool, in_event: bool
) -> BoolRows:
    """A row for each of `STATES`. An operator's hold costs a home nothing: it is not its doing."""
    available = fleet.present & fleet.leased & ~fleet.opted_out
    left_out = np.zeros(len(fleet), bool) if group.start is None else group.members
    states = {
        "enrolled": enrolled,
        "available": available,
        "regulating": available & ~fleet.slow & regulating,
        "event": available & ~left_out & in_event,
        "control_group": available & left_out & in_event,
        "overridden": fleet.present & fleet.opted_out & (fleet.hold != wire.EXCLUDED) & in_event,
        "run": fleet.present & fleet.on,
    }
    return np.array([states[name] for name in STATES])


class HomeCounter:
    """Adds up `home_states`, and gives out the periods that are due to be saved."""

    def __init__(self) -> None:
        self._id, self._first_tick, self._last_tick = "", 0, 0
        self._names: Sequence[str] = ()
        self._ticks = np.zeros((len(STATES), 0), np.uint16)
        self._unsaved = 0

    def count(self, tick: int, names: Sequence[str], states: BoolRows) -> list[Period]:
        """`names` may grow from tick to tick, but keep their order."""
        due = []
        goes_on = tick > self._last_tick and tick // PERIOD_TICKS == self._last_tick // PERIOD_TICKS
        if not (self._id and goes_on):
            due = self.unsaved()
            self._id, self._first_tick, self._ticks[:] = secrets.token_hex(8), tick, 0
        if more := states.shape[1] - self._ticks.shape[1]:
            self._ticks = np.pad(self._ticks, ((0, 0), (0, more)))
        self._ticks += states
        self._names, self._last_tick, self._unsaved = names, tick, self._unsaved + 1
        return self.unsaved() if self._unsaved >= SAVE_TICKS else due

    def unsaved(self) -> list[Period]:
        """The open period as it is now, unless it has been given out so."""
        if not self._unsaved:
            return []
        self._unsaved, names = 0, self._names[: self._ticks.shape[1]]
        return [Period(self._id, self._first_tick, self._last_tick, names, self._ticks.copy())]
