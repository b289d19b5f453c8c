"""The fast engine's inner loops, compiled by `feedersafe.native`.

The network is Y x = b − Cᵀ i(u), where u = C x are the voltages across the loads (the ports).
Y = L D Lᵀ is symmetric, and `ordering` puts the variables that no load touches first, so that
iterating involves only those from `active` on. The slot after the last variable is ground.

Parameters are named for the fields of `Matrices`, `Ordering` and `Gauges` that they receive.
"""

import math

import numpy as np

from feedersafe.arrays import Complexes, Floats, Indices
from feedersafe.native import greater, kernel
from feedersafe.powerflow.engines.gauges import COLLAPSE_PU, DEAD_PU

MAX_ITERATIONS = 4000
_WHOLE_STEPS = 40
_LEAST_MOVE = 1e-7
_BRIDGE_PU = 0.002
_TINY = 1e-300
#: The columns of `Matrices.load_laws`.
BASE_V, LOW_PU, MIN_PU, MAX_PU, CUTOFF_PU, WATT_EXPONENT, VAR_EXPONENT, LAW_SIZE = range(8)

# Long signatures read better packed than one parameter to a line.
# fmt: off


@kernel
def factorise(
    size: int, active: int, stamps: int, stamp_slot: Indices, stamp_entry: Indices,
    admittance: Complexes, column_start: Indices, below: Indices, column: Indices,
    update_slot: Indices, factor: Complexes, source: Complexes, reduced: Complexes,
) -> int:
    """Put 1/D in the first `size` slots of `factor` and L after them, and reduce the source."""
    for slot in range(size + column_start[size]):
        factor[slot] = 0
    for stamp in range(stamps):
        factor[stamp_slot[stamp]] += admittance[stamp_entry[stamp]]
    update = 0
    for pivot in range(size):
        inverse = _scaled(factor[pivot].conjugate(), 1 / _square(factor[pivot]))
        factor[pivot] = inverse
        for a in range(column_start[pivot], column_start[pivot + 1]):
            unscaled = factor[size + a]
            factor[size + a] = unscaled * inverse
            for b in range(column_start[pivot], a + 1):
                factor[update_slot[update]] -= unscaled * factor[size + b]
                update += 1
        reduced[pivot] = source[pivot]
    _forward(0, active, size, column_start, below, column, factor, reduced)
    return 0


@kernel
def solve(
    size: int, active: int, column_start: Indices, below: Indices, column: Indices,
    factor: Complexes, reduced: Complexes, x: Complexes, meters: int, ports: int,
    plus: Indices, minus: Indices, port_v: Complexes, meter_kva: Complexes, sag_v: Floats,
    load_laws: Floats, load_parts: Complexes, tolerance: float, contraction: Floats,
) -> int:
    """Iterate from `port_v` until every port is within `tolerance` of its solution.

    If each iteration shrinks the error by ρ, what remains after a move is ρ / (1 − ρ) of it. ρ is
    near 0.1 on a sound feeder and nears 1 at collapse; `contraction` carries it between calls.
    Returns the number of iterations, or 0 if they do not converge.
    """
    moved = moved_once = moved_twice = 0.0
    for iteration in range(MAX_ITERATIONS):
        for i in range(np.uint32(active), np.uint32(size)):
            x[i] = reduced[i]
        bridge_pu = _BRIDGE_PU * (iteration >= _WHOLE_STEPS)
        for port in range(ports):
            u = port_v[port]
            if port < meters:
                current = _meter_admittance(meter_kva[port], _square(u), sag_v[port]) * u
            else:
                current = _admittance(port - meters, _size(u), load_laws, load_parts, bridge_pu) * u
            x[plus[port]] -= current
            x[minus[port]] += current
        _forward(active, size, size, column_start, below, column, factor, x)
        _backward(active, size, size, column_start, below, column, factor, x, x)
        moved, moved_once, moved_twice = 0.0, moved, moved_once
        for port in range(ports):
            u = x[plus[port]] - x[minus[port]]
            move = _square(u - port_v[port]) / (_square(u) + _TINY)
            if move != move:
                return 0
            moved = greater(moved, move)
            port_v[port] = _next_guess(port_v[port], u, iteration)
        if iteration > 2:
            # Errors alternate in sign, so compare moves two iterations apart. A quick fall may
            # be a fast error dying above a slow one, so believe it only by degrees.
            seen = math.sqrt(math.sqrt(moved / (moved_twice + _TINY)))
            contraction[0] = min(max(seen, 1 - 1.1 * (1 - contraction[0])), 0.99)
        allowed = tolerance * min(1.0, 0.5 * (1 / (contraction[0] + _TINY) - 1))
        if moved <= max(allowed, _LEAST_MOVE) ** 2:
            _backward(0, active, size, column_start, below, column, factor, reduced, x)
            return iteration + 1
    return 0


