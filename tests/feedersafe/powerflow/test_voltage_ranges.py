import numpy as np
import pytest

from feedersafe.powerflow.voltage_ranges import VoltageRanges


def judged(voltage_pu):
    ranges = VoltageRanges(voltage_pu.shape[1])
    for row in voltage_pu:
        ranges.add(row, row.min(), row.max())
    return ranges


def test_range_a_binds_the_ten_minute_mean_and_range_b_every_tick():
    voltage_pu = np.full((900, 4), 0.97)
    voltage_pu[300:330, 1] = 0.93
    voltage_pu[300:315, 2] = 0.91
    voltage_pu[300:, 3] = 1.055
    ranges = judged(voltage_pu)
    low_pu, high_pu, outside_a_s = ranges.sustained()
    assert low_pu == pytest.approx([0.97, 0.966, 0.967, 0.97])
    assert high_pu == pytest.approx([0.97, 0.97, 0.97, 1.055])
    # The mean passes 1.05 in the tenth minute after the step.
    assert outside_a_s.tolist() == [0, 0, 0, 11 * 60]
    assert ranges.outside_b_s.tolist() == [0, 0, 30, 0]


def test_a_record_of_under_ten_minutes_is_judged_by_its_whole_mean():
    low_pu, _, outside_a_s = judged(np.array([[0.96]] * 20 + [[0.93]] * 25)).sustained()
    assert low_pu == pytest.approx([(0.96 * 20 + 0.93 * 25) / 45])
    assert outside_a_s.tolist() == [90]
