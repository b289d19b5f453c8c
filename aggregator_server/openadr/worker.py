"""The process that talks to the VTN. It ends with the server."""

import asyncio
import json
import logging
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from aggregator_server.openadr.answers import Reply
from aggregator_server.openadr.events import Request
from aggregator_server.openadr.settings import OpenAdrSettings

# A frozen server is replaced after 10 s, and this must not take events from its successor.
_SERVER_SILENT_S = 8.0


async def _serve(settings: OpenAdrSettings, tick_s: float, orders: asyncio.StreamReader) -> None:
    # Only now, since its libraries warn as they load.
    from aggregator_server.openadr.client import Session

    decisions = asyncio.Queue[list[Reply | None]]()

    async def decide(requests: Sequence[Request]) -> list[Reply | None]:
        _say(requests=requests)
        return await decisions.get()

    session = Session(settings, tick_s, decide, _say)
    keeping = asyncio.create_task(session.keep())
    with suppress(TimeoutError):
        while line := await asyncio.wait_for(orders.readline(), max(_SERVER_SILENT_S, 4 * tick_s)):
            match json.loads(line):
                case {"power_kw": power_kw}:
                    session.sample(power_kw)
                case {"replies": replies}:
                    decisions.put_nowait([reply and Reply(*reply) for reply in replies])
    keeping.cancel()
    await asyncio.wait([keeping])


def _say(**values: Any) -> None:
    with suppress(BrokenPipeError):
        print(json.dumps(values), flush=True)


async def _main() -> None:
    orders = asyncio.StreamReader(limit=1 << 24)
    protocol = asyncio.StreamReaderProtocol(orders)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    if line := await orders.readline():
        first = json.loads(line)
        await _serve(OpenAdrSettings(**first["settings"]), first["tick_s"], orders)


if __name__ == "__main__":
    # Standard error is the server's log, which the libraries' own lines would break up.
    warnings.simplefilter("ignore")
    logging.basicConfig(handlers=[logging.NullHandler()])
    asyncio.run(_main())
