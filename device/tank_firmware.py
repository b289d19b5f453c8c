"""What a water heater's board adds to `device.tank`'s rules: its wires, occupant and buttons."""

from device import const, port, schema, sensors, storage, tank
from device.firmware import Part
from device.panel import Panel
from device.tank_home import OCCUPANT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

# For this long after the contactor moves, the meter's reading is of the time before.
_METER_LAG_MS = const(8000)
# Hot water rises, so a lowest sensor this much warmer than the highest is in its place.
_INVERSION_UC = const(10_000_000)
# A sign of miswiring is believed once it has lasted this long.
_MISWIRED_MS = const(60_000)
# A run of changes is saved this often, to spare the flash.
_SAVE_EVERY_MS = const(30_000)
# Milliseconds for which the LED is lit, then dark.
_PATTERNS = {"boost": (400, 400), "away": (50, 4950)}


def _to_uc(degrees_c: float) -> int:
    return round(degrees_c * 100) * 10_000


class InstalledHeater(tank.WaterHeater):
    """Adds what only real wiring needs. Any fault leaves an ordinary water heater."""

    # `device.updates` asks these before a restart. There is no backup heat, and no least run.
    heater = False

    def run_ms(self) -> int:
        return 0

    def __init__(self, settings: "dict[str, Any]") -> None:
        limits, below = settings["protection"], port.random_below
        full_uc, phase = _to_uc(settings["dial_c"]), below(tank.PHASES)
        super().__init__(full_uc, settings["rated_w"], limits["lockout_s"], phase, below)
        self.protection = self
        # After an outage, every board in the street starts at once.
        self.rest_ms = below(limits["boot_spread_s"] * 1000 + 1)
        self.heartbeat_ticks = settings["heartbeat_ticks"]
        self.heartbeat_offset = below(self.heartbeat_ticks)
        self.repeats = settings["repeats"]
        #: The meter's last `power_w` and `voltage_dv`.
        self.measured = (0, 0)
        #: It stands until the board restarts.
        self.miswiring = ""
        self._doubt_ms = self._still_ms = 0
        self._was_closed = True

    def fault(self) -> str:
        return self.miswiring or ("sensor lost" if self.temperature_uc is None else "")

    def begin(self, elapsed_ms: int, readings_uc: "Sequence[int | None]") -> None:
        still_ms = self._still_ms if self.closed == self._was_closed else 0
        self._still_ms, self._was_closed = min(still_ms + elapsed_ms, _METER_LAG_MS), self.closed
        self.power_w, self.voltage_dv = self.measured if self._still_ms == _METER_LAG_MS else (0, 0)
        doubt = ""
        if not self.closed and self.power_w >= tank.ELEMENT_W:
            doubt = "contactor does not open"
        elif readings_uc[-1] and (readings_uc[0] or 0) > readings_uc[-1] + _INVERSION_UC:
            doubt = "sensors swapped"
        self._doubt_ms = self._doubt_ms + elapsed_ms if doubt and not self.miswiring else 0
        if self._doubt_ms >= _MISWIRED_MS:
            self.miswiring = doubt
            print("fault:", doubt)
        super().begin(elapsed_ms, [None] if self.miswiring else readings_uc)


class Wires(Part):
    """The sensors and the coil, which also moves while no element draws."""

    def __init__(
        self,
        heater: InstalledHeater,
        readers: "Sequence[Callable[[], int | None]]",
        coil: "Callable[[bool], object]",
    ) -> None:
        self.heater = heater
        self.readers = readers
        self.coil = coil

    def read(self) -> "list[int | None]":
        return [read() for read in self.readers]

    def tick(self) -> None:
        self.coil(not self.heater.closed)


class TankSensor(sensors.Checked):
    # Still under the 85 °C that a DS18B20 gives at power-on.
    MAX_UC = 80_000_000


class TankPanel(Panel):
    def _pattern(self) -> "tuple[int, int]":
        occupant: Any = self.firmware.occupant
        urgent = self.firmware.thermostat.fault() or (self.uplink and self.uplink.portal_wanted)
        return (None if urgent else _PATTERNS.get(occupant.mode())) or super()._pattern()

    def _pressed(self, name: str) -> None:
        occupant = self.firmware.occupant
        if name == "boost_button":
            occupant.change("mode", "boost")
        else:
            key = "away" if name == "away_button" else "opted_out"
            occupant.change(key, not occupant.values[key])

    def _held(self, name: str) -> None:
        if name == "button":
            super()._held(name)
        else:
            self._pressed(name)


class TankOccupant:
    """Keeps `thermostat`, which is the heater, and the file at `path` in step with `values`.

    `given` are the installer's values. One that has changed replaces the occupant's choice.
    """

    def __init__(
        self, path: str, given: "dict[str, Any]", heater: InstalledHeater, clock: port.Clock
    ) -> None:
        self.refused = 0
        self.path = path
        self.thermostat = heater
        self.clock = clock
        self._given = given
        self._boosted = False
        self._saved_ms: int | None = None
        try:
            stored = storage.load(path, _check_file)
        except schema.SettingsError:
            stored = {"occupant": given, "given": given}
        renewed = {key: given[key] for key in given if given[key] != stored["given"][key]}
        self._apply(dict(stored["occupant"], **renewed))
        self._unsaved = bool(renewed)

    def mode(self) -> str:
        """A boost ends by itself, once the tank is full."""
        self._boosted = self._boosted and not self.thermostat.full_heat_in_ms
        if self._boosted:
            return "boost"
        return (
            "away" if self.values["away"] else "opt_out" if self.values["opted_out"] else "normal"
        )

    def change(self, key: str, value: object) -> None:
        """`key` is one of `values`, or `mode`. A bad value is counted, and changes nothing."""
        wanted = dict(self.values)
        if key == "mode" and value == "boost":
            self._boosted = True
            self.thermostat.boost()
        elif key == "mode" and value in ("normal", "away", "opt_out"):
            self._boosted = False
            wanted.update({"away": value == "away", "opted_out": value == "opt_out"})
        else:
            wanted[key] = value
        try:
            wanted = schema.check_table(wanted, OCCUPANT)
        except schema.SettingsError:
            self.refused += 1
            return
        if self.values["away"] and not wanted["away"]:
            # The water has stood lukewarm.
            self.thermostat.boost()
        if wanted != self.values:
            self._apply(wanted)
            self._unsaved = True
            self.save()

    def save(self) -> None:
        """Write what is unsaved, if it is time. Call this every tick."""
        self.mode()
        if self._saved_ms is not None and self.clock.elapsed_ms(self._saved_ms) < _SAVE_EVERY_MS:
            return
        self._saved_ms = self.clock.ticks_ms() if self._unsaved else None
        if self._unsaved:
            try:
                content = {"format_version": 1, "occupant": self.values, "given": self._given}
                storage.save(self.path, content)
                self._unsaved = False
            except OSError:
                print(self.path + ": cannot be written")

    def _apply(self, values: "dict[str, Any]") -> None:
        self.values, heater = values, self.thermostat
        heater.opted_out, heater.away = values["opted_out"], values["away"]
        heater.floor_uc, heater.inbox.report_wanted = _to_uc(values["floor_c"]), True


def _check_file(given: object) -> "dict[str, Any]":
    table = (schema.REQUIRED, OCCUPANT)
    rules = {"format_version": (schema.REQUIRED, (1,)), "occupant": table, "given": table}
    return schema.check_table(given, rules)
