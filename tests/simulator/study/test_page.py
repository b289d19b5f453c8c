from simulator.study.page import write_study_report
from simulator.study.results import Result, Study
from tests.simulator.report.pages import drawn, opened, rows, verdicts


def test_the_page_has_the_table_the_papers_figures_and_the_shown_trial(run, browser, tmp_path):
    guarded = Result.of(1, run).model_copy(update={"tracker": "stack", "worsened_violations": 2})
    results = [guarded]
    for trial, violations in ((1, 7), (2, 0)):
        changes = {"trial": trial, "safety": "none", "violations": violations}
        results.append(guarded.model_copy(update=changes))
    variants = tuple(dict.fromkeys(result.variant for result in results))
    study = Study("<b>title</b>", variants, tuple(results), ("<i>note</i>",), shown_trial=1)
    write_study_report(study, [run], path := tmp_path / "report.html")
    with opened(browser, path, 360) as page:
        assert page.inner_text("h1") == "Study: <b>title</b>"
        assert verdicts(page)[1::2] == ["7 violations", "2 violations made worse"]
        assert "in 1 of 2 runs" in page.locator(".verdicts").first.inner_text()
        assert rows(page, "Results") == study.table()[1]
        assert len(rows(page, "Runs")) == 3
        bars = page.locator(".bars").first.locator(".bar").all_inner_texts()
        assert bars == [f"{guarded.rms_error_pct:.2f}", "0.10"]
        assert set(drawn(page)) >= {"tracking", "bin", "worst-line", "worst-undervoltage", "map"}
        assert ["<i>note</i>"] in rows(page, "Notes")


def test_a_study_with_no_results_yet_gives_no_verdict(tmp_path):
    write_study_report(Study("empty", (), ()), [], path := tmp_path / "report.html")
    page = path.read_text("utf-8")
    assert "Study: empty" in page
    assert "No violations" not in page
