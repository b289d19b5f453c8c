"""What is happening and why, and which class the thermostat is in."""

from typing import Any

from homeassistant.components.sensor import SensorDeviceClass, SensorEntity
from homeassistant.core import HomeAssistant
from homeassistant.helpers.entity_platform import AddConfigEntryEntitiesCallback

from .climate_entity import shown
from .entity import HomeEntity
from .home import Home, HomeEntry, Status
from .steering import Why


async def async_setup_entry(
    hass: HomeAssistant, entry: HomeEntry, add_entities: AddConfigEntryEntitiesCallback
) -> None:
    add_entities([StatusSensor(entry.runtime_data), ClassSensor(entry.runtime_data)])


class StatusSensor(HomeEntity, SensorEntity):
    _attr_device_class = SensorDeviceClass.ENUM

    def __init__(self, home: Home) -> None:
        super().__init__(home, "status")
        self._attr_options = [status.value for status in Status]

    @property
    def native_value(self) -> str:
        return self.home.status().value

    @property
    def extra_state_attributes(self) -> dict[str, Any]:
        steering = self.home.steering
        own_uc = steering.setpoints[steering.side].own_uc
        return {
            "own_setpoint": None if own_uc is None else shown(self.hass, own_uc),
            "failed_commands": steering.failures,
        }


class ClassSensor(HomeEntity, SensorEntity):
    _attr_device_class = SensorDeviceClass.ENUM

    def __init__(self, home: Home) -> None:
        super().__init__(home, "class")
        self._attr_options = ["measuring", "quick", "slow"]

    @property
    def native_value(self) -> str:
        classes = {Why.UNMEASURED: "measuring", Why.RESPONSIVE: "quick"}
        return classes.get(self.home.steering.why, "slow")

    @property
    def extra_state_attributes(self) -> dict[str, Any]:
        return {"reason": self.home.steering.why.value}