@kernel
def measure(
    nodes: int, node_variables: Indices, x: Complexes, volts: Complexes, gauged_rows: int,
    row_start: Indices, entry_node: Indices, admittance: Complexes, amps: Complexes,
    meters: int, meter_nodes: Indices, lines: int, line_rows: Indices, transformers: int,
    flow_start: Indices, flow_rows: Indices, flow_nodes: Indices, regulators: int,
    regulator_nodes: Indices, regulator_rows: Indices, compensation_ohm: Complexes,
    capacitors: int, capacitor_nodes: Indices, scales: Floats, readings: Floats,
) -> int:
    """`Gauges.read`, scaled, of the solution in `x`. Returns how many meters have collapsed."""
    _volts_and_amps(
        nodes, node_variables, x, volts, gauged_rows, row_start, entry_node, admittance, amps
    )
    for i in range(meters):
        legs = _size(volts[meter_nodes[2 * i]]) + _size(volts[meter_nodes[2 * i + 1]])
        readings[i] = legs / 2
    first = meters
    for i in range(lines):
        readings[first + i] = _size(amps[line_rows[i]])
    first += lines
    for i in range(transformers + capacitors):
        flow = 0j
        for k in range(flow_start[i], flow_start[i + 1]):
            flow += volts[flow_nodes[k]] * amps[flow_rows[k]].conjugate()
        if i < transformers:
            readings[first + i] = _size(flow)
        else:
            local_v = _size(volts[capacitor_nodes[i - transformers]])
            readings[first + regulators + i] = local_v + flow.imag
    first += transformers
    for i in range(regulators):
        drop = amps[regulator_rows[i]] * compensation_ohm[i]
        readings[first + i] = _size(volts[regulator_nodes[i]] + drop)
    for i in range(first + regulators + capacitors):
        readings[i] *= scales[i]
    collapsed = 0
    for i in range(meters):
        collapsed += (readings[i] > DEAD_PU) & (readings[i] < COLLAPSE_PU)
    return collapsed


@kernel
def load_slopes(
    meters: int, ports: int, port_v: Complexes, meter_kva: Complexes, sag_v: Floats,
    load_laws: Floats, load_parts: Complexes, direct: Complexes, mirrored: Complexes,
) -> int:
    """Each port's response about `port_v`: di = direct · du + mirrored · conj(du).

    For i = y(|u|) u, direct = y + |u| y′ / 2 and mirrored = u² y′ / (2 |u|).
    """
    for port in range(ports):
        u = port_v[port]
        v = _size(u)
        direct[port] = mirrored[port] = 0
        if v == 0:
            continue
        if port < meters:
            y = _meter_admittance(meter_kva[port], v**2, sag_v[port])
            half_slope = -y if v > sag_v[port] else 0j
        else:
            y = _admittance(port - meters, v, load_laws, load_parts, 0.0)
            higher = _admittance(port - meters, v * (1 + 1e-8), load_laws, load_parts, 0.0)
            half_slope = _scaled(higher - y, 0.5e8)
        direct[port] = y + half_slope
        mirrored[port] = _scaled(half_slope * u * u, 1 / v**2)
    return 0


