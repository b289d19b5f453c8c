"""Takes in a signed update, as `feedersafe.firmware.signing` makes them.

Nothing is written before the signature holds, and nothing is used before the content's hash does.
"""

import hashlib
import os
import struct

from device import VERSION, const, storage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.updates import Updates

FORMAT_VERSION = 1
FIRMWARE = 1
LOGIN = 2
SIGNATURE_BYTES = 384
EXPONENT = 65537
#: The format, the kind, the version or serial, the content's size, and its SHA-256.
HEADER = "<BBII32s"
#: Before each of the firmware's files: the lengths of its name and of its content.
ENTRY = "<BH"

_HEAD_BYTES = const(426)
_BLOCK_BYTES = const(512)
_DOWNLOAD = const("update.bin")
# PKCS #1 v1.5 names the hash with these bytes.
_SHA_256 = const(
    b"\x00\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"
)


def is_signed(message: bytes, signature: bytes, modulus: int) -> bool:
    """RSA, since a board has SHA-256 and `pow`, and no signature check of its own."""
    tail = _SHA_256 + hashlib.sha256(message).digest()
    padded = b"\x00\x01" + b"\xff" * (SIGNATURE_BYTES - 2 - len(tail)) + tail
    opened = pow(int.from_bytes(signature, "big"), EXPONENT, modulus)
    return opened == int.from_bytes(padded, "big")


class Transfer:
    def __init__(self, updates: "Updates") -> None:
        self.updates = updates
        self.offset = 0
        self._head = b""
        self._size: int | None = None

    def take(self, data: bytes) -> "str | None":
        """The next bytes. Returns the board's new state after the last, or raises the cause."""
        self.offset += len(data)
        if self._size is None:
            self._head += data
            if self.offset < _HEAD_BYTES:
                return None
            data, self._head = self._head[_HEAD_BYTES:], self._head[:_HEAD_BYTES]
            self._size = self._check_head()
            _remove(_DOWNLOAD)
        with open(_DOWNLOAD, "ab") as file:
            file.write(data)
        if self.offset < _HEAD_BYTES + self._size:
            return None
        try:
            self._check_content()
            return self._install() if self._kind == FIRMWARE else self._store_login()
        finally:
            _remove(_DOWNLOAD)

    def _check_head(self) -> int:
        signature, header = self._head[:SIGNATURE_BYTES], self._head[SIGNATURE_BYTES:]
        version, self._kind, self._number, size, self._digest = struct.unpack(HEADER, header)
        # A login is signed for one board, and firmware for all.
        name = self.updates.firmware.client.name if self._kind == LOGIN else ""
        if not is_signed(header + name.encode(), signature, self.updates.key):
            raise ValueError("the signature is not by this board's key")
        if version != FORMAT_VERSION or self._kind not in (FIRMWARE, LOGIN):
            raise ValueError("the format is unknown")
        if self._number <= (self.updates.serial if name else VERSION):
            raise ValueError("it is no newer than what the board has")
        return int(size)

    def _check_content(self) -> None:
        digest = hashlib.sha256()
        with open(_DOWNLOAD, "rb") as file:
            while block := file.read(_BLOCK_BYTES):
                digest.update(block)
        if digest.digest() != self._digest:
            raise ValueError("the content is not what was signed")

    def _store_login(self) -> str:
        from device import logins

        updates, change = self.updates, storage.read(_DOWNLOAD, dict)
        client = updates.firmware.client
        updates.note_login(logins.store(client, self._number, change, updates.on_certificate()))
        return "stored"

    def _install(self) -> str:
        """A power cut at any step leaves the running slot as the one that the loader starts."""
        running = self.updates.slot
        spare = "b" if running == "a" else "a"
        if running != "lib":
            storage.replace("slot", running)
        for path in ("trial", "tried", spare):
            _remove(path)
        os.mkdir(spare)
        os.mkdir(spare + "/new")
        with open(_DOWNLOAD, "rb") as source:
            while entry := source.read(struct.calcsize(ENTRY)):
                name_bytes, left = struct.unpack(ENTRY, entry)
                with open(f"{spare}/new/{source.read(name_bytes).decode()}", "wb") as file:
                    for start in range(0, left, _BLOCK_BYTES):
                        file.write(source.read(min(left - start, _BLOCK_BYTES)))
        os.rename(spare + "/new", spare + "/device")
        storage.replace("trial", spare)
        return "installed"


def _remove(path: str) -> None:
    try:
        is_folder = os.stat(path)[0] & 0x4000
    except OSError:
        return
    if is_folder:
        for name in os.listdir(path):
            _remove(path + "/" + name)
        os.rmdir(path)
    else:
        os.remove(path)
