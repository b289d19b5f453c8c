"""Which of GridLAB-D's classes and properties are modelled, and which cannot affect a power flow.

Anything in neither list is reported to the user.
"""

import re
from functools import lru_cache

from feedersafe.feeder.glm.objects import ParsedFile
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.sources import shown

TRIPLEX_NODES = frozenset({"triplex_node", "triplex_meter", "triplex_load"})
NODES = TRIPLEX_NODES | {"node", "meter", "load", "capacitor", "substation"}
SWITCHES = frozenset({"switch", "fuse", "recloser", "sectionalizer"})
LINES = frozenset({"overhead_line", "underground_line", "triplex_line"})
LINKS = SWITCHES | LINES | {"transformer", "regulator", "series_reactor"}

_OBSERVERS = re.compile(
    r"\w*(recorder|collector|dump|assert|metrics\w*)|histogram|climate|csv_reader|weather"
    r"|fault_check|emissions|line_sensor"
)
_ANY = (
    "name|parent|groupid|latitude|longitude|rank|flags|heartbeat|rng_state|phases|nominal_voltage"
    r"|mean_repair_time|(rating\.\w+\.\w+)"
)
_METERING = (
    r"bill_\w+|monthly_\w+|price\w*|\w+_tier_\w+|power_market|measured_\w+"
    r"|\w*customer_interrupted\w*|service_status|maximum_voltage_error|busflags|reference_bus"
    r"|frequency_measure_type|bustype"
)
_ZIP = "(power|current|impedance)_(fraction|pf)|base_power"
_NODE = rf"{_METERING}|voltage_?(A|B|C|AB|BC|CA)|(power|current|shunt)_[ABC]"
_TRIPLEX = (
    rf"{_METERING}|voltage_?(1|2|N|12|1N|2N)"
    r"|(power|current|shunt|impedance)_?(1|2|12)(_real|_reac)?"
)
_LINK = r"from|to|status|(continuous|emergency)_rating(_[ABC])?"
_SWITCH = (
    rf"{_LINK}|phase_[ABC]_(state|status)|operating_mode|current_limit|mean_replacement_time"
    r"|repair_dist_type|retry_time|(max_)?number_of_tries|(switch|fuse)_(resistance|reactance)"
)
_PROPERTIES = {
    "node": _NODE,
    "meter": _NODE,
    "substation": rf"{_NODE}|positive_sequence_voltage|reference_phase|base_power"
    "|power_convergence_value",
    "load": rf"{_NODE}|load_class|load_priority|({_ZIP})_[ABC]|phase_loss_protection"
    r"|constant_(power|current|impedance)_([ABC]N?|AB|BC|CA)(_real|_reac)?",
    "capacitor": rf"{_NODE}|pt_phase|phases_connected|switch[ABC]|control|control_level"
    r"|(voltage|VAr)_set_(high|low)|current_set_(high|low)|capacitor_[ABC]|cap_nominal_voltage"
    r"|(time_delay|dwell_time|lockout_time)|remote_sense(_B)?",
    "triplex_node": _TRIPLEX,
    "triplex_meter": _TRIPLEX,
    "triplex_load": rf"{_TRIPLEX}|load_class|load_priority|({_ZIP})_(1|2|12)"
    r"|constant_(power|current|impedance)_(1|2|12)(_real|_reac)?",
    **dict.fromkeys(LINES, rf"{_LINK}|configuration|length"),
    **dict.fromkeys(SWITCHES, _SWITCH),
    "series_reactor": rf"{_LINK}|phase_[ABC]_(impedance|resistance|reactance)|rated_current_limit",
    "transformer": rf"{_LINK}|configuration|climate|use_thermal_model|aging_\w+|\w+_temperature"
    "|percent_loss_of_life",
    "regulator": rf"{_LINK}|configuration|sense_node|tap_[ABC]",
    "line_configuration": "conductor_[ABCN]|spacing|[zc][123][123]",
    "line_spacing": "distance_(A[BCNE]|B[CNE]|C[NE]|NE)",
    "overhead_line_conductor": "geometric_mean_radius|resistance|diameter",
    "underground_line_conductor": "outer_diameter|conductor_(gmr|diameter|resistance)"
    "|neutral_(gmr|diameter|resistance|strands)|shield_(gmr|resistance|thickness|diameter)"
    "|insulation_relative_permitivitty",
    "triplex_line_conductor": "geometric_mean_radius|resistance",
    "triplex_line_configuration": "conductor_[12N]|insulation_thickness|diameter|spacing|z[12][12]",
    "transformer_configuration": "connect_type|install_type|(primary|secondary)_voltage"
    "|power[ABC]?_rating|(shunt_)?(resistance|reactance|impedance)|(resistance|reactance"
    r"|impedance)[12]|(full|no)_load_loss|reactance_resistance_ratio|cool\w+|\w+_weight|oil_volume"
    r"|rated_\w+|installed_insulation_life",
    "regulator_configuration": "connect_type|band_(center|width)|time_delay|dwell_time|Control"
    "|(raise|lower)_taps|(current|power)_transducer_ratio|compensator_[rx]_setting_[ABC]"
    "|[CP]T_phase|regulation|control_level|Type|tap_pos_[ABC]",
}


def is_modelled(kind: str) -> bool:
    return kind in _PROPERTIES


def note_unsupported(model: ParsedFile, notes: Notes) -> None:
    for item in model.objects:
        if item.kind in _PROPERTIES:
            for key in _unknown_properties(item.kind, tuple(item.values)):
                message = f"property {shown(key)} of {item.kind} is not supported and is left out"
                notes.add(item.places[key], message, item.name)
        elif item.kind == "house":
            notes.add(item.place, "each house is replaced by one of the simulator's", item.name)
        elif "from" in item.values and "to" in item.values:
            raise item.error(f"is a {shown(item.kind)}, a link that is not supported")
        elif item.kind != "player" and not _OBSERVERS.fullmatch(item.kind):
            message = f"class {shown(item.kind)} is not supported and is left out of the power flow"
            notes.add(item.place, message, item.name)


@lru_cache(maxsize=1024)
def _unknown_properties(kind: str, keys: tuple[str, ...]) -> list[str]:
    known = re.compile(f"{_ANY}|{_PROPERTIES[kind]}")
    return [key for key in keys if not known.fullmatch(key)]
