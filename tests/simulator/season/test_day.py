"""Real days, kept short by a schedule."""

import json

import pytest

from simulator.scenario import load_scenario
from simulator.season import day, run_season

AWARDS = """kind,start (America/New_York),end,kW
award,2022-07-01 14:00,14:05,120
award,2022-07-01 23:55,2022-07-02 00:05,60
"""


@pytest.fixture
def brief(monkeypatch):
    for name in ("_AFTER_TICKS", "_RECOVERY_TICKS", "LEAVING_TICKS"):
        monkeypatch.setattr(day, name, 150 * (name != "LEAVING_TICKS"))


def test_awards_are_followed_and_paid_at_their_own_hours_prices(tmp_path, brief):
    (schedule := tmp_path / "awards.csv").write_text(AWARDS)
    rows = (f"2022-07-{1 + n // 24:02} {n % 24:02}:00,{10 + n},0\n" for n in range(48))
    (prices := tmp_path / "prices.csv").write_text(
        "datetime_beginning_ept,reg_ccp,reg_pcp\n" + "".join(rows)
    )
    scenario = load_scenario(prices=prices, safety="none")
    found = run_season(scenario, tmp_path, "2022-07-01", "2022-07-03", schedule=schedule)
    stored = json.loads((tmp_path / "season.json").read_text())
    assert stored["simulated_days"] == ["2022-07-01", "2022-07-02"]
    assert stored["regulation_mwh"] == {"value": pytest.approx(0.02), "error": 0}
    assert found.score > 0.9
    full_usd = (120 * 24 + 60 * 33 + 60 * 34) / 12_000
    assert 0.9 * full_usd < stored["revenue_usd"]["value"] < full_usd
    assert stored["added_starts"]["value"] > 0 < stored["uncontrolled_ageing_h"]["value"]


def test_event_sheds_what_it_asks_and_takes_the_fleet_from_an_award(tmp_path, brief):
    (schedule := tmp_path / "both.csv").write_text(
        "kind,start (UTC),end,kW\naward,2022-07-01 00:00,00:15,100\n"
        "event,2022-07-01 00:07,00:17,200\n"
    )
    scenario = load_scenario(world={"event_allowance_c": 2})
    found = run_season(scenario, tmp_path, "2022-07-01", "2022-07-01", schedule=schedule)
    [event] = found.events
    assert event.shed_kw == pytest.approx(200, abs=60)
    assert found.totals["shed_mwh"].value == pytest.approx(event.shed_kw / 6000)
    # The descent takes the two minutes before the event.
    assert found.totals["regulation_mwh"].value == pytest.approx(0.1 * 5 / 60)
    assert "Events: 1" in (tmp_path / "report.html").read_text()


def test_spring_has_only_water_heaters_to_offer(tmp_path, brief):
    (schedule := tmp_path / "award.csv").write_text(
        "start (UTC),end,assigned (kW)\n2022-04-15 07:00,07:05,5\n"
    )
    scenario = load_scenario(water_heaters=0.2, houses={"mode": "off"}, safety="none")
    found = run_season(scenario, tmp_path, "2022-04-15", "2022-04-15", schedule=schedule)
    assert found.totals["regulation_mwh"].value == pytest.approx(0.005 / 12)
    assert found.totals["added_starts"].value == 0 < found.totals["tap_l"].value
    page = (tmp_path / "report.html").read_text()
    assert "Cold water" in page
    assert "Added compressor starts" not in page
