"""Deciding where the homes are: the model's own, its spot loads, or the user's list of devices."""

import math
from dataclasses import replace
from pathlib import Path

from feedersafe.feeder.commands import load_command
from feedersafe.feeder.draft import Draft, SpotLoad
from feedersafe.feeder.model import Device, Feeder, Meter, houses_for
from feedersafe.fleet.contract import MAX_RATED_W
from feedersafe.inputs.tables import Row, read_table
from feedersafe.inputs.text import nearest, quoted

#: The columns of fleet.csv that a device list may give, each with its least and greatest value.
DEVICE_PARAMETERS = {
    "r_c_per_kw": (0.01, 100),
    "c_kwh_per_c": (0.01, 1000),
    "thermal_kw": (0.01, 1000),
    "electric_kw": (0.01, MAX_RATED_W / 1000),
    "low_c": (0, 45),
    "high_c": (0, 45),
    "baseload_kw": (0, 1000),
    "initial_c": (-20, 60),
}
_ALIASES = {"name": "device", "id": "device", "device id": "device", "thermostat": "device"}
_ALIASES |= {"meter id": "meter", "meter name": "meter", "load": "meter", "bus": "meter"}


def with_model_homes(draft: Draft, split_spot_loads: bool) -> Feeder:
    return _assemble(draft, set(draft.spot_loads) if split_spot_loads else set())


def with_listed_devices(draft: Draft, path: Path) -> Feeder:
    """One house for each row. A meter's other homes stay, as a load that nothing controls."""
    # `feeder` is there so that a run's own fleet.csv can be given back.
    optional = [*DEVICE_PARAMETERS, "initial_on", "feeder"]
    table = read_table(path, ["device", "meter"], optional, aliases=_ALIASES)
    places = _places(draft)
    at_meter: dict[Meter, list[Device]] = {}
    lines: dict[str, int] = {}
    for row in table:
        name, choices = row.text("device"), _meters_named(row, places)
        if lines.setdefault(name, row.line) != row.line:
            raise row.error("device", f"{quoted(name)} is also on line {lines[name]}")
        # A load on several phases takes its devices on each in turn.
        meter = min(choices, key=lambda choice: len(at_meter.get(choice, ())))
        at_meter.setdefault(meter, []).append(Device(name, meter.name, _parameters(row)))
    feeder = _assemble(
        draft, {s for s in draft.spot_loads if not at_meter.keys().isdisjoint(s.points)}
    )
    by_name = {meter.name: devices for meter, devices in at_meter.items()}
    meters, others = [], []
    for index, meter in enumerate(feeder.meters):
        count = len(by_name.get(meter.name, ()))
        rest_kva = (
            meter.planning_kva * (1 - count / meter.houses) if 0 < count < meter.houses else 0
        )
        meters.append(replace(meter, houses=count, planning_kva=meter.planning_kva - rest_kva))
        if rest_kva:
            volts = meter.base_v * (
                1 if len(meter.nodes) == 1 else 2 if meter.base_v < 300 else math.sqrt(3)
            )
            others.append(
                load_command(f"unlisted~{index}", meter.bus, meter.nodes, volts, rest_kva)
            )
    return replace(
        feeder,
        script=(*feeder.script, *others),
        meters=tuple(meters),
        devices=tuple(device for meter in meters for device in by_name.get(meter.name, ())),
        own_loads=() if others else feeder.own_loads,
        notes=feeder.notes + table.notes,
    )


def _assemble(draft: Draft, split: set[SpotLoad]) -> Feeder:
    feeder = draft.feeder
    kept = [load for load in draft.spot_loads if load not in split]
    placed = [
        replace(point, houses=houses_for(point.planning_kva))
        for load in draft.spot_loads
        if load in split
        for point in load.points
    ]
    own_loads = feeder.own_loads
    if own_loads or not feeder.meters:
        own_loads += tuple(c for load in draft.spot_loads if load in split for c in load.commands)
    return replace(
        feeder,
        script=feeder.script + tuple(command for load in kept for command in load.commands),
        meters=(*feeder.meters, *placed),
        load_points=tuple(point for load in kept for point in load.points),
        own_loads=own_loads,
    )


def _places(draft: Draft) -> dict[str, list[Meter]]:
    """The meters that a name can mean. A meter's own name comes before a load's or a bus's."""
    points = [*draft.feeder.meters, *(point for load in draft.spot_loads for point in load.points)]
    at_bus: dict[str, list[Meter]] = {}
    for point in points:
        at_bus.setdefault(point.bus, []).append(point)
    places = {name: at_bus[bus] for name, bus in draft.buses.items() if bus in at_bus}
    by_load: dict[str, list[Meter]] = {}
    for load in draft.spot_loads:
        by_load.setdefault(load.name.lower(), []).extend(load.points)
    return places | by_load | {point.name.lower(): [point] for point in points}


def _meters_named(row: Row, places: dict[str, list[Meter]]) -> list[Meter]:
    name = row.text("meter")
    if found := places.get(name.lower()) or places.get(name.lower().removeprefix("load.")):
        return found
    meant = nearest(name, places)
    hint = f"did you mean {quoted(meant)}?" if meant else "`feedersafe feeder solve` lists them"
    raise row.error("meter", f"{quoted(name)} is not a meter or a load of this feeder; {hint}")


def _parameters(row: Row) -> dict[str, float]:
    values = {
        column: row.number(column, minimum=least, maximum=most)
        for column, (least, most) in DEVICE_PARAMETERS.items()
        if row.get(column)
    }
    if values.get("low_c", -math.inf) >= values.get("high_c", math.inf):
        raise row.error("high_c", "must be above low_c")
    if row.get("initial_on"):
        values["initial_on"] = float(row.flag("initial_on"))
    return values
