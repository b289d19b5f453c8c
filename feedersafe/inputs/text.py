"""Reading a user's file as text, however it was saved."""

import codecs
import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from feedersafe.errors import InputError

MAX_BYTES = 64_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZERO_BYTES = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_ARCHIVES = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Windows-1252, with its five unused bytes as in Latin-1.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_NO_WESTERN_WORD = re.compile(f"[{_WESTERN[0x80:0xA0]}\xa1-\xff]{{4,}}")
_SAMPLE = 4096
_BLOCK_BYTES = 1 << 20


def read_text(path: Path, *, max_bytes: int = MAX_BYTES) -> str:
    """The file's text, with no byte-order mark and every line ending as a line feed."""
    return decode(read_bytes(path, max_bytes=max_bytes), path)


def read_bytes(path: Path, *, max_bytes: int = MAX_BYTES) -> bytes:
    """The content of a file or a pipe, or an `InputError` that says why there is none."""
    path = Path(path)
    too_large = InputError(f"{path}: is larger than the limit of {max_bytes / 1e6:g} MB")
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file in it")
        if path.stat().st_size > max_bytes:
            raise too_large
        blocks, size = [], 0
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):  # A pipe has no size to check beforehand.
                blocks.append(block)
                size += len(block)
                if size > max_bytes:
                    raise too_large
        return b"".join(blocks)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file{_similar_file(path)}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from None


def decode(data: bytes, path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and take a line that is none of them as Windows-1252.

    Other code pages cannot be told from that one. Their digits and punctuation still read right.
    """
    for magic, kind in _ARCHIVES.items():
        if data.startswith(magic):
            raise InputError(f"{path}: is {kind}, not text; unpack it or save it as text")
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{path}: is damaged {encoding.upper()} text at byte {error.start}; "
                "save it again as UTF-8"
            ) from None
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            _refuse_binary(data[:_SAMPLE].rstrip(b"\0").decode("latin-1"), path)
            text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    # Joined files keep marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    _refuse_binary(text, path)
    return text


def garbled(text: str) -> str | None:
    """What to tell the user if `text` looks like Cyrillic or East Asian text read as Western."""
    if text.isascii() or not any(len(set(run)) > 3 for run in _NO_WESTERN_WORD.findall(text)):
        return None
    return "the text is in a code page that cannot be identified; save the file as UTF-8"


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a slip for, if there is one."""
    by_key = {other.casefold(): other for other in known}
    key = name[:100].casefold()
    close = difflib.get_close_matches(key, by_key, n=1)
    close = close or [other for other in by_key if len(key) > 2 and key in other]
    return by_key[close[0]] if close else None


def quoted(text: str, limit: int = 40) -> str:
    """A user's text for a message: short, on one line, with control characters spelt out."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def listed(names: Iterable[str], limit: int = 12) -> str:
    """Names for a message, cut short when there are many."""
    shown = [quoted(name) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, mostly-ASCII text shows its width by where its zero bytes fall.
    lanes = [data[lane:_SAMPLE:4] for lane in range(4)]
    first, second, third, fourth = (lane.count(0) > len(lane) / 2 for lane in lanes)
    return _ZERO_BYTES.get((first, second, third, fourth))


def _decode_line(line: bytes) -> str:
    as_utf8 = line.decode(errors="surrogateescape")
    stray = len(_STRAY_BYTE.findall(as_utf8))
    if len(line) - len(as_utf8) >= 3 * stray:  # UTF-8, but for a byte pasted in from elsewhere.
        return _STRAY_BYTE.sub(lambda byte: _WESTERN[ord(byte[0]) - 0xDC00], as_utf8)
    return line.decode("latin-1").translate(_WESTERN)


def _refuse_binary(text: str, path: Path) -> None:
    if "\0" in text[:_SAMPLE] or len(_CONTROL.findall(text, 0, _SAMPLE)) > 8:
        raise InputError(f"{path}: holds binary data, not text")
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise InputError(f"{path}:{line}: holds a zero byte; the file is damaged or is not text")


def _similar_file(path: Path) -> str:
    try:
        names = [other.name for other in path.parent.iterdir()]
    except OSError:
        return ""
    by_key = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(path.name.casefold(), by_key, n=1, cutoff=0.85)
    return f"; did you mean {quoted(by_key[close[0]], 100)}?" if close else ""
