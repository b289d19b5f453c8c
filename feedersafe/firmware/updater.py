"""The updater's end of the conversation with boards. `device.updates` is the other.

A board speaks only when it is asked, and says how far it has got, so anything lost is sent again.
"""

import asyncio
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Literal

from pydantic import BaseModel, Field, ValidationError, field_validator

from device.topics import DeviceTopics, is_name
from device.updates import PIECE
from feedersafe.errors import RunError
from feedersafe.server.credentials import Credentials
from feedersafe.server.mqtt import Connection

#: A roll call ends after so long with no new answer.
QUIET_S = 3.0
ANSWER_S = 10.0

# With the longest names, this still fits the 512 bytes of a board's packet.
_PIECE_BYTES = 384
_WINDOW_BYTES = 8 * _PIECE_BYTES
_MAX_SETBACKS = 6
_LOGIN_S = 20.0
_ASK = b"?"
_EVERY = DeviceTopics("+", "+")


class Status(BaseModel):
    """What a board says of itself."""

    format_version: Literal[1]
    version: int = Field(ge=0)
    #: Of the last change of login that it took, and what of those changes has not yet worked.
    serial: int = Field(ge=0, lt=2**32 - 1)
    waiting: list[Literal["host", "port", "fallbacks", "ca", "password"]]
    state: str
    offset: int = Field(ge=0)

    @field_validator("state")
    @classmethod
    def _printable(cls, text: str) -> str:
        return "".join(filter(str.isprintable, text))[:200]


class Updater:
    def __init__(self, credentials: Credentials) -> None:
        #: The latest answer of each board, by name.
        self.statuses: dict[str, Status] = {}
        self._credentials = credentials
        self._connection = Connection(credentials, [_EVERY.version()], self._receive)
        self._topics: dict[str, str] = {}
        self._answered: dict[str, asyncio.Event] = {}

    @asynccontextmanager
    async def connected(self) -> AsyncIterator["Updater"]:
        async with self._connection.kept() as connection:
            if not await _is_set_within(connection.ready, _LOGIN_S):
                raise RunError(
                    f"cannot log in to {self._credentials.url} as {self._credentials.user}: "
                    f"{connection.failure or 'no answer'}"
                )
            yield self

    async def roll_call(self) -> list[str]:
        """The boards that are online and hold a signing key."""
        # Twice, since any message may be lost.
        for _ in range(2):
            self._connection.publish(_EVERY.update_call(), _ASK)
            heard = -1
            while heard < len(self.statuses):
                heard = len(self.statuses)
                await asyncio.sleep(QUIET_S / 2)
        return sorted(self.statuses)

    async def ask(self, name: str) -> Status | None:
        answered = self._answered[name] = asyncio.Event()
        self._connection.publish(self._topics[name], _ASK)
        return self.statuses[name] if await _is_set_within(answered, ANSWER_S) else None

    async def send(self, name: str, update: bytes) -> Status | None:
        """The board's answer once it has taken or refused the whole; None if it was lost."""
        offset = setbacks = 0
        before = self.statuses[name]
        while setbacks < _MAX_SETBACKS:
            for at in range(offset, min(offset + _WINDOW_BYTES, len(update)), _PIECE_BYTES):
                piece = struct.pack("<BI", PIECE, at) + update[at : at + _PIECE_BYTES]
                self._connection.publish(self._topics[name], piece)
            status = await self.ask(name)
            if status and _has_ended(before, status):
                return status
            setbacks += not status or status.offset <= offset
            offset = status.offset if status else offset
        return None

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        _, feeder, _, name = topic.split("/")
        if retained or not (is_name(feeder) and is_name(name)):
            return
        with suppress(ValidationError):
            self.statuses[name] = Status.model_validate_json(payload)
            self._topics[name] = DeviceTopics(feeder, name).update()
            self._answered.setdefault(name, asyncio.Event()).set()


def _has_ended(before: Status, now: Status) -> bool:
    moved_on = (now.version, now.serial) != (before.version, before.serial)
    return moved_on or now.state.startswith(("refused", "installed", "trial"))


async def _is_set_within(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
