import pytest

from feedersafe.errors import InputError
from simulator.study import Variant, choose_variants


def test_table_starts_with_the_papers_six_rows_and_their_figures():
    variants = choose_variants(sets=["effect"])
    assert [(v.strategy, v.comm, v.paper.rms_error_pct) for v in variants[:6]] == [
        ("Benchmark", False, 1.37),
        ("Benchmark", True, 1.28),
        ("Strategy I", False, 0.72),
        ("Strategy I", True, 0.70),
        ("Strategy II", False, 0.10),
        ("Strategy II", True, 0.10),
    ]
    assert [v.safety for v in variants[6:]] == ["online"] * 6 + ["none"] * 6


def test_only_the_papers_operators_get_a_row_for_each_way_to_pick_sets():
    variants = choose_variants(["aggregate"], comm=True)
    controllers = ["block by effect", "block by distance", "online", "none"]
    assert [variant.controller for variant in variants] == controllers
    assert variants[0].paper == variants[1].paper
    assert choose_variants(["aggregate"], comm=True, sets=["distance"]) == variants[1:]


def test_any_tracker_combines_with_any_safety_controller():
    variants = choose_variants(["pi"], ["mode-count", "paper", "block"], comm=True, sets=["effect"])
    assert variants == [Variant("pi", "block", True), Variant("pi", "mode-count", True)]
    assert variants[1].paper.rms_error_pct is None


def test_unknown_name_is_refused():
    with pytest.raises(InputError, match=r"--tracker .PID.: should be one of pi, aggregate, stack"):
        choose_variants(["PID"])
