"""Checks JSON against a table of rules, and holds the rules for what the occupant may choose.

A rule is (default, type, lowest, highest), (default, choices), (default, `NAME`) or (default, the
rules of a table). The bounds of a text are on its length. Null is allowed by a default of
None, or by None after the bounds.
"""

from device.topics import is_name

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

REQUIRED = object()
NAME = "name"
FLAG = (False, True)

OCCUPANT: "dict[str, Any]" = {
    "setpoint_c": (24, float, 16, 32),
    "heat_setpoint_c": (20, float, 7, 30),
    "range_c": (1, float, 0.25, 3),
    "event_allowance_c": (0, float, 0, 4),
    "mode": ("cool", ("off", "cool", "heat", "auto")),
    "fan": ("auto", ("auto", "on")),
    "opted_out": (False, FLAG),
}


class SettingsError(ValueError):
    """Names the setting and what it must be, and never quotes a value, which may be a secret."""


def check_table(given: object, rules: "dict[str, Any]", prefix: str = "") -> "dict[str, Any]":
    if not isinstance(given, dict):
        raise SettingsError((prefix[:-1] or "the file") + " must be a JSON object")
    for key in given:
        if key not in rules:
            raise SettingsError(f"{prefix}{key} is unknown; use " + ", ".join(sorted(rules)))
    return {
        key: _check_value(given.get(key, rule[0]), rule, prefix + key)
        for key, rule in rules.items()
    }


def _check_value(value: "Any", rule: "tuple[Any, ...]", place: str) -> "Any":
    kind = rule[1]
    if value is REQUIRED:
        raise SettingsError(place + " is missing")
    if value is None and None in (rule[0], rule[-1]):
        return None
    if isinstance(kind, dict):
        return check_table(value, kind, place + ".")
    if kind == NAME:
        sound, wanted = is_name(value), "1 to 48 of A-Z a-z 0-9 _ -"
    elif isinstance(kind, tuple):
        sound = type(value) is type(kind[0]) and value in kind
        wanted = " or ".join(str(choice).lower() for choice in kind)
    elif kind is str:
        sound = isinstance(value, str) and rule[2] <= len(value) <= rule[3]
        wanted = f"text of {rule[2]} to {rule[3]} characters"
    else:
        is_number = isinstance(value, (int, kind)) and not isinstance(value, bool)
        sound = is_number and rule[2] <= value <= rule[3]
        wanted = f"a {'whole ' if kind is int else ''}number from {rule[2]} to {rule[3]}"
    if not sound:
        raise SettingsError(place + " must be " + wanted)
    return value
