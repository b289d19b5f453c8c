"""The layout of every JSON message. No device sends or reads these; `device.wire` has theirs.

Floats are written in full, so a server behind a broker decides exactly as one in process does.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

VERSION = 1
MAX_BYTES = 2_097_152
#: For the messages that hold a few numbers.
MAX_SHORT_BYTES = 1024

_Tick = Annotated[int, Field(ge=0, lt=2**32)]
_Kilowatts = Annotated[float, Field(ge=0, le=1e9)]
_Reading = Annotated[float, Field(ge=0, le=1e6)]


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
    time: Annotated[AwareDatetime, Field(strict=False)] | None = None


class SignalMessage(Stamped):
    signal: float = Field(ge=-1.05, le=1.05)
    #: The market's schedule, in place of the aggregator's settings.
    baseline_kw: Annotated[_Kilowatts, Field(gt=0)] | None = None
    assigned_kw: _Kilowatts | None = None


class WeatherMessage(Message):
    outdoor_c: float = Field(ge=-60, le=65)


class MeasurementsMessage(Stamped):
    """Any of a feeder's points, by name."""

    voltage_pu: dict[str, Annotated[float, Field(ge=0, le=2)]] = Field(default_factory=dict)
    current_a: dict[str, _Reading] = Field(default_factory=dict)
    power_kva: dict[str, _Reading] = Field(default_factory=dict)
    taps: dict[str, Annotated[int, Field(ge=-1000, le=1000)]] = Field(default_factory=dict)
    closed: dict[str, bool] = Field(default_factory=dict)


class TotalMessage(Stamped):
    #: None while the metering service has yet to hear the fleet, which asks for a roll call.
    total_kw: _Kilowatts | None = None


class SummaryMessage(Stamped):
    blocked: int = Field(ge=0, le=10**9)
    change_kw: float = Field(ge=-1e9, le=1e9)
    suspended: bool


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
    #: From an operator: the point behind each order, and each alarm's kind, element and message.
    reasons: tuple[int, ...] = ()
    alarms: tuple[tuple[str, str, str], ...] = ()
    #: From an aggregator whose tracker estimates it.
    warmest_bin_count: float | None = None
