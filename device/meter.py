"""A PZEM-004T v3 on a compressor's or a water heater's supply, read by Modbus RTU in each tick."""

import struct

from device import const
from device.firmware import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.hvac import Hvac

# Ten input registers from 0, of whichever one meter is on the line.
_REQUEST = const(b"\xf8\x04\x00\x00\x00\x0a\x64\x64")
_REPLY_BYTES = const(25)
_MAX_W = const(30_000)


class Meter(Part):
    def __init__(self, uart: "Any", thermostat: "Hvac") -> None:
        self.uart = uart
        self.thermostat = thermostat

    def tick(self) -> None:
        """Take the answer to the last tick's request, so that nothing waits."""
        self.thermostat.measured = (0, 0)
        reply = self.uart.read() or b""
        self.uart.write(_REQUEST)
        crc = 0xFFFF
        for byte in reply:
            crc ^= byte
            for _ in range(8):
                crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
        if len(reply) == _REPLY_BYTES and reply[1] == 4 and not crc:
            voltage_dv, _, low, high = struct.unpack_from(">HIHH", reply, 3)
            power_w = ((high << 16 | low) + 5) // 10
            if power_w <= _MAX_W:
                self.thermostat.measured = (power_w, voltage_dv)
