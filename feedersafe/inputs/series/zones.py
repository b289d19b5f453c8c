"""Time zones that a heading names, and wall-clock times brought to UTC by them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.inputs.headings import words_of
from feedersafe.inputs.series.stamps import EPOCH, ZONE_HOURS

_PREVAILING = {
    word: place
    for words, place in {
        "et ept eastern": "America/New_York",
        "ct cpt central": "America/Chicago",
        "mt mpt mountain": "America/Denver",
        "pt ppt pacific": "America/Los_Angeles",
    }.items()
    for word in words.split()
}
_OFFSET = re.compile(
    r"(?i)(?:utc|gmt|[(\[]|\s(?=[+-]\d\d:?\d\d)) ?([+-]) ?([01]?\d)(?::?([0-5]\d)|(\.\d+))?(?!\d)"
)
_PLACE = re.compile(
    r"(?i)(?<![a-z])(africa|america|asia|atlantic|australia|canada|etc|europe|pacific|us)"
    r"(/[a-z_-]+(?:[+-]?\d+)?)+"
)
_STATEMENT = re.compile(r"(?i)(?:time ?_?zone|\btz|\btimes (?:are|in))\b[ :=]*(.{1,80})")
_ABBREVIATION = re.compile(r"[a-z]{1,2}[sd]t|[a-z]et|sgt|hkt|msk|mes?z")
_NO_ZONES = {"lst", "ldt", "dst", "last", "test", "cost", "set", "net", "met", "get", "hist"}
_WINDOWS_LABEL = re.compile(
    r"(?:^|(?<=[(\[:]))\s*\((?:UTC|GMT) ?([+-])(\d\d):(\d\d)\) ?((?!Coordinated)[A-Z][a-z].*)"
)
_BOTH_SEASONS = {"est/edt": "et", "cst/cdt": "ct", "mst/mdt": "mt", "pst/pdt": "pt"}
_BOTH_SEASONS |= {"cet/cest": "Europe/Berlin", "gmt/bst": "Europe/London"}
_ANY_YEAR = 2025
_QUARTER_HOUR_S = 900


class Zone(NamedTuple):
    name: str
    rules: tzinfo | None
    """None if the name is not known, or means several zones, as IST does."""
    or_else: "Zone | None" = None
    """`Eastern Standard Time` is UTC-05:00, but also Windows' name for New York's clock."""


def fixed_zone(hours: float) -> Zone:
    rules = timezone(timedelta(hours=hours))
    return Zone(str(rules), rules)


def zone_named(heading: str) -> Zone | None:
    text = unicodedata.normalize("NFKC", heading).replace("\u2212", "-").replace("\u2013", "-")
    for both, name in _BOTH_SEASONS.items():
        text = re.sub(both, name, text, flags=re.IGNORECASE)
    if found := _PLACE.search(text):
        zone, next_word = _zone_of_place(found[0]), re.match(r" (\w+)", text[found.end() :])
        # It may be typed as America/New York.
        return zone if zone.rules or not next_word else _zone_of_place(f"{found[0]}_{next_word[1]}")
    if of_windows := _zone_of_windows(text) or _zone_of_windows_id(text):
        return of_windows
    if found := _OFFSET.search(text):
        hours = int(found[2]) + int(found[3] or 0) / 60 + float(found[4] or 0)
        return fixed_zone(hours if found[1] == "+" else -hours)
    words = words_of(text.replace("U.T.C", "UTC"))
    if {"universal", "zulu", "greenwich", "ut"} & {*words}:
        return fixed_zone(0)
    for word in words:
        if word in ZONE_HOURS:
            return fixed_zone(ZONE_HOURS[word])
    for word in words:
        if word in _PREVAILING and not {"european", "europe", "australian"} & {*words}:
            season = "s" if "standard" in words else "d" if "daylight" in words else ""
            hours_or_none = ZONE_HOURS.get(f"{word[0]}{season}t")
            return fixed_zone(hours_or_none) if hours_or_none else _zone_of_place(_PREVAILING[word])
        if word in _PREVAILING or (_ABBREVIATION.fullmatch(word) and word not in _NO_ZONES):
            return Zone(heading if word in _PREVAILING else word.upper(), None)
    return None


def zone_typed(text: str) -> Zone | None:
    """From a cell or a setting that holds only a zone, such as `-04:00`."""
    return zone_named(f"({text})")


def zone_stated(rows: Iterable[list[str]]) -> Zone | None:
    """From a line above a table, such as `Time zone: UTC` or `All times are EST`."""
    statements = (_STATEMENT.search(" ".join(cells)) for cells in rows)
    zones = (zone_named(found[1]) for found in statements if found)
    return next((zone for zone in zones if zone and zone.rules), None)


def _zone_of_place(name: str) -> Zone:
    for spelling in (name, name.title().replace("Us/", "US/")):
        with suppress(KeyError, ValueError, OSError):
            return Zone(spelling, ZoneInfo(spelling))
    return Zone(name, None)


def _zone_of_windows(text: str) -> Zone | None:
    """Windows lists a zone as `(UTC-05:00) Eastern Time (US & Canada)`, whatever the season."""
    if not (label := _WINDOWS_LABEL.search(text)):
        return None
    standard = timedelta(hours=int(label[2]), minutes=int(label[3])) * int(f"{label[1]}1")
    names = [re.sub(r" Time\b.*", "", name).strip(" )]") for name in label[4].split(",")]
    places = sorted(available_timezones())
    for name in names:
        for place in (p for p in places if p.endswith("/" + name.replace(" ", "_"))):
            rules = ZoneInfo(place)
            if (
                min(
                    datetime(_ANY_YEAR, month, 1, tzinfo=rules).utcoffset() or timedelta()
                    for month in (1, 7)
                )
                == standard
            ):
                return Zone(place, rules)
    return Zone(label[0], None)


def _zone_of_windows_id(text: str) -> Zone | None:
    """To Windows, `Romance Standard Time` is Paris's clock all year, daylight saving included."""
    if "standard time" not in (lowered := text.lower()):
        return None
    from tzlocal.windows_tz import win_tz

    ids = [name for name in win_tz if re.search(rf"\b{re.escape(name.lower())}", lowered)]
    if not ids:
        return None
    name = max(ids, key=len)
    zone = _zone_of_place(win_tz[name])
    if (
        (hours := ZONE_HOURS.get(f"{name[0].lower()}st"))
        and name.split()[0].lower() in _PREVAILING
        and len(name.split()) == 3
    ):
        return fixed_zone(hours)._replace(or_else=zone)
    return zone


