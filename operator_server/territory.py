"""What an operator knows before the first tick."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from feedersafe.arrays import Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.fleet.contract import Contract
from feedersafe.ticks import TICK_S


@dataclass(frozen=True)
class Territory:
    #: The operator's model of the feeder, which it never alters.
    feeder: Feeder
    #: For each device, its meter as an index into `feeder.meters`, and its home's usual other load.
    device_meters: Ints
    baseload_kw: Floats
    contract: Contract
    power_factor: float = 0.97
    baseload_power_factor: float = 0.95
    min_voltage_pu: float = 0.95
    max_voltage_pu: float = 1.05
    lockout_s: float = 120.0
    #: The longest that a message to or from the field takes, and the share that is lost.
    max_delay_s: float = 0.0
    loss: float = 0.0
    #: How far a thermostat's reading may be from what the operator believes of its house.
    sensor_error_c: float = 0.0
    #: The standard deviation of a home's other load, as a share of the usual.
    baseload_wander: float = 0.0
    #: How far an occupant may turn a thermostat down without warning.
    setpoint_step_c: float = 0.0
    #: Each rated transformer's loading in the hour before, a row per minute, if it is on record.
    earlier_loading: Floats | None = None
    #: Whether an occupant may take a device out of all outside control without warning.
    opt_outs: bool = False
    #: The feeder's own clock at tick 0, for the model's load shapes. None leaves them unused.
    tick_zero: datetime | None = None

    def time_at(self, tick: int) -> datetime | None:
        since = timedelta(seconds=tick * TICK_S)
        if self.tick_zero is None or self.tick_zero.tzinfo is None:
            return self.tick_zero and self.tick_zero + since
        return (self.tick_zero.astimezone(UTC) + since).astimezone(self.tick_zero.tzinfo)
