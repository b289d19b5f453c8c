"""Generated feeders, for when the user has none. Each is written as a GridLAB-D model.

A three-phase trunk leaves a regulated substation. Single-phase laterals branch from it, and along
each stand centre-tapped transformers that serve a few homes over triplex drops.
"""

import math
import random
from dataclasses import dataclass, replace
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.feeder.draft import Draft
from feedersafe.feeder.model import HOUSE_KVA

_PRIMARY_V = 7200


@dataclass(frozen=True)
class Lateral:
    #: The trunk's pole that it leaves from, counting from 1.
    pole: int
    phase: str
    transformers: int
    span_ft: float = 450
    homes_per_transformer: int = 6
    transformer_kva: float = 50
    drop_ft: float = 45


@dataclass(frozen=True)
class Design:
    laterals: tuple[Lateral, ...]
    trunk_span_ft: float = 2600
    #: One span of the trunk was never reconductored: the pole that it ends at, and its rating.
    old_span: int = 5
    old_span_a: float = 230
    #: The regulator's band, which it holds at the substation.
    band_centre_pu: float = 1.04
    band_width_pu: float = 2 / 120
    capacitor_pole: int = 4
    capacitor_phases: str = "ABC"
    capacitor_kvar_per_phase: float = 50
    #: The capacitor closes below the first voltage and opens above the second.
    capacitor_band_pu: tuple[float, float] = (1.0, 1.09)
    commercial_kw: float = 450


DESIGNS = {
    # Most homes are on one phase at the far end. In a smaller group, the thermostats' own swings
    # would be as large as those that control causes, and would break the same limits.
    "builtin": Design(
        laterals=(
            Lateral(1, "A", 5),
            Lateral(2, "B", 5),
            Lateral(3, "A", 5),
            Lateral(4, "B", 5),
            Lateral(5, "C", 8),
            Lateral(6, "C", 7),
            Lateral(7, "C", 8),
            Lateral(8, "C", 7),
        ),
        old_span_a=92,
    ),
    # A large capacitor lifts the far end, and every transformer is nearly full.
    "builtin-stressed": Design(
        laterals=tuple(
            Lateral(pole, phase, transformers, homes_per_transformer=7, transformer_kva=25)
            for pole, (phase, transformers) in enumerate(
                zip("ABABCCCC", (4, 4, 5, 4, 7, 6, 7, 6), strict=True), 1
            )
        ),
        band_centre_pu=1.0375,
        capacitor_pole=8,
        capacitor_phases="C",
        capacitor_kvar_per_phase=690,
        capacitor_band_pu=(1.04, 1.12),
    ),
}

_EQUIPMENT = """
module powerflow { solver_method NR; }
object overhead_line_conductor { name acsr_1/0; geometric_mean_radius 0.00446; resistance 1.12;
    rating.summer.continuous 230; }
object overhead_line_conductor { name acsr_4; geometric_mean_radius 0.00452; resistance 2.55;
    rating.summer.continuous 140; }
object line_spacing { name crossarm; distance_AB 2.5; distance_BC 4.5; distance_AC 7;
    distance_AN 5.66; distance_BN 4.27; distance_CN 5; }
object line_configuration { name trunk; spacing crossarm; conductor_A acsr_1/0;
    conductor_B acsr_1/0; conductor_C acsr_1/0; conductor_N acsr_1/0; }
object line_configuration { name lateral; spacing crossarm; conductor_A acsr_4;
    conductor_B acsr_4; conductor_C acsr_4; conductor_N acsr_4; }
object triplex_line_conductor { name aa_1/0; geometric_mean_radius 0.0111; resistance 0.97;
    rating.summer.continuous 202; }
object triplex_line_configuration { name drop; conductor_1 aa_1/0; conductor_2 aa_1/0;
    conductor_N aa_1/0; insulation_thickness 0.08; diameter 0.368; }
object transformer_configuration { name commercial; connect_type WYE_WYE; power_rating 750;
    primary_voltage 12470; secondary_voltage 480; impedance 0.011+0.045j; }
"""


def builtin_draft(name: str, design: Design | None = None) -> Draft:
    if design is None and name not in DESIGNS:
        raise InputError(f"there is no built-in feeder {name!r}. Use {' or '.join(DESIGNS)}")
    from feedersafe.feeder.glm.reader import read_glm

    draft = read_glm(Path(f"{name}.glm"), model_text(design or DESIGNS[name]))
    return replace(draft, feeder=replace(draft.feeder, name=name))


def model_text(design: Design) -> str:
    """The design as a GridLAB-D model. Longitude and latitude hold a drawing's x and y."""
    model = _Writer()
    for kva in sorted({lateral.transformer_kva for lateral in design.laterals}):
        model.add(
            "transformer_configuration",
            f"size_{kva}",
            connect_type="SINGLE_PHASE_CENTER_TAPPED",
            power_rating=kva,
            powerA_rating=kva,
            powerB_rating=kva,
            powerC_rating=kva,
            primary_voltage=_PRIMARY_V,
            secondary_voltage=120,
            impedance="0.012+0.018j",
            shunt_impedance="400+200j",
        )
    poles = _add_trunk(model, design)
    for number, lateral in enumerate(design.laterals, 1):
        _add_lateral(model, number, lateral, poles[lateral.pole])
    return _EQUIPMENT + "\n".join(model.objects)


