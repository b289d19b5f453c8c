import math
import os
import subprocess
import sys
from dataclasses import dataclass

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
        np.ma.ones(3),
    ],
)
def test_array_that_does_not_fit_is_named_and_never_read(power_kw):
    with pytest.raises(TypeError, match=r"homes\.power_kw must be contiguous float64"):
        total_kw(Homes(power_kw, HOMES.on, 1.0), 0, False)


@pytest.mark.parametrize(("first", "error"), [(0.5, TypeError), (2**70, OverflowError)])
def test_number_that_does_not_fit_is_refused(first, error):
    with pytest.raises(error):
        total_kw(HOMES, first, False)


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


MAIN = """
import sys
import one, two
from feedersafe.native import load_kernels
load_kernels(lambda task, done, total: print(task, file=sys.stderr))
print(one.scaled(1.0), two.negated(1.0), "numba" in sys.modules)
"""
ONE = """
from feedersafe.native import kernel
from helper import FACTOR, shifted
@kernel
def scaled(x: float) -> float:
    return FACTOR * shifted(x)
"""
TWO = "from feedersafe.native import kernel\n@kernel\ndef negated(x: float) -> float: return -x\n"


def test_second_run_needs_no_compiler_and_any_edit_or_damage_brings_it_back(tmp_path):
    cache = tmp_path / "cache"
    environment = os.environ | {"FEEDERSAFE_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    for name, text in {"main": MAIN, "one": ONE, "two": TWO}.items():
        (tmp_path / f"{name}.py").write_text(text)

    def run(factor=2, shift=0):
        helper = f"FACTOR = {factor}\ndef shifted(x): return x + {shift}\n"
        (tmp_path / "helper.py").write_text(helper)
        command = [sys.executable, tmp_path / "main.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout.split(), "Compiling" in done.stderr

    assert run() == (["2.0", "-1.0", "True"], True)
    assert run() == (["2.0", "-1.0", "False"], False)
    assert run(shift=1)[0][0] == "4.0"
    for path in cache.glob("*/*.npz"):
        path.write_bytes(path.read_bytes()[:-200] + b"0" * 200)
    assert run(shift=1) == (["4.0", "-1.0", "True"], True)


SHUTDOWN = """
import gc
import numpy as np
from feedersafe.arrays import check_indices
from feedersafe.native import library
check_indices(np.arange(3), 3)
vars(library).clear()
gc.collect()
litter = [b"\\xff" * size for size in range(200) for _ in range(50)]
check_indices(np.arange(3), 3)
"""


def test_kernel_outlives_the_module_that_loaded_it_as_it_must_when_python_exits():
    assert subprocess.run([sys.executable, "-c", SHUTDOWN]).returncode == 0
