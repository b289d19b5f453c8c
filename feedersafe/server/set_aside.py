"""Telling people which devices a server has set aside: in its log, and in a warning."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

from feedersafe.web import Dashboard

#: A warning gives this many reasons at most, and this many names for each.
_REASONS, _NAMES = 10, 10

log = logging.getLogger(__name__)


class SetAsideLog:
    def __init__(self, dashboard: Dashboard) -> None:
        self._dashboard = dashboard
        self._given: Mapping[int, str] | None = None
        self._reasons: dict[str, str] = {}

    def update(self, set_aside: Mapping[int, str], names: Sequence[str]) -> dict[str, str]:
        """Call in every tick, with `FleetView.set_aside`. Returns each reason by device's name."""
        if set_aside is self._given:
            return self._reasons
        before, self._given = self._reasons, set_aside
        self._reasons = {names[device]: reason for device, reason in set_aside.items()}
        for name, reason in self._reasons.items():
            if before.get(name) != reason:
                log.warning("a device is set aside", extra={"device": name, "cause": reason})
        for name in sorted(before.keys() - self._reasons.keys()):
            log.info("a device is no longer set aside", extra={"device": name})
        self._dashboard.warn("set_aside", _warning(self._reasons, len(names)))
        return self._reasons


def _warning(reasons: Mapping[str, str], devices: int) -> str | None:
    by_reason: dict[str, list[str]] = defaultdict(list)
    for name, reason in sorted(reasons.items()):
        by_reason[reason].append(name)
    parts = []
    for reason, names in sorted(by_reason.items(), key=lambda pair: -len(pair[1]))[:_REASONS]:
        more = f" and {len(names) - _NAMES:,} more" if len(names) > _NAMES else ""
        parts.append(f"{', '.join(names[:_NAMES])}{more}: {reason}.")
    are = "is" if len(reasons) == 1 else "are"
    headline = f"{len(reasons):,} of {devices:,} devices {are} set aside."
    return " ".join([headline, *parts]) if reasons else None
