import json

import numpy as np
import pytest

from feedersafe.scores import Scores, pjm_scores, rms_error_pct
from feedersafe.signals import synthetic_signal

BASELINE_KW, ASSIGNED_KW = 4000.0, 1000.0
REQUEST_KW = -ASSIGNED_KW * synthetic_signal(60).values


def score(response_kw, request_kw=REQUEST_KW):
    return pjm_scores(BASELINE_KW + request_kw, BASELINE_KW + response_kw, BASELINE_KW, ASSIGNED_KW)


def late(seconds):
    return np.r_[np.zeros(seconds // 2), REQUEST_KW][: len(REQUEST_KW)]


def test_rms_error_is_a_share_of_the_baseline():
    assert rms_error_pct(np.zeros(2), np.array([1.0, -7.0]), 50) == pytest.approx(10)


@pytest.mark.parametrize("seconds", [0, 10])
def test_response_within_ten_seconds_is_perfect(seconds):
    assert list(json.loads(json.dumps(score(late(seconds)).as_dict())).values()) == pytest.approx(
        [1] * 5
    )


def test_longer_delay_costs_delay_and_precision_but_little_correlation():
    scores = score(late(70))
    assert scores.delay == pytest.approx(0.8, abs=0.05)
    assert scores.correlation > 0.93
    assert scores.precision < 0.5


def test_half_the_amplitude_scores_half_on_precision():
    scores = score(REQUEST_KW / 2)
    size_kw = np.abs(REQUEST_KW[::5]).reshape(2, -1).mean(axis=1)
    assert scores.precision == pytest.approx(0.5, abs=0.005)
    assert scores.composite == pytest.approx(2.5 / 3, abs=0.005)
    assert scores.current == pytest.approx(np.mean(1 - size_kw / (size_kw + 1000)), abs=0.005)


def test_no_response_scores_nothing_on_the_old_score():
    assert score(0 * REQUEST_KW).composite == 0


def test_each_half_hour_is_scored_apart_and_never_below_zero():
    assert score(REQUEST_KW + 5000 * (np.arange(1800) > 900)).current == pytest.approx(0.5)


def test_correlation_and_delay_agree_with_the_definition_written_out():
    response_kw = (late(40) + np.random.default_rng(0).normal(0, 200, 1800))[:450]
    asked, given = REQUEST_KW[:450:5], response_kw[::5]

    def parts(first, shift):
        pearson = np.corrcoef(asked[first:][:30], given[first + shift :][:30])[0, 1]
        return (pearson, min(1, abs(10 * shift - 310) / 300)) if pearson > 0 else (0, 0)

    best = [max((parts(first, shift) for shift in range(31)), key=sum) for first in range(31)]
    scores = score(response_kw, REQUEST_KW[:450])
    assert [scores.correlation, scores.delay] == pytest.approx(np.mean(best, axis=0))


def test_what_cannot_be_scored_is_none():
    assert score(REQUEST_KW[:100], REQUEST_KW[:100]) == Scores()
    assert score(REQUEST_KW, np.full(1800, 300.0)) == Scores()
    assert score(REQUEST_KW[:200], REQUEST_KW[:200]) == Scores(precision=1, current=1)


def test_moving_baseline_is_subtracted_tick_by_tick():
    baseline_kw = np.linspace(3000, 6000, 1800)
    scores = pjm_scores(baseline_kw + REQUEST_KW, baseline_kw + late(70), baseline_kw, ASSIGNED_KW)
    assert scores.as_dict() == pytest.approx(score(late(70)).as_dict())


def test_an_outage_scales_every_score_and_time_with_no_award_changes_none():
    target_kw = 1000 - 300 * np.sin(np.arange(3600) / 20)
    power_kw, assigned_kw = target_kw.copy(), np.repeat([300.0, 0.0], 1800)
    power_kw[1350:1800], power_kw[1800:] = np.nan, 0
    scores = pjm_scores(target_kw, power_kw, 1000, assigned_kw).as_dict()
    assert scores == pytest.approx(dict.fromkeys(scores, 0.75))
    assert pjm_scores(target_kw, power_kw, 1000, 0 * assigned_kw).current is None