def clock_offsets_s(wall_s: Floats, rules: tzinfo) -> tuple[Floats, Floats]:
    """Each wall-clock time's offset from UTC, by the rules before and after any clock change.

    They differ only in an hour that comes twice, where the first is the larger, and in an hour
    that is skipped.
    """
    quarters, which = np.unique(
        np.clip(wall_s, -6e10, 2e11) // _QUARTER_HOUR_S, return_inverse=True
    )
    moments = [EPOCH + timedelta(seconds=q * _QUARTER_HOUR_S) for q in quarters.tolist()]
    before_s, after_s = (
        np.array([rules.utcoffset(m.replace(fold=fold)) for m in moments], "m8[s]").astype(float)
        for fold in (0, 1)
    )
    return before_s[which], after_s[which]


def to_utc(wall_s: Floats, rules: tzinfo, *, newest_first: bool = False) -> Floats:
    """For times in the order of their file. An hour that comes again is after the clock change."""
    if newest_first:
        return to_utc(wall_s[::-1], rules)[::-1]
    before_s, after_s = clock_offsets_s(wall_s, rules)
    again = np.r_[False, wall_s[1:] <= np.maximum.accumulate(wall_s)[:-1]]
    return wall_s - np.where(again & (before_s > after_s), after_s, before_s)
