"""The server's I/O around its planner: schedules and events in; offers and the ledger out."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from pydantic import ValidationError

from aggregator_server.dashboard import AggregatorDashboard
from aggregator_server.ledger import Ledger
from aggregator_server.market.commitments import Offer, PeakEvent
from aggregator_server.market.peak import Peak
from aggregator_server.market.planner import Planner
from aggregator_server.openadr.ven import Ven
from aggregator_server.schedules.keeper import ScheduleKeeper
from aggregator_server.schedules.topic import offer_message
from aggregator_server.settings import AggregatorSettings
from feedersafe.errors import InputError
from feedersafe.server.seat import Seat
from feedersafe.server.state_folder import Saved, StateFolder
from feedersafe.server.topics import Topics

PEAK_FILE = "event.json"
#: An offer is not retained, so it is repeated for whoever has just connected.
REPEAT_OFFER_TICKS = 30

log = logging.getLogger(__name__)


class _SavedPeak(Saved):
    peak: Peak | None = None


class Trading:
    def __init__(
        self,
        planner: Planner,
        settings: AggregatorSettings,
        state: StateFolder | None,
        seat: Seat,
        dashboard: AggregatorDashboard,
        counters: Counter[str],
    ) -> None:
        self._planner, self._state, self._seat, self._dashboard = planner, state, seat, dashboard
        if settings.openadr:
            settings.openadr.check()
        shown = counters, dashboard.warn
        self.keeper = ScheduleKeeper(settings.schedule, settings.clock.tick_s, state, *shown)
        self._ven = Ven(self.keeper, self._can_keep, lambda: seat.leading, *shown)
        self._ven.configure(settings.openadr)
        self._schedule = self.keeper.schedule
        if self._schedule.awards is not None or self._schedule.events:
            planner.schedule = self._schedule
        saved = state.read(PEAK_FILE, _SavedPeak) if state else None
        self._peak = self._saved_peak = (saved or _SavedPeak()).model_dump(mode="json")
        planner.restore(self._peak["peak"])
        self._peak_changed = asyncio.Event()
        self._ledger = Ledger(state.path) if state else None
        if self._ledger:
            dashboard.recall(self._ledger.recent())
        self._offer: Offer | None = None
        self._offered_tick = 0
        self._chores: list[asyncio.Task[None]] = []
        seat.share, seat.adopt = self._share, self._adopt

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        keeper = self.keeper
        works = keeper.watch(), keeper.keep_saved(), self._keep_peak_saved(), self._ven.keep()
        self._chores = [asyncio.create_task(work) for work in works]
        try:
            yield
        finally:
            self.stop()
            await asyncio.wait(self._chores)
            if self._ledger:
                self._ledger.close()

    def stop(self) -> None:
        """Begin to, so that the VTN is left before a standby takes over."""
        for chore in self._chores:
            if not chore.cancelling():
                chore.cancel()

    async def reconfigure(self, settings: AggregatorSettings) -> None:
        """Put new settings in force, or raise `InputError` and change nothing."""
        if settings.openadr:
            await asyncio.to_thread(settings.openadr.check)
        await self.keeper.reload(settings.schedule)
        self._ven.configure(settings.openadr)

    def before_tick(self) -> None:
        for chore in filter(asyncio.Task.done, self._chores):
            chore.result()
        if self._schedule is not self.keeper.schedule:
            self._schedule = self._planner.schedule = self.keeper.schedule

    def after_tick(self, tick: int, figures: dict[str, Any]) -> None:
        """`figures` are those of `Ledger.record`."""
        self._ven.power_kw = figures["power_kw"]
        if self._ledger:
            self._ledger.record(tick, **figures)
            self._dashboard.warn("ledger", self._ledger.alarm())
        if (peak := self._planner.snapshot()) or self._peak["peak"]:
            with suppress(ValidationError):  # The last that was sound stays.
                self._peak = _SavedPeak.model_validate({"peak": peak}).model_dump(mode="json")
        if _milestones(self._peak) != _milestones(self._saved_peak):
            self._peak_changed.set()

    def publish_offer(self, tick: int) -> None:
        offer = self._planner.offer
        due = offer != self._offer or not 0 <= tick - self._offered_tick < REPEAT_OFFER_TICKS
        if offer and due:
            self._offer, self._offered_tick = offer, tick
            message = offer_message(offer, self.keeper.tick_s)
            self._seat.connection.publish(Topics().offer, message.encode())

    def _can_keep(self, event: PeakEvent) -> bool | None:
        return self._planner.can_keep(event) if self._planner.ready else None

    async def _keep_peak_saved(self) -> None:
        while self._state:
            await self._peak_changed.wait()
            self._peak_changed.clear()
            peak = self._peak
            try:
                await asyncio.to_thread(self._state.write, PEAK_FILE, peak)
                self._saved_peak = peak
            except InputError as error:
                log.error("cannot save", extra={"cause": str(error)})

    def _share(self) -> dict[str, Any]:
        if not self._seat.leading:
            return {"schedule": self.keeper.share()}
        return {"schedule": self.keeper.share(), "event": self._peak} if self._seat.standbys else {}

    def _adopt(self, shared: dict[str, Any]) -> None:
        from_leader = "event" in shared and not self._seat.leading
        if "schedule" in shared:
            self.keeper.adopt(shared["schedule"], from_leader)
        if from_leader:
            # One that started in mid-event has not seen the ranges before they were widened.
            with suppress(ValidationError):
                self._planner.restore(_SavedPeak(**shared["event"]).model_dump()["peak"])


def _milestones(saved: dict[str, Any]) -> list[object]:
    """What the planner could not work out again after a restart. The rest moves in every tick."""
    names = ("start", "end", "width_c", "widened_c", "reduction_kw")
    return [saved["peak"][name] for name in names] if saved["peak"] else []
