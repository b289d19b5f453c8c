"""A dispatcher's side: one command to a feeder's operator, and its answer."""

import asyncio
import secrets
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from feedersafe.errors import InputError, RunError
from feedersafe.server.credentials import read_credentials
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


async def dispatch(
    credentials: Path,
    action: Action,
    devices: Sequence[str] = (),
    reason: str = "",
    timeout_s: float = TIMEOUT_S,
) -> AnswerMessage:
    login = read_credentials(credentials)
    role, feeder, *_ = (*login.party.split("@"), "")
    if role != "dispatcher":
        raise InputError(
            f"{credentials}: is {login.party}'s, and not a dispatcher's; "
            "`feedersafe broker add-dispatcher` makes one"
        )
    if len(reason) > MAX_REASON or len(devices) > MAX_EXCLUDED:
        raise InputError(f"give at most {MAX_REASON} letters of reason, and {MAX_EXCLUDED} devices")
    command = DispatchMessage(
        id=secrets.token_hex(8), action=action, devices=tuple(devices), reason=reason
    )
    answers: list[AnswerMessage] = []
    answered = asyncio.Event()

    def receive(_topic: str, payload: bytes, _retained: bool) -> None:
        with suppress(MessageError):
            if (answer := AnswerMessage.decode(payload, MAX_BYTES)).id == command.id:
                answers.append(answer)
                answered.set()

    topics, loop = Topics(), asyncio.get_running_loop()
    connection = Connection(login, [topics.answer(feeder, login.party)], receive)
    connection.on_connect = answered.set
    deadline = loop.time() + timeout_s
    async with connection.kept():
        while not answers and not connection.refused and loop.time() < deadline:
            answered.clear()
            stamped = command.model_copy(update={"time": datetime.now(UTC)})
            connection.publish(topics.dispatch(feeder, login.party), stamped.encode())
            with suppress(TimeoutError):
                async with asyncio.timeout(_REPEAT_S):
                    await answered.wait()
    if not connection.connections:
        raise RunError(f"cannot log in to {login.url} as {login.user}: {connection.failure}")
    if not answers:
        raise RunError(
            f"the operator of {feeder} did not answer in {timeout_s:g} s, so the command may not "
            "be in force; give it again once the operator runs"
        )
    if answers[0].refusal:
        raise InputError(f"the operator of {feeder} did nothing: {answers[0].refusal}")
    return answers[0]
