"""GridLAB-D's transformers and regulators, as OpenDSS transformers."""

import math

from feedersafe.feeder.glm.circuit import CENTRE_TAPPED, Circuit, Link, connection_of, node_of
from feedersafe.feeder.glm.objects import Object
from feedersafe.feeder.glm.vocabulary import NODES
from feedersafe.feeder.model import Branch, Regulator

_CONTROLS = ["MANUAL", "OUTPUT_VOLTAGE", "REMOTE_NODE", "LINE_DROP_COMP"]
#: OpenDSS reads a reactance of zero as its default of 7 %.
_LEAST_PU = 1e-9


class TransformerWriter:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._codes: dict[tuple[Object, str], tuple[str, float]] = {}
        settings = circuit.model.settings
        # GridLAB-D's Newton-Raphson solver leaves out a wye-wye transformer's shunt branch.
        method = settings.values.get("solver_method", "FBS") if settings else "FBS"
        self._wye_shunts = method.upper() != "NR"

    def add(self, link: Link) -> None:
        circuit, item, phases = self._circuit, link.item, link.phases
        setup = circuit.model.required(item, "configuration", ["transformer_configuration"])
        connection = connection_of(setup)
        centre_tapped = connection == CENTRE_TAPPED
        if link.first.split_phase or link.second.split_phase != centre_tapped:
            raise item.error(f"is {connection}, which cannot join these two kinds of node")
        if centre_tapped and len(link.closed_phases) > 1:
            raise item.error("is centre-tapped on more than one phase, which is not supported")
        if connection.startswith("DELTA") and phases != "ABC":
            raise item.error(f"is {connection} on phases {phases}: only ABC is supported")
        if (setup, phases) not in self._codes:
            name = f"code{len(self._codes)}"
            rating_kva = _rating_kva(setup, phases if centre_tapped else "")
            if centre_tapped:
                windings = _centre_tapped(setup, self._base_kva(setup, rating_kva))
            else:
                windings = self._two_winding(setup, connection, len(phases), rating_kva)
            circuit.script.append(f"New XfmrCode.{name} {windings}")
            self._codes[setup, phases] = name, rating_kva
        code, rating_kva = self._codes[setup, phases]
        low = link.second.name
        secondary = f"{low}.1.0 {low}.0.2" if centre_tapped else link.second.terminal(phases)
        element = f"Transformer.{circuit.names.make(item.name)}"
        circuit.script.append(
            f"New {element} xfmrcode={code} buses=[{link.first.terminal(phases)} {secondary}]"
        )
        near, far = link.ends
        circuit.branches.append(
            Branch(item.name, "transformer", (element,), near.name, far.name, phases, 0, rating_kva)
        )

    def _base_kva(self, setup: Object, rating_kva: float) -> float:
        """What a centre-tapped transformer's impedance is per unit of."""
        if any(setup.size(f"power{phase}_rating", "kVA", 0) for phase in "ABC"):
            return rating_kva
        message = (
            "with no powerA_rating, powerB_rating or powerC_rating, GridLAB-D takes a centre-tapped"
            " transformer's impedance on a third of its power_rating, and so does this"
        )
        self._circuit.notes.add(setup.place, message, setup.name)
        return rating_kva / 3

    def _two_winding(self, setup: Object, connection: str, count: int, kva: float) -> str:
        """GridLAB-D gives each phase z V²/S ohms, with V as written and S the whole rating."""
        high_kv, low_kv = _voltages_kv(setup)
        # OpenDSS takes a single-phase winding's own voltage, and line to line otherwise.
        written_to_ground = connection == "SINGLE_PHASE"
        scale = {(True, False): 1 / math.sqrt(3), (False, True): math.sqrt(3)}.get(
            (count == 1, written_to_ground), 1
        )
        per_unit = (1 if written_to_ground else 3) / count
        z = _series_pu(setup) * per_unit * 100
        first, second = ("delta" if side == "DELTA" else "wye" for side in connection.split("_"))
        shunt = _shunt(setup, 1 / per_unit) if self._wye_shunts and first == "wye" else ""
        return (
            f"phases={count} windings=2 conns=[{first} {second}]"
            f" kvs=[{high_kv * scale:.9g} {low_kv * scale:.9g}] kvas=[{kva:.9g} {kva:.9g}]"
            f" %rs=[{z.real / 2:.9g} {z.real / 2:.9g}] xhl={z.imag:.9g}{shunt}"
        )


