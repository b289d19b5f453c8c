"""Stands in for `onewire`, with one DS18B20 on each pin."""


class OneWire:
    #: The temperature at the sensor, or None if it is unplugged.
    sixteenths = 24 * 16

    def __init__(self, pin):
        # So that a test can give one sensor a temperature of its own.
        pin.sensor = self
        # What it holds from power-on until its first conversion.
        self.value = 85 * 16

    def reset(self):
        return self.sixteenths is not None

    def writebyte(self, value):
        if value == 0x44:
            self.value = self.sixteenths

    def readinto(self, buffer):
        data = (self.value & 0xFFFF).to_bytes(2, "little") + b"\x4b\x46\x7f\xff\x0c\x10"
        buffer[:] = data + bytes((self.crc8(data),))

    def crc8(self, data):
        crc = 0
        for byte in data:
            crc ^= byte
            for _ in range(8):
                crc = crc >> 1 ^ (0x8C if crc & 1 else 0)
        return crc
