"""A home's enrolment, which is a device's settings, and the login to the broker that it holds."""

import asyncio
import base64
import json
import re
import zlib
from typing import Any

from homeassistant.core import HomeAssistant

from device import logins, settings
from device.mqtt import Client

_BLOCK = re.compile(r"BEGIN\s+FEEDERSAFE\s+ENROLMENT(.*?)END\s+FEEDERSAFE\s+ENROLMENT", re.DOTALL)
_MAX_BYTES = 100_000
_LOGIN_S = 15
_USED = (
    "format_version", "name", "feeder", "root", "rated_w", "send_power", "clock",
    "heartbeat_ticks", "repeats", "broker", "protection", "occupant",
)  # fmt: skip


class EnrolmentError(Exception):
    def __init__(self, key: str, detail: str = "") -> None:
        #: Names the message in the translations.
        self.key = key
        self.detail = detail


def parse(text: str) -> dict[str, Any]:
    """The checked settings in an `enrolment.txt` or a `settings.json`, less a board's own."""
    try:
        if block := _BLOCK.search(text):
            # The decoder skips what mail adds, such as line breaks and quotation marks.
            packed = base64.b64decode(block[1].encode("ascii", "ignore"))
            unpacker = zlib.decompressobj()
            text = unpacker.decompress(packed, _MAX_BYTES).decode()
            if not unpacker.eof:
                raise EnrolmentError("incomplete")
        given = json.loads(text.strip().lstrip("\ufeff"))
    except (ValueError, RecursionError, zlib.error):
        raise EnrolmentError("incomplete") from None
    if isinstance(given, dict) and "kind" in given:
        raise EnrolmentError("invalid", "it is for a water heater's board")
    try:
        checked = settings.check(given)
    except settings.SettingsError as error:
        raise EnrolmentError("invalid", str(error)) from None
    if not checked["broker"]:
        raise EnrolmentError("invalid", "it names no broker")
    return {key: checked[key] for key in _USED}


async def make_client(hass: HomeAssistant, enrolment: dict[str, Any]) -> Client:
    broker = enrolment["broker"]
    client = Client("", 0, enrolment["name"], keepalive_s=broker["keepalive_s"])
    await hass.async_add_executor_job(logins.route, client, broker, {})
    return client


def is_refusal(failure: str) -> bool:
    """Whether the client's reason for a lost connection is the broker's refusal of its login."""
    return "refused the name or password" in failure


async def check_login(hass: HomeAssistant, enrolment: dict[str, Any]) -> None:
    """Log in once, at any of the broker's nodes, or raise `EnrolmentError`."""
    try:
        client = await make_client(hass, enrolment)
    except (OSError, ValueError):
        raise EnrolmentError("invalid", "its certificate cannot be read") from None
    nodes, failures, ended = len(settings.addresses(enrolment["broker"])), [], asyncio.Event()

    def failed(reason: str) -> None:
        failures.append(reason)
        if is_refusal(reason) or len(failures) == nodes:
            ended.set()

    # An attempt is given half the keepalive.
    client.keepalive_s = 2 * _LOGIN_S
    client.on_connect, client.on_failure = ended.set, failed
    task = hass.async_create_background_task(client.run(), "feedersafe login")
    try:
        await ended.wait()
    finally:
        task.cancel()
        await asyncio.wait([task])
    if not client.connections:
        key = "invalid_auth" if is_refusal(failures[-1]) else "cannot_connect"
        raise EnrolmentError(key, f"{client.host}:{client.port}: {failures[-1]}")
