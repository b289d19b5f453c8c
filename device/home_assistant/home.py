"""One enrolled thermostat at work: its ticks, its broker, its writes and what it keeps on disk."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from enum import StrEnum
from typing import Any, Self

from homeassistant.components import persistent_notification
from homeassistant.config_entries import SOURCE_REAUTH, ConfigEntry
from homeassistant.core import Event, EventStateChangedData, HassJob, HomeAssistant, callback
from homeassistant.exceptions import HomeAssistantError
from homeassistant.helpers.entity_registry import EventEntityRegistryUpdatedData
from homeassistant.helpers.event import (
    async_track_entity_registry_updated_event,
    async_track_state_change_event,
)
from homeassistant.helpers.storage import Store

from device import VERSION, port, wire
from device.app import Device
from device.mqtt import Client
from device.pacing import TopicPacer, WallPacer
from device.topics import DeviceTopics

from . import const
from .climate_entity import ClimateEntity, shown, with_power
from .enrolment import is_refusal, make_client
from .setpoint import Setpoint, Write
from .steering import Side, Steering

HomeEntry = ConfigEntry["Home"]

_STORE_VERSION = 1
_ENTITY_KEYS = (const.THERMOSTAT, const.POWER_SENSOR)
#: How long stopping waits for a write that is under way.
_LAST_WRITE_S = 5

log = logging.getLogger(__name__)


class Status(StrEnum):
    """What is happening. The translations give each one's reason in words."""

    THERMOSTAT_UNAVAILABLE = "thermostat_unavailable"
    COMMAND_FAILED = "command_failed"
    OPTED_OUT = "opted_out"
    EXCLUDED = "excluded"
    OVERRIDDEN = "overridden"
    MODE_NOT_USED = "mode_not_used"
    NO_TEMPERATURE = "no_temperature"
    EVENT = "event"
    WAITING_TO_RETURN = "waiting_to_return"
    RETURNING = "returning"
    PROTECTING_FEEDER = "protecting_feeder"
    REGULATING = "regulating"
    OFFLINE = "offline"
    NO_LEASE = "no_lease"
    CONTROL_GROUP = "control_group"
    EVENT_NOT_ALLOWED = "event_not_allowed"
    READY = "ready"


