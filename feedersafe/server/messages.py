"""The layout of every JSON message. No device sends or reads these; `device.wire` has theirs.

Floats are written in full, so a server behind a broker decides exactly as one in process does.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from feedersafe.fleet.summary import Room, Summary

VERSION = 1
MAX_BYTES = 2_097_152
#: For the messages that hold a few numbers.
MAX_SHORT_BYTES = 1024
MAX_SCHEDULE_BYTES = 262_144

_Tick = Annotated[int, Field(ge=0, lt=2**32)]
_Kilowatts = Annotated[float, Field(ge=0, le=1e9)]
_Readings = dict[str, float | None]
_Time = Annotated[AwareDatetime, Field(strict=False)]


class MessageError(ValueError):
    """A message cannot be used. `kind` names the counter that it goes to."""

    def __init__(self, kind: str, cause: str = "") -> None:
        super().__init__(cause or kind)
        self.kind = kind


class Message(BaseModel):
    """Unknown keys are ignored, so that a version can gain some."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    version: Literal[1] = 1

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()

    @classmethod
    def decode(cls, payload: bytes, max_bytes: int = MAX_SHORT_BYTES) -> Self:
        if len(payload) > max_bytes:
            raise MessageError("oversized", f"over {max_bytes} bytes")
        try:
            return cls.model_validate_json(payload)
        except ValidationError as error:
            fault = error.errors(include_url=False, include_input=False)[0]
            if fault["loc"] == ("version",):
                raise MessageError("version", f"only version {VERSION} is known") from None
            place = ".".join(map(str, fault["loc"]))[:100]
            raise MessageError("malformed", f"{place}: {fault['msg']}".lstrip(": ")) from None


class Stamped(Message):
    """When it was true: a tick, or Unix seconds, or ISO 8601 with a zone; else, when it arrives."""

    tick: _Tick | None = None
    time: _Time | None = None


class SignalMessage(Stamped):
    signal: float = Field(ge=-1.05, le=1.05)
    #: The market's schedule, in place of the aggregator's settings.
    baseline_kw: Annotated[_Kilowatts, Field(gt=0)] | None = None
    assigned_kw: _Kilowatts | None = None


class _Scheduled(BaseModel):
    """A misspelt key is refused here, since what it leaves out would be delivered wrongly."""

    model_config = Message.model_config | ConfigDict(extra="forbid")

    start: _Time


class ScheduledAward(_Scheduled):
    #: By default, half an hour after the start.
    end: _Time | None = None
    assigned_kw: float
    baseline_kw: float | None = None


class ScheduledHalfHours(_Scheduled):
    """Awards that follow one another. A week of them is small enough to be retained."""

    assigned_kw: list[float]
    baseline_kw: list[float | None] | None = None


class ScheduledEvent(_Scheduled):
    end: _Time
    reduction_kw: float | None = None
    name: str = Field(default="", max_length=100)


class ScheduleMessage(Message):
    """All that the aggregator is to deliver. It takes the place of any issued before its `time`."""

    model_config = ConfigDict(extra="forbid")

    time: _Time
    awards: tuple[ScheduledAward, ...] = ()
    half_hours: ScheduledHalfHours | None = None
    events: tuple[ScheduledEvent, ...] = ()


class OfferMessage(Message):
    """The aggregator's forecast for a half hour."""

    start: _Time
    end: _Time
    baseline_kw: _Kilowatts
    up_kw: _Kilowatts
    down_kw: _Kilowatts
    regulation_kw: _Kilowatts


class WeatherMessage(Message):
    outdoor_c: float = Field(ge=-60, le=65)
    #: The mean over the next half hour.
    forecast_c: float | None = Field(default=None, ge=-60, le=65)
    #: The forecast for 1, 2, 3 and more hours from now.
    outlook_c: tuple[Annotated[float, Field(ge=-60, le=65)], ...] | None = Field(
        None, max_length=48
    )


