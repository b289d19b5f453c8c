import numpy as np
import pytest

from feedersafe.ticks import TICKS_PER_HOUR
from simulator.engine.simulation import simulate
from simulator.report.run_folder import write_run
from simulator.scenario import load_scenario
from simulator.setup.baseline import STEP_TICKS
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS
from simulator.world.houses import Houses


def weather(folder, *corners):
    path = folder / "weather.csv"
    path.write_text("time_s,outdoor_c\n" + "".join(f"{s},{c}\n" for s, c in corners))
    return {"outdoor_file": path}


def test_baseline_of_a_morning_waits_for_houses_that_cooled_overnight(tmp_path):
    world = weather(tmp_path, (0, 14), (4 * 3600, 33), (7 * 3600, 33))
    case = Case.prepare(load_scenario(minutes=360, world=world, as_is=True))
    population, on, drawn_kw = case.population, case.start.on, []
    houses = Houses(population, case.start, case.conditions, 0)
    for outdoor_c in case.timeline.outdoor_c[LEAD_IN_TICKS:]:
        now_c = houses.temperature_c
        on = (on | (now_c >= population.high_c)) & (now_c > population.low_c)
        drawn_kw.append(houses.electric_kw @ on)
        houses.advance(on, outdoor_c)
    baseline_kw = case.timeline.baseline_kw[LEAD_IN_TICKS:]
    assert not baseline_kw[: 2 * TICKS_PER_HOUR].any()
    # At the fourth hour, houses in a steady state would draw 640 kW.
    around = slice(4 * TICKS_PER_HOUR - 6 * STEP_TICKS, 4 * TICKS_PER_HOUR + 6 * STEP_TICKS)
    assert baseline_kw[4 * TICKS_PER_HOUR] == pytest.approx(np.mean(drawn_kw[around]), abs=60)
    assert "nothing is offered" in " ".join(case.notes)


@pytest.mark.parametrize("settings", [{}, {"amplitude": "auto"}, {"tracker": "aggregate"}])
def test_night_in_which_nothing_runs_has_no_offer_and_no_score(tmp_path, cli, settings):
    world = weather(tmp_path, (0, 12), (3600, 11))
    run = simulate(load_scenario(minutes=1, world=world, **settings))
    write_run(run, tmp_path / "run")
    summary = run.summary
    assert (summary["assigned_kw"], summary["rms_error_pct"]) == (0, None)
    assert summary["settlement"]["intervals"] == []
    assert summary["cost"]["compressor_starts"]["added"] == 0
