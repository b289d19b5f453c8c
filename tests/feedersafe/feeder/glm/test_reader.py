import re

import numpy as np
import pytest

from feedersafe.errors import InputError, PowerFlowError
from feedersafe.powerflow.survey import survey
from tests.feedersafe.feeder.models import GLM, branch, changed, notes, read, voltages

CAPACITOR = """object capacitor { name bank; parent pole; phases ABCN; phases_connected AB;
    capacitor_A 0.1 MVAr; capacitor_B 0.1 MVAr; pt_phase B; switchA CLOSED; %s }"""
VOLT = "control VOLT; voltage_set_low 7100; voltage_set_high 7300; time_delay 5; dwell_time 2;"
REGULATOR = """object node { name out; phases ABCN; }
object regulator { name reg; phases ABC; from head; to out; sense_node pole;
    configuration object regulator_configuration { band_width 2; time_delay 30; %s }; }"""


def line_code(feeder, part):
    rows = re.search(rf"{part}matrix=\[(.*?)\]", "\n".join(feeder.script))[1]
    return [float(value) for value in rows.replace("|", " ").split()]


def with_regulator(settings):
    return changed(GLM, "from head; to pole", "from out; to pole") + REGULATOR % settings


def test_overhead_impedance_matches_kerstings_example_4_1(tmp_path):
    feeder = read(tmp_path, GLM)
    resistance = [0.4576, 0.1560, 0.4666, 0.1535, 0.1580, 0.4615]
    reactance = [1.0780, 0.5017, 1.0482, 0.3849, 0.4236, 1.0651]
    assert line_code(feeder, "r") == pytest.approx(resistance, abs=2e-4)
    assert line_code(feeder, "x") == pytest.approx(reactance, abs=2e-4)


def test_overhead_capacitance_matches_kerstings_example_5_1(tmp_path):
    text = changed(GLM, "NR;", "NR; line_capacitance TRUE;")
    text = text.replace("name wire;", "name wire; diameter 0.721;")
    text = text.replace("name neutral;", "name neutral; diameter 0.563;")
    heights = "distance_AE 29; distance_BE 29; distance_CE 29; distance_NE 25; distance_AB"
    microsiemens = 0.377 * np.array(
        line_code(read(tmp_path, text.replace("distance_AB", heights)), "c")
    )
    assert microsiemens[:3] == pytest.approx([5.6711, -1.8362, 5.9774], abs=0.005)


def underground(cable, phases, configuration):
    text = changed(GLM, "object overhead_line {", "object underground_line {")
    text = changed(text, "name main; phases ABCN", f"name main; phases {phases}")
    return changed(text, "configuration crossarm;", "configuration buried;") + (
        f"object underground_line_conductor {{ name cable; {cable} }}"
        f"object line_configuration {{ name buried; conductor_A cable; {configuration} }}"
    )


def test_concentric_neutral_cable_matches_ieee_13_configuration_606(tmp_path):
    cable = """outer_diameter 1.29; conductor_gmr 0.0171; conductor_resistance 0.41;
        neutral_gmr 0.00208; neutral_resistance 14.87;
        neutral_diameter 0.0641; neutral_strands 13;"""
    rest = """conductor_B cable; conductor_C cable;
        spacing object line_spacing { distance_AB 6 in; distance_BC 6 in; distance_AC 1; };"""
    feeder = read(tmp_path, underground(cable, "ABC", rest))
    assert line_code(feeder, "r")[:3] == pytest.approx([0.7982, 0.3192, 0.7891], abs=1e-3)
    assert line_code(feeder, "x")[:3] == pytest.approx([0.4463, 0.0328, 0.4041], abs=1e-3)


def test_tape_shielded_cable_matches_kerstings_example_4_4(tmp_path):
    cable = """conductor_gmr 0.0111; conductor_resistance 0.97;
        shield_gmr 0.0363; shield_resistance 4.2785;"""
    rest = """spacing object line_spacing { distance_AN 3 in; }; conductor_N object
        underground_line_conductor { conductor_gmr 0.01113; conductor_resistance 0.607; };"""
    feeder = read(tmp_path, underground(cable, "AN", rest))
    assert line_code(feeder, "r") + line_code(feeder, "x") == pytest.approx(
        [1.3219, 0.6743], abs=2e-3
    )


