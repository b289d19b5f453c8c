"""Whether each excluded home is truly left alone, by its own thermostat's word."""

from collections.abc import Iterable, Mapping

from device import wire
from feedersafe.server.clock_watch import Verdict, in_words
from feedersafe.web.roster import HomeRoster

#: A thermostat that is online has long answered by then.
_OVERDUE_TICKS = 10
_NAMED = 5


class Confirmations:
    def __init__(self) -> None:
        #: For each excluded home, the ticks since the operator first acted on that.
        self._ticks: dict[str, int] = {}
        self._clock_fault: str | None = None

    def tick(self, excluded: Iterable[str], clocks: Verdict) -> None:
        self._clock_fault = None
        if clocks.own_is_wrong and clocks.own_offset_s:
            offset = in_words(clocks.own_offset_s)
            self._clock_fault = (
                f"the operator's clock is {offset} the devices', so they drop its orders"
            )
        self._ticks = {name: self._ticks.get(name, -1) + 1 for name in excluded}

    def missing(
        self, excluded: Iterable[str], index: Mapping[str, int], roster: HomeRoster
    ) -> dict[str, str]:
        """Why each home that has not confirmed its exclusion has not."""
        whys = ((name, self._why_not(name, index.get(name), roster)) for name in excluded)
        return {name: why for name, why in whys if why}

    def warning(self, index: Mapping[str, int], roster: HomeRoster) -> str | None:
        """A home that is offline takes no event, and needs nobody's attention."""
        overdue = [
            name
            for name, ticks in self._ticks.items()
            if ticks > _OVERDUE_TICKS and name in index and not roster.why_offline(index[name])
        ]
        if not (missing := self.missing(overdue, index, roster)):
            return None
        named = "; ".join(f"{name}: {why}" for name, why in list(missing.items())[:_NAMED])
        more = f"; and {len(missing) - _NAMED:,} more" if len(missing) > _NAMED else ""
        return f"Exclusions are not confirmed. {named}{more}."

    def _why_not(self, name: str, device: int | None, roster: HomeRoster) -> str | None:
        if device is None:
            return "it is not on the list of devices"
        report = roster.last_report(device)
        answered = roster.silent_ticks(device) < self._ticks.get(name, 0)
        # Firmware before version 4 knows no exclusion, but takes no event without a lease.
        unleased = report["hold"] == wire.BLOCKED and not report["flags"] & wire.LEASED
        clock_fault = self._clock_fault or roster.wrong_clocks.get(name)
        if not (answered and (report["hold"] == wire.EXCLUDED or (unleased and not clock_fault))):
            cause = roster.why_offline(device) or clock_fault
            return cause or "its thermostat has not answered"
        if not report["flags"] & wire.WIDENED:
            return None
        if unleased:
            return (
                "a peak event has widened its range, and its firmware is too old to end that at "
                "once: it returns by at most 1 °C an hour, unless the occupant opts out"
            )
        return "its thermostat has yet to undo a peak event's setpoint"
