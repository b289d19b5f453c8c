"""Reading the files of `feedersafe verify`, and measuring each event. See docs/peak-events.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from aggregator_server.schedules.entries import Entry
from aggregator_server.schedules.table import read_zoned_schedule
from feedersafe.arrays import Bools
from feedersafe.errors import InputError
from feedersafe.inputs.meters.columns import meter_name
from feedersafe.inputs.meters.reader import MeterData, SettingNames, read_meter_data
from feedersafe.inputs.series.stamps import EPOCH, DateOrder, IfAmbiguous, parse_start
from feedersafe.inputs.series.zones import Zone
from feedersafe.inputs.tables import Row, read_table
from feedersafe.inputs.text import listed, quoted
from feedersafe.verification.events import Measured, Span, by_control_group, by_ten_in_ten
from feedersafe.verification.shed import CONFIDENCE, HOUR_S, Shed, TooLittleDataError

FORMAT_VERSION = 1

Method = Literal["ten-in-ten", "control-group"]

_NAMES = SettingNames("--column", "--unit", "--time-zone")
#: A server records an event's start to its tick, and may have been told of it late.
_SAME_START_S = 120


@dataclass(frozen=True)
class VerifiedEvent:
    name: str
    #: On the homes' clock.
    start: datetime
    end: datetime
    #: What the schedule asked for, if it named a figure.
    reduction_kw: float | None
    #: One of these two is None.
    measured: Measured | None
    not_measured: str | None

    @property
    def shed(self) -> Shed | None:
        return self.measured.shed if self.measured else None

    @property
    def label(self) -> str:
        return f"{self.start:%Y-%m-%d %H:%M} to {self.end:%H:%M}"

    @property
    def shed_kwh(self) -> float | None:
        """Over the intervals that were measured."""
        found = self.measured
        return found.shed.shed_kw * len(found.during) * found.step_s / HOUR_S if found else None

    def moment(self, wall_s: float) -> datetime:
        return (EPOCH + timedelta(seconds=float(wall_s))).replace(tzinfo=self.start.tzinfo)

    @property
    def summary(self) -> dict[str, Any]:
        shed = self.shed._asdict() if self.shed else dict.fromkeys(Shed._fields)
        summary = {
            "name": self.name,
            "start": self.start.isoformat(),
            "end": self.end.isoformat(),
            "reduction_kw": self.reduction_kw,
            **{name: _rounded(kw) for name, kw in shed.items()},
            "not_measured": self.not_measured,
        }
        if (found := self.measured) is None:
            return summary
        return summary | {
            "shed_kwh": _rounded(self.shed_kwh),
            "homes": found.homes,
            "control_homes": found.controls,
            "baseline_kw": _rounded(found.baseline_kw[found.during].mean()),
            "actual_kw": _rounded(found.actual_kw[found.during].mean()),
            "adjustment": _rounded(found.adjustment),
            "hours": [
                {
                    "start": self.moment(span.start_s).isoformat(),
                    "end": self.moment(span.end_s).isoformat(),
                    "in_event": in_event,
                    "baseline_kw": _rounded(baseline_kw),
                    "actual_kw": _rounded(actual_kw),
                }
                for span, in_event, baseline_kw, actual_kw in found.hourly()
            ],
            "baseline_days": [day.isoformat() for day in found.days],
            "days_left_out": {day.isoformat(): why for day, why in found.days_left_out.items()},
            "meters_left_out": found.meters_left_out,
            "notes": list(found.notes),
        }


@dataclass(frozen=True)
class Verification:
    method: Method
    meter_data: Path
    events: tuple[VerifiedEvent, ...]
    #: The line that says how the meter data was read.
    reading: str
    notes: tuple[str, ...]

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "confidence": CONFIDENCE,
            "events": [event.summary for event in self.events],
            "notes": [self.reading, *self.notes],
        }


def verify(
    meter_data: Path | str,
    schedule: Path | str,
    method: Method = "ten-in-ten",
    *,
    control_group: Path | str | None = None,
    holidays: Path | str | None = None,
    column: str | None = None,
    unit: str | None = None,
    time_zone: str | None = None,
    date_order: DateOrder | None = None,
) -> Verification:
    """Measure each event of a schedule. It is an `InputError` if none can be measured.

    With ten-in-ten, the homes of a `control_group` are left out, since they did not take part.
    """
    if method not in get_args(Method):
        raise InputError(f"the method should be ten-in-ten or control-group, not {method!r}")
    if method == "control-group" and control_group is None:
        raise InputError("--method control-group needs --control-group, a file with a column meter")
    # The small files come first, so that a slip in one shows before a long read.
    (entries, notes), zones = read_zoned_schedule(Path(schedule))
    events = [entry for entry in entries if entry.kind == "event"]
    if not events:
        raise InputError(f"{schedule}: has no event; give it a row whose kind is event")
    group = _ControlGroup(Path(control_group)) if control_group else None
    days_off = _read_holidays(Path(holidays)) if holidays else None
    hint = IfAmbiguous(date_order) if date_order else None
    data = read_meter_data(
        meter_data, column=column, unit=unit, time_zone=time_zone, date_order=hint, names=_NAMES
    )
    first_zone = zones[events[0].start_s]
    data, clock_notes = _on_homes_clock(data, first_zone, method, is_given=time_zone is not None)
    offsets_s = [_offset_s(data, event, zones[event.start_s]) for event in events]
    spans = [Span(e.start_s + s, e.end_s + s) for e, s in zip(events, offsets_s, strict=True)]
    notes += data.notes + clock_notes + (group.notes_on(data) if group else ())
    verified = []
    for event, span, offset_s in zip(events, spans, offsets_s, strict=True):
        in_control = group.mask(data, event) if group else np.zeros(len(data.meters), bool)
        measured, why_not = None, None
        try:
            if method == "control-group":
                measured = by_control_group(data, span, spans, in_control)
            else:
                measured = by_ten_in_ten(data, span, spans, ~in_control, days_off)
        except TooLittleDataError as error:
            why_not = str(error)
        clock = timezone(timedelta(seconds=offset_s))
        start, end = (datetime.fromtimestamp(s, clock) for s in (event.start_s, event.end_s))
        verified.append(VerifiedEvent(event.name, start, end, event.power_kw, measured, why_not))
    _refuse_if_none_measured(verified, data.path)
    return Verification(method, data.path, tuple(verified), data.reading, notes)


def _on_homes_clock(
    data: MeterData, schedule_zone: Zone, method: Method, *, is_given: bool
) -> tuple[MeterData, tuple[str, ...]]:
    """Weekends and times of day are the homes' own. A local schedule may have to tell them."""
    is_local = schedule_zone.name != "UTC"
    if data.timing != "dated":
        raise InputError(f"{data.path}: its times have no dates, so no event can be found in it")
    if not data.is_zoned and not is_local:
        raise InputError(
            f"{data.path}: its times name no zone, and could be local or in UTC as the schedule's "
            "are; say which with --time-zone, as in America/Denver or UTC"
        )
    if not data.is_zoned:
        return data, (
            f"{data.path.name}: its times name no zone, and are read on the schedule's clock, "
            f"{schedule_zone.name}; --time-zone gives another",
        )
    if is_given or not data.is_in_utc:
        return data, ()
    if is_local and schedule_zone.rules:
        return data.on_clock_of(schedule_zone.rules), ()
    note = (
        "every time is in UTC, so weekends and holidays are too; --time-zone gives the homes' own"
    )
    return data, (note,) if method == "ten-in-ten" else ()


