"""`feedersafe fleet`: one feeder's houses on the wall clock, for trying servers that run alone.

Given their credentials, it also stands in for the utility's meters and the grid operator's signal.
"""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from aggregator_server.aggregator import target_kw
from device import wire
from device.app import Device
from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.inputs.settings import load_settings
from feedersafe.native import load_kernels
from feedersafe.server.clock import ClockSettings, WallClock
from feedersafe.server.credentials import read_credentials, read_fleet_credentials
from feedersafe.server.logs import configure_logs
from feedersafe.server.messages import SignalMessage
from feedersafe.server.mqtt import Connection
from feedersafe.server.service import run_until_signalled
from feedersafe.server.settings import Name, ServiceSettings
from feedersafe.server.topics import Topics
from feedersafe.web import Dashboard, Gauge, serve
from operator_server.packed import Packing
from simulator.engine.measurement_feed import MeasurementFeed
from simulator.engine.tick import one_tick
from simulator.live.feeds import measurements_message, weather_message
from simulator.live.fleet import EmulatedFleet
from simulator.scenario import Scenario, load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import told_assigned_kw
from simulator.setup.timeline import FIRST_TICK
from simulator.world.controls import MixedOutcome
from simulator.world.plant import Plant
from simulator.world.thermostats import Outcome, Readings

_LATENCY_STEP_S = 0.01
_REMEMBERED_TICKS = wire.MAX_AGE_TICKS + 2
_EVENT = bytes([wire.EVENT])

log = logging.getLogger(__name__)


class WallFleetSettings(ServiceSettings):
    #: The feeder's name in topics.
    name: Name
    #: Credential files. With the first it publishes measurements and weather; with the second, the
    #: signal; with the third, the clock topic, for boards that follow a scaled tick.
    utility: Path | None = None
    grid: Path | None = None
    simulator: Path | None = None
    scenario: Scenario = Field(default_factory=load_scenario)

    @model_validator(mode="after")
    def _one_feeder_on_the_wall_clock(self) -> Self:
        if len(self.scenario.feeder) > 1:
            raise ValueError("a fleet has one feeder; run a fleet for each")
        if self.clock != ClockSettings(tick_s=self.clock.tick_s):
            raise ValueError("a fleet alone follows the wall clock; `live` runs one in lockstep")
        return self


@dataclass(frozen=True)
class Moment:
    """The truth about one tick, once the relays have moved."""

    tick: int
    target_kw: float
    power_kw: float
    temperature_c: Floats
    outcome: Outcome


class FleetDashboard(Dashboard):
    party = "fleet"

    def __init__(self, devices: list[Device]) -> None:
        super().__init__()
        self.moment: Moment | None = None
        #: Outside switches, by the hundredths of a second from their tick's reports to the relay.
        self.latencies = Counter[int]()
        self._devices = devices

    def describe(self) -> dict[str, Any]:
        moment, devices = self.moment, self._devices
        return {
            "devices": len(devices),
            "connected": sum(device.client.ready.is_set() for device in devices),
            "leased": sum(device.thermostat.inbox.lease_ms > 0 for device in devices),
            "target_kw": moment and moment.target_kw,
            "power_kw": moment and moment.power_kw,
            "sent": sum(device.sent for device in devices),
            "received": sum(device.received for device in devices),
            "dropped": sum(sum(device.dropped.values()) for device in devices),
            "report_to_relay_s": {
                str(round(steps * _LATENCY_STEP_S, 2)): count
                for steps, count in sorted(self.latencies.items())
            },
        }

    def gauges(self) -> Iterator[Gauge]:
        state = self.state()
        yield Gauge("connected_devices", "Devices connected to the broker.", state["connected"])
        yield Gauge("leased_devices", "Devices that hold a lease.", state["leased"])
        yield Gauge("power_kw", "The fleet's true power.", state["power_kw"])


