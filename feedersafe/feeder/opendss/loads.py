"""OpenDSS's loads. Those on single-phase and split-phase services are homes."""

import math
from dataclasses import dataclass, replace
from typing import Any

from feedersafe.feeder.draft import SpotLoad
from feedersafe.feeder.model import Meter, houses_for, is_generation
from feedersafe.feeder.opendss.engine import each_of
from feedersafe.feeder.opendss.network import Voltages, terminals
from feedersafe.feeder.opendss.objects import Objects
from feedersafe.feeder.opendss.shapes import LoadShape
from feedersafe.feeder.opendss.syntax import Parameter
from feedersafe.feeder.profiles import Profile
from feedersafe.feeder.sources import Place

_COPIED = ("model", "vminpu", "vmaxpu", "vlowpu", "rneut", "xneut")
_COPIED_FOR_MODEL = {4: ("cvrwatts", "cvrvars"), 8: ("zipv",)}
_VARIABLE_STATUS, _FIXED_STATUS = 0, 1
_SERVICE_BASES_V = (120, 240)


@dataclass(frozen=True)
class Load:
    name: str
    place: Place
    bus: str
    #: The two nodes that each of its phases is across.
    ports: list[tuple[int, int]]
    rated_v: float
    profile: Profile
    #: Makes it again as it stands, whatever edits, multipliers and allocations led there.
    command: str
    #: In the file's own solution, or its nominal kW if there is none.
    drawn_kw: float

    @property
    def timed(self) -> tuple[tuple[str, Profile], ...]:
        return ((self.name.lower(), self.profile),) if self.profile.terms else ()


def shaped(kva: complex, shape: LoadShape) -> Profile:
    """What an object of this power draws as it follows a shape."""
    if not shape.actual and shape.reactive:
        return Profile(kva, ((kva.real, shape.real), (1j * kva.imag, shape.reactive)))
    if shape.reactive:
        return Profile(kva, ((1, shape.real), (1j, shape.reactive)))
    per_unit = kva if not shape.actual else kva / kva.real if kva.real else 1
    return Profile(kva, ((per_unit, shape.real),))


def read_loads(dss: Any, objects: Objects) -> list[Load]:
    loads, multiplier, solved = [], dss.Solution.LoadMult(), dss.Solution.Converged()
    for key in each_of(dss.Loads):
        load = dss.Loads
        name, place = (
            objects.defined.get(f"load.{key.lower()}") or objects.defined["vsource.source"]
        )
        (bus,), (nodes,) = terminals(dss.CktElement)
        phases, delta = dss.CktElement.NumPhases(), load.IsDelta()
        kva = complex(load.kW(), load.kvar())
        kva *= multiplier if int(load.Status()) == _VARIABLE_STATUS else 1
        if not (abs(kva.real) + abs(kva.imag) < 1e7 and 0 < load.kV() < 1e4):
            raise place.error(f"load {name} has a kW, kvar, pf or kV that is out of range")
        copied = _COPIED + _COPIED_FOR_MODEL.get(int(load.Model()), ())
        texts = ((each, dss.Properties.Value(each).strip("[] ")) for each in copied)
        command = (
            f"New Load.{name} phases={phases} conn={'delta' if delta else 'wye'}"
            f" bus1={bus}.{'.'.join(map(str, nodes))} kv={load.kV()!r}"
            f" kw={kva.real!r} kvar={kva.imag!r} "
        ) + " ".join(Parameter(each, text).written(place) for each, text in texts if text)
        ports = [
            (nodes[i], nodes[(i + 1) % len(nodes) if delta else phases]) for i in range(phases)
        ]
        rated_v = 1000 * load.kV() / (math.sqrt(3) if phases > 1 or ports[0][1] in (1, 2, 3) else 1)
        shape = objects.followed.get(f"load.{key.lower()}")
        follows = shape and not shape.changes_nothing and int(load.Status()) != _FIXED_STATUS
        profile = shaped(kva, shape) if shape and follows else Profile(kva)
        drawn_kw = sum(dss.CktElement.Powers()[::2]) if solved else kva.real
        loads.append(Load(name, place, bus, ports, rated_v, profile, command, drawn_kw))
    return loads


