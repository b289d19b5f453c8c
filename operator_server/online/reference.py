"""The online operator's rule with dense matrices: its specification, and the tests' oracle.

It is too slow to run a feeder. `near` and `far` have a row for each limit and a column for each
device. The numbers in brackets are those of the equations in docs/online-safety.md.
"""

import numpy as np

from feedersafe.arrays import BoolRows, Bools, FloatRows, Floats, Ints


def no_control(estimate: Floats, near: FloatRows, far: FloatRows, excess_kw: Floats) -> Floats:
    """(1) and (2). A device's excess is its power now, less its mean."""
    return estimate - (near + far) @ excess_kw


def bound(
    rating: Floats, margin: Floats, level: Floats, tolerance: Floats, unknown: Floats
) -> Floats:
    """(3), from the `level` with no control. A limit that is known to stand has no tolerance."""
    stands = level + unknown <= rating
    return np.maximum(rating - margin, level + np.where(stands, 0.0, tolerance))


def harm(sensitivity: FloatRows, switch_kw: Floats) -> FloatRows:
    """The terms of (8): what each device's switch would add to each limit, if it adds anything."""
    return np.maximum(sensitivity * switch_kw, 0.0)


def fitting(harms: FloatRows, headroom: Floats, order: Ints) -> Ints:
    """Take each device in turn, if (8) still holds with it. A negative headroom counts as none."""
    left, admitted = np.maximum(headroom, 0.0), []
    for device in order:
        if (harms[:, device] <= left + 1e-12).all():
            left = left - harms[:, device]
            admitted.append(device)
    return np.array(admitted, np.int64)


def permits(
    near: FloatRows,
    far: FloatRows,
    direct: BoolRows,
    switch_kw: Floats,
    order: Ints,
    near_headroom: Floats,
    by_rating: FloatRows,
    by_tolerance: FloatRows,
) -> Bools:
    """Admission by the near parts, and then by the far parts, with the headroom of (5).

    `direct` marks the switches that load a limit's own phase in the harmful direction. The far
    headroom has a row for all switches, and a row for the direct ones.
    """
    near_harm, far_harm = harm(near, switch_kw), harm(far, switch_kw)
    order = fitting(near_harm, near_headroom, order)
    far_headroom = np.maximum(by_rating - near_harm[:, order].sum(axis=1), by_tolerance)
    order = fitting(np.vstack([far_harm, far_harm * direct]), far_headroom.ravel(), order)
    return np.isin(np.arange(len(switch_kw)), order)
