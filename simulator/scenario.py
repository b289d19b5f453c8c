"""Everything that a user can set about a run."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from aggregator_server.market.terms import Amplitude
from feedersafe.choices import SafetyName, SetsName, TrackerName, sees_devices
from feedersafe.errors import InputError
from feedersafe.inputs.settings import Settings, load_settings, merged
from feedersafe.inputs.text import read_text

#: Of a run's folder, as its summary.json states it.
RUN_FORMAT_VERSION = 1

#: How far an occupant turns the dial.
SETPOINT_STEP_UC = 1_000_000

BUILTIN_FEEDERS = ("builtin", "builtin-stressed")


def _pair(value: object) -> object:
    """One number is a range with no spread."""
    if isinstance(value, int | float):
        return value, value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("should be a number, or [lowest, highest]")
    return value


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("should be [lowest, highest]")
    return pair


_Bound = TypeVar("_Bound")
_Positive = Annotated[float, Field(gt=0, le=1000)]
_Celsius = Annotated[float, Field(ge=0, le=50)]
_Band = Annotated[float, Field(ge=0.05, le=10)]
_Range = Annotated[tuple[_Bound, _Bound], BeforeValidator(_pair), AfterValidator(_ordered)]
_Lag = Annotated[float, Field(ge=0, le=1800)]
_PowerFactor = Annotated[float, Field(gt=0, le=1)]


class Houses(Settings):
    """The population. Each house draws its parameters uniformly from these ranges."""

    model: Literal["first-order", "two-mass", "gridlabd"] = "first-order"
    mode: Literal["cool", "heat", "off"] = "cool"
    r_c_per_kw: _Range[_Positive] = (1.5, 2.5)
    c_kwh_per_c: _Range[_Positive] = (1.5, 2.5)
    thermal_kw: _Range[_Positive] = (10.0, 18.0)
    setpoint_c: _Range[_Celsius] = (18.0, 27.0)
    #: The limits are the setpoint plus and minus this.
    half_band_c: _Range[_Band] = (0.25, 1.0)
    cop: _Positive = 2.5
    power_factor: _PowerFactor = 0.97
    #: The paper's 2.01 MW over its 2,265 houses.
    baseload_kw: float = Field(default=2010 / 2265, ge=0, le=100)
    baseload_power_factor: _PowerFactor = 0.95

    # Two-mass houses have these in place of `c_kwh_per_c`, the first three per kW of `thermal_kw`.
    air_kwh_per_c: _Range[Annotated[float, Field(ge=0.005, le=10)]] = (0.04, 0.06)
    mass_kwh_per_c: _Range[Annotated[float, Field(ge=0.005, le=10)]] = (0.2, 0.4)
    coupling_kw_per_c: _Range[Annotated[float, Field(ge=0.01, le=2)]] = (0.35, 0.55)
    #: The share of the cooling load at 32 °C that comes from the sun, people and appliances.
    gains_share: _Range[Annotated[float, Field(ge=0, le=0.9)]] = (0.25, 0.45)
    coil_lag_s: _Range[_Lag] = (30.0, 60.0)
    sensor_lag_s: _Range[_Lag] = (60.0, 180.0)
    #: GridLAB-D's houses get this multiple of the heat from indoors that its schedules give.
    indoor_gains: float = Field(default=1.0, ge=0, le=3)


class World(Settings):
    """How far the run is from the paper's ideal. These defaults are profile `paper`."""

    models: Literal["known", "learned"] = "known"
    sensor_step_c: float = Field(default=0.0, ge=0, le=1)
    sensor_noise_c: float = Field(default=0.0, ge=0, le=1)
    #: The standard deviation of a house's baseload, as a share of its mean.
    baseload_wander: float = Field(default=0.0, ge=0, le=1)
    #: Whether homes differ in their mean baseload, and appliances make up part of it.
    appliances: bool = False
    #: How much more a unit draws per °C outdoors, as a share of what it draws where it is rated.
    power_per_c: float = Field(default=0.0, ge=-0.05, le=0.05)
    #: The most by which each unit, and the whole fleet, is off its nameplates.
    unit_power_error: float = Field(default=0.0, ge=0, lt=1)
    fleet_power_error: float = Field(default=0.0, ge=0, lt=1)
    #: The share of the devices that measure their own power and voltage.
    metered_share: float = Field(default=0.0, ge=0, le=1)
    outdoor_c: float = Field(default=32.0, ge=-20, le=60)
    #: The outdoor temperature passes `outdoor_c` halfway through the run.
    outdoor_ramp_c_per_hour: float = Field(default=0.0, ge=-20, le=20)
    outdoor_file: Path | None = None
    setpoint_changes_per_hour: float = Field(default=0.0, ge=0, le=60)
    opt_outs_per_hour: float = Field(default=0.0, ge=0, le=60)
    loss: float = Field(default=0.0, ge=0, le=1)
    max_delay_s: float = Field(default=0.0, ge=0, le=60)
    #: The operator's records: each line's impedance is off by the first share, up or down at
    #: random, and all of them by the second. The feeder itself stays as it is.
    impedance_error: float = Field(default=0.0, ge=0, lt=1)
    impedance_bias: float = Field(default=0.0, gt=-1, le=1)
    #: The share of the homes that they put on a neighbouring service transformer, and of the
    #: single-phase service transformers that they put on another phase.
    wrong_meter_share: float = Field(default=0.0, ge=0, le=1)
    wrong_phase_share: float = Field(default=0.0, ge=0, le=1)
    lockout_s: int = Field(default=120, ge=0, le=3600, multiple_of=2)
    min_off_s: int = Field(default=0, ge=0, le=3600, multiple_of=2)
    min_on_s: int = Field(default=0, ge=0, le=900, multiple_of=2)
    max_starts_per_hour: int = Field(default=0, ge=0, le=60)
    short_cycle_guard: bool = False
    #: How far every occupant lets a peak event widen the range.
    event_allowance_c: float = Field(default=0.0, ge=0, le=4)
    #: The rate at which occupants override an event, for each °C beyond their own deadband.
    overrides_per_c_hour: float = Field(default=0.0, ge=0, le=60)
    #: The share of thermostats that take only peak events, late and in whole steps of this size.
    slow_share: float = Field(default=0.0, ge=0, le=1)
    slow_step_c: float = Field(default=5 / 9, ge=0.5, le=2)
    heartbeat_s: int = Field(default=60, ge=2, le=600, multiple_of=2)
    report_repeats: int = Field(default=0, ge=0, le=10)
    #: What the operator is sent: every point in every tick, or SCADA and smart meters.
    telemetry: Literal["whole", "utility"] = "whole"

    @property
    def perfect_links(self) -> bool:
        return not self.loss and not self.max_delay_s


