"""Weather as people download it, made into a plain table: EPW, TMY3, NSRDB, LCD, ASOS and the like.

Each has its own lines above the headings, and its own marks for a missing or doubtful reading.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from feedersafe.errors import InputError
from feedersafe.inputs.headings import CELSIUS, FAHRENHEIT, Unit, column_key, split_unit, words_of
from feedersafe.inputs.numerals import is_number, parse_number
from feedersafe.inputs.series.zones import Zone, fixed_zone, zone_stated
from feedersafe.inputs.sheets import Sheet, readings
from feedersafe.inputs.text import quoted

Rows = list[tuple[int, list[str]]]

_TOP_ROWS = 200
_EPW_HEADINGS = ("year", "month", "day", "hour ending", "minute", "", "dry bulb (C)")
_EPW_LAST_HEADER = "dataperiods"
# The likeliest first.
_TEMPERATURES = (
    "outdoor.*temp|outside.*temp|temp.*out(door|side)|^out(door|side)(air)?[cfk]?$",
    "drybulb",
    "airtemp|temp.*air",
    "temp(?!o$)|^(tmp|t2m|tdry|tdb|tair|tamb|atmp|oat|t)(deg)?[cfk]?$",
    "outdoor",
)
_OTHER_READINGS = re.compile(
    "dew|wet|indoor|humid|apparent|feel|soil|ground|water|sky|setpoint|daily|monthly|"
    "source|uncert|flag|quality|units|^m(in|ax)|temp(erature)?m(in|ax)"
)
_TIME_HEADING = re.compile("time|date|valid|year|month|hour|zeit|^yy|^ts?$")
_MISSING = re.compile(r"m+|[*?/]+|missing|\+?9999,9", re.IGNORECASE)
# LCD puts an s after a suspect reading, and the ISD a quality code after tenths of a degree.
_READING = re.compile(r"([^a-z°*]*\d)\s*(?:s|\*|°?\s*([cf]))", re.IGNORECASE)
_TENTHS = re.compile(r"([+-]\d{4}),\w")


@dataclass(frozen=True)
class WeatherSheet:
    """A `Sheet` from its headings down, with plain numbers for its temperatures."""

    sheet: Sheet
    header_line: int = 0
    headings: tuple[str, ...] = ()
    zone: Zone | None = None
    unit: Unit | None = None
    """Where the headings name none."""
    typical: bool = False
    notes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.sheet.name

    @property
    def has_station(self) -> bool:
        return "station" in map(column_key, self.headings)

    def place(self, line: int | None = None) -> str:
        return self.sheet.place(line)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        keys = [column_key(heading) for heading in self.headings]
        temperatures = temperature_columns(self.headings)
        station_column, station = keys.index("station") if self.has_station else None, ""
        is_epw = self.headings[-1:] == _EPW_HEADINGS[-1:] and not self.headings[-2]
        for line, cells in self.sheet.rows():
            if line == self.header_line:
                yield line, list(self.headings)
            elif line > self.header_line:
                for index in (index for index in temperatures if index < len(cells)):
                    cells[index] = _plain(cells[index].strip())
                if station_column is not None and len(cells) == len(keys):
                    station = self._same_station(line, station, cells[station_column].strip())
                yield line, cells[: len(keys)] if is_epw else cells

    def _same_station(self, line: int, first: str, this: str) -> str:
        if column_key(this) in ("", "station"):
            return first
        if first and column_key(this) != column_key(first):
            raise InputError(
                f"{self.place(line)}: station {quoted(this)} follows {quoted(first)}; "
                "keep the rows of one station"
            )
        return this


def temperature_columns(headings: tuple[str, ...]) -> list[int]:
    """Those that are likeliest to be the outdoor air's."""
    keys = [column_key(heading) for heading in headings]
    for pattern in _TEMPERATURES:
        found = [n for n, key in enumerate(keys) if re.search(pattern, key)]
        if found := [n for n in found if not _OTHER_READINGS.search(keys[n])]:
            return found
    return []


