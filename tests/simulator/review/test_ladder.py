from hypothesis import given
from hypothesis import strategies as st

from simulator.capacity.curve import Point
from simulator.review.hours import Hour
from simulator.review.ladder import Ladder, sizes_up_to
from simulator.review.trials import Outcome, choose_trials

HOURS = [Hour("peak load", None, 35, 900, 600), Hour("light load", None, 25, 400, 200, True)]
TRIALS = choose_trials(HOURS, [0, 1, 2])


def searched(fails):
    ladder = Ladder("online", sizes_up_to(200), TRIALS)
    while runs := ladder.next_runs():
        for trial, kw in runs:
            assert (trial, kw) not in ladder.outcomes
            point = Point("online", 0.1, kw, violations=int(fails(TRIALS.index(trial), kw)))
            ladder.add(Outcome(trial, kw, point))
    return ladder


@given(st.lists(st.integers(0, 250), min_size=len(TRIALS), max_size=len(TRIALS)))
def test_the_limit_is_the_last_step_that_the_weakest_trial_passes(most_kw):
    ladder = searched(lambda trial, kw: kw > most_kw[trial])
    assert ladder.limit_kw == min(*most_kw, 200) // 10 * 10


@given(st.sets(st.tuples(st.integers(0, len(TRIALS) - 1), st.sampled_from(sizes_up_to(200)))))
def test_every_trial_passed_at_the_limit_and_none_failed_below_it(failing):
    ladder = searched(lambda *run: run in failing or run == (3, 200))
    assert all(one.kw > ladder.limit_kw for one in ladder.failures)
    if ladder.limit_kw:
        assert [one.passes for one in ladder.at(ladder.limit_kw)] == [True] * len(TRIALS)


def test_only_the_failing_trial_is_run_at_other_sizes():
    assert len(searched(lambda trial, kw: False).outcomes) == len(TRIALS)
    assert len(searched(lambda trial, kw: kw > 70).outcomes) <= len(TRIALS) + 5
