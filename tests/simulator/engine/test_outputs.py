"""What a run writes for an engineer's tools, checked against its own recorded series."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.feeder import builtin_feeder
from feedersafe.powerflow.ageing import TransformerHeat
from feedersafe.traces import read_trace
from simulator.engine.simulation import simulate
from simulator.report.run_folder import write_run
from simulator.scenario import load_scenario
from simulator.setup.case import Case

METER, LINE, TRANSFORMER = "meter_8_7_2", "trunk_1", "xfmr_2_2"


@pytest.fixture(scope="module")
def run():
    scenario = load_scenario(
        minutes=2.1,
        start="2020-07-17T18:00-04:00",
        as_is=True,
        min_voltage_pu=0.975,
        record=[METER.upper(), LINE, TRANSFORMER],
    )
    return simulate(scenario, compare=True)


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    write_run(run, folder := tmp_path_factory.mktemp("run"))
    return folder


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def series(folder, name):
    return np.array([float(row[name]) for row in rows(folder / "recorded.csv")])


def test_the_trace_has_timestamps_and_the_heads_power_after_its_released_columns(run, folder):
    trace = rows(folder / "trace.csv")
    assert list(trace[0])[10:13] == ["assigned_kw", "timestamp", "feeder_kw"]
    assert trace[31]["timestamp"] == "2020-07-17T18:01:02-04:00"
    homes_kw = run.power_kw + run.case.population.baseload_kw.sum()
    assert (np.array([float(row["feeder_kw"]) for row in trace]) > homes_kw).all()
    assert read_trace(folder / "trace.csv").power_kw == pytest.approx(run.power_kw, abs=1e-3)


@pytest.mark.parametrize("name", ["controlled", "uncontrolled", "unprotected"])
def test_the_tables_agree_with_each_passs_recorded_series(run, folder, name):
    limits = {(row["element"], row["kind"]): row for row in rows(folder / "limits.csv")}
    points = run.case.sites[0].limits.points
    assert len(limits) == len(points.names) + points.meters.stop
    voltage_pu, low = series(folder, f"{METER}:{name}"), limits[METER, "undervoltage"]
    assert float(low[f"{name}_worst"]) == voltage_pu.min()
    assert float(low[f"{name}_seconds"]) == 2 * (voltage_pu < 0.975).sum() > 0
    harm = 2 * (0.975 - voltage_pu).clip(0).sum()
    assert float(low[f"{name}_harm"]) == pytest.approx(harm, abs=1e-4)
    for element, kind, part in ((f"{LINE}.B", "line", ""), (TRANSFORMER, "transformer", ":hourly")):
        worst = series(folder, f"{element}:{name}{part}").max()
        assert float(limits[element, kind][f"{name}_worst"]) == worst

    [meter] = [row for row in rows(folder / "voltages.csv") if row["meter"] == METER]
    assert float(meter[f"{name}_lowest_mean_pu"]) == pytest.approx(voltage_pu.mean(), abs=1e-6)

    site, loading = run.case.sites[0], series(folder, f"{TRANSFORMER}:{name}")
    own = [points.names[points.transformers].index(TRANSFORMER)]
    heat = TransformerHeat(site.usual_loading[own], site.earlier_loading[:, own], 60, 32.0)
    for value in loading:
        heat.carry(np.array([value]), 32.0, 2.0)
    transformers = rows(folder / "transformers.csv")
    [row] = [row for row in transformers if row["element"] == TRANSFORMER]
    assert float(row[f"{name}_peak_loading"]) == pytest.approx(loading.max(), abs=1e-6)
    # A run looks at the hot spot every 30 s, and may miss a peak between two looks.
    assert float(row[f"{name}_hot_spot_c"]) == pytest.approx(heat.hottest_c[0], abs=0.3)
    assert float(row[f"{name}_ageing_h"]) == pytest.approx(heat.ageing_h[0], rel=0.005)
    if name in run.summary["ageing_h"]:
        total_h = sum(float(row[f"{name}_ageing_h"]) for row in transformers)
        assert run.summary["ageing_h"][name] == pytest.approx(total_h, rel=1e-4)


def test_the_map_has_every_element_at_its_coordinates(run, folder):
    feeder = run.case.sites[0].feeder
    features = json.loads((folder / "map.geojson").read_text())["features"]
    found = {one["properties"]["element"]: one for one in features}
    assert len(found) == len(feeder.meters) + len(feeder.branches)
    [line] = [branch for branch in feeder.branches if branch.name == LINE]
    ends = [pytest.approx(feeder.coordinates[bus]) for bus in (line.from_bus, line.to_bus)]
    assert found[LINE]["geometry"] == {"type": "LineString", "coordinates": ends}
    meter = found[METER]["properties"]
    assert meter["controlled_worst"] == series(folder, f"{METER}:controlled").min()
    assert found[TRANSFORMER]["properties"]["hot_spot_c"] > 32


def test_a_summary_repeats_what_was_recorded(run, folder):
    assert load_scenario(folder / "summary.json").recorded == run.case.scenario.recorded


def test_a_run_with_no_date_and_no_coordinates_leaves_no_stale_file(run, tmp_path):
    write_run(run, tmp_path)
    plain = Case.prepare(load_scenario(minutes=0.2, tracker="none"))
    unplaced = [replace(builtin_feeder(), coordinates={})]
    case = Case.build(plain.scenario, plain.signal, np.full(6, 32.0), unplaced)
    write_run(simulate(case), tmp_path)
    assert not {"map.geojson", "recorded.csv"} & {path.name for path in tmp_path.iterdir()}
    assert {row["timestamp"] for row in rows(tmp_path / "trace.csv")} == {""}
    assert read_trace(tmp_path / "trace.csv").start is None


def test_an_unknown_element_or_series_is_refused_and_a_run_is_one_line(run):
    with pytest.raises(InputError, match=r"'xfmr_schol' is no .* did you mean 'xfmr_school'"):
        Case.prepare(load_scenario(minutes=0.2, record="xfmr_schol"))
    with pytest.raises(InputError, match=r"no series named 'nonsense'; it has .*power_kw"):
        run.recording.series("nonsense")
    assert repr(run) == "<Run of builtin: 300 homes, 63 ticks, tracker stack, safety online>"
