"""The integration, with the test as its broker and its clock, so that hours take seconds."""

import asyncio
import copy
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from homeassistant.const import EVENT_CALL_SERVICE
from homeassistant.core import callback
from pytest_homeassistant_custom_component.common import MockConfigEntry

from device import settings, wire

PACKAGE = "custom_components.feedersafe"
MINUTE = 30
STATUS, CLASS = "sensor.feedersafe_ann_status", "sensor.feedersafe_ann_class"
OPT_OUT, ALLOWANCE = "switch.feedersafe_ann_opt_out", "number.feedersafe_ann_event_allowance"

_FIELDS = (
    "temperature_uc low_uc high_uc start_margin_mc stop_margin_mc rated_w since_s wait_s flags "
    "hold cause power_w voltage_dv"
)
_ENROLMENT = {
    "format_version": 1,
    "name": "ann",
    "feeder": "north",
    "clock": "topic",
    "send_power": True,
    "broker": {"host": "127.0.0.1", "tls": False},
}


class Bench:
    def __init__(self, hass, storage):
        self.hass, self.storage = hass, storage
        self.tick, self.leased, self.on_tick = 1000, True, lambda: None
        #: The integration's reports and power messages, and its calls to set a temperature.
        self.reports, self.powers, self.writes = [], [], []
        self._event, self._messages = None, []
        hass.bus.async_listen(EVENT_CALL_SERVICE, self._note_call)

    @property
    def report(self):
        return self.reports[-1]

    @property
    def status(self):
        return self.hass.states.get(STATUS).state

    @property
    def kind(self):
        state = self.hass.states.get(CLASS)
        return state.state, state.attributes["reason"]

    def shown(self, attribute="temperature"):
        return self.hass.states.get(self.thermostat).attributes[attribute]

    async def enrol(self, thermostat, allowance_c=2, range_c=1, **data):
        """Then let it measure its class, and wait out the compressor's first rest."""
        self.thermostat = thermostat
        data = {"thermostat": thermostat, "electric_heat": True} | data
        self.entry = MockConfigEntry(
            domain="feedersafe",
            title="ann",
            data={"settings": settings.check(_ENROLMENT)} | data,
            options={"opted_out": False, "range_c": range_c, "event_allowance_c": allowance_c},
        )
        self.entry.add_to_hass(self.hass)
        await self.start()
        await self.run(4 * MINUTE)
        self.writes.clear()

    async def start(self):
        assert await self.hass.config_entries.async_setup(self.entry.entry_id)
        await self.hass.async_block_till_done()
        self.device = self.entry.runtime_data.device
        self.device.publish = self._note_message
        self.device.thermostat.setback.phase = 0.5

    async def crash(self):
        """End it with no last write, to the thermostat or to the disk."""
        kept = copy.deepcopy(self.storage)
        with patch(f"{PACKAGE}.climate_entity.ClimateEntity._call"):
            assert await self.hass.config_entries.async_unload(self.entry.entry_id)
        self.storage.update(kept)

    def command(self, switch):
        self._messages.append((self.device.topics.command, wire.COMMAND, switch))

    def order(self, hold, switch=wire.STAY):
        self._messages.append((self.device.topics.order, wire.ORDER, hold, switch, 0))

    def event(self, widen_c, minutes, return_minutes=120):
        self._event = round(widen_c * 1000), self.tick + minutes * MINUTE, return_minutes * MINUTE

    async def call(self, entity_id, service, **values):
        data = {"entity_id": entity_id, **values}
        await self.hass.services.async_call(entity_id.split(".")[0], service, data, blocking=True)

    async def run(self, ticks=3):
        for _ in range(ticks):
            self.tick += 1
            self.on_tick()
            await self._settle()
            topics, messages, self._messages = self.device.topics, self._messages, []
            if self.leased:
                messages.append((topics.lease, wire.LEASE, 33))
            if self._event and self.tick < self._event[1]:
                widen_mc, end, return_ticks = self._event
                messages.append(
                    (topics.broadcast, wire.EVENT, widen_mc, end - self.tick, return_ticks)
                )
            clock = topics.clock, wire.CLOCK
            for topic, kind, *fields in (*clock, 0), *messages, (*clock, 1):
                self.device.receive(topic, wire.encode(kind, self.tick, *fields))
            await self._settle()

    async def _settle(self):
        await self.hass.async_block_till_done()
        while self.entry.runtime_data._is_writing():
            await asyncio.sleep(0)

    def _note_message(self, topic, payload):
        kind, _, fields = wire.decode(payload)
        if topic == self.device.topics.power:
            self.powers.append(fields)
        else:
            values = dict(zip(_FIELDS.split(), fields, strict=False))
            self.reports.append(SimpleNamespace(kind=kind, **values))
        return True

    @callback
    def _note_call(self, event):
        if event.data["service"] == "set_temperature" and not event.context.parent_id:
            values = [v for name, v in event.data["service_data"].items() if name != "entity_id"]
            self.writes.append(values[0] if len(values) == 1 else tuple(sorted(values)))


@pytest.fixture
async def bench(hass, hass_storage):
    async def stay_connected(client):
        client.ready.set()
        await asyncio.Event().wait()

    home = import_module(f"{PACKAGE}.home")
    with ExitStack() as patches:
        patches.enter_context(patch.object(home.Client, "run", stay_connected))
        patches.enter_context(patch.object(home.Client, "publish", lambda *_: True))
        simulated = partial(home.TopicPacer, simulated=True)
        patches.enter_context(patch.object(home, "TopicPacer", simulated))
        # Debugging makes each turn of the event loop ten times as slow.
        hass.loop.set_debug(False)
        yield Bench(hass, hass_storage)
