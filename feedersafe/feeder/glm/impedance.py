"""Line impedance per mile from conductors and spacing, as GridLAB-D computes it.

The modified Carson's equations (Kersting, Distribution System Modeling and Analysis, chapter 4):

    z_ij = r_i [i = j] + 0.00158836 f + j 0.00202237 f (ln(1 / D_ij) + 7.6786 + ln(ρ / f) / 2)

in ohms per mile, with D_ii the geometric mean radius in feet and ρ = 100 Ω·m. Neutrals and shields
are then removed by Kron reduction. As in GridLAB-D, a distance of zero means no coupling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from feedersafe.feeder.glm.objects import Object, ParsedFile

Matrix = list[list[complex]]

_EARTH_OHM_M = 100.0
#: 2π ε0, in nanofarads per mile.
_TWO_PI_EPSILON = 2 * math.pi * 14.24


@dataclass(frozen=True)
class LineConstants:
    ohm_per_mile: Matrix
    nf_per_mile: Matrix
    rating_a: float | None


class _Wire(NamedTuple):
    #: Which position of the spacing it is at: A, B, C or N.
    position: str
    ohm_per_mile: float
    gmr_ft: float
    #: For a concentric neutral or a shield, its distance from the conductor inside it.
    radius_ft: float = 0.0


def line_constants(
    model: ParsedFile, line: Object, configuration: Object, phases: str, frequency_hz: float
) -> LineConstants:
    """For an overhead or underground line. `phases` ends with N if the neutral is present."""
    live = phases.rstrip("N")
    indices = ["ABC".index(phase) + 1 for phase in live]
    charged = bool(model.settings) and _is_true(model.settings, "line_capacitance")
    nothing = [[0j] * len(live) for _ in live]
    if any(configuration.phasor(f"z{i}{i}", "Ohm/mile", 0) for i in (1, 2, 3)):
        return LineConstants(
            _given(configuration, "z", "Ohm/mile", indices),
            _given(configuration, "c", "nF/mile", indices) if charged else nothing,
            _rating([configuration]),
        )
    kinds = [f"{line.kind}_conductor"]
    conductors = {
        phase: model.required(configuration, f"conductor_{phase}", kinds) for phase in live
    }
    if "N" in phases and (neutral := model.optional(configuration, "conductor_N", kinds)):
        conductors["N"] = neutral
    spacing = model.optional(configuration, "spacing", ["line_spacing"])
    if spacing is None and len(conductors) > 1:
        raise configuration.error("has no spacing. Add it")

    def distance_ft(one: str, other: str) -> float:
        pair = "".join(sorted(one + other, key="ABCNE".index))
        return spacing.size(f"distance_{pair}", "ft", 0) if spacing else 0

    if line.kind == "overhead_line":
        wires = [_bare_wire(position, wire) for position, wire in conductors.items()]
        capacitance = _overhead_nf(conductors, distance_ft, len(live)) if charged else nothing
    else:
        wires = _cable_wires(conductors)
        capacitance = _cable_nf([conductors[phase] for phase in live]) if charged else nothing
    impedance = _reduce(_carson(wires, distance_ft, frequency_hz), len(live))
    return LineConstants(impedance, capacitance, _rating([conductors[phase] for phase in live]))


def triplex_constants(
    model: ParsedFile, configuration: Object, frequency_hz: float
) -> LineConstants:
    nothing = [[0j, 0j], [0j, 0j]]
    if any(configuration.phasor(key, "Ohm/mile", 0) for key in ("z11", "z22")):
        impedance = _given(configuration, "z", "Ohm/mile", [1, 2])
        return LineConstants(impedance, nothing, _rating([configuration]))
    kinds = ["triplex_line_conductor"]
    conductors = {leg: model.required(configuration, f"conductor_{leg}", kinds) for leg in "12N"}
    diameter_ft = configuration.positive("diameter", "in") / 12
    insulation_ft = configuration.size("insulation_thickness", "in", 0) / 12

    def distance_ft(one: str, other: str) -> float:
        # The neutral is bare.
        return diameter_ft + insulation_ft * (1 if "N" in one + other else 2)

    wires = [_bare_wire(leg, conductor) for leg, conductor in conductors.items()]
    impedance = _reduce(_carson(wires, distance_ft, frequency_hz), 2)
    return LineConstants(impedance, nothing, _rating([conductors["1"], conductors["2"]]))


def _is_true(settings: Object | None, key: str) -> bool:
    return settings is not None and settings.values.get(key, "").upper() in ("TRUE", "1")


def _given(configuration: Object, letter: str, unit: str, indices: list[int]) -> Matrix:
    def entry(i: int, j: int) -> complex:
        mirrored = configuration.phasor(f"{letter}{j}{i}", unit, 0)
        return configuration.phasor(f"{letter}{i}{j}", unit, mirrored)

    return [[entry(i, j) for j in indices] for i in indices]


def _rating(conductors: list[Object]) -> float | None:
    """Air conditioners run in summer, so that is the rating that counts."""
    ratings = [conductor.size("rating.summer.continuous", "A", 0) for conductor in conductors]
    return min(ratings) or None


def _bare_wire(position: str, conductor: Object) -> _Wire:
    resistance = conductor.size("resistance", "Ohm/mile")
    return _Wire(position, resistance, conductor.positive("geometric_mean_radius", "ft"))


def _cable_wires(cables: dict[str, Object]) -> list[_Wire]:
    """The cores, then a concentric neutral or a tape shield round each phase that has one."""
    wires = [
        _Wire(
            at,
            cable.size("conductor_resistance", "Ohm/mile"),
            cable.positive("conductor_gmr", "ft"),
        )
        for at, cable in cables.items()
    ]
    for position, cable in cables.items():
        if position == "N":
            continue
        if shield_gmr_ft := cable.size("shield_gmr", "ft", 0):
            resistance = cable.size("shield_resistance", "Ohm/mile")
            wires.append(_Wire(position, resistance, shield_gmr_ft, shield_gmr_ft))
        elif strand_gmr_ft := cable.size("neutral_gmr", "ft", 0):
            strands = max(1, round(cable.positive("neutral_strands")))
            radius_ft = _neutral_radius_in(cable) / 12
            gmr_ft = radius_ft * (strand_gmr_ft * strands / radius_ft) ** (1 / strands)
            resistance = cable.size("neutral_resistance", "Ohm/mile") / strands
            wires.append(_Wire(position, resistance, gmr_ft, radius_ft))
    return wires


def _neutral_radius_in(cable: Object) -> float:
    radius_in = (cable.size("outer_diameter", "in") - cable.size("neutral_diameter", "in")) / 2
    if radius_in <= 0:
        raise cable.error("has an outer_diameter no larger than its neutral_diameter")
    return radius_in


def _carson(wires: list[_Wire], distance_ft: Callable[[str, str], float], hz: float) -> Matrix:
    earth_term = 7.6786 + math.log(_EARTH_OHM_M / hz) / 2

    def entry(one: _Wire, other: _Wire) -> complex:
        if one is other:
            resistance, apart_ft = one.ohm_per_mile, one.gmr_ft
        elif one.position == other.position:
            resistance, apart_ft = 0, one.radius_ft + other.radius_ft
        else:
            resistance, apart_ft = 0, distance_ft(one.position, other.position)
        if apart_ft == 0:
            return 0j
        reactance = 0.00202237 * hz * (earth_term - math.log(apart_ft))
        return complex(resistance + 0.00158836 * hz, reactance)

    return [[entry(one, other) for other in wires] for one in wires]


def _reduce(matrix: Matrix, keep: int) -> Matrix:
    """Kron reduction: the conductors after the first `keep` are at earth potential."""
    while len(matrix) > keep:
        *rows, last = matrix
        matrix = [
            [value - row[-1] * last[j] / last[-1] for j, value in enumerate(row[:-1])]
            for row in rows
        ]
    return matrix


def _overhead_nf(
    conductors: dict[str, Object], distance_ft: Callable[[str, str], float], keep: int
) -> Matrix:
    """The method of images. GridLAB-D too leaves out a line that lacks heights or diameters."""
    import numpy as np

    def potential(one: str, other: str) -> complex:
        radius_ft = conductors[one].size("diameter", "in", 0) / 24
        apart_ft = radius_ft if one == other else distance_ft(one, other)
        heights = 4 * distance_ft(one, "E") * distance_ft(other, "E")
        if not (apart_ft and heights):
            return 0j
        to_image_ft = math.sqrt(heights + (0 if one == other else apart_ft**2))
        return complex(math.log(to_image_ft / apart_ft) / _TWO_PI_EPSILON)

    potentials = [[potential(one, other) for other in conductors] for one in conductors]
    if not all(map(all, potentials)):
        return [[0j] * keep for _ in range(keep)]
    capacitance: Matrix = np.linalg.pinv(np.array(_reduce(potentials, keep))).tolist()
    return capacitance


def _cable_nf(cables: list[Object]) -> Matrix:
    """A cable's field stays inside its neutral or shield, so phases do not couple."""

    def own(cable: Object) -> complex:
        core_in = cable.positive("conductor_diameter", "in") / 2
        if cable.size("shield_gmr", "ft", 0):
            across_in = cable.size("shield_diameter", "in") - cable.size(
                "shield_thickness", "in", 0
            )
            spread = math.log(max(across_in / 2 / core_in, 1))
        elif cable.size("neutral_gmr", "ft", 0):
            radius_in, strands = _neutral_radius_in(cable), cable.positive("neutral_strands")
            strand_in = cable.positive("neutral_diameter", "in") / 2
            spread = (
                math.log(radius_in / core_in) - math.log(strands * strand_in / radius_in) / strands
            )
        else:
            return 0j
        permittivity = cable.positive("insulation_relative_permitivitty", "", 1)
        return complex(_TWO_PI_EPSILON * permittivity / spread if spread > 0 else 0)

    return [[own(cable) * (i == j) for j in range(len(cables))] for i, cable in enumerate(cables)]
