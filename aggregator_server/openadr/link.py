"""Keeping up the link to a VTN. It has a thread of its own, so that signing delays no tick."""

import asyncio
import logging
import math
import random
import threading
import time
import warnings
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any

from aggregator_server.openadr.events import Request
from aggregator_server.openadr.settings import OpenAdrSettings
from feedersafe.server.clock import FRESH_TICKS

#: The wait before registering again, at first and at most.
_RETRY_TICKS = (1, 30)
_STOP_S = 5.0

log = logging.getLogger(__name__)


class Link:
    """`decide` runs in the event loop that makes the link, and `power_kw` in the link's thread."""

    def __init__(
        self,
        settings: OpenAdrSettings,
        decide: Callable[[Sequence[Request]], Coroutine[Any, Any, Mapping[str, bool]]],
        power_kw: Callable[[], float | None],
        tick_s: float,
    ) -> None:
        #: Why it is not registered. None while it is, and during its first try.
        self.failure: str | None = None
        self.registrations = 0
        self._settings, self._decide, self._power_kw = settings, decide, power_kw
        self._tick_s = tick_s
        # They are for its own developers, and would break up a log of JSON lines.
        warnings.filterwarnings("ignore", module="openleadr|signxml")
        self._home, self._loop = asyncio.get_running_loop(), asyncio.new_event_loop()
        self._task = self._loop.create_task(self._keep())
        self._thread = threading.Thread(target=self._run, name="openadr", daemon=True)
        self._thread.start()

    async def close(self) -> None:
        with suppress(RuntimeError):  # Its loop is closed already.
            self._loop.call_soon_threadsafe(self._task.cancel)
        await asyncio.to_thread(self._thread.join, _STOP_S)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(asyncio.wait([self._task]))

    async def _keep(self) -> None:
        wait_ticks = _RETRY_TICKS[0]
        while True:
            began = time.monotonic()
            try:
                cause = await self._session()
            except Exception as error:  # Nothing that a VTN sends may end the link.
                cause = repr(error)
            if cause != self.failure:
                facts = {"url": self._settings.vtn_url, "cause": cause}
                log.warning("not registered with the VTN", extra=facts)
            self.failure = cause
            lasted = time.monotonic() - began > _RETRY_TICKS[1] * self._tick_s
            wait_ticks = _RETRY_TICKS[0] if lasted else min(2 * wait_ticks, _RETRY_TICKS[1])
            await asyncio.sleep(wait_ticks * self._tick_s * random.uniform(0.5, 1))

    async def _session(self) -> str:
        from aggregator_server.openadr.client import Session

        shortest_sample_s = math.ceil(FRESH_TICKS * self._tick_s)
        session = Session(self._settings, self._ask, self._power_kw, shortest_sample_s)
        return await session.keep(self._registered)

    def _registered(self) -> None:
        self.failure = None
        self.registrations += 1
        log.info("registered with the VTN", extra={"url": self._settings.vtn_url})

    async def _ask(self, requests: Sequence[Request]) -> Mapping[str, bool]:
        deciding = asyncio.run_coroutine_threadsafe(self._decide(requests), self._home)
        return await asyncio.wrap_future(deciding)
