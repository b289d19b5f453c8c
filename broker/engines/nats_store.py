"""Bounds on what the NATS server keeps for MQTT clients.

It keeps sessions, retained messages and those of QoS 1 and 2 in one store, and admits nobody once
that is full. So each kind but the sessions gets a share that it cannot outgrow.
"""

import json
import time
from contextlib import closing
from typing import Any

from broker.engines.nats_link import Link

USER = "storekeeper"
#: With its topic. Users can write only a few topics each, so this bounds what each can store.
MAX_RETAINED_BYTES = 4096
_MAX_SESSION_BYTES = 65_536
_MINUTE_NS = 60 * 10**9
_ANSWER_S = 2.0


def bound_store(port: int, password: str, store_bytes: int) -> str | None:
    """Call once a client has logged in, which makes the streams. Returns what failed, if any."""
    passing = {"max_bytes": store_bytes // 16, "max_age": 10 * _MINUTE_NS}
    limits: dict[str, dict[str, Any]] = {
        "$MQTT_rmsgs": {"max_bytes": store_bytes // 2, "max_msg_size": MAX_RETAINED_BYTES},
        "$MQTT_msgs": passing,
        "$MQTT_qos2in": passing,
        "$MQTT_out": passing,
        "$MQTT_sess": {"max_msg_size": _MAX_SESSION_BYTES},
    }
    with closing(Link(port, USER, password)) as link:
        for stream, wanted in limits.items():
            answer = _ask(link, f"$JS.API.STREAM.INFO.{stream}", {})
            if "config" in answer and answer["config"] | wanted != answer["config"]:
                answer = _ask(link, f"$JS.API.STREAM.UPDATE.{stream}", answer["config"] | wanted)
            if "error" in answer:
                return f"{stream}: {answer['error']['description']}"
    return None


def _ask(link: Link, subject: str, values: dict[str, Any]) -> dict[str, Any]:
    link.request(subject, values, "store")
    deadline = time.monotonic() + _ANSWER_S
    while (left_s := deadline - time.monotonic()) > 0:
        for _, _, payload in link.receive(left_s):
            return dict(json.loads(payload))
    return {"error": {"description": "no answer"}}
