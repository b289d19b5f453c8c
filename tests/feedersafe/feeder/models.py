"""Small models to change and read."""

from feedersafe.feeder import read_feeder
from feedersafe.powerflow.survey import meter_voltages

GLM = """\
module powerflow { solver_method NR; }
object node { name head; bustype SWING; phases ABCN; nominal_voltage 7200; }
object node { name pole; phases ABCN; nominal_voltage 7200; }
object overhead_line_conductor {
    name wire; geometric_mean_radius 0.0244; resistance 0.306; rating.summer.continuous 530;
}
object overhead_line_conductor { name neutral; geometric_mean_radius 0.00814; resistance 0.592; }
object line_spacing:7 {
    distance_AB 2.5; distance_BC 4.5; distance_AC 7.0;
    distance_AN 5.656854; distance_BN 4.272002; distance_CN 5.0;
}
object line_configuration {
    name crossarm; spacing line_spacing:7;
    conductor_A wire; conductor_B wire; conductor_C wire; conductor_N neutral;
}
object overhead_line {
    name main; phases ABCN; from head; to pole; length 5280; configuration crossarm;
}
object load { name shop; parent pole; phases ABCN; constant_power_A 270000+0j; }
object transformer_configuration {
    name can; connect_type SINGLE_PHASE_CENTER_TAPPED; power_rating 25; powerA_rating 25;
    primary_voltage 7200; secondary_voltage 120; resistance 0.012; reactance 0.018;
}
object transformer { name xfmr; phases AS; from pole; to secondary; configuration can; }
object triplex_node { name secondary; phases AS; nominal_voltage 120; }
object triplex_line_conductor { name aa; geometric_mean_radius 0.0111; resistance 0.97; }
object triplex_line_configuration {
    name twisted; conductor_1 aa; conductor_2 aa; conductor_N aa;
    insulation_thickness 0.08; diameter 0.368;
}
object triplex_line {
    name drop; phases AS; from secondary; to home; length 100; configuration twisted;
}
object triplex_meter { name home; phases AS; nominal_voltage 120; }
object triplex_node { name panel; parent home; phases AS; power_12 10800+0j; }
"""

DSS = """\
Clear
New Circuit.small basekv=12.47 bus1=head r1=0.01 x1=0.01 r0=0.01 x0=0.01
New Transformer.reg phases=1 buses=[head.2 out.2] kvs=[7.2 7.2] kvas=[5000 5000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60 ctprim=100 r=1 x=2
New LineCode.wire nphases=1 rmatrix=[1.3] xmatrix=[1.3] cmatrix=[0] units=mi normamps=140
New Line.Main bus1=out.2 bus2=pole.2 linecode=wire length=2 units=mi
New Capacitor.cap bus1=pole.2 phases=1 kv=7.2 kvar=50
New CapControl.cap capacitor=cap element=Line.Main terminal=2 type=voltage
~ ptratio=60 onsetting=118 offsetting=126 delay=45
New Load.Shop bus1=pole.2 phases=1 kv=7.2 kw=270 kvar=50
New Transformer.Xfmr phases=1 windings=3 buses=[pole.2 sec.1.0 sec.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
New Line.Drop phases=2 bus1=sec.1.2 bus2=home.1.2 r1=0.4 x1=0.1 r0=0.5 x0=0.2 length=0.1 units=kft
New Load.Home_1 bus1=home.1 phases=1 kv=0.12 kw=7 kvar=0 model=2
New Load.Home_2 bus1=home.2 phases=1 kv=0.12 kw=3.8 kvar=0
Set voltagebases=[12.47 0.208]
CalcVoltageBases
"""


def changed(text, old, new):
    assert old in text
    return text.replace(old, new)


def save(folder, text, name=None):
    path = folder / (name or ("model.dss" if "new " in text.lower() else "model.glm"))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())
    return path


def read(folder, text, **options):
    return read_feeder(save(folder, text), **options)


def voltages(feeder, controls=True):
    return {each.element: each.value for each in meter_voltages(feeder, controls)}


def branch(feeder, name):
    return next(each for each in feeder.branches if each.name == name)


def notes(feeder):
    return "\n".join(feeder.notes)


def opendss_voltages(path, meters, *commands):
    """What OpenDSS itself makes of the untouched file."""
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(["clear", "set defaultbasefrequency=60"])
    dss.Text.Commands([f'redirect "{path}"', "set maxiterations=100 maxcontroliter=100"])
    dss.Text.Commands([*commands, "solve"])
    volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
    return {
        m.name: sum(volts[f"{m.bus}.{node}"] for node in m.nodes)
        / len(m.nodes)
        / (m.file_base_v or m.base_v)
        for m in meters
    }


#: A European street of 60 homes of 1 kW, with a load shape and PV.
STREET = "\n".join(
    [
        "Set DefaultBaseFrequency=50",
        "New Circuit.street basekv=11",
        "New Transformer.kiosk buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4] kvas=[400 400]",
        "New Line.street bus1=lv bus2=end r1=0.1 x1=0.03 r0=0.3 x0=0.1 length=0.1 normamps=400",
        f"New LoadShape.day npts=24 mult=({'0.5 ' * 6}{'0.7 ' * 18})",
        f"New LoadShape.sun npts=24 mult=({'0 ' * 6}{'1 ' * 12}{'0 ' * 6})",
        "New PVSystem.roof bus1=end kv=0.4 pmpp=20 kva=20 %cutin=0 %cutout=0 daily=sun",
        *(
            f"New Load.no{n} phases=1 bus1=end.{n % 3 + 1} kv=0.23 kw=1 pf=0.95 daily=day"
            for n in range(60)
        ),
    ]
)
