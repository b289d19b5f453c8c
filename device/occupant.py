"""What belongs to the occupant: setpoints, range, mode, fan, opt-out and allowance for events."""

from device import const, schema, storage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.hvac import Hvac
    from device.port import Clock

# The first change is saved at once. A run of them is saved this often, to spare the flash.
_SAVE_EVERY_MS = const(30_000)
# In `auto`, the range for heating ends at least this far below the range for cooling.
_GAP_UC = const(500_000)

# Version 2 added "given", and version 3 the allowance.
_FORMAT_VERSION = const(3)
_ALLOWANCE = const("event_allowance_c")


def to_uc(degrees_c: float) -> int:
    """By way of hundredths, which 32-bit floats still round correctly."""
    return round(degrees_c * 100) * 10_000


class Occupant:
    """Keeps `thermostat` and the file at `path` in step with `values`.

    `given` are the installer's values. One that differs from what it was when the occupant last
    chose replaces that choice. A file of version 1 does not say what it was, so `earlier` may.
    """

    def __init__(
        self,
        path: str,
        given: "dict[str, Any]",
        thermostat: "Hvac",
        clock: "Clock",
        earlier: "dict[str, Any] | None" = None,
    ) -> None:
        self.refused = 0
        self.path = path
        self.thermostat = thermostat
        self.clock = clock
        self._given = given
        self._saved_ms: int | None = None
        try:
            # The spare is a copy of the file as it is, with no defaults filled in.
            stored = _check_file(storage.load(path, lambda read: _check_file(read) and read))
        except schema.SettingsError:
            stored = {"occupant": given, "given": given}
        earlier = stored["given"] or earlier or given
        renewed = {key: given[key] for key in given if given[key] != earlier[key]}
        self._apply(dict(stored["occupant"], **renewed))
        self._unsaved = bool(renewed)
        self.save()

    def target(self) -> str:
        """The setpoint that is in use."""
        mode = self.values["mode"]
        heats = mode == "heat" or (mode == "auto" and self.thermostat.warming)
        return "heat_setpoint_c" if heats else "setpoint_c"

    def change(self, key: str, value: object) -> None:
        """A bad value is counted in `refused`, and changes nothing."""
        wanted = dict(self.values)
        wanted[key] = value
        try:
            wanted = schema.check_table(wanted, schema.OCCUPANT)
            if key == "heat_setpoint_c":
                wanted["setpoint_c"] = _apart(wanted, "setpoint_c", 1)
                schema.check_table(wanted, schema.OCCUPANT)
            if key == "mode" and value not in self.thermostat.modes():
                raise schema.SettingsError
        except schema.SettingsError:
            self.refused += 1
            return
        if wanted != self.values:
            self._apply(wanted)
            self._unsaved = True
            self.save()

    def save(self) -> None:
        """Write what is unsaved, if it is time. Call this every tick."""
        if self._saved_ms is not None and self.clock.elapsed_ms(self._saved_ms) < _SAVE_EVERY_MS:
            return
        self._saved_ms = self.clock.ticks_ms() if self._unsaved else None
        if self._unsaved:
            values, given, version = dict(self.values), dict(self._given), _FORMAT_VERSION
            if not (values[_ALLOWANCE] or given[_ALLOWANCE]):
                # Firmware that an update falls back to can then still read the choices.
                del values[_ALLOWANCE], given[_ALLOWANCE]
                version = 2
            content = {"format_version": version, "occupant": values, "given": given}
            try:
                storage.save(self.path, content)
                self._unsaved = False
            except OSError:
                print(self.path + ": cannot be written")

    def _apply(self, values: "dict[str, Any]") -> None:
        values["heat_setpoint_c"] = _apart(values, "heat_setpoint_c", -1)
        self.values = values
        cool_uc, heat_uc = to_uc(values["setpoint_c"]), to_uc(values["heat_setpoint_c"])
        range_uc = to_uc(values["range_c"])
        self.thermostat.allowance_uc = to_uc(values[_ALLOWANCE])
        self.thermostat.choose(
            values["mode"],
            values["fan"] == "on",
            values["opted_out"],
            (cool_uc - range_uc, cool_uc + range_uc),
            (heat_uc - range_uc, heat_uc + range_uc),
        )


def _apart(values: "dict[str, Any]", key: str, sign: int) -> "Any":
    """The setpoint `key`, moved as far as `auto` needs it to be from the other."""
    span_uc = to_uc(values["setpoint_c"]) - to_uc(values["heat_setpoint_c"])
    short_uc = 2 * to_uc(values["range_c"]) + _GAP_UC - span_uc
    if values["mode"] != "auto" or short_uc <= 0:
        return values[key]
    return (to_uc(values[key]) + sign * short_uc) // 10_000 / 100


def _check_file(given: object) -> "dict[str, Any]":
    rules = {
        "format_version": (schema.REQUIRED, (1, 2, _FORMAT_VERSION)),
        "occupant": (schema.REQUIRED, schema.OCCUPANT),
        "given": (None, schema.OCCUPANT),
    }
    return schema.check_table(given, rules)