@kernel
def solve_linear(
    size: int, active: int, column_start: Indices, below: Indices, column: Indices,
    factor: Complexes, injected: Complexes, x: Complexes, ports: int, plus: Indices,
    minus: Indices, direct: Complexes, mirrored: Complexes, port_change: Complexes,
    tolerance: float, whole: int,
) -> int:
    """Solve Y x = injected − Cᵀ (direct · u + mirrored · conj(u)), using up `injected`.

    Starts from the u in `port_change` and leaves the result there, with all of x if `whole`.
    Returns as `solve` does.
    """
    _forward(0, active, size, column_start, below, column, factor, injected)
    for iteration in range(MAX_ITERATIONS):
        for i in range(active, size):
            x[i] = injected[i]
        for port in range(ports):
            u = port_change[port]
            current = direct[port] * u + mirrored[port] * u.conjugate()
            x[plus[port]] -= current
            x[minus[port]] += current
        _forward(active, size, size, column_start, below, column, factor, x)
        _backward(active, size, size, column_start, below, column, factor, x, x)
        moved = total = 0.0
        for port in range(ports):
            u = x[plus[port]] - x[minus[port]]
            moved += _square(u - port_change[port])
            total += _square(u)
            port_change[port] = _next_guess(port_change[port], u, iteration)
        if moved <= tolerance**2 * total:
            if whole:
                _backward(0, active, size, column_start, below, column, factor, injected, x)
            return iteration + 1
        if iteration == 0 and moved > 2 * total:
            # The guess was worse than none.
            for port in range(ports):
                port_change[port] = 0
    return 0


def _next_guess(guess: complex, result: complex, iteration: int) -> complex:
    # Homes that have sagged to constant impedance make whole steps spiral outwards.
    return result if iteration < _WHOLE_STEPS else guess + _scaled(result - guess, 0.5)


def _forward(
    first: int, end: int, size: int, column_start: Indices, below: Indices, column: Indices,
    factor: Complexes, x: Complexes,
) -> None:
    # One flat loop: columns hold one to a few entries, too few for a loop of their own.
    lower = factor[size:]
    for k in range(column_start[first], column_start[end]):
        x[below[k]] -= lower[k] * x[column[k]]


def _backward(
    first: int, end: int, size: int, column_start: Indices, below: Indices, column: Indices,
    factor: Complexes, forwarded: Complexes, x: Complexes,
) -> None:
    # An unsigned index saves the test for one that counts from the end.
    for i in range(np.uint32(first), np.uint32(end)):
        x[i] = forwarded[i] * factor[i]
    lower = factor[size:]
    for entry in range(int(column_start[end]) - 1, int(column_start[first]) - 1, -1):
        k = np.uint32(entry)
        x[column[k]] -= lower[k] * x[below[k]]
    x[size] = 0


def _volts_and_amps(
    nodes: int, node_variables: Indices, x: Complexes, volts: Complexes, rows: int,
    row_start: Indices, entry_node: Indices, admittance: Complexes, amps: Complexes,
) -> None:
    for node in range(nodes):
        volts[node] = x[node_variables[2 * node]] + x[node_variables[2 * node + 1]]
    for row in range(rows):
        current = 0j
        for k in range(row_start[row], row_start[row + 1]):
            current += admittance[k] * volts[entry_node[k]]
        amps[row] = current


def _meter_admittance(kva: complex, square_v: float, sag_v: float) -> complex:
    return _scaled(kva.conjugate(), 1000 / greater(square_v, sag_v**2))


def _admittance(
    load: int, volts: float, laws: Floats, parts: Complexes, bridge_pu: float,
) -> complex:
    """What one phase of an OpenDSS load draws per volt.

    Its parts are of constant impedance, current and power. Above its range each holds the
    impedance that it had there. Below, its current falls in a line to the nominal impedance's.

    A load with exponents jumps at each end of its range, and the solution can lie in the jump.
    `bridge_pu` spreads the jump over that much of the range.
    """
    law = load * LAW_SIZE
    v, low = volts / laws[law + BASE_V], laws[law + LOW_PU]
    least, most, cutoff = laws[law + MIN_PU], laws[law + MAX_PU], laws[law + CUTOFF_PU]
    watt_exponent, var_exponent = laws[law + WATT_EXPONENT], laws[law + VAR_EXPONENT]
    impedance, current, power = parts[3 * load], parts[3 * load + 1], parts[3 * load + 2]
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
