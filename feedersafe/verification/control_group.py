"""An event's shed, measured against homes that were left out of it at random.

Let d[i] be home i's mean load during the event less its mean load before it. With n homes taking
part and m in the control group:

    (1) shed  = n · (mean of d over the control group − mean of d over the others)
    (2) error = n · s · √(1/m + 1/n)

In (2), s is the standard deviation of d in the control group alone. The estimate errs only by how
the two groups would have differed with no event, and only the control group shows that spread.
"""

import math
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, FloatRows
from feedersafe.verification.shed import (
    BEFORE_S,
    Shed,
    TooLittleDataError,
    event_intervals,
    intervals_within,
)

FEWEST_CONTROLS = 3


class Comparison(NamedTuple):
    shed: Shed
    before: range
    during: range
    #: The meters with every reading in those intervals. The shed is of these alone.
    complete: Bools


def compare_with_control_group(
    kw: FloatRows,
    step_s: float,
    start_s: float,
    end_s: float,
    in_control: Bools,
    *,
    first_start_s: float | None = None,
) -> Comparison:
    """`kw` has a row for each meter and a column for each interval, with NaN for no reading.

    The event's times count from the start of the first interval. `first_start_s` is that of
    an earlier event on the same day, before which the groups are then compared.
    """
    during = event_intervals(start_s, end_s, step_s, kw.shape[1])
    before = _intervals_before(start_s if first_start_s is None else first_start_s, step_s)
    change_kw = kw[:, during].mean(axis=1, dtype=float) - kw[:, before].mean(axis=1, dtype=float)
    complete = np.isfinite(change_kw)
    controls, others = change_kw[complete & in_control], change_kw[complete & ~in_control]
    if len(controls) < FEWEST_CONTROLS:
        raise TooLittleDataError(
            f"the control group needs at least {FEWEST_CONTROLS} meters with every reading before "
            f"and during the event, and it has {len(controls)}"
        )
    if not len(others):
        raise TooLittleDataError(
            "no meter outside the control group has every reading before and during the event"
        )
    shed_kw = len(others) * (controls.mean() - others.mean())
    error_kw = len(others) * controls.std(ddof=1) * math.sqrt(1 / len(controls) + 1 / len(others))
    return Comparison(
        Shed.with_error(shed_kw, error_kw, len(controls) - 1), before, during, complete
    )


def _intervals_before(start_s: float, step_s: float) -> range:
    """The usual three hours, or else whatever the data holds before the event."""
    earliest_s = max(start_s - BEFORE_S[0], 0)
    latest_s = start_s - BEFORE_S[1] if start_s >= BEFORE_S[0] else start_s
    if before := intervals_within(earliest_s, latest_s, step_s):
        return before
    raise TooLittleDataError("the meter data has no whole interval before the event")
