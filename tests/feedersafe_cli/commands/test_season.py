import json

import distributed
import pytest

from feedersafe.system.workers import dask_cluster
from simulator.scenario import load_scenario
from simulator.season import day, run_season


def test_season_too_cold_for_any_offer_is_all_zeros(cli, tmp_path):
    (weather := tmp_path / "cold.csv").write_text("time_s,outdoor_c\n0,5\n172800,12\n")
    dates = "--from", "2022-04-30", "--to", "2022-05-01"
    done = cli("season", *dates, "--days", "all", "--weather", weather, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "2 with no offer" in done.stdout
    stored = json.loads((tmp_path / "season.json").read_text())
    assert stored["added_ageing_h"] == {"value": 0, "error": 0}
    assert [month["month"] for month in stored["months"]] == ["2022-04", "2022-05"]


def test_day_on_a_cluster_needs_none_of_the_users_files(tmp_path, monkeypatch):
    monkeypatch.setattr(day, "_AFTER_TICKS", 0)
    monkeypatch.setattr(day, "LEAVING_TICKS", 0)
    (weather := tmp_path / "hot.csv").write_text("time_s,outdoor_c\n0,30\n86400,34\n")
    (schedule := tmp_path / "award.csv").write_text(
        "start (UTC),end,assigned (kW)\n2022-07-01 12:00,12:05,120\n"
    )
    scenario = load_scenario(safety="none", world={"outdoor_file": weather})
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "n_workers": 1,
    }
    with (
        distributed.LocalCluster(protocol="tcp", **local) as cluster,
        dask_cluster(cluster.scheduler_address) as remote,
    ):

        def workers(work, jobs):
            weather.unlink()
            schedule.unlink()
            return remote(work, jobs)

        dates = "2022-07-01", "2022-07-01"
        found = run_season(scenario, tmp_path, *dates, schedule=schedule, workers=workers)
    assert found.totals["regulation_mwh"].value == pytest.approx(0.01)
