"""The fleet's signing key, and the signed updates that `device.installer` takes."""

import hashlib
import json
import os
import struct
import sys
from collections.abc import Mapping
from getpass import getpass
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from device import installer
from feedersafe.errors import InputError
from feedersafe.firmware.bytecode import Bytecode
from feedersafe.inputs.text import read_text
from feedersafe.system.files import write_atomic

PASSPHRASE_VARIABLE = "FEEDERSAFE_KEY_PASSPHRASE"

Key = rsa.RSAPrivateKey

_BITS = 8 * installer.SIGNATURE_BYTES
_PEM = serialization.Encoding.PEM
_MAX_KEY_BYTES = 100_000


def make_key(path: Path) -> Path:
    """Write a new private key, and return the path of its public half."""
    public_path = path.with_name(path.name + ".pub")
    for each in (path, public_path):
        if each.exists():
            raise InputError(f"{each}: exists, and boards may depend on it; choose another name")
    _check_is_apart(path)
    key, passphrase = (
        rsa.generate_private_key(installer.EXPONENT, _BITS),
        os.getenv(PASSPHRASE_VARIABLE),
    )
    lock = (
        serialization.BestAvailableEncryption(passphrase.encode())
        if passphrase
        else serialization.NoEncryption()
    )
    write_atomic(
        path, key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, lock), private=True
    )
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    write_atomic(public_path, key.public_key().public_bytes(_PEM, form))
    return public_path


def read_key(path: Path) -> Key:
    _check_is_apart(path)
    pem = _read_pem(path)
    passphrase = _passphrase(path).encode() if b"ENCRYPTED" in pem else None
    try:
        key = serialization.load_pem_private_key(pem, passphrase)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not (isinstance(key, Key) and _suits_a_board(key.public_key())):
        doubt = ", or the passphrase is wrong" if passphrase is not None else ""
        raise InputError(f"{path}: is not a private key from `feedersafe device keygen`{doubt}")
    return key


def read_public_key(path: Path) -> str:
    """As a board's `update_key` holds it."""
    try:
        key = serialization.load_pem_public_key(_read_pem(path))
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not (isinstance(key, rsa.RSAPublicKey) and _suits_a_board(key)):
        raise InputError(f"{path}: is not the .pub file from `feedersafe device keygen`")
    return f"{key.public_numbers().n:x}"


def sign_firmware(key: Key, bytecode: Bytecode, version: int) -> bytes:
    entries = []
    for path, content in bytecode.files.items():
        name = path.rpartition("/")[2].encode()
        entries += [struct.pack(installer.ENTRY, len(name), len(content)), name, content]
    return _sign(key, installer.FIRMWARE, version, b"".join(entries), "")


def sign_login(key: Key, device: str, serial: int, change: Mapping[str, object]) -> bytes:
    """`change` has keys of the settings' `broker` table. No other board will take it."""
    return _sign(key, installer.LOGIN, serial, json.dumps(change).encode(), device)


def _sign(key: Key, kind: int, number: int, content: bytes, device: str) -> bytes:
    digest = hashlib.sha256(content).digest()
    header = struct.pack(
        installer.HEADER, installer.FORMAT_VERSION, kind, number, len(content), digest
    )
    return (
        key.sign(header + device.encode(), padding.PKCS1v15(), hashes.SHA256()) + header + content
    )


def _suits_a_board(key: rsa.RSAPublicKey) -> bool:
    return key.key_size == _BITS and key.public_numbers().e == installer.EXPONENT


def _read_pem(path: Path) -> bytes:
    lines = read_text(path, max_bytes=_MAX_KEY_BYTES).splitlines()
    return "\n".join(line.strip() for line in lines if line.strip()).encode()


def _check_is_apart(path: Path) -> None:
    for folder in path.resolve().parents:
        if os.access(folder / "accounts.json", os.F_OK) and os.access(folder / "tls", os.F_OK):
            raise InputError(
                f"{path}: is inside the deployment {folder}, so whoever runs the broker could "
                "sign code for every board; keep the key elsewhere, best on another computer"
            )


def _passphrase(path: Path) -> str:
    if PASSPHRASE_VARIABLE in os.environ:
        return os.environ[PASSPHRASE_VARIABLE]
    if not sys.stdin.isatty():
        raise InputError(f"{path}: has a passphrase; put it in {PASSPHRASE_VARIABLE}")
    return getpass(f"Passphrase of {path}: ")
