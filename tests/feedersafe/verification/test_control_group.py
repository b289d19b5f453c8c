import numpy as np
import pytest

from feedersafe.verification.control_group import compare_with_control_group
from feedersafe.verification.shed import TooLittleDataError

HOUR = 3600


def fleet(rng, homes=200, controls=30):
    """Eight hours of unlike homes on a warming day. The event takes 1 kW in hours 5 and 6."""
    kw = rng.uniform(1, 4, (homes, 1)) + 0.2 * np.arange(8) + rng.normal(0, 0.5, (homes, 8))
    in_control = rng.permutation(homes) < controls
    kw[~in_control, 5:7] -= 1
    return kw, in_control


def test_the_interval_holds_the_true_shed_nine_times_in_ten():
    rng = np.random.default_rng(0)
    trials = [fleet(rng) for _ in range(600)]
    sheds = [compare_with_control_group(kw, HOUR, 5 * HOUR, 7 * HOUR, c).shed for kw, c in trials]
    assert np.mean([shed.shed_kw for shed in sheds]) == pytest.approx(170, abs=2)
    assert 0.87 < np.mean([shed.low_kw < 170 < shed.high_kw for shed in sheds]) < 0.93


def test_cooling_ahead_of_the_event_does_not_inflate_the_shed():
    kw, in_control = fleet(np.random.default_rng(0))
    plain = compare_with_control_group(kw, HOUR, 5 * HOUR, 7 * HOUR, in_control)
    kw[~in_control, 4] += 2
    assert compare_with_control_group(kw, HOUR, 5 * HOUR, 7 * HOUR, in_control).shed == plain.shed


@pytest.mark.parametrize(
    ("controls", "start_h", "end_h", "cause"),
    [
        (2, 5, 7, "at least 3 meters"),
        (200, 5, 7, "no meter outside"),
        (30, 5.2, 6.5, "no whole meter interval of 60 minutes"),
        (30, 7, 9, "does not cover"),
        (30, 0, 2, "before the event"),
    ],
)
def test_too_little_data_gives_no_figure(controls, start_h, end_h, cause):
    kw, in_control = fleet(np.random.default_rng(0), controls=controls)
    with pytest.raises(TooLittleDataError, match=cause):
        compare_with_control_group(kw, HOUR, start_h * HOUR, end_h * HOUR, in_control)
