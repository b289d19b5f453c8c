"""The process that talks to the VTN. It registers again and again, and ends with the server."""

import asyncio
import json
import logging
import math
import random
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from aggregator_server.openadr.events import Request
from aggregator_server.openadr.settings import OpenAdrSettings

#: The wait before registering again, at first and at most.
_RETRY_TICKS = (1, 30)
_SHORTEST_SAMPLE_TICKS = 5
# A frozen server is replaced after 10 s, and this must not take events from its successor.
_SERVER_SILENT_S = 8.0


class Worker:
    def __init__(self, settings: OpenAdrSettings, tick_s: float) -> None:
        self._settings, self._tick_s = settings, tick_s
        self._power_kw: float | None = None
        self._opts = asyncio.Queue[Mapping[str, bool]]()
        self._asking = asyncio.Lock()

    async def serve(self, orders: asyncio.StreamReader) -> None:
        registering = asyncio.create_task(self._keep_registered())
        silence_s = max(_SERVER_SILENT_S, 4 * self._tick_s)
        with suppress(TimeoutError):
            while line := await asyncio.wait_for(orders.readline(), silence_s):
                match json.loads(line):
                    case {"power_kw": power_kw}:
                        self._power_kw = power_kw
                    case {"opts": opts}:
                        self._opts.put_nowait(opts)
        registering.cancel()
        await asyncio.wait([registering])

    async def _keep_registered(self) -> None:
        wait_ticks = _RETRY_TICKS[0]
        while True:
            began = time.monotonic()
            try:
                cause = await self._session()
            except Exception as error:  # Nothing that a VTN sends may end the link.
                cause = repr(error)
            _say(failure=cause)
            lasted = time.monotonic() - began > _RETRY_TICKS[1] * self._tick_s
            wait_ticks = _RETRY_TICKS[0] if lasted else min(2 * wait_ticks, _RETRY_TICKS[1])
            await asyncio.sleep(wait_ticks * self._tick_s * random.uniform(0.5, 1))

    async def _session(self) -> str:
        from aggregator_server.openadr.client import Session

        shortest_sample_s = math.ceil(_SHORTEST_SAMPLE_TICKS * self._tick_s)
        session = Session(self._settings, self._ask, lambda: self._power_kw, shortest_sample_s)
        session.on_unanswered = lambda cause: _say(unanswered=cause)
        return await session.keep(lambda: _say(failure=None))

    async def _ask(self, requests: Sequence[Request]) -> Mapping[str, bool]:
        async def exchange() -> Mapping[str, bool]:
            async with self._asking:
                _say(requests=requests)
                return await self._opts.get()

        # A session that ends meanwhile must not leave its answer for the next one.
        return await asyncio.shield(exchange())


def _say(**values: Any) -> None:
    with suppress(BrokenPipeError):
        print(json.dumps(values), flush=True)


async def _main() -> None:
    orders = asyncio.StreamReader(limit=1 << 24)
    protocol = asyncio.StreamReaderProtocol(orders)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    if line := await orders.readline():
        first = json.loads(line)
        await Worker(OpenAdrSettings(**first["settings"]), first["tick_s"]).serve(orders)


if __name__ == "__main__":
    # Standard error is the server's log, which the libraries' own lines would break up.
    warnings.simplefilter("ignore")
    logging.basicConfig(handlers=[logging.NullHandler()])
    asyncio.run(_main())
