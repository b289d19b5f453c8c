"""The settings that all servers share."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from device.topics import MAX_NAME, is_name
from feedersafe.fleet.contract import USUAL_SPEC, DeviceSpec
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.fleet.view import DEFAULT_DELAY_S, FleetView, round_trip_ticks
from feedersafe.inputs.settings import Settings
from feedersafe.server.clock import ClockSettings
from feedersafe.web import WebSettings


def _name(text: str) -> str:
    if not is_name(text):
        raise ValueError(f"should be 1 to {MAX_NAME} letters, digits, - or _")
    return text


#: It can stand in a topic.
Name = Annotated[str, AfterValidator(_name)]


class KeptView(FleetView):
    """Keeps its last picture for the dashboard, which is shown whether or not anyone decides."""

    latest: FleetState | None = None

    def update(self, tick: int, outdoor_c: float, reports: Reports) -> FleetState:
        self.latest = super().update(tick, outdoor_c, reports)
        return self.latest


class DeviceSettings(Settings):
    """A `DeviceSpec`, as a settings file gives it. The defaults are a board's."""

    lockout_s: float = Field(default=180.0, ge=0, le=3600)
    heartbeat_s: float = Field(default=60.0, ge=2, le=3600)
    power_per_c: float = Field(default=0.0, ge=-0.1, le=0.1)
    small_unit_kw: float = Field(default=USUAL_SPEC.small_unit_kw, ge=0)
    large_unit_kw: float = Field(default=USUAL_SPEC.large_unit_kw, gt=0)

    @property
    def spec(self) -> DeviceSpec:
        return DeviceSpec(**self.model_dump(include=set(DeviceSettings.model_fields)))


class FleetSettings(DeviceSettings):
    """The same, and how well they are connected."""

    max_delay_s: float = Field(default=DEFAULT_DELAY_S, ge=0, le=60)
    loss: float = Field(default=0.0, ge=0, le=1)
    #: Ticks for which a device is taken to have obeyed before it says so. None follows the delay.
    patience_ticks: int | None = Field(default=None, ge=0, le=100)
    #: Ticks after which a silent device is absent. None follows the heartbeat.
    silence_ticks: int | None = Field(default=None, ge=1)

    def view(self, devices: int, models: ThermalModels | None = None) -> KeptView:
        round_trip = max(round_trip_ticks(self.max_delay_s), 1)
        return KeptView(
            devices,
            models,
            patience_ticks=round_trip if self.patience_ticks is None else self.patience_ticks,
            silence_ticks=self.silence_ticks,
            spec=self.spec,
        )


class ServiceSettings(Settings):
    credentials: Path
    clock: ClockSettings = Field(default_factory=ClockSettings)
    web: WebSettings = Field(default_factory=WebSettings)
