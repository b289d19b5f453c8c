import numpy as np
import pytest

from aggregator_server.intake import MAX_DEVICES, Intakes, pack, unpack
from aggregator_server.roster import Roster
from feedersafe.server.clock import FRESH_TICKS
from feedersafe.server.messages import MAX_BYTES, MessageError
from tests.feedersafe.reporting import reports

A, B = "fs/intake/intake@a", "fs/intake/intake@b"


def batch(names, gone=(), session=1):
    (payload,) = pack(session, names, reports(7, range(len(names))).records, gone)
    return payload


def test_a_roll_calls_worth_is_split_into_batches_that_the_broker_takes():
    names = [f"{'f' * 48}/{n:048}" for n in range(MAX_DEVICES + 5)]
    records = np.repeat(reports(7, [0]).records, len(names))
    records["tick"] = np.arange(len(names))
    batches = list(pack(9, names, records, names[::-1]))
    assert len(batches) == 3 and max(map(len, batches)) < MAX_BYTES
    _, senders, parts, gone = zip(*map(unpack, batches), strict=True)
    assert [name for part in senders for name in part] == names
    assert [name for part in gone for name in part] == names[::-1]
    assert (np.concatenate(parts) == records).all()


@pytest.mark.parametrize(
    "spoil", [lambda p: p[:5], lambda p: p[:30], lambda p: p[:-8], lambda p: p + b"\xff"]
)
def test_a_spoilt_batch_is_dropped(spoil):
    with pytest.raises(MessageError):
        unpack(spoil(batch(["f/aaa", "f/bbb"])))


def test_the_devices_of_a_silent_intake_are_gone_and_its_return_calls_the_roll():
    intakes = Intakes(["a", "b"], roster := Roster(3))
    intakes.put(A, batch(["f/x", "f/y"]))
    with pytest.raises(MessageError, match="max_devices"):
        intakes.put(B, batch(["g/z", "g/extra"], gone=["f/y", "g/unknown"]))
    heard, gone = intakes.take()
    assert (roster.names, heard.devices.tolist()) == (["f/x", "f/y", "g/z"], [0, 1, 2])
    assert gone.tolist() == [1]
    intakes.lost_track = False
    for _ in range(FRESH_TICKS):
        assert intakes.silent() == []
        intakes.put(B, batch([]))
        gone = intakes.take()[1]
    assert (gone.tolist(), intakes.silent(), intakes.lost_track) == ([0, 1], ["a"], False)
    intakes.put(B, batch([], session=2))
    assert intakes.lost_track
