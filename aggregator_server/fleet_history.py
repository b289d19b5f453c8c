"""A_s from a deployment's own fleet: counted while it is heard and left alone, and kept."""

from typing import Any

from aggregator_server.tracking.histories import (
    BAND_C,
    MoveCounter,
    internal_transitions,
    switches_each_way,
)
from aggregator_server.tracking.transitions import Identified, Transitions
from feedersafe.fleet.state import FleetState
from feedersafe.server.state_folder import Saved, StateFolder

FILE = "transitions.json"
#: A band's counts take the place of what was saved for it once they hold this many switches.
ENOUGH_SWITCHES = 500


class _SavedHistory(Saved):
    transitions: Transitions


class FleetHistory:
    def __init__(self, folder: StateFolder | None, intervals: int, lockout_s: float) -> None:
        self._intervals, self._lockout_s = intervals, lockout_s
        self._counters: dict[float, MoveCounter] = {}
        self._counting: MoveCounter | None = None
        self._identified: dict[float, Identified] = {}
        saved = folder.read(FILE, _SavedHistory) if folder else None
        if saved and saved.transitions.is_for(intervals, lockout_s):
            self._identified = {one.outdoor_c: one for one in saved.transitions.identified}

    def watch(self, fleet: FleetState | None) -> None:
        """Call in every tick, with None while the fleet is under control or unheard."""
        counter = None
        if fleet is not None:
            band_c = BAND_C * round(fleet.outdoor_c / BAND_C)
            counter = self._counters.setdefault(band_c, MoveCounter(self._intervals))
            counter.count(fleet, follows=counter is self._counting)
        self._counting = counter

    def transitions(self) -> Transitions | None:
        for band_c, counter in self._counters.items():
            if switches_each_way(counter.moves) >= ENOUGH_SWITCHES:
                matrix = internal_transitions(counter.moves, self._lockout_s)
                self._identified[band_c] = Identified.of(band_c, matrix)
        if not self._identified:
            return None
        return Transitions(
            source="the fleet's own reports",
            intervals=self._intervals,
            lockout_s=self._lockout_s,
            identified=tuple(one for _, one in sorted(self._identified.items())),
        )

    def files(self) -> dict[str, Any]:
        found = self.transitions() if self._counters else None
        return {FILE: {"transitions": found.model_dump()}} if found else {}
