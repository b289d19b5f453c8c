"""The `[openadr]` table of the aggregator's settings."""

import importlib.util
import re
import ssl
import stat
from pathlib import Path
from typing import Annotated, Literal, NoReturn, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, field_validator, model_validator

from feedersafe.errors import InputError
from feedersafe.inputs.settings import Settings
from feedersafe.inputs.text import read_bytes

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_FINGERPRINT_BYTES = (10, 32)
#: The profile's cipher for RSA certificates. It has no forward secrecy, so Python leaves it out.
RSA_CIPHER = "AES128-SHA256"


def _identifier(text: str) -> str:
    if not re.fullmatch(r"[\w.:@/-]([\w .:@/-]{0,98}[\w.:@/-])?", text):
        raise ValueError("should be 1 to 100 letters, digits, spaces or any of . : @ / - _")
    return text


Identifier = Annotated[str, AfterValidator(_identifier)]


class OpenAdrSettings(Settings):
    vtn_url: str
    ven_name: Identifier
    #: If the utility has given one beforehand.
    ven_id: Identifier | None = None
    #: What the fleet is called in reports, and in an event's targets.
    resource_id: Identifier = "fleet"
    cert: Path | None = None
    key: Path | None = None
    ca_file: Path | None = None
    #: With it, every message from the VTN must be signed with that certificate.
    vtn_fingerprint: str | None = None
    sign_messages: bool = True
    allow_rsa_key_exchange: bool = False
    #: Whether to opt in to a long, stepped or open-ended event of which it can take only a part.
    take_parts: bool = True
    #: The sign of a LOAD_DISPATCH delta that asks for less load.
    shed_sign: Literal["negative", "positive"] = "negative"

    @field_validator("vtn_fingerprint")
    @classmethod
    def _as_openadr_writes_it(cls, text: str) -> str:
        """OpenADR's fingerprint is the last 10 bytes of the SHA-256."""
        digits = re.sub(r"[\s:]", "", text).upper()
        if not re.fullmatch("[0-9A-F]*", digits) or len(digits) / 2 not in _FINGERPRINT_BYTES:
            raise ValueError("should be 10 or 32 pairs of hexadecimal digits")
        return ":".join(re.findall("..", digits[-20:]))

    @model_validator(mode="after")
    def _is_secure(self) -> Self:
        url = urlsplit(self.vtn_url)
        if url.scheme not in ("http", "https") or not url.hostname or url.username or url.port == 0:
            raise ValueError("vtn_url should be like https://vtn.example.org/OpenADR2/Simple/2.0b")
        if url.scheme == "http" and url.hostname not in _LOOPBACK:
            raise ValueError("vtn_url must be https, except on this machine")
        missing = [name for name in ("cert", "key", "ca_file") if getattr(self, name) is None]
        if missing and (url.scheme == "https" or len(missing) < 3):
            raise ValueError(f"TLS needs {', '.join(missing)}")
        return self

    def check(self) -> None:
        """Raise `InputError` for what no retry would mend."""
        if importlib.util.find_spec("openleadr") is None:
            raise InputError("[openadr] needs openleadr: pip install 'feedersafe[openadr]'")
        self.tls_context()

    def tls_context(self) -> ssl.SSLContext | None:
        """None without certificates. Raises `InputError` if they cannot be used."""
        if not (self.cert and self.key and self.ca_file):
            return None
        for path in (self.cert, self.key, self.ca_file):
            read_bytes(path)
        if self.key.stat().st_mode & stat.S_IROTH:
            raise InputError(f"{self.key}: every user can read this key; run chmod o-r on it")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(self.ca_file)
        except ssl.SSLError:
            raise InputError(f"{self.ca_file}: holds no certificate in PEM") from None
        try:
            context.load_cert_chain(self.cert, self.key, self._refuse_passphrase)
        except ssl.SSLError:
            raise InputError(
                f"{self.cert} and {self.key}: are not a certificate and its key, in PEM"
            ) from None
        if self.allow_rsa_key_exchange:
            usual = [cipher["name"] for cipher in context.get_ciphers()]
            context.set_ciphers(":".join([*usual, RSA_CIPHER]))
        return context

    def _refuse_passphrase(self) -> NoReturn:
        raise InputError(f"{self.key}: has a passphrase; give the server a copy without one")