class WallFleet:
    def __init__(self, settings: WallFleetSettings) -> None:
        logins = read_fleet_credentials(settings.credentials)
        # The operator reads the feeder's file as it is, so the world must be that feeder too.
        case = Case.prepare(settings.scenario.but(as_is=True))
        load_kernels()
        self._site = replace(case.sites[0], name=settings.name)
        self.case = case = replace(case, sites=(self._site,))
        self.thermostats = EmulatedFleet(case, logins)
        if not self.thermostats.devices:
            raise InputError(
                f"{settings.credentials}: has a password for none of the scenario's houses, "
                f"which are named {case.fleet.names[0]} and so on"
            )
        #: A signal to send in place of the scenario's, and the feeds that are to stay silent.
        self.signal: float | None = None
        self.muted: set[str] = set()
        self.on_tick: Callable[[Moment], object] = lambda _: None
        self.dashboard = FleetDashboard(list(self.thermostats.devices.values()))
        self._feeds = {
            name: Connection(read_credentials(path))
            for name in ("utility", "grid", "simulator")
            if (path := getattr(settings, name))
        }
        self._web, self._clock = settings.web, WallClock(settings.clock.tick_s)
        self._plant = Plant(case)
        self._measurements = MeasurementFeed(case)
        self._packing = Packing(self._site.feeder, self._site.limits.points)
        # The present tick's number, its step of the timeline, and its signal.
        self._now = (0, 0, 0.0)
        self._began_s: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED_TICKS)
        self._told_tick: dict[int, int] = {}
        for house, device in self.thermostats.devices.items():
            device.client.on_message = partial(self._pass_on, house, device)

    async def run(self) -> None:
        """Until cancelled. Time in the houses stands still while this process misses ticks."""
        async with AsyncExitStack() as parts:
            url = await parts.enter_async_context(serve(self.dashboard, self._web))
            log.info("started", extra={"page": url, "devices": len(self.thermostats.devices)})
            for feed in self._feeds.values():
                await parts.enter_async_context(feed.kept())
            logins = await parts.enter_async_context(self.thermostats.running())
            await logins.complete(patient=True)
            while True:
                await self._tick(await self._clock.next())

    async def _tick(self, tick: int) -> None:
        timeline, topics = self.case.timeline, Topics()
        self._began_s.append((tick, time.monotonic()))
        # The period is played forth and back, so that the signal never jumps.
        turn = self.dashboard.ticks % (2 * len(timeline))
        step = min(turn, 2 * len(timeline) - 1 - turn)
        signal = float(timeline.signal[step]) if self.signal is None else self.signal
        baseline_kw = float(timeline.baseline_kw[step]) or None
        clock = topics.device("+", "+").clock
        self._feed("simulator", clock, wire.encode(wire.CLOCK, tick, wire.REPORT_PHASE))
        message = SignalMessage(
            tick=tick,
            signal=signal,
            baseline_kw=baseline_kw,
            assigned_kw=told_assigned_kw(self.case, step),
        )
        self._feed("grid", topics.signal, message.encode())
        count = self.dashboard.ticks
        for _, when, found in self._measurements.arriving(count, self._plant):
            payload = measurements_message(self._packing, when - FIRST_TICK + tick - count, found)
            self._feed("utility", topics.measurements(self._site.name), payload)
        self._feed(
            "utility", topics.feeder_weather(self._site.name), weather_message(self.case, step)
        )
        self._now = tick, step, signal
        with one_tick(tick, self, self.thermostats):
            await self._clock.until(wire.ACT_AT_MS)
            self._feed("simulator", clock, wire.encode(wire.CLOCK, tick, wire.ACT_PHASE))

    def read(self) -> Readings:
        return self._plant.read()

    def respond(self, outcome: Outcome) -> None:
        case, houses, (tick, step, signal) = self.case, self._plant.houses, self._now
        self._time_switches(outcome)
        on, tanks, tanks_kw = case.fleet.of_homes(outcome.on), self._plant.tanks, 0.0
        if tanks is not None and isinstance(outcome, MixedOutcome):
            tanks.advance(outcome.closed)
            tanks_kw = tanks.power_kw.sum()
        self._plant.solve(on)
        wanted_kw = target_kw(
            case.timeline.baseline_kw[step], case.scenario.contract_amplitude, signal
        )
        power_kw = houses.electric_kw @ on + tanks_kw
        moment = Moment(tick, float(wanted_kw), float(power_kw), houses.temperature_c, outcome)
        houses.endure(case.fleet.of_homes(outcome.widened))
        self._plant.advance(on, case.timeline.outdoor_c[step])
        self.dashboard.moment = moment
        self.dashboard.counters = {"missed_ticks": self._clock.missed}
        self.dashboard.ticked(tick)
        self.on_tick(moment)

    def _feed(self, name: str, topic: str, payload: bytes) -> None:
        if name in self._feeds and name not in self.muted:
            self._feeds[name].publish(topic, payload)

    def _pass_on(
        self, house: int, device: Device, topic: str, payload: bytes, retained: bool
    ) -> None:
        if topic != device.topics.lease and payload[1:2] != _EVENT:
            self._told_tick[house] = int.from_bytes(payload[2:6], "little")
        device.receive(topic, payload, retained)

    def _time_switches(self, outcome: Outcome) -> None:
        now_s, began_s = time.monotonic(), dict(self._began_s)
        for house in np.flatnonzero(outcome.cause > wire.THERMOSTAT).tolist():
            if (since_s := began_s.get(self._told_tick[house])) is not None:
                self.dashboard.latencies[int((now_s - since_s) / _LATENCY_STEP_S) + 1] += 1


def serve_fleet(path: Path) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C."""
    settings = load_settings(WallFleetSettings, path)
    configure_logs("fleet")
    run_until_signalled(WallFleet(settings).run)
