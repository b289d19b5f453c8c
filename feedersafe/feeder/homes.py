"""Deciding where the homes are: the model's own, its spot loads, or the user's list of devices."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from feedersafe.feeder.draft import Draft, SpotLoad
from feedersafe.feeder.model import Device, Feeder, Meter, houses_for, is_generation
from feedersafe.feeder.profiles import Profile
from feedersafe.fleet.contract import MAX_RATED_W, TANK_SUFFIX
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
    "baseload_kw": (-100, 1000),
    "initial_c": (-20, 60),
}
_EUROPEAN_V = 230.0
_ALIASES = {"name": "device", "id": "device", "device id": "device", "thermostat": "device"}
_ALIASES |= {"meter id": "meter", "meter name": "meter", "load": "meter", "bus": "meter"}
#: Words in a load's name that say it is something other than a home.
_OTHER_USES = re.compile(
    r"(?<![a-z])(ev|evse|(ev|car)?charg(er|ing)|street_?light(ing)?|irrigation|(?<!heat.)pump|motor"
    r"|battery|commercial|industrial|factory|office|school|shop|store)s?(?![a-z])",
    re.IGNORECASE,
)


def with_model_homes(draft: Draft, split_spot_loads: bool) -> Feeder:
    """Where every load is too small to round to a house, as in much of Europe, each is one."""
    loads = {s for s in draft.spot_loads if not any(is_generation(p.model_load) for p in s.points)}
    feeder = _assemble(draft, loads if split_spot_loads else set())
    return feeder if feeder.houses else with_a_house_at_each_load(feeder)


def with_a_house_at_each_load(feeder: Feeder) -> Feeder:
    meters = (
        replace(meter, houses=1) if not meter.houses and meter.planning_kva.real > 0 else meter
        for meter in feeder.meters
    )
    return replace(feeder, meters=tuple(meters))


def load_names(meter: Meter) -> list[str]:
    return [name for name, _ in meter.loads] or [meter.name]


def names_another_use(name: str) -> bool:
    """Whether a load's name, such as `ev_charger`, says that it is not a home."""
    return _OTHER_USES.search(name) is not None


def with_homes_only_at(feeder: Feeder, is_home: Callable[[Meter, str], bool]) -> Feeder:
    """`is_home` judges each load by its meter and its name. The others keep the model's load."""

    def sorted_out(meter: Meter) -> Meter:
        loads = meter.loads or ((meter.name, meter.model_load),)
        homes = [load for name, load in loads if is_home(meter, name)]
        if len(homes) == len(loads) or not meter.houses:
            return meter
        if not homes:
            return replace(meter, houses=0)
        others = Profile.total(load for name, load in loads if not is_home(meter, name))
        return replace(
            meter,
            houses=max(meter.houses - houses_for(others.kva), 1),
            homes_part=Profile.total(homes),
            rest=others.scaled(meter.drawn_share, meter.drawn_share),
        )

    return replace(feeder, meters=tuple(map(sorted_out, feeder.meters)))


def with_nominal_service(draft: Draft) -> Draft:
    """At 50 Hz, a service of about 230 V to ground is per unit of 230 V, with EN 50160's limits."""

    def nominal(meter: Meter) -> Meter:
        if len(meter.nodes) > 1 or abs(meter.base_v / _EUROPEAN_V - 1) > 0.06:
            return meter
        return replace(meter, base_v=_EUROPEAN_V, file_base_v=meter.base_v)

    if draft.frequency_hz != 50:
        return draft
    meters = tuple(map(nominal, draft.feeder.meters))
    spots = tuple(replace(s, points=tuple(map(nominal, s.points))) for s in draft.spot_loads)
    if not any(m.file_base_v for m in (*meters, *(p for s in spots for p in s.points))):
        return draft
    note = (
        f"{draft.feeder.name} is a 50 Hz feeder: its services are per unit of 230 V, and its limits"
        " are 0.9 and 1.1 (EN 50160) unless set. `feeder solve` keeps the file's voltage base"
    )
    feeder = replace(
        draft.feeder, meters=meters, voltage_limits_pu=(0.9, 1.1), notes=(*draft.feeder.notes, note)
    )
    return replace(draft, feeder=feeder, spot_loads=spots)


def with_listed_devices(draft: Draft, path: Path) -> Feeder:
    """One house for each row. A meter's other homes stay, as a load that nothing controls.

    A water heater that is named for a thermostat on its meter shares that thermostat's home.
    """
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
    meters = [_with_devices(meter, by_name.get(meter.name, [])) for meter in feeder.meters]
    return replace(
        feeder,
        meters=tuple(meters),
        devices=tuple(device for meter in meters for device in by_name.get(meter.name, ())),
        notes=feeder.notes + table.notes,
    )


def second_devices(devices: Iterable[Device]) -> set[str]:
    """The names of the water heaters that share a home with a thermostat."""
    places = {(device.name, device.meter) for device in devices}
    return {name for name, _ in places & {(name + TANK_SUFFIX, meter) for name, meter in places}}


def _with_devices(meter: Meter, devices: list[Device]) -> Meter:
    count = len(devices)
    unseen = max(meter.houses - count + len(second_devices(devices)), 0)
    share = unseen / max(meter.houses, 1)
    rest = meter.model_load.scaled(share, share) if count and unseen else None
    return replace(meter, houses=count, rest=rest, unseen_homes=unseen)


def _assemble(draft: Draft, split: set[SpotLoad]) -> Feeder:
    feeder = draft.feeder
    kept = [load for load in draft.spot_loads if load not in split]
    placed = [
        replace(
            point, houses=houses_for(point.planning_kva), loads=((load.name, point.model_load),)
        )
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
        timed_loads={**feeder.timed_loads, **dict(pair for load in kept for pair in load.timed)},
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
