"""`feedersafe broker`: one node, run until SIGTERM or Ctrl-C."""

import asyncio
import itertools
import logging
import signal
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from broker.deployment import Deployment
from broker.engines import programs
from broker.running import Broker, start_broker
from broker.settings import is_loopback
from feedersafe.errors import InputError
from feedersafe.web import Dashboard, Gauge, serve

_TURN_S = 2
_PROBE_TURNS = 5

log = logging.getLogger(__name__)


class BrokerDashboard(Dashboard):
    party = "broker"

    def __init__(self) -> None:
        super().__init__()
        self.barred: list[str] = []

    def describe(self) -> dict[str, Any]:
        return {"barred": self.barred}

    def gauges(self) -> Iterator[Gauge]:
        yield Gauge("barred_users", "Users kept out for sending too much.", len(self.barred))


async def run(deployment: Deployment, node: int | None) -> None:
    """`node` counts from 1, as in `broker.toml`, and may be None if there is only one."""
    count = len(deployment.settings.nodes)
    if (node is None and count > 1) or (node is not None and not 1 <= node <= count):
        raise InputError(f"{deployment.folder}: give --node a number from 1 to {count}")
    serving = asyncio.create_task(_serve(deployment, (node or 1) - 1))

    def stop() -> None:
        if not serving.cancelling():  # A second signal must not cut the cleaning up short.
            serving.cancel()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    # It follows its users and certificates unasked.
    signal.signal(signal.SIGHUP, lambda *_: None)
    with suppress(asyncio.CancelledError):
        await serving
    log.info("stopped")


async def _serve(deployment: Deployment, index: int) -> None:
    settings = deployment.settings
    if settings.tls and deployment.certificates.days_left() <= 0:
        raise InputError(
            f"{deployment.certificates.server_file}: has expired; run `feedersafe broker renew`"
        )
    if not settings.tls and not is_loopback(settings.listen):
        log.warning("passwords and messages cross the network without TLS")
    if settings.engine == "nats":
        for warning in programs.nats_server().warnings(settings):
            log.warning(warning)
    # A cluster's node is ready only once most of the others are up, however long that takes.
    board, web = BrokerDashboard(), settings.web
    if web.port:
        # Nodes that share a host take successive ports.
        hosts = [node.host for node in settings.nodes]
        web = web.model_copy(update={"port": web.port + hosts[:index].count(hosts[index])})
    node = start_broker(deployment, node=index, quiet=False, timeout_s=None)
    async with serve(board, web) as page, node as broker:
        facts = {"url": broker.url, "engine": settings.engine, "pid": broker.pid, "page": page}
        log.info("ready", extra=facts)
        chores = asyncio.create_task(_look_after(broker, board))
        try:
            await broker.watch()
        finally:
            chores.cancel()


async def _look_after(broker: Broker, board: BrokerDashboard) -> None:
    warned: set[str] = set()
    for turn in itertools.count():
        if broker.deployment.settings.tls:
            with suppress(InputError):
                board.expiries = broker.deployment.certificates.expiries()
        board.barred = broker.barred()
        names = ", ".join(board.barred[:10])
        board.warn("barred", names and f"Barred for sending too much: {names}.")
        if turn % _PROBE_TURNS == 0 or board.problems:
            board.problems = [] if await broker.answers() else ["nobody can log in"]
        board.ticked(turn)
        warnings = set(board.warnings().values())
        for text in warnings - warned:
            log.warning(text)
        warned = warnings
        await asyncio.sleep(_TURN_S)
