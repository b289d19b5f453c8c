from dataclasses import replace

import pytest

from feedersafe.errors import InputError, PowerFlowError
from feedersafe.feeder.topology import Topology
from tests.feedersafe.feeder.models import (
    DSS,
    branch,
    changed,
    notes,
    opendss_voltages,
    read,
    save,
    voltages,
)

pytestmark = pytest.mark.usefixtures("in_process")

TIE = "New Line.tie bus1=pole.2 bus2=far.2 phases=1 switch=yes\n"
TIE += "New Load.far bus1=far.2 phases=1 kv=7.2 kw=500\n"


def test_a_pair_of_120_v_loads_is_one_meter(tmp_path):
    feeder = read(tmp_path, DSS)
    (meter,) = feeder.meters
    assert (meter.name, meter.nodes, meter.base_v, meter.houses) == ("Home", (1, 2), 120, 4)
    assert Topology(feeder).meter_phases == ("B",)
    assert [point.name for point in feeder.load_points] == ["Shop"]
    assert not any("home_" in line.lower() or "control" in line for line in feeder.script)


def test_branches_have_kinds_lengths_and_only_the_ratings_that_the_file_gives(tmp_path):
    feeder = read(tmp_path, DSS)
    assert [(b.name, b.kind, b.phases, round(b.length_m), b.rating) for b in feeder.branches] == [
        ("reg", "regulator", "B", 0, None),
        ("Main", "line", "B", 3219, 140),
        ("Xfmr", "transformer", "B", 0, 25),
        ("Drop", "triplex", "B", 30, None),
    ]
    assert "no rating is given for 1 of its triplex lines (Drop)" in notes(feeder)


def test_a_rating_that_equals_opendsss_default_counts_when_it_is_written(tmp_path):
    assert (
        branch(read(tmp_path, changed(DSS, "normamps=140", "normamps=400")), "Main").rating == 400
    )


def test_controls_are_in_primary_volts(tmp_path):
    feeder = read(tmp_path, DSS)
    (regulator,), (capacitor,) = feeder.regulators, feeder.capacitors
    assert (regulator.bus, regulator.node, regulator.low_v, regulator.high_v) == (
        "out",
        2,
        7380,
        7500,
    )
    assert regulator.compensation_ohm == pytest.approx(0.6 + 1.2j)
    assert (regulator.min_tap, regulator.max_tap, regulator.delay_s) == (-16, 16, 15)
    assert (capacitor.bus, capacitor.low, capacitor.high, capacitor.delay_s) == (
        "pole",
        7080,
        7560,
        45,
    )


@pytest.mark.parametrize(
    "extra",
    [
        "",
        "Set loadmult=1.5",
        "BatchEdit Load.home.* kw=9\nLoad.Shop.kvar=(100 2 *)",
        "New Load.twin like=Shop bus1=pole.2\nDisable Load.Home_2",
        "Transformer.reg.taps=[1 1.0125]\nSet controlmode=off",
        "New Generator.g bus1=pole.2 phases=1 kv=7.2 kw=100",
        "New LoadShape.s npts=2 mult=[400 500] useactual=yes\nLoad.Shop.yearly=s",
        "Load.Shop.xfkva=400\nSet allocationfactors=0.9",
        "Load.Shop.model=8 zipv=[0.3 0.3 0.4 0.3 0.3 0.4 0.5]",
        TIE + "Open Line.tie 2",
        TIE + "New SwtControl.s switchedobj=Line.tie switchedterm=1 state=open normal=open",
    ],
)
def test_both_scripts_agree_with_opendss_on_the_untouched_file(tmp_path, extra):
    feeder = read(tmp_path, DSS + extra)
    expected = opendss_voltages(save(tmp_path, DSS + extra), feeder.meters)
    assert voltages(feeder) == pytest.approx(expected, abs=1e-6)
    assert voltages(replace(feeder, as_written=())) == pytest.approx(expected, abs=1e-4)


def test_no_controls_means_tap_zero_and_capacitors_open(tmp_path):
    feeder = read(tmp_path, DSS)
    off = "set controlmode=off", "capacitor.cap.states=[0]"
    expected = opendss_voltages(save(tmp_path, DSS), feeder.meters, *off)
    assert voltages(feeder, controls=False) == pytest.approx(expected, abs=1e-5)


def test_loads_beyond_an_open_switch_are_named(tmp_path):
    assert "does not reach are left out: far" in notes(read(tmp_path, DSS + TIE + "Open Line.tie"))


def test_a_control_that_a_run_cannot_follow_is_named(tmp_path):
    feeder = read(tmp_path, changed(DSS, "type=voltage", "type=time"))
    assert feeder.capacitors[0].control == "fixed"
    assert "model.dss:8: capcontrol: type=time" in notes(feeder)


def test_names_with_spaces_are_kept_apart_from_syntax(tmp_path):
    text = changed(changed(DSS, "Transformer.reg", '"Transformer.my reg"'), "=reg ", '="my reg" ')
    assert voltages(read(tmp_path, text), False) == voltages(read(tmp_path, DSS), False)


def test_coordinates_are_read(tmp_path):
    save(tmp_path, "bus x y\nHEAD, 1, 2\npole 3 4 ! far\nelsewhere 5 6\n", "xy.csv")
    assert read(tmp_path, DSS + "BusCoords xy.csv").coordinates == {"head": (1, 2), "pole": (3, 4)}


