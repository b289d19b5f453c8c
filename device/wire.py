"""The layout of every message that a device sends or reads.

All numbers are little-endian integers, because a board's floats have only 32 bits. Every message
starts with the version, its kind, and the tick that it was made for. A field named `_uc` is in
millionths of a degree Celsius, and `_mc` in thousandths.
"""

import struct

from device import const

VERSION = 1
TICK_MS = 2000

# Moments within a tick on the wall clock. Devices report at 0.
METER_AT_MS = 200
OPERATOR_AT_MS = 250
AGGREGATOR_AT_MS = 500
ACT_AT_MS = 850

# A command is good in the tick that it names and this many more.
MAX_AGE_TICKS = 2

# Kinds of message.
REPORT = 1
POWER = 2
LEASE = 3
ORDER = 4
COMMAND = 5
BINS = 6
SIGNED = 7
ROLL_CALL = 8
CLOCK = 9
METERED_REPORT = 10
METERED_POWER = 11
EVENT = 12
SLOW_REPORT = 13
SIT_OUT = 14
# 15 is `device.tank.TANK_REPORT`.

# Holds: the ways in which the aggregator may not switch a device.
FREE = 0
NO_ON = 1
NO_OFF = 2
BLOCKED = 3
# By a dispatcher's order: blocked, and out of every peak event too.
EXCLUDED = 7

# What an order or a command asks of the relay.
STAY = 0
ON = 1
OFF = 2

# Who caused a switch.
NOBODY = 0
THERMOSTAT = 1
OPERATOR = 2
AGGREGATOR = 3
CAUSES = ("nobody", "thermostat", "operator", "aggregator")

# A report's flags.
RUNNING = 1
LEASED = 2
OPTED_OUT = 4
FAULT = 8
HEATING = 16
WIDENED = 32
# The occupant has overridden the event in progress. `OPTED_OUT` is then set too.
OVERRIDDEN = 64
# In a `SLOW_REPORT`: the thermostat does not show when it runs, so `RUNNING` means nothing.
UNOBSERVED = 128

# A slow device's margins, which no switch can meet, and its `wait_s` while no step back is due.
NEVER = 0xFFFF

# The two phases of a tick on the clock topic.
REPORT_PHASE = 0
ACT_PHASE = 1

# The probability 1 on the wire.
CERTAIN = 32768
MAX_INTERVALS = 64

_HEADER = const("<BBI")
_HEADER_BYTES = const(6)

# What follows the header, by kind.
_BODIES = {
    # temperature_uc, low_uc, high_uc, start_margin_mc, stop_margin_mc, rated_w, since_s, wait_s,
    # flags, hold, cause
    REPORT: "iiiHHHHHBBB",
    # the same, then power_w and voltage_dv, in tenths of a volt
    METERED_REPORT: "iiiHHHHHBBBHH",
    # the same, from a device that takes peak events and no switches
    SLOW_REPORT: "iiiHHHHHBBBHH",
    # power_w
    POWER: "H",
    # the same, which is the rating while it runs; then the power as measured
    METERED_POWER: "HH",
    # ticks; 0 withdraws the lease
    LEASE: "H",
    # hold, switch, lease ticks; 0 ticks leave the lease as it is
    ORDER: "BBH",
    # switch
    COMMAND: "B",
    # probability, positive for on and negative for off
    SIGNED: "i",
    # widen_mc, ticks from this message's own to the event's end (0 cancels it), return_ticks
    EVENT: "HHH",
    # ticks for which the device takes no peak event, being in its control group
    SIT_OUT: "H",
    ROLL_CALL: "",
    # phase
    CLOCK: "B",
}
_LIMITS = {
    "B": (0, 0xFF),
    "H": (0, 0xFFFF),
    "i": (-0x80000000, 0x7FFFFFFF),
    "I": (0, 0xFFFFFFFF),
}
MAX_BYTES = _HEADER_BYTES + 4 * MAX_INTERVALS


class WireError(ValueError):
    """A message is not one that this version can use."""


class VersionError(WireError):
    """A message comes from another version."""


def encode(kind: int, tick: int, *fields: int) -> bytes:
    """BINS has a probability per unlocked bin: off, then on, each in the order passed."""
    layout = _layout(kind, len(fields))
    values = (VERSION, kind, tick) + fields
    if len(values) != len(layout) - 1:
        raise WireError("wrong number of fields")
    # MicroPython's struct truncates in silence.
    for code, value in zip(layout[1:], values):
        lowest, highest = _LIMITS[code]
        if not lowest <= value <= highest:
            raise WireError("field out of range")
    _check(kind, fields)
    return struct.pack(layout, *values)


def decode(payload: bytes) -> "tuple[int, int, tuple[int, ...]]":
    """Unpack a message into its kind, its tick and its fields."""
    if not _HEADER_BYTES <= len(payload) <= MAX_BYTES:
        raise WireError("wrong size")
    if payload[0] != VERSION:
        raise VersionError("unknown version")
    kind = payload[1]
    layout = _layout(kind, (len(payload) - _HEADER_BYTES) // 2)
    if struct.calcsize(layout) != len(payload):
        raise WireError("wrong size")
    values = struct.unpack(layout, payload)
    _check(kind, values[3:])
    return kind, values[2], values[3:]


def _layout(kind: int, bins: int) -> str:
    if kind == BINS:
        return _HEADER + "H" * bins
    if kind not in _BODIES:
        raise WireError("unknown kind")
    return _HEADER + _BODIES[kind]


def _check(kind: int, fields: "tuple[int, ...]") -> None:
    if kind == BINS:
        count = len(fields)
        sound = 0 < count <= 2 * MAX_INTERVALS and count % 2 == 0 and max(fields) <= CERTAIN
    elif kind == SIGNED:
        sound = abs(fields[0]) <= CERTAIN
    elif kind == ORDER:
        sound = (fields[0] <= BLOCKED or fields[0] == EXCLUDED) and fields[1] <= OFF
    elif kind == COMMAND:
        sound = fields[0] in (ON, OFF)
    elif kind == CLOCK:
        sound = fields[0] <= ACT_PHASE
    else:
        sound = True
    if not sound:
        raise WireError("field out of range")
