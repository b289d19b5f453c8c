"""Reading a sheet's samples: one column, or PJM's column per day joined end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain, pairwise

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.headings import lone_unit, split_unit
from feedersafe.inputs.numerals import parse_number, parse_numbers
from feedersafe.inputs.series.blocks import Block, blocks
from feedersafe.inputs.series.columns import Column, Kind
from feedersafe.inputs.series.layout import Layout
from feedersafe.inputs.series.model import DAY_S, Series, Timing
from feedersafe.inputs.series.split_times import TimeReader
from feedersafe.inputs.series.stamps import EPOCH, DateHint, parse_stamp, settle_days
from feedersafe.inputs.series.times import Times
from feedersafe.inputs.series.zones import Zone, fixed_zone, to_utc
from feedersafe.inputs.text import listed, quoted
from feedersafe.ticks import TICK_S

MAX_SAMPLES = 20_000_000


@dataclass(frozen=True)
class _Cells:
    """A `Source`. Cells are not kept: the one that a message needs is read again."""

    layout: Layout
    columns: Sequence[Column]
    lines: Ints
    dropped_lines: Ints
    samples: Ints | None = None
    """Each sample's position among all cells, column after column, where some were left out."""

    def place(self, sample: int | None = None) -> str:
        if sample is None:
            return self.layout.sheet.place()
        line, column = self._cell(sample)
        named = f": column {quoted(column.name)}" if column.headings else ""
        return self.layout.sheet.place(line) + named

    def why_unreadable(self, sample: int) -> str:
        line, column = self._cell(sample)
        cells = _row_at(self.layout, line)
        try:
            parse_number(cells[column.index].strip(), self.layout.decimal_mark)
        except ValueError as error:
            return str(error)
        return f"the row has {len(cells)} cells, but the table has {self.layout.width} columns"

    def dropped_after(self, sample: int) -> str | None:
        first, last = sorted((self._cell(sample)[0], self._cell(sample + 1)[0]))
        between = self.dropped_lines[(first < self.dropped_lines) & (self.dropped_lines < last)]
        same_column = self._cell(sample)[1] == self._cell(sample + 1)[1]
        return _not_a_time(self.layout, int(between[0])) if between.size and same_column else None

    def _cell(self, sample: int) -> tuple[int, Column]:
        position = sample if self.samples is None else int(self.samples[sample])
        column, row = divmod(position, len(self.lines))
        return int(self.lines[row]), self.columns[column]


def read_column(layout: Layout, column: Column, hint: DateHint = None) -> Series:
    source, times, values = _read(layout, [column], hint)
    notes = layout.notes + times.notes
    series = Series(
        source, column.name, times.timing, times.seconds, values[0], times.offsets_s, notes
    )
    return in_zone(replace(series, lacks_year=times.lacks_year), layout.zone)


def in_zone(series: Series, zone: Zone | None) -> Series:
    """The series with its times taken as the wall clock of `zone`, unless they name their own."""
    if zone is None or series.offsets_s is not None:
        return series
    if zone.rules is None or series.timing != "dated":
        return replace(series, zone=zone)
    times_s = to_utc(series.times_s, zone.rules)
    offsets_s = series.times_s - times_s
    ends_s = np.array(series.day_ends_s)
    ends_s -= np.interp(ends_s, series.times_s, offsets_s)
    return replace(series, times_s=times_s, offsets_s=offsets_s, day_ends_s=(*ends_s,), zone=zone)


def seconds_by_line(layout: Layout) -> dict[int, float]:
    """The time of each row, for a table whose rows come in any order."""
    if not layout.time:
        raise InputError(f"{layout.place}: has no column of times; add time_s, in seconds")
    lines, times, _ = _read_rows(layout, layout.time[:1], None)
    rules = layout.zone.rules if layout.zone and times.offsets_s is None else None
    seconds, timed = times.seconds, np.isfinite(times.seconds)
    if rules and times.timing == "dated" and timed.any():
        distinct_s, which = np.unique(seconds[timed], return_inverse=True)
        seconds[timed] = to_utc(distinct_s, rules)[which]
    return dict(zip(lines[timed].tolist(), seconds[timed].tolist(), strict=True))


