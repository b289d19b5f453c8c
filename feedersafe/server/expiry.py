"""When the certificates that a server depends on will expire."""

import asyncio
import ssl
from collections.abc import Callable, MutableMapping
from contextlib import suppress
from typing import Any

from feedersafe.errors import InputError
from feedersafe.server.credentials import Address, Credentials

_EVERY_S = 3600
_HANDSHAKE_S = 10


class ExpiryWatch:
    """Shakes hands anew, since a connection that lasts never sees a renewed certificate."""

    def __init__(
        self, login: Callable[[], Credentials], expiries: MutableMapping[str, float]
    ) -> None:
        self._login, self._expiries = login, expiries
        self._due = asyncio.Event()

    def look_again(self) -> None:
        self._due.set()

    async def keep(self) -> None:
        """Until cancelled."""
        while True:
            self._due.clear()
            with suppress(InputError):
                self._expiries.update(await expiries_of(self._login()))
            with suppress(TimeoutError):
                async with asyncio.timeout(_EVERY_S):
                    await self._due.wait()


async def expiries_of(login: Credentials) -> dict[str, float]:
    """In Unix seconds, the earliest end among the nodes that answer, and their authority's."""
    if (context := login.tls_context()) is None:
        return {}
    shown = await asyncio.gather(*(_certificate(node, context) for node in login.addresses))
    nodes = [certificate for certificate in shown if certificate]
    issuers = {certificate["issuer"] for certificate in nodes}
    authorities = [one for one in context.get_ca_certs() if one["subject"] in issuers]
    return {
        name: min(ssl.cert_time_to_seconds(str(one["notAfter"])) for one in certificates)
        for name, certificates in (("broker", nodes), ("authority", authorities))
        if certificates
    }


async def _certificate(node: Address, context: ssl.SSLContext) -> Any:
    try:
        async with asyncio.timeout(_HANDSHAKE_S):
            _, writer = await asyncio.open_connection(node.host, node.port, ssl=context)
    except OSError:
        return None
    certificate = writer.get_extra_info("peercert")
    writer.close()
    return certificate