class MeasurementsMessage(Stamped):
    """Any of a feeder's points, by name. A figure that is null or impossible spoils no other."""

    model_config = ConfigDict(allow_inf_nan=True)

    #: The figures are means over this long, up to the message's time.
    interval_s: float | None = Field(default=None, gt=0, le=3600)
    voltage_pu: _Readings = Field(default_factory=dict)
    primary_v: _Readings = Field(default_factory=dict)
    current_a: _Readings = Field(default_factory=dict)
    power_kva: _Readings = Field(default_factory=dict)
    power_kw: _Readings = Field(default_factory=dict)
    power_kvar: _Readings = Field(default_factory=dict)
    energy_kwh: _Readings = Field(default_factory=dict)
    taps: dict[str, int | None] = Field(default_factory=dict)
    #: Capacitors; and the switches that could change what feeds what.
    closed: dict[str, bool | None] = Field(default_factory=dict)
    switches: dict[str, bool | None] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _energy_has_a_span(self) -> Self:
        if self.energy_kwh and self.interval_s is None:
            raise ValueError("energy_kwh needs interval_s")
        return self


class TotalMessage(Stamped):
    #: None while the metering service has yet to hear the fleet, which asks for a roll call.
    total_kw: _Kilowatts | None = None
    #: How many devices it stands for, and how many more it leaves out because they are silent.
    devices: int = Field(default=0, ge=0, le=10**9)
    silent: int = Field(default=0, ge=0, le=10**9)


class SummaryMessage(Stamped):
    blocked: int = Field(ge=0, le=10**9)
    change_kw: float = Field(ge=-1e9, le=1e9)
    suspended: bool
    #: The fields of `Room`, from an operator that says.
    up_kw: _Kilowatts | None = None
    down_kw: _Kilowatts | None = None
    half_hour_up_kw: _Kilowatts | None = None
    half_hour_down_kw: _Kilowatts | None = None
    withheld_up_kw: _Kilowatts | None = None
    withheld_down_kw: _Kilowatts | None = None
    relief_kw: _Kilowatts | None = None

    @classmethod
    def of(cls, tick: int, summary: Summary) -> Self:
        fields = vars(summary) | (vars(summary.room) if summary.room else {})
        return cls(tick=tick, **{name: fields[name] for name in fields.keys() - {"room"}})

    def summary(self) -> Summary:
        figures = self.up_kw, self.down_kw, self.half_hour_up_kw, self.half_hour_down_kw
        given = [figure for figure in figures if figure is not None]
        given += (kw or 0.0 for kw in (self.withheld_up_kw, self.withheld_down_kw, self.relief_kw))
        room = None if None in figures else Room(*given)
        return Summary(self.blocked, self.change_kw, self.suspended, room)


class PeerMessage(Message):
    #: Drawn at the start of the process.
    instance: str = Field(max_length=32)
    role: Literal["leader", "standby", "leaving"]
    #: What whoever leads next must know.
    shared: dict[str, Any] = Field(default_factory=dict)


class StepMessage(Message):
    """Lockstep: decide this tick once `received` messages have come since the start."""

    tick: _Tick
    received: int


class DoneMessage(Message):
    """Lockstep: what a server did in a tick. With no tick, that it is ready for the first."""

    tick: _Tick | None = None
    seconds: float = 0.0
    #: The devices that were each sent a message, by their place in the server's list.
    devices: tuple[int, ...] = ()
    #: How many messages went to all of the server's devices.
    broadcasts: int = 0
    #: From an operator: the point behind each order and its terms, and each alarm's or note's
    #: fields.
    reasons: tuple[int, ...] = ()
    explanations: tuple[tuple[int, float, float, float], ...] = ()
    alarms: tuple[tuple[str, str, str, tuple[str, ...]], ...] = ()
    #: From the aggregator: its target, its baseline and the regulation assigned, in kW.
    plan: tuple[float | None, float | None, float] | None = None
    #: From an aggregator whose tracker estimates it.
    warmest_bin_count: float | None = None
