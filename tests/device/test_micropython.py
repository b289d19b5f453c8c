"""Runs the suite in `portable/`, which pytest also collects itself, on real MicroPython."""

import ast
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from device.occupant import to_uc

ROOT = Path(__file__).parents[2]
SUITE = sorted((Path(__file__).parent / "portable").glob("test_*.py"))


@pytest.mark.parametrize("module", SUITE, ids=lambda module: module.stem)
def test_portable_suite_passes_on_micropython(micropython, module):
    finished = subprocess.run(
        [micropython, "-X", "heapsize=32M", "-m", "tests.device.portable.support", module.stem],
        env={**os.environ, "MICROPYPATH": f".frozen:{ROOT}"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    output = finished.stdout + finished.stderr
    assert finished.returncode == 0, output[-3000:]
    assert "Traceback" not in output
    written = re.findall(r"^(?:async )?def (test_\w+)", module.read_text(), re.MULTILINE)
    assert re.findall(r"^passed (\w+)", output, re.MULTILINE) == sorted(written)


@pytest.mark.parametrize(
    "name",
    [
        "app",
        "hvac",
        "inbox",
        "meter",
        "pacing",
        "protection",
        "response",
        "rules",
        "sensors",
        "tank",
        "timesync",
        "widening",
        "wire",
    ],
)
def test_decisions_use_no_floats_so_their_width_cannot_matter(name):
    for node in ast.walk(ast.parse((ROOT / "device" / f"{name}.py").read_text())):
        assert not isinstance(node, ast.Div)
        assert not isinstance(getattr(node, "value", None), float)
        assert getattr(node, "id", None) not in ("float", "math")


def test_every_setpoint_gives_the_same_limits_with_32_bit_floats():
    for hundredths in range(25, 3201):
        degrees_c = np.float32(hundredths) / np.float32(100)
        assert (degrees_c * 100).dtype == np.float32
        assert to_uc(degrees_c) == hundredths * 10_000
