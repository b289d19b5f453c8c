import csv
import itertools
import json
import shutil

import pytest
from distributed import LocalCluster

from aggregator_server.tracking.gains import SHIPPED
from feedersafe.errors import InputError
from feedersafe.feeder.builtin import DESIGNS, model_text
from feedersafe.signals import synthetic_signal
from feedersafe.system.workers import dask_cluster, in_this_process
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario
from simulator.study import choose_variants, run_study

VARIANTS = choose_variants(["pi", "stack"], ["paper", "none"], comm=True, sets=["effect"])


def write_inputs(folder):
    """Two trials of a minute: a calm one, then one that asks for all the load there is."""
    values = [*synthetic_signal(1).values, *(max(-tick / 8, -1) for tick in range(30))]
    lines = [f"2024-07-01 12:{n // 30:02}:{n % 30 * 2:02},{v}" for n, v in enumerate(values)]
    (folder / "signal.csv").write_text("\n".join(["time,value", *lines]))
    (folder / "feeder.glm").write_text(model_text(DESIGNS["builtin"]))
    shutil.copy(SHIPPED, folder / "gains.toml")
    return load_scenario(
        feeder=folder / "feeder.glm",
        signal=folder / "signal.csv",
        gains=folder / "gains.toml",
        minutes=1,
        amplitude=0.6,
    )


def study(scenario, out, trials=2, **options):
    return run_study(scenario, out, trials, **{"variants": VARIANTS, "show": 0} | options)


def figures(folder):
    """study.csv without its timings."""
    with (folder / "study.csv").open() as file:
        return [{k: v for k, v in row.items() if "_us" not in k} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="module")
def finished(scenario, tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    return study(scenario, out, show=None), out


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "copy")


@pytest.mark.parametrize("variant", VARIANTS[:3])
def test_each_result_is_what_simulate_gives(scenario, finished, variant):
    summary = simulate(scenario.but(start="2024-07-01T12:01", **variant._asdict())).summary
    result = next(r for r in finished[0].results if (r.trial, r.variant) == (2, variant))
    assert result.violations == len(summary["violations"])
    assert result.harm == pytest.approx(sum(h["controlled"] for h in summary["harm"].values()))
    assert (result.harm > 0) == (result.violations > 0)
    for name in ("rms_error_pct", "safety_devices_pct", "switches_per_device_hour"):
        assert getattr(result, name) == summary[name]


def test_table_has_the_means_beside_the_papers_figures(finished):
    found, out = finished
    errors = [float(row["rms_error_pct"]) for row in figures(out)[:: len(VARIANTS)]]
    benchmark = ["Benchmark", "pi", "block by effect", "yes", f"{sum(errors) / 2:.2f} (1.28)"]
    assert found.table()[1][0][:5] == benchmark


def test_report_shows_the_trial_that_needs_safety_control(finished):
    found, out = finished
    assert found.shown_trial == 2
    assert found.rows[-1].violations > 0
    assert "Strategy II" in (out / "report.html").read_text()


def test_interrupted_study_resumes_with_only_what_is_missing(scenario, finished, tmp_path):
    def interrupted(work, jobs):
        yield from itertools.islice(in_this_process(work, jobs), 3)
        raise KeyboardInterrupt

    def counted(work, jobs):
        assert len(jobs) == 1
        return in_this_process(work, jobs)

    with pytest.raises(KeyboardInterrupt):
        study(scenario, tmp_path, workers=interrupted)
    assert len(figures(tmp_path)) == 6
    study(scenario, tmp_path, workers=counted)
    assert figures(tmp_path) == figures(finished[1])


def test_older_study_gains_the_rows_by_distance_and_keeps_its_own(scenario, finished, copied):
    saved = json.loads((copied / "study.json").read_text()) | {"format_version": 1}
    del saved["identity"]["world.heartbeat_s"]
    for result in saved["results"]:
        del result["sets"]
    (copied / "study.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match=r"other settings: .*world\.heartbeat_s"):
        study(scenario.but(world={"heartbeat_s": 30}), copied)

    found = study(scenario, copied, variants=choose_variants(["stack"], ["paper"], comm=True))

    assert "2 of 4 results" in found.notes[0]
    assert found.rows[0] == finished[0].rows[1]
    assert [row[2] for row in found.table()[1]] == [
        "mode-count by effect",
        "mode-count by distance",
    ]
    assert found.results[-1].plans != found.results[-2].plans


def test_results_stored_without_harm_show_none(scenario, copied):
    saved = json.loads((copied / "study.json").read_text())
    for name in ("harm", "uncontrolled_harm", "worsened_violations"):
        del saved["results"][0][name]
    (copied / "study.json").write_text(json.dumps(saved))
    headings, rows = study(scenario, copied).table()
    assert [row[headings.index("Harm")] for row in rows].count("–") == 1
    assert [row["harm"] for row in figures(copied)].count("") == 1


def test_results_made_with_other_household_loads_are_refused(scenario, copied, tmp_path):
    (loads := tmp_path / "homes.csv").write_text("time,a\n00:00,1\n00:01,2\n")
    with pytest.raises(InputError, match=r"other settings: .*household_loads"):
        study(scenario.but(household_loads=loads), copied)


def test_narrower_study_keeps_the_other_results(scenario, copied):
    study(scenario, copied, 1, variants=VARIANTS[:1])
    assert len(figures(copied)) == 1
    assert "8 of 8 results" in study(scenario, copied).notes[0]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed"),
        ({"world": {"loss": 0.1}}, "world.loss"),
        ({"feeder": "builtin-stressed"}, "feeder"),
        ({"full_scale": 2}, "signal"),
    ],
)
def test_results_made_with_other_settings_are_refused(scenario, copied, change, named):
    with pytest.raises(InputError, match=f"other settings: .*{named}.*--restart"):
        study(scenario.but(**change), copied)


def test_inputs_count_by_their_content_and_not_their_place(copied, tmp_path):
    moved = write_inputs(tmp_path)
    assert "8 of 8 results" in study(moved, copied).notes[0]
    moved.gains.write_text(moved.gains.read_text().replace("pi_gain = ", "pi_gain = 1"))
    with pytest.raises(InputError, match=r"other settings: .*gains"):
        study(moved, copied)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 3}', "newer"),
        ('{"format_version": 1}', "settings: Field required"),
        ("{", "line 1"),
    ],
)
def test_unreadable_results_are_refused_until_restart(scenario, tmp_path, text, message):
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(InputError, match=message):
        study(scenario, tmp_path)
    study(scenario, tmp_path, 1, variants=VARIANTS[-1:], restart=True)
    assert len(json.loads((tmp_path / "study.json").read_text())["results"]) == 1


def test_signal_that_is_too_short_is_refused_before_any_work(scenario, tmp_path):
    with pytest.raises(InputError, match="3 trials of 1 minutes need 3 minutes of signal"):
        study(scenario, tmp_path, 3)


def test_cluster_without_the_users_files_gives_equal_results(finished, tmp_path):
    (tmp_path / "inputs").mkdir()
    scenario = write_inputs(tmp_path / "inputs")
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        dask_cluster(cluster.scheduler_address) as workers,
    ):

        def far_away(work, jobs):
            shutil.rmtree(tmp_path / "inputs")
            return workers(work, jobs)

        study(scenario, tmp_path, workers=far_away)
    assert figures(tmp_path) == figures(finished[1])
