"""The rest of a wall thermostat, around the compressor's rules: modes, heater, fan and valve.

The heater is a furnace, or a heat pump's backup. No server can switch it. Electric backup heat runs
beside the heat pump. A furnace (dual fuel) takes its place, since its hot air would blow over the
heat pump's indoor coil and drive the compressor's pressure up.
"""

from device import const, wire
from device.response import STUCK, Response
from device.rules import Thermostat

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from device.protection import Protection

    Band = tuple[int, int]

# Whatever the mode, a house that can be heated is kept within this range or above it.
_FROST_UC = const(5_000_000)
_THAWED_UC = const(7_000_000)
# Backup heat helps when the room is this far below its range, or below it for this long.
_DROOP_UC = const(1_500_000)
_PATIENCE_MS = const(1_800_000)
# After a peak event, the heat pump has this long to bring the room back before backup heat may.
_RECOVERY_MS = const(7_200_000)
_VALVE_MS = const(10_000)
# With dual fuel, the furnace starts this long after the compressor has stopped.
_HANDOVER_MS = const(10_000)
# A meter's reading is of the time before a switch for about this long after it.
_METER_LAG_MS = const(6000)
_LONG_AGO_MS = const(86_400_000)


class Hvac(Thermostat):
    """`relays` are any of `fan_relay`, `heat_relay` and `valve_relay`. Call `choose` first.

    `spread_ms` is this home's random addition to each wait that a whole street may begin together,
    as after an outage or a peak event.
    """

    def __init__(
        self,
        settings: "dict[str, Any]",
        protection: "Protection",
        draw: "Callable[[], int]",
        has_compressor: bool,
        relays: "dict[str, Callable[[bool], object]]",
        spread_ms: int = 0,
    ) -> None:
        super().__init__(0, 0, settings["rated_w"], protection, draw)
        self.relays = relays
        self.has_compressor = has_compressor
        self.is_heat_pump = has_compressor and "valve_relay" in relays
        self.can_heat = self.is_heat_pump or "heat_relay" in relays
        self.mode = ""
        #: Which side the system is on. It changes only after everything has rested.
        self.warming = False
        self.heater = self.fan = self.frost = False
        self.response = Response()
        #: A meter's latest watts and tenths of a volt.
        self.measured = (0, 0)
        self._changeover_ms = settings["protection"]["changeover_s"] * 1000
        self._valve_in_heat = settings["pins"]["valve_terminal"] == "B"
        self._fan_with_heat = settings["pins"]["fan_with_heat"]
        self._dual_fuel = self.is_heat_pump and settings["pins"]["dual_fuel"]
        #: With dual fuel: the room needs the furnace, which may be waiting for the compressor.
        self._furnace_called = False
        self._spread_ms = spread_ms
        #: Since anything ran, and since the heater switched. They start below 0 after a boot.
        self._idle_ms = self._heater_ms = -spread_ms
        self._cold_ms = 0
        #: How far below its range a peak event excuses the room, and for how much longer.
        self._setback_uc = self._recovery_ms = 0

    def modes(self) -> "tuple[str, ...]":
        heat = ("heat",) if self.can_heat else ()
        return (
            ("off", "cool") + heat + ("auto",) * len(heat)
            if self.has_compressor
            else ("off",) + heat
        )

    def choose(self, mode: str, fan_on: bool, opted_out: bool, cool: "Band", heat: "Band") -> None:
        if not self.mode:
            self.warming = mode == "heat"
        self.mode, self._fan_on, self._withdrawn, self._cool = mode, fan_on, opted_out, cool
        heats = mode in ("heat", "auto")
        self._heat = (max(heat[0], _FROST_UC), heat[1]) if heats else (_FROST_UC, _THAWED_UC)
        self._aim()

    def fault(self) -> "str | None":
        return "sensor lost" if self.temperature_uc is None else self.response.fault

    def begin(self, elapsed_ms: int, temperature_uc: "int | None") -> None:
        super().begin(elapsed_ms, temperature_uc)
        running, reading = self.on or self.heater, temperature_uc
        self._track_setback(elapsed_ms)
        cold = self.heating and reading is not None and reading + self._setback_uc <= self._heat[0]
        self._idle_ms = 0 if running else min(self._idle_ms + elapsed_ms, _LONG_AGO_MS)
        self._cold_ms = min(self._cold_ms + elapsed_ms, _LONG_AGO_MS) if cold else 0
        self._heater_ms = min(self._heater_ms + elapsed_ms, _LONG_AGO_MS)
        if reading is not None:
            may_freeze = self.can_heat and self.mode in ("off", "cool")
            self.frost = may_freeze and (
                reading < _THAWED_UC if self.frost else reading <= _FROST_UC
            )
            reading = -reading if self.warming else reading
        self.response.watch(elapsed_ms, reading, self.on, self.heater)
        rested = not running and self._idle_ms >= self._changeover_ms
        if rested and self._wants_warmth() != self.warming:
            self.warming = not self.warming
            self.response = Response()
            self.protection.change_sides(_VALVE_MS)
        self._aim()
        settled = self.protection.since_ms >= _METER_LAG_MS
        self.power_w, self.voltage_dv = self.measured if settled else (0, 0)

    def act(self) -> int:
        cause, protection = super().act(), self.protection
        least_s = protection.min_on_s if self.heater else protection.min_off_s
        if self._dual_fuel:
            wanted = self._furnace_called and not self.on and protection.since_ms >= _HANDOVER_MS
        else:
            wanted = self._needs_heater()
        if wanted != self.heater and self._heater_ms >= least_s * 1000:
            self.heater, self._heater_ms = wanted, 0
        if self._dual_fuel and self.heater:
            # The coil must cool before the compressor starts again.
            protection.rest_ms = max(protection.rest_ms, self._changeover_ms)
        has_booted = self._heater_ms >= 0
        self.fan = (self._fan_on and has_booted) or self.on or (self.heater and self._fan_with_heat)
        # The valve stays put between runs, and is let go only when the system is off.
        valve = self.warming == self._valve_in_heat and (
            self.mode != "off" or self.frost or self.on
        )
        for name, on in (
            ("valve_relay", valve),
            ("fan_relay", self.fan),
            ("heat_relay", self.heater),
        ):
            if name in self.relays:
                self.relays[name](on)
        return cause

    def _allowed_uc(self) -> int:
        """Only an opt-out or an exclusion ends an event at once, and none goes below the frost."""
        left_out = self._withdrawn or self.inbox.hold == wire.EXCLUDED
        allowance_uc = 0 if left_out else self.allowance_uc
        return min(allowance_uc, self._heat[0] - _FROST_UC) if self.heating else allowance_uc

    def _track_setback(self, elapsed_ms: int) -> None:
        """A room that lags the narrowing range would otherwise call in backup heat."""
        widened_uc, reading = self.widening.uc, self.temperature_uc
        left_ms = max(self._recovery_ms - elapsed_ms, 0)
        self._recovery_ms = _RECOVERY_MS + self._spread_ms if widened_uc else left_ms
        lags = self.heating and self._recovery_ms and (reading is None or reading <= self._heat[0])
        self._setback_uc = min(max(widened_uc, self._setback_uc if lags else 0), self._allowed_uc())

    def _wants_warmth(self) -> bool:
        reading = self.temperature_uc
        if self.mode != "auto":
            return self.mode == "heat" or self.frost
        if reading is None or not self.can_heat:
            return self.warming
        return reading < self._cool[1] if self.warming else reading <= self._heat[0]

    def _is_active(self) -> bool:
        return self._wants_warmth() == self.warming and (self.mode != "off" or self.frost)

    def _aim(self) -> None:
        """Set what the compressor's rules see. Beside a furnace they see a unit that is off."""
        self.heating = self.warming and self.is_heat_pump
        self.low_uc, self.high_uc = self._heat if self.heating else self._cool
        self.halted = self.response.pause_ms > 0
        suits = self.has_compressor and self.heating == self.warming
        self.enabled = suits and self._is_active() and not self.halted
        if self._dual_fuel:
            self._furnace_called = self._needs_heater()
            self.enabled = self.enabled and not (self._furnace_called or self.heater)
        self.opted_out = self._withdrawn or self.frost or self.heater or bool(self.response.fault)

    def _needs_heater(self) -> bool:
        reading, (low_uc, high_uc) = self.temperature_uc, self._heat
        if reading is None or "heat_relay" not in self.relays:
            return False
        if not (self.warming and self._is_active()) or (
            self.halted and self.response.fault == STUCK
        ):
            return False
        if self._furnace_called:
            return reading < high_uc
        if self.enabled:
            # The heat pump is at work, and is far cheaper to run.
            reading += max(self._setback_uc, self.widening.uc)
            high_uc = (low_uc + high_uc) // 2
            low_uc -= _DROOP_UC if self._cold_ms < _PATIENCE_MS + self._spread_ms else 0
        return reading < high_uc if self.heater else reading <= low_uc
