import json

import numpy as np
import pytest
from typer.testing import CliRunner

from feedersafe.errors import InputError
from feedersafe_cli.commands.score import app
from feedersafe_cli.runs import describe_accounts
from simulator.engine.recorded_plant import RecordedPlant, run_uncontrolled
from simulator.engine.simulation import simulate
from simulator.engine.tick import one_tick
from simulator.report.run_folder import write_run
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS
from simulator.world.thermostats import Thermostats
from tests.simulator.report.pages import opened, rows


@pytest.fixture(scope="module")
def prices(tmp_path_factory):
    path = tmp_path_factory.mktemp("prices") / "prices.csv"
    path.write_text("datetime_beginning_ept,rmccp,rmpcp\n7/14/2026 2:00:00 PM,300,20\n")
    return path


@pytest.fixture(scope="module")
def priced(prices):
    return simulate(
        load_scenario(minutes=6, safety="none", prices=prices, start="2026-07-14T14:03")
    )


def test_the_summary_the_report_and_score_give_the_same_accounts(priced, prices, tmp_path, browser):
    write_run(priced, tmp_path)
    settlement, cost = priced.summary["settlement"], priced.summary["cost"]
    most_usd = priced.assigned_kw / 1000 * 320 / 10
    assert settlement["revenue_at_full_score_usd"] == pytest.approx(most_usd, rel=1e-3)
    assert 0.9 * most_usd < settlement["revenue_usd"] < most_usd
    again = CliRunner().invoke(app, [str(tmp_path), "--prices", str(prices), "--json"])
    figures = json.loads(again.stdout)
    assert figures["cost"] == cost
    assert figures["settlement"]["revenue_usd"] == pytest.approx(settlement["revenue_usd"], 1e-3)
    revenue = f"${settlement['revenue_usd']:.2f}"
    assert revenue in "".join(describe_accounts(priced.summary))
    with opened(browser, tmp_path / "report.html", 360) as page:
        assert revenue in page.inner_text("#accounts + .tiles")
        assert rows(page, "Cost")[0][3] == f"{cost['compressor_starts']['added']:+,}"
        assert [row[0] for row in rows(page, "5-minute")] == [
            "2026-07-14 18:00",
            "2026-07-14 18:05",
        ]


def test_prices_that_end_before_the_run_does_stop_it_before_its_first_tick(prices):
    scenario = load_scenario(minutes=6, prices=prices, start="2026-07-14T14:55")
    with pytest.raises(InputError, match="no price for 2026-07-14T19:00:00Z"):
        Case.prepare(scenario)


def test_cost_is_that_of_the_true_air_and_relays(priced):
    case, homes = priced.case, priced.case.population
    plant, thermostats = RecordedPlant(case), Thermostats(case.devices, FIRST_TICK)
    air_c, on = [], []
    for _ in range(len(case.timeline)):
        with one_tick(plant.tick, plant, thermostats):
            air_c.append(plant.houses.temperature_c)
        on.append(plant.houses._on)
    off_c = np.abs(np.array(air_c[LEAD_IN_TICKS:]) - (homes.low_c + homes.high_c) / 2)
    on = np.array(on[LEAD_IN_TICKS:])
    cost = {name: figure["uncontrolled"] for name, figure in priced.summary["cost"].items()}
    assert cost["compressor_starts"] == np.count_nonzero(on[1:] & ~on[:-1])
    assert cost["energy_kwh"] == pytest.approx((on @ homes.electric_kw).sum() / 1800, rel=1e-3)
    assert cost["away_min_per_home"] == pytest.approx(6 * np.mean(off_c > 0.5), rel=0.02)
    assert cost["from_setpoint_c_h_per_home"] == pytest.approx(off_c.mean() / 10, rel=0.02)
    assert cost["beyond_range_min_per_home"] < 0.1


def test_a_run_that_stopped_is_compared_with_as_long_a_time(priced):
    cost = run_uncontrolled(priced.case, steps=LEAD_IN_TICKS + 93).cost(priced.uncontrolled)
    assert {figure["added"] for figure in cost.values()} == {0}
