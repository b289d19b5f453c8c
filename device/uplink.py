"""Keeps Wi-Fi joined and the clock set, for ever. No failure here reboots the board."""

from device import const, port, unload
from device.backoff import Backoff

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.mqtt import Client
    from device.timesync import SyncedClock

# Joining an access point and getting an address may take this long.
_JOIN_MS = const(20_000)
_POLL_MS = const(500)
_WATCH_MS = const(5000)
# Only the access point's own goodbye clears `isconnected`, so a dead link can look alive for ever.
_DEAD_LINK_MS = const(300_000)
# A crystal that is 40 ppm out drifts 72 ms in this time.
_RESYNC_MS = const(1_800_000)


class Uplink:
    """`wifi` is the table of that name in the settings."""

    def __init__(
        self, wifi: "dict[str, Any] | None", clock: "SyncedClock", client: "Client"
    ) -> None:
        self.wifi = wifi
        self.clock = clock
        self.client = client
        #: Set this to have the Wi-Fi page served. It is cleared when the page closes.
        self.portal_wanted = False
        self._radio: Any = None
        self._alive_ms = clock.ticks_ms()

    def is_up(self) -> bool:
        # Without a date no certificate is valid, and checking is never turned off.
        dated = self.clock.dated or not self.client.tls
        return bool(dated and self._radio and self._radio.isconnected())

    async def stay_online(self) -> None:
        clock, backoff, sync_in_ms = self.clock, Backoff(4000, 60_000), 0
        while True:
            wait_ms = _WATCH_MS
            try:
                if self.portal_wanted:
                    await self._serve_portal()
                if wifi := self.wifi:
                    await self._keep_link(wifi)
                    if sync_in_ms <= 0:
                        await clock.sync(wifi["ntp_host"], wifi["ntp_port"])
                        sync_in_ms = _RESYNC_MS
                backoff.reset()
            # The ESP32's driver raises RuntimeError for codes that it has no name for.
            except (OSError, RuntimeError) as error:
                print("network:", error, port.free_memory())
                wait_ms = backoff.wait_ms()
            sync_in_ms = max(sync_in_ms - wait_ms, 0)
            while wait_ms > 0 and not self.portal_wanted:
                await clock.sleep_ms(min(wait_ms, _WATCH_MS))
                wait_ms -= _WATCH_MS

    async def join(self, ssid: str, password: "str | None") -> None:
        """Raises OSError if it cannot."""
        import network

        radio = self._radio = self._radio or network.WLAN(network.STA_IF)
        self._alive_ms = self.clock.ticks_ms()
        # Restarting the radio clears an attempt that is stuck.
        radio.active(False)
        radio.active(True)
        # Power saving delays what arrives by a good part of a tick.
        radio.config(pm=radio.PM_NONE)
        radio.connect(ssid, password or "")
        for _ in range(_JOIN_MS // _POLL_MS):
            await self.clock.sleep_ms(_POLL_MS)
            if radio.isconnected():
                return
        status = radio.status()
        # The driver would go on scanning, which disturbs the Wi-Fi page.
        radio.active(False)
        raise OSError(f"cannot join {ssid}, status {status}")

    async def _keep_link(self, wifi: "dict[str, Any]") -> None:
        if self.client.ready.is_set() or not self.client.host:
            self._alive_ms = self.clock.ticks_ms()
        if self.client.ready.is_set():
            self.clock.remember()
        is_dead = self.clock.elapsed_ms(self._alive_ms) > _DEAD_LINK_MS
        if is_dead or not (self._radio and self._radio.isconnected()):
            await self.join(wifi["ssid"], wifi["password"])

    async def _serve_portal(self) -> None:
        try:
            from device.portal import Portal

            await Portal(self).serve()
        finally:
            self.portal_wanted = False
            unload()
