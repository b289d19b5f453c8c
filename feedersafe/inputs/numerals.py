"""Numbers as people and spreadsheets write them: 1234.5, 1 234,5, 1,234.5, −0,3, (0.3)."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from feedersafe.inputs.text import quoted

if TYPE_CHECKING:
    from feedersafe.arrays import Floats

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?", re.ASCII)
_THOUSANDS = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.ASCII),
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
_MAX_LENGTH = 64


def parse_number(text: str, decimal_mark: str | None = None) -> float:
    """The finite number in `text`, or a `ValueError` worded for the user.

    Only a number such as 1,234 needs `decimal_mark`, which `find_decimal_mark` gives.
    """
    numeral = _tidy(text)
    if _EITHER_WAY.fullmatch(numeral):
        if decimal_mark is None and "," in numeral:
            raise ValueError(
                f"{quoted(text)} could be {numeral.replace(',', '')} or "
                f"{numeral.replace(',', '.')}; write it as one of these"
            )
        numeral = numeral.replace("." if decimal_mark == "," else ",", "")
    elif _THOUSANDS["."].fullmatch(numeral):
        numeral = numeral.replace(",", "")
    elif _THOUSANDS[","].fullmatch(numeral):
        numeral = numeral.replace(".", "")
    numeral = numeral.replace(",", ".")
    if not _PLAIN.fullmatch(numeral):
        raise ValueError(f"{quoted(text)} is not a number" if text else "the cell is empty")
    if not math.isfinite(number := float(numeral)):
        raise ValueError(f"{quoted(text)} is too large")
    return number


def parse_numbers(cells: Sequence[str], decimal_mark: str | None) -> "Floats":
    """Many cells at once: NaN for a missing value, and infinity for one that is no number."""
    import numpy as np  # Small tables are read without it.

    joined = "\0".join(cells)
    if decimal_mark is None and "," in joined:
        decimal_mark = find_decimal_mark(set(cells))
    if "_" not in joined and ("." if decimal_mark == "," else ",") not in joined:
        plain = joined.replace(",", ".").replace("\u2212", "-").split("\0")
        with suppress(ValueError):
            filled = [cell or "nan" for cell in plain] if "" in plain else plain
            return np.fromiter(map(float, filled), float, len(filled))

    def parse(cell: str) -> float:
        try:
            return math.nan if is_missing(cell) else parse_number(cell, decimal_mark)
        except ValueError:
            return math.inf

    return np.array([parse(cell) for cell in cells])


def is_missing(text: str) -> bool:
    return text.strip().casefold() in _MISSING


def is_number(text: str) -> bool:
    try:
        parse_number(text, ".")
    except ValueError:
        return False
    return True


def find_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark used by those cells that can be read in one way only, if they agree."""
    marks = set()
    for cell in cells:
        numeral = _tidy(cell)
        found = [character for character in numeral if character in ".,"]
        if found and not _EITHER_WAY.fullmatch(numeral) and is_number(cell):
            only_thousands = found.count(found[-1]) > 1
            marks.add({".": ",", ",": "."}[found[-1]] if only_thousands else found[-1])
    return marks.pop() if len(marks) == 1 else None


def _tidy(text: str) -> str:
    if len(text) > _MAX_LENGTH:
        return ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    text = text.strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return re.sub("[ '’]", "", text) if _SPACED_THOUSANDS.fullmatch(text) else text