def test_a_given_impedance_matrix_is_used(tmp_path):
    matrix = "z11 1+2j; z22 3+4j Ohm/mile; z33 5+6j; z12 0.1+0.2j; name crossarm;"
    feeder = read(tmp_path, changed(GLM, "name crossarm;", matrix))
    assert line_code(feeder, "x") == [2, 0.2, 4, 0, 0, 6]
    assert branch(feeder, "main").rating is None


def test_a_meter_gathers_its_children_and_gets_a_house_for_each_2700_va(tmp_path):
    feeder = read(tmp_path, GLM + "object triplex_load { parent panel; constant_power_1 2.7 kW; }")
    (meter,) = feeder.meters
    assert (meter.name, meter.planning_kva, meter.houses) == ("home", 13.5, 5)
    assert len(feeder.own_loads) == 2


def test_house_objects_set_the_number_of_houses(tmp_path):
    assert read(tmp_path, GLM + "object house:..3 { parent home; }").houses == 3


@pytest.mark.parametrize(
    ("load", "exponent"),
    [
        ("constant_power_12 10800", 0),
        ("constant_current_12 45", 1),
        ("constant_impedance_12 5.333333", 2),
        ("base_power_12 10.8 kVA; impedance_fraction_12 1", 2),
    ],
)
def test_a_load_follows_its_voltage_as_its_model_says(tmp_path, load, exponent):
    text = changed(GLM, "triplex_node { name panel", "triplex_load { name panel")
    feeder = read(tmp_path, changed(text, "power_12 10800+0j", load))
    voltage = voltages(feeder)["home"]
    fixed = read(tmp_path, changed(GLM, "10800+0j", str(10800 * voltage**exponent)))
    assert feeder.meters[0].planning_kva == pytest.approx(10.8)
    assert voltages(fixed)["home"] == pytest.approx(voltage, abs=1e-6)


@pytest.mark.parametrize(
    ("connection", "phases"),
    [("WYE_WYE", "ABC"), ("WYE_WYE", "AC"), ("WYE_WYE", "B"), ("DELTA_GWYE", "ABC")],
)
def test_a_transformer_has_gridlabds_ohms_on_any_number_of_phases(tmp_path, connection, phases):
    loads = "".join(f"constant_impedance_{phase} 4.608;" for phase in phases)
    text = f"""module powerflow {{ solver_method NR; }}
    object node {{ name a; bustype SWING; phases ABC; nominal_voltage 7199.558; }}
    object load {{ name b; phases {phases}; {loads} }}
    object transformer {{ from a; to b; phases {phases}; configuration object
        transformer_configuration {{ connect_type {connection}; power_rating 500; resistance 0.1;
        primary_voltage 12470; secondary_voltage 480; }}; }}"""
    # 0.1 × 480² / 500 kVA is a hundredth of the load's ohms.
    assert list(voltages(read(tmp_path, text)).values()) == pytest.approx(
        [1 / 1.01] * len(phases), abs=1e-5
    )


def test_a_line_written_backwards_points_away_from_the_source(tmp_path):
    assert read(tmp_path, changed(GLM, "from head; to pole", "from pole; to head")) == read(
        tmp_path, GLM
    )


def test_what_an_open_switch_cuts_off_is_left_out_and_named(tmp_path):
    switch = """object switch { name s; from pole; to far; phases AB; phase_B_state OPEN; }
    object load { name far; phases AB; constant_power_A 1000; constant_power_B 1000; }
    object fuse { from pole; to island; phases A; status OPEN; } object node { name island; }"""
    feeder = read(tmp_path, GLM + switch)
    assert branch(feeder, "s").phases == "A"
    assert [point.name for point in feeder.load_points] == ["shop.A", "far.A"]
    assert "does not reach are left out: far" in notes(feeder)
    assert "does not reach are left out: island" in notes(feeder)


