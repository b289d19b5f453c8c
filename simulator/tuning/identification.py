"""Identifying Strategy I's A_s by counting bin transitions while there is no outside control."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aggregator_server.tracking.bins import bin_of
from aggregator_server.tracking.histories import (
    BAND_C,
    count_moves,
    internal_transitions,
    switches_each_way,
)
from aggregator_server.tracking.transitions import Identified, Transitions
from feedersafe.arrays import Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.series.layout import find_layout
from feedersafe.inputs.series.reader import seconds_by_line
from feedersafe.inputs.tables import read_table
from feedersafe.system.progress import Progress, silent
from feedersafe.ticks import TICK_S
from simulator.engine.warm_up import watch
from simulator.setup.case import Case

COLUMNS = ("time_s", "device", "temperature_c", "low_c", "high_c", "on", "outdoor_c")
#: With fewer switches each way than this, the rates are mostly chance.
MIN_SWITCHES = 20
MAX_HISTORY_ROWS = 2_000_000


def identify_simulated(
    case: Case, outdoor_c: Sequence[float], progress: Progress = silent
) -> tuple[Transitions, list[str]]:
    """A_s for the case's houses, left alone for its length at each temperature; and notes."""
    if case.heaters:
        raise InputError("water_heaters: A_s is a model of houses alone; leave them out")
    ticks = len(case.signal.values)
    intervals, lockout_s = case.scenario.intervals, case.conditions.lockout_s
    temperatures = sorted(set(outdoor_c))
    counts: dict[float, Ints] = {}
    for celsius in temperatures:
        progress("Recording", len(counts), len(temperatures))
        counts[celsius] = watch(case, celsius, ticks).moves
    progress("Recording", len(counts), len(temperatures))
    source = f"{len(case.population)} simulated houses for {case.signal.minutes:g} minutes"
    return _identify(counts, intervals, lockout_s, source)


def identify_recorded(
    path: Path, intervals: int, lockout_s: float
) -> tuple[Transitions, list[str]]:
    """A_s from a table with a row per device and tick, in any order; and notes."""
    device, time_s, position, on, outdoor_c = _read_history(path)
    follows = np.append(False, (np.diff(device) == 0) & (abs(np.diff(time_s) - TICK_S) < 0.5))
    switched = follows & np.append(False, np.diff(on) != 0)
    rows = np.arange(len(on))
    # Each row's last switch, or failing that the start of its unbroken stretch of rows.
    mark = np.maximum.accumulate(np.where(switched | ~follows, rows, 0))
    locked = (rows - mark) * TICK_S < lockout_s
    bins = bin_of(position, on > 0, locked, intervals)
    # Until a stretch has lasted one lockout or shown a switch, nobody knows if it is locked.
    after = np.flatnonzero(follows & np.append(False, (switched[mark] | ~locked)[:-1]))
    if not len(after):
        raise InputError(
            f"{path}: no device has rows {TICK_S:g} s apart for longer than the lockout "
            f"({lockout_s:g} s); give a row per device and tick, with time_s in seconds"
        )
    band = np.rint(outdoor_c[after] / BAND_C)
    counts = {
        round(float(outdoor_c[part].mean()), 3): count_moves(bins[part - 1], bins[part], intervals)
        for part in (after[band == value] for value in np.unique(band))
    }
    transitions, notes = _identify(counts, intervals, lockout_s, path.name)
    if gaps := np.count_nonzero(~follows) - len(np.unique(device)):
        notes.append(f"rows that are not {TICK_S:g} s after their device's last: {gaps}")
    if unused := len(np.unique(device)) - len(np.unique(device[after])):
        notes.append(f"devices left out for too few rows (is a name spelt two ways?): {unused}")
    return transitions, notes


def _read_history(path: Path) -> Floats:
    """Five rows of numbers, sorted by device and time."""
    names: dict[str, int] = {}
    seen: set[tuple[int, float]] = set()
    records = []
    table = read_table(path, COLUMNS[1:], ["heating"], max_rows=MAX_HISTORY_ROWS)
    times_s = seconds_by_line(find_layout(table.rows[0].sheet))
    for row in table:
        if row.line not in times_s:
            raise InputError(f"{row.place}: the time is missing, or is not a time")
        temperature_c, low_c, high_c, outdoor_c = (
            row.number(column, minimum=-40, maximum=60)
            for column in ("temperature_c", "low_c", "high_c", "outdoor_c")
        )
        if low_c >= high_c:
            raise row.error("high_c", "should be above low_c")
        name = unicodedata.normalize("NFC", row.text("device"))
        key = names.setdefault(name, len(names)), times_s[row.line]
        if key in seen:
            raise row.error("time_s", "this device already has a row at this time")
        seen.add(key)
        position = (temperature_c - low_c) / (high_c - low_c)
        if row.get("heating") and row.flag("heating"):
            position = 1 - position
        records.append((*key, position, row.flag("on"), outdoor_c))
    return np.array(sorted(records), np.float64).reshape(-1, 5).T


def _identify(
    counts: dict[float, Ints], intervals: int, lockout_s: float, source: str
) -> tuple[Transitions, list[str]]:
    identified, notes = [], []
    for outdoor_c, moves in counts.items():
        switches = switches_each_way(moves)
        if switches >= MIN_SWITCHES:
            identified.append(Identified.of(outdoor_c, internal_transitions(moves, lockout_s)))
        else:
            notes.append(
                f"left out {outdoor_c:g} °C outdoors: {switches} switches each way are fewer than "
                f"the {MIN_SWITCHES} needed"
            )
    if not identified:
        raise InputError(f"{source}: too little to go by; record for longer ({'; '.join(notes)})")
    saved = Transitions(
        source=source, intervals=intervals, lockout_s=lockout_s, identified=tuple(identified)
    )
    return saved, notes
