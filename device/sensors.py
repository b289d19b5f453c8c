"""Temperature sensors, and the checks that stand between them and the compressor.

A driver's `read` collects the conversion that `start` began a tick ago, so nothing waits.
"""

from device import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.port import Clock

# A room is within these. The DS18B20's 85 °C at power-on and its libraries' -127 °C are not.
MIN_UC = -20_000_000
MAX_UC = 60_000_000
# A larger step is believed only when the next reading agrees.
_MAX_STEP_UC = const(2_000_000)
# The last good reading stands in for this long. Then the sensor is lost.
_HOLD_MS = const(20_000)
# The DS18B20 needs 750 ms.
_CONVERSION_MS = const(800)

_SKIP_ROM = const(0xCC)
_CONVERT = const(0x44)
_READ_SCRATCHPAD = const(0xBE)
_SINGLE_SHOT = const(b"\x24\x00")


class Ds18b20:
    """The only device on a `onewire.OneWire` bus."""

    def __init__(self, bus: "Any") -> None:
        self.bus = bus
        self._scratchpad = bytearray(9)

    def start(self) -> None:
        self._command(_CONVERT)

    def read(self) -> "int | None":
        pad = self._scratchpad
        self._command(_READ_SCRATCHPAD)
        self.bus.readinto(pad)
        # A shorted line reads all zeros, whose CRC is right; five bits of byte 4 are always set.
        if self.bus.crc8(pad) or pad[4] & 0x1F != 0x1F:
            return None
        sixteenths = (pad[1] << 8 | pad[0]) - (0x10000 if pad[1] & 0x80 else 0)
        # All ones, -0.0625 °C, is what an open line reads.
        return None if sixteenths == -1 else sixteenths * 62_500

    def _command(self, command: int) -> None:
        if not self.bus.reset():
            raise OSError("no DS18B20")
        self.bus.writebyte(_SKIP_ROM)
        self.bus.writebyte(command)


class Sht3x:
    def __init__(self, i2c: "Any", address: int) -> None:
        self.i2c = i2c
        self.address = address

    def start(self) -> None:
        self.i2c.writeto(self.address, _SINGLE_SHOT)

    def read(self) -> "int | None":
        data = self.i2c.readfrom(self.address, 6)
        crc = 0xFF
        for byte in data[:3]:
            crc ^= byte
            for _ in range(8):
                crc = crc << 1 ^ (0x131 if crc & 0x80 else 0)
        if crc:
            return None
        return int(data[0] << 8 | data[1]) * 175_000_000 // 0xFFFF - 45_000_000


class Absent:
    """Stands in for a sensor whose pins cannot be used."""

    def start(self) -> None:
        raise OSError("no sensor")


class Checked:
    """`read` gives a plausible temperature, or None while the sensor is lost."""

    MAX_UC = MAX_UC

    def __init__(self, driver: "Any", clock: "Clock") -> None:
        self.driver = driver
        self.clock = clock
        self._good_uc: int | None = None
        self._previous_uc: int | None = None
        self._good_ms = 0
        self._started_ms: int | None = None
        self._start()

    def read(self) -> "int | None":
        clock = self.clock
        if self._started_ms is None:
            self._start()
        # A simulation's ticks may come faster than conversions.
        elif clock.elapsed_ms(self._started_ms) >= _CONVERSION_MS:
            self._collect()
            self._start()
        if clock.elapsed_ms(self._good_ms) > _HOLD_MS:
            self._good_uc = None
        return self._good_uc

    def _start(self) -> None:
        try:
            self.driver.start()
            self._started_ms = self.clock.ticks_ms()
        except OSError:
            self._started_ms = None

    def _collect(self) -> None:
        try:
            reading = self.driver.read()
        except OSError:
            return
        if reading is None or not MIN_UC <= reading <= self.MAX_UC:
            return
        previous_uc, self._previous_uc = self._previous_uc, reading
        if previous_uc is None or abs(reading - previous_uc) <= _MAX_STEP_UC:
            self._good_uc = reading
            self._good_ms = self.clock.ticks_ms()
