"""GridLAB-D's loads. Those on split-phase services are homes; the others stay in the script."""

import cmath
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from feedersafe.feeder.commands import load_command
from feedersafe.feeder.draft import SpotLoad
from feedersafe.feeder.glm.circuit import Bus, Circuit, node_of
from feedersafe.feeder.glm.objects import Object
from feedersafe.feeder.glm.vocabulary import NODES, TRIPLEX_NODES
from feedersafe.feeder.model import HOUSE_KVA, Meter, houses_for, is_generation
from feedersafe.feeder.profiles import Profile, Term

_KEY = re.compile(
    r"(?P<stem>(?:constant_)?(?P<form>power|current|impedance|shunt|base_power)_?"
    r"(?P<across>[ABC]N?|AB|BC|CA|1|2|12))(?:_real|_reac)?"
)
_UNITS = {"power": "VA", "current": "A", "impedance": "Ohm", "shunt": "S"}
_OPENDSS_MODELS = {"power": 1, "impedance": 2, "shunt": 2, "current": 5}
_EXPONENTS = {"power": 0, "current": 1, "impedance": 2}
_DELTA = {"A": "AB", "B": "BC", "C": "CA"}
_HOUSE_KVA = cmath.rect(HOUSE_KVA, math.acos(0.95))


class _Part(NamedTuple):
    """One load across one pair of conductors, with its power at nominal voltage."""

    nodes: tuple[int, ...]
    volts: float
    power: Profile
    model: int
    #: The object that it is a property of.
    owner: str = ""


def spot_loads(circuit: Circuit) -> list[SpotLoad]:
    """The loads off split-phase services, one for each phase or pair of phases."""
    loads = []
    for item, bus in circuit.bus_of.items():
        if bus.split_phase or not bus.phases:
            continue
        groups: dict[tuple[int, ...], list[_Part]] = {}
        for part in _parts(circuit, item, bus):
            groups.setdefault(part.nodes, []).append(part)
        for nodes, parts in groups.items():
            name = f"{item.name}.{''.join('ABC'[node - 1] for node in nodes)}"
            power = Profile.total(part.power for part in parts)
            point = Meter(name, bus.name, nodes, bus.base_v, power.kva, 0, power.terms)
            timed: dict[str, Profile] = {}
            commands = tuple(_command(circuit, name, bus, part, timed) for part in parts)
            loads.append(SpotLoad(item.name, (point,), commands, tuple(timed.items())))
    return loads


def homes(circuit: Circuit) -> tuple[list[Meter], list[str]]:
    """The meters, and their loads as commands unless all are constant power across both legs."""
    parts: dict[Object, list[_Part]] = {}
    houses: Counter[Object] = Counter()
    owners: dict[Object, Object | None] = {}
    for item in circuit.model.objects:
        if item.kind == "house" and (parent := circuit.model.optional(item, "parent")):
            if parent.kind in TRIPLEX_NODES and circuit.bus_of[parent].phases:
                above = _meter_above(circuit, parent, owners) or parent
                houses[above] += 1
                parts.setdefault(above, [])
            else:
                message = "houses that are not on a live split-phase service are left out"
                circuit.notes.add(item.place, message, item.name)
        elif item.kind in TRIPLEX_NODES and circuit.bus_of[item].phases:
            found = list(_parts(circuit, item, circuit.bus_of[item]))
            if found or item.kind == "triplex_meter":
                parts.setdefault(_meter_above(circuit, item, owners) or item, []).extend(found)
    meters = []
    for item, own in parts.items():
        bus = circuit.bus_of[item]
        for part in [part for part in own if is_generation(part.power)]:
            own.remove(part)
            circuit.script.append(_command(circuit, item.name, bus, part, circuit.timed_loads))
        if houses[item] and not own:
            own.append(_Part((1, 2), 2 * bus.base_v, Profile(houses[item] * _HOUSE_KVA), 1))
        power = Profile.total(part.power for part in own)
        count = houses[item] or houses_for(power.kva)
        meter = Meter(item.name, bus.name, (1, 2), bus.base_v, power.kva, count, power.terms)
        named = tuple((part.owner, part.power) for part in own if part.owner)
        meters.append(replace(meter, loads=named) if dict(named).keys() - {item.name} else meter)
    if all(part.nodes == (1, 2) and part.model == 1 for own in parts.values() for part in own):
        return meters, []
    return meters, [
        _command(circuit, item.name, circuit.bus_of[item], part, {})
        for item, own in parts.items()
        for part in own
    ]


def _meter_above(
    circuit: Circuit, item: Object, known: dict[Object, Object | None]
) -> Object | None:
    """The nearest triplex_meter among an object and its ancestors."""
    path = []
    at: Object | None = item
    while at and at not in known and at.kind != "triplex_meter":
        path.append(at)
        at = circuit.model.optional(at, "parent", NODES)
    meter = known.get(at, at) if at else None
    known.update(dict.fromkeys(path, meter))
    return meter


