"""The fast engine's inner loops, and the records that they work on.

    Y x = b − Cᵀ i(u),    u = C x

x are the variables of `Ordering`, Y their admittance matrix and b the source's current. u are the
voltages across the loads (the ports), and i(u) the currents that the loads draw. Y is symmetric,
so `factorise` finds Y = L D Lᵀ, and `solve` repeats u ← C Y⁻¹ (b − Cᵀ i(u)) until u stops moving.

The variables that no load touches come first, so an iteration involves only those from `active`
on. The slot after the last variable is ground.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from feedersafe.arrays import Complexes, FloatRows, Floats, IndexRows, Indices
from feedersafe.native import greater, kernel
from feedersafe.powerflow.engines.gauges import COLLAPSE_PU, DEAD_PU

MAX_ITERATIONS = 4000
_WHOLE_STEPS = 40
_LEAST_MOVE = 1e-7
_BRIDGE_PU = 0.002
_TINY = 1e-300
#: The columns of `Matrices.load_laws`.
BASE_V, LOW_PU, MIN_PU, MAX_PU, CUTOFF_PU, WATT_EXPONENT, VAR_EXPONENT, LAW_SIZE = range(8)

ComplexRows = Annotated[Complexes, 2]


@dataclass(frozen=True)
class Factor:
    """Y = L D Lᵀ, in the pattern of `Ordering`."""

    size: int
    active: int
    column_start: Indices
    below: Indices
    column: Indices
    stamp_slot: Indices
    stamp_entry: Indices
    update_slot: Indices
    #: 1/D in the first `size` slots, and then the entries of L.
    values: Complexes
    #: b, and what remains of it once the variables before `active` are eliminated.
    source: Complexes
    reduced: Complexes


@dataclass(frozen=True)
class Ports:
    """The loads: first the meters, and then each phase of every other load."""

    plus: Indices
    minus: Indices
    #: u in the latest solution, from which the next one starts.
    volts: Complexes
    #: Per meter: its power, and the voltage below which it keeps its impedance instead.
    meter_kva: Complexes
    sag_v: Floats
    #: Per other load: see `_admittance`.
    laws: FloatRows
    parts: ComplexRows


@dataclass(frozen=True)
class Probes:
    """The `Gauges`, and the rows of `Matrices` that give their currents."""

    node_variables: IndexRows
    row_start: Indices
    entry_node: Indices
    admittance: Complexes
    meter_nodes: IndexRows
    meter_neutrals: Indices
    line_rows: Indices
    flow_start: Indices
    flow_rows: Indices
    flow_nodes: Indices
    regulator_nodes: Indices
    regulator_rows: Indices
    compensation_ohm: Complexes
    capacitor_nodes: Indices
    scales: Floats


@dataclass(frozen=True)
class Solution:
    x: Complexes
    #: One number: the ρ of `solve`, which it carries from one call to the next.
    contraction: Floats
    #: Per node, per gauged row, and per gauge.
    volts: Complexes
    amps: Complexes
    readings: Floats


@dataclass(frozen=True)
class Slopes:
    """Each port's response to a small change of its voltage: di = direct du + mirrored conj(du)."""

    direct: Complexes
    mirrored: Complexes


@kernel
def factorise(factor: Factor, admittance: Complexes) -> None:
    """Fill in the factor's `values` and `reduced`."""
    size, values, column_start = factor.size, factor.values, factor.column_start
    values.fill(0)
    for stamp in range(len(factor.stamp_slot)):
        values[factor.stamp_slot[stamp]] += admittance[factor.stamp_entry[stamp]]
    update = 0
    for pivot in range(size):
        inverse = _scaled(values[pivot].conjugate(), 1 / _square(values[pivot]))
        values[pivot] = inverse
        for a in range(column_start[pivot], column_start[pivot + 1]):
            unscaled = values[size + a]
            values[size + a] = unscaled * inverse
            for b in range(column_start[pivot], a + 1):
                values[factor.update_slot[update]] -= unscaled * values[size + b]
                update += 1
        factor.reduced[pivot] = factor.source[pivot]
    _forward(factor, 0, factor.active, factor.reduced)


