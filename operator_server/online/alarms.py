"""Broken limits as a dispatcher is told of them: one message for each cause, with its elements.

A limit that is past its rating and its bound raises an alarm: the operator cannot hold what control
has added. One that is past its rating alone is broken by plain thermostats, and stands as a note.
"""

import numpy as np

from feedersafe.arrays import Bools, Floats
from operator_server.controller import STANDING, Alarm
from operator_server.online.headroom import Standing
from operator_server.online.sensitivities import Sensitivities

_NAMED = 3
#: For each kind of limit.
_WHAT = (
    "The voltage is under its limit at {}",
    "The voltage is over its limit at {}",
    "The current is over its rating in {}",
    "The hourly load is over its limit on {}",
)
_ALARM = ". The operator can do no more without breaking a home's deadband or lockout."
_NOTE = ". It would be so with no control."


class _Listing:
    """A limit is listed after two looks in a row that find it, and until two that do not."""

    def __init__(self, kind: str, ending: str, limits: int) -> None:
        self._kind, self._ending = kind, ending
        self.listed, self._last = np.zeros((2, limits), bool)
        self._leading: dict[int, str] = {}

    def look(
        self, found: Bools, depth: Floats, limits: Sensitivities, names: tuple[str, ...]
    ) -> tuple[Alarm, ...]:
        self.listed, self._last = np.where(found == self._last, found, self.listed), found
        messages, leading = [], {}
        for kind, what in enumerate(_WHAT):
            own = np.flatnonzero(self.listed & (limits.kind == kind))
            worst_first = limits.point[own[np.argsort(-depth[own], kind="stable")]].tolist()
            if elements := tuple(names[point] for point in worst_first):
                # It goes by one element for as long as it stands, so that it is one alarm.
                leading[kind] = self._leading.get(kind, elements[0])
                more = f" and {len(elements) - _NAMED} more" * (len(elements) > _NAMED)
                text = what.format(", ".join(elements[:_NAMED]) + more) + self._ending
                messages.append(Alarm(self._kind, leading[kind], text, elements))
        self._leading = leading
        return tuple(messages)


class BrokenLimits:
    def __init__(self, limits: int, names: tuple[str, ...], relief: bool) -> None:
        self._names, self._relief = names, relief
        self._alarms = _Listing("comfort", _ALARM, limits)
        self._notes = _Listing(STANDING, _NOTE, limits)
        self.alarms: tuple[Alarm, ...] = ()
        self.notes: tuple[Alarm, ...] = ()

    def look(self, limits: Sensitivities, standing: Standing, doubt: Floats) -> None:
        """A limit counts as broken if it is past its rating by more than `doubt`."""
        depth = standing.value - limits.rating
        broken = depth > doubt
        added_to = (standing.near_overshoot[0] > 0) | (standing.far_overshoot[0] > 0)
        # With relief the operator answers for every limit.
        ours = broken & (self._relief | added_to & (standing.no_control <= limits.rating))
        self.alarms = self._alarms.look(ours, depth, limits, self._names)
        self.notes = self._notes.look(broken & ~self._alarms.listed, depth, limits, self._names)