def read_days(
    layout: Layout,
    hint: DateHint,
    only: Column | None = None,
    around: tuple[datetime, float] | None = None,
) -> Series:
    """Join the columns of PJM's layout in the order of their dates, or take `only` one of them.

    With `around`, a start and a length in seconds, days far from that window are left out.
    """
    numbers, notes = settle_days(list(layout.days.values()), hint, layout.place)
    midnight_s = {index: numbers[day] * DAY_S for index, day in layout.days.items()}
    columns = [only] if only else [c for c in layout.values if c.index in midnight_s]
    if around is not None:
        first_s = (around[0].replace(tzinfo=None) - EPOCH).total_seconds()
        from_s, to_s = first_s - 2 * DAY_S, first_s + around[1] + DAY_S
        columns = [c for c in columns if from_s < midnight_s[c.index] < to_s] or columns
    columns.sort(key=lambda column: midnight_s[column.index])
    for one, other in pairwise(columns):
        if midnight_s[one.index] == midnight_s[other.index]:
            raise InputError(f"{layout.place}: two columns are dated {quoted(one.name)}; keep one")
    source, times, values = _read(layout, columns, hint)
    clock_s = times.seconds
    if times.timing == "dated":  # A spreadsheet may put some date before every time of day.
        clock_s = clock_s + (0 if times.offsets_s is None else times.offsets_s)
        clock_s -= clock_s[0] // DAY_S * DAY_S
    times_s = np.array([midnight_s[column.index] for column in columns])[:, None] + clock_s

    # A column's last row repeats the next one's first. Keep whichever holds a value.
    keep = np.ones(values.shape, dtype=bool)
    repeats = (times_s[:-1, -1] == times_s[1:, 0]) & (len(clock_s) > 1)
    first_is_empty = np.isnan(values[1:, 0])
    keep[:-1, -1] &= ~(repeats & ~first_is_empty)
    keep[1:, 0] &= ~(repeats & first_is_empty)
    step_s = np.sort(np.diff(clock_s))[len(clock_s) // 2 - 1] if len(clock_s) > 1 else TICK_S
    part_days = clock_s[-1] - clock_s[0] + 1.5 * step_s < DAY_S
    series = Series(
        replace(source, samples=np.flatnonzero(keep)),
        only.name if only else "",
        "dated",
        times_s[keep],
        values[keep],
        notes=layout.notes + times.notes + notes,
        day_ends_s=tuple(times_s[:-1, -1]) if part_days else (),
    )
    return in_zone(series, layout.zone)


def untimed(count: int) -> Times:
    note = f"there is no time column, so samples are taken to be {TICK_S:g} s apart"
    return Times("none", np.arange(count, dtype=np.float64) * TICK_S, None, (note,))


def _read(
    layout: Layout, columns: Sequence[Column], hint: DateHint
) -> tuple[_Cells, Times, Floats]:
    """The rows that have a time, oldest first, with a row of values for each column."""
    lines, times, values = _read_rows(layout, columns, hint)
    timed = np.isfinite(times.seconds)
    if not timed.any():
        raise InputError(_not_a_time(layout, int(lines[0])))
    # A row with no time is a total or a remark, unless it leaves a gap. At the end none can show.
    last = int(np.flatnonzero(timed)[-1])
    for line in lines[last + 1 :][np.isfinite(values[:, last + 1 :]).any(axis=0)][:1]:
        if _time_text(layout, _row_at(layout, int(line))).strip()[:1].isdigit():
            raise InputError(_not_a_time(layout, int(line)))
        times = times._replace(notes=(*times.notes, f"line {line} has no time and is left out"))
    order = np.flatnonzero(timed)
    if (np.diff(times.seconds[order]) < 0).sum() > (len(order) - 1) / 2:
        order = order[::-1]
    offsets_s = None if times.offsets_s is None else times.offsets_s[order]
    times = times._replace(seconds=times.seconds[order], offsets_s=offsets_s)
    return _Cells(layout, columns, lines[order], lines[~timed]), times, values[:, order]


def _read_rows(
    layout: Layout, columns: Sequence[Column], hint: DateHint
) -> tuple[Ints, Times, Floats]:
    mark, count = layout.decimal_mark, 0
    reader, lines, values = TimeReader(layout.time, mark, hint), [], []
    for block in blocks(layout):
        count += len(block.lines) * len(columns)
        if count > MAX_SAMPLES:
            raise InputError(f"{layout.sheet.place()}: has over {MAX_SAMPLES:,} samples; split it")
        cells = list(chain.from_iterable(block.columns[column.index] for column in columns))
        values.append(parse_numbers(cells, mark).reshape(len(columns), -1))
        values[-1][:, block.overfull] = np.inf
        for column, row in zip(columns, values[-1], strict=True):
            _to_first_unit(layout, column, block, row)
        lines.append(block.lines)
        if layout.time:
            reader.extend(block.columns)
    all_lines = np.concatenate(lines)
    if layout.time:
        times = reader.times(layout.sheet.place(layout.first_line))
    else:
        times = untimed(len(all_lines))
        # With no times, a lost sample looks like an empty row, and everything after it moves up.
        for row in np.flatnonzero(np.diff(all_lines, prepend=layout.header.line) > 1)[:1]:
            note = f"empty rows, as above line {all_lines[row]}, are not counted as samples"
            times = times._replace(notes=(*times.notes, note))
    return all_lines, times, np.concatenate(values, axis=1)


def _to_first_unit(layout: Layout, column: Column, block: Block, values: Floats) -> None:
    """Where a column of units changes its unit, convert the values to the unit it began with."""
    index = layout.header.unit_column(column.index)
    if index is None or split_unit(column.name, ("current",))[1]:
        return
    first, texts = layout.header.stated_unit(column.index), np.array(block.columns[index])
    assert first is not None
    for text in set(block.columns[index]):
        rows, unit = (texts == text) & np.isfinite(values), lone_unit(text)
        if unit == first or not text.strip() or not rows.any():
            continue
        if unit is None or unit.quantity != first.quantity:
            raise InputError(
                f"{layout.sheet.place(int(block.lines[rows.argmax()]))}: the unit changes from "
                f"{first.symbol} to {quoted(text)}; keep the rows of one quantity"
            )
        values[rows] = unit.to(first, values[rows])


def describe_times(layout: Layout, timing: Timing, offsets_s: Floats | None) -> str:
    """The columns of times and their zone, for the line that says what was read."""
    if not layout.time:
        return "no times"
    columns = listed(column.name for column in layout.time)
    if timing != "dated":
        return f"{timing.replace('elapsed', 'elapsed time')} from {columns}"
    has_own_zone = any(c.kind == Kind.ZONE for c in layout.time) or any(
        (stamp := parse_stamp(column.cells[0])) and stamp.offset_s is not None
        for column in layout.time
    )
    if offsets_s is not None and (has_own_zone or not layout.zone):
        names = [fixed_zone(offset_s / 3600).name for offset_s in np.unique(offsets_s)]
        return f"times from {columns}, in {' and '.join(names)}"
    zone = f"in {layout.zone.name}" if layout.zone else "with no time zone"
    return f"times from {columns}, {zone}"


def _row_at(layout: Layout, line: int) -> list[str]:
    cells = next(cells for number, cells in layout.sheet.rows() if number == line)
    return cells + [""] * (layout.width - len(cells))


def _time_text(layout: Layout, cells: list[str]) -> str:
    return " ".join([cells[column.index] for column in layout.time])


def _not_a_time(layout: Layout, line: int) -> str:
    text = _time_text(layout, _row_at(layout, line)).strip()
    cause = f"{quoted(text)} is not a time" if text else "the time is missing"
    fix = "write it as 2020-07-16 10:00:00, or in seconds"
    if any(column.part not in ("", "date") for column in layout.time):
        fix = f"it is read from the columns {listed(column.name for column in layout.time)}"
    return f"{layout.sheet.place(line)}: {cause}; {fix}"
