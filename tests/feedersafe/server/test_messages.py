import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedersafe.server.messages import (
    MeasurementsMessage,
    MessageError,
    SignalMessage,
    SummaryMessage,
)


@given(st.floats(-1e9, 1e9))
def test_a_float_crosses_the_wire_exactly(change_kw):
    sent = SummaryMessage(tick=7, blocked=0, change_kw=change_kw, suspended=False)
    assert SummaryMessage.decode(sent.encode()).change_kw == change_kw


@pytest.mark.parametrize("time", [1594893600, 1594893600.0, "2020-07-16T06:00:00-04:00"])
def test_a_time_is_unix_seconds_or_iso_with_a_zone(time):
    message = SignalMessage.decode(json.dumps({"signal": 1, "time": time, "new": 0}).encode())
    assert message.time.timestamp() == 1594893600


@pytest.mark.parametrize(
    ("payload", "kind", "cause"),
    [
        (b'{"signal": 0, "version": 2}', "version", "only version 1"),
        (b'{"signal": 33}', "malformed", "signal: Input should be less"),
        (b'{"signal": true}', "malformed", "signal"),
        (b'{"signal": NaN}', "malformed", "signal"),
        (b'{"signal": 0, "time": "2020-07-16T10:00"}', "malformed", "timezone"),
        (b"0.5", "malformed", "object"),
        (b" " * 1025, "oversized", "1024"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(payload, kind, cause):
    with pytest.raises(MessageError, match=cause) as refusal:
        SignalMessage.decode(payload)
    assert refusal.value.kind == kind


_KEYS = st.sampled_from(["version", "tick", "time", "voltage_pu", "taps", "closed", "x"])
_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_KEYS, inner, max_size=3),
    max_leaves=6,
)


@given(st.binary() | _JSON.map(lambda value: json.dumps(value).encode()))
def test_any_payload_is_a_sound_message_or_a_message_error(payload):
    try:
        message = MeasurementsMessage.decode(payload)
    except MessageError:
        return
    assert all(0 <= voltage <= 2 for voltage in message.voltage_pu.values())
