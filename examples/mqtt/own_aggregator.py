"""An aggregator of your own, written with aiomqtt (`pip install aiomqtt`).

    python own_aggregator.py deployment/credentials/aggregator.toml BASELINE_KW ASSIGNED_KW [TICK_S]

In each tick it switches the homes that are nearest to switching anyway, until the fleet's power is
near baseline - assigned * signal. It is for a cooling fleet, and knows each home only by its last
report. The messages are in docs/protocol.md.
"""

import asyncio
import itertools
import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import aiomqtt

from device import wire
from feedersafe.server.credentials import read_credentials

#: The operator suspends an aggregator that moves the fleet faster than its contract allows.
MAX_SWITCHES_PER_TICK = 1


class Home(NamedTuple):
    on: bool
    power_kw: float
    #: 0 at the cold end of its deadband, and 1 at the warm end.
    warmth: float
    #: From this tick on it would obey, unless the operator holds it.
    unlocked_tick: int
    held: bool


def read_report(payload: bytes) -> Home:
    _, tick, fields = wire.decode(payload)
    temperature, low, high, _, _, rated_w, _, wait_s, flags, hold, *_ = fields
    on = bool(flags & wire.RUNNING)
    obeys = flags & wire.LEASED and not flags & wire.OPTED_OUT
    held = not obeys or bool(hold & (wire.NO_OFF if on else wire.NO_ON))
    return Home(on, rated_w / 1000, (temperature - low) / (high - low), tick + wait_s // 2, held)


class Aggregator:
    def __init__(self, baseline_kw: float, assigned_kw: float) -> None:
        self.baseline_kw, self.assigned_kw = baseline_kw, assigned_kw
        self.target_kw: float | None = None
        #: By the topic on which each takes commands.
        self.homes: dict[str, Home] = {}

    async def listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if message.topic.matches("fs/signal"):
                signal = json.loads(message.payload)["signal"]
                self.target_kw = self.baseline_kw - self.assigned_kw * signal
                continue
            try:
                home = read_report(message.payload)
            except (ValueError, ZeroDivisionError):
                continue  # One broken device must not stop the fleet.
            self.homes[message.topic.value.replace("/report/", "/command/")] = home

    def choose(self, tick: int) -> list[str]:
        """The homes to switch."""
        if self.target_kw is None:
            return []
        error_kw = self.target_kw - sum(home.power_kw for home in self.homes.values() if home.on)
        starting, chosen = error_kw > 0, []
        # The warmest homes start first, and the coldest stop first.
        for topic in sorted(self.homes, key=lambda t: self.homes[t].warmth, reverse=starting):
            home = self.homes[topic]
            free = home.on != starting and not home.held and home.unlocked_tick <= tick
            if free and abs(error_kw) > home.power_kw / 2 and (error_kw > 0) == starting:
                chosen.append(topic)
                error_kw -= home.power_kw if starting else -home.power_kw
        return chosen[:MAX_SWITCHES_PER_TICK]

    async def command(self, client: aiomqtt.Client, tick_s: float) -> None:
        delay_s = tick_s * wire.AGGREGATOR_AT_MS / wire.TICK_MS
        for count in itertools.count():
            await asyncio.sleep(tick_s - (time.time() - delay_s) % tick_s)
            tick = int(time.time() / tick_s) % 2**32
            if count == 0:
                # Every device then reports at once, and not only within the next minute.
                await client.publish("fs/broadcast", wire.encode(wire.ROLL_CALL, tick))
            for topic in self.choose(tick):
                home = self.homes[topic]
                switch = wire.OFF if home.on else wire.ON
                await client.publish(topic, wire.encode(wire.COMMAND, tick, switch))
                # It is asked again only after its next report, which shows whether it obeyed.
                self.homes[topic] = home._replace(held=True)


async def main(
    credentials: Path, baseline_kw: float, assigned_kw: float, tick_s: float = 2
) -> None:
    login = read_credentials(credentials)
    host, port, _ = login.addresses[0]
    while True:
        aggregator = Aggregator(baseline_kw, assigned_kw)
        # The broker wants the client id to be the user's name.
        client = aiomqtt.Client(
            host,
            port,
            username=login.user,
            password=login.password,
            identifier=login.user,
            tls_context=login.tls_context(),
        )
        try:
            async with client, asyncio.TaskGroup() as tasks:
                await client.subscribe([("fs/signal", 0), ("fs/+/report/+", 0)])
                tasks.create_task(aggregator.listen(client))
                tasks.create_task(aggregator.command(client, tick_s))
        except* aiomqtt.MqttError as errors:
            print("broker:", errors.exceptions[0], file=sys.stderr)
            await asyncio.sleep(2)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), *map(float, sys.argv[2:])))
