"""The settings files of the aggregator and of the metering service."""

import math
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from aggregator_server.market.terms import Amplitude, Terms
from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.tracking.tracker import FleetFacts
from feedersafe.choices import TrackerName, sees_devices
from feedersafe.server.settings import DeviceSettings, FleetSettings, Name, ServiceSettings

MAX_DEVICES = 100_000
# The embedded broker allows a client 256 subscriptions.
MAX_FILTERS = 240


class MeteringSettings(ServiceSettings, DeviceSettings):
    max_devices: int = Field(default=MAX_DEVICES, ge=1)


class IntakeSettings(ServiceSettings):
    name: Name
    feeders: tuple[Name, ...] = Field(min_length=1, max_length=MAX_FILTERS // 2)
    max_devices: int = Field(default=MAX_DEVICES, ge=1)


class AggregatorSettings(ServiceSettings):
    tracker: TrackerName = "stack"
    gains: Path | None = None
    transitions: Path | None = None
    intervals: int = Field(default=5, ge=1, le=64)
    #: Whether to use the operators' summaries.
    comm: bool = True

    #: The signal's message may give another. With neither, `stack` works it out from its models.
    baseline_kw: float | None = Field(default=None, gt=0)
    #: Of the baseline, where nothing is assigned. With `auto` it regulates by its own offers.
    amplitude: Amplitude = 0.33
    #: The band within which its contracts keep the fleet's power.
    min_kw: float = Field(default=0.0, ge=0)
    max_kw: float | None = Field(default=None, gt=0)
    #: How far occupants have agreed, on average, that an event may widen their ranges.
    event_allowance_c: float = Field(default=0.0, ge=0, le=4)
    #: The share of homes that is left out of each event, and the seed of that draw.
    control_group: float = Field(default=0.0, ge=0, lt=1)
    control_group_seed: int = Field(default=0, ge=0)
    #: The most that its contracts let it move the fleet in one tick.
    ramp_kw: float | None = Field(default=None, gt=0)
    #: What `pi` and `aggregate`, which hear no device, must be told.
    fleet_size: int | None = Field(default=None, ge=1)
    mean_power_kw: float | None = Field(default=None, gt=0)
    #: Until a weather message comes.
    outdoor_c: float = Field(default=32.0, ge=-60, le=65)

    #: A file; `topic`, to wait for one there; or `none`. With None, the topic may yet bring one.
    schedule: Literal["topic", "none"] | Path | None = None
    openadr: OpenAdrSettings | None = None

    max_devices: int = Field(default=MAX_DEVICES, ge=1)
    #: The names of the intakes that read the reports. With none it reads them itself.
    intakes: tuple[Name, ...] = Field(default=(), max_length=MAX_FILTERS)
    state: Path | None = None
    fleet: FleetSettings = Field(default_factory=FleetSettings)

    @model_validator(mode="after")
    def _blind_trackers_are_told(self) -> Self:
        needed = ("baseline_kw", "fleet_size", "mean_power_kw")
        missing = [name for name in needed if getattr(self, name) is None]
        if missing and not sees_devices(self.tracker):
            raise ValueError(
                f"tracker {self.tracker} hears no device, so it needs {', '.join(missing)}"
            )
        if self.intakes and not sees_devices(self.tracker):
            raise ValueError(f"tracker {self.tracker} hears no device, so it takes no intakes")
        if self.amplitude == "auto" and not sees_devices(self.tracker):
            raise ValueError(f"tracker {self.tracker} hears no device, so it can forecast no offer")
        if self.control_group and not sees_devices(self.tracker):
            raise ValueError(f"tracker {self.tracker} hears no device, so it has no control_group")
        if self.control_group and not self.state:
            raise ValueError("control_group needs a state folder, to record who was in it")
        return self

    @property
    def terms(self) -> Terms:
        return Terms(
            amplitude=None if self.amplitude == "auto" else self.amplitude,
            least_kw=self.min_kw,
            most_kw=self.max_kw or math.inf,
            event_allowance_c=self.event_allowance_c,
            lockout_s=self.fleet.lockout_s,
            control_group=self.control_group,
            control_group_seed=self.control_group_seed,
        )

    @property
    def facts(self) -> FleetFacts:
        return FleetFacts(
            devices=self.fleet_size or 0,
            baseline_kw=self.baseline_kw or 0.0,
            mean_power_kw=self.mean_power_kw or 0.0,
            lockout_s=self.fleet.lockout_s,
            max_delay_s=self.fleet.max_delay_s,
            ramp_kw=self.ramp_kw or math.inf,
        )