def test_opendsss_own_objection_is_given_with_the_place(tmp_path):
    with pytest.raises(InputError, match=r"model.dss:6: OpenDSS refuses this: .*cable"):
        read(tmp_path, changed(DSS, "linecode=wire", "linecode=cable"))


def test_too_much_load_is_an_error_and_not_a_result(tmp_path):
    with pytest.raises(PowerFlowError):
        voltages(read(tmp_path, DSS + "Load.Shop.kw=9000 vminpu=0 vlowpu=0"))


THREE_WIRE = """\
Set DefaultBaseFrequency=50
Clear
New WireData.w rac=0.3 runits=km gmrac=0.7 gmrunits=cm radius=0.9 radunits=cm normamps=400
New Circuit.delta basekv=11
New LineGeometry.g nconds=3 nphases=3 units=m
~ cond=1 wire=w x=-1 h=9 cond=2 wire=w x=0 h=9 cond=3 wire=w x=1 h=9
New Transformer.sub buses=[sourcebus a] conns=[delta delta] kvs=[11 4.8] kvas=[2500 2500] xhl=6
New Transformer.r1 phases=1 buses=[a.1.2 b.1.2] conns=[delta delta] kvs=[4.8 4.8] xhl=1
New Transformer.r2 like=r1 buses=[a.3.2 b.3.2]
New RegControl.r1 transformer=r1 winding=2 vreg=122 ptratio=40
New Line.jumper phases=1 bus1=a.2 bus2=b.2 r1=1e-3 r0=1e-3 x1=0 x0=0
New Line.main bus1=b bus2="far end" geometry=g length=2 units=km
New Transformer.ct phases=1 windings=3 buses=["far end.2.3" s.1.0 s.0.2] conns=[delta wye wye]
~ kvs=[4.8 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Load.house phases=1 bus1=s.1.2 kv=0.24 kw=20
New Transformer.lv buses=["far end" lv] conns=[delta wye] kvs=[4.8 0.416] kvas=[200 200]
New Load.flat phases=1 bus1=lv.3 kv=0.23 kw=6
Set voltagebases=[11 4.8 0.416 0.208]
CalcVoltageBases
"""


def test_a_three_wire_feeder_at_50_hz_with_open_delta_regulators(tmp_path):
    feeder = read(tmp_path, THREE_WIRE)
    expected = opendss_voltages(save(tmp_path, THREE_WIRE), feeder.meters)
    assert voltages(feeder) == pytest.approx(expected, abs=1e-6)
    assert voltages(replace(feeder, as_written=())) == pytest.approx(expected, abs=0.01)
    assert [(m.nodes, m.base_v) for m in feeder.meters] == [((1, 2), 120), ((3,), 230)]
    assert Topology(feeder).meter_phases == ("BC", "C")
    assert branch(feeder, "main").rating == 400
    assert "line-to-line voltage is sensed" in notes(feeder)


@pytest.mark.parametrize(
    ("extra", "note"),
    [
        ("Open Load.extra 1", "opened are left out: extra"),
        ("Open Load.extra 1 2", "opened are left out: extra"),
        ("Load.extra.bus1=nowhere.1.2 conn=delta model=2", "does not reach are left out: extra"),
        ("Load.extra.bus1=pole.2.3 conn=delta kv=12.47", "does not reach are left out: extra"),
        (
            "Load.extra.bus1=b.1.2 conn=delta model=2\nNew Line.island bus1=a bus2=b c1=0 c0=0",
            "does not reach are left out: extra",
        ),
    ],
)
def test_a_load_that_is_cut_off_is_left_out(tmp_path, extra, note):
    feeder = read(tmp_path, DSS + "New Load.extra bus1=home.1.2 phases=1 kv=0.24 kw=30\n" + extra)
    assert voltages(feeder) == pytest.approx(voltages(read(tmp_path, DSS)), abs=1e-4)
    assert (feeder.houses, len(feeder.load_points)) == (4, 1)
    assert note in notes(feeder)


def test_a_load_with_one_phase_opened_keeps_the_others(tmp_path):
    feeder = read(tmp_path, DSS + "New Load.mill bus1=head kv=12.47 kw=300\nOpen Load.mill 1 2")
    assert {p.name: p.planning_kva.real for p in feeder.load_points if p.bus == "head"} == {
        "mill.A": 100,
        "mill.C": 100,
    }


@pytest.mark.parametrize(
    "change",
    [
        "Transformer.reg.buses=[out.2 head.2]\nRegControl.reg.reversible=yes",
        "Transformer.reg.buses=[out.2 head.2]\nRegControl.reg.reversible=yes revneutral=yes",
        "RegControl.reg.reversible=yes",
        "RegControl.reg.cogen=yes\nNew Generator.g bus1=pole.2 phases=1 kv=7.2 kw=600 pf=1",
    ],
)
def test_a_regulator_takes_the_settings_for_the_direction_of_its_power(tmp_path, change):
    feeder = read(tmp_path, f"{DSS}RegControl.reg.revvreg=117 revband=1 revr=2\n{change}")
    assert voltages(replace(feeder, as_written=())) == pytest.approx(voltages(feeder), abs=0.007)


def test_50_hz_may_be_set_after_a_circuit_that_has_it(tmp_path):
    text = changed(DSS, "basekv=12.47", "basekv=12.47 frequency=50") + "Set frequency=50"
    feeder = read(tmp_path, text)
    expected = opendss_voltages(save(tmp_path, text), feeder.meters)
    assert voltages(feeder) == pytest.approx(expected, abs=1e-6)
    assert voltages(replace(feeder, as_written=())) == pytest.approx(expected, abs=1e-3)