@kernel
def solve(factor: Factor, ports: Ports, solution: Solution, tolerance: float) -> bool:
    """Iterate until every port is within `tolerance` of its solution. False if that never comes.

    If each iteration shrinks the error by ρ, what remains after a move is ρ / (1 − ρ) of it. ρ is
    near 0.1 on a sound feeder, and nears 1 at collapse.
    """
    x, contraction, meters = solution.x, solution.contraction, len(ports.meter_kva)
    moved = moved_once = moved_twice = 0.0
    for iteration in range(MAX_ITERATIONS):
        _copy_active(factor, factor.reduced, x)
        bridge_pu = _BRIDGE_PU if iteration >= _WHOLE_STEPS else 0.0
        for port in range(len(ports.volts)):
            u = ports.volts[port]
            if port < meters:
                y = _meter_admittance(ports.meter_kva[port], _square(u), ports.sag_v[port])
            else:
                y = _admittance(ports.laws, ports.parts, port - meters, _size(u), bridge_pu)
            x[ports.plus[port]] -= y * u
            x[ports.minus[port]] += y * u
        _forward(factor, factor.active, factor.size, x)
        _backward(factor, factor.active, factor.size, x, x)
        moved, moved_once, moved_twice = 0.0, moved, moved_once
        for port in range(len(ports.volts)):
            u = x[ports.plus[port]] - x[ports.minus[port]]
            move = _square(u - ports.volts[port]) / (_square(u) + _TINY)
            if math.isnan(move):
                return False
            moved = greater(moved, move)
            ports.volts[port] = _next_guess(ports.volts[port], u, iteration)
        if iteration > 2:
            # Errors alternate in sign, so compare moves two iterations apart. A quick fall may
            # be a fast error dying above a slow one, so believe it only by degrees.
            seen = math.sqrt(math.sqrt(moved / (moved_twice + _TINY)))
            contraction[0] = min(max(seen, 1 - 1.1 * (1 - contraction[0])), 0.99)
        allowed = tolerance * min(1.0, 0.5 * (1 / (contraction[0] + _TINY) - 1))
        if moved <= max(allowed, _LEAST_MOVE) ** 2:
            _backward(factor, 0, factor.active, factor.reduced, x)
            return True
    return False


@kernel
def measure(probes: Probes, solution: Solution) -> int:
    """From `x`, fill in the rest of the solution. Returns how many meters have collapsed.

    The readings are those of `Gauges.read`, scaled.
    """
    x, volts, amps, readings = solution.x, solution.volts, solution.amps, solution.readings
    for node in range(len(volts)):
        volts[node] = x[probes.node_variables[node, 0]] + x[probes.node_variables[node, 1]]
    for row in range(len(amps)):
        current = 0j
        for k in range(probes.row_start[row], probes.row_start[row + 1]):
            current += probes.admittance[k] * volts[probes.entry_node[k]]
        amps[row] = current

    meters, lines = len(probes.meter_nodes), len(probes.line_rows)
    regulators, flows = len(probes.regulator_nodes), len(probes.flow_start) - 1
    transformers = flows - len(probes.capacitor_nodes)
    for i in range(meters):
        one, other = volts[probes.meter_nodes[i, 0]], volts[probes.meter_nodes[i, 1]]
        neutral = volts[probes.meter_neutrals[i]]
        readings[i] = (_size(one - neutral) + _size(other - neutral)) / 2
    for i in range(lines):
        readings[meters + i] = _size(amps[probes.line_rows[i]])
    for i in range(flows):
        flow = 0j
        for k in range(probes.flow_start[i], probes.flow_start[i + 1]):
            flow += volts[probes.flow_nodes[k]] * amps[probes.flow_rows[k]].conjugate()
        if i < transformers:
            readings[meters + lines + i] = _size(flow)
        else:
            local_v = _size(volts[probes.capacitor_nodes[i - transformers]])
            readings[meters + lines + regulators + i] = local_v + flow.imag
    for i in range(regulators):
        drop = amps[probes.regulator_rows[i]] * probes.compensation_ohm[i]
        readings[meters + lines + transformers + i] = _size(volts[probes.regulator_nodes[i]] + drop)
    for i in range(len(readings)):
        readings[i] *= probes.scales[i]

    collapsed = 0
    for i in range(meters):
        if DEAD_PU < readings[i] < COLLAPSE_PU:
            collapsed += 1
    return collapsed


@kernel
def find_slopes(ports: Ports, slopes: Slopes) -> None:
    """For i = y(|u|) u, direct = y + |u| y′ / 2 and mirrored = u² y′ / (2 |u|)."""
    meters = len(ports.meter_kva)
    for port in range(len(ports.volts)):
        u = ports.volts[port]
        v = _size(u)
        slopes.direct[port] = slopes.mirrored[port] = 0
        if v == 0:
            continue
        if port < meters:
            y = _meter_admittance(ports.meter_kva[port], v * v, ports.sag_v[port])
            half_slope = -y if v > ports.sag_v[port] else 0j
        else:
            y = _admittance(ports.laws, ports.parts, port - meters, v, 0.0)
            higher = _admittance(ports.laws, ports.parts, port - meters, v * (1 + 1e-8), 0.0)
            half_slope = _scaled(higher - y, 0.5e8)
        slopes.direct[port] = y + half_slope
        slopes.mirrored[port] = _scaled(half_slope * u * u, 1 / (v * v))


