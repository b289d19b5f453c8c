import csv
import json
from datetime import datetime

import numpy as np
import pytest
from typer.testing import CliRunner

from aggregator_server.ledger import Ledger
from aggregator_server.market.commitments import Award, PeakEvent, Schedule
from feedersafe.errors import InputError
from feedersafe.scores import pjm_scores
from feedersafe.settlement.homes import STATES
from feedersafe.settlement.ledger_reading import read_ledger
from feedersafe.settlement.prices import market_tick
from feedersafe.signals import synthetic_signal
from feedersafe.system.files import write_csv
from feedersafe_cli.commands.score import app


def test_run_folder_is_scored_with_its_baseline_subtracted(cli, tmp_path):
    signal = synthetic_signal(30).values
    rows = [(2 * n, value, 400 - 100 * value, 400 - 50 * value) for n, value in enumerate(signal)]
    write_csv(tmp_path / "trace.csv", ["time_s", "signal", "target_kw", "power_kw"], rows)
    figures = json.loads(cli("score", tmp_path, "--json").stdout)
    assert figures["baseline_kw"] == pytest.approx(400)
    assert figures["precision"] == pytest.approx(0.5, abs=0.005)
    assert f"{figures['composite']:.3f}  qualifies" in cli("score", tmp_path / "trace.csv").stdout


