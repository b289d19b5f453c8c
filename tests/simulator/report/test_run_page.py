from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from feedersafe.feeder import Device, builtin_feeder
from feedersafe.signals import synthetic_signal
from operator_server.controller import Alarm, Decision, NoSafety
from operator_server.offline.safety_plan import Group, SafetyPlan
from simulator.engine.simulation import make_loop, simulate
from simulator.report import run_tables, words, write_report
from simulator.report.constraints import standings, worst
from simulator.report.feeder_map import feeder_map
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from tests.simulator.report.pages import drawn, opened, rows, verdicts

HOSTILE = "</title></svg>\"'><img src=x onerror=alert(1)><script>alert(1)</script>{{7*7}}"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


def test_the_page_shows_the_run_on_a_desk_and_on_a_phone(run, browser, path):
    # Whether the search needs a bound on this feeder is its own affair.
    bounded = replace(run, plans=(SafetyPlan((Group((0, 1, 2), 0, bound=2),)),))
    write_report(bounded, path)
    exposed = run.caused(run.unprotected)
    for width in (1280, 360):
        with opened(browser, path, width) as page:
            assert verdicts(page) == [
                "Without the operator",
                f"{len(exposed)} violations",
                "With the operator",
                "No violations",
            ]
            figures = "tracking worst-line worst-undervoltage map error restricted bin group"
            assert set(drawn(page)) >= set(figures.split())
            assert page.get_by_text("Synthetic signal", exact=True).is_visible()
            assert f"{run.summary['rms_error_pct']:.2f} %" in page.inner_text(".tiles")
            assert f"{run.summary['scores']['current']:.3f}" in page.inner_text(".tiles")
            listed = rows(page, "Violations without the operator")
            assert {row[0] for row in listed} == {violation.element for violation in exposed}
            homes = [[home, words.duration(s), cause] for home, cause, s in run.restrictions()]
            assert homes and sorted(rows(page, "Restricted homes")) == sorted(homes)
            assert ["tracker", "aggregate"] in rows(page, "Settings")
            assert page.locator(".map span").first.is_visible()
            assert not page.evaluate(
                "[...document.querySelectorAll('.rows')].some(r => r.scrollWidth > r.clientWidth)"
            )
            keys = page.locator(".key.stroke", has_text="No control")
            assert len(set(keys.evaluate_all("keys => keys.map(key => key.className)"))) == 1


def test_violations_caused_and_preexisting_are_listed_apart(browser, path):
    case = Case.prepare(load_scenario(minutes=1, safety="none", as_is=True, min_voltage_pu=0.975))
    rising = replace(case.signal, values=np.full(30, -1.0), synthetic=False)
    run = simulate(case.but(rising))
    write_report(run, path)
    caused, before = (
        {v.element for v in vs} for vs in (run.violations, run.preexisting_violations)
    )
    assert caused and before
    with opened(browser, path) as page:
        assert verdicts(page) == ["Without the operator", f"{len(caused)} violations"]
        assert {row[0] for row in rows(page, "Violations caused")} == caused
        assert {row[0] for row in rows(page, "Pre-existing")} == before
        assert page.locator("path.map-broken").count() == len(caused)
        worse = {v.element for v, _ in run.worsened_violations}
        assert worse and {row[0] for row in rows(page, "Violations made worse")} == worse
        assert page.locator("path.map-worsened").count() == len(worse)
        assert page.locator("path.map-preexisting").count() == len(before - worse)
        assert rows(page, "Harm")[-1] == ["Total", *map(words.harm, run.total_harm)]
        assert run.added[0].element in page.inner_text(".notice")
        ranges = run.summary["voltage_ranges"]
        lowest = [f"{ranges[name]['lowest_pu']:.4f}" for name in ("controlled", "uncontrolled")]
        assert ["Lowest in any tick, p.u.", *lowest] in rows(page, "Voltages by ANSI")
        hottest = run.summary["hottest_transformers"][0]["element"]
        assert rows(page, "Service transformers by IEEE")[0][0] == hottest
        cycles = run.summary["cycles_per_hour"]["uncontrolled"]
        assert f"{cycles:.1f} with no control" in page.inner_text(".tiles")
        assert (
            page.locator("[data-figure=worst-undervoltage] h3").inner_text().split()[-1] in caused
        )
        assert page.locator(".badge").count() == 0


