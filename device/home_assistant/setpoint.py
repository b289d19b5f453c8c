"""Whose setpoint a thermostat shows: the occupant's, or one that we wrote.

A thermostat does not say who changed it, and may show our write late, rounded, or not at all. So a
change is ours only if it matches a write that we remember. Any other is the occupant's.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

#: How far off a write may show: from arithmetic alone, from rounding by less than any dial's step,
#: and from rounding to whole degrees.
_CONVERSION_UC, FINE_ROUNDING_UC, _ROUNDING_UC = 10_000, 300_000, 600_000
#: A write that has failed is still known as ours if it shows within this long after all.
_GRACE_MS = 600_000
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
    patience_ms: int
    #: What the thermostat showed before it.
    from_uc: int | None = None
    age_ms: int = 0

    @property
    def is_due(self) -> bool:
        return self.age_ms < self.patience_ms

    def is_shown_as(self, uc: int | None) -> bool:
        return uc is not None and abs(uc - self.uc) <= _CONVERSION_UC

    def may_become(self, uc: int) -> bool:
        """By the thermostat's rounding, or at once by a limit that it does not declare."""
        start_uc = self.uc if self.from_uc is None or self.age_ms else self.from_uc
        is_cut_short = min(start_uc, self.uc) < uc < max(start_uc, self.uc)
        is_near = abs(uc - self.uc) <= _ROUNDING_UC and uc != self.from_uc
        return self.is_due and (is_near or is_cut_short)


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
        #: Writes that are no longer awaited and may yet show, oldest first.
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
        return self.standing_uc is not None or any(w.uc != self.own_uc for w in self._unseen)

    @property
    def _unseen(self) -> list[Write]:
        return [*self._strays, self.awaited] if self.awaited else self._strays

    def write(self, uc: int, patience_ms: int) -> Write:
        self.give_up()
        self.awaited = Write(uc, patience_ms, self.shown_uc)
        return self.awaited

    def fail(self, write: Write) -> None:
        write.age_ms = write.patience_ms
        if write is self.awaited:
            self.give_up()

    def give_up(self) -> None:
        """Stop waiting for the newest write. It is still known as ours if it shows after all."""
        if self.awaited:
            self._strays.append(self.awaited)
        self.awaited = None

    def advance(self, elapsed_ms: int) -> bool:
        """Let time pass while the setpoint can be seen. Returns whether `awaited` is overdue."""
        for write in filter(None, {self.arrived, *self._unseen}):
            write.age_ms += elapsed_ms
        self._strays = [w for w in self._strays if w.age_ms < w.patience_ms + _GRACE_MS]
        awaited = self.awaited
        if awaited is None or awaited.age_ms < awaited.patience_ms:
            return False
        if awaited.is_shown_as(self.shown_uc):
            # It asked for what was shown already, to overtake an earlier write.
            self.awaited = None
            self._stand(awaited.uc)
        return self.awaited is not None

    def see(self, uc: int, by_person: bool) -> Change:
        """`by_person`: Home Assistant knows that a user or an automation caused this state."""
        before_uc, self.shown_uc = self.shown_uc, uc
        restarted, self._restarted = self._restarted, False
        if self.own_uc is None:
            self.own_uc = uc
        if before_uc in (None, uc):
            return Change.NONE
        if write := self._write_that_shows(uc, by_person):
            self._arrive(write)
            return Change.OURS
        if restarted and uc in self._recent_uc:
            self._stand(uc)
            return Change.NONE
        # Some entities show a write at once, and correct that when they next hear the thermostat.
        last = self.arrived
        if last and last.is_due and not by_person:
            if abs(uc - last.uc) <= FINE_ROUNDING_UC:
                return Change.NONE
            if uc == last.from_uc and abs(uc - self.own_uc) >= abs(last.uc - self.own_uc):
                self.awaited = self.awaited or last
                self._stand(uc)
                return Change.NONE
            if uc == last.from_uc:
                # A step back towards the occupant's value may be theirs, so it is taken to be.
                self._strays.append(last)
        self.own_uc, self.arrived = uc, None
        self._stand(uc)
        self.give_up()
        # Only a write that is still on its way can overwrite the occupant's change.
        self._strays = [write for write in self._strays if write.is_due]
        return Change.OCCUPANTS

    def snapshot(self) -> dict[str, Any]:
        return {
            "own_uc": self.own_uc,
            "shown_uc": self.shown_uc,
            "standing_uc": self.standing_uc,
            "unseen": [[w.uc, w.patience_ms if w.is_due else 0, w.from_uc] for w in self._unseen],
            "recent_uc": list(self._recent_uc),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.own_uc, self.shown_uc = saved["own_uc"], saved["shown_uc"]
        self.standing_uc, self._recent_uc = saved["standing_uc"], list(saved["recent_uc"])
        self._strays = [Write(*values) for values in saved["unseen"]]
        self._restarted = True

    def _write_that_shows(self, uc: int, by_person: bool) -> Write | None:
        if self.awaited and self.awaited.is_shown_as(uc):
            return self.awaited
        if by_person:
            return None
        exact = [write for write in self._unseen if write.is_shown_as(uc)]
        # A return to the occupant's own value is no rounding of another.
        altered = [write for write in self._unseen if uc != self.own_uc and write.may_become(uc)]
        return next(iter(exact + altered[::-1]), None)

    def _arrive(self, write: Write) -> None:
        """Writes land in order, so those before this one no longer will."""
        if write is self.awaited:
            self.awaited, self._strays = None, []
        else:
            self._strays = self._strays[self._strays.index(write) + 1 :]
        if abs(write.uc - (self.shown_uc or 0)) > FINE_ROUNDING_UC:
            # That may have been a turn of the dial, with the write itself still to come.
            self._strays.insert(0, Write(write.uc, patience_ms=0))
        self.arrived = write
        self._stand(write.uc)

    def _stand(self, uc: int) -> None:
        if uc == self.own_uc or self.shown_uc is None:
            self.standing_uc, self._recent_uc = None, []
        else:
            self.standing_uc = uc
            self._recent_uc = [*self._recent_uc, self.shown_uc][-_REMEMBERED_WRITES:]
