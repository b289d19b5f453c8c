"""A server's read-only page, its state as JSON, its Prometheus metrics and its health."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pydantic import Field

from feedersafe.inputs.settings import Settings
from feedersafe.web.dashboard import Dashboard, Gauge

__all__ = ["Dashboard", "Gauge", "WebSettings", "serve"]


class WebSettings(Settings):
    enabled: bool = True
    host: str = Field(default="127.0.0.1", min_length=1)
    #: 0 takes any free port.
    port: int = Field(default=0, ge=0, le=65535)
    #: Names by which the page may be asked for, beside `localhost`, `host` and IP addresses.
    allowed_hosts: tuple[str, ...] = ()


@asynccontextmanager
async def serve(dashboard: Dashboard, settings: WebSettings) -> AsyncIterator[str | None]:
    """Serve `dashboard` from the running event loop, and give its URL, or None if disabled."""
    if not settings.enabled:
        yield None
        return
    from feedersafe.web.server import listen  # aiohttp is slow to import.

    async with listen(dashboard, settings.host, settings.port, settings.allowed_hosts) as url:
        yield url
