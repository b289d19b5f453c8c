"""What the occupant's entities share."""

from homeassistant.helpers.device_registry import DeviceEntryType, DeviceInfo
from homeassistant.helpers.entity import Entity

from .const import DOMAIN
from .home import Home


class HomeEntity(Entity):
    _attr_has_entity_name = True
    _attr_should_poll = False

    def __init__(self, home: Home, key: str) -> None:
        self.home = home
        self.key = self._attr_translation_key = key
        self._attr_unique_id = f"{home.entry.entry_id}_{key}"
        self._attr_device_info = DeviceInfo(
            identifiers={(DOMAIN, home.entry.entry_id)},
            name=f"Feedersafe {home.entry.title}",
            entry_type=DeviceEntryType.SERVICE,
        )

    @property
    def available(self) -> bool:
        return not self.home.has_failed

    async def async_added_to_hass(self) -> None:
        # Home Assistant records and sends a state only if it has changed.
        self.home.listeners.append(self.async_write_ha_state)
        self.async_on_remove(lambda: self.home.listeners.remove(self.async_write_ha_state))