FIELD: Mapping[str, object] = {
    "models": "learned",
    "sensor_step_c": 0.0625,
    "sensor_noise_c": 0.02,
    "baseload_wander": 0.25,
    "outdoor_ramp_c_per_hour": 1.0,
    "setpoint_changes_per_hour": 0.1,
    "opt_outs_per_hour": 0.05,
    "loss": 0.05,
    "max_delay_s": 3.0,
    "impedance_error": 0.1,
    "min_off_s": 180,
    "max_starts_per_hour": 6,
    "short_cycle_guard": True,
    "report_repeats": 1,
}
UTILITY: Mapping[str, object] = {
    **FIELD,
    "min_on_s": 180,
    "telemetry": "utility",
    "appliances": True,
    "power_per_c": 0.02,
    "unit_power_error": 0.2,
    "fleet_power_error": 0.1,
    "metered_share": 0.1,
    "event_allowance_c": 2.0,
    "overrides_per_c_hour": 0.063,
}
_PROFILES: Mapping[str, Mapping[str, object]] = {"paper": {}, "field": FIELD, "utility": UTILITY}
#: The paper's houses have no gains and leakier walls, and at 0 °C many of them never stop.
_WINTER_OUTDOOR_C = {"first-order": 8.0, "two-mass": 0.0, "gridlabd": 0.0}
_WINTER_SETPOINT_C = (18.0, 22.0)
_SPRING_OUTDOOR_C = 18.0
#: By `houses.model`. GridLAB-D's thermostat has a deadband of 2 °F.
_HALF_BANDS_C: Mapping[object, object] = {"two-mass": (0.3, 0.65), "gridlabd": (0.556, 0.556)}
#: The contracts of an aggregator that makes its own offers, and of one that sells an event.
_AUTO_AMPLITUDE, _EVENT_AMPLITUDE = 0.6, 0.25
#: A run goes on so long after its event, unless it is told its length.
_RECOVERY_MINUTES = 120