def _offset_s(data: MeterData, event: Entry, zone: Zone) -> float:
    if data.is_zoned:
        at = int(np.searchsorted(data.starts_s, event.start_s, "right")) - 1
        return float(data.offsets_s[max(at, 0)])
    return (
        datetime.fromtimestamp(event.start_s, zone.rules).utcoffset() or timedelta()
    ).total_seconds()


def _refuse_if_none_measured(events: Sequence[VerifiedEvent], path: Path) -> None:
    if not any(event.measured for event in events):
        causes = [f"the event of {event.label}: {event.not_measured}" for event in events[:3]]
        more = f"; and {len(events) - 3} more" if len(events) > 3 else ""
        raise TooLittleDataError(f"{path}: too little data to measure {'; '.join(causes)}{more}")


class _ControlGroup:
    """The homes that were left out. A row with a `start` counts for that event alone."""

    def __init__(self, path: Path) -> None:
        aliases = dict.fromkeys(("meter_id", "meter_number"), "meter")
        table = read_table(path, ["meter"], ["start"], aliases=aliases)
        self._path, self._notes = path, table.notes
        self._names = np.array([_key(row.text("meter")) for row in table])
        self._written = dict(
            zip(self._names.tolist(), (row.text("meter") for row in table), strict=True)
        )
        self._starts_s = np.array([_start_s(row) for row in table])

    def mask(self, data: MeterData, event: Entry) -> Bools:
        counts = ~(np.abs(self._starts_s - event.start_s) > _SAME_START_S)
        return np.isin([*map(_key, data.meters)], self._names[counts])

    def notes_on(self, data: MeterData) -> tuple[str, ...]:
        known = {*map(_key, data.meters)}
        unknown = [name for key, name in self._written.items() if key not in known]
        if len(unknown) == len(self._written):
            raise InputError(
                f"{self._path}: none of its meters is in {data.path.name}: it names "
                f"{listed(unknown, 3)}, and the meter data {listed(data.meters, 3)}. If these are "
                "thermostats' names, put their meters' names in their place"
            )
        note = (
            f"{self._path.name}: homes that are not in the meter data: {listed(unknown, 5)}. If "
            "they are there by another name, they count as having taken part"
        )
        return self._notes + (note,) * bool(unknown)


def _key(name: str) -> str:
    """A spreadsheet drops the zeros before a number."""
    name = meter_name(name)
    return name.lstrip("0") if name.isdigit() else name.casefold()


def _start_s(row: Row) -> float:
    if not row.get("start"):
        return np.nan
    start = _moment(row, "start")
    if start.tzinfo is None:
        raise row.error(
            "start", f"{quoted(row.get('start'))} has no offset from UTC, such as -04:00"
        )
    return start.timestamp()


def _read_holidays(path: Path) -> set[date]:
    table = read_table(path, ["date"], ["name"], aliases={"holiday": "name", "day": "date"})
    return {_moment(row, "date").date() for row in table}


def _moment(row: Row, column: str) -> datetime:
    try:
        return parse_start(row.text(column))
    except InputError as error:
        raise row.error(column, str(error).removeprefix("start ")) from None


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 3) + 0.0
