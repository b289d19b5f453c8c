"""What belongs to the occupant: setpoint, range, mode and opt-out."""

from device import const, schema, storage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.port import Clock
    from device.rules import Thermostat

# The first change is saved at once. A run of them is saved this often, to spare the flash.
_SAVE_EVERY_MS = const(30_000)

_FORMAT_VERSION = const(1)


def to_uc(degrees_c: float) -> int:
    """By way of hundredths, which 32-bit floats still round correctly."""
    return round(degrees_c * 100) * 10_000


class Occupant:
    """Keeps `thermostat` and the file at `path` in step with `values`."""

    def __init__(
        self, path: str, defaults: "dict[str, Any]", thermostat: "Thermostat", clock: "Clock"
    ) -> None:
        self.refused = 0
        self.path = path
        self.thermostat = thermostat
        self.clock = clock
        self._unsaved = False
        self._saved_ms: int | None = None
        try:
            self._apply(storage.load(path, _check_file)["occupant"])
        except schema.SettingsError:
            self._apply(defaults)

    def change(self, key: str, value: object) -> None:
        """A bad value is counted in `refused`, and changes nothing."""
        wanted = dict(self.values)
        wanted[key] = value
        try:
            wanted = schema.check_table(wanted, schema.OCCUPANT)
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
            content = {"format_version": _FORMAT_VERSION, "occupant": self.values}
            try:
                storage.save(self.path, content, _check_file)
                self._unsaved = False
            except OSError:
                print(self.path + ": cannot be written")

    def _apply(self, values: "dict[str, Any]") -> None:
        self.values = values
        thermostat = self.thermostat
        setpoint_uc, range_uc = to_uc(values["setpoint_c"]), to_uc(values["range_c"])
        thermostat.low_uc = setpoint_uc - range_uc
        thermostat.high_uc = setpoint_uc + range_uc
        thermostat.enabled = values["mode"] == "cool"
        thermostat.opted_out = values["opted_out"]


def _check_file(given: object) -> "dict[str, Any]":
    rules = {
        "format_version": (schema.REQUIRED, (_FORMAT_VERSION,)),
        "occupant": (schema.REQUIRED, schema.OCCUPANT),
    }
    return schema.check_table(given, rules)