def _centre_tapped(setup: Object, kva: float) -> str:
    """Three windings. One impedance is shared out as for an interlaced design (Kersting 11.1)."""
    z = _series_pu(setup)
    if leg := _impedance(setup, "{}1"):
        z0, z1, z2 = z, leg, _impedance(setup, "{}2")
    else:
        z0 = complex(0.5 * z.real, 0.8 * z.imag)
        z1 = z2 = complex(z.real, 0.4 * z.imag)
    high_kv, low_kv = _voltages_kv(setup)
    resistances = " ".join(f"{100 * part.real:.9g}" for part in (z0, z1, z2))
    xhl, xht, xlt = (100 * max(pair.imag, _LEAST_PU) for pair in (z0 + z1, z0 + z2, z1 + z2))
    return (
        f"phases=1 windings=3 kvs=[{high_kv:.9g} {low_kv:.9g} {low_kv:.9g}]"
        f" kvas=[{kva:.9g} {kva:.9g} {kva:.9g}] %rs=[{resistances}]"
        f" xhl={xhl:.9g} xht={xht:.9g} xlt={xlt:.9g}{_shunt(setup, 1)}"
    )


def _voltages_kv(setup: Object) -> tuple[float, float]:
    high_v, low_v = (setup.positive(f"{side}_voltage", "V") for side in ("primary", "secondary"))
    return high_v / 1000, low_v / 1000


def _rating_kva(setup: Object, phase: str) -> float:
    by_phase = {p: setup.size(f"power{p}_rating", "kVA", 0) for p in "ABC"}
    rating = by_phase.get(phase) or setup.size("power_rating", "kVA", 0) or sum(by_phase.values())
    if not rating:
        raise setup.error("has no power_rating, without which its impedance has no meaning")
    return rating


def _impedance(setup: Object, pattern: str) -> complex:
    whole = setup.phasor(pattern.format("impedance"), "", 0)
    resistance = setup.size(pattern.format("resistance"), "", whole.real)
    return complex(resistance, setup.size(pattern.format("reactance"), "", whole.imag))


def _from_loss(setup: Object, resistance_pu: float) -> complex:
    return resistance_pu * complex(1, setup.positive("reactance_resistance_ratio", "", 4.5))


def _series_pu(setup: Object) -> complex:
    z = _impedance(setup, "{}") or _from_loss(setup, setup.size("full_load_loss", "", 0))
    if not z:
        raise setup.error("has no impedance. Add `resistance` and `reactance`, per unit")
    return complex(z.real, max(z.imag, _LEAST_PU))


def _shunt(setup: Object, scale: float) -> str:
    """`shunt_impedance` is a resistance and a reactance in parallel, not in series."""
    z, loss_pu = _impedance(setup, "shunt_{}"), setup.size("no_load_loss", "", 0)
    if not z and loss_pu:
        z = _from_loss(setup, 1 / loss_pu)
    loss_pct, magnetising_pct = (100 * scale / part if part else 0 for part in (z.real, z.imag))
    return f" %noloadloss={loss_pct:.9g} %imag={magnetising_pct:.9g}"


