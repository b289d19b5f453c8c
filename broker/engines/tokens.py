"""The signed tokens with which the gatekeeper answers the NATS server."""

import json
from base64 import b32encode, urlsafe_b64decode, urlsafe_b64encode
from binascii import crc_hqx
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_ACCOUNT_PREFIX = b"\0"


class Signer:
    """An Ed25519 key, made from 32 random bytes, that NATS knows as an account's."""

    def __init__(self, seed: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        public = _ACCOUNT_PREFIX + self._key.public_key().public_bytes_raw()
        self.public_key = b32encode(public + crc_hqx(public, 0).to_bytes(2, "little")).decode()
        self._header = _encode(b'{"typ":"JWT","alg":"ed25519-nkey"}')

    def token(self, kind: str, claims: dict[str, Any], details: dict[str, Any]) -> bytes:
        body = {**claims, "iss": self.public_key, "nats": {**details, "type": kind, "version": 2}}
        signed = self._header + b"." + _encode(json.dumps(body).encode())
        return signed + b"." + _encode(self._key.sign(signed))


def read_details(token: bytes) -> dict[str, Any]:
    """What a token from our own server says. Nobody else can send one, so it is not verified."""
    details: dict[str, Any] = json.loads(urlsafe_b64decode(token.split(b".")[1] + b"=="))["nats"]
    return details


def _encode(data: bytes) -> bytes:
    return urlsafe_b64encode(data).rstrip(b"=")
