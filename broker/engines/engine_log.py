"""Passing on what NATS or Mosquitto logs as structured logs of ours, which hold back a flood."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator

_NATS_LINE = re.compile(r"\[\d+\] \S+ \S+ \[(\w+)\] ?(.*)")
_LEVELS = {"INF": logging.DEBUG, "WRN": logging.WARNING}
# This is of the gatekeeper's own password, which lasts for one run. Users' are hashed.
_HARMLESS = "Plaintext passwords detected"

log = logging.getLogger(__name__)


async def lines(stream: asyncio.StreamReader) -> AsyncIterator[str]:
    while not stream.at_eof():
        try:
            line = (await stream.readline()).decode(errors="replace").rstrip()
        except ValueError:
            continue  # A client chose a name or a topic longer than any line we keep.
        if line:
            yield line


def relay(line: str) -> None:
    if found := _NATS_LINE.match(line):
        level, line = _LEVELS.get(found[1], logging.ERROR), found[2]
    else:
        level = logging.ERROR if "Error" in line else logging.INFO
    if line and not line.startswith(_HARMLESS):
        log.log(level, "the engine says", extra={"line": line})
