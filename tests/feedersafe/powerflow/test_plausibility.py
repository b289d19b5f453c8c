import pytest

from feedersafe.powerflow.survey import meter_voltages, reading_doubts, survey
from tests.feedersafe.feeder.conftest import in_process  # noqa: F401
from tests.feedersafe.feeder.models import DSS, GLM, changed, notes, read

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (changed(GLM, "primary_voltage 7200", "primary_voltage 12470"), "transformer xfmr"),
        (changed(GLM, "secondary_voltage 120", "secondary_voltage 208"), "transformer xfmr"),
        (changed(DSS, "kvs=[7.2 0.12", "kvs=[12.47 0.12"), "transformer Xfmr"),
    ],
)
def test_a_voltage_off_by_root_3_is_doubted_with_its_place(tmp_path, text, said):
    feeder = read(tmp_path, text)
    for (note,) in (survey(feeder).notes, reading_doubts(feeder, meter_voltages(feeder))):
        assert "probably misread" in note
        assert "factor of 1.73" in note
        assert said in note


def test_a_ratio_too_wrong_to_solve_is_named_by_the_reader(tmp_path):
    feeder = read(tmp_path, changed(GLM, "primary_voltage 7200", "primary_voltage 72000"))
    assert "beyond them: xfmr (secondary gets 12 V for 120 V)" in notes(feeder)


def test_a_rating_in_the_wrong_unit_is_doubted(tmp_path):
    (note,) = survey(read(tmp_path, changed(DSS, "normamps=140", "normamps=0.14"))).notes
    assert "Main.B carries 2" in note


def test_a_control_that_a_run_follows_differently_from_opendss_is_doubted(tmp_path):
    (note,) = survey(read(tmp_path, DSS + "RegControl.reg.vreg=120 r=0 x=0 ldc_z=20")).notes
    assert "with OpenDSS's own controls" in note
