"""Reading a trace of target and power to score: feedersafe's own trace.csv, or a user's."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.inputs.headings import KW, Unit, check_unit, power_unit, split_power_unit
from feedersafe.inputs.reporting import report_reading
from feedersafe.inputs.series.columns import Column
from feedersafe.inputs.series.layout import Layout, find_layout_among
from feedersafe.inputs.series.model import Series
from feedersafe.inputs.series.reader import describe_times, read_column
from feedersafe.inputs.series.stamps import DateOrder
from feedersafe.inputs.series.window import Window, cut_window
from feedersafe.inputs.sheets import open_sheets
from feedersafe.inputs.text import listed, quoted, read_bytes, read_text
from feedersafe.ticks import TICK_S

MAX_BYTES = 512_000_000

_TARGET = ("target", "setpoint", "reference", "desired")
_POWER = ("power", "response", "actual", "measured", "output", "load")
_MAX_KW = 1e12
# Figures that should be alike and are this far apart differ by a unit's prefix.
_UNIT_SLIP = 200


@dataclass(frozen=True)
class Trace:
    """Values at each 2 s tick, and what the user should know about how they were found."""

    target_kw: Floats
    power_kw: Floats
    baseline_kw: float | Floats
    #: A series where it changes, or is 0. Ticks in which it is 0 are not scored.
    assigned_kw: float | Floats
    notes: tuple[str, ...]
    #: The time of the first tick, if the file has dates.
    start: datetime | None = None


def read_trace(
    path: Path,
    *,
    baseline_kw: float | None = None,
    assigned_kw: float | None = None,
    target_column: str | None = None,
    power_column: str | None = None,
    date_order: DateOrder | None = None,
) -> Trace:
    """Read a trace, and its baseline and assignment unless given. See docs/market.md."""
    if baseline_kw is not None and not abs(baseline_kw) < _MAX_KW:
        raise InputError(f"the baseline should be a finite number of kW, not {baseline_kw:g}")
    if assigned_kw is not None and not 0 < assigned_kw < _MAX_KW:
        raise InputError(f"the assigned regulation should be above 0 kW, not {assigned_kw:g}")
    layout = find_layout_among(open_sheets(read_bytes(path, max_bytes=MAX_BYTES), path), path)
    _refuse_ledger(layout)
    columns = _columns(layout, target_column, power_column, with_assigned=assigned_kw is None)
    units = _units(layout, columns)
    found, start, notes = _read(path, layout, columns, units, date_order)
    assigned = _steady(found["assigned"]) if "assigned" in found else assigned_kw
    baseline = found.get("baseline") if baseline_kw is None else baseline_kw
    target, signal = found.get("target"), found.get("signal")
    is_pair = target is None and baseline is None and _is_pjm_pair(columns, units, found)
    if not is_pair:
        _refuse_shares(layout, columns, units)
    if is_pair:
        target, baseline = found["signal"], 0.0
        # Both may be shares of the assignment, which is then 1 in their unit.
        assigned = 1.0 if np.abs(target).max() <= 1 else assigned
    elif target is None:
        target, baseline = _target_from_signal(layout, found["signal"], baseline, assigned)
    elif signal is not None and (line := _fit_line(signal, target, baseline)):
        baseline = line[0] if baseline is None else baseline
        assigned = line[1] if assigned is None else assigned
    if baseline is None:
        baseline = _summary_baseline_kw(Path(path))
    if baseline is None:
        baseline = float(target.mean())
        notes += (f"the baseline is taken as the mean target, {baseline:g} kW; see --baseline-kw",)
    if assigned is None:
        assigned = float(np.abs(target - baseline).max())
        notes += (
            f"the assignment is taken as the largest request, {assigned:g} kW; see --assigned-kw",
        )
    trace = Trace(target, found["power"], baseline, assigned, notes, start)
    _refuse_slip_of_unit(trace, layout, columns.get("target", columns["power"]))
    return replace(trace, notes=notes + _power_notes(trace, columns["power"]))


def run_summary(trace: Path) -> dict[str, Any] | None:
    """The summary.json beside a run's trace.csv, if there is one. An unreadable one is empty."""
    path = trace.with_name("summary.json")
    if trace.name != "trace.csv" or not path.exists():
        return None
    try:
        summary = json.loads(read_text(path))
        if summary.get("format_version", 1) > 1:
            raise InputError(f"{path}: its format_version is newer than this feedersafe reads")
    except (ValueError, TypeError, AttributeError, RecursionError):
        return {}
    return summary


