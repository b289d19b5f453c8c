"""A schedule from a CSV file or a workbook: a row for each award or event."""

import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggregator_server.schedules.columns import POWERS, TIMES, Columns, read_columns
from aggregator_server.schedules.entries import PERIOD_S, Entry, Kind, checked
from feedersafe.errors import InputError
from feedersafe.inputs.headings import column_key
from feedersafe.inputs.numerals import is_number, parse_number
from feedersafe.inputs.reporting import report_reading
from feedersafe.inputs.series.model import DAY_S
from feedersafe.inputs.series.stamps import (
    SERIAL_OF_EPOCH,
    Day,
    Stamp,
    parse_stamp,
    settle_days,
)
from feedersafe.inputs.series.zones import Zone, clock_offsets_s, fixed_zone, zone_typed
from feedersafe.inputs.tables import Row, Table
from feedersafe.inputs.text import quoted

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("award", "regulation", "reg"), "award"),
    **dict.fromkeys(("event", "peak", "peakevent"), "event"),
}
_UNIX_S = (9e8, 5e9)
_SERIAL_DAYS = (36_000, 80_000)
_PREVAILING = re.compile(r"(?i)(?<![a-z])ep?t$")
_MAX_NAME = 100


class ScheduleFile(NamedTuple):
    entries: tuple[Entry, ...]
    notes: tuple[str, ...]


def read_schedule(path: Path) -> ScheduleFile:
    """The whole of it, or an `InputError` that names the row and the cause."""
    return read_zoned_schedule(path)[0]


def read_zoned_schedule(path: Path) -> tuple[ScheduleFile, dict[float, Zone]]:
    """Also the zone that each start was written in, by the start."""
    table, columns = read_columns(path)
    if not {*POWERS, "kind"} & {*table.columns}:
        raise InputError(
            f"{path}: has no column of power; name one 'assigned (kW)' for awards, or "
            "'reduction (kW)' for events"
        )
    days, notes = _days(table, path)
    reader = _RowReader(columns, days)
    entries = checked([(row.place, reader.entry(row)) for row in table])
    zones = " and ".join(dict.fromkeys(zone.name for zone in reader.start_zones.values()))
    report_reading(path, [", ".join(map(table.describe, table.columns)), f"times in {zones}"])
    notes = (*table.notes, *notes, *_default_length_notes(table, entries, path))
    return ScheduleFile(entries, notes), reader.start_zones


def _default_length_notes(table: Table, entries: tuple[Entry, ...], path: Path) -> list[str]:
    if {"end", "duration"} & {*table.columns}:
        return []
    steps_s = [later.start_s - earlier.start_s for earlier, later in pairwise(entries)]
    if PERIOD_S in steps_s:
        return []
    apart = f", though the rows are {min(steps_s) / 60:g} minutes apart" if steps_s else ""
    return [
        f"{path}: has no end or duration, so each award lasts half an hour{apart}; for longer "
        "ones, add a column 'end' or 'duration (min)'"
    ]


def _days(table: Table, path: Path) -> tuple[dict[Day, int], tuple[str, ...]]:
    stamps = (_stamp(row, column) for row in table for column in TIMES)
    days = [stamp.day for stamp in stamps if stamp and stamp.day]
    try:
        return settle_days(days, None, str(path))
    except InputError as error:
        raise InputError(str(error).partition(", or give --date-order")[0]) from None


def _stamp(row: Row, column: str) -> Stamp | None:
    if not (text := row.get(column)):
        return None
    if stamp := parse_stamp(text):
        return stamp
    number = parse_number(text, ".") if is_number(text) else 0.0
    if _UNIX_S[0] < number < _UNIX_S[1]:
        day, clock_s = divmod(number, DAY_S)
        return Stamp(Day(int(day), int(day)), clock_s, 0.0)
    if _SERIAL_DAYS[0] < number < _SERIAL_DAYS[1]:  # A spreadsheet's date without its format.
        day, clock_s = divmod(round((number - SERIAL_OF_EPOCH) * DAY_S), DAY_S)
        return Stamp(Day(int(day), int(day)), clock_s)
    raise row.error(column, f"{quoted(text)} is not a time; write 2026-07-16T14:00-04:00")


