"""Asking a broker on this machine whether it answers MQTT yet."""

import asyncio
import ssl

from feedersafe.server.credentials import Address

ACCEPTED = 0
_CONNECT = 0x10
_DISCONNECT = b"\xe0\0"
# MQTT 3.1.1; a user, a password and a clean session; 60 s of keep-alive.
_CONNECT_HEADER = b"\0\4MQTT\4\xc2\0\x3c"


async def knock(address: Address, user: str, password: str, timeout_s: float) -> int | None:
    """The code with which the broker answers a login, or None if it does not."""
    fields = (text.encode() for text in (user, user, password))
    body = _CONNECT_HEADER + b"".join(len(field).to_bytes(2) + field for field in fields)
    try:
        async with asyncio.timeout(timeout_s):
            reader, writer = await asyncio.open_connection(
                address.host, address.port, ssl=any_certificate() if address.tls else None
            )
            try:
                writer.write(bytes([_CONNECT, len(body)]) + body)
                code = (await reader.readexactly(4))[3]
                writer.write(_DISCONNECT)
                return code
            finally:
                writer.close()
    except (OSError, asyncio.IncompleteReadError):
        return None


def any_certificate() -> ssl.SSLContext:
    """For calling our own child on this machine, by an address that its certificate lacks."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context