def _refuse_ledger(layout: Layout) -> None:
    """Read as a trace, its outages would be bridged or refused, and not scored."""
    if layout.find("format_version") and layout.find("assigned_kw"):
        raise InputError(
            f"{layout.place}: is a ledger that has been saved in another form, piped, or written "
            "by a newer feedersafe; give the file or the folder that the server wrote"
        )


def _steady(assigned_kw: Floats) -> float | Floats:
    return float(assigned_kw[0]) if assigned_kw[0] and not np.ptp(assigned_kw) else assigned_kw


def _columns(
    layout: Layout, target: str | None, power: str | None, with_assigned: bool
) -> dict[str, Column]:
    def with_any_unit(*names: str) -> Column | None:
        for name in names:
            found = [column for column in layout.values if name in _names(column)]
            # Beside "Power (kW)", "Power (kvar)" is no rival.
            found = [column for column in found if _quantity(column) == "power"] or found
            if len(found) > 1 and len({power_unit(column.name) for column in found}) == 1:
                raise InputError(f"{layout.place}: two columns are called {quoted(name)}; keep one")
            if found:
                return found[0]
        return None

    columns = {
        "target": layout.named(target) if target else with_any_unit(*_TARGET),
        "power": layout.named(power) if power else with_any_unit(*_POWER),
        "signal": with_any_unit("signal", "regd"),
        "baseline": with_any_unit("baseline", "basepoint"),
        "assigned": with_any_unit("assigned", "areg") if with_assigned else None,
    }
    for role, column in (
        ("power", columns["power"]),
        ("target", columns["target"] or columns["signal"]),
    ):
        if column is None:
            raise InputError(
                f"{layout.place}: has no column {role}_kw among "
                f"{listed(other.name for other in layout.values)}; name it with --{role}-column"
            )
    return {role: column for role, column in columns.items() if column}


def _names(column: Column) -> set[str]:
    return {split_power_unit(heading)[0] for heading in (column.name, *column.headings)}


def _quantity(column: Column) -> str | None:
    unit = power_unit(column.name)
    return unit.quantity if unit else None


def _units(layout: Layout, columns: dict[str, Column]) -> dict[str, Unit | None]:
    """By role. A unit that is stated for the whole table is a signal's only in PJM's pair."""
    own = {role: power_unit(column.name) for role, column in columns.items()}
    is_pair = "target" not in columns and columns["power"].words[:1] == ["response"]
    powers = [role for role in columns if role != "signal" or is_pair]
    layout.header.refuse_two_units({columns[role].index: own[role] for role in powers})
    return own | {
        role: own[role] or layout.header.stated_unit(columns[role].index, "power", "energy")
        for role in powers
    }


def _read(
    path: Path,
    layout: Layout,
    columns: dict[str, Column],
    units: dict[str, Unit | None],
    date_order: DateOrder | None,
) -> tuple[dict[str, Floats], datetime | None, tuple[str, ...]]:
    found, notes = {}, list[str]()
    for role, column in columns.items():
        series = read_column(layout, column, date_order)
        window = cut_window(series, None, None)
        for sample in window.samples[np.abs(series.values[window.samples]) > _MAX_KW][:1]:
            raise InputError(f"{series.source.place(sample)}: the value is too large for a power")
        values = _held(series, window) if role == "assigned" else window.values
        found[role] = values * _scale(layout, column, units[role])
        notes += series.notes + window.notes
    written = (
        f"{role} from {quoted(column.name)}" + _in_unit(role, units[role])
        for role, column in columns.items()
    )
    report_reading(
        path, [", ".join(written), describe_times(layout, series.timing, series.offsets_s)]
    )
    ticks = min(map(len, found.values()))
    found = {role: values[:ticks] for role, values in found.items()}
    return found, window.start, tuple(dict.fromkeys(notes))


def _held(series: Series, window: Window) -> Floats:
    """An assignment stands until the next, where a power would be interpolated."""
    times_s, values = series.times_s[window.samples], series.values[window.samples]
    for sample in window.samples[values < 0][:1]:
        raise InputError(f"{series.source.place(sample)}: an assignment cannot be negative")
    ticks_s = times_s[0] + TICK_S * np.arange(len(window.values))
    return values[np.searchsorted(times_s, ticks_s + TICK_S / 2) - 1]


def _in_unit(role: str, unit: Unit | None) -> str:
    if unit:
        return f" in {unit.symbol}"
    return "" if role == "signal" else " in kW (it names no unit)"


def _scale(layout: Layout, column: Column, unit: Unit | None) -> float:
    """What turns the column into kW, or into a share of 1."""
    unit = unit or KW
    if unit.quantity != "share":
        check_unit(layout.place, column.name, unit, KW)
    return unit.scale


