"""Thermostats to enrol: Home Assistant's own, and one that can misbehave as real ones do."""

from unittest.mock import patch

from homeassistant.components.climate import ClimateEntity, ClimateEntityFeature, HVACMode
from homeassistant.core import Context
from homeassistant.exceptions import HomeAssistantError
from homeassistant.setup import async_setup_component
from pytest_homeassistant_custom_component.common import (
    MockConfigEntry,
    MockModule,
    MockPlatform,
    mock_integration,
    mock_platform,
)

ROOM, UNIT = "sensor.room", "input_boolean.unit"


async def add_generic(hass, room, setpoint, **options):
    """`climate.generic`, which cools by `UNIT` when `ROOM` is warm."""
    hass.states.async_set(ROOM, str(room))
    await async_setup_component(hass, "homeassistant", {})
    await async_setup_component(hass, "input_boolean", {"input_boolean": {"unit": None}})
    settings = {
        "platform": "generic_thermostat",
        "name": "generic",
        "unique_id": "generic",
        "heater": UNIT,
        "target_sensor": ROOM,
        "target_temp": setpoint,
        "ac_mode": True,
        "initial_hvac_mode": "cool",
    }
    assert await async_setup_component(hass, "climate", {"climate": settings | options})
    await hass.async_block_till_done()
    return "climate.generic"


async def add_demos(hass):
    """`climate.hvac` cools, `climate.heatpump` heats, and `climate.ecobee` is in `heat_cool`."""
    await async_setup_component(hass, "homeassistant", {})
    # The demo's other platforms, and its voice assistant, need packages that the harness lacks.
    hass.config.components |= {"conversation", "demo"}
    entry = MockConfigEntry(domain="demo")
    entry.add_to_hass(hass)
    with patch(
        "homeassistant.components.demo.COMPONENTS_WITH_CONFIG_ENTRY_DEMO_PLATFORM", ["climate"]
    ):
        assert await hass.config_entries.async_setup(entry.entry_id)
    await hass.async_block_till_done()


async def turn_dial(hass, entity_id, **values):
    """As a person does in Home Assistant's app."""
    service = "set_hvac_mode" if "hvac_mode" in values else "set_temperature"
    service = "set_preset_mode" if "preset_mode" in values else service
    data = {"entity_id": entity_id, **values}
    await hass.services.async_call("climate", service, data, True, Context(parent_id="person"))
    await hass.async_block_till_done()


class Quirky(ClimateEntity):
    """Set its attributes to make it slow, coarse, deaf or forgetful. Call `tick` every tick."""

    _attr_name = _attr_unique_id = "quirky"
    _attr_should_poll = False
    _attr_hvac_modes = (HVACMode.COOL, HVACMode.HEAT, HVACMode.OFF)
    _attr_preset_modes = ("schedule", "hold")
    _attr_supported_features = (
        ClimateEntityFeature.TARGET_TEMPERATURE | ClimateEntityFeature.PRESET_MODE
    )

    iot_class = "local_push"
    delay_ticks = 0
    rounds_to = cuts_at = None
    refuses = ignores = shows_too_soon = False

    def __init__(self, **values):
        self.calls, self._later = [], []
        self.set(
            temperature_unit="°C",
            hvac_mode=HVACMode.COOL,
            hvac_action="idle",
            preset_mode="schedule",
            current_temperature=24,
            target_temperature=24,
            target_temperature_step=0.5,
        )
        self.set(**values)

    async def add_to(self, hass):
        async def set_up(hass, config, add_entities, discovery_info=None):
            add_entities([self])

        mock_integration(hass, MockModule("maker", partial_manifest={"iot_class": self.iot_class}))
        mock_platform(hass, "maker.climate", MockPlatform(async_setup_platform=set_up))
        assert await async_setup_component(hass, "climate", {"climate": {"platform": "maker"}})
        await hass.async_block_till_done()
        return self.entity_id

    def set(self, **values):
        """A change at the thermostat itself, of which Home Assistant does not know the cause."""
        for name, value in values.items():
            setattr(self, name if name in vars(Quirky) else f"_attr_{name}", value)
        if self.hass:
            self.async_set_context(Context())
            self.async_write_ha_state()

    def tick(self):
        self._later = [(ticks - 1, values) for ticks, values in self._later]
        while self._later and self._later[0][0] <= 0:
            self.set(**self._later.pop(0)[1])

    async def async_set_temperature(self, temperature, **_):
        self.calls.append(round(temperature, 1))
        if self.refuses:
            raise HomeAssistantError("too many requests")
        if self.shows_too_soon:
            if self.shows_too_soon == "and wavers":
                self._later.append((5, {"target_temperature": self.target_temperature}))
            self.set(target_temperature=temperature)
        if self.rounds_to:
            temperature = round(temperature / self.rounds_to) * self.rounds_to
        if not self.ignores:
            temperature = min(temperature, self.cuts_at or temperature)
            self._take({"target_temperature": temperature, "preset_mode": "hold"})

    async def async_set_preset_mode(self, preset_mode):
        self._take({"preset_mode": preset_mode})

    async def async_set_hvac_mode(self, hvac_mode):
        self.set(hvac_mode=hvac_mode)

    def _take(self, values):
        if self.delay_ticks:
            self._later.append((self.delay_ticks, values))
        else:
            self.set(**values)