def test_an_unbalanced_source_keeps_each_phases_voltage(tmp_path):
    raised = changed(GLM, "bustype SWING;", "bustype SWING; voltage_A 7344+0d;")
    gain = voltages(read(tmp_path, raised))["home"] - voltages(read(tmp_path, GLM))["home"]
    assert gain == pytest.approx(0.02, abs=5e-4)


def test_regulator_settings_become_primary_volts_and_ohms(tmp_path):
    settings = """Control LINE_DROP_COMP; band_center 122; power_transducer_ratio 60; tap_pos_B 3;
        current_transducer_ratio 100; compensator_r_setting_B 3; compensator_x_setting_B 9;"""
    second = read(tmp_path, with_regulator(settings)).regulators[1]
    assert (second.node, second.low_v, second.high_v, second.tap) == (2, 7260, 7380, 3)
    assert second.compensation_ohm == pytest.approx(1.8 + 5.4j)


def test_a_ganged_regulator_senses_one_phase_of_a_remote_node(tmp_path):
    settings = "Control REMOTE_NODE; band_center 7400; control_level BANK; PT_phase C;"
    (regulator,) = read(tmp_path, with_regulator(settings)).regulators
    assert (regulator.bus, regulator.node) == ("pole", 3)


@pytest.mark.parametrize(("kind", "ratio"), [("A", 1.05), ("B", 1 / 0.95)])
def test_a_manual_regulator_holds_its_tap(tmp_path, kind, ratio):
    feeder = read(tmp_path, with_regulator(f"Control MANUAL; Type {kind}; tap_pos_A 8;"))
    gain = voltages(feeder)["home"] - voltages(feeder, controls=False)["home"]
    assert gain == pytest.approx(ratio - 1, abs=1e-3)


@pytest.mark.parametrize(("level", "nodes"), [("INDIVIDUAL", [1, 2]), ("BANK", [2, 2])])
def test_capacitor_units_sense_their_own_phase_or_the_banks(tmp_path, level, nodes):
    units = read(tmp_path, GLM + CAPACITOR % f"{VOLT} control_level {level};").capacitors
    assert [unit.node for unit in units] == nodes
    assert [(unit.closed, unit.low, unit.delay_s) for unit in units] == [
        (True, 7100, 7),
        (False, 7100, 7),
    ]


def test_a_voltage_controlled_capacitor_with_no_set_points_stays_open(tmp_path):
    feeder = read(tmp_path, GLM + CAPACITOR % "control VOLT;")
    assert [(unit.control, unit.closed) for unit in feeder.capacitors] == [("fixed", False)] * 2


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        ("object inverter { name pv; parent home; }", r":36: class inverter is not supported.*pv"),
        (
            "object player { parent shop; property constant_power_A; }",
            "players that cannot be followed",
        ),
        ("object load { name m; parent pole; motor_hp 5; }", "property motor_hp of load.*: m"),
        (CAPACITOR % "control VAR;", "control VAR is not supported"),
    ],
)
def test_what_is_not_supported_is_named(tmp_path, extra, named):
    assert re.search(named, notes(read(tmp_path, GLM + extra)))


def test_an_unsupported_link_is_refused(tmp_path):
    with pytest.raises(InputError, match="drive is a vfd, a link that is not supported"):
        read(tmp_path, GLM + "object vfd { name drive; from head; to pole; }")


def test_too_much_load_is_an_error_and_not_a_result(tmp_path):
    with pytest.raises(PowerFlowError):
        voltages(read(tmp_path, changed(GLM, "10800+0j", "900 kW")))


def test_survey_lists_what_is_already_broken(tmp_path):
    found = survey(read(tmp_path, changed(GLM, "10800+0j", "50 kW")))
    listed = {kind: [each.element for each in broken] for kind, broken in found.violations.items()}
    assert listed == {"transformer": ["xfmr"], "undervoltage": ["home"]}
