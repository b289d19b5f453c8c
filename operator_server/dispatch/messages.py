"""What a dispatcher and an operator say to each other, and what stands as a result."""

from typing import Literal

from pydantic import AwareDatetime, Field

from feedersafe.server.messages import Message
from feedersafe.server.state_folder import Saved

Action = Literal["suspend", "resume", "exclude", "include", "status"]
MAX_REASON = 200
MAX_EXCLUDED = 2000


class Note(Saved):
    """Who ordered something, when, and why."""

    by: str
    time: str
    reason: str = ""


class Standing(Saved):
    """What a restart, a reload or a takeover must not end."""

    #: Unix milliseconds of the last change. Between two processes the later one holds.
    revision: int = 0
    suspension: Note | None = None
    excluded: dict[str, Note] = Field(default_factory=dict)
    #: The controller's own suspension of an aggregator that broke its contract.
    contract: dict[str, bool | int | float] = Field(default_factory=dict)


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