def add_regulator(circuit: Circuit, link: Link) -> None:
    """An all but ideal transformer for each tap changer."""
    item = link.item
    setup = circuit.model.required(item, "configuration", ["regulator_configuration"])
    setup.choice("connect_type", ["WYE_WYE", "1"], "WYE_WYE")
    if link.first.split_phase or link.second.split_phase:
        raise item.error("is a regulator on a split-phase service, which is not supported")
    ganged = setup.choice("control_level", ["INDIVIDUAL", "BANK"], "INDIVIDUAL") == "BANK"
    elements = []
    for phases in [link.phases] if ganged else link.phases:
        element = f"Transformer.{circuit.names.make(f'{item.name}_{phases}')}"
        regulator = _tap_changer(circuit, link, setup, element, phases)
        kv = link.first.base_v / 1000 * (math.sqrt(3) if len(phases) > 1 else 1)
        circuit.script.append(
            f"New {element} phases={len(phases)} windings=2"
            f" buses=[{link.first.terminal(phases)} {link.second.terminal(phases)}]"
            f" kvs=[{kv:.9g} {kv:.9g}] kvas=[10000 10000] %rs=[0.001 0.001] xhl=0.001 ppm=0"
            f" taps=[1 {1 + regulator.tap * regulator.step_pu:.9g}]"
        )
        elements.append(element)
        circuit.regulators.append(regulator)
    near, far = link.ends
    circuit.branches.append(
        Branch(item.name, "regulator", tuple(elements), near.name, far.name, link.phases)
    )


def _tap_changer(
    circuit: Circuit, link: Link, setup: Object, element: str, phases: str
) -> Regulator:
    item = link.item
    control = setup.choice("Control", _CONTROLS, "MANUAL")
    phase = next((p for p in phases if p in setup.phases("PT_phase", "")), phases[0])
    raises, lowers = (
        round(setup.positive("raise_taps", "", 16)),
        round(setup.size("lower_taps", "", 16)),
    )
    step_pu = setup.positive("regulation", "", 0.1) / max(raises, 1)
    if step_pu * max(raises, lowers) >= 1:
        raise setup.error("has a regulation of 100 % or more. It is a fraction, such as 0.1")
    tap = round(item.number(f"tap_{phase}", "", setup.number(f"tap_pos_{phase}", "", 0)))
    if not -lowers <= tap <= raises:
        raise setup.error(f"starts at tap {tap}, outside {-lowers} to {raises}")
    if setup.choice("Type", ["A", "B"], "B") == "B":
        # Its ratio is 1 / (1 - tap × step). Equal steps match that at tap 0 and at the file's tap.
        step_pu /= 1 - tap * step_pu
    sensed, ratio, compensation_ohm = link.second, 1.0, 0j
    if control == "REMOTE_NODE":
        sensed = circuit.bus_of[circuit.model.required(item, "sense_node", NODES)]
        if phase not in sensed.phases or sensed.split_phase:
            raise item.error(f"has a sense_node that phase {phase} does not reach", "sense_node")
    elif control == "LINE_DROP_COMP":
        ratio = setup.positive("power_transducer_ratio")
        volts = (setup.number(f"compensator_{part}_setting_{phase}", "V", 0) for part in "rx")
        compensation_ohm = complex(*volts) * ratio / setup.positive("current_transducer_ratio")
    if control == "MANUAL":
        # A band that no voltage leaves.
        low_v, high_v = 0.0, 10 * sensed.base_v
    else:
        centre_v, width_v = setup.positive("band_center", "V"), setup.positive("band_width", "V")
        low_v, high_v = (centre_v - width_v / 2) * ratio, (centre_v + width_v / 2) * ratio
    tap_delay_s = setup.size("time_delay", "s", 0)
    return Regulator(
        name=item.name if len(phases) == len(link.phases) else f"{item.name}.{phases}",
        element=element,
        winding=2,
        bus=sensed.name,
        node=node_of(phase),
        low_v=low_v,
        high_v=high_v,
        step_pu=step_pu,
        min_tap=-lowers,
        max_tap=raises,
        tap=tap,
        delay_s=setup.size("dwell_time", "s", 0) or tap_delay_s,
        tap_delay_s=tap_delay_s,
        compensation_ohm=compensation_ohm,
    )
