"""The buttons and the LED, which need no network."""

from device import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from device.firmware import Firmware
    from device.uplink import Uplink

# Contacts bounce, and a starting compressor puts spikes on wires, for less than this.
_DEBOUNCE_MS = const(50)
_LONG_PRESS_MS = const(5000)

# Milliseconds lit, then dark.
_FAULT = const((150, 150))
_SET_UP = const((1850, 150))
_OPTED_OUT = const((1000, 0))
_OFFLINE = const((1000, 1000))
_ONLINE = const((50, 1950))
_PAUSE = const((0, 1000))
_TEN = const((900, 300))
_ONE = const((200, 300))


class Panel:
    """A button's interrupt calls `notice`, which sets `edge`, an `asyncio.ThreadSafeFlag`."""

    def __init__(self, firmware: "Firmware", edge: "Any") -> None:
        self.firmware = firmware
        self.edge = edge
        self.light: Callable[[bool], object] = bool
        #: Each button's level, which is 0 while it is pressed, by its name in the settings.
        self.buttons: dict[str, Callable[[], int]] = {}
        self.uplink: Uplink | None = None
        self._flashes: list[tuple[int, int]] = []

    def notice(self, _: object) -> None:
        self.edge.set()

    async def show_status(self) -> None:
        while True:
            lit_ms, dark_ms = self._flashes.pop(0) if self._flashes else self._pattern()
            for lit, duration_ms in ((True, lit_ms), (False, dark_ms)):
                if duration_ms:
                    self.light(lit)
                    await self.firmware.clock.sleep_ms(duration_ms)

    async def watch_buttons(self) -> None:
        held_ms = dict.fromkeys(self.buttons, 0)
        while True:
            if not any(held_ms.values()):
                await self.edge.wait()
            await self.firmware.clock.sleep_ms(_DEBOUNCE_MS)
            for name, level in self.buttons.items():
                before_ms = held_ms[name]
                held_ms[name] = 0 if level() else before_ms + _DEBOUNCE_MS
                if held_ms[name] == _LONG_PRESS_MS:
                    self._held(name)
                elif not held_ms[name] and 0 < before_ms < _LONG_PRESS_MS:
                    self._pressed(name)

    def _pattern(self) -> "tuple[int, int]":
        firmware = self.firmware
        if self.uplink and self.uplink.portal_wanted:
            return _SET_UP
        if firmware.thermostat.fault():
            return _FAULT
        if firmware.occupant.values["opted_out"]:
            return _OPTED_OUT
        in_fleet = firmware.client.ready.is_set() and firmware.device.tick is not None
        return _ONLINE if in_fleet else _OFFLINE

    def _pressed(self, name: str) -> None:
        occupant = self.firmware.occupant
        if name == "button":
            occupant.change("opted_out", not occupant.values["opted_out"])
        elif name == "mode_button":
            modes, mode = self.firmware.thermostat.modes(), occupant.values["mode"]
            mode = modes[(modes.index(mode) + 1) % len(modes)] if mode in modes else "off"
            occupant.change("mode", mode)
            self._spell(("off", "cool", "heat", "auto").index(mode) + 1)
        else:
            key = occupant.target()
            # Whole degrees, so that the LED can spell the result.
            occupant.change(key, int(occupant.values[key] + (1 if name == "up_button" else -0.01)))
            self._spell(round(occupant.values[key]))

    def _held(self, name: str) -> None:
        occupant = self.firmware.occupant
        if name == "mode_button":
            fan_on = occupant.values["fan"] != "on"
            occupant.change("fan", "on" if fan_on else "auto")
            self._spell(1 + fan_on)
        elif name != "button":
            self._spell(round(occupant.values[occupant.target()]))
        elif self.uplink:
            self.uplink.portal_wanted = True

    def _spell(self, number: int) -> None:
        self._flashes = [_PAUSE] + [_TEN] * (number // 10) + [_ONE] * (number % 10) + [_PAUSE]
