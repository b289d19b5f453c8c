"""Stands in for the ESP32's `machine`. Put this folder on MicroPython's path."""

import sys


class Pin:
    """One object for each number. As on the chip, it keeps its level until it is given another."""

    IN, OUT, PULL_UP, IRQ_RISING, IRQ_FALLING = 1, 3, 2, 1, 2
    by_number = {}  # noqa: RUF012
    level = changes = 0
    _handler = None

    def __new__(cls, number, *_, **__):
        if number in (20, 24) or 28 <= number <= 31:
            raise ValueError("invalid pin")
        if number not in cls.by_number:
            cls.by_number[number] = object.__new__(cls)
        return cls.by_number[number]

    def __init__(self, number, mode=None, pull=None, value=None):
        self.value(1 if pull == Pin.PULL_UP else value)

    def value(self, level=None):
        if level is not None and level != self.level:
            self.level = int(level)
            self.changes += 1
            if self._handler:
                self._handler(self)
        return self.level

    def irq(self, handler, trigger):
        self._handler = handler


class WDT:
    timeout_ms = 0
    feeds = 0

    def __init__(self, timeout):
        WDT.timeout_ms = timeout

    def feed(self):
        WDT.feeds += 1


class RTC:
    date = (0, 0, 0)

    def datetime(self, date):
        RTC.date = date


def I2C(*arguments, **pins):  # noqa: N802
    from sht3x import Bus

    return Bus()


class Signal:
    def __init__(self, pin, invert):
        self._pin, self._invert = pin, invert

    def value(self, on):
        self._pin.value(int(bool(on) != self._invert))


class Timer:
    """It is started at boot, so its period is also its time."""

    ONE_SHOT = 0
    _armed = None

    def __init__(self, number):
        pass

    def init(self, mode, period, callback):
        Timer._armed = period, callback

    @staticmethod
    def run_until(now_ms):
        if Timer._armed and Timer._armed[0] <= now_ms:
            callback, Timer._armed = Timer._armed[1], None
            callback(None)


class UART:
    """A PZEM-004T, which gives `reply` to the one request that is right."""

    reply = _waiting = None

    def __init__(self, number, baudrate, tx, rx):
        assert baudrate == 9600

    def write(self, data):
        self._waiting = UART.reply if data == b"\xf8\x04\0\0\0\x0a\x64\x64" else None

    def read(self):
        waiting, self._waiting = self._waiting, None
        return waiting


def reset():
    print("= reset")
    sys.stdin.readline()
