import math
import os
import subprocess
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from feedersafe.arrays import Bools, FloatRows, Floats, check_indices
from feedersafe.native import bind, kernel


@dataclass
class Homes:
    power_kw: Floats
    on: Bools
    scale: float
    #: No kernel names it, so it need not be an array.
    unread: Floats = None


@kernel
def total_kw(homes: Homes, first: int, doubled: bool) -> float:
    total = 0.0
    for d in range(first, len(homes.on)):
        total += homes.power_kw[d] * homes.on[d]
    return _scaled(total, homes) * (1 + doubled)


def _scaled(value: float, homes: Homes) -> float:
    return math.sqrt(value**2) * homes.scale


@kernel
def sum_rows(rows: FloatRows, sums: Floats) -> None:
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[row] += rows[row, column]


@kernel
def is_long(values: Floats) -> bool:
    return len(values) > 2


HOMES = Homes(np.array([1.0, 2.0, 4.0]), np.array([True, False, True]), 10.0)


def test_kernel_takes_objects_and_numbers_and_calls_plain_functions():
    assert total_kw(HOMES, 0, False) == 50
    assert total_kw(HOMES, doubled=np.True_, first=np.int64(1)) == 80
    assert bind(total_kw, {"homes": HOMES, "first": 2, "doubled": False, "spare": 0})() == 40


def test_kernel_fills_its_callers_array_and_returns_what_it_is_annotated_to():
    sums = np.zeros(2)
    assert sum_rows(np.arange(6.0).reshape(2, 3), sums) is None
    assert sums.tolist() == [3, 12]
    assert is_long(np.zeros(3)) is True
    assert is_long(np.zeros(0)) is False


@pytest.mark.parametrize(
    "power_kw",
    [
        [1.0, 2.0, 4.0],
        None,
        np.ones(3, np.float32),
        np.ones(3, np.int64),
        np.ones(6)[::2],
        np.ones((3, 1)),
        np.ones(3, np.dtype(float).newbyteorder()),
    ],
)
def test_array_that_does_not_fit_is_named_and_never_read(power_kw):
    with pytest.raises(TypeError, match=r"homes\.power_kw must be contiguous float64"):
        total_kw(Homes(power_kw, HOMES.on, 1.0), 0, False)


def test_swapped_bytes_are_refused_in_an_array_that_is_passed_alone():
    assert is_long(np.zeros(3))
    with pytest.raises(TypeError, match="values must be contiguous float64"):
        is_long(np.zeros(3, np.dtype(float).newbyteorder()))


@kernel
def count_and_fail(values: Floats, calls: Floats) -> None:
    calls[0] += 1
    if len(values):
        raise ValueError("its own error")


@pytest.mark.parametrize("writeable", [True, False])
def test_kernel_that_fails_has_run_once_and_its_error_is_its_own(writeable):
    values, calls = np.zeros(1), np.zeros(1)
    values.flags.writeable = writeable
    with pytest.raises(ValueError, match="its own error"):
        count_and_fail(values, calls)
    assert calls[0] == 1


def test_what_is_no_number_is_refused():
    with pytest.raises(TypeError, match="not a number"):
        total_kw(HOMES, "first", False)
    with pytest.raises(TypeError, match=r"homes\.scale is not a number"):
        total_kw(Homes(HOMES.power_kw, HOMES.on, "2"), 0, False)


def test_calls_keep_no_reference_to_their_arguments():
    values = np.zeros(3)
    is_long(values)
    before = sys.getrefcount(values)
    for _ in range(10):
        is_long(values)
    assert sys.getrefcount(values) == before


@pytest.mark.parametrize("wrong", [-1, 3])
def test_index_from_outside_is_checked(wrong):
    check_indices(np.array([0, 2]), 3)
    with pytest.raises(IndexError, match=f"no device {wrong}"):
        check_indices(np.array([0, wrong]), 3)


def test_read_only_array_is_read():
    power_kw = HOMES.power_kw.copy()
    power_kw.flags.writeable = False
    assert total_kw(Homes(power_kw, HOMES.on, 1), 0, False) == 5


def test_write_to_a_read_only_array_raises():
    sums = np.zeros(2)
    sums.flags.writeable = False
    with pytest.raises(ValueError, match="sum_rows: sums is read-only"):
        sum_rows(np.ones((2, 3)), sums)
    assert sums.tolist() == [0, 0]


class Street(NamedTuple):
    homes: Homes
    weight: float


@kernel
def weighted_kw(street: Street, extra_kw: float = 1.0) -> Floats:
    homes, weight = street
    homes.power_kw[0] += extra_kw
    return homes.power_kw * weight


def test_named_tuple_is_a_record_and_a_kernel_may_return_an_array():
    homes = Homes(np.ones(2), HOMES.on, 1.0)
    assert weighted_kw(Street(homes, 3), 0).tolist() == [3, 3]
    assert weighted_kw(Street(homes, 3)).tolist() == [6, 3]
    homes.power_kw.flags.writeable = False
    with pytest.raises(ValueError, match=r"street\.homes\.power_kw is read-only"):
        weighted_kw(Street(homes, 3))


MAIN = """
from feedersafe.native import kernel
from helper import FACTOR, Pair, shifted
@kernel
def scaled(pair: Pair) -> float:
    return FACTOR * shifted(pair.x + pair.y)
print(scaled(Pair(0.25, 0.75)))
"""
HELPER = """
from dataclasses import dataclass
from typing import NamedTuple
FACTOR = 2
@dataclass
class Pair:
    x: float
    y: float
def shifted(x): return x + {shift}
"""


def test_second_run_compiles_nothing_and_an_edit_elsewhere_or_damage_compiles_again(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    environment = os.environ | settings | {"PYTHONDONTWRITEBYTECODE": "1"}
    (tmp_path / "main.py").write_text(MAIN)

    def run(shift=0):
        (tmp_path / "helper.py").write_text(HELPER.format(shift=shift))
        command = [sys.executable, tmp_path / "main.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout.split()[-1], "data loaded" in done.stdout

    assert run() == ("2.0", False)
    assert run() == ("2.0", True)
    assert run(shift=1) == ("4.0", False)
    for path in tmp_path.glob("cache/*/*.nbc"):
        path.write_bytes(path.read_bytes()[:200])
    assert run(shift=1) == ("4.0", False)


TWO_KERNELS = """
import os, pathlib, time
from feedersafe.native import kernel, load_kernels
from feedersafe.system import workers
workers.usable_cores = lambda: 2
@kernel
def first(x: float) -> float: return x + 1
@kernel
def last(x: float) -> float: return x + 2
def wait_for_the_other_process(*_):
    while not list(pathlib.Path(os.environ["NUMBA_CACHE_DIR"]).glob("*/*last*.nbc")):
        time.sleep(0.05)
load_kernels(wait_for_the_other_process, parallel=True)
print(last(first(0)))
"""


def test_a_second_process_compiles_from_the_other_end(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    (tmp_path / "main.py").write_text(TWO_KERNELS)
    command, environment = [sys.executable, tmp_path / "main.py"], os.environ | settings
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.stdout.split()[-1] == "3.0", done.stderr
    assert "data loaded" in done.stdout
