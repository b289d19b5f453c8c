"""The time of day: by SNTP, or else from the broker's certificate and then the operator's ticks.

MicroPython's `ntptime` blocks, and keeps only whole seconds.
"""

import os
import socket
import struct
import time

from device import const, port, storage, wire
from device.schema import REQUIRED, SettingsError, check_table

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

DATE_FILE = "date.json"
_DATE = {"format_version": (REQUIRED, (1,)), "unix_s": (REQUIRED, int, 1 << 30, 3_000_000_000)}
# The start of 2025, for a board that has never known the date.
_EARLIEST_S = const(1_735_689_600)
_DAY_S = const(86_400)
# In DER: a sequence of two UTC times, of which the first follows.
_VALIDITY = const(b"\x30\x1e\x17\x0d")
_VALIDITY_WITHIN = const(400)
# More than a fast crystal gains between two leases.
_SLEW_MS = const(2)

# Half the round trip is the most by which an answer can be wrong.
_MAX_ROUND_TRIP_MS = const(4000)
_GOOD_ERROR_MS = const(300)
_POLL_MS = const(10)
_PACKET_BYTES = const(48)
_SECONDS_1900_TO_1970 = const(2_208_988_800)
_VERSION_4_CLIENT = const(b"\x23")
_SERVER = const(4)
_UNSYNCHRONISED = const(3)


def request(nonce: bytes) -> bytes:
    """The server echoes the eight bytes of `nonce`, which stand in for the time of sending."""
    return _VERSION_4_CLIENT + bytes(39) + nonce


def answer_unix_ms(packet: bytes, nonce: bytes) -> "int | None":
    """The server's time, or None if this is not a synchronised server's answer to `nonce`."""
    if len(packet) < _PACKET_BYTES or packet[24:32] != nonce:
        return None
    if packet[0] & 7 != _SERVER or packet[0] >> 6 == _UNSYNCHRONISED or not 0 < packet[1] < 16:
        return None
    seconds, fraction = struct.unpack(">II", packet[40:48])
    # The count of seconds wraps in 2036.
    return int((seconds - _SECONDS_1900_TO_1970) % (1 << 32) * 1000 + (fraction * 1000 >> 32))


class SyncedClock(port.Clock):
    """`rtc` is the board's `machine.RTC`, by whose date certificates are checked."""

    def __init__(self, rtc: "Any") -> None:
        self.rtc = rtc
        #: Whether the RTC has a date, if only a guess.
        self.dated = False
        self._served = False
        self._offset_ms: int | None = None
        try:
            known = storage.read(DATE_FILE, lambda given: check_table(given, _DATE))
            self._known_s: int = known["unix_s"]
        except SettingsError:
            self._known_s = _EARLIEST_S

    def unix_ms(self) -> "int | None":
        if self._offset_ms is None:
            return None
        return time.time_ns() // 1_000_000 + self._offset_ms

    async def sync(self, host: str, ntp_port: int) -> None:
        """One attempt, which raises OSError if it fails."""
        try:
            unix_ms, error_ms = await self._ask(host, ntp_port)
        except OSError:
            self._served = False
            if not self.dated:
                self._set_date(_date(self._known_s))
            raise
        self._served, own_ms = True, self.unix_ms()
        # A slow answer corrects only a clock that it proves to be wrong.
        if own_ms is None or error_ms < _GOOD_ERROR_MS or abs(unix_ms - own_ms) > error_ms:
            self._set(unix_ms)

    def follow(self, tick: int) -> None:
        """With no time server, keep time by the tick in the operator's messages."""
        sent_ms, own_ms = tick * wire.TICK_MS + wire.OPERATOR_AT_MS, self.unix_ms()
        if self._served or sent_ms < (self._known_s - _DAY_S) * 1000:
            return
        # A message can be late but not early, so a stale one never makes itself fresh.
        if own_ms is None or sent_ms > own_ms:
            self._set(sent_ms)
        elif self._offset_ms is not None:
            self._offset_ms -= _SLEW_MS

    def see_certificate(self, der: bytes, depth: int) -> int:
        """mbedTLS shows each certificate here, and checks it all the same.

        With the time unknown, the next handshake takes place at the start of the broker's
        certificate, or on the last date known if that is later.
        """
        if self._offset_ms is None and not depth:
            digits = bytes(der[:_VALIDITY_WITHIN]).partition(_VALIDITY)[2][:12]
            if len(digits) == 12 and digits.isdigit():
                year, *rest = (int(digits[at : at + 2].decode()) for at in range(0, 12, 2))
                self._set_date(max((2000 + year,) + tuple(rest), _date(self._known_s)))
        return 0

    def remember(self) -> None:
        """Keep the date, about daily. Call this when a login has shown it to be right."""
        unix_s = (self.unix_ms() or 0) // 1000
        if unix_s and abs(unix_s - self._known_s) > _DAY_S:
            self._known_s = unix_s
            storage.write(DATE_FILE, {"format_version": 1, "unix_s": unix_s})

    def _set(self, unix_ms: int) -> None:
        self._set_date(_date(unix_ms // 1000))
        self._offset_ms = unix_ms - time.time_ns() // 1_000_000

    def _set_date(self, date: "tuple[int, ...]") -> None:
        self.rtc.datetime(date[:3] + (0,) + date[3:] + (0,))
        self.dated = True

    async def _ask(self, host: str, ntp_port: int) -> "tuple[int, int]":
        address = await port.resolver.address(host, ntp_port)
        nonce = os.urandom(8)
        link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            link.setblocking(False)
            link.sendto(request(nonce), address)
            sent_ms = self.ticks_ms()
            while True:
                await self.sleep_ms(_POLL_MS)
                round_trip_ms = self.elapsed_ms(sent_ms)
                if round_trip_ms > _MAX_ROUND_TRIP_MS:
                    raise OSError("no time from " + host)
                try:
                    unix_ms = answer_unix_ms(link.recv(_PACKET_BYTES), nonce)
                except OSError:
                    continue  # Nothing has come yet.
                if unix_ms is not None:
                    return unix_ms + round_trip_ms // 2, round_trip_ms // 2
        finally:
            link.close()


def _date(unix_s: int) -> "tuple[int, ...]":
    """From the year to the second. A board may count from 2000."""
    return tuple(time.gmtime(unix_s - (946_684_800 if time.gmtime(0)[0] == 2000 else 0))[:6])
