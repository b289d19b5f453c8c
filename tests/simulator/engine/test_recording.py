from collections import Counter

import numpy as np

from operator_server.controller import NO_POINT
from simulator.engine.recording import RestrictionLog


def test_every_held_tick_counts_for_the_point_that_stood_in_it():
    rng, log, expected = np.random.default_rng(0), RestrictionLog(3), Counter()
    reason = [NO_POINT] * 3
    for _ in range(400):
        house, point = int(rng.integers(3)), int(rng.integers(-1, 5))
        log.note(np.array([house]), np.array([point]))
        reason[house], held = point, rng.random(3) < 0.7
        log.held_ticks += held
        log.unleased_ticks += ~held
        expected.update((d, reason[d] if held[d] else NO_POINT) for d in range(3))
    assert list(log.ticks().items()) == sorted(expected.items())
