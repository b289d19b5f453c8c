"""PV, batteries and generators, as loads that draw negative power.

With no time given, each makes what the file's own solution has it make. What it makes at a time
is found by running it alone on an ideal source, so that its limits and curves are OpenDSS's own.
"""

import math
import re
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np

from feedersafe.arrays import Complexes
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.opendss.engine import each_of
from feedersafe.feeder.opendss.loads import shaped
from feedersafe.feeder.opendss.network import terminals
from feedersafe.feeder.opendss.objects import Objects
from feedersafe.feeder.profiles import Profile, Response, Series

#: Per class, the load model for each of its own that has one: constant power, or impedance.
_LOAD_MODELS = {"pvsystem": {1: 1, 2: 2}, "storage": {1: 1, 2: 2}, "generator": {1: 1, 2: 2, 7: 1}}
_ON_THE_BENCH = re.compile(r"(New|Edit) (xycurve|pvsystem|storage|loadshape)\.", re.IGNORECASE)
_IRRADIANCES = 401


@dataclass(frozen=True)
class Plant:
    key: str
    #: The load that takes its place, and the command that makes it.
    load: str
    command: str
    kva: complex


def read_plants(dss: Any, objects: Objects, notes: Notes) -> list[Plant]:
    """Those that a load can stand for, as they are in the circuit's present solution."""
    plants = []
    solved = dss.Solution.Converged()
    kinds = {"pvsystem": dss.PVsystems, "storage": dss.Storages, "generator": dss.Generators}
    for kind, collection in kinds.items():
        for name in list(each_of(collection)):
            key = f"{kind}.{name.lower()}"
            dss.Circuit.SetActiveElement(key)
            model = _LOAD_MODELS[kind].get(int(dss.Properties.Value("model")))
            written, place = objects.defined[key]
            if solved and model and (plant := _as_load(dss, key, model)):
                plants.append(plant)
                if kind != "generator" and key not in objects.followed:
                    message = "PV and batteries with no shape keep their power at any time of day"
                    notes.add(place, message, written)
            elif key in objects.followed:
                message = "generation that is not of model 1 or 2 does not follow its shape"
                notes.add(place, message, written)
    return plants


def _as_load(dss: Any, key: str, model: int) -> Plant | None:
    element = dss.CktElement
    (bus,), (nodes,) = terminals(element)
    kv, least, most = (float(dss.Properties.Value(each)) for each in ("kv", "vminpu", "vmaxpu"))
    phases, delta = element.NumPhases(), dss.Properties.Value("conn").lower().startswith("d")
    volts = np.array(element.Voltages()).view(np.complex128)
    across = volts - np.roll(volts, -1) if delta else volts - volts[-1]
    pu = np.abs(across[:phases]) / (1000 * kv / (math.sqrt(3) if phases > 1 and not delta else 1))
    # Outside its range of voltage it is an impedance, and so is the load.
    share = np.mean((pu if model == 2 else pu / np.clip(pu, least, most)) ** 2)
    if not share > 0.01:
        return None
    kva, load = _drawn(element) / float(share), key.replace(".", "~", 1)
    command = (
        f"New Load.{load} phases={phases} conn={'delta' if delta else 'wye'}"
        f" bus1={bus}.{'.'.join(map(str, nodes))} kv={kv!r} kw={kva.real:.7g} kvar={kva.imag:.7g}"
        f" model={model} status=fixed vlowpu=0 vminpu={least!r} vmaxpu={most!r}"
    )
    return Plant(key, load, command, kva)


def plant_profiles(dss: Any, plants: list[Plant], objects: Objects) -> dict[str, Profile]:
    """By load, for the plants that follow a shape. This replaces the engine's circuit."""
    profiles = {}
    alike: dict[tuple[str, int], list[Plant]] = {}
    for plant in plants:
        kind, shape = plant.key.partition(".")[0], objects.followed.get(plant.key)
        if shape and kind == "generator":
            rated = complex(-plant.kva.real, 0 if shape.actual else -plant.kva.imag)
            profiles[plant.load] = Profile(plant.kva, shaped(rated, shape).scaled(-1, -1).terms)
        elif shape:
            alike.setdefault((kind, id(shape) if kind == "storage" else 0), []).append(plant)
    for (kind, _), group in alike.items():
        _build_bench(dss, objects, group)
        record = _battery_profiles if kind == "storage" else _solar_profiles
        profiles |= record(dss, group, [objects.followed[plant.key].real for plant in group])
    return profiles


def _solar_profiles(dss: Any, plants: list[Plant], shapes: list[Series]) -> dict[str, Profile]:
    brightest = max(float(np.max(shape.values)) for shape in shapes)
    levels = array("d", np.linspace(0, max(brightest, 1), _IRRADIANCES))
    # Falling, so that an inverter stops at its cut-out.
    drawn = _record(dss, plants, Series(levels[::-1], 3600))[:, ::-1]
    return {
        plant.load: Profile(
            plant.kva,
            (
                (1, Response(shape, levels, array("d", kva.real))),
                (1j, Response(shape, levels, array("d", kva.imag))),
            ),
        )
        for plant, shape, kva in zip(plants, shapes, drawn, strict=True)
    }


def _battery_profiles(dss: Any, plants: list[Plant], shapes: list[Series]) -> dict[str, Profile]:
    """One period of their shape, from the charge that the file gives them."""
    shape = shapes[0]
    if shape.times_s:
        step_s = max(shape.step_s, 60)
        times_s = step_s * np.arange(1, math.ceil(shape.period_s / step_s) + 1)
        shape = Series(array("d", np.interp(times_s, shape.times_s, shape.values)), step_s)
    return {
        plant.load: Profile(
            plant.kva,
            (
                (1, Series(array("d", kva.real), shape.step_s)),
                (1j, Series(array("d", kva.imag), shape.step_s)),
            ),
        )
        for plant, kva in zip(plants, _record(dss, plants, shape), strict=True)
    }


def _build_bench(dss: Any, objects: Objects, plants: list[Plant]) -> None:
    commands = ["clear", "New Circuit.bench phases=1 basekv=1 r1=0 x1=1e-7 r0=0 x0=1e-7"]
    commands += [each.text for each in objects.commands if _ON_THE_BENCH.match(each.text)]
    commands += [f"BatchEdit {kind}..* enabled=no" for kind in ("pvsystem", "storage")]
    commands += [
        f"Edit {plant.key} phases=1 conn=wye bus1=sourcebus.1 kv=1 enabled=yes" for plant in plants
    ]
    for command in commands:
        dss.Text.Command(command)


def _record(dss: Any, plants: list[Plant], shape: Series) -> Complexes:
    """What each plant draws at each point of a shape, as [plants, points]."""
    count, values = len(shape.values), " ".join(map(repr, shape.values))
    dss.Text.Command(f"New LoadShape.bench npts={count} sinterval={shape.step_s!r} mult=[{values}]")
    for plant in plants:
        dss.Text.Command(f"Edit {plant.key} yearly=bench")
    dss.Text.Command(f"Set mode=yearly number=1 stepsize={shape.step_s!r}s controlmode=off")
    drawn = np.zeros((len(plants), count), np.complex128)
    for point in range(count):
        dss.Solution.Solve()
        for index, plant in enumerate(plants):
            dss.Circuit.SetActiveElement(plant.key)
            drawn[index, point] = _drawn(dss.CktElement)
    return drawn


def _drawn(element: Any) -> complex:
    powers = element.Powers()
    return complex(sum(powers[::2]), sum(powers[1::2]))