class _Writer:
    def __init__(self) -> None:
        self.objects: list[str] = []
        # Only `random()` is promised to give the same numbers in every version of Python.
        self._random = random.Random(1).random

    def vary(self, value: float, by: float) -> float:
        return value * (1 + by * (2 * self._random() - 1))

    def add(self, kind: str, name: str, **values: object) -> None:
        body = " ".join(f"{key} {value};" for key, value in values.items())
        self.objects.append(f"object {kind} {{ name {name}; {body} }}")

    def node(self, kind: str, name: str, phases: str, at: complex, **values: object) -> None:
        x, y = round(at.real), round(at.imag)
        self.add(kind, name, phases=phases, longitude=x, latitude=y, **values)

    def link(
        self, kind: str, name: str, phases: str, ends: tuple[str, str], **values: object
    ) -> None:
        self.add(kind, name, phases=phases, **{"from": ends[0], "to": ends[1]}, **values)


def _add_trunk(model: _Writer, design: Design) -> list[complex]:
    count = max(design.capacitor_pole, *(lateral.pole for lateral in design.laterals))
    poles = [complex(1100 * pole, 450 * math.sin(pole * 0.8)) for pole in range(count + 1)]
    model.node("node", "substation", "ABCN", -400, bustype="SWING", nominal_voltage=_PRIMARY_V)
    for pole, at in enumerate(poles):
        model.node("node", f"pole_{pole}", "ABCN", at)
        if pole:
            ends = f"pole_{pole - 1}", f"pole_{pole}"
            values = {"configuration": "trunk", "length": design.trunk_span_ft}
            if pole == design.old_span:
                values["continuous_rating"] = design.old_span_a
            model.link("overhead_line", f"trunk_{pole}", "ABCN", ends, **values)
    model.add(
        "regulator_configuration",
        "band",
        Control="OUTPUT_VOLTAGE",
        band_center=design.band_centre_pu * _PRIMARY_V,
        band_width=design.band_width_pu * _PRIMARY_V,
        time_delay=30,
    )
    model.link("regulator", "regulator", "ABCN", ("substation", "pole_0"), configuration="band")
    model.add(
        "capacitor",
        "capacitor",
        parent=f"pole_{design.capacitor_pole}",
        phases="ABCN",
        phases_connected=design.capacitor_phases,
        control="VOLT",
        voltage_set_low=design.capacitor_band_pu[0] * _PRIMARY_V,
        voltage_set_high=design.capacitor_band_pu[1] * _PRIMARY_V,
        time_delay=60,
        **{f"capacitor_{phase}": design.capacitor_kvar_per_phase * 1000 for phase in "ABC"},
        **{f"switch{phase}": "CLOSED" for phase in "ABC"},
    )
    watts = design.commercial_kw * 1000 / 3
    powers = {f"constant_power_{phase}": f"{watts:.0f}+{0.4 * watts:.0f}j" for phase in "ABC"}
    model.node("load", "school", "ABCN", poles[2] + 400j, **powers)
    model.link(
        "transformer", "xfmr_school", "ABCN", ("pole_2", "school"), configuration="commercial"
    )
    return poles


def _add_lateral(model: _Writer, number: int, lateral: Lateral, at: complex) -> None:
    phases, previous = f"{lateral.phase}N", f"pole_{lateral.pole}"
    heading = 1j if number % 2 else -1j
    for index in range(1, lateral.transformers + 1):
        label, first = f"{number}_{index}", index == 1
        heading *= 1j ** (model.vary(1, 0.07) - 1)
        at += heading * (600 if first else 380)
        model.node("node", f"pole_{label}", phases, at)
        model.link(
            "overhead_line",
            f"lateral_{label}",
            phases,
            (previous, f"pole_{label}"),
            configuration="lateral",
            length=round(model.vary(lateral.span_ft, 0.3)),
        )
        _add_service(model, label, lateral, at, heading * (1j if index % 2 else -1j))
        previous = f"pole_{label}"


def _add_service(model: _Writer, label: str, lateral: Lateral, at: complex, side: complex) -> None:
    homes, phases = lateral.homes_per_transformer, f"{lateral.phase}S"
    secondary, at = f"secondary_{label}", at + 140 * side
    model.node("triplex_node", secondary, phases, at)
    ends = f"pole_{label}", secondary
    model.link(
        "transformer",
        f"xfmr_{label}",
        phases,
        ends,
        configuration=f"size_{lateral.transformer_kva}",
    )
    power = f"{HOUSE_KVA * 1000:.0f}+16d"
    for home in range(homes):
        meter = f"meter_{label}_{home + 1}"
        towards = side * 1j ** (2.2 * ((home + 0.5) / homes - 0.5))
        model.node("triplex_meter", meter, phases, at + 210 * towards, power_12=power)
        length = round(model.vary(lateral.drop_ft, 0.5))
        name = f"drop_{label}_{home + 1}"
        model.link(
            "triplex_line", name, phases, (secondary, meter), configuration="drop", length=length
        )