def sort_loads(
    loads: list[Load], voltages: Voltages
) -> tuple[list[Meter], list[Load], list[SpotLoad]]:
    """The meters, the loads on their services, and the other loads.

    All the loads across one split-phase service are one meter, as is each single-phase one. A
    meter's load leaves out those that are generation.
    """
    services: dict[object, tuple[tuple[int, ...], list[Load]]] = {}
    spots = []
    for load in loads:
        nodes, legs = live_nodes(load, voltages), voltages.legs(load.bus)
        if legs and {node for port in nodes for node in port} <= set(legs):
            services.setdefault(load.bus, (legs, []))[1].append(load)
        elif len(load.ports) == 1 and voltages.is_service(load.bus):
            services[load.bus, load.name] = nodes[0], [load]
        else:
            spots.append(_spot_load(load, nodes, voltages))
    meters, taken = [], set()
    for across, served in services.values():
        group = [load for load in served if not is_generation(load.profile)] or served
        own = Profile.total(load.profile for load in group if not is_generation(load.profile))
        first = group[0]
        name = next(n for n in (_meter_name(group), f"{first.name}@{first.bus}") if n not in taken)
        taken.add(name)
        base_v = _base_v(first, across[0], voltages)
        meter = Meter(name, first.bus, across, base_v, own.kva, houses_for(own.kva), own.terms)
        neutral = voltages.neutral(first.bus, [port for load in group for port in load.ports])
        named = tuple((load.name, load.profile) for load in group) if len(group) > 1 else ()
        meters.append(replace(meter, drawn_share=_drawn_share(group), neutral=neutral, loads=named))
    return meters, [load for _, group in services.values() for load in group], spots


def live_nodes(load: Load, voltages: Voltages) -> list[tuple[int, ...]]:
    """Per phase of the load that has a supply, its ends other than earth or neutral."""
    live = voltages.live(load.bus)
    whole = (port for port in load.ports if not any(voltages.floats(load.bus, n) for n in port))
    ports = (tuple(dict.fromkeys(node for node in port if node in live)) for port in whole)
    return [port for port in ports if port]


def _drawn_share(loads: list[Load]) -> float:
    nominal_kw = sum(load.profile.kva.real for load in loads)
    share = sum(load.drawn_kw for load in loads) / nominal_kw if nominal_kw > 0 else 1
    return round(share, 4) if share > 0 else 1


def _meter_name(group: list[Load]) -> str:
    """A lone load's name, the stem of a pair such as `x_1` and `x_2`, or else the bus."""
    if len(group) == 1:
        return group[0].name
    stems = {load.name[:-1].rstrip("_-.") for load in group}
    return (stems.pop() if len(stems) == 1 else "") or group[0].bus


def _spot_load(load: Load, ports: list[tuple[int, ...]], voltages: Voltages) -> SpotLoad:
    points = []
    for nodes in ports:
        phases = "".join({1: "A", 2: "B", 3: "C"}.get(node, str(node)) for node in nodes)
        name = load.name if len(load.ports) == 1 else f"{load.name}.{phases}"
        base_v = _base_v(load, nodes[0], voltages)
        part = load.profile.scaled(1 / len(load.ports), 1 / len(load.ports))
        point = Meter(name, load.bus, nodes, base_v, part.kva, 0, part.terms)
        neutral = voltages.neutral(load.bus, load.ports)
        points.append(replace(point, drawn_share=_drawn_share([load]), neutral=neutral))
    return SpotLoad(load.name, tuple(points), (load.command,), load.timed)


def _base_v(load: Load, node: int, voltages: Voltages) -> float:
    """The first nominal voltage that fits the bus. Files give 120 V as 208 / √3, or not at all.

    If none fits, the load's own stands, so that a wrong ratio shows in the result.
    """
    unloaded_v = abs(voltages.live(load.bus)[node])
    split = [120.0] if voltages.legs(load.bus) else []
    choices = [*split, voltages.base_v.get(load.bus, 0), load.rated_v]
    base_v = next(
        (v for v in choices if 0.85 * v < unloaded_v < 1.35 * v), [*split, load.rated_v][0]
    )
    return next((float(v) for v in _SERVICE_BASES_V if abs(base_v / v - 1) < 0.005), base_v)
