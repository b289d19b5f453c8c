"""Set-up: paste the enrolment, then choose the thermostat and how far it may be moved."""

from collections.abc import Mapping
from typing import Any

import voluptuous as vol
from homeassistant.components.climate.const import ClimateEntityFeature
from homeassistant.config_entries import SOURCE_REAUTH, ConfigFlow, ConfigFlowResult
from homeassistant.const import ATTR_SUPPORTED_FEATURES
from homeassistant.helpers import selector

from . import const
from .climate_entity import degrees
from .enrolment import EnrolmentError, check_login, parse
from .number import bounds

_ENROLMENT = "enrolment"
#: The form's fields, which are in Home Assistant's unit, and the option that each becomes.
_LEEWAYS = {"event_allowance": const.ALLOWANCE, "range": const.RANGE}
_SETPOINTS = ClimateEntityFeature.TARGET_TEMPERATURE | ClimateEntityFeature.TARGET_TEMPERATURE_RANGE


class FeedersafeConfigFlow(ConfigFlow, domain=const.DOMAIN):
    VERSION = 1

    _enrolment: dict[str, Any]

    async def async_step_user(self, user_input: dict[str, Any] | None = None) -> ConfigFlowResult:
        if user_input is None:
            return self._ask_for_enrolment("user")
        try:
            self._enrolment = parse(user_input[_ENROLMENT])
            await self.async_set_unique_id(self._enrolment["name"], raise_on_progress=False)
            # Before the login, which would take the connection from the entry that has it.
            self._abort_if_unique_id_configured()
            await check_login(self.hass, self._enrolment)
        except EnrolmentError as error:
            return self._ask_for_enrolment("user", error)
        return await self.async_step_thermostat()

    async def async_step_thermostat(
        self, user_input: dict[str, Any] | None = None
    ) -> ConfigFlowResult:
        error = user_input and self._fault_of(user_input[const.THERMOSTAT])
        if user_input is None or error:
            return self.async_show_form(
                step_id="thermostat",
                data_schema=self.add_suggested_values_to_schema(self._choices(), user_input),
                errors={const.THERMOSTAT: error} if error else None,
            )
        per_c = degrees(self.hass, 1)
        options = {key: user_input[name] / per_c for name, key in _LEEWAYS.items()}
        options[const.OPTED_OUT] = self._enrolment["occupant"][const.OPTED_OUT]
        data = {key: value for key, value in user_input.items() if key not in _LEEWAYS}
        data[const.SETTINGS] = self._enrolment
        return self.async_create_entry(title=self._enrolment["name"], data=data, options=options)

    async def async_step_reauth(self, entry_data: Mapping[str, Any]) -> ConfigFlowResult:
        return await self.async_step_renew()

    async def async_step_reconfigure(
        self, user_input: dict[str, Any] | None = None
    ) -> ConfigFlowResult:
        """For a new enrolment that no refusal asked for, as when the broker has moved."""
        return await self.async_step_renew()

    async def async_step_renew(self, user_input: dict[str, Any] | None = None) -> ConfigFlowResult:
        if user_input is None:
            return self._ask_for_enrolment("renew")
        is_reauth = self.source == SOURCE_REAUTH
        entry = self._get_reauth_entry() if is_reauth else self._get_reconfigure_entry()
        try:
            enrolment = parse(user_input[_ENROLMENT])
            if enrolment["name"] != entry.unique_id:
                raise EnrolmentError("other_home", enrolment["name"])
            await check_login(self.hass, enrolment)
        except EnrolmentError as error:
            return self._ask_for_enrolment("renew", error)
        return self.async_update_reload_and_abort(entry, data_updates={const.SETTINGS: enrolment})

    def _ask_for_enrolment(
        self, step: str, error: EnrolmentError | None = None
    ) -> ConfigFlowResult:
        text = selector.TextSelector(selector.TextSelectorConfig(multiline=True))
        return self.async_show_form(
            step_id=step,
            data_schema=_schema({vol.Required(_ENROLMENT): text}),
            errors={"base": error.key} if error else None,
            description_placeholders={"detail": error.detail if error else ""},
        )

    def _choices(self) -> Any:
        thermostats = selector.EntitySelectorConfig(domain="climate")
        sensors = selector.EntitySelectorConfig(domain="sensor", device_class="power")
        fields: dict[Any, Any] = {
            vol.Required(const.THERMOSTAT): selector.EntitySelector(thermostats),
            vol.Optional(const.POWER_SENSOR): selector.EntitySelector(sensors),
            vol.Required(const.ELECTRIC_HEAT, default=True): selector.BooleanSelector(),
        }
        for name, key in _LEEWAYS.items():
            lowest, highest = bounds(self.hass, key)
            given = round(degrees(self.hass, self._enrolment["occupant"][key]), 1)
            number = selector.NumberSelectorConfig(
                min=lowest,
                max=highest,
                step=0.1,
                unit_of_measurement=self.hass.config.units.temperature_unit,
                mode=selector.NumberSelectorMode.BOX,
            )
            field = vol.Required(name, default=max(given, lowest))
            fields[field] = selector.NumberSelector(number)
        return _schema(fields)

    def _fault_of(self, entity_id: str) -> str | None:
        state = self.hass.states.get(entity_id)
        if state is None or not state.attributes.get(ATTR_SUPPORTED_FEATURES, 0) & _SETPOINTS:
            return "no_setpoint"
        enrolled = {entry.data[const.THERMOSTAT] for entry in self._async_current_entries()}
        return "thermostat_taken" if entity_id in enrolled else None


def _schema(fields: dict[Any, Any]) -> Any:
    """Newer releases give their own library under the name `voluptuous`, with other types."""
    return vol.Schema(fields)
