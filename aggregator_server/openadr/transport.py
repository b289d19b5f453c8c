"""One exchange with the VTN over HTTPS. `openleadr` writes, signs and validates the XML."""

import asyncio
import ssl
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

import aiohttp
from openleadr.messaging import create_message, validate_xml_schema, validate_xml_signature

from aggregator_server.openadr.events import Code, find_all, name_of, text_at
from aggregator_server.openadr.settings import RSA_CIPHER, OpenAdrSettings

_CONNECT_S, _EXCHANGE_S = 5, 30
_MAX_BYTES = 16_000_000
_MAX_CAUSE = 300
_LONGEST_RETRY_AFTER_S = 300


class VtnError(Exception):
    """An exchange has failed. `code` is OpenADR's, if the VTN understood the message."""

    def __init__(self, cause: str, code: int | None = None, retry_after_s: float = 0.0) -> None:
        super().__init__(cause[:_MAX_CAUSE])
        self.code, self.retry_after_s = code, retry_after_s


class Transport:
    def __init__(self, settings: OpenAdrSettings) -> None:
        self._settings = settings
        self._keys: dict[str, bytes] = {}
        if settings.cert and settings.key and settings.sign_messages:
            self._keys = {"cert": settings.cert.read_bytes(), "key": settings.key.read_bytes()}
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=settings.tls_context() or True),
            headers={"content-type": "application/xml"},
            timeout=aiohttp.ClientTimeout(total=_EXCHANGE_S, sock_connect=_CONNECT_S),
        )

    @property
    def signs(self) -> bool:
        return bool(self._keys)

    async def close(self) -> None:
        await self._http.close()

    async def send(self, service: str, kind: str, **values: Any) -> Element | None:
        """The VTN's answer, or None if it is empty. Raises `VtnError` for anything but success."""
        xml = create_message(kind, **self._keys, **_escaped(values))
        content = await self._post(service, xml)
        if not content.strip():
            return None
        try:
            tree = validate_xml_schema(content)
            if fingerprint := self._settings.vtn_fingerprint:
                validate_xml_signature(tree, cert_fingerprint=fingerprint)
            (answer,) = find_all(tree, "oadrSignedObject/*")
        except Exception as error:  # Three libraries take part, each with errors of its own.
            raise VtnError(f"its answer to {kind} is not valid: {error}") from None
        if (code := int(text_at(answer, "eiResponse/responseCode") or Code.OK)) != Code.OK:
            text = text_at(answer, "eiResponse/responseDescription")
            raise VtnError(f"it answered {kind} with {code} {text}", code)
        if name_of(answer) == "oadrRequestReregistration" and kind != "oadrPoll":
            raise VtnError("it asked for a new registration", Code.NOT_REGISTERED)
        return answer

    async def _post(self, service: str, xml: str) -> bytes:
        url = f"{self._settings.vtn_url.rstrip('/')}/{service}"
        try:
            async with self._http.post(url, data=xml.encode()) as response:
                if response.status != HTTPStatus.OK:
                    asked = response.headers.get("Retry-After", "")
                    wait_s = min(int(asked), _LONGEST_RETRY_AFTER_S) if asked.isdecimal() else 0
                    cause = f"{url} gave HTTP {response.status} {response.reason}"
                    raise VtnError(cause, retry_after_s=wait_s)
                content = bytearray()
                async for piece in response.content.iter_any():
                    content += piece
                    if len(content) > _MAX_BYTES:
                        raise VtnError(f"its answer is over {_MAX_BYTES:,} bytes")
                return bytes(content)
        except TimeoutError:
            raise VtnError(f"{url} does not answer in time") from None
        except aiohttp.ClientError as error:
            raise VtnError(await self._explain(error)) from None

    async def _explain(self, error: aiohttp.ClientError) -> str:
        """A server that ends a handshake seldom says why, so find out what can be found out."""
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            return f"its certificate is not trusted; check ca_file: {error.certificate_error}"
        reason = error.os_error if isinstance(error, aiohttp.ClientConnectorError) else error
        is_ended = isinstance(reason, ssl.SSLError | ConnectionResetError)
        if not self._settings.vtn_url.lower().startswith("https"):
            return str(error) or repr(error)
        if not isinstance(error, aiohttp.ClientConnectorError):
            # In TLS 1.3 a client's certificate is refused only after the handshake.
            return f"it ended the connection, as it would if it did not trust `cert`: {error}"
        if not is_ended:
            return f"Cannot connect to {error.host}:{error.port}: {reason}"
        if not self._settings.allow_rsa_key_exchange and await self._accepts_rsa_cipher():
            return (
                f"the TLS handshake failed, since the VTN offers only {RSA_CIPHER}; "
                "set allow_rsa_key_exchange = true in [openadr]"
            )
        return (
            f"the TLS handshake failed ({str(reason) or 'closed by the VTN'}): the VTN does not "
            "trust `cert`, or has no TLS version or cipher in common with this machine"
        )

    async def _accepts_rsa_cipher(self) -> bool:
        """A handshake alone, with nothing sent over it."""
        url = urlsplit(self._settings.vtn_url)
        context = self._settings.model_copy(update={"allow_rsa_key_exchange": True}).tls_context()
        with suppress(OSError):
            async with asyncio.timeout(_CONNECT_S):
                _, writer = await asyncio.open_connection(
                    url.hostname, url.port or 443, ssl=context
                )
            cipher = writer.get_extra_info("cipher")[0]
            writer.transport.abort()
            return bool(cipher == RSA_CIPHER)
        return False


def _escaped(value: Any) -> Any:
    """`openleadr`'s templates put text into the XML as it is."""
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return escape(value) if isinstance(value, str) else value
