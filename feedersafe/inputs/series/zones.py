"""Time zones that a heading names, and wall-clock times brought to UTC by them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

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
_STATEMENT = re.compile(r"(?i)(?:time ?_?zone|\btz|\btimes (?:are|in))\b(.{1,40})")
_ABBREVIATION = re.compile(r"[a-z]{1,2}[sd]t|[a-z]et|sgt|hkt|msk|mes?z")
_NO_ZONES = {"lst", "ldt", "dst", "last", "test", "cost", "set", "net", "met", "get", "hist"}
_QUARTER_HOUR_S = 900


class Zone(NamedTuple):
    name: str
    rules: tzinfo | None
    """None if the name is not known, or means several zones, as IST does."""


def fixed_zone(hours: float) -> Zone:
    rules = timezone(timedelta(hours=hours))
    return Zone(str(rules), rules)


def zone_named(heading: str) -> Zone | None:
    text = heading.replace("\u2212", "-").replace("\u2013", "-")
    if found := _PLACE.search(text):
        return _zone_of_place(found[0])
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


def utc_offsets_s(wall_s: Floats, rules: tzinfo) -> Floats:
    """For times in the order of their file. An hour that comes again is after the clock change."""
    quarters, which = np.unique(
        np.clip(wall_s, -6e10, 2e11) // _QUARTER_HOUR_S, return_inverse=True
    )
    moments = [EPOCH + timedelta(seconds=q * _QUARTER_HOUR_S) for q in quarters.tolist()]
    before_s, after_s = (
        np.array([rules.utcoffset(m.replace(fold=fold)) for m in moments], "m8[s]").astype(float)
        for fold in (0, 1)
    )
    again = np.r_[False, wall_s[1:] <= np.maximum.accumulate(wall_s)[:-1]]
    return np.where(again, after_s[which], before_s[which])
