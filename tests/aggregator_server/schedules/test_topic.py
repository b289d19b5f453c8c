import json
import re

import pytest

from aggregator_server.market.commitments import Offer
from aggregator_server.schedules.entries import Entry
from aggregator_server.schedules.topic import decode_schedule, offer_message
from broker.engines.nats_store import MAX_RETAINED_BYTES
from feedersafe.errors import InputError

AT, ISO = 1_815_760_800, "2027-07-16T14:00-04:00"


def encode(**values):
    return json.dumps({"time": AT - 60, **values}).encode()


def test_awards_half_hours_and_events_make_one_schedule():
    payload = encode(
        awards=[{"start": ISO, "assigned_kw": 900, "baseline_kw": 4000}],
        half_hours={"start": AT + 1800, "assigned_kw": [0, 800]},
        events=[{"start": AT + 60, "end": AT + 3660, "name": "hot"}],
    )
    assert decode_schedule(payload) == (
        AT - 60,
        (
            Entry("award", AT, AT + 1800, 900, 4000),
            Entry("event", AT + 60, AT + 3660, None, None, "hot"),
            Entry("award", AT + 3600, AT + 5400, 800),
        ),
    )


def test_a_week_of_half_hours_is_small_enough_for_the_embedded_broker_to_retain():
    payload = encode(half_hours={"start": ISO, "assigned_kw": [12345.6] * 336})
    assert len(payload) < MAX_RETAINED_BYTES - 200
    assert len(decode_schedule(payload)[1]) == 336


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (b"{}", "time: Field required"),
        (b"\xff", "Invalid JSON"),
        (b" " * 300_000, "over 262144 bytes"),
        (encode(award=[]), "award: Extra inputs"),
        (encode(awards=[{"start": ISO, "assigned_kw": float("nan")}]), "awards.0.assigned_kw"),
        (encode(awards=[{"start": ISO[:16], "assigned_kw": 1}]), "awards.0.start: Input should"),
        (encode(awards=[{"start": ISO, "assigned_kw": 1}] * 2), "awards.1: the award from"),
        (encode(events=[{"start": AT, "end": AT + 9, "reduction_mw": 1}]), "events.0.reduction_mw"),
        (encode(events=[{"start": AT, "end": AT + 18_000}]), "events.0: the event lasts 5 hours"),
        (encode(half_hours={"start": AT, "assigned_kw": [1, -1]}), "half_hours.1: the assigned"),
        (encode(half_hours={"start": AT, "assigned_kw": [1], "baseline_kw": []}), "has 1 assigned"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_place_and_cause(payload, message):
    with pytest.raises(InputError, match=re.escape(message)):
        decode_schedule(payload)


def test_an_offer_is_dated_in_utc():
    assert json.loads(offer_message(Offer(AT // 2, 4400.04, 1500, 1200), 2).encode()) == {
        "version": 1,
        "start": "2027-07-16T18:00:00Z",
        "end": "2027-07-16T18:30:00Z",
        "baseline_kw": 4400.0,
        "up_kw": 1500.0,
        "down_kw": 1200.0,
        "regulation_kw": 1200.0,
    }
