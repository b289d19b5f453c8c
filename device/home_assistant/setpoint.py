"""Whose setpoint a thermostat shows: the occupant's, or one that we wrote.

A thermostat does not say who changed it, and may show our write late, rounded, or not at all. So a
change is ours only if it matches a write that we remember. Any other is the occupant's.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

#: A write that shows as far off as this has been rounded, as from whole °F to whole °C.
_ROUNDING_UC = 600_000
#: A write that has not shown may still do so for this long.
_MEMORY_MS = 1_800_000
#: After a crash, an entity may come back with a setpoint from a few writes ago.
_REMEMBERED_WRITES = 3


class Change(Enum):
    NONE = auto()
    OURS = auto()
    OCCUPANTS = auto()


@dataclass(eq=False)
class Write:
    uc: int
    #: How long it may take to show.
    patience_ms: int = 0
    #: What the thermostat showed before it.
    from_uc: int | None = None
    age_ms: int = 0


class Setpoint:
    """One setpoint of a thermostat: that for cooling, or that for heating."""

    def __init__(self) -> None:
        #: The occupant's setting, which is what gets restored.
        self.own_uc: int | None = None
        self.shown_uc: int | None = None
        #: The value that we wrote and that the thermostat shows, before its rounding.
        self.standing_uc: int | None = None
        #: The newest write, until it shows or fails, and the last one that did show.
        self.awaited: Write | None = None
        self.arrived: Write | None = None
        self._strays: list[Write] = []
        self._recent_uc: list[int] = []
        self._restarted = False

    @property
    def heading_uc(self) -> int | None:
        """What the thermostat will hold once the awaited write has shown."""
        if self.awaited:
            return self.awaited.uc
        return self.own_uc if self.standing_uc is None else self.standing_uc

    @property
    def is_moved(self) -> bool:
        """Whether the thermostat holds a value of ours, or may be about to."""
        writes = [self.awaited, *self._strays]
        return self.standing_uc is not None or any(w and w.uc != self.own_uc for w in writes)

    def write(self, uc: int, patience_ms: int) -> Write:
        self.give_up()
        self.awaited = Write(uc, patience_ms, self.shown_uc)
        return self.awaited

    def give_up(self) -> None:
        """Stop waiting for the newest write. It is still known as ours if it shows after all."""
        if self.awaited:
            self._strays.append(self.awaited)
        self.awaited = None

    def advance(self, elapsed_ms: int) -> bool:
        """Let time pass while the setpoint can be seen. Returns whether a write has now failed."""
        for write in filter(None, (self.awaited, self.arrived, *self._strays)):
            write.age_ms += elapsed_ms
        self._strays = [write for write in self._strays if write.age_ms < _MEMORY_MS]
        awaited = self.awaited
        if awaited is None or awaited.age_ms < awaited.patience_ms:
            return False
        self.give_up()
        return awaited.uc != self.shown_uc

    def see(self, uc: int, by_person: bool) -> Change:
        """`by_person`: Home Assistant knows that a user or an automation caused this state."""
        before_uc, self.shown_uc = self.shown_uc, uc
        restarted, self._restarted = self._restarted, False
        if self.own_uc is None:
            self.own_uc = uc
        if before_uc in (None, uc):
            return Change.NONE
        if write := self._write_that_shows(uc, by_person):
            self.awaited = None if write is self.awaited else self.awaited
            self._strays = [stray for stray in self._strays if stray is not write]
            self.arrived = write
            self._stand(write.uc)
            return Change.OURS
        if restarted and uc in self._recent_uc:
            self._stand(uc)
            return Change.NONE
        if not by_person and (undone := self._write_undone_by(uc)):
            if abs(uc - self.own_uc) >= abs(undone.uc - self.own_uc):
                # An entity that showed our write too soon has gone back to our earlier value.
                self.awaited = self.awaited or undone
                self._stand(uc)
                return Change.NONE
            self._strays.append(undone)
        self.own_uc, self.arrived = uc, None
        self._stand(uc)
        self.give_up()
        return Change.OCCUPANTS

    def snapshot(self) -> dict[str, Any]:
        return {
            "own_uc": self.own_uc,
            "shown_uc": self.shown_uc,
            "standing_uc": self.standing_uc,
            "unseen_uc": [write.uc for write in (*self._strays, self.awaited) if write],
            "recent_uc": list(self._recent_uc),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.own_uc, self.shown_uc = saved["own_uc"], saved["shown_uc"]
        self.standing_uc, self._recent_uc = saved["standing_uc"], list(saved["recent_uc"])
        self._strays = [Write(uc) for uc in saved["unseen_uc"]]
        self._restarted = True

    def _write_that_shows(self, uc: int, by_person: bool) -> Write | None:
        if self.awaited and self.awaited.uc == uc:
            return self.awaited
        if by_person:
            return None
        if exact := [write for write in self._strays if write.uc == uc]:
            return exact[0]
        # A return to the occupant's own value is no rounding of another.
        writes = [] if uc == self.own_uc else [self.awaited, *reversed(self._strays)]
        return next((w for w in writes if w and self._rounds(w, uc)), None)

    def _rounds(self, write: Write, uc: int) -> bool:
        # Rounding explains only a write that is still due, or that a restart interrupted.
        is_due = write.age_ms <= write.patience_ms or not write.patience_ms
        return is_due and abs(write.uc - uc) <= _ROUNDING_UC

    def _write_undone_by(self, uc: int) -> Write | None:
        write = self.arrived
        return write if write and write.from_uc == uc and write.age_ms < write.patience_ms else None

    def _stand(self, uc: int) -> None:
        if uc == self.own_uc or self.shown_uc is None:
            self.standing_uc, self._recent_uc = None, []
        else:
            self.standing_uc = uc
            self._recent_uc = [*self._recent_uc, self.shown_uc][-_REMEMBERED_WRITES:]
