"""A dispatcher's side: one command to a feeder's operator, and whether the homes obey it."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from feedersafe.errors import InputError, RunError
from feedersafe.server.credentials import Credentials, read_credentials
from feedersafe.server.messages import MAX_BYTES, MessageError
from feedersafe.server.mqtt import Connection
from feedersafe.server.topics import Topics
from operator_server.dispatch.messages import (
    MAX_EXCLUDED,
    MAX_REASON,
    Action,
    AnswerMessage,
    DispatchMessage,
)

#: Long enough for a standby to take over.
TIMEOUT_S = 40.0
_REPEAT_S = 0.5


class UnconfirmedError(RunError):
    """The operator has taken the command, but devices have not said that they obey it."""

    def __init__(self, message: str, answer: AnswerMessage) -> None:
        super().__init__(message)
        self.answer = answer


async def dispatch(
    credentials: Path,
    action: Action,
    devices: Sequence[str] = (),
    reason: str = "",
    timeout_s: float = TIMEOUT_S,
) -> AnswerMessage:
    """Wait `timeout_s` for the operator, and half as long again for the devices to confirm."""
    login = read_credentials(credentials)
    role, feeder, *_ = (*login.party.split("@"), "")
    if role != "dispatcher":
        raise InputError(
            f"{credentials}: is {login.party}'s, and not a dispatcher's; "
            "`feedersafe broker add-dispatcher` makes one"
        )
    reason, devices = _as_text(reason), [_as_text(device) for device in devices]
    if len(reason) > MAX_REASON or len(devices) > MAX_EXCLUDED:
        raise InputError(f"give at most {MAX_REASON} letters of reason, and {MAX_EXCLUDED} devices")
    line = _Line(login, feeder)
    async with line.connection.kept():
        answer = await line.ask(timeout_s, action, devices, reason)
        if answer is None and not line.connection.connections:
            failure = line.connection.failure
            raise RunError(f"cannot log in to {login.url} as {login.user}: {failure}")
        if answer is None:
            raise RunError(
                f"the operator of {feeder} did not answer in {timeout_s:g} s, so the command may "
                "not be in force; give it again once the operator runs"
            )
        if answer.refusal:
            raise InputError(f"the operator of {feeder} did nothing: {answer.refusal}")
        deadline = time.monotonic() + timeout_s / 2
        while (doubt := _doubt(answer, action, devices)) and time.monotonic() < deadline:
            await asyncio.sleep(_REPEAT_S)
            answer = await line.ask(deadline - time.monotonic(), "status") or answer
    if doubt:
        raise UnconfirmedError(f"the operator of {feeder} has taken the order, but {doubt}", answer)
    return answer


def _doubt(answer: AnswerMessage, action: Action, devices: Sequence[str]) -> str | None:
    """Why the command is not known to have had its effect in the homes."""
    if action == "suspend" and answer.leased:
        return f"{answer.leased:,} devices still report a lease"
    if action != "exclude":
        return None
    ended = set(devices) - answer.standing.excluded.keys()
    whys = answer.unconfirmed | dict.fromkeys(ended, "a later order has included it again")
    unconfirmed = {name: whys[name] for name in devices if name in whys}
    if not unconfirmed:
        return None
    name, why = next(iter(unconfirmed.items()))
    others = f" and {len(unconfirmed) - 1:,} more" if len(unconfirmed) > 1 else ""
    return (
        f"it is not confirmed by {name} ({why}){others}. The operator keeps trying; "
        "`feedersafe dispatch status` shows how it stands"
    )


def _as_text(typed: str) -> str:
    """An urgent order must not fail on a terminal's encoding. A stray byte is kept, as `\\xe9`."""
    try:
        return typed.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        return typed.encode(errors="backslashreplace").decode()


class _Line:
    """A dispatcher's connection to its operator."""

    def __init__(self, login: Credentials, feeder: str) -> None:
        self._topic = Topics().dispatch(feeder, login.party)
        self._awaited = ""
        self._answer: AnswerMessage | None = None
        self._news = asyncio.Event()
        self.connection = Connection(login, [Topics().answer(feeder, login.party)], self._receive)
        self.connection.on_connect = self._news.set

    async def ask(
        self, timeout_s: float, action: Action, devices: Sequence[str] = (), reason: str = ""
    ) -> AnswerMessage | None:
        """Repeat a command until it is answered."""
        command = DispatchMessage(
            id=secrets.token_hex(8), action=action, devices=tuple(devices), reason=reason
        )
        self._awaited, self._answer, deadline = command.id, None, time.monotonic() + timeout_s
        while not (self._answer or self.connection.refused) and time.monotonic() < deadline:
            self._news.clear()
            stamped = command.model_copy(update={"time": datetime.now(UTC)})
            self.connection.publish(self._topic, stamped.encode())
            with suppress(TimeoutError):
                async with asyncio.timeout(_REPEAT_S):
                    await self._news.wait()
        return self._answer

    def _receive(self, _topic: str, payload: bytes, _retained: bool) -> None:
        with suppress(MessageError):
            if (answer := AnswerMessage.decode(payload, MAX_BYTES)).id == self._awaited:
                self._answer = answer
                self._news.set()