class Home:
    def __init__(
        self, hass: HomeAssistant, entry: HomeEntry, client: Client, is_cloud: bool
    ) -> None:
        enrolment = entry.data[const.SETTINGS]
        self.hass, self.entry, self.client = hass, entry, client
        self.climate = ClimateEntity(hass, entry.data[const.THERMOSTAT])
        sides = set(Side) if entry.data[const.ELECTRIC_HEAT] else {Side.COOL}
        self.steering = steering = Steering(enrolment, sides, is_cloud)
        topics = DeviceTopics(enrolment["feeder"], enrolment["name"], enrolment["root"])
        self.device = Device(
            topics, steering, lambda: steering.reading.temperature_uc, bool, client
        )
        self.device.firmware = f"{VERSION}, Home Assistant"
        #: Called after each tick, for the entities to show what has changed.
        self.listeners: list[Callable[[], None]] = []
        self.has_failed = False
        self._pacer = (TopicPacer if enrolment["clock"] == "topic" else WallPacer)(
            self.device, port.Clock()
        )
        self._pacer.on_tick = self._after_tick
        client.on_connect, client.on_failure = self._connected, self._disconnected
        self._store = _store(hass, entry)
        self._saved: dict[str, Any] | None = None
        self._reading = steering.reading
        #: The thermostat's preset before our first write.
        self._preset: str | None = None
        self._loops: list[asyncio.Task[object]] = []
        self._writer: asyncio.Task[object] | None = None
        self._last_failure = ""
        self._take_choices()

    @classmethod
    async def load(cls, hass: HomeAssistant, entry: HomeEntry) -> Self:
        client = await make_client(hass, entry.data[const.SETTINGS])
        home = cls(
            hass, entry, client, await ClimateEntity(hass, entry.data[const.THERMOSTAT]).is_cloud()
        )
        if saved := await home._store.async_load():
            away_ms = max(_now_ms() - saved["saved_ms"], 0)
            home.steering.restore(saved["steering"], saved["timers"], away_ms)
            home._preset = saved["preset"]
        return home

    def start(self) -> None:
        hass, entry = self.hass, self.entry
        watched = [entry.data[key] for key in _ENTITY_KEYS if entry.data.get(key)]
        for stop_listening in (
            async_track_state_change_event(hass, watched, self._state_changed),
            async_track_entity_registry_updated_event(hass, watched, self._renamed),
            # A shutdown job runs while the thermostat's own integration still does.
            hass.async_add_shutdown_job(HassJob(self.stop)),
        ):
            entry.async_on_unload(stop_listening)
        self._reading = self.climate.read(self.climate.state)
        self._observe()
        self._loops = [self._task(self.client.run()), self._task(self._keep_ticking())]

    async def stop(self, for_good: bool = False) -> None:
        """Leave the fleet, and put back the occupant's setpoint at once."""
        loops, self._loops = self._loops, []
        if not loops:
            return
        for task in loops:
            task.cancel()
        await asyncio.wait(loops)
        if self._writer:
            await asyncio.wait([self._writer], timeout=_LAST_WRITE_S)
            self._writer.cancel()
        patience_ms = self.steering.patience_ms
        for side, setpoint in self.steering.setpoints.items():
            if setpoint.is_moved and setpoint.own_uc is not None:
                if side in self.steering.reading.setpoints_uc:
                    await self._write(side, setpoint.write(setpoint.own_uc, patience_ms))
                elif for_good:
                    await self._restore_while_off(side, setpoint)
        await self._save()

    def choose(self, key: str, value: float | bool) -> None:
        """Take one of the occupant's choices. It acts within a tick."""
        options = {**self.entry.options, key: value}
        self.hass.config_entries.async_update_entry(self.entry, options=options)
        self._take_choices()
        self._show()

    def status(self) -> Status:
        steering, inbox = self.steering, self.steering.inbox
        conditions = {
            Status.THERMOSTAT_UNAVAILABLE: steering.reading.mode is None,
            Status.COMMAND_FAILED: steering.is_failing,
            Status.OPTED_OUT: steering.withdrawn,
            Status.EXCLUDED: inbox.hold == wire.EXCLUDED,
            Status.OVERRIDDEN: steering.override_ms,
            Status.MODE_NOT_USED: not steering.takes_part,
            Status.NO_TEMPERATURE: steering.reading.temperature_uc is None,
            Status.EVENT: steering.widening.aim_uc,
            Status.WAITING_TO_RETURN: steering.setback.waiting,
            Status.RETURNING: steering.in_event,
            Status.PROTECTING_FEEDER: steering.regulation_ms and steering.cause == wire.OPERATOR,
            Status.REGULATING: steering.regulation_ms,
            Status.OFFLINE: not self.client.ready.is_set(),
            Status.NO_LEASE: not inbox.lease_ms,
            Status.CONTROL_GROUP: inbox.event_ms and inbox.sit_out_ms,
            Status.EVENT_NOT_ALLOWED: inbox.event_ms and not steering.allowance_uc,
        }
        return next((status for status, holds in conditions.items() if holds), Status.READY)

    def _take_choices(self) -> None:
        options, steering = self.entry.options, self.steering
        steering.withdrawn = options[const.OPTED_OUT]
        steering.range_uc = round(options[const.RANGE] * 1e6)
        steering.allowance_uc = round(options[const.ALLOWANCE] * 1e6)

    def _task(self, work: Coroutine[Any, Any, object]) -> asyncio.Task[object]:
        return self.entry.async_create_background_task(self.hass, work, const.DOMAIN)

    async def _keep_ticking(self) -> None:
        try:
            await self._pacer.run()
        except Exception:
            log.exception("%s: stopped by an error, and leaves the fleet", self.entry.title)
            self.has_failed = True
            self._show()
            self.hass.async_create_task(self.stop(), eager_start=False)

    # Observing

    @callback
    def _state_changed(self, event: Event[EventStateChangedData]) -> None:
        old, new = event.data["old_state"], event.data["new_state"]
        if event.data["entity_id"] != self.climate.entity_id:
            self._observe()
            return
        by_person = bool(event.context.user_id or event.context.parent_id)
        own_uc = [setpoint.own_uc for setpoint in self.steering.setpoints.values()]
        self._reading = self.climate.read(new)
        self._observe(by_person)
        chose_preset = (
            by_person and not self._is_writing() and self.climate.preset_changed(old, new)
        )
        if chose_preset:
            self.steering.yield_to_occupant()
        if chose_preset or own_uc != [one.own_uc for one in self.steering.setpoints.values()]:
            self._preset = None

    def _observe(self, by_person: bool = False) -> None:
        sensor_id = self.entry.data.get(const.POWER_SENSOR)
        sensor = self.hass.states.get(sensor_id) if sensor_id else None
        self.steering.see(with_power(self._reading, sensor, self.steering.rated_w), by_person)
        wanted = self.entry.data[const.SETTINGS]["send_power"]
        self.device.send_power = wanted and self.steering.shows_running

    @callback
    def _renamed(self, event: Event[EventEntityRegistryUpdatedData]) -> None:
        if event.data["action"] == "update" and (old_id := event.data.get("old_entity_id")):
            data, new_id = self.entry.data, event.data["entity_id"]
            renamed = {key: new_id for key in _ENTITY_KEYS if data.get(key) == old_id}
            self.hass.config_entries.async_update_entry(self.entry, data={**data, **renamed})
            self.hass.config_entries.async_schedule_reload(self.entry.entry_id)

    # The broker

    def _connected(self) -> None:
        self.device.announce()
        if self._last_failure:
            log.info("%s: is connected to the broker again", self.entry.title)
        self._last_failure = ""
        for flow in self.entry.async_get_active_flows(self.hass, {SOURCE_REAUTH}):
            self.hass.config_entries.flow.async_abort(flow["flow_id"])

    def _disconnected(self, reason: str) -> None:
        if not self._last_failure:
            log.warning("%s: has no connection to the broker: %s", self.entry.title, reason)
        self._last_failure = reason
        if is_refusal(reason):
            self.entry.async_start_reauth(self.hass)

    # Writing

    def _after_tick(self, _cause: int) -> None:
        self.steering.connected = self.client.ready.is_set()
        if self._loops and not self._is_writing():
            if due := self.steering.next_write():
                self._writer = self._task(self._write(*due))
            elif self._record() != self._saved:
                self._writer = self._task(self._save())
        self._show()

    def _show(self) -> None:
        for listener in self.listeners:
            listener()

    def _is_writing(self) -> bool:
        return self._writer is not None and not self._writer.done()

    async def _write(self, side: Side, write: Write) -> None:
        """The occupant's setpoint and the new value are both on disk before the call is made."""
        steering = self.steering
        setpoint = steering.setpoints[side]
        restores = write.uc == setpoint.own_uc
        if not restores and setpoint.standing_uc is None:
            self._preset = self.climate.preset
        try:
            if not await self._save() and not restores:
                raise HomeAssistantError("the occupant's setpoint could not be saved first")
            shown_sides = steering.reading.setpoints_uc
            # While we saved, the occupant may have changed the setpoint or the mode.
            if setpoint.awaited is not write or side not in shown_sides:
                setpoint.give_up()
                return
            headings = {one: steering.setpoints[one].heading_uc for one in shown_sides}
            await self.climate.set({one: uc for one, uc in headings.items() if uc is not None})
            if restores:
                preset, self._preset = self._preset, None
                await self.climate.restore_preset(preset)
        # The thermostat's own integration may raise anything.
        except Exception as error:
            value = shown(self.hass, write.uc)
            log.warning("%s: could not be set to %s: %r", self.climate.entity_id, value, error)
            steering.fail(side, write)

    async def _restore_while_off(self, side: Side, setpoint: Setpoint) -> None:
        """A last resort, since a few thermostats turn on when they are given a setpoint."""
        if setpoint.own_uc is None or self.climate.setpoint_while_off_uc() != setpoint.shown_uc:
            return
        try:
            await self.climate.set({side: setpoint.own_uc})
            self.steering.setpoints[side] = Setpoint()
        except Exception as error:
            log.warning("%s: could not be restored: %r", self.climate.entity_id, error)

    def _record(self) -> dict[str, Any]:
        return {"steering": self.steering.snapshot(), "preset": self._preset}

    async def _save(self) -> bool:
        """Returns whether it is on disk, which a `Store` that fails only logs."""
        self._saved = self._record()
        content = self._saved | {"timers": self.steering.timers(), "saved_ms": _now_ms()}
        await self._store.async_save(content)
        return await self._store.async_load() == content


async def forget(hass: HomeAssistant, entry: HomeEntry) -> None:
    """Delete what was kept. Tell the occupant of any setpoint that was not seen to go back."""
    store = _store(hass, entry)
    saved = await store.async_load()
    for side, setpoint in saved["steering"]["setpoints"].items() if saved else ():
        if setpoint["standing_uc"] is not None:
            unit = hass.config.units.temperature_unit
            message = (
                f"Feedersafe had moved the setpoint of {entry.data[const.THERMOSTAT]}, and has not "
                f"seen it go back. Please check it. Your own setting for {side.lower()}ing was "
                f"{shown(hass, setpoint['own_uc']):g} {unit}."
            )
            persistent_notification.async_create(hass, message, "Check your thermostat")
    await store.async_remove()


def _store(hass: HomeAssistant, entry: HomeEntry) -> Store[dict[str, Any]]:
    return Store(hass, _STORE_VERSION, f"{const.DOMAIN}.{entry.entry_id}", atomic_writes=True)


def _now_ms() -> int:
    return round(time.time() * 1000)
