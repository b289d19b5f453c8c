"""The length of a tick, which is the regulation signal's period."""

from device.wire import TICK_MS

TICK_S = TICK_MS / 1000
TICKS_PER_HOUR = round(3600 / TICK_S)
