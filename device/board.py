"""The ESP32's life from the loader on. `device.wiring` joins the firmware to its pins."""

import asyncio
import sys

import machine

from device import const, unload
from device.schema import SettingsError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

# So that the loader passes over a slot that lacks a module.
__import__("device.wiring")

# Fed by each finished tick and by nothing else. A TLS handshake holds the processor for seconds.
_WATCHDOG_MS = const(60_000)
# The watchdog cannot be stopped. It is stretched to this, which is time enough to flash the board.
_MAINTENANCE_MS = const(600_000)


def boot(name: str = "device.wiring") -> None:
    """Run what the module of that name sets up. However it ends, the relays are left open."""
    watchdog = machine.WDT(timeout=_WATCHDOG_MS)
    relays: dict[str, Callable[[bool], object]] = {}
    try:
        firmware = sys.modules[name].set_up(relays)
        unload()
        firmware.on_tick = lambda _: watchdog.feed()
        asyncio.run(firmware.run())
    except (KeyboardInterrupt, SettingsError) as error:
        machine.WDT(timeout=_MAINTENANCE_MS).feed()
        print(str(error) or "stopped", "- the board restarts in 10 minutes")
    finally:
        for relay in relays.values():
            relay(False)
