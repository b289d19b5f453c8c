"""Reads and sets the home's `climate` entity, by its features and in Home Assistant's own unit."""

import asyncio
import math
from dataclasses import replace
from typing import Any

from homeassistant.components.climate.const import (
    ATTR_CURRENT_TEMPERATURE,
    ATTR_HVAC_ACTION,
    ATTR_MAX_TEMP,
    ATTR_MIN_TEMP,
    ATTR_PRESET_MODE,
    ATTR_PRESET_MODES,
    ATTR_TARGET_TEMP_HIGH,
    ATTR_TARGET_TEMP_LOW,
    ATTR_TARGET_TEMP_STEP,
    PRESET_NONE,
    SERVICE_SET_PRESET_MODE,
    SERVICE_SET_TEMPERATURE,
    HVACAction,
    HVACMode,
)
from homeassistant.const import (
    ATTR_ENTITY_ID,
    ATTR_TEMPERATURE,
    ATTR_UNIT_OF_MEASUREMENT,
    STATE_UNAVAILABLE,
    STATE_UNKNOWN,
    Platform,
    UnitOfPower,
    UnitOfTemperature,
)
from homeassistant.core import HomeAssistant, State
from homeassistant.helpers import entity_registry
from homeassistant.loader import IntegrationNotFound, async_get_integration
from homeassistant.util.unit_conversion import (
    PowerConverter,
    TemperatureConverter,
    TemperatureDeltaConverter,
)

from .steering import Reading, Side

_CELSIUS = UnitOfTemperature.CELSIUS
_SIDE_OF_MODE: dict[str, Side] = {HVACMode.COOL: Side.COOL, HVACMode.HEAT: Side.HEAT}
_SIDE_OF_ACTION: dict[str | None, Side] = {
    HVACAction.COOLING: Side.COOL,
    HVACAction.DRYING: Side.COOL,
    HVACAction.HEATING: Side.HEAT,
    HVACAction.PREHEATING: Side.HEAT,
    HVACAction.DEFROSTING: Side.HEAT,
}
_RANGE = {Side.COOL: ATTR_TARGET_TEMP_HIGH, Side.HEAT: ATTR_TARGET_TEMP_LOW}
#: A thermostat with two setpoints pushes one away when the other comes nearer than its least gap.
_GAP_UC = 3_000_000
_FROST_UC = 5_000_000
#: The servers drop a report with a temperature or a power beyond these.
_COLDEST_C, _HOTTEST_C, _MAX_POWER_W = -30, 70, 30_000
#: A unit runs if it draws this share of its rating. Less is its fan, or its electronics.
_RUNNING_SHARE = 0.2
_CALL_S = 30


def degrees(hass: HomeAssistant, difference_c: float) -> float:
    """A difference of temperature, in Home Assistant's unit."""
    unit = hass.config.units.temperature_unit
    return TemperatureDeltaConverter.convert(difference_c, _CELSIUS, unit)


def shown(hass: HomeAssistant, uc: int) -> float:
    """A temperature, as Home Assistant would show it."""
    unit = hass.config.units.temperature_unit
    return round(TemperatureConverter.convert(uc / 1e6, _CELSIUS, unit), 2)


