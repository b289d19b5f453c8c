"""What the planner is told: once, and in each tick."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidatorFunctionWrapHandler, WrapValidator

from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Summary

_SHARE = TypeAdapter[float](Annotated[float, Field(ge=0, le=1, allow_inf_nan=False)])


def _share_or_auto(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    """One message for a bad value, where a union would give one for each of its kinds."""
    if isinstance(value, str):
        if value.strip().lower() == "auto":
            return "auto"
        try:
            value = float(value)
        except ValueError:
            raise ValueError("should be a number from 0 to 1, or auto") from None
    return check(_SHARE.validate_python(value, strict=True))


#: A setting: the regulation offered as a share of the baseline, or left to the aggregator.
Amplitude = Annotated[float | Literal["auto"], WrapValidator(_share_or_auto)]


@dataclass(frozen=True)
class Terms:
    #: The share of the baseline to regulate by where nothing is assigned. None takes its offers.
    amplitude: float | None = 0.33
    #: The least and the most power that its contracts with the operators allow.
    least_kw: float = 0.0
    most_kw: float = math.inf
    #: How far occupants have agreed, on average, that an event may widen their ranges.
    event_allowance_c: float = 0.0
    lockout_s: float = 120.0
    #: A tick at which a half hour begins.
    origin: int = 0
    #: The share of homes that is left out of each event, and the seed of that draw.
    control_group: float = 0.0
    control_group_seed: int = 0


@dataclass(frozen=True)
class Counted:
    """The homes that are left, once those that stay silent are dropped from the fleet's power."""

    #: Their share of the whole, and their baseline by their models, if they have any.
    share: float = 1.0
    modelled_kw: float = 0.0

    def baseline_kw(self, given_kw: float | None) -> float | None:
        """Else the homes that are left would be driven to make up for the others.

        A baseline may have been given for the whole fleet, or since for those left. So it is
        lowered towards their models' figure, and by no more than the share that was dropped.
        """
        if given_kw is None or not 0 < self.share < 1:
            return given_kw
        return min(max(self.modelled_kw, self.share * given_kw), given_kw)


@dataclass(frozen=True)
class Call:
    """What the grid operator asks in a tick, or the settings say in its place."""

    signal: float | None = None
    baseline_kw: float | None = None
    assigned_kw: float | None = None
    #: The outdoor temperature that is forecast for the next half hour.
    forecast_c: float | None = None
    #: The same for 1, 2, 3 and more hours from now.
    outlook_c: tuple[float, ...] = ()
    #: `baseline_kw` allows for it already.
    counted: Counted = Counted()


@dataclass(frozen=True)
class MarketState:
    tick: int
    call: Call
    #: None while it is not known.
    total_kw: float | None
    #: None for a tracker that hears no device.
    fleet: FleetState | None = None
    summary: Summary | None = None
