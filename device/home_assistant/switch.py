"""The occupant's opt-out."""

from typing import Any

from homeassistant.components.switch import SwitchEntity
from homeassistant.core import HomeAssistant
from homeassistant.helpers.entity_platform import AddConfigEntryEntitiesCallback

from .const import OPTED_OUT
from .entity import HomeEntity
from .home import HomeEntry


async def async_setup_entry(
    hass: HomeAssistant, entry: HomeEntry, add_entities: AddConfigEntryEntitiesCallback
) -> None:
    add_entities([OptOut(entry.runtime_data, OPTED_OUT)])


class OptOut(HomeEntity, SwitchEntity):
    @property
    def is_on(self) -> bool:
        return self.home.steering.withdrawn

    async def async_turn_on(self, **kwargs: Any) -> None:
        self.home.choose(OPTED_OUT, True)

    async def async_turn_off(self, **kwargs: Any) -> None:
        self.home.choose(OPTED_OUT, False)
