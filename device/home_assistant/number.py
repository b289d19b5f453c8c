"""How far the occupant lets the setpoint move: for regulation, and in a peak event."""

import math

from homeassistant.components.number import NumberEntity, NumberMode
from homeassistant.core import HomeAssistant
from homeassistant.helpers.entity_platform import AddConfigEntryEntitiesCallback

from device.schema import OCCUPANT

from .climate_entity import degrees
from .const import ALLOWANCE, RANGE
from .entity import HomeEntity
from .home import HomeEntry


async def async_setup_entry(
    hass: HomeAssistant, entry: HomeEntry, add_entities: AddConfigEntryEntitiesCallback
) -> None:
    add_entities([Leeway(entry.runtime_data, key) for key in (ALLOWANCE, RANGE)])


def bounds(hass: HomeAssistant, key: str) -> tuple[float, float]:
    """A board's bounds on this choice, in whole tenths of Home Assistant's unit."""
    lowest, highest = (round(10 * degrees(hass, bound), 6) for bound in OCCUPANT[key][2:])
    return math.ceil(lowest) / 10, math.floor(highest) / 10


class Leeway(HomeEntity, NumberEntity):
    """It has no device class, since that for temperatures would turn 2 °C more into 35.6 °F."""

    _attr_mode = NumberMode.BOX
    _attr_native_step = 0.1

    @property
    def native_unit_of_measurement(self) -> str:
        return self.hass.config.units.temperature_unit

    @property
    def native_min_value(self) -> float:
        return bounds(self.hass, self.key)[0]

    @property
    def native_max_value(self) -> float:
        return bounds(self.hass, self.key)[1]

    @property
    def native_value(self) -> float:
        return round(degrees(self.hass, self.home.entry.options[self.key]), 2)

    async def async_set_native_value(self, value: float) -> None:
        self.home.choose(self.key, value / degrees(self.hass, 1))