def recognised(sheet: Sheet) -> WeatherSheet:
    top = list(islice(sheet.rows(), _TOP_ROWS))
    if any(cells[0].upper().startswith(("LOCATION", "DATA PERIODS")) for _, cells in top[:20]):
        for reading in readings(sheet):
            if epw := _epw(reading):
                return epw
    headers = [n for n, (_, cells) in enumerate(top) if _is_header(cells)]
    # The line of names above NSRDB's headings also speaks of time and temperature.
    at = next((n for n in headers if n + 2 not in headers or top[n] == top[n + 2]), None)
    if at is None:
        return WeatherSheet(sheet)
    (line, headings), above, below = top[at], top[:at], top[at + 1 :]
    facts = _facts(above)
    zone = _zone(facts) or zone_stated(cells for _, cells in above)
    found = WeatherSheet(sheet, line, tuple(headings), zone, typical="tmy3" in facts)
    if above and not any(map(is_number, above[-1][1])) and len(above[-1][1]) == len(headings):
        # A row of groups, such as "outdoor" above "temperature".
        joined = (f"{a} {b}".strip() for a, b in zip(above[-1][1], headings, strict=True))
        found = replace(found, headings=tuple(joined)) if not above[-1][1][0] else found
    if "tmy" in facts.get("source", "").casefold() + facts.get("version", "").casefold():
        found = replace(found, typical=True)
    column = temperature_columns(found.headings)[0]
    cells = [cells[column].strip() for _, cells in below if column < len(cells)]
    if column_key(headings[column]) == "hourlydrybulbtemperature":
        return _lcd(found, below, cells)
    marks = [parts[2] for cell in cells if (parts := _READING.fullmatch(cell)) and parts[2]]
    return replace(found, unit=split_unit(facts.get("temperatureunits") or "".join(marks[:1]))[1])


def _is_header(cells: list[str]) -> bool:
    if not any(_TIME_HEADING.search(column_key(cell)) for cell in cells):
        return False
    return len(cells) > 1 and bool(temperature_columns(tuple(cells)))


def _epw(sheet: Sheet) -> WeatherSheet | None:
    top = list(islice(sheet.rows(), 30))
    rows = {column_key(cells[0]): (line, cells) for line, cells in top}
    if _EPW_LAST_HEADER not in rows:
        return None
    line, periods = rows[_EPW_LAST_HEADER]
    # An hourly file writes 0 or 60 for its minute, and means the same by both.
    is_hourly = "".join(periods[2:3]).strip() in ("1", "")
    headings = tuple("" if name == "minute" and is_hourly else name for name in _EPW_HEADINGS)
    zone = _zone({"timezone": "".join(rows.get("location", (0, []))[1][8:9])})
    return WeatherSheet(sheet, line, headings, zone, typical=True)


def _facts(above: Rows) -> dict[str, str]:
    """What the lines above the headings say: TMY3's station, or a row of names over values."""
    lines = [[cell.strip() for cell in cells] for _, cells in above[-2:]]
    if lines and [*map(is_number, lines[-1][:7])] == [True, False, False, True, True, True, True]:
        return {"tmy3": lines[-1][0], "timezone": lines[-1][3]}
    return dict(zip(map(column_key, lines[0]), lines[1], strict=False)) if lines[1:] else {}


def _zone(facts: dict[str, str]) -> Zone | None:
    for name, per_hour in (("utcoffsetseconds", 3600), ("timezone", 1)):
        if is_number(text := facts.get(name, "")):
            hours = parse_number(text, ".") / per_hour
            return fixed_zone(hours) if abs(hours) <= 14 else None
    return None


def _lcd(found: WeatherSheet, below: Rows, cells: list[str]) -> WeatherSheet:
    """NOAA's LCD comes in whole °F with inches of mercury, or in °C with hPa, under one heading."""
    pressures = [n for n, heading in enumerate(found.headings) if _is_pressure(heading)]
    texts = (_plain(row[n].strip()) for _, row in below for n in pressures if n < len(row))
    pressure = next((parse_number(text, ".") for text in texts if is_number(text)), None)
    has_tenths = any("." in cell or "," in cell for cell in cells)
    is_metric = has_tenths if pressure is None else pressure > 100
    unit = CELSIUS if is_metric else FAHRENHEIT
    note = f"NOAA's LCD is read in {unit.symbol}, and its times are local standard time"
    return replace(found, unit=unit, notes=(note,))


def _is_pressure(heading: str) -> bool:
    words = words_of(heading)
    return words[:1] == ["hourly"] and words[-1] in ("pressure", "setting")


def _plain(cell: str) -> str:
    if _MISSING.fullmatch(cell):
        return ""
    if tenths := _TENTHS.fullmatch(cell):
        return str(int(tenths[1]) / 10)
    return reading[1] if (reading := _READING.fullmatch(cell)) else cell