class ClimateEntity:
    def __init__(self, hass: HomeAssistant, entity_id: str) -> None:
        self.hass = hass
        self.entity_id = entity_id

    @property
    def state(self) -> State | None:
        """None while the entity is unavailable."""
        state = self.hass.states.get(self.entity_id)
        return None if state is None or state.state in (STATE_UNAVAILABLE, STATE_UNKNOWN) else state

    @property
    def preset(self) -> str | None:
        return self.state.attributes.get(ATTR_PRESET_MODE) if self.state else None

    @staticmethod
    def preset_changed(old: State | None, new: State | None) -> bool:
        presets = {state.attributes.get(ATTR_PRESET_MODE) for state in (old, new) if state}
        return len(presets - {None}) > 1

    async def is_cloud(self) -> bool:
        """By its integration's manifest. A cloud may answer quickly, and still limit our calls."""
        entry = entity_registry.async_get(self.hass).async_get(self.entity_id)
        try:
            integration = entry and await async_get_integration(self.hass, entry.platform)
        except IntegrationNotFound:
            return False
        return bool(integration and (integration.iot_class or "").startswith("cloud"))

    def read(self, state: State | None) -> Reading:
        if state is None or state.state in (STATE_UNAVAILABLE, STATE_UNKNOWN):
            return Reading()
        values = state.attributes
        setpoints_uc = self._setpoints_uc(state)
        action = values.get(ATTR_HVAC_ACTION)
        return Reading(
            mode=state.state,
            temperature_uc=self._uc(values.get(ATTR_CURRENT_TEMPERATURE)),
            setpoints_uc=setpoints_uc,
            bounds_uc={side: self._bounds_uc(state, side, setpoints_uc) for side in setpoints_uc},
            step_uc=int(1e6 * _step(state) / degrees(self.hass, 1)),
            running=None if action is None else action in _SIDE_OF_ACTION,
            active_side=_SIDE_OF_MODE.get(state.state) or _SIDE_OF_ACTION.get(action),
        )

    def setpoint_while_off_uc(self) -> int | None:
        state = self.state
        is_off = state is not None and state.state == HVACMode.OFF
        return self._uc(state.attributes.get(ATTR_TEMPERATURE)) if state and is_off else None

    async def set(self, setpoints_uc: dict[Side, int]) -> None:
        """One setpoint, or both of a range. It never changes the mode."""
        is_range = len(setpoints_uc) > 1
        values = {
            _RANGE[side] if is_range else ATTR_TEMPERATURE: shown(self.hass, uc)
            for side, uc in setpoints_uc.items()
        }
        await self._call(SERVICE_SET_TEMPERATURE, values)

    async def restore_preset(self, preset: str | None) -> None:
        """Many thermostats leave their preset, or their schedule, when they get a setpoint."""
        choices = (self.state and self.state.attributes.get(ATTR_PRESET_MODES)) or ()
        if preset in choices and preset not in (PRESET_NONE, self.preset):
            await self._call(SERVICE_SET_PRESET_MODE, {ATTR_PRESET_MODE: preset})

    async def _call(self, service: str, values: dict[str, Any]) -> None:
        data = {ATTR_ENTITY_ID: self.entity_id, **values}
        async with asyncio.timeout(_CALL_S):
            await self.hass.services.async_call(Platform.CLIMATE, service, data, blocking=True)

    def _setpoints_uc(self, state: State) -> dict[Side, int]:
        """None in a mode that does not say which way its setpoint works, such as `auto`."""
        side = _SIDE_OF_MODE.get(state.state)
        if side and (single_uc := self._uc(state.attributes.get(ATTR_TEMPERATURE))) is not None:
            return {side: single_uc}
        both = {one: self._uc(state.attributes.get(name)) for one, name in _RANGE.items()}
        known = {one: uc for one, uc in both.items() if uc is not None}
        has_range = side or state.state in (HVACMode.HEAT_COOL, HVACMode.AUTO)
        return known if has_range and len(known) == len(both) else {}

    def _bounds_uc(
        self, state: State, side: Side, setpoints_uc: dict[Side, int]
    ) -> tuple[int, int]:
        # In °F the bounds are rounded for show, and the entity refuses what is past the true ones.
        in_celsius = self.hass.config.units.temperature_unit == _CELSIUS
        slack_uc = 0 if in_celsius else 270_000
        lowest_uc = max((self._uc(state.attributes.get(ATTR_MIN_TEMP)) or 0) + slack_uc, _FROST_UC)
        highest_uc = (self._uc(state.attributes.get(ATTR_MAX_TEMP)) or 35_000_000) - slack_uc
        other_uc = setpoints_uc.get(Side(-side))
        if other_uc is None:
            return lowest_uc, highest_uc
        if side is Side.COOL:
            return max(lowest_uc, other_uc + _GAP_UC), highest_uc
        return lowest_uc, min(highest_uc, other_uc - _GAP_UC)

    def _uc(self, value: object) -> int | None:
        """In hundredths of the unit shown, so that equal values always compare equal."""
        unit = self.hass.config.units.temperature_unit
        if (number := _number(value)) is None:
            return None
        celsius = TemperatureConverter.convert(round(number, 2), unit, _CELSIUS)
        return round(celsius * 1e6) if _COLDEST_C <= celsius <= _HOTTEST_C else None


def with_power(reading: Reading, sensor: State | None, rated_w: int) -> Reading:
    """A power sensor shows what the unit does, and so outranks what the thermostat says."""
    if sensor is None:
        return reading
    value, unit = _number(sensor.state), sensor.attributes.get(ATTR_UNIT_OF_MEASUREMENT)
    if value is None or unit not in PowerConverter.VALID_UNITS:
        return reading
    # A clamp that is fitted backwards reads negative.
    power_w = round(abs(PowerConverter.convert(value, unit, UnitOfPower.WATT)))
    if power_w > _MAX_POWER_W:
        return reading
    return replace(reading, power_w=power_w, running=power_w >= _RUNNING_SHARE * rated_w)


def _step(state: State) -> float:
    """As the entity declares it. One that does not is given whole degrees, which any can take."""
    step = _number(state.attributes.get(ATTR_TARGET_TEMP_STEP))
    return max(step, 0.1) if step else 1.0


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
