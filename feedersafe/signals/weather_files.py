"""Weather as people download it, made into a plain table: EPW, TMY3, NSRDB, LCD, ASOS and the like.

Each has its own lines above the headings, and its own marks for a missing or doubtful reading.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from feedersafe.errors import InputError
from feedersafe.inputs.header import FileKind, Rows, find_header
from feedersafe.inputs.headings import CELSIUS, FAHRENHEIT, Unit, column_key, lone_unit, words_of
from feedersafe.inputs.numerals import is_number, parse_number
from feedersafe.inputs.series.zones import Zone, fixed_zone, zone_named, zone_stated
from feedersafe.inputs.sheets import Sheet, readings
from feedersafe.inputs.text import quoted

_TOP_ROWS = 20
_EPW_HEADINGS = ("year", "month", "day", "hour ending", "minute", "", "dry bulb (C)")
_STATIONS = ("station", "stationsid", "locationid")
_EPW_LAST_HEADER = "dataperiods"
# The likeliest first.
_TEMPERATURES = (
    "outdoor.*temp|outside.*temp|temp.*out(door|side)|^out(door|side)(air)?[cfk]?$",
    "drybulb",
    "airtemp|temp.*air",
    "temp(?!o$)|^(tmp|t2m|tttu|tt10|tdry|tdb|tair|tamb|atmp|oat|t)(deg)?[cfk]?$",
    "outdoor",
)
_OTHER_READINGS = re.compile(
    "dew|wet|indoor|humid|apparent|feel|soil|ground|water|sky|setpoint|daily|monthly|"
    "source|uncert|flag|quality|units|^m(in|ax)|temp(erature)?(2m)?m(in|ax)"
)
_TIME_HEADING = re.compile("time(?!zone)|date|datum|valid|year|month|hour|zeit|^yy|^ts?$")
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
    last_line: float = math.inf

    @property
    def name(self) -> str:
        return self.sheet.name

    @property
    def has_station(self) -> bool:
        return any(column_key(heading) in _STATIONS for heading in self.headings)

    def place(self, line: int | None = None) -> str:
        return self.sheet.place(line)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        keys = [column_key(heading) for heading in self.headings]
        temperatures = temperature_columns(self.headings)
        station_column, station = (
            next((n for n, key in enumerate(keys) if key in _STATIONS), None),
            "",
        )
        is_epw = self.headings[-1:] == _EPW_HEADINGS[-1:] and not self.headings[-2]
        for line, cells in self.sheet.rows():
            if line == self.header_line:
                yield line, list(self.headings)
            elif self.header_line < line <= self.last_line:
                for index in (index for index in temperatures if index < len(cells)):
                    cells[index] = _plain(cells[index].strip())
                if station_column is not None and len(cells) == len(keys):
                    station = self._same_station(line, station, cells[station_column].strip())
                yield line, cells[: len(keys)] if is_epw else cells

    def _same_station(self, line: int, first: str, this: str) -> str:
        if column_key(this) in ("", *_STATIONS):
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


def _meaning(heading: str) -> str | None:
    if temperature_columns((heading,)):
        return "temperature"
    return "time" if _TIME_HEADING.search(column_key(heading)) else None


WEATHER = FileKind({"time": None, "temperature": CELSIUS}, _meaning, [["time"], ["temperature"]])


def recognised(sheet: Sheet) -> WeatherSheet:
    top = list(islice(sheet.rows(), _TOP_ROWS))
    if any(cells[0].upper().startswith(("LOCATION", "DATA PERIODS")) for _, cells in top):
        for reading in readings(sheet):
            if epw := _epw(reading):
                return epw
    if not top or not (header := find_header([sheet], WEATHER)).complete:
        return WeatherSheet(sheet)
    (line, headings), above, below = header.rows[0], header.above, header.body
    facts = _facts(above)
    zone = _zone(facts) or zone_stated(cells for _, cells in above)
    found = WeatherSheet(header.sheet, line, tuple(headings), zone, typical="tmy3" in facts)
    if "utcoffsetseconds" in facts:
        return _longest_table(found)
    if "messdatum" in map(column_key, headings):
        found = replace(found, zone=fixed_zone(0), unit=CELSIUS)  # As the DWD's manuals say.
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
    unit = lone_unit(facts.get("temperatureunits") or "".join(marks[:1]))
    return replace(found, unit=unit or header.stated_unit(column, "temperature") or found.unit)


def _longest_table(found: WeatherSheet) -> WeatherSheet:
    """Open-Meteo writes the current, the hourly and the daily weather as tables of their own."""
    rows = [row for row in found.sheet.rows() if row[0] >= found.header_line]
    starts = [n for n, (_, cells) in enumerate(rows) if "time" in map(column_key, cells)]
    tables = [rows[start:end] for start, end in pairwise([*starts, len(rows)])]
    usable = [table for table in tables if temperature_columns(tuple(table[0][1]))]
    table = max(usable, key=len, default=rows)
    return replace(found, header_line=table[0][0], headings=(*table[0][1],), last_line=table[-1][0])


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
    # Open-Meteo's stand at the top, above tables that may hold no temperature.
    lines = [cells for _, cells in above[-2:]]
    for at, (_, names) in enumerate(above):
        if "utcoffsetseconds" in map(column_key, names):
            lines = [names, *(cells for _, cells in above[at:] if any(map(is_number, cells)))]
    if lines and [*map(is_number, lines[-1][:7])] == [True, False, False, True, True, True, True]:
        return {"tmy3": lines[-1][0], "timezone": lines[-1][3]}
    return dict(zip(map(column_key, lines[0]), lines[1], strict=False)) if lines[1:] else {}


def _zone(facts: dict[str, str]) -> Zone | None:
    for name, per_hour in (("utcoffsetseconds", 3600), ("timezone", 1)):
        if is_number(text := facts.get(name, "")):
            hours = parse_number(text, ".") / per_hour
            return fixed_zone(hours) if abs(hours) <= 14 else None
    return zone_named(facts.get("timezone", ""))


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