@lru_cache(maxsize=1024)
def _load_keys(keys: tuple[str, ...]) -> list[tuple[str, str, str]]:
    matches = filter(None, map(_KEY.fullmatch, keys))
    return list(dict.fromkeys((m["stem"], m["form"], m["across"]) for m in matches))


def _parts(circuit: Circuit, item: Object, bus: Bus) -> Iterator[_Part]:
    for stem, form, across in _load_keys(tuple(item.values)):
        if across.isdigit() != bus.split_phase:
            continue
        if "D" in item.phases(default=""):
            across = _DELTA.get(across, across)
        across = across.rstrip("N")
        nodes = tuple(int(end) if bus.split_phase else node_of(end) for end in across)
        volts = _nominal_phasor(item, bus, across)
        for part_form, power in _profiles(item, stem, form, volts):
            if form == "base_power":
                # GridLAB-D takes it at the nominal voltage as written, even at a wrong one.
                own_v = abs(_nominal_phasor(item, bus, across[0]))
                ratio = own_v / (bus.top.size("nominal_voltage", "V", 0) or own_v)
                power = power.scaled(*[ratio ** _EXPONENTS[part_form]] * 2)
            if not power.kva and not power.terms:
                continue
            if bus.split_phase or all(phase in bus.phases for phase in across):
                yield _Part(nodes, abs(volts), power, _OPENDSS_MODELS[part_form], item.name)
            else:
                message = "loads on a phase that the source does not reach are left out"
                circuit.notes.add(item.place, message, item.name)


def _nominal_phasor(item: Object, bus: Bus, across: str) -> complex:
    volts = item.size("nominal_voltage", "V", 0)
    # Files often give a line-to-line figure here, or none.
    volts = volts if abs(volts / bus.base_v - 1) < 0.15 else bus.base_v

    def of(phase: str) -> complex:
        return cmath.rect(volts, -2 * math.pi / 3 * "ABC".index(phase))

    if bus.split_phase:
        return of(bus.phases[0]) * len(across)
    return of(across[0]) - (of(across[1]) if across[1:] else 0)


def _profiles(item: Object, stem: str, form: str, volts: complex) -> Iterator[tuple[str, Profile]]:
    """Power is in proportion to each timed property, so a step of 1 and of j gives its weight."""

    def kva_with(change: dict[str, str]) -> list[complex]:
        changed = replace(item, values=item.values | change)
        return [va / 1000 for _, va in _powers_va(changed, stem, form, volts)]

    for index, (part_form, va) in enumerate(_powers_va(item, stem, form, volts)):
        terms: list[Term] = []
        for key, timed in item.timed.items():
            if not key.startswith(stem) or key[len(stem) :] not in ("", "_real", "_reac"):
                continue
            zero, one, j = (kva_with({key: value})[index] for value in ("0", "1", "0+1j"))
            for value, shape in (*timed.terms, (-timed.start, None)):
                if kva := value.real * (one - zero) + value.imag * (j - zero):
                    terms.append((kva, shape))
        yield part_form, Profile(va / 1000, (*terms, (va / 1000, None)) if terms else ())


def _powers_va(item: Object, stem: str, form: str, volts: complex) -> list[tuple[str, complex]]:
    if form == "base_power":
        return _zip_powers_va(item, stem)
    unit = _UNITS[form]
    whole = item.phasor(stem, unit, 0)
    value = complex(
        item.number(f"{stem}_real", unit, whole.real), item.number(f"{stem}_reac", unit, whole.imag)
    )
    if form == "power" or not value:
        return [(form, value)]
    amperes = {"current": value, "impedance": volts / value, "shunt": volts * value}[form]
    return [(form, volts * amperes.conjugate())]


def _zip_powers_va(item: Object, stem: str) -> list[tuple[str, complex]]:
    """A base power shared out by fractions. Constant power takes what the others leave."""
    suffix, base_va = stem.rpartition("_")[2], item.number(stem, "VA")
    shares = {f: item.number(f"{f}_fraction_{suffix}", "", 0) for f in ("impedance", "current")}
    shares["power"] = 1 - sum(shares.values())
    powers = []
    for form, share in shares.items():
        factor = item.number(f"{form}_pf_{suffix}", "", 1)
        if abs(factor) > 1:
            raise item.error(f"has a {form}_pf_{suffix} outside -1 to 1", f"{form}_pf_{suffix}")
        unit_va = complex(abs(factor), math.copysign(math.sqrt(1 - factor**2), factor))
        powers.append((form, base_va * round(share, 12) * unit_va))
    return powers


def _command(circuit: Circuit, name: str, bus: Bus, part: _Part, timed: dict[str, Profile]) -> str:
    """A load that follows the time is also entered in `timed`."""
    name = circuit.names.make(name)
    if part.power.terms:
        timed[name] = part.power
    return load_command(name, bus.name, part.nodes, part.volts, part.power.kva, part.model)
