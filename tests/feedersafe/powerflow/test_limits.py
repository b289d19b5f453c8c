import numpy as np
import pytest

from feedersafe.powerflow.limits import HourlyAverage, Limits, ViolationLog
from feedersafe.powerflow.measurement import Points

POINTS = Points(
    ("meter", "line.A", "transformer"),
    slice(0, 1),
    slice(1, 2),
    slice(2, 3),
    np.array([-1, 0, 1]),
    ("", "A", ""),
)


def test_hourly_average_is_the_mean_of_the_last_1800_ticks():
    rng = np.random.default_rng(0)
    earlier, later = rng.random((60, 2)), rng.random((2500, 2))
    hourly = HourlyAverage(earlier)
    for values in later[:700]:
        hourly.add(values)
    window = np.vstack([np.repeat(earlier, 30, axis=0), later[:700]])[-1800:]
    assert hourly.mean == pytest.approx(window.mean(axis=0))
    for values in later[700:]:
        hourly.add(values)
    assert hourly.mean == pytest.approx(later[-1800:].mean(axis=0))
    assert HourlyAverage(hourly.minutes()).mean == pytest.approx(hourly.mean)


def test_log_gives_each_kind_its_worst_value_and_its_time():
    log = ViolationLog(Limits.of(POINTS))
    rows = [[0.94, 0.5, 1.0], [0.93, 1.2, 1.0], [1.06, 1.0, 1.01], [0.95, 0.9, 0.9]]
    for tick, row in enumerate(rows):
        log.add(tick, np.array(row))
    found = log.violations()
    assert [(v.kind, v.element, v.worst, v.seconds) for v in found] == [
        ("undervoltage", "meter", 0.93, 4),
        ("overvoltage", "meter", 1.06, 2),
        ("line", "line.A", 1.2, 2),
        ("transformer", "transformer", 1.01, 2),
    ]
    assert log.ticks_broken(found[:1]) == {0, 1}