class Event(Settings):
    start_min: float = Field(default=30.0, ge=0)
    minutes: float = Field(default=60.0, ge=1, le=240)
    #: None leaves it to the aggregator.
    reduction_kw: float | None = Field(default=None, gt=0)
    #: The share of homes that is left out of the event, to measure it against.
    control_group: float = Field(default=0.0, ge=0, lt=1)


class Operator(Settings):
    #: Also use the fleet against overloads that exist with no control.
    relief: bool = False


class Scenario(Settings):
    #: A model file or a built-in feeder's name. With several, one aggregator spans them all.
    feeder: tuple[Path, ...] = Field(default=(Path("builtin"),), min_length=1)
    coords: Path | None = None
    ratings: Path | None = None
    devices: Path | None = None
    place_homes: bool = False
    as_is: bool = False
    #: Size the homes to the model's own loads. It implies `as_is`.
    fit_homes: bool = False
    #: Fit them by the number of units, which keep a real size. It implies `fit_homes`.
    real_units: bool = False
    #: For `real_units`: the outdoor temperature at which the feeder has the model's own loads.
    design_c: float | None = Field(default=None, ge=-20, le=60)
    #: Patterns of names, such as `res_*`: the only loads that are homes, and loads that are not.
    only_homes: tuple[str, ...] = ()
    not_homes: tuple[str, ...] = ()
    #: The share of homes that have our thermostat.
    enrolled: float = Field(default=1.0, gt=0, le=1)
    #: Meters whose homes are not enrolled, whatever `enrolled` and `devices` say.
    left_out: tuple[str, ...] = ()
    #: The share of homes that have an enrolled water heater, and a file of their draws.
    water_heaters: float = Field(default=0.0, ge=0, le=1)
    hot_water_draws: Path | None = None
    #: Whether the model's load shapes, PV and batteries follow the run's time, if it has one.
    load_shapes: bool = True
    engine: Literal["fast", "opendss"] = "fast"
    #: Unless they are set, a run takes its feeders' own.
    min_voltage_pu: float = Field(default=0.95, gt=0, lt=1)
    max_voltage_pu: float = Field(default=1.05, gt=1, lt=2)
    #: The hourly mean that a transformer may carry, as a share of its nameplate.
    transformer_limit: float = Field(default=1.0, gt=0, le=5)

    #: None for the built-in synthetic signal.
    signal: Path | None = None
    column: str | None = None
    start: str | None = None
    sheet: str | None = None
    date_order: Literal["month-first", "day-first"] | None = None
    #: A negative one flips the signal's sign.
    full_scale: float = 1.0
    max_gap_s: float = Field(default=0.0, ge=0)
    minutes: float = Field(default=60.0, ge=0.1, le=7 * 24 * 60)
    amplitude: Amplitude = 0.33
    #: A peak event, in place of regulation.
    event: Event | None = None
    #: The contract's ramp per tick, as a share of the baseline. None follows the amplitude.
    contract_ramp: float | None = Field(default=None, gt=0)
    #: PJM's regulation prices, to settle the run at.
    prices: Path | None = None
    #: Write each home's interval meter data. A run with an event always does.
    meter_data: bool = False
    #: The meters, lines and transformers whose value is written for each tick. Its name in a file
    #: is that of a method here.
    recorded: tuple[str, ...] = Field(default=(), alias="record")

    tracker: TrackerName = "stack"
    gains: Path | None = None
    transitions: Path | None = None
    intervals: int = Field(default=5, ge=1, le=64)
    safety: SafetyName = "online"
    sets: SetsName = "effect"
    comm: bool = True
    operator: Operator = Field(default_factory=Operator)

    seed: int = Field(default=0, ge=0, lt=2**63)
    profile: Literal["paper", "field", "utility"] = "paper"
    #: Measured kW, in place of the homes' other load.
    household_loads: Path | None = None
    #: Whether they keep the file's time of day. If not, each house begins anywhere in the file.
    household_clock: bool = False
    #: For a file that leaves in doubt which column is the load, its unit, or its time zone.
    household_column: str | None = None
    household_unit: str | None = None
    household_zone: str | None = None
    #: The share of homes with an electric car that nobody controls.
    cars: float = Field(default=0.0, ge=0, le=1)
    #: Measured charging sessions, in place of generated ones.
    car_sessions: Path | None = None
    #: What the user set. `homes` is this laid over the profile.
    houses: Houses = Field(default_factory=Houses)
    #: What the user set. `conditions` is this laid over the profile.
    world: World = Field(default_factory=World)

    @model_validator(mode="before")
    @classmethod
    def _no_tracker_needs_no_operator(cls, given: object) -> object:
        idle = isinstance(given, dict) and given.get("tracker") == "none"
        return {"safety": "none", **given} if isinstance(given, dict) and idle else given

    @model_validator(mode="after")
    def _fitted_homes_need_no_changes(self) -> Self:
        if self.real_units:
            object.__setattr__(self, "fit_homes", True)
        if self.fit_homes:
            object.__setattr__(self, "as_is", True)
        return self

    @field_validator("feeder", "only_homes", "not_homes", "left_out", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return (value,) if isinstance(value, str | Path) else value

    @field_validator("recorded", mode="before")
    @classmethod
    def _one_or_many_names(cls, value: object) -> object:
        names = value if isinstance(value, list | tuple) else (value,)
        return tuple(str(name) if type(name) is int else name for name in names)

    @field_validator("feeder")
    @classmethod
    def _builtin_is_no_file(cls, paths: tuple[Path, ...]) -> tuple[Path, ...]:
        # Loading a scenario file has put its folder before every name.
        return tuple(
            Path(path.name) if path.name in BUILTIN_FEEDERS and not path.is_file() else path
            for path in paths
        )

    @field_validator("signal")
    @classmethod
    def _synthetic_is_no_file(cls, path: Path | None) -> Path | None:
        return None if path and path.name == "synthetic" and not path.exists() else path

    @field_validator("start", mode="before")
    @classmethod
    def _time_as_text(cls, value: object) -> object:
        # TOML has dates and times of its own.
        return value.isoformat() if hasattr(value, "isoformat") else value

    @field_validator("column", "sheet", mode="before")
    @classmethod
    def _number_as_text(cls, value: object) -> object:
        return str(value) if type(value) is int else value

    @model_validator(mode="after")
    def _extras_need_one_feeder(self) -> Self:
        if len(self.feeder) > 1 and (self.coords or self.ratings or self.devices):
            raise ValueError("coords, ratings and devices describe one feeder, not several")
        if self.devices and (self.only_homes or self.not_homes):
            raise ValueError("devices says where the homes are; leave out only_homes and not_homes")
        return self

    @model_validator(mode="after")
    def _sessions_need_cars(self) -> Self:
        if self.car_sessions and "cars" not in self.model_fields_set:
            raise ValueError("car_sessions: give --cars SHARE too, the share of homes with a car")
        return self

    @model_validator(mode="after")
    def _only_the_papers_houses_are_known(self) -> Self:
        if self.conditions.models == "known" and (model := self.homes.model) != "first-order":
            raise ValueError(f"world.models: no server can be given a {model} house; use learned")
        return self

    @model_validator(mode="after")
    def _can_run_its_water_heaters(self) -> Self:
        if not self.water_heaters:
            if self.houses.mode == "off":
                raise ValueError(
                    "houses.mode: with no heating or cooling there is nothing to control; add "
                    "--water-heaters, such as 0.5"
                )
            if self.hot_water_draws:
                raise ValueError("hot_water_draws: no home has a tank; add --water-heaters")
        elif self.conditions.models == "known":
            raise ValueError("world.models: no server can be given a water heater's; use learned")
        elif self.tracker == "aggregate":
            raise ValueError("tracker: aggregate has no model of a water heater; use stack or pi")
        elif self.safety in ("block", "mode-count"):
            raise ValueError(f"safety: {self.safety} cannot plan for water heaters; use online")
        return self

    @model_validator(mode="after")
    def _can_sell_it(self) -> Self:
        if self.amplitude == "auto" and not self.event and not sees_devices(self.tracker):
            raise ValueError(
                f"amplitude: auto forecasts from each home's model, and tracker {self.tracker} "
                "hears no device; use stack"
            )
        if self.event and self.event.control_group and not sees_devices(self.tracker):
            raise ValueError(
                f"event.control_group: tracker {self.tracker} cannot address single homes, so it "
                "cannot leave any out; use stack"
            )
        return self

    @model_validator(mode="after")
    def _outlasts_its_event(self) -> Self:
        end_min = self.event.start_min + self.event.minutes if self.event else 0.0
        if self.event and "minutes" not in self.model_fields_set:
            object.__setattr__(self, "minutes", end_min + _RECOVERY_MINUTES)
        if end_min > self.minutes:
            raise ValueError(
                f"event: ends at minute {end_min:g}, after the run's {self.minutes:g}; raise "
                "minutes, with some hours for the recovery"
            )
        return self

    @property
    def self_planned(self) -> bool:
        """Whether the target is the aggregator's own, and so is not known before the run."""
        unlike = self.world.slow_share > 0 or self.water_heaters > 0
        hears_unlike = unlike and sees_devices(self.tracker)
        return self.amplitude == "auto" or self.event is not None or hears_unlike

    @property
    def contract_amplitude(self) -> float:
        """The share of the baseline by which the contract lets the fleet move."""
        if self.event:
            return _EVENT_AMPLITUDE
        return _AUTO_AMPLITUDE if self.amplitude == "auto" else self.amplitude

    @property
    def homes(self) -> Houses:
        given = self.houses.model_dump(exclude_unset=True)
        usual: dict[str, object] = {"model": "two-mass"} if self.profile == "utility" else {}
        if self.houses.mode == "off":
            # No device reads the houses' temperatures, so the quickest model serves.
            given["model"] = "first-order"
        if half_band_c := _HALF_BANDS_C.get((usual | given).get("model")):
            usual["half_band_c"] = half_band_c
        if self.houses.mode == "heat":
            usual["setpoint_c"] = _WINTER_SETPOINT_C
        return Houses.model_validate(usual | given)

    @property
    def conditions(self) -> World:
        usual, homes = dict(_PROFILES[self.profile]), self.homes
        if homes.model != "first-order" or self.water_heaters:
            usual["models"] = "learned"
        if homes.mode == "off":
            usual["outdoor_c"] = _SPRING_OUTDOOR_C
        if homes.mode == "heat":
            usual["outdoor_c"] = _WINTER_OUTDOOR_C[homes.model]
        return World.model_validate(usual | self.world.model_dump(exclude_unset=True))

    def notes_on_unused_files(self) -> list[str]:
        """These are no error, since one scenario may be run with each tracker."""
        readers = {"gains": ("pi", "aggregate"), "transitions": ("aggregate",)}
        return [
            f"{getattr(self, name)} is not read: the {self.tracker} tracker has no {name}"
            for name, trackers in readers.items()
            if getattr(self, name) and self.tracker not in trackers
        ]

    def but(self, **changes: Any) -> "Scenario":
        """A copy with other settings, checked as a scenario file's are."""
        cleared = {name: value for name, value in changes.items() if value is None}
        kept = self.model_dump(exclude_unset=True, by_alias=True) | cleared
        return load_settings(Scenario, None, merged(kept, changes))

    def record(self) -> dict[str, Any]:
        """Every setting, defaults too, in a form that JSON can hold and `Scenario` can read."""
        tables = {"houses": self.homes, "world": self.conditions}
        spelled_out = {name: table.model_dump(mode="json") for name, table in tables.items()}
        return self.model_dump(mode="json", by_alias=True) | spelled_out


def load_scenario(path: Path | str | None = None, /, **overrides: Any) -> Scenario:
    """A scenario from a TOML file or a run's summary.json, with the keywords laid over it."""
    file = None if path is None else Path(path)
    if file is not None and file.suffix.lower() == ".json":
        return _scenario_of_run(file).but(**merged({}, overrides))
    return load_settings(Scenario, file, overrides)


def _scenario_of_run(path: Path) -> Scenario:
    try:
        summary = json.loads(read_text(path))
        newer, settings = summary["format_version"] > RUN_FORMAT_VERSION, {**summary["settings"]}
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path}: is neither a run's summary.json nor a TOML scenario") from None
    if newer:
        raise InputError(f"{path}: was written by a newer feedersafe; upgrade feedersafe")
    try:
        scenario = load_settings(Scenario, None, settings)
    except InputError as error:
        raise InputError(f"{path}: settings: {error}") from None
    # The summary spells out its defaults, which would hide those of another profile or mode.
    bare = Scenario.model_validate({"profile": scenario.profile})
    kind = _unusual(scenario.homes, bare.homes)
    kind = {name: kind[name] for name in kind.keys() & {"model", "mode"}}
    bare = bare.but(houses=kind, water_heaters=scenario.water_heaters)
    houses = bare.houses.model_dump(exclude_unset=True) | _unusual(scenario.homes, bare.homes)
    world = _unusual(scenario.conditions, bare.conditions)
    kept = scenario.model_dump(exclude_unset=True, by_alias=True)
    return load_settings(Scenario, None, kept | {"houses": houses, "world": world})


def _unusual(table: Settings, usual: Settings) -> dict[str, Any]:
    return {name: value for name, value in table if value != getattr(usual, name)}
