"""The file that an occupant downloads for the pilot's lead. It holds no secret."""

from dataclasses import asdict
from typing import Any

from homeassistant.components.diagnostics import async_redact_data
from homeassistant.core import HomeAssistant

from .home import HomeEntry

_PRIVATE = ("password", "ca")


async def async_get_config_entry_diagnostics(
    hass: HomeAssistant, entry: HomeEntry
) -> dict[str, Any]:
    home = entry.runtime_data
    steering, client, inbox = home.steering, home.client, home.steering.inbox
    return {
        "entry": async_redact_data(entry.data, _PRIVATE),
        "choices": dict(entry.options),
        "status": home.status(),
        "class": {"reason": steering.why, "last_delay_ms": steering.delay_ms},
        "reading": asdict(steering.reading),
        "steering": steering.snapshot() | steering.timers() | {"failures": steering.failures},
        "event": {"widening_uc": steering.widening.uc, "setback_uc": steering.setback.uc},
        "operator": {"lease_ms": inbox.lease_ms, "hold": inbox.hold},
        "broker": {
            "connected": client.ready.is_set(),
            "connections": client.connections,
            "last_failure": client.failure,
            "sent": home.device.sent,
            "received": home.device.received,
            "dropped": home.device.dropped,
        },
    }
