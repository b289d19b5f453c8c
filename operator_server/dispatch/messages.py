"""What a dispatcher and an operator say to each other, and what stands as a result."""

import heapq
from collections.abc import Sequence
from datetime import datetime
from typing import Any, ClassVar, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from feedersafe.server.messages import Message
from feedersafe.server.state_folder import Saved

Action = Literal["suspend", "resume", "exclude", "include", "status"]
MAX_REASON = 200
MAX_EXCLUDED = 2000
#: To forget that a home was included again can only bring its exclusion back, which is safe.
_MAX_INCLUDED = 5000
#: The revision of what the operator has only inferred. Any person's order outranks it.
INFERRED = 0


class Note(Saved):
    """Who ordered something, when, and why."""

    by: str
    time: str
    reason: str = ""
    #: Unix milliseconds, or more if need be to exceed every revision that the operator knew.
    revision: int = -1

    @model_validator(mode="after")
    def _revised(self) -> Self:
        """A note of format_version 1 has only its time."""
        if self.revision < 0:
            self.revision = round(1000 * datetime.fromisoformat(self.time).timestamp())
        return self


class Standing(Saved):
    """What a restart, a reload or a takeover must not end.

    Two of these merge home by home, and for each home the later order holds. So an order that
    ends another is remembered too, and a process that has missed orders can erase none.
    """

    #: Version 1 had no revision for each order, and did not remember those that end another.
    VERSION: ClassVar[int] = 2

    #: The highest revision of any order.
    revision: int = 0
    suspension: Note | None = None
    excluded: dict[str, Note] = Field(default_factory=dict)
    #: The revision of the last `resume`, and of each home's last `include`.
    resumed: int = 0
    included: dict[str, int] = Field(default_factory=dict)
    #: The controller's own suspension of an aggregator that broke its contract, and how often
    #: that has changed.
    contract: dict[str, bool | int | float] = Field(default_factory=dict)
    contract_changes: int = 0

    def saved(self) -> dict[str, Any]:
        return {"format_version": self.VERSION, **self.model_dump()}

    def after(self, action: Action, devices: Sequence[str], note: Note) -> "Standing":
        """With one more order."""
        order = Standing(
            revision=note.revision,
            suspension=note if action == "suspend" else None,
            excluded=dict.fromkeys(devices, note) if action == "exclude" else {},
            resumed=note.revision if action == "resume" else 0,
            included=dict.fromkeys(devices, note.revision) if action == "include" else {},
        )
        return self.merged(order)

    def merged(self, other: "Standing") -> "Standing":
        excluded, included = dict(self.excluded), dict(self.included)
        for name, note in other.excluded.items():
            excluded[name] = max(excluded.get(name, note), note, key=_revision)
        for name, revision in other.included.items():
            included[name] = max(included.get(name, 0), revision)
        excluded = {n: note for n, note in excluded.items() if note.revision >= included.get(n, 0)}
        ended = [(revision, name) for name, revision in included.items() if name not in excluded]

        resumed = max(self.resumed, other.resumed)
        notes = [note for note in (self.suspension, other.suspension) if note]
        suspension = max(notes, key=_revision, default=None)
        if suspension and INFERRED < suspension.revision < resumed:
            suspension = None
        later = other if other.contract_changes > self.contract_changes else self
        return Standing(
            revision=max(self.revision, other.revision),
            suspension=suspension,
            excluded=excluded,
            resumed=resumed,
            included={name: revision for revision, name in heapq.nlargest(_MAX_INCLUDED, ended)},
            contract=later.contract or other.contract,
            contract_changes=later.contract_changes,
        )


def _revision(note: Note) -> int:
    return note.revision


class DispatchMessage(Message):
    #: If given, a command that was held up on its way is refused.
    time: AwareDatetime | None = None
    #: Chosen by the sender, who repeats the message until it is answered.
    id: str = Field(min_length=1, max_length=32)
    action: Action
    devices: tuple[str, ...] = Field(default=(), max_length=MAX_EXCLUDED)
    reason: str = Field(default="", max_length=MAX_REASON)


class AnswerMessage(Message):
    id: str
    #: Why nothing was done.
    refusal: str | None = None
    standing: Standing
    #: Whether that is on the operator's disk.
    saved: bool
    alarms: tuple[str, ...] = ()
    #: Why each excluded home is not known to be left alone, for those that are not.
    unconfirmed: dict[str, str] = Field(default_factory=dict)
    #: How many devices still report a lease.
    leased: int = 0
    #: What the operator's own `/health` says.
    problems: tuple[str, ...] = ()
