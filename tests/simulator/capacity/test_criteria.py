import pytest

from simulator.capacity.criteria import is_material
from simulator.engine.limit_results import LimitResult, Stress

LIMITS = {"meter": ("undervoltage", 0.95), "primary line": ("line", 1)}


@pytest.mark.parametrize(
    ("equipment", "controlled", "uncontrolled", "material"),
    [
        ("primary line", (1.001, 2, 0.002), (0.999, 0, 0), True),
        ("primary line", (1.11, 900, 95), (1.1, 900, 80), True),
        ("primary line", (1.11, 900, 82), (1.1, 900, 80), False),
        ("meter", (0.945, 120, 0.4), (0.955, 0, 0), True),
        ("meter", (0.945, 4, 0.02), (0.955, 0, 0), False),
        ("meter", (0.938, 900, 9), (0.94, 600, 4), False),
        ("service transformer", (1.2, 1800, 300), (1.1, 1800, 150), True),
        ("service transformer", (1.12, 1800, 200), (1.1, 1800, 150), False),
    ],
)
def test_what_counts_as_material(equipment, controlled, uncontrolled, material):
    kind, limit = LIMITS.get(equipment, ("transformer", 1))
    stresses = Stress(*controlled), Stress(*uncontrolled)
    assert is_material(LimitResult(kind, "x", equipment, 1, 0, 0, limit, *stresses)) is material