@pytest.mark.parametrize(("kind", "pick"), [("line", max), ("undervoltage", min)])
def test_the_worst_constraint_is_the_one_pushed_furthest_without_safety(run, kind, pick):
    exposed = [v for v in run.caused(run.unprotected) if v.kind == kind]
    assert worst(run, kind, standings(run)).point == pick(exposed, key=lambda v: v.worst).point


def test_a_preexisting_violation_is_the_worst_where_control_broke_nothing(run):
    idle = replace(run, recording=run.unprotected, uncontrolled=run.unprotected)
    [line] = [v for v in idle.preexisting_violations if v.kind == "line"]
    assert worst(idle, "line", standings(idle)).point == line.point


class Meddler:
    """Holds the feeder's first device for its first meter, and raises an alarm."""

    def __init__(self, territory):
        pass

    def decide(self, situation):
        decision = Decision.free(len(situation.fleet))
        decision.hold[0], decision.reason[0] = 1, 0
        return replace(decision, alarms=(Alarm("comfort", HOSTILE, f"alarm{HOSTILE}"),))


def test_hostile_names_stay_text(browser, path):
    feeder = builtin_feeder()
    meters = tuple(replace(m, name=f"meter{HOSTILE}{n}") for n, m in enumerate(feeder.meters))
    homes = [meter.name for meter in meters for _ in range(meter.houses)]
    devices = tuple(Device(f"home{HOSTILE}{n}", meter) for n, meter in enumerate(homes))
    feeder = replace(feeder, name=f"feeder{HOSTILE}", meters=meters, devices=devices)
    signal = replace(synthetic_signal(0.2, 0), label=f"signal{HOSTILE}\udcff")
    scenario = load_scenario(minutes=0.2, column=f"column{HOSTILE}")
    noted = replace(feeder, notes=(f"note{HOSTILE}",))
    case = Case.build(scenario, signal, np.full(6, 32.0), [noted])
    case = replace(case, sites=(replace(case.sites[0], changes=(f"change{HOSTILE}",)),))
    write_report(simulate(case, controller=Meddler), path)
    with opened(browser, path, 360) as page:
        text = page.text_content("body")
        for place in ("feeder", "meter", "home", "signal", "column", "note", "change", "alarm"):
            assert place + HOSTILE in text
        assert HOSTILE in page.title()
        assert page.locator("script, [onerror]").count() == 0


def test_each_of_several_feeders_has_its_own_map():
    run = simulate(load_scenario(feeder=["builtin"] * 2, minutes=0.2), controller=Meddler)
    meter = run.case.sites[0].feeder.meters[0].name
    for number in (0, 1):
        drawing = feeder_map(run, number, standings(run), [])
        assert drawing.layers["held"].count("M") == 1
        guarded = [marker for marker in drawing.markers if marker.standing == "guarded"]
        assert [marker.path for marker in guarded] == [drawing.layers["held"]]
        assert f"f{number + 1}/{meter}" in guarded[0].tip


def test_a_stopped_run_says_so_however_short(run, browser, path):
    loop = make_loop(run.case, [NoSafety()])
    for ticks in (0, 1, 2):
        while loop.plant.recording.ticks < ticks:
            loop.step()
        write_report(replace(run, recording=loop.plant.recording, stopped="the broker died"), path)
        with opened(browser, path) as page:
            assert f"Stopped after {ticks} of 300 ticks: the broker died" in page.inner_text("main")
            assert (page.locator("figure").count() > 0) == (ticks > 0)
            assert ("No violations" in page.inner_text("main")) == (ticks > 0)
            assert "With the operator" not in verdicts(page)


def test_a_huge_fleets_restrictions_are_cut_short_and_say_so():
    homes = run_tables.MOST_HOMES + 1
    restrictions = [(f"d{n}", "line", 2.0 + n) for n in range(homes)]
    restrictions += [("d0", f"meter{n}", 1e6 * n) for n in range(1, 5)]
    causes, by_home = run_tables.restriction_tables(SimpleNamespace(restrictions=restrictions.copy))
    assert len(by_home.rows) == run_tables.MOST_HOMES
    assert "restrictions.csv" in by_home.caption
    home, _, because = by_home.rows[0]
    assert home == "d0" and because.startswith("meter4 (") and because.endswith("and 2 more")
    assert causes.rows[0][:2] == ("line", f"{homes:,}")
