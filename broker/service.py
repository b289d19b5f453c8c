"""`feedersafe broker`: one node, run until SIGTERM or Ctrl-C."""

import asyncio
import logging
import signal
from contextlib import suppress

from broker.deployment import Deployment
from broker.engines import programs
from broker.running import start_broker
from broker.settings import is_loopback
from feedersafe.errors import InputError

WARNING_DAYS = 60
_DAY_S = 86_400

log = logging.getLogger(__name__)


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
    with suppress(asyncio.CancelledError):
        await serving
    log.info("stopped")


async def _serve(deployment: Deployment, index: int) -> None:
    settings = deployment.settings
    days_left = deployment.certificates.days_left() if settings.tls else float("inf")
    if days_left <= 0:
        raise InputError(
            f"{deployment.certificates.server_file}: has expired; run `feedersafe broker renew`"
        )
    if not settings.tls and not is_loopback(settings.listen):
        log.warning("passwords and messages cross the network without TLS")
    if settings.engine == "nats":
        for warning in programs.nats_server().warnings(settings):
            log.warning(warning)
    # A cluster's node is ready only once most of the others are up, however long that takes.
    async with start_broker(deployment, node=index, quiet=False, timeout_s=None) as broker:
        log.info("ready", extra={"url": broker.url, "engine": settings.engine, "pid": broker.pid})
        while True:
            if days_left < WARNING_DAYS:
                log.warning(
                    "the certificate expires soon; run `feedersafe broker renew` and restart",
                    extra={"days_left": int(days_left)},
                )
            with suppress(TimeoutError):
                await asyncio.wait_for(broker.watch(), _DAY_S)
            days_left -= 1
