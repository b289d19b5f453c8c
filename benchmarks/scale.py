"""One aggregator with its intakes, on replayed devices, at two sizes of fleet.

    python -m benchmarks.scale [--devices 100000] [--intakes 2] [--nodes 1] [--minutes 3]

The devices are arrays in this process. They send a thermostat's own bytes on its own topics at its
own times, obey commands, and answer roll calls, but share one connection. No login may do that, so
the broker here is a NATS server or cluster with no rules and no TLS, on loopback. There is no
operator: the devices claim a lease. The first run has a quarter of the devices.
"""

import argparse
import asyncio
import json
import sys
import urllib.request
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import tomli_w

from aggregator_server import intake
from benchmarks.watching import FEEDERSAFE, resident_mb, verdict
from broker.engines.nats import MAX_PENDING_BYTES
from broker.engines.programs import nats_server
from device import wire
from feedersafe.fleet.reports import PLAIN_BYTES, RECORD
from feedersafe.server.clock import WallClock
from feedersafe.server.credentials import Credentials, write_credentials
from feedersafe.server.messages import MAX_BYTES, SignalMessage
from feedersafe.server.mqtt import Connection
from feedersafe.server.topics import Topics
from feedersafe.system.processes import free_port, scratch_folder, start_child
from feedersafe.ticks import TICK_S

FEEDER_DEVICES = 2265
TICKS_PER_MINUTE = HEARTBEAT_TICKS = 30
LOCKOUT_S = 180
OUTDOOR_C, LOW_C, HIGH_C = 32.0, 21.5, 22.5
POWER_KW, TIME_CONSTANT_S, COOLING_C = 5.0, 4 * 3600, 25.0
#: The most by which the cost of a device may grow with four times as many.
MAX_GROWTH = 1.25


