"""A Home Assistant integration that enrols a `climate` entity as a device of the fleet.

`feedersafe device home-assistant` writes this package out, with the firmware's modules inside it.
`setpoint` and `steering` decide, with no I/O and no clock. `home` joins them to the broker, to the
store on disk, and through `climate_entity` to the thermostat.
"""

from homeassistant.const import Platform
from homeassistant.core import HomeAssistant

from .home import Home, HomeEntry, forget

_PLATFORMS = (Platform.NUMBER, Platform.SENSOR, Platform.SWITCH)


async def async_setup_entry(hass: HomeAssistant, entry: HomeEntry) -> bool:
    """Succeeds with no broker and no thermostat, since there may be a setpoint to put back."""
    entry.runtime_data = await Home.load(hass, entry)
    await hass.config_entries.async_forward_entry_setups(entry, _PLATFORMS)
    entry.runtime_data.start()
    return True


async def async_unload_entry(hass: HomeAssistant, entry: HomeEntry) -> bool:
    await entry.runtime_data.stop(for_good=True)
    return await hass.config_entries.async_unload_platforms(entry, _PLATFORMS)


async def async_remove_entry(hass: HomeAssistant, entry: HomeEntry) -> None:
    await forget(hass, entry)
