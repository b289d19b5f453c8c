"""The server's I/O around its planner: schedules and events in; offers and the ledger out."""

import asyncio
import json
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from pydantic import field_validator

from aggregator_server.control_group_record import ControlGroupRecord
from aggregator_server.dashboard import AggregatorDashboard
from aggregator_server.ledger import Figures, Ledger
from aggregator_server.market.commitments import Offer, PeakEvent
from aggregator_server.market.control_group import ControlGroup
from aggregator_server.market.planner import Planner
from aggregator_server.openadr.ven import Ven
from aggregator_server.schedules.keeper import ScheduleKeeper
from aggregator_server.schedules.topic import offer_message
from aggregator_server.settings import AggregatorSettings
from feedersafe.arrays import BoolRows
from feedersafe.errors import InputError
from feedersafe.server.election import LeaderElection
from feedersafe.server.state_folder import Saved, StateFolder
from feedersafe.server.topics import Topics
from feedersafe.web.dashboard import to_json

PEAK_FILE = "event.json"
#: An offer is not retained, so it is repeated for whoever has just connected.
REPEAT_OFFER_TICKS = 30

log = logging.getLogger(__name__)


class _SavedPeak(Saved):
    """`Planner.snapshot`, whose layout only the planner knows."""

    #: Version 2 adds fields, which have defaults for what version 1 saved.
    VERSION = 2
    peak: dict[str, Any] | None

    @field_validator("peak")
    @classmethod
    def _can_be_restored(cls, peak: dict[str, Any] | None) -> dict[str, Any] | None:
        Planner().restore(peak)
        return peak


class Trading:
    def __init__(
        self,
        planner: Planner,
        settings: AggregatorSettings,
        state: StateFolder | None,
        election: LeaderElection,
        dashboard: AggregatorDashboard,
        counters: Counter[str],
    ) -> None:
        self._planner, self._state, self._election, self._dashboard = (
            planner,
            state,
            election,
            dashboard,
        )
        if settings.openadr:
            settings.openadr.check()
        shown = counters, dashboard.warn
        self.keeper = ScheduleKeeper(settings.schedule, settings.clock.tick_s, state, *shown)
        self._ven = Ven(
            self.keeper, self._can_keep, planner.most_kw, lambda: election.leading, *shown
        )
        self._ven.configure(settings.openadr)
        self._schedule = self.keeper.schedule
        if self._schedule.awards is not None or self._schedule.events:
            planner.schedule = self._schedule
        saved = state.read(PEAK_FILE, _SavedPeak) if state else None
        self._peak = saved.peak if saved else None
        planner.restore(self._peak)
        self._peak_changed = asyncio.Event()
        self._groups = ControlGroupRecord(state.path, settings.clock.tick_s) if state else None
        self._ledger = Ledger(state.path) if state else None
        if self._ledger:
            dashboard.recall(self._ledger.recent())
        self._offer: Offer | None = None
        self._offered_tick = 0
        self._chores: list[asyncio.Task[None]] = []
        election.share, election.adopt = self._share, self._adopt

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

    def after_tick(self, tick: int, figures: Figures) -> None:
        self._ven.observe(figures["power_kw"])
        if self._ledger and not self._dashboard.clock_in_doubt:
            self._ledger.record(tick, **figures, phase=self._dashboard.phase)
            self._dashboard.warn("ledger", self._ledger.alarm())
        with suppress(ValueError):  # With a NaN in it, the last that was sound stays.
            if (peak := json.loads(to_json(self._planner.snapshot()))) != self._peak:
                self._peak = peak
                self._peak_changed.set()

    def record_homes(self, tick: int, names: Sequence[str], states: BoolRows) -> None:
        if self._ledger and not self._dashboard.clock_in_doubt:
            self._ledger.record_homes(tick, names, states)

    def record_control_group(self, group: ControlGroup) -> None:
        if self._groups:
            self._groups.note(group)
            self._dashboard.warn("control_group", self._groups.warning)
            if self._groups.unsaved:
                self._peak_changed.set()

    def publish_offer(self, tick: int) -> None:
        offer = self._planner.offer
        due = offer != self._offer or not 0 <= tick - self._offered_tick < REPEAT_OFFER_TICKS
        if offer and due:
            self._offer, self._offered_tick = offer, tick
            message = offer_message(offer, self.keeper.tick_s)
            self._election.connection.publish(Topics().offer, message.encode())

    def _can_keep(self, event: PeakEvent) -> bool | None:
        return self._planner.can_keep(event) if self._planner.ready else None

    async def _keep_peak_saved(self) -> None:
        while self._state:
            await self._peak_changed.wait()
            self._peak_changed.clear()
            fault = None
            try:
                values = {"format_version": _SavedPeak.VERSION, "peak": self._peak}
                await asyncio.to_thread(self._state.write, PEAK_FILE, values)
                if self._groups and self._groups.unsaved:
                    await asyncio.to_thread(self._groups.save)
            except InputError as error:
                log.error("cannot save", extra={"cause": str(error)})
                fault = f"A restart would lose the event's progress: {error}"
                self._peak_changed.set()
            self._dashboard.warn("event_saving", fault)
            await asyncio.sleep(self.keeper.tick_s if fault else 0)

    def _share(self) -> dict[str, Any]:
        if not self._election.leading:
            return {"schedule": self.keeper.share()}
        return (
            {"schedule": self.keeper.share(), "peak": self._peak} if self._election.standbys else {}
        )

    def _adopt(self, shared: dict[str, Any]) -> None:
        from_leader = "peak" in shared and not self._election.leading
        if "schedule" in shared:
            self.keeper.adopt(shared["schedule"], from_leader)
        if from_leader:
            # One that started in mid-event has not seen the ranges before they were widened.
            with suppress(ValueError):
                self._planner.restore(_SavedPeak(peak=shared["peak"]).peak)
