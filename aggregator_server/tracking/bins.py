"""The bins of Strategy I's aggregate model, and how a broadcast moves devices between them.

    x[t+1] = A_u[t] A_s x[t],    P_total = p̄ N Σ x[on]

With N_I temperature intervals the state x holds four blocks of N_I shares of the fleet: off and
unlocked, on and unlocked, off and locked, on and locked. Within a block the bins follow the
thermostat's cycle: cold to warm while off, and warm to cold while on.
"""

from functools import cache

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints


def bin_of(position: Floats, on: Bools, locked: Bools, intervals: int) -> Ints:
    """Each device's bin. `position` is 0 at its lower limit and 1 at its upper limit."""
    interval = np.clip(position * intervals, 0, intervals - 1).astype(np.int64)
    unlocked = np.where(on, 2 * intervals - 1 - interval, interval)
    return np.where(locked, unlocked + 2 * intervals, unlocked)


@cache
def running(intervals: int) -> Floats:
    """1 for each bin whose devices are on, and 0 for the others."""
    return np.repeat([0.0, 1.0, 0.0, 1.0], intervals)


def with_running_share(shares: Floats, running_share: float) -> Floats:
    """A distribution with that share on and no negative bin. Each mode keeps its shape."""
    on = running(len(shares) // 4)
    wanted = min(max(running_share, 0.0), 1.0)
    shares = np.maximum(shares, 1e-12)
    now_on, now_off = float(on @ shares), float((1 - on) @ shares)
    return shares * np.where(on, wanted / now_on, (1 - wanted) / now_off)


def external_transitions(probabilities: Floats) -> Floats:
    """A_u: a switched device keeps its temperature, changes its mode, and is locked."""
    unlocked = np.arange(len(probabilities))
    matrix = np.eye(2 * len(probabilities))
    matrix[unlocked, unlocked] -= probabilities
    matrix[len(matrix) - 1 - unlocked, unlocked] = probabilities
    return matrix


def steady_state(internal: Floats) -> Floats:
    """Where a fleet spread evenly over the bins has settled after a day or two left alone."""
    settled = np.linalg.matrix_power(internal, 2**16).sum(axis=1)
    return np.asarray(settled / settled.sum())
