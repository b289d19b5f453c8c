"""Matching a table's headings to the columns that its reader knows.

`names` maps the key of each known heading, or of an alias, to its column's name.
"""

import difflib
from collections.abc import Mapping, Sequence

from feedersafe.errors import InputError
from feedersafe.inputs.headings import column_key, split_unit, words_of
from feedersafe.inputs.text import quoted

# Beside a column that is there, only a near twin is a slip: `meter_type` is not.
_LIKE_ABSENT, _LIKE_PRESENT = 0.75, 0.9


def column_named(heading: str, names: Mapping[str, str]) -> str | None:
    """The known column that a heading gives, in its own unit or in another of the same quantity."""
    if name := names.get(column_key(heading)):
        return name
    stem, unit = split_unit(heading)
    if unit is None or "per" in words_of(heading):
        return None
    for name in dict.fromkeys(names.values()):
        own_stem, own_unit = split_unit(name)
        if own_unit and (stem, unit.quantity) == (own_stem, own_unit.quantity):
            return name
    return None


def refuse_slip(
    place: str, heading: str, names: Mapping[str, str], columns: Sequence[str | None]
) -> None:
    """Refuse an unknown heading that may be meant as a known one, whose figures would be lost."""
    key, (stem, unit) = column_key(heading), split_unit(heading)
    absent = [name for name in dict.fromkeys(names.values()) if name not in columns]
    for name in absent:
        own_stem, own_unit = split_unit(name)
        if unit and own_unit and stem == own_stem and unit != own_unit:
            raise InputError(
                f"{place}: column {quoted(heading)} is in {unit.symbol} ({unit.quantity}); "
                f"give {name!r} in {own_unit.symbol}"
            )
    # Half of a name may be meant as it. A third is chance, as `address` in `pins.i2c_address`.
    meant = [n for n in absent if len(key) > 2 and key in words_of(n) and len(words_of(n)) < 3]
    for other, name in names.items():
        likeness = difflib.SequenceMatcher(None, key[:100], other).ratio()
        is_part = key in other and len(other) - len(key) > 2
        if likeness >= (_LIKE_ABSENT if name in absent else _LIKE_PRESENT) and not is_part:
            meant.append(name)
    if meant:
        raise InputError(
            f"{place}: unknown column {quoted(heading)}; did you mean {meant[0]!r}? "
            "If not, rename it or delete it"
        )