def score(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def prices(tmp_path):
    path = tmp_path / "prices.csv"
    rows = [(f"7/1/2020 {hour}:00:00 PM", 10 * hour, 2) for hour in (2, 3)]
    write_csv(path, ["datetime_beginning_ept", "rmccp", "rmpcp"], rows)
    return path


def write_trace(path, assigned_kw):
    """Half hours with their own baselines. Where nothing is assigned, the fleet is far off."""
    rows = []
    for half, kw in enumerate(assigned_kw):
        baseline_kw = 900 + 100 * half
        for target_kw in baseline_kw - kw * synthetic_signal(30).values:
            rows.append((2 * len(rows), target_kw, target_kw if kw else 5, baseline_kw, kw))
    write_csv(path, ["time_s", "target_kw", "power_kw", "baseline_kw", "assigned_kw"], rows)
    return path


def test_each_half_hour_is_paid_for_its_own_assignment(tmp_path, prices):
    trace = write_trace(tmp_path / "trace.csv", [200, 0, 400])
    figures = json.loads(score(trace, "--prices", prices, "--json").stdout)
    assert (figures["current"], figures["rms_error_pct"], figures["assigned_kw"]) == (1, 0, 300)
    assert figures["settlement"]["revenue_usd"] == pytest.approx(0.1 * 22 + 0.2 * 32)
    placed = "--start", "2020-07-01T13:30", "--from", "2020-07-01T18:00Z", "--intervals"
    text = score(trace, "--prices", prices, "--mileage-ratio", 0, *placed).stdout
    assert "revenue             $4.00" in text and "2020-07-01T18:55:00Z" in text


def test_a_trace_with_nothing_assigned_has_no_score(tmp_path):
    text = score(write_trace(tmp_path / "trace.csv", [0])).stdout
    assert "none: no regulation was assigned" in text


def test_a_state_folder_is_scored_with_its_outage(tmp_path, prices):
    start, ledger = market_tick(datetime(2020, 7, 1, 14)), Ledger(tmp_path)
    schedule = Schedule((Award(start, start + 900, 1000),))
    for n in range(451):
        figures = {"baseline_kw": 3000, "assigned_kw": 1000, "target_kw": 2500, "power_kw": 2500}
        ledger.record(start + n, schedule=schedule, **figures)
    ledger.close()
    text = score(tmp_path, "--prices", prices).stdout
    assert "0.500  does not qualify" in text and "$5.50" in text
    assert "15 minutes of 30 minutes awarded" in text
    figures = json.loads(score(tmp_path, "--from", "2020-07-01T18:15", "--json").stdout)
    assert (figures["current"], figures["settlement"]["disqualified"]) == (0, True)


MIDNIGHT = market_tick(datetime(2020, 7, 1, 20))


def test_days_are_scored_one_at_a_time_as_they_would_be_together(tmp_path):
    ledger, random = Ledger(tmp_path), np.random.default_rng(0)
    for n, signal in enumerate(synthetic_signal(60).values.tolist()):
        figures = {"signal": signal, "baseline_kw": 900, "assigned_kw": 300}
        power_kw = 900 - 250 * signal + 30 * random.normal()
        ledger.record(
            MIDNIGHT - 700 + n, target_kw=900 - 300 * signal, power_kw=power_kw, **figures
        )
    ledger.close()
    figures, trace = json.loads(score(tmp_path, "--json").stdout), read_ledger(tmp_path)
    series = trace.target_kw, trace.power_kw, trace.baseline_kw, trace.assigned_kw
    whole = pjm_scores(*series, MIDNIGHT - 700).as_dict()
    assert {name: figures[name] for name in whole} == pytest.approx(whole, abs=1e-3)
    assert figures["correlation"] == pytest.approx(whole["correlation"], abs=1e-12)
    assert [one["time_s"] for one in figures["settlement"]["intervals"]] == [
        *range(-100, 3600, 300)
    ]


def test_events_are_listed_and_a_sum_is_shared_to_the_cent(tmp_path):
    events = (
        PeakEvent(MIDNIGHT - 30, MIDNIGHT + 30, 40, "hot\x1b"),
        PeakEvent(MIDNIGHT + 900, MIDNIGHT + 1800, None, "missed"),
    )
    did = {"f/a": "event", "f/b": "control_group", "=c": "regulating", "f/d": "overridden"}
    states = np.array([[state in (own, "enrolled") for own in did.values()] for state in STATES])
    ledger, schedule, out = Ledger(tmp_path), Schedule((), events), tmp_path / "homes.csv"
    for tick in range(MIDNIGHT - 30, MIDNIGHT + 31):
        figures = {"baseline_kw": 100, "assigned_kw": 0, "target_kw": 60, "power_kw": 62.5}
        ledger.record(tick, schedule=schedule, **figures)
        ledger.record_homes(tick, list(did), states)
    ledger.close()

    def shares(*options):
        text = score(tmp_path, "--homes", out, "--share", *options).stdout
        rows = csv.DictReader(out.read_text().splitlines())
        return text, {row["home"]: row["share_usd"] for row in rows}

    text, paid = shares("$1,000")
    assert paid == {"'=c": "333.34", "f/a": "333.33", "f/b": "333.33", "f/d": "0.00"}
    assert "$1,000.00 among 3" in text and "37.5" in text and "\x1b" not in text
    assert list(shares("0.1", "--share-by", "events")[1].values()) == [
        "0.00",
        "0.05",
        "0.05",
        "0.00",
    ]
    with pytest.raises(InputError, match="no home has any time"):
        shares("5", "--share-by", "availability")
    held, missed = json.loads(score(tmp_path, "--json").stdout)["events"]
    assert (held["start"], held["end"]) == ("2020-07-01T23:59:00Z", "2020-07-02T00:01:00Z")
    assert (held["asked_kw"], held["shed_kw"], held["outage_s"]) == (40, 37.5, 0)
    assert (missed["shed_kw"], missed["outage_s"]) == (None, 1800)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--mileage-ratio", "2"], "needs --prices"),
        (["--share", "5"], "needs --homes"),
        (["--share", "1.234", "--homes", "x.csv"], "should be dollars and cents"),
        (["--share", "12,50", "--homes", "x.csv"], "should be dollars and cents"),
        (["--homes", "x.csv"], "only a ledger records single homes"),
        (["--from", "soon"], "--from 'soon' is not a date"),
        (["--from", "2020-07-01"], "has no dates"),
        (["--start", "2020-07-01", "--to", "2020-06-01"], "nothing between --from and --to"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        score(write_trace(tmp_path / "trace.csv", [200]), *options)
