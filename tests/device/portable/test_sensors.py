from device import sensors
from tests.device.fakes.machine import Pin
from tests.device.fakes.onewire import OneWire
from tests.device.fakes.sht3x import Bus
from tests.device.portable.support import Clock


class Probe:
    def __init__(self, driver):
        self.clock = Clock()
        self._sensor = sensors.Checked(driver, self.clock)

    def read(self, ticks=1):
        for _ in range(ticks):
            self.clock.now_ms += 2000
            reading = self._sensor.read()
        return reading


def ds18b20(sixteenths):
    bus = OneWire(Pin(4))
    bus.sixteenths = sixteenths
    return bus, Probe(sensors.Ds18b20(bus))


def test_ds18b20_reads_the_datasheets_examples():
    assert ds18b20(0x0191)[1].read() == 25_062_500
    assert ds18b20(0xFF5E)[1].read() == -10_125_000


def test_ds18b20_values_that_mean_trouble_are_refused():
    for sixteenths in (85 * 16, -127 * 16, -1, None):
        assert ds18b20(sixteenths)[1].read(3) is None


def test_ds18b20_line_that_is_open_shorted_or_noisy_is_refused():
    for scratchpad in (b"\xff" * 9, bytes(9), b"\x91\x01\x4b\x46\x7f\xff\x0c\x10\x00"):
        bus, probe = ds18b20(400)

        def readinto(buffer, scratchpad=scratchpad):
            buffer[:] = scratchpad

        bus.readinto = readinto
        assert probe.read(3) is None


def test_sht3x_reads_and_checks_its_crc():
    bus = Bus()
    assert Probe(sensors.Sht3x(bus, 0x44)).read() == 25_000_000
    assert Probe(sensors.Sht3x(bus, 0x45)).read(3) is None
    bus.reply = b"\x66\x67" + bus.reply[2:]
    assert Probe(sensors.Sht3x(bus, 0x44)).read(3) is None


def test_short_dropout_is_bridged_and_a_long_one_is_a_loss_until_the_sensor_returns():
    bus, probe = ds18b20(400)
    probe.read(25)
    bus.sixteenths = None
    assert probe.read(10) == 25_000_000
    assert probe.read() is None
    bus.sixteenths = 384
    assert probe.read(2) == 24_000_000


def test_lone_spike_is_ignored_and_a_lasting_step_is_believed():
    bus, probe = ds18b20(400)
    readings = []
    for sixteenths in (640, 400, 400, 640, 640, 640):
        bus.sixteenths = sixteenths
        readings.append(probe.read())
    assert readings == [25_000_000] * 5 + [40_000_000]
