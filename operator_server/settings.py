"""An operator's settings file, and what it says about the territory."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from device.topics import MAX_NAME, is_name
from feedersafe.arrays import Floats
from feedersafe.choices import SafetyName
from feedersafe.errors import InputError
from feedersafe.feeder import read_feeder
from feedersafe.feeder.builtin import DESIGNS
from feedersafe.fleet.contract import Contract
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.inputs.settings import Settings
from feedersafe.inputs.text import nearest, quoted
from feedersafe.powerflow import Network
from feedersafe.powerflow.measurement import Points
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.server.settings import FleetSettings, Name, ServiceSettings
from operator_server.controllers import OFFLINE
from operator_server.offline.safety_plan import Group, SafetyPlan
from operator_server.territory import Territory

_PowerFactor = Annotated[float, Field(gt=0, le=1)]


class ContractSettings(Settings):
    ramp_kw: float = Field(gt=0)
    min_kw: float = Field(ge=0)
    max_kw: float = Field(gt=0)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError("min_kw should not be above max_kw")
        return self


class GroupSettings(Settings):
    devices: tuple[str, ...] = Field(min_length=1)
    point: str
    side: Literal["upper", "lower"] = "upper"
    bound: int | None = Field(default=None, ge=0)


class OperatorSettings(ServiceSettings):
    #: The feeder's name in topics.
    name: Name
    safety: SafetyName = "online"
    #: Whether to tell the aggregator the summary.
    comm: bool = True

    #: These three are required, unless a simulation hands the territory over.
    feeder: Path | None = None
    devices: Path | None = None
    contract: ContractSettings | None = None
    ratings: Path | None = None
    coords: Path | None = None
    min_voltage_pu: float = Field(default=0.95, gt=0, lt=1)
    max_voltage_pu: float = Field(default=1.05, gt=1, lt=2)
    #: A home's other load, where the list of devices gives none.
    baseload_kw: float = Field(default=0.9, ge=0, le=100)
    #: The standard deviation of that load, as a share of it.
    baseload_wander: float = Field(default=0.25, ge=0, le=1)
    #: How far a thermostat's reading may be from the truth.
    sensor_error_c: float = Field(default=0.09, ge=0, le=2)
    #: Transformers keep a reserve for an occupant who turns the dial this far.
    setpoint_step_c: float = Field(default=1.0, ge=0, le=10)
    #: Whether occupants can opt out. If so, a home that could overload its transformer is held.
    opt_outs: bool = True
    power_factor: _PowerFactor = 0.97
    baseload_power_factor: _PowerFactor = 0.95
    #: The operator is blind unless each of these has a fresh reading.
    required_points: tuple[str, ...] = ()
    groups: tuple[GroupSettings, ...] = ()
    #: Until a weather message comes.
    outdoor_c: float = Field(default=32.0, ge=-60, le=65)

    state: Path | None = None
    fleet: FleetSettings = Field(default_factory=FleetSettings)


@dataclass(frozen=True)
class Charge:
    """All that an operator is put in charge of. Nothing in it is about the signal."""

    territory: Territory
    devices: tuple[str, ...]
    plan: SafetyPlan | None = None
    #: The houses, if they are known exactly.
    models: ThermalModels | None = None


def read_charge(settings: OperatorSettings, source: Path | str = "the settings") -> Charge:
    """Read the files that the settings name. `source` is for messages."""
    if settings.feeder is None or settings.devices is None or settings.contract is None:
        missing = [n for n in ("feeder", "devices", "contract") if getattr(settings, n) is None]
        raise InputError(f"{source}: {' and '.join(missing)} should be set")
    path = settings.feeder
    feeder = read_feeder(
        path.name if path.name in DESIGNS and not path.is_file() else path,
        coords=settings.coords,
        ratings=settings.ratings,
        devices=settings.devices,
    )
    names = tuple(device.name for device in feeder.devices)
    if not names:
        raise InputError(f"{settings.devices}: lists no device")
    if unfit := next((name for name in names if not is_name(name)), None):
        raise InputError(
            f"{settings.devices}: the device name {quoted(unfit)} cannot stand in a topic; "
            f"use 1 to {MAX_NAME} letters, digits, - or _"
        )
    baseload_kw = [d.parameters.get("baseload_kw", settings.baseload_kw) for d in feeder.devices]
    territory = Territory(
        feeder=feeder,
        device_meters=np.repeat(np.arange(len(feeder.meters)), [m.houses for m in feeder.meters]),
        baseload_kw=np.array(baseload_kw),
        contract=Contract(**settings.contract.model_dump()),
        power_factor=settings.power_factor,
        baseload_power_factor=settings.baseload_power_factor,
        min_voltage_pu=settings.min_voltage_pu,
        max_voltage_pu=settings.max_voltage_pu,
        lockout_s=settings.fleet.lockout_s,
        max_delay_s=settings.fleet.max_delay_s,
        loss=settings.fleet.loss,
        sensor_error_c=settings.sensor_error_c,
        baseload_wander=settings.baseload_wander,
        setpoint_step_c=settings.setpoint_step_c,
        opt_outs=settings.opt_outs,
    )
    network = Network(feeder)
    points = network.points
    territory = replace(territory, earlier_loading=_usual_loading(territory, network))
    for name in settings.required_points:
        _index(name, points.names, f"{source}: required_points", "a point of this feeder")
    return Charge(territory, names, _plan(settings, names, points, source))


def _usual_loading(territory: Territory, network: Network) -> Floats:
    """The transformers with the fleet in mid-band, to stand for an hour that is not on record."""
    loads = MeterLoads(
        territory.feeder,
        territory.device_meters,
        territory.power_factor,
        territory.baseload_power_factor,
    )
    count, contract = len(territory.device_meters), territory.contract
    cooling_kw = np.full(count, (contract.min_kw + contract.max_kw) / 2 / count)
    usual = network.settle(loads.kva(cooling_kw, territory.baseload_kw))
    return usual.values[None, network.points.transformers]


def _plan(
    settings: OperatorSettings, names: tuple[str, ...], points: Points, source: Path | str
) -> SafetyPlan | None:
    if (settings.safety in OFFLINE) != bool(settings.groups):
        raise InputError(
            f"{source}: safety block and mode-count need [[groups]], and the others take none"
        )
    groups: list[Group] = []
    taken: set[int] = set()
    for number, group in enumerate(settings.groups, 1):
        place = f"{source}: groups[{number}]"
        devices = tuple(_index(name, names, place, "a listed device") for name in group.devices)
        if len(taken | set(devices)) < len(taken) + len(devices):
            raise InputError(f"{place}: a device may be named once, in one group")
        taken.update(devices)
        point = _index(group.point, points.names, place, "a point of this feeder")
        groups.append(Group(devices, point, group.side, group.bound))
    return SafetyPlan(tuple(groups)) if groups else None


def _index(name: str, known: tuple[str, ...], place: str, what: str) -> int:
    if name in known:
        return known.index(name)
    meant = nearest(name, known)
    hint = f"; did you mean {quoted(meant)}?" if meant else ""
    raise InputError(f"{place}: {quoted(name)} is not {what}{hint}")