def _refuse_shares(
    layout: Layout, columns: dict[str, Column], units: dict[str, Unit | None]
) -> None:
    for role, column in columns.items():
        if role != "signal" and (unit := units[role]) and unit.quantity == "share":
            raise InputError(
                f"{layout.place}: column {quoted(column.name)} is a share (% or p.u.); "
                "give the power in W, kW or MW"
            )


def _refuse_slip_of_unit(trace: Trace, layout: Layout, column: Column) -> None:
    """A target in MW beside a baseline in kW would ask for all there is, and be met perfectly."""
    target_kw, baseline_kw = trace.target_kw, float(np.mean(trace.baseline_kw))
    size_kw = float(np.abs(target_kw).max())
    assigned_kw = float(np.max(trace.assigned_kw))
    scored = np.greater(trace.assigned_kw, 0)
    request_kw = float(np.abs((target_kw - trace.baseline_kw) * scored).max())
    # A battery's target swings about a baseline of nearly nothing.
    swings = target_kw.min() <= 0 <= target_kw.max()
    if _far_apart(size_kw, abs(baseline_kw)) and (size_kw < abs(baseline_kw) or not swings):
        clash = f"the target reaches {size_kw:g} kW, but the baseline is {baseline_kw:g} kW"
    elif _far_apart(request_kw, assigned_kw) and (
        request_kw > assigned_kw or _far_apart(size_kw, assigned_kw)
    ):
        clash = f"the largest request is {request_kw:g} kW, but {assigned_kw:g} are assigned"
    else:
        return
    raise InputError(
        f"{layout.place}: {clash}, which looks like a slip between W, kW and MW. Put the true unit "
        f"in headings such as {quoted(column.name)}; --baseline-kw and --assigned-kw are in kW"
    )


def _power_notes(trace: Trace, column: Column) -> tuple[str, ...]:
    """Only a note, since a resource that is down draws next to nothing too."""
    power_kw, target_kw = (float(np.abs(kw).max()) for kw in (trace.power_kw, trace.target_kw))
    if not _far_apart(power_kw, target_kw):
        return ()
    return (
        f"the power reaches {power_kw:g} kW, but the target {target_kw:g} kW: is column "
        f"{quoted(column.name)} in the right unit? A heading may say W, kW or MW",
    )


def _far_apart(one: float, other: float) -> bool:
    return 1e-9 < min(one, other) < max(one, other) / _UNIT_SLIP


def _is_pjm_pair(
    columns: dict[str, Column], units: dict[str, Unit | None], found: dict[str, Floats]
) -> bool:
    """A `response` goes the way of its `signal`, has the same kind of unit, and no baseline."""
    signal, power = (unit and unit.quantity for unit in (units["signal"], units["power"]))
    alike = np.abs(found["power"]).max() <= 3 * np.abs(found["signal"]).max()
    return columns["power"].words[:1] == ["response"] and signal == power and bool(alike)


def _target_from_signal(
    layout: Layout,
    signal: Floats,
    baseline_kw: float | Floats | None,
    assigned_kw: float | Floats | None,
) -> tuple[Floats, float | Floats]:
    if baseline_kw is None or assigned_kw is None or np.abs(signal).max() > 1.1:
        raise InputError(
            f"{layout.place}: has no column target_kw; name one with --target-column, or give "
            "--baseline-kw and --assigned-kw to make it from a signal between -1 and 1"
        )
    return baseline_kw - assigned_kw * signal, baseline_kw


def _fit_line(
    signal: Floats, target_kw: Floats, baseline_kw: float | Floats | None
) -> tuple[float, float | None] | None:
    """The baseline and assignment for which target = baseline ± assigned × signal, if any."""
    if np.ptp(signal) < 1e-6:
        return None
    request_kw = target_kw if baseline_kw is None else target_kw - baseline_kw
    centred = signal - signal.mean()
    slope = float(centred @ request_kw / (centred @ centred))
    rest_kw = request_kw - slope * signal
    if rest_kw.std() > 0.2 * request_kw.std():
        return None
    return float(rest_kw.mean()), abs(slope) if np.abs(signal).max() <= 1.1 else None


def _summary_baseline_kw(trace: Path) -> float | None:
    if (summary := run_summary(trace)) is None:
        return None
    with suppress(ValueError, KeyError, TypeError):
        if math.isfinite(baseline_kw := float(summary["baseline_kw"])):
            return baseline_kw
    path = trace.with_name("summary.json")
    raise InputError(f"{path}: has no readable baseline_kw; give --baseline-kw")