class Replay:
    def __init__(self, devices: int, login: Credentials) -> None:
        rng, topics = np.random.default_rng(0), Topics()
        own = [topics.device(f"f{d // FEEDER_DEVICES}", f"d{d}") for d in range(devices)]
        self.feeders = [f"f{number}" for number in range(-(-devices // FEEDER_DEVICES))]
        self._topics = [one.report for one in own]
        self._index = {one.command: device for device, one in enumerate(own)}
        duty = (OUTDOOR_C - (LOW_C + HIGH_C) / 2) / COOLING_C
        self.baseline_kw = devices * POWER_KW * duty
        self._temperature_c = rng.uniform(LOW_C, HIGH_C, devices)
        self._on, self._since_s = rng.random(devices) < duty, rng.uniform(0, 1000, devices)
        self._due, self._cause = np.zeros(devices, bool), np.zeros(devices, np.uint8)
        self._commands: dict[int, bool] = {}
        self._roll_called = False
        self.reports = self.commands = 0
        self.errors_kw: list[float] = []
        self.clock = WallClock()
        every = topics.device("+", "+")
        self.connection = Connection(login, [every.command, every.broadcast], self._hear)

    async def run(self) -> None:
        async with self.connection.kept():
            while True:
                tick = await self.clock.next()
                signal = 0.6 * float(np.sin(tick / 25))
                message = SignalMessage(tick=tick, signal=signal, baseline_kw=self.baseline_kw)
                self.connection.publish(Topics().signal, message.encode())
                self._report(tick)
                await self.clock.until(wire.ACT_AT_MS)
                self._act()
                target_kw = self.baseline_kw * (1 - 0.33 * signal)
                self.errors_kw.append(POWER_KW * self._on.sum() - target_kw)

    def _hear(self, topic: str, payload: bytes, _retained: bool) -> None:
        if payload[1] == wire.ROLL_CALL:
            self._roll_called = True
        else:
            self._commands[self._index[topic]] = payload[-1] == wire.ON
            self.commands += 1

    def _report(self, tick: int) -> None:
        self._due[tick % HEARTBEAT_TICKS :: HEARTBEAT_TICKS] = True
        due = np.flatnonzero(self._due | self._roll_called)
        self._due[:], self._roll_called = False, False
        records = np.zeros(len(due), RECORD)
        for name, value in {
            "version": wire.VERSION,
            "kind": wire.REPORT,
            "tick": tick,
            "temperature_uc": 1e6 * self._temperature_c[due],
            "low_uc": 1e6 * LOW_C,
            "high_uc": 1e6 * HIGH_C,
            "rated_w": 1000 * POWER_KW,
            "since_s": self._since_s[due],
            "wait_s": np.maximum(LOCKOUT_S - self._since_s[due], 0),
            "flags": wire.LEASED | wire.RUNNING * self._on[due],
            "cause": self._cause[due],
        }.items():
            records[name] = value
        data, size = records.tobytes(), RECORD.itemsize
        for place, device in enumerate(due.tolist()):
            self.connection.publish(
                self._topics[device], data[place * size : place * size + PLAIN_BYTES]
            )
        self.reports += len(due)

    def _act(self) -> None:
        on, now_c = self._on, self._temperature_c
        asked = on.copy()
        asked[list(self._commands)], self._commands = list(self._commands.values()), {}
        wanted = np.where(self._since_s >= LOCKOUT_S, asked, on)
        outside = (now_c <= LOW_C) | (now_c >= HIGH_C)
        self._on = np.where(outside, now_c >= HIGH_C, wanted)
        self._due = self._on != on
        self._cause[self._due] = np.where(outside, wire.THERMOSTAT, wire.AGGREGATOR)[self._due]
        self._since_s = np.where(self._due, 0, self._since_s) + TICK_S
        now_c += (OUTDOOR_C - COOLING_C * self._on - now_c) * TICK_S / TIME_CONSTANT_S


class Result(NamedTuple):
    missed: int
    #: CPU time of the aggregator and its intakes, for a device in a minute.
    device_minute_us: float


def open_brokers(folder: Path, nodes: int) -> tuple[list[list[Any]], list[str]]:
    """The command and the URL of each node."""
    ports = [(free_port(), free_port()) for _ in range(nodes)]
    for number, (port, route) in enumerate(ports):
        settings = {
            "server_name": f"node-{number}",
            "listen": f"127.0.0.1:{free_port()}",
            "max_payload": MAX_BYTES,
            "max_pending": MAX_PENDING_BYTES,
            "jetstream": {"store_dir": str(folder / f"store-{number}")},
            "mqtt": {"host": "127.0.0.1", "port": port},
        }
        if nodes > 1:
            routes = [f"nats-route://127.0.0.1:{other}" for _, other in ports if other != route]
            settings["cluster"] = {
                "name": "scale",
                "listen": f"127.0.0.1:{route}",
                "routes": routes,
            }
        (folder / f"nats-{number}.conf").write_text(json.dumps(settings, indent=1))
    commands = [[nats_server().path, "-c", folder / f"nats-{n}.conf"] for n in range(nodes)]
    return commands, [f"mqtt://127.0.0.1:{port}" for port, _ in ports]


def state(port: int) -> dict[str, Any]:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), opener.open(f"http://127.0.0.1:{port}/state.json", timeout=30) as page:
        return dict(json.load(page))
    return {}


async def run(devices: int, intakes: int, nodes: int, minutes: float, folder: Path) -> Result:
    brokers, urls = open_brokers(folder, nodes)
    replay = Replay(devices, Credentials(urls[0], "replay", ""))
    names = [f"i{number}" for number in range(intakes)]
    tables: dict[str, dict[str, Any]] = {
        "aggregator": {"intakes": names, "comm": False, "state": "state"},
        **{
            intake.party(name): {"name": name, "feeders": replay.feeders[number::intakes]}
            for number, name in enumerate(names)
        },
    }
    commands, pages = {f"broker@{n}": one for n, one in enumerate(brokers)}, {}
    for number, (party, table) in enumerate(tables.items()):
        login, pages[party] = Credentials(urls[-1 - number % nodes], party, "x"), free_port()
        write_credentials(folder / f"{party}-login.toml", login)
        table |= {"credentials": f"{party}-login.toml", "max_devices": devices}
        (path := folder / f"{party}.toml").write_text(
            tomli_w.dumps(table | {"web": {"port": pages[party]}})
        )
        commands[party] = [*FEEDERSAFE, party.partition("@")[0], path]

    async def states() -> dict[str, dict[str, Any]]:
        return {party: await asyncio.to_thread(state, port) for party, port in pages.items()}

    async with AsyncExitStack() as parts:
        log, groups = parts.enter_context((folder / "log").open("w")), dict[str, list[Any]]()
        for name, command in commands.items():
            child = await parts.enter_async_context(await start_child(name, command, stderr=log))
            groups.setdefault(name.partition("@")[0], []).append(psutil.Process(child.pid))
        parts.callback(asyncio.create_task(replay.run()).cancel)
        async with asyncio.timeout(600):
            while (await states())["aggregator"].get("devices") != devices:
                await asyncio.sleep(TICK_S)
        await asyncio.sleep(10 * TICK_S)

        def cpu_s() -> dict[str, float]:
            return {n: sum(sum(p.cpu_times()[:2]) for p in group) for n, group in groups.items()}

        before, cpu_before = await states(), cpu_s()
        replay.reports = replay.commands = replay.clock.missed = 0
        replay.errors_kw.clear()
        await asyncio.sleep(60 * minutes)
        used_s = {name: seconds - cpu_before[name] for name, seconds in cpu_s().items()}
        after, count = await states(), devices * minutes
        memory_mb = {name: resident_mb(group) for name, group in groups.items()}
        rms_pct = 100 * np.sqrt(np.mean(np.square(replay.errors_kw))) / replay.baseline_kw
        print(f"\n{devices:,} devices, {intakes} intakes, {nodes} node(s), {minutes:g} minutes")
        print(f"a device-minute: {replay.reports / count:.2f} reports, ", end="")
        print(f"{replay.commands / count:.2f} commands; RMS error {rms_pct:.2f} %")
    for name, seconds in used_s.items():
        costs = f"{seconds / 60 / minutes:7.1%} of a core{1e6 * seconds / count:7.1f} µs"
        print(f"{name:<12}{memory_mb[name]:6.0f} MB{costs} a device-minute")
    missed = replay.clock.missed + sum(
        after[party]["counters"]["missed_ticks"] - before[party]["counters"]["missed_ticks"]
        for party in pages
    )
    print(f"ticks missed: {missed}; load average: {psutil.getloadavg()[0]:.1f}")
    return Result(missed, 1e6 * (used_s["aggregator"] + used_s.get("intake", 0)) / count)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--devices", type=int, default=100_000)
    parser.add_argument("--intakes", type=int, default=2)
    parser.add_argument("--nodes", type=int, default=1, choices=(1, 3))
    parser.add_argument("--minutes", type=float, default=3)
    options = parser.parse_args()
    results = []
    for devices in (options.devices // 4, options.devices):
        with scratch_folder() as folder:
            work = run(devices, options.intakes, options.nodes, options.minutes, folder)
            results.append(asyncio.run(work))
    missed = sum(result.missed for result in results)
    growth = results[1].device_minute_us / results[0].device_minute_us
    met = [
        verdict("ticks missed, by any part", str(missed), "0", missed == 0),
        verdict(
            "cost of a device, large over small", f"{growth:.2f}", "< 1.25", growth < MAX_GROWTH
        ),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
