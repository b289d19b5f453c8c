"""Small models in `tests/cases/feeders`, each with what GridLAB-D 6.0 or OpenDSS makes of it."""

from pathlib import Path

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.feeder import read_feeder
from feedersafe.powerflow import Network
from feedersafe.powerflow.survey import survey
from tests.feedersafe.feeder.models import voltages

pytestmark = pytest.mark.usefixtures("in_process")

CASES = Path(__file__).parents[2] / "cases/feeders"


@pytest.mark.parametrize(
    ("case", "houses", "voltage_pu"),
    [
        ("glm-centre-tap-208", 3, 0.9829),
        ("glm-environment-variable", 3, 0.99413),
        ("glm-no-swing", 3, 0.99413),
        ("glm-schedule-load", 3, 0.99413),
        ("dss-isolated-load", 3, 0.99425),
        ("dss-island-isource", 3, 0.9961),
        ("dss-loadshape-dblfile", 8, 0.9855),
        ("dss-pv-negative-load", 3, 0.9974),
        ("dss-reversible-regulator", 8, 1.0124),
    ],
)
def test_solve_and_check_give_the_programs_own_voltage(monkeypatch, case, houses, voltage_pu):
    monkeypatch.setenv("PARTS", ".")
    feeder = read_feeder(next((CASES / case).glob("town.*")))
    found = survey(feeder, "fast")
    assert feeder.houses == houses
    assert [*voltages(feeder).values(), found.voltages[0].value] == pytest.approx(
        [voltage_pu] * 2, abs=6e-5
    )
    assert not found.violations
    assert not found.notes


def test_loads_of_1_kw_at_50_hz_are_a_house_each_at_230_v():
    feeder = read_feeder(CASES / "dss-1kw-homes/street.dss", place_homes=True)
    assert [(meter.houses, meter.base_v) for meter in feeder.meters] == [(1, 230)] * 3
    assert feeder.voltage_limits_pu == (0.9, 1.1)
    assert survey(feeder).voltages[0].value == pytest.approx(voltages(feeder)["no1"] * 240 / 230)


@pytest.mark.parametrize("engine", ["fast", "opendss"])
def test_on_four_wires_a_voltage_is_measured_across_the_load(engine):
    feeder = read_feeder(CASES / "dss-neutral-undervoltage/lane.dss")
    (red,) = survey(feeder, engine).violations["undervoltage"]
    assert (red.element, red.value) == ("red", pytest.approx(203.04 / 230, abs=1e-4))
    assert voltages(feeder)["red"] * feeder.meters[0].file_base_v == pytest.approx(203.04, abs=0.02)
    # In a run, the homes' own current returns by the neutral too, and sensitivities know it.
    network, kva = Network(feeder, engine), np.array([m.planning_kva for m in feeder.meters])
    before = network.solve(kva).values
    assert before[0] == pytest.approx(red.value, abs=1e-4)
    step = np.array([0.2, 0, 0])
    expected = network.linearise(kva, 1.0).apply(step)[:3]
    assert (network.solve(kva + step).values - before)[:3] == pytest.approx(expected, rel=0.03)


def test_a_nominal_voltage_left_at_the_primarys_is_solved_with_a_note():
    feeder = read_feeder(CASES / "glm-nominal-current/town.glm")
    assert survey(feeder).voltages[0].value == pytest.approx(276.08 / 277.13, abs=1e-4)
    assert any("nominal_voltage left at the primary's" in note for note in feeder.notes)


def test_any_other_wrong_nominal_voltage_is_named_as_the_cause(tmp_path):
    text = (CASES / "glm-nominal-current/town.glm").read_text()
    (tmp_path / "town.glm").write_text(text.replace("7200; constant", "2400; constant"))
    with pytest.raises(
        InputError, match=r"shop.A gets 27\d V .* 2400 V. Check its nominal_voltage"
    ):
        survey(read_feeder(tmp_path / "town.glm"))


def test_a_source_at_another_frequency_than_its_circuit_is_refused_by_name():
    with pytest.raises(InputError, match=r"street.dss:2: .*`Set DefaultBaseFrequency=50` before"):
        read_feeder(CASES / "dss-50hz/street.dss")
