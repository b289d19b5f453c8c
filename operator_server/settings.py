"""An operator's settings file, and what it says about the territory."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, model_validator

from device.topics import MAX_NAME, is_name
from feedersafe.choices import SafetyName
from feedersafe.errors import InputError
from feedersafe.feeder import read_feeder
from feedersafe.feeder.builtin import DESIGNS
from feedersafe.feeder.homes import second_devices
from feedersafe.feeder.profiles import DAY_S
from feedersafe.fleet.contract import Contract
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.inputs.settings import Settings
from feedersafe.inputs.text import nearest, quoted
from feedersafe.powerflow import Network
from feedersafe.powerflow.fitting import HomesLoad, sample_times
from feedersafe.powerflow.measurement import Points
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.powerflow.plausibility import doubts
from feedersafe.server.clock import WallClock
from feedersafe.server.settings import FleetSettings, Name, ServiceSettings
from feedersafe.ticks import TICK_S
from operator_server.controllers import OFFLINE
from operator_server.offline.safety_plan import Group, SafetyPlan
from operator_server.territory import USUAL_BASELOAD_KW, Territory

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
    #: Whether to use the fleet against overloads that exist with no control, too.
    relief: bool = False
    #: Whether to tell the aggregator the summary.
    comm: bool = True

    #: These three are required, unless a simulation hands the territory over.
    feeder: Path | None = None
    devices: Path | None = None
    contract: ContractSettings | None = None
    ratings: Path | None = None
    coords: Path | None = None
    #: Make each meter's load the model's own, in place of `baseload_kw`.
    fit_homes: bool = False
    #: The feeder's, such as America/New_York. With it, the model's load shapes follow the clock.
    timezone: ZoneInfo | None = None
    #: Unless they are set, these are the feeder's own.
    min_voltage_pu: float = Field(default=0.95, gt=0, lt=1)
    max_voltage_pu: float = Field(default=1.05, gt=1, lt=2)
    #: The hourly mean that a transformer may carry, as a share of its nameplate.
    transformer_limit: float = Field(default=1.0, gt=0, le=5)
    #: A home's other load, where the list of devices gives none.
    baseload_kw: float = Field(default=USUAL_BASELOAD_KW, ge=0, le=100)
    #: The standard deviation of that load, as a share of it.
    baseload_wander: float = Field(default=0.25, ge=0, le=1)
    #: How far a thermostat's reading may be from the truth.
    sensor_error_c: float = Field(default=0.09, ge=0, le=2)
    #: How far an occupant may turn the dial. Above 0, each limit keeps room for one device.
    setpoint_step_c: float = Field(default=1.0, ge=0, le=10)
    #: Whether occupants can opt out. If so, a home that could overload its transformer is held.
    opt_outs: bool = True
    power_factor: _PowerFactor = 0.97
    baseload_power_factor: _PowerFactor = 0.95
    #: The operator is blind unless each of these has a fresh reading.
    required_points: tuple[str, ...] = ()
    #: How old a SCADA reading may be when it arrives. Beyond that, its sender's clock is doubted.
    measurement_delay_s: float = Field(default=4.0, ge=2, le=30)
    groups: tuple[GroupSettings, ...] = ()
    #: Until a weather message comes.
    outdoor_c: float = Field(default=32.0, ge=-60, le=65)

    state: Path | None = None
    fleet: FleetSettings = Field(default_factory=FleetSettings)


@dataclass(frozen=True)
class OperatorInputs:
    """All that an operator is given to start with. Nothing in it is about the signal."""

    territory: Territory
    devices: tuple[str, ...]
    plan: SafetyPlan | None = None
    #: The houses, if they are known exactly.
    models: ThermalModels | None = None
    #: Or else what the time before a simulated run has taught of them.
    learned: dict[str, list[float]] | None = None


def read_inputs(settings: OperatorSettings, source: Path | str = "the settings") -> OperatorInputs:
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
    # A home's other load goes with the first of its devices.
    seconds = second_devices(feeder.devices)
    baseload_kw = [
        device.parameters.get("baseload_kw", settings.baseload_kw * (device.name not in seconds))
        for device in feeder.devices
    ]
    given, (least_pu, most_pu) = settings.model_fields_set, feeder.voltage_limits_pu
    territory = Territory(
        feeder=feeder,
        device_meters=np.repeat(np.arange(len(feeder.meters)), [m.houses for m in feeder.meters]),
        baseload_kw=np.array(baseload_kw),
        contract=Contract(**settings.contract.model_dump()),
        power_factor=settings.power_factor,
        baseload_power_factor=settings.baseload_power_factor,
        min_voltage_pu=settings.min_voltage_pu if "min_voltage_pu" in given else least_pu,
        max_voltage_pu=settings.max_voltage_pu if "max_voltage_pu" in given else most_pu,
        lockout_s=settings.fleet.lockout_s,
        max_delay_s=settings.fleet.max_delay_s,
        loss=settings.fleet.loss,
        sensor_error_c=settings.sensor_error_c,
        baseload_wander=settings.baseload_wander,
        setpoint_step_c=settings.setpoint_step_c,
        opt_outs=settings.opt_outs,
        relief=settings.relief,
        transformer_limit=settings.transformer_limit,
    )
    territory, points = _with_usual_loads(territory, settings)
    for name in settings.required_points:
        _index(name, points.names, f"{source}: required_points", "a point of this feeder")
    return OperatorInputs(territory, names, _plan(settings, names, points, source))


def _with_usual_loads(territory: Territory, settings: OperatorSettings) -> tuple[Territory, Points]:
    """With its clock, its homes fitted, and any doubts about its model."""
    feeder, meters, contract = territory.feeder, territory.device_meters, territory.contract
    now, notes = None, []
    if settings.timezone:
        now, ticks = datetime.now(settings.timezone), WallClock(settings.clock.tick_s).now()
        zero = now.astimezone(UTC) - timedelta(seconds=ticks * TICK_S)
        territory = replace(territory, tick_zero=zero.astimezone(settings.timezone))
    elif feeder.follows_time:
        notes.append(f"{feeder.name}: its load shapes are not followed. Set timezone to use them")
    cooling_kw = np.full(len(meters), (contract.min_kw + contract.max_kw) / 2 / len(meters))
    factors = territory.power_factor, territory.baseload_power_factor
    baseload_kw, loads = territory.baseload_kw, MeterLoads(feeder, meters, *factors)
    if settings.fit_homes:
        wanted, at_meters_kw = (
            HomesLoad(feeder, sample_times(now, DAY_S)),
            loads.by_meter(cooling_kw),
        )
        each_kw = wanted.other_kw(at_meters_kw)[meters] / np.bincount(meters)[meters]
        listed = ["baseload_kw" in device.parameters for device in feeder.devices]
        baseload_kw = np.where(listed, baseload_kw, each_kw)
        feeder = wanted.fitted(at_meters_kw, loads.houses_kva(cooling_kw, baseload_kw))
    network = Network(feeder)
    network.set_time(now)
    usual = network.settle(
        MeterLoads(feeder, meters, *factors).at(now).kva(cooling_kw, baseload_kw)
    )
    notes += doubts(feeder, network.points, usual.values)
    return replace(
        territory,
        feeder=replace(feeder, notes=(*feeder.notes, *notes)),
        baseload_kw=baseload_kw,
    ), network.points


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
