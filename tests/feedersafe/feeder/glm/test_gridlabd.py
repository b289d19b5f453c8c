"""Models solved here and by GridLAB-D itself."""

from datetime import datetime

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.powerflow import Network
from feedersafe.powerflow.meter_loads import MeterLoads
from tests.feedersafe.feeder.models import GLM, changed, notes, read, save, voltages

CLOCK = """\
clock { timezone EST+5EDT; starttime '2020-07-16 13:00:00'; stoptime '2020-07-17 13:00:00'; }
module tape;
object recorder { parent home; property voltage_1; interval 300; file out.csv; }
"""
SCHEDULE = """\
schedule use {
    summer { * 13 * 6-8 1-5 0.8; 0-29 14 * 6-8 1-5 0.3; # a remark
        30-59 14 * 6-8 1-5 1.4
    }
    night { * 22-5 * * * 0.1; }
}
"""
TAPE = "# kW and kvar\n2020-07-16 13:00:00,9000+2000j\n+1h,3000-500j\n+30m,14000+0j\n"
PLAYER = "object player { parent panel; property power_12; file tape.csv; loop 20; }\n"
NAMED = "class player { double value; }\nobject player { name ami; file real.csv; }\n"
HOME = "object triplex_node { name panel; parent home; phases AS; power_12 10800+0j; }\n"
LOAD = "object triplex_load {{ name panel; parent home; phases AS; nominal_voltage 120; {} }}\n"
TIMES = ["2020-07-16T14:10:00", "2020-07-16T14:40:00", "2020-07-16T23:10:00"]


def gridlabd_voltages(path, times=()):
    gridlabd = pytest.importorskip("gridlabd")
    engine = gridlabd.GridLabD()
    engine.set_working_directory(str(path.parent))
    engine.load(path.name)
    found = []
    for time in ["2020-07-16T13:05:00", *times]:
        engine.step_to(time)
        legs = (engine.get_property("home", f"voltage_{leg}")[1] for leg in "12")
        found.append(sum(map(abs, legs)) / 240)
    engine.exit_gld()
    return found


@pytest.mark.parametrize(
    "loads",
    [
        LOAD.format("base_power_12 use*9000+500; power_pf_12 0.9; power_fraction_12 1;")
        + "object load { parent pole; phases ABCN; nominal_voltage 7200;"
        " constant_power_A_real use*900000; constant_power_A_reac use*100000; }\n",
        HOME + PLAYER,
        NAMED + LOAD.format("constant_power_12_real ami.value*1000; constant_power_1 -2000;"),
    ],
)
def test_loads_follow_schedules_and_players_as_in_gridlabd(tmp_path, loads):
    save(tmp_path, TAPE, "tape.csv")
    save(tmp_path, "2020-07-16 12:00:00,4\n2020-07-16 14:30:00,12\n+2h,1\n", "real.csv")
    text = CLOCK + SCHEDULE + changed(GLM, HOME, loads)
    feeder = read(tmp_path, text)
    network, meters = Network(feeder), MeterLoads(feeder, np.zeros(0, int), 1, 1)
    found = [voltages(feeder)["home"]]
    for when in map(datetime.fromisoformat, TIMES):
        network.set_time(when)
        found.append(network.solve(meters.at(when).other_kva(np.zeros(0))).values[0])
    assert found == pytest.approx(gridlabd_voltages(save(tmp_path, text), TIMES), abs=3e-4)
    assert np.ptp(found) > 0.01


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("7200; secondary_voltage 120", "14400; secondary_voltage 240"),
        ("7200; secondary_voltage 120", "7620; secondary_voltage 124"),
        ("ABCN; nominal_voltage 7200; }", "ABCN; nominal_voltage 7200; voltage_A 7500+0j; }"),
        ("powerA_rating 25;", ""),
        ("NR; }\nobject node { name head; bustype SWING;", "FBS; }\nobject node { name head;"),
    ],
)
def test_voltage_bases_and_the_source_are_gridlabds(tmp_path, old, new):
    text = CLOCK + changed(GLM, old, new)
    expected = gridlabd_voltages(save(tmp_path, text))
    assert [voltages(read(tmp_path, text))["home"]] == pytest.approx(expected, abs=3e-4)


def test_a_tape_of_another_year_is_matched_by_month_and_day(tmp_path):
    save(tmp_path, TAPE, "tape.csv")
    ((_, shape), *_) = read(tmp_path, CLOCK + GLM + PLAYER).meters[0].terms
    assert shape.at(datetime(2031, 7, 16, 14, 10)) == 3000


def test_another_property_on_a_schedule_keeps_its_first_value(tmp_path):
    feeder = read(tmp_path, CLOCK + SCHEDULE + changed(GLM, "length 5280", "length use*6600"))
    assert voltages(feeder) == pytest.approx(voltages(read(tmp_path, GLM)))
    assert "length keeps the value that it has at the clock's start: main" in notes(feeder)


@pytest.mark.parametrize(
    ("before", "cause"),
    [
        (SCHEDULE, "the model has no start"),
        (CLOCK, "nor a schedule or a player that the model defines"),
        (CLOCK + "schedule use {\n* 25 * * * 1; }", r":5: '\* 25 \* \* \* 1' is not `minute hour"),
    ],
)
def test_a_scheduled_load_with_no_value_is_refused_with_the_cause(tmp_path, before, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, before + changed(GLM, "10800+0j", "use*9000"))


def test_two_nodes_that_could_be_the_source_are_named(tmp_path):
    tie = "object node { name other; phases A; } object switch { from other; to pole; phases A; }"
    with pytest.raises(InputError, match="each of head, other could be the source"):
        read(tmp_path, changed(GLM, "bustype SWING;", "") + tie)


def test_a_tape_with_decimal_commas_is_not_misread(tmp_path):
    save(tmp_path, "2020-07-16 13:00:00;9000,5\n", "tape.csv")
    feeder = read(tmp_path, CLOCK + GLM + PLAYER)
    assert feeder.meters[0].planning_kva == 10.8
    assert "tape.csv:1: a comma must stand between" in notes(feeder)


@pytest.mark.parametrize("volts", ["124", "240"])
def test_a_base_power_is_at_the_nominal_voltage_as_written(tmp_path, volts):
    load = LOAD.format("base_power_12 9000; impedance_fraction_12 1; impedance_pf_12 0.9;")
    text = CLOCK + changed(
        changed(GLM, HOME, load), "nominal_voltage 120", f"nominal_voltage {volts}"
    )
    expected = gridlabd_voltages(save(tmp_path, text))
    assert [voltages(read(tmp_path, text))["home"]] == pytest.approx(expected, abs=3e-4)
