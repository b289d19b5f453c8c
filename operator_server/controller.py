"""What a safety controller is: a pure object, with observations in and a decision out."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from feedersafe.arrays import Bools, Floats, Ints, as_indices, check_indices, no_indices
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Room
from feedersafe.powerflow.limits import KINDS, Kind
from feedersafe.powerflow.measurement import Measurement

#: In place of a point, for a restriction that no one constraint caused.
NO_POINT = -1
#: The kind of a note, which is of a limit that is broken with no control.
STANDING = "standing"


class Revision(NamedTuple):
    """The transformers' mean loading over a span that is past, or NaN where there is no news."""

    from_tick: int
    to_tick: int
    loading: Floats


@dataclass(frozen=True)
class Situation:
    """All that a safety controller may see: never the signal, or the aggregator's commands."""

    tick: int
    fleet: FleetState
    #: The newest there is. With age 0 it shows the feeder just before this tick's switches.
    measurement: Measurement
    measurement_age_ticks: int = 0
    #: Where the measurement is an estimate: the standard deviation of each of its values.
    sigma: Floats | None = None
    #: What meters have told of the past since the last tick.
    revisions: tuple[Revision, ...] = ()
    #: The holds that devices have confirmed and no order can lift; None if orders cannot fail.
    hold_in_force: Ints | None = None
    #: Per meter: its readings keep contradicting the records of its transformer or its phase.
    doubtful_meters: Bools | None = None


@dataclass(frozen=True)
class Alarm:
    #: `comfort`: a limit cannot be met within the homes' ranges. `ramp`, `band`: the aggregator
    #: broke its contract. `blind`: measurements have stopped. `topology`: the model is out of date.
    #: `measurements`: bad readings are set aside. `records`: readings contradict the model.
    kind: str
    #: The constraint's element, or empty.
    element: str
    message: str
    #: Every element that this one cause touches, the worst first.
    elements: tuple[str, ...] = ()


class Explanation(NamedTuple):
    """The limit that a device is held or switched for, as it stood when that was decided.

    The numbers are in p.u. for a voltage, and are shares of the rating otherwise.
    """

    kind: Kind
    value: float
    #: How far control may take the value.
    bound: float
    #: What was left under the bound for all permits together.
    headroom: float


#: An `Explanation` in an array. Its kind is a place in `KINDS`, or -1 where there is none.
EXPLANATION = np.dtype([("kind", "i8"), ("value", "f8"), ("bound", "f8"), ("headroom", "f8")])
Explanations = NDArray[np.void]


def unexplained(count: int) -> Explanations:
    explanations = np.zeros(count, EXPLANATION)
    explanations["kind"] = -1
    return explanations


def explanation(explanations: Explanations | None, index: int) -> Explanation | None:
    if explanations is None:
        return None
    kind, value, bound, headroom = explanations[index].item()
    return None if kind < 0 else Explanation(KINDS[kind], value, bound, headroom)


@dataclass(frozen=True)
class Decision:
    #: Every device's hold from now on: `wire.FREE`, `NO_ON`, `NO_OFF` or `BLOCKED`.
    hold: Ints
    #: For every device held or switched, the measured point that it is done for.
    reason: Ints
    switch_on: Ints = field(default_factory=no_indices)
    switch_off: Ints = field(default_factory=no_indices)
    #: Withdraw the aggregator's lease on every device.
    suspend: bool = False
    #: Every alarm that stands in this tick.
    alarms: tuple[Alarm, ...] = ()
    #: False lets the lease run out: what the devices have confirmed is not yet safe.
    renew: bool = True
    #: What the aggregator is told of how far it may move the fleet.
    room: Room | None = None
    #: Limits that are broken with no control. They stand as notes, and are no alarms of control.
    notes: tuple[Alarm, ...] = ()
    #: For every device, the terms behind its `reason`. Read one with `explanation`.
    explanations: Explanations | None = None

    def __post_init__(self) -> None:
        for name in ("switch_on", "switch_off"):
            object.__setattr__(self, name, as_indices(getattr(self, name)))
        for name in ("hold", "reason"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.int64))

    def check(self, devices: int) -> None:
        """Raise unless it is for a fleet of this size."""
        if not self.hold.shape == self.reason.shape == (devices,):
            raise ValueError(
                f"a decision's hold and reason need an entry for all {devices} devices"
            )
        check_indices(self.switch_on, devices)
        check_indices(self.switch_off, devices)

    @classmethod
    def free(cls, devices: int) -> "Decision":
        """No restriction. Its arrays are new, so a controller may fill them in."""
        return cls(np.zeros(devices, np.int64), np.full(devices, NO_POINT, np.int64))


@dataclass(frozen=True)
class Suspension:
    """The last one for a broken contract."""

    until_tick: int = 0
    ticks: int = 0
    for_band: bool = False


@dataclass(frozen=True)
class Snapshot:
    """What a controller must carry over a restart. Its holds come back in the devices' reports."""

    suspension: Suspension | None = None
    #: Each rated transformer's loading in the last hour, a row per minute. NaN is unknown.
    hourly_record: Floats | None = None


@runtime_checkable
class Resumable(Protocol):
    """A controller whose state the server saves. `restore` takes the parts that are not None."""

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


class SafetyController(Protocol):
    def decide(self, situation: Situation) -> Decision: ...


class NoSafety:
    """Leaves the aggregator alone, whatever it does to the feeder."""

    def decide(self, situation: Situation) -> Decision:
        return Decision.free(len(situation.fleet))