class _RowReader:
    def __init__(self, columns: Columns, days: Mapping[Day, int]) -> None:
        self._duration_s, self._days = columns.duration_s, days
        self.start_zones: dict[float, Zone] = {}
        self._zones = {column: columns.zone(column) for column in ("start", "end")}

    def entry(self, row: Row) -> Entry:
        kind = _kind(row)
        own, other = ("assigned_kw", "reduction_kw")[:: 1 if kind == "award" else -1]
        if self._number(row, other):
            raise row.error(other, f"an {kind} does not take it; give each its own row")
        power_kw = self._number(row, own if row.get(own) else "power_kw")
        start_s, end_s = self._times(row, kind)
        baseline_kw, name = (
            self._number(row, "baseline_kw"),
            " ".join(row.get("name").split())[:_MAX_NAME],
        )
        return Entry(kind, start_s, end_s, power_kw, baseline_kw, name)

    def _number(self, row: Row, column: str) -> float | None:
        number = row.optional_number(column)
        scale = self._duration_s if column == "duration" else 1.0
        return None if number is None else round(number * scale, 6)

    def _times(self, row: Row, kind: Kind) -> tuple[float, float]:
        start = self._dated(row, "start", _stamp(row, "date"))
        start_s, zone = self._unix_s(row, "start", start)
        self.start_zones[start_s] = zone
        length_s = self._number(row, "duration")
        if "end" not in row.cells or (length_s is not None and not row.get("end")):
            if length_s is None and (kind == "event" or "duration" in row.cells):
                raise InputError(f"{row.place}: the {kind} needs an end or a duration")
            return start_s, start_s + (PERIOD_S if length_s is None else length_s)
        end_date, written = _stamp(row, "end_date"), _stamp(row, "end")
        if start.offset_s is not None and self._keeps_clock(row, start):
            start = start._replace(offset_s=None)  # The clocks may change before the end.
        end = self._dated(row, "end", end_date or start)
        if end_date is None and written and written.day is None and written.clock_s == 0:
            end = end._replace(clock_s=DAY_S)
        end_s, _ = self._unix_s(row, "end", end)
        if length_s is not None and abs(end_s - start_s - length_s) > 60:
            raise row.error("duration", "it is not the time from the start to the end")
        return start_s, end_s

    def _dated(self, row: Row, column: str, date: Stamp | None) -> Stamp:
        """A time of day takes its day, and any zone, from `date`."""
        if (stamp := _stamp(row, column)) is None:
            raise row.error(column, "the cell is empty")
        if stamp.day is not None:
            return stamp
        if date is None or date.day is None:
            raise row.error(column, f"{quoted(row.get(column))} has no date")
        if (stamp.clock_s or 0) > DAY_S:
            raise row.error(column, f"{quoted(row.get(column))} is not a time of day")
        offset_s = date.offset_s if stamp.offset_s is None else stamp.offset_s
        return Stamp(date.day, stamp.clock_s, offset_s)

    def _wall_s(self, stamp: Stamp) -> float:
        assert stamp.day is not None
        return self._days[stamp.day] * DAY_S + (stamp.clock_s or 0)

    def _zone(self, row: Row, column: str) -> Zone | None:
        named = "ET" if _PREVAILING.search(row.get(column)) else row.get("zone")
        return zone_typed(named) or Zone(named, None) if named else self._zones[column]

    def _keeps_clock(self, row: Row, start: Stamp) -> bool:
        """Whether a start with its own offset is on the clock of the zone that the end has."""
        zone = self._zone(row, "end")
        return bool(zone and zone.rules and start.offset_s in _offsets_s(self._wall_s(start), zone))

    def _unix_s(self, row: Row, column: str, stamp: Stamp) -> tuple[float, Zone]:
        wall_s, text = self._wall_s(stamp), quoted(row.get(column))
        if stamp.offset_s is not None:
            return wall_s - stamp.offset_s, fixed_zone(stamp.offset_s / 3600)
        if (zone := self._zone(row, column)) is None:
            raise row.error(
                column,
                f"{text} has no time zone; add one to it, as in 14:00-04:00, or to the "
                "heading, as in 'start (America/New_York)'",
            )
        if zone.rules is None:
            raise row.error(
                column, f"the zone {quoted(zone.name)} is not known; write it as Europe/Paris"
            )
        before_s, after_s = _offsets_s(wall_s, zone)
        if before_s != after_s:
            how = "comes twice" if before_s > after_s else "does not exist"
            raise row.error(
                column, f"{text} {how} in {zone.name}, as the clocks change; add its offset"
            )
        if zone.or_else and _offsets_s(wall_s, zone.or_else)[0] != before_s:
            raise row.error(
                column,
                f"{text} could be in {zone.name}, or in daylight saving time, since Windows calls "
                f"{zone.or_else.name} standard time all year; give one of these as the zone",
            )
        return wall_s - before_s, zone


def _offsets_s(wall_s: float, zone: Zone) -> list[float]:
    assert zone.rules is not None
    return [float(each[0]) for each in clock_offsets_s(np.array([wall_s]), zone.rules)]


def _kind(row: Row) -> Kind:
    if text := row.get("kind"):
        if column_key(text) not in _KINDS:
            raise row.error("kind", f"{quoted(text)} is neither award nor event")
        return _KINDS[column_key(text)]
    if row.get("reduction_kw") and (row.number("reduction_kw") or not row.get("assigned_kw")):
        return "event"
    if not row.get("assigned_kw") and not row.get("power_kw"):
        raise InputError(
            f"{row.place}: has no power; write 0 for no award, or 'event' in a column 'kind' to "
            "leave the reduction to the aggregator"
        )
    return "award"
