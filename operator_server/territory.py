"""What an operator knows before the first tick."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np

from feedersafe.arrays import Complexes, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.fleet.contract import Contract
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.measurement import Points
from feedersafe.powerflow.meter_loads import MeterLoads, kva_per_kw
from feedersafe.ticks import TICK_S

#: A home's other load, where nothing says better.
USUAL_BASELOAD_KW = 0.9


@dataclass(frozen=True)
class PastIntervals:
    """What smart meters and devices have told of the hours up to `end_tick`."""

    end_tick: int
    #: Each meter's mean power, a row per interval. NaN has not come.
    meter_kw: Floats
    #: The share of the time for which each device ran, a row per minute.
    running: Floats
    #: Each meter's mean voltage, and the mean position of each regulator and then each capacitor,
    #: a row per interval.
    voltage_pu: Floats | None = None
    positions: Floats | None = None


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
    past_intervals: PastIntervals | None = None
    #: Whether to use the fleet against overloads that exist with no control, too.
    relief: bool = False
    #: The hourly mean that a transformer may carry, as a share of its nameplate.
    transformer_limit: float = 1.0

    def limits(self, points: Points) -> Limits:
        return Limits.of(points, self.min_voltage_pu, self.max_voltage_pu, self.transformer_limit)

    def time_at(self, tick: int) -> datetime | None:
        if self.tick_zero is None:
            return None
        since = timedelta(seconds=tick * TICK_S)
        if self.tick_zero.tzinfo is None:
            return self.tick_zero + since
        return (self.tick_zero.astimezone(UTC) + since).astimezone(self.tick_zero.tzinfo)

    @cached_property
    def usual_devices_kw(self) -> Floats:
        """At each meter, with the fleet in the middle of its contract."""
        count, contract = len(self.device_meters), self.contract
        return self.loads.by_meter(np.full(count, (contract.min_kw + contract.max_kw) / 2 / count))

    def meter_kva(self, tick: int | None, devices_kw: Floats) -> Complexes:
        """The model's load at each meter, if its devices draw this. None is at no special time."""
        loads = self.loads.at(None if tick is None else self.time_at(tick))
        kva = loads.rest_kva + self._baseload_kva
        kva += devices_kw * kva_per_kw(self.power_factor)
        return kva

    @cached_property
    def _baseload_kva(self) -> Complexes:
        kva = self.loads.by_meter(self.baseload_kw) * kva_per_kw(self.baseload_power_factor)
        return np.asarray(kva, np.complex128)

    @cached_property
    def loads(self) -> MeterLoads:
        factors = self.power_factor, self.baseload_power_factor
        return MeterLoads(self.feeder, self.device_meters, *factors)
