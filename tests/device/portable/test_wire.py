from device import wire
from tests.device.portable.support import Random, refusal

SAMPLES = (
    (wire.REPORT, (-5_000_000, 23_000_000, 25_000_000, 1, 2, 3000, 65535, 0, 15, 3, 2)),
    (wire.METERED_REPORT, (0, 1, 2, 1, 2, 3000, 65535, 0, 31, 3, 2, 2950, 2398)),
    (wire.POWER, (3000,)),
    (wire.METERED_POWER, (3000, 2950)),
    (wire.LEASE, (15,)),
    (wire.ORDER, (wire.NO_ON, wire.OFF, 15)),
    (wire.COMMAND, (wire.ON,)),
    (wire.BINS, (0, wire.CERTAIN) * wire.MAX_INTERVALS),
    (wire.SIGNED, (-wire.CERTAIN,)),
    (wire.EVENT, (2000, 7200, 65535)),
    (wire.ROLL_CALL, ()),
    (wire.CLOCK, (wire.ACT_PHASE,)),
)


def test_every_kind_survives_a_round_trip_at_the_last_tick():
    for kind, fields in SAMPLES:
        assert wire.decode(wire.encode(kind, 0xFFFFFFFF, *fields)) == (kind, 0xFFFFFFFF, fields)


def test_layout_is_little_endian_with_no_padding():
    assert wire.encode(wire.ORDER, 0x01020304, 1, 2, 0x0506) == b"\1\4\4\3\2\1\1\2\6\5"


def test_field_that_does_not_fit_is_refused_not_truncated():
    for arguments in ((wire.POWER, 1, 65536), (wire.LEASE, -1, 1), (wire.COMMAND, 1, wire.STAY)):
        assert "range" in refusal(wire.WireError, wire.encode, *arguments)


def test_other_version_is_told_from_damage():
    assert "version" in refusal(wire.VersionError, wire.decode, b"\2\3\0\0\0\0\1\0")


def test_damaged_message_is_refused_or_is_exactly_a_valid_one():
    random, accepted = Random(1), 0
    for _ in range(3000):
        kind, fields = SAMPLES[random.below(len(SAMPLES))]
        payload = bytearray(wire.encode(kind, 7, *fields[: 12 if kind == wire.BINS else None]))
        for _ in range(random.below(3)):
            payload[random.below(len(payload))] = random.below((4, 12, 256)[random.below(3)])
        payload = bytes(payload)
        if random.below(2):
            payload = payload[: random.below(len(payload) + 1)] + random.bytes(random.below(5))
        try:
            kind, tick, fields = wire.decode(payload)
        except wire.WireError:
            continue
        accepted += 1
        assert wire.encode(kind, tick, *fields) == payload
    assert 500 < accepted < 2500
