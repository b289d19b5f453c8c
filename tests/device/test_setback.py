from itertools import pairwise

from device import wire
from device.setback import STEP_EVERY_MS, Setback
from device.widening import Widening

STEP_UC, ALLOWANCE_UC, HOUR = 500_000, 2_000_000, 1800


def changes(
    phase, widen_uc=ALLOWANCE_UC, allowance_uc=lambda _: ALLOWANCE_UC, held=lambda _: False
):
    """Each (tick, setback) of an event of one hour, whose way back is to take two."""
    widening, setback, found = Widening(), Setback(STEP_UC, phase), [(-1, 0)]
    for tick in range(6 * HOUR):
        widening.advance(wire.TICK_MS)
        setback.advance(wire.TICK_MS, widening)
        widening.limit(allowance_uc(tick))
        widening.settle(None if tick else (widen_uc, 2 * HOUR), tick < HOUR)
        setback.settle(widening, allowance_uc(tick), held(tick))
        if setback.uc != found[-1][1]:
            found.append((tick, setback.uc))
    return found[1:]


def test_it_starts_in_one_change_and_returns_step_by_step_at_times_of_its_own():
    early, late = changes(0.1), changes(0.9)
    assert [uc for _, uc in early] == [2_000_000, 1_500_000, 1_000_000, 500_000, 0]
    assert early[0] == late[0] == (0, 2_000_000)
    assert HOUR < early[1][0] < late[1][0] - 600
    assert late[-1][0] < 3 * HOUR


def test_the_fleets_mean_setback_is_the_widening():
    setbacks = [changes((n + 0.5) / 5, widen_uc=1_200_000)[0][1] for n in range(5)]
    assert sum(setbacks) / 5 == 1_200_000


def test_the_operator_delays_the_way_back_but_not_the_start_and_not_for_ever():
    due = changes(0.5)[1][0]
    released = changes(0.5, held=lambda tick: tick < due + 100)
    assert released[:2] == [(0, 2_000_000), (due + 100, 1_500_000)]
    never = changes(0.5, held=lambda _: True)
    assert abs(never[1][0] - due - 0.75 * HOUR) <= 1
    assert never[-1][1] == 0
    assert all((b - a) * wire.TICK_MS >= STEP_EVERY_MS for (a, _), (b, _) in pairwise(never))


def test_a_lower_allowance_acts_at_once_and_in_whole_steps():
    cut = changes(0.9, allowance_uc=lambda tick: 700_000 if tick >= 5 else ALLOWANCE_UC)
    assert cut[:2] == [(0, 2_000_000), (5, 500_000)]
