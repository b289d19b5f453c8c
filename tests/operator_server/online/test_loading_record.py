import numpy as np
import pytest

from operator_server.online.loading_record import SLOT_TICKS, LoadingRecord


def hourly_mean(record, usual):
    record.look_ahead(np.full(2, usual))
    return record.hourly_mean()


def test_cold_start_invents_no_past_and_meters_fill_it_in():
    record = LoadingRecord(2)
    for tick in range(5000, 5000 + 30 * SLOT_TICKS):
        record.add(tick, np.array([2.0, 2.0]))
    assert hourly_mean(record, 0.0) == pytest.approx([0.5, 0.5], rel=0.01)
    record.revise(4549, 4999, np.array([1.2, np.nan]))
    record.revise(4999, 5449, np.array([np.nan, 1.0]))
    assert hourly_mean(record, 0.0) == pytest.approx([0.8, 0.25], rel=0.01)
    assert np.isnan(record.minutes()[:30]).all()


def test_an_unknown_hour_is_taken_for_a_usual_one():
    assert hourly_mean(LoadingRecord(2), 0.6) == pytest.approx([0.6, 0.6])
