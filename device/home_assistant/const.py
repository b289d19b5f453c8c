"""The keys of a config entry."""

DOMAIN = "feedersafe"

# Its data, which is fixed at set-up.
SETTINGS = "settings"
THERMOSTAT = "thermostat"
POWER_SENSOR = "power_sensor"
ELECTRIC_HEAT = "electric_heat"

# Its options, which the occupant changes through the entities. The names are a board's.
OPTED_OUT = "opted_out"
RANGE = "range_c"
ALLOWANCE = "event_allowance_c"
