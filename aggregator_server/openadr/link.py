"""The process that talks to the VTN, as the server sees it.

A thread would not do: `openleadr` loads the key for each message that it signs, and an RSA key
holds the interpreter's lock for long enough to make a tick late. The two exchange lines of JSON.
"""

import asyncio
import json
import logging
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter

from aggregator_server.openadr.answers import Reply
from aggregator_server.openadr.events import Request
from aggregator_server.openadr.settings import OpenAdrSettings

_WORKER = "aggregator_server.openadr.worker"
_MAX_LINE_BYTES = 16_000_000
_STOP_S = 2.0
_REQUESTS = TypeAdapter(list[Request])

#: The reply to each event, or None for one that cannot be answered yet.
Decide = Callable[[Sequence[Request]], Awaitable[list[Reply | None]]]

log = logging.getLogger(__name__)


class Link:
    """`report` is given the cause of each failure, and None once it has passed."""

    def __init__(
        self,
        decide: Decide,
        power_kw: Callable[[], float | None],
        report: Callable[[str | None], object],
        on_registered: Callable[[], object],
        tick_s: float,
    ) -> None:
        self._on_registered = on_registered
        self._decide, self._power_kw, self._report, self._tick_s = decide, power_kw, report, tick_s

    async def keep(self, settings: OpenAdrSettings, wanted: Callable[[], bool]) -> None:
        """Run the process for as long as it is `wanted`, or until it ends."""
        pipe = asyncio.subprocess.PIPE
        worker = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", _WORKER),
            stdin=pipe,
            stdout=pipe,
            limit=_MAX_LINE_BYTES,
            start_new_session=True,
        )
        assert worker.stdin and worker.stdout
        orders = worker.stdin

        def send(**values: Any) -> None:
            if not orders.is_closing():
                orders.write(json.dumps(values).encode() + b"\n")

        listening = asyncio.create_task(self._listen(worker.stdout, send))
        try:
            send(settings=settings.model_dump(mode="json", exclude_none=True), tick_s=self._tick_s)
            while wanted() and not listening.done():
                send(power_kw=self._power_kw())
                await asyncio.wait([listening], timeout=self._tick_s)
            if listening.done():
                listening.result()
                self._report("the process that talks to it has ended")
        finally:
            listening.cancel()
            orders.close()
            with suppress(TimeoutError):
                await asyncio.wait_for(worker.wait(), _STOP_S)
            if worker.returncode is None:
                worker.kill()
                await worker.wait()

    async def _listen(self, lines: asyncio.StreamReader, send: Callable[..., None]) -> None:
        while (line := await lines.readline()).endswith(b"\n"):
            match json.loads(line):
                case {"requests": requests}:
                    send(replies=await self._decide(_REQUESTS.validate_python(requests)))
                case {"registered": _}:
                    self._on_registered()
                case {"failure": cause}:
                    self._report(cause)
                case {"undelivered": cause}:
                    log.warning("the VTN did not take a message", extra={"cause": cause})
