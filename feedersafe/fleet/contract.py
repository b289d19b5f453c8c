"""What the aggregator has agreed with the operator, and what both are told of the devices."""

from dataclasses import dataclass

from feedersafe.ticks import TICK_S

#: The most that RegD moves in one tick, as a share of its amplitude.
REGD_STEP = 0.27
#: The largest air conditioner that may take part.
MAX_RATED_W = 30_000
#: A water heater's name is that of its home's thermostat, and then this.
TANK_SUFFIX = "-tank"
#: A device is absent once it has missed this many heartbeats.
_MISSED_HEARTBEATS = 3


@dataclass(frozen=True)
class DeviceSpec:
    """The devices' timing and their data sheets. The names are those of the servers' settings."""

    lockout_s: float = 120.0
    heartbeat_s: float = 60.0
    #: How much more the units draw per °C outdoors. Meters overrule it. At 0, nameplates hold.
    power_per_c: float = 0.0
    #: A nameplate between these is always believed. They are well under what a window unit draws,
    #: and about twice what a residential unit of 5 tons does.
    small_unit_kw: float = 0.1
    large_unit_kw: float = 12.0

    @property
    def absent_after_ticks(self) -> int:
        return _MISSED_HEARTBEATS * round(self.heartbeat_s / TICK_S) + 10


USUAL_SPEC = DeviceSpec()


@dataclass(frozen=True)
class Contract:
    """Bounds on the power of the devices on one feeder."""

    #: The most that the aggregator may move it in one tick. Beyond this it is suspended.
    ramp_kw: float
    #: The band within which it means to keep it.
    min_kw: float
    max_kw: float
