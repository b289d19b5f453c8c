import json
from datetime import datetime

import pytest
from typer.testing import CliRunner

from aggregator_server.ledger import Ledger
from aggregator_server.market.commitments import Award, Schedule
from feedersafe.errors import InputError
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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--mileage-ratio", "2"], "needs --prices"),
        (["--from", "soon"], "--from 'soon' is not a date"),
        (["--from", "2020-07-01"], "has no dates"),
        (["--start", "2020-07-01", "--to", "2020-06-01"], "nothing between --from and --to"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        score(write_trace(tmp_path / "trace.csv", [200]), *options)
