"""A meter file as the mean kW of each meter in each interval."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.header import find_header
from feedersafe.inputs.headings import KW, KWH, Unit, lone_unit
from feedersafe.inputs.meters.clock import Clock, read_clock
from feedersafe.inputs.meters.columns import Channel, MeterLayout, meter_layout, signs
from feedersafe.inputs.meters.rows import Gathered, Readings
from feedersafe.inputs.reporting import report_reading
from feedersafe.inputs.series.model import DAY_S, Timing
from feedersafe.inputs.series.reader import describe_times
from feedersafe.inputs.series.stamps import EPOCH, DateHint
from feedersafe.inputs.series.times import reading_lengths_s
from feedersafe.inputs.series.zones import Zone, zone_typed
from feedersafe.inputs.sheets import Sheet, open_in_parts
from feedersafe.inputs.text import listed, quoted

MAX_BYTES = 16_000_000_000

_IN_MEMORY_BYTES = 64_000_000
#: So many equal steps in a row are a period of their own, and not gaps.
_RUN = 6
_HOUR_S = 3600
_SUMMARY = re.compile(r"(?i)total|sum|average|mean")
_OTHER_FORMATS = {
    r"\s*<": "is XML; download the same data as CSV",
    r"100,NEM1[23]|200,\w{10},": "is in NEM12 format; convert it to a table of meter, time and kWh",
}


class SettingNames(NamedTuple):
    """How the user of a command gives each choice, for the messages that ask for one."""

    column: str = "column"
    unit: str = "unit"
    zone: str = "time_zone"


@dataclass(frozen=True, eq=False)
class MeterData:
    path: Path
    meters: tuple[str, ...]
    timing: Timing
    #: When each interval starts. Dated ones count from 1970, in UTC if the data `is_zoned`.
    starts_s: Floats
    #: What to add to each start for the time on the wall.
    offsets_s: Floats
    is_zoned: bool
    #: A row for each meter: what it drew less what it gave. NaN where it has no reading.
    kw: FloatRows
    #: The line that says what was read, and the notes that follow it.
    reading: str
    notes: tuple[str, ...]

    @property
    def wall_s(self) -> Floats:
        return self.starts_s + self.offsets_s

    @cached_property
    def lengths_s(self) -> Floats:
        """How long each interval lasts. A gap may follow it."""
        return _lengths_s(self.starts_s)

    @property
    def is_in_utc(self) -> bool:
        return self.is_zoned and not self.offsets_s.any()

    def on_clock_of(self, rules: tzinfo) -> "MeterData":
        """Zoned data, with its times on the wall taken in another zone."""
        offsets = [datetime.fromtimestamp(s, rules).utcoffset() for s in self.starts_s.tolist()]
        return replace(self, offsets_s=np.array(offsets, "m8[s]").astype(float))

    def when(self, interval: int) -> str:
        return _when(self.timing, self.wall_s[interval])


def read_meter_data(
    path: Path | str,
    *,
    column: str | None = None,
    unit: str | None = None,
    time_zone: str | None = None,
    date_order: DateHint = None,
    assume_kw: bool = False,
    names: SettingNames = SettingNames(),  # noqa: B008
) -> MeterData:
    """Read any layout. `unit` and `time_zone` are for a file that does not name its own.

    With `assume_kw`, a column that has only a home's name, or is called a power, is in kW.
    """
    path, given_unit, zone = Path(path), _given_unit(unit, names), _given_zone(time_zone, names)
    with (
        open_in_parts(path, MAX_BYTES) as (sheets, rest),
        SpooledTemporaryFile(_IN_MEMORY_BYTES) as store,
    ):
        layout = _find_layout(sheets, column, date_order, names)
        rows = Gathered(layout, rest(layout.table.sheet), store)
        clock = read_clock(layout, rows, date_order, zone)
        grid = _Grid(layout, rows, clock, names)
    too_short = InputError(f"{path}: has one row of loads, so its period is unknown")
    if len(clock.times_s) < 2:
        raise too_short
    loads = _Loads(path, clock, given_unit, assume_kw, names)
    meters, kw = loads.of(grid.channels, grid.values)
    if layout.meter and "" in meters:
        raise InputError(
            f"{path}: column {quoted(layout.meter.name)} is empty in some rows; fill it in"
        )
    filled = np.flatnonzero(~np.isnan(np.fmax.reduce(kw, axis=0, initial=np.nan)))
    if not len(filled):
        raise InputError(f"{layout.table.place}: has no readings of an electric load")
    if len(filled) == 1:
        raise too_short
    kept = slice(filled[0], filled[-1] + 1)
    reading = report_reading(path, _facts(layout, clock, loads, len(meters)))
    notes = (*layout.table.notes, *clock.notes, *grid.notes, *_unread_notes(layout, grid, meters))
    data = MeterData(
        path,
        tuple(meter or path.stem for meter in meters),
        clock.timing,
        loads.starts_s[kept],
        loads.offsets_s[kept],
        clock.is_zoned,
        kw[:, kept],
        reading,
        tuple(f"{path.name}: {note}" for note in notes),
    )
    return data.on_clock_of(zone.rules) if zone and zone.rules and data.is_zoned else data


def _given_unit(text: str | None, names: SettingNames) -> Unit | None:
    unit = lone_unit(text) if text else None
    if text and (unit is None or unit.quantity not in ("power", "energy")):
        raise InputError(f"{names.unit} should be W, kW, Wh or kWh, not {quoted(text)}")
    return unit


def _given_zone(text: str | None, names: SettingNames) -> Zone | None:
    zone = zone_typed(text) if text else None
    if text and (zone is None or zone.rules is None):
        raise InputError(
            f"{names.zone}: the zone {quoted(text)} is not known; write it as America/Denver or "
            "UTC-07:00"
        )
    return zone


def _find_layout(
    sheets: list[Sheet], column: str | None, hint: DateHint, names: SettingNames
) -> MeterLayout:
    """Of the one sheet that holds loads."""
    found, faults = [], []
    for sheet in sheets:
        first_row = ",".join(next(sheet.rows(), (0, []))[1])
        for cause in (cause for mark, cause in _OTHER_FORMATS.items() if re.match(mark, first_row)):
            raise InputError(f"{sheet.place()}: {cause}")
        try:
            found.append(meter_layout(find_header([sheet]), column, hint, names.column))
        except InputError as fault:
            faults.append(fault)
    if len(found) > 1:
        sheet_names = listed(layout.table.sheet.name for layout in found)
        raise InputError(f"{found[0].table.place}: sheets {sheet_names} all hold loads; keep one")
    if not found:
        raise faults[0]
    return found[0]


class _Grid:
    """The file's own numbers, with a row for each channel and a column for each time."""

    def __init__(
        self, layout: MeterLayout, rows: Gathered, clock: Clock, names: SettingNames
    ) -> None:
        self._layout, self._rows, self._clock, self._names = layout, rows, clock, names
        self.notes: list[str] = []
        numbers: dict[Channel, int] = {}
        # By label and column: the channel's row, or -1, and what converts to the channel's unit.
        self._row = np.full((len(rows.labels), len(layout.channels)), -1)
        self._scale = np.ones(self._row.shape)
        units: dict[Channel, Unit] = {}
        for label, cells in enumerate(rows.labels):
            found = {own: layout.labelled(own, cells) for own in {*layout.channels}}
            for at, channel in enumerate(found[own] for own in layout.channels):
                if channel and channel.unit:  # Rows in Wh and rows in kWh are one channel.
                    alike = channel._replace(unit=Unit("", channel.unit.quantity))
                    unit = units.setdefault(alike, channel.unit)
                    self._scale[label, at] = channel.unit.scale / unit.scale
                    channel = channel._replace(unit=unit)
                if channel:
                    self._row[label, at] = numbers.setdefault(channel, len(numbers))
        self.channels = [*numbers]
        self.values = np.full((len(numbers), len(clock.times_s)), np.nan)
        self._fill()

    def _fill(self) -> None:
        clock, waiting, others = self._clock, [], 0
        for readings in self._rows:
            rows, stamps, values, lines = self._flattened(readings)
            others += int(np.count_nonzero((rows < 0) & np.isfinite(values)))
            keep = (rows >= 0) & ~np.isnan(values)
            lost = keep & (clock.slots[stamps] < 0)
            self._check_times(stamps[lost], values[lost], lines[lost])
            keep &= ~lost
            for line in lines[keep & np.isinf(values)][:1].tolist():
                raise InputError(f"{self._layout.table.sheet.place(line)}: {readings.faults[line]}")
            if (wait := keep & clock.repeated[stamps]).any():
                waiting.append([each[wait] for each in (rows, stamps, values, lines)])
            keep &= ~wait
            self._put(rows[keep], clock.slots[stamps[keep]], values[keep], lines[keep])
        if waiting:
            rows, stamps, values, lines = map(np.concatenate, zip(*waiting, strict=True))
            order = np.argsort(rows, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1):
                self._put(rows[own], clock.slots_in_order(stamps[own]), values[own], lines[own])
        if others:
            self.notes.append(f"readings that are of no electric load are left out: {others:,}")

    def _flattened(self, readings: Readings) -> tuple[Ints, Ints, Floats, Ints]:
        """Each cell's channel, stamp, value and line, in the file's order."""
        width, stamps = len(readings.values), readings.times.astype(np.int64)[:, None]
        if self._layout.heading_times:
            stamps = stamps * width + np.arange(width)
        values = readings.values.T * self._scale[readings.labels]
        stamps = np.broadcast_to(stamps, values.shape)
        return (
            self._row[readings.labels].ravel(),
            stamps.ravel(),
            values.ravel(),
            readings.lines.repeat(width),
        )

    def _check_times(self, stamps: Ints, values: Floats, lines: Ints) -> None:
        """Of readings that have no place in time. Only a total may be left out."""
        table, clock = self._layout.table, self._clock
        per_row = len(clock.slots) // len(self._rows.times)
        # An export may fill the hour that is skipped with zeros.
        counts = np.isfinite(values) & ~(clock.skipped[stamps] & (values == 0))
        for stamp, line in zip(stamps[counts].tolist(), lines[counts].tolist(), strict=True):
            text = " ".join(self._rows.times[stamp // per_row]).strip()
            place = table.sheet.place(line)
            if clock.skipped[stamp]:
                assert clock.zone is not None
                raise InputError(
                    f"{place}: {_when('dated', clock.wall_s[stamp])} does not exist in "
                    f"{clock.zone.name}, as the clocks change. If the meters keep standard time, "
                    f"give its offset with {self._names.zone}, as in UTC-05:00"
                )
            is_last = not text and stamp // per_row == len(self._rows.times) - 1
            if not (_SUMMARY.search(text) or is_last):
                cause = f"{quoted(text)} is not a time" if text else "the time is missing"
                raise InputError(f"{place}: {cause}; write it as 2020-07-16 10:00")
            if (note := "a row with no time, such as a total, is left out") not in self.notes:
                self.notes.append(note)

    def _put(self, rows: Ints, slots: Ints, values: Floats, lines: Ints) -> None:
        earlier = self.values[rows, slots]
        self.values[rows, slots] = values
        differs = (self.values[rows, slots] != values) | (~np.isnan(earlier) & (earlier != values))
        for at in np.flatnonzero(differs)[:1].tolist():
            line = int(lines[(rows == rows[at]) & (slots == slots[at])].max())
            clock, meter = self._clock, self.channels[rows[at]].owner
            when = _when(clock.timing, clock.times_s[slots[at]] + clock.offsets_s[slots[at]])
            fixes = ["keep one"]
            if self._layout.meter is None:
                fixes.append(
                    "if the file has several meters, head the column that names them 'meter'"
                )
            if clock.timing == "dated" and clock.zone is None:
                fixes.append(f"if the clocks went back, give the zone with {self._names.zone}")
            raise InputError(
                f"{self._layout.table.sheet.place(line)}: the time {when} repeats with "
                f"another reading{f' of {quoted(meter)}' if meter else ''}; {', or '.join(fixes)}"
            )


class _Loads:
    """Turns channels into kW, and adds up each meter's."""

    def __init__(
        self, path: Path, clock: Clock, unit: Unit | None, assume_kw: bool, names: SettingNames
    ) -> None:
        self._path, self._clock, self._unit = path, clock, unit
        self._assume_kw, self._names = assume_kw, names
        #: What was found, for the line that says what was read.
        self.units: dict[str, None] = {}
        self.subtracts = False
        self.starts_s, self.offsets_s = clock.times_s, clock.offsets_s
        self.step_s = float(np.median(_lengths_s(clock.times_s)))
        self._longest_s = 1.5 * max(float(_lengths_s(clock.times_s).max()), _HOUR_S)

    def of(self, channels: list[Channel], values: FloatRows) -> tuple[tuple[str, ...], FloatRows]:
        """The meters and their kW, which take the place of `values` to save memory."""
        verdicts = [
            self._is_total(channel, row) for channel, row in zip(channels, values, strict=True)
        ]
        # A register that stands still looks like any steady load, so it goes with the others.
        mostly_totals = verdicts.count(True) > verdicts.count(False)
        are_ends = self._clock.are_ends and not mostly_totals
        by_meter: dict[str, list[int]] = defaultdict(list)
        for row, channel in enumerate(channels):
            if not np.isnan(values[row]).all():
                by_meter[channel.owner].append(row)
        meters, firsts = [], []
        for meter, rows in by_meter.items():
            drawn: list[Floats] = []
            given: list[Floats] = []
            for row, sign in zip(rows, signs([channels[row] for row in rows]), strict=True):
                if sign:
                    is_total = mostly_totals if verdicts[row] is None else verdicts[row]
                    kw = self._kw(channels[row], values[row], bool(is_total), are_ends)
                    (drawn if sign > 0 else given).append(kw)
            if drawn:
                # Some exports write what is given back as negative.
                net_kw = np.nansum([*drawn, *(-np.abs(kw) for kw in given)], axis=0)
                values[rows[0]] = np.where(np.isnan(drawn).all(axis=0), np.nan, net_kw)
                self.subtracts |= bool(given)
                meters.append(meter)
                firsts.append(rows[0])
        for to, row in enumerate(firsts):
            values[to] = values[row]
        if are_ends:
            self.starts_s = self.starts_s - _lengths_s(-self.starts_s[::-1])[::-1]
            self.offsets_s = np.r_[self.offsets_s[:1], self.offsets_s[:-1]]
        kw = values[: len(meters)]
        return tuple(meters), kw if len(kw) > 0.75 * len(values) else kw.copy()

    def _is_total(self, channel: Channel, values: Floats) -> bool | None:
        """Whether a channel is a running total. None if its own readings do not show it.

        A total falls only when its meter is changed. No load rises for a whole day, and one that
        rises for less needs its heading or its size to show that it is a total.
        """
        unit = channel.unit or self._unit
        if (unit and unit.quantity == "power") or (unit is None and not channel.may_be_total):
            return False
        filled = np.flatnonzero(~np.isnan(values))
        steps = np.diff(values[filled])
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if falls > rises / 50:
            return False
        if not rises:
            return None
        is_long = np.ptp(self._clock.times_s[filled]) > DAY_S and rises > _RUN
        is_large = (
            values[filled[0]] * (unit or KWH).scale > 10 and values[filled[0]] > 5 * steps.max()
        )
        is_named = channel.may_be_total and rises > len(steps) / 2
        return True if is_named or is_long or is_large else None

    def _kw(self, channel: Channel, values: Floats, is_total: bool, are_ends: bool) -> Floats:
        """A reading that spans several of the file's intervals counts in each."""
        # With time reversed, an interval's end is its start.
        times_s, values = (
            (-self._clock.times_s[::-1], values[::-1])
            if are_ends
            else (self._clock.times_s, values)
        )
        filled = np.flatnonzero(~np.isnan(values))
        own_s, readings = times_s[filled], values[filled]
        has_own_period = len(filled) > 2 or len(filled) == len(values)
        lengths_s = _lengths_s(own_s) if has_own_period else np.full(len(filled), self.step_s)
        # A meter that is read once a day says nothing of any one hour.
        readings = np.where(lengths_s <= self._longest_s, readings, np.nan)
        unit = self._unit_of(channel, lengths_s, is_total)
        if is_total:
            steps_s, used = np.diff(own_s, append=np.inf), np.diff(readings, append=np.nan)
            readings = np.where((used >= 0) & (steps_s <= 1.5 * lengths_s), used, np.nan)
            lengths_s = np.minimum(steps_s, 1.5 * lengths_s)
        readings = readings * (
            unit.scale * _HOUR_S / lengths_s if unit.quantity == "energy" else unit.scale
        )
        if len(filled) < len(values):
            latest = np.searchsorted(own_s, times_s, "right") - 1
            readings = np.where(
                (latest >= 0) & (times_s < (own_s + lengths_s)[latest]), readings[latest], np.nan
            )
        return readings[::-1] if are_ends else readings

    def _unit_of(self, channel: Channel, lengths_s: Floats, is_total: bool) -> Unit:
        unit, remark = channel.unit or self._unit, ""
        if unit is None and np.all(lengths_s == _HOUR_S):
            unit, remark = KWH, " (no unit is named, and by the hour kW and kWh are the same)"
        elif unit is None and self._assume_kw and channel.may_be_kw and not is_total:
            unit, remark = KW, f" (no unit is named; {self._names.unit} gives another)"
        elif unit is None:
            raise InputError(
                f"{self._path}: the loads name no unit, and could be kW or kWh in each "
                f"{np.median(lengths_s) / 60:g} minutes; put the unit in their heading, or give it "
                f"with {self._names.unit}"
            )
        self.units[f"{'running totals of ' * is_total}{unit.symbol}{remark}"] = None
        return unit


def _lengths_s(times_s: Floats) -> Floats:
    return reading_lengths_s(
        times_s, _RUN, float(np.quantile(np.diff(times_s), 0.5, method="lower"))
    )


def _unread_notes(layout: MeterLayout, grid: _Grid, meters: tuple[str, ...]) -> list[str]:
    """A repeated header and a row of totals have labels too, but those are no meters."""
    known = {*meters, "", layout.meter.name if layout.meter else ""}
    names = dict.fromkeys(channel.owner for channel in grid.channels)
    unread = [name for name in names if name not in known and not _SUMMARY.search(name)]
    return [f"meters with no reading of a load are left out: {listed(unread, 5)}"] if unread else []


def _facts(layout: MeterLayout, clock: Clock, loads: _Loads, count: int) -> Iterator[str]:
    table = layout.table
    named = f", named in {quoted(layout.meter.name)}" if layout.meter else ""
    yield f"{count:,} meter{'s' * (count != 1)}{named}"
    columns = listed((column.name for column in table.values), 4)
    if layout.heading_times:
        is_daily = layout.heading_times.timing != "dated"
        columns = f"{'a row a day, with ' * is_daily}times in the headings {columns}"
    yield (
        f"loads from {columns} in {' and '.join(loads.units)}" + ", less exports" * loads.subtracts
    )
    if table.time:
        zone, offsets_s = (clock.zone, clock.offsets_s) if clock.is_zoned else (None, None)
        yield describe_times(replace(table, zone=zone), clock.timing, offsets_s)
    side = "ending" if clock.are_ends else "starting"
    yield f"intervals of {loads.step_s / 60:g} minutes, {side} at those times"
    yield f"not read: {listed(layout.passed_over, 4)}" if layout.passed_over else ""


def _when(timing: Timing, wall_s: float) -> str:
    if timing == "dated":
        return (EPOCH + timedelta(seconds=float(wall_s))).isoformat(" ", "minutes")
    return str(timedelta(seconds=round(wall_s)))
