"""Signals kept in MATLAB files."""

import io
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.inputs.series.model import DAY_S, Series
from feedersafe.inputs.series.reader import MAX_SAMPLES, untimed
from feedersafe.inputs.series.times import numeric_times
from feedersafe.inputs.text import listed, nearest, quoted
from feedersafe.ticks import TICK_S

_TIMEOUT_S = 60
_TIME_NAMES = ("t", "time", "times", "time_s", "seconds", "timestamp", "tout")
_TICKS_PER_DAY = round(DAY_S / TICK_S)


@dataclass(frozen=True)
class _Elements:
    """A `Source` for one variable."""

    variable: str

    def place(self, sample: int | None = None) -> str:
        return self.variable if sample is None else f"{self.variable}, sample {sample + 1}"

    def why_unreadable(self, sample: int) -> str:
        return "the value is infinite"

    def dropped_after(self, sample: int) -> None:
        return None


def is_matlab(data: bytes, path: Path) -> bool:
    has_header = data[124:128] in (b"\0\1IM", b"\0\2IM", b"\1\0MI", b"\2\0MI")
    is_version_4 = path.suffix.lower() == ".mat" and b"\0" in data[:4]
    return has_header or is_version_4


def read_matlab(data: bytes, path: Path, name: str | None) -> Series:
    """A vector, a matrix of time and value, or a matrix with a whole day in each column."""
    arrays = _load(data, path)
    chosen = _choose(arrays, name, path)
    source = _Elements(f"{path}, variable {quoted(chosen)}")
    values, numbers = arrays[chosen], None
    if values.ndim == 1:
        clocks = (array for other, array in arrays.items() if _is_time(other, chosen))
        numbers = next((clock for clock in clocks if clock.shape == values.shape), None)
    elif values.shape[1] == 2 and np.mean(values[1:, 0] > values[:-1, 0]) > 0.9:
        numbers, values = values.T
    elif len(values) in (_TICKS_PER_DAY, _TICKS_PER_DAY + 1):
        values = values[:_TICKS_PER_DAY].T.ravel()
    else:
        raise InputError(
            f"{source.place()}: is a {len(values)} by {values.shape[1]} matrix; save the signal "
            "as a vector, as columns of time and value, or with a whole day in each column"
        )
    times = untimed(len(values)) if numbers is None else numeric_times(numbers, None)
    for sample in np.flatnonzero(~np.isfinite(times.seconds))[:1]:
        raise InputError(f"{source.place(int(sample))}: the time is missing")
    notes = () if name or len(arrays) == 1 else (f"read variable {quoted(chosen)}",)
    return Series(
        source, chosen, times.timing, times.seconds, values, times.offsets_s, notes + times.notes
    )


def _load(data: bytes, path: Path) -> dict[str, Floats]:
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is a MATLAB 7.3 file; save it again with save(..., '-v7')")
    # -P keeps this folder's modules from hiding any that SciPy imports.
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab_child.py"))]
    try:
        child = subprocess.run(command, input=data, capture_output=True, timeout=_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: was not read in {_TIMEOUT_S} s; save the signal alone") from None
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:120]
        raise InputError(f"{path}: is damaged or is not a MATLAB file ({cause or 'unreadable'})")
    with np.load(io.BytesIO(child.stdout)) as archive:
        arrays = {str(name): archive[f"arr_{n}"] for n, name in enumerate(archive["names"])}
    if sum(array.size for array in arrays.values()) > MAX_SAMPLES:
        raise InputError(f"{path}: has over {MAX_SAMPLES:,} numbers; save the signal alone")
    return {name: array.astype(float) for name, array in arrays.items()}


def _is_time(name: str, beside: str | None = None) -> bool:
    struct, _, field = name.rpartition(".")
    in_same_struct = beside is None or (name != beside and struct == beside.rpartition(".")[0])
    return field.casefold() in _TIME_NAMES and in_same_struct


def _choose(arrays: Mapping[str, Floats], name: str | None, path: Path) -> str:
    if not arrays:
        raise InputError(f"{path}: holds no vector of numbers")
    if name is not None:
        meant = name if name in arrays else nearest(name, arrays)
        if meant and meant.casefold() == name.casefold():
            return meant
        hint = f"did you mean {quoted(meant)}?" if meant else f"it has {listed(arrays)}"
        raise InputError(f"{path}: has no vector called {quoted(name)}; {hint}")
    others = [other for other in arrays if not _is_time(other)]
    for word in ("", "regd", "signal"):
        found = [other for other in others if word in other.casefold()]
        found = [other for other in found if "." not in other and word] or found
        if len(found) == 1:
            return found[0]
    raise InputError(f"{path}: holds {listed(arrays)}; name the signal with --column")