@kernel
def solve_linear(
    factor: Factor,
    ports: Ports,
    slopes: Slopes,
    injected: Complexes,
    x: Complexes,
    du: Complexes,
    tolerance: float,
    whole: bool,
) -> bool:
    """Solve Y x = injected − Cᵀ di(du), which uses up `injected`. False if it does not converge.

    It starts from the guess in `du` and leaves the result there. With `whole` it fills all of `x`.
    """
    _forward(factor, 0, factor.active, injected)
    for iteration in range(MAX_ITERATIONS):
        _copy_active(factor, injected, x)
        for port in range(len(du)):
            current = slopes.direct[port] * du[port] + slopes.mirrored[port] * du[port].conjugate()
            x[ports.plus[port]] -= current
            x[ports.minus[port]] += current
        _forward(factor, factor.active, factor.size, x)
        _backward(factor, factor.active, factor.size, x, x)
        moved = total = 0.0
        for port in range(len(du)):
            u = x[ports.plus[port]] - x[ports.minus[port]]
            moved += _square(u - du[port])
            total += _square(u)
            du[port] = _next_guess(du[port], u, iteration)
        if moved <= tolerance**2 * total:
            if whole:
                _backward(factor, 0, factor.active, injected, x)
            return True
        if iteration == 0 and moved > 2 * total:
            du.fill(0)  # The guess was worse than none.
    return False


def _next_guess(guess: complex, result: complex, iteration: int) -> complex:
    # Homes that have sagged to constant impedance make whole steps spiral outwards.
    return result if iteration < _WHOLE_STEPS else guess + _scaled(result - guess, 0.5)


# The three loops below take most of a solution's time. An unsigned index saves each step the test
# for one that counts from the end.


def _copy_active(factor: Factor, source: Complexes, x: Complexes) -> None:
    for i in range(np.uint32(factor.active), np.uint32(factor.size)):
        x[i] = source[i]


def _forward(factor: Factor, first: int, end: int, x: Complexes) -> None:
    """x ← L⁻¹ x, for the columns from `first` up to `end`."""
    # One flat loop: a column holds too few entries for a loop of its own.
    lower = factor.values[factor.size :]
    for k in range(factor.column_start[first], factor.column_start[end]):
        x[factor.below[k]] -= lower[k] * x[factor.column[k]]


def _backward(factor: Factor, first: int, end: int, forwarded: Complexes, x: Complexes) -> None:
    """x ← (D Lᵀ)⁻¹ forwarded, for the variables from `first` up to `end`."""
    for i in range(np.uint32(first), np.uint32(end)):
        x[i] = forwarded[i] * factor.values[i]
    lower = factor.values[factor.size :]
    for entry in range(int(factor.column_start[end]) - 1, int(factor.column_start[first]) - 1, -1):
        k = np.uint32(entry)
        x[factor.column[k]] -= lower[k] * x[factor.below[k]]
    x[factor.size] = 0


def _meter_admittance(kva: complex, square_v: float, sag_v: float) -> complex:
    return _scaled(kva.conjugate(), 1000 / greater(square_v, sag_v**2))


def _admittance(
    laws: FloatRows, parts: ComplexRows, load: int, volts: float, bridge_pu: float
) -> complex:
    """What one phase of an OpenDSS load draws per volt.

    Its parts are of constant impedance, current and power. Above its range each holds the
    impedance that it had there. Below, its current falls in a line to the nominal impedance's.

    A load with exponents jumps at each end of its range, and the solution can lie in the jump.
    `bridge_pu` spreads the jump over that much of the range.
    """
    v, low = volts / laws[load, BASE_V], laws[load, LOW_PU]
    least, most, cutoff = laws[load, MIN_PU], laws[load, MAX_PU], laws[load, CUTOFF_PU]
    watt_exponent, var_exponent = laws[load, WATT_EXPONENT], laws[load, VAR_EXPONENT]
    impedance, current, power = parts[load, 0], parts[load, 1], parts[load, 2]
    y: complex
    if v <= low:
        return complex(impedance + current + power)
    if v <= least:
        way = (v - low) / (least - low)
        y = _scaled(current, (low + way * (1 - low)) / v)
        y += _scaled(power, (low + way * (1 / least - low)) / v)
    elif v > most:
        y = _scaled(current, 1 / most) + _scaled(power, 1 / most**2)
    else:
        watts = vars_ = 1.0
        if watt_exponent or var_exponent:
            log_v = math.log(v)
            watts, vars_ = math.exp(watt_exponent * log_v), math.exp(var_exponent * log_v)
        beyond = max(bridge_pu - min(v - least, most - v), 0.0) / _BRIDGE_PU
        watts, vars_ = watts + beyond * (1 - watts), vars_ + beyond * (1 - vars_)
        y = _scaled(current, 1 / v)
        y += _scaled(complex(power.real * watts, power.imag * vars_), 1 / v**2)
    y += impedance
    if cutoff > 0:
        y = _scaled(y, 1 / (1 + math.exp(1000 * (cutoff - v))))
    return y


def _scaled(z: complex, by: float) -> complex:
    return complex(z.real * by, z.imag * by)


def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


def _size(z: complex) -> float:
    return math.sqrt(_square(z))
