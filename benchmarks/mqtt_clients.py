"""The servers' MQTT connection beside aiomqtt, on the embedded broker.

    python -m benchmarks.mqtt_clients [--messages 5000] [--rounds 5]

Each client sends one tick's burst of commands, and takes in one burst of reports. Times are
processor time, and the least of the rounds. It has no target.
"""

import argparse
import asyncio
import time
from collections.abc import Awaitable, Callable

import aiomqtt

from broker.deployment import temporary_deployment
from broker.running import start_broker
from feedersafe.server.credentials import Credentials
from feedersafe.server.mqtt import Connection

COMMAND, REPORT = bytes(7), bytes(31)
# One login stands in for the fleet, on a topic that it may write and the aggregator may read.
HEARD = "fs/signal"


async def least_us(work: Callable[[], Awaitable[float]], options: argparse.Namespace) -> float:
    """Per message. `work` gives the processor's clock at the start of what is to be timed."""
    times_s = []
    for _ in range(options.rounds):
        began = await work()
        times_s.append(time.process_time() - began)
        await asyncio.sleep(0.5)
    return 1e6 * min(times_s) / options.messages


async def report_burst(fleet: Connection, count: int) -> float:
    for _ in range(count):
        fleet.publish(HEARD, REPORT)
    await asyncio.sleep(0)
    return time.process_time()


async def measure_ours(login: Credentials, fleet: Connection, options: argparse.Namespace) -> None:
    heard: list[bytes] = []
    all_heard = asyncio.Event()

    def receive(_topic: str, payload: bytes, _retained: bool) -> None:
        heard.append(payload)
        if len(heard) % options.messages == 0:
            all_heard.set()

    async def send() -> float:
        began = time.process_time()
        for n in range(options.messages):
            connection.publish(f"fs/f1/command/d{n}", COMMAND)
        await asyncio.sleep(0)
        return began

    async def take() -> float:
        all_heard.clear()
        began = await report_burst(fleet, options.messages)
        await all_heard.wait()
        return began

    async with Connection(login, [HEARD], receive).kept() as connection:
        await connection.ready.wait()
        print(f"ours, sending: {await least_us(send, options):.0f} µs a message")
        print(f"ours, receiving: {await least_us(take, options):.0f} µs a message, with no queue")
        assert not connection.unsent


async def measure_aiomqtt(
    login: Credentials, fleet: Connection, options: argparse.Namespace
) -> None:
    host, port, _ = login.addresses[0]
    topics, queued = [f"fs/f1/command/d{n}" for n in range(options.messages)], 0

    async def send_in_turn() -> float:
        began = time.process_time()
        for topic in topics:
            await client.publish(topic, COMMAND)
        return began

    async def send_together() -> float:
        began = time.process_time()
        await asyncio.gather(*(client.publish(topic, COMMAND) for topic in topics))
        return began

    async def take() -> float:
        nonlocal queued
        began = await report_burst(fleet, options.messages)
        for _ in range(options.messages):
            await anext(client.messages)
            queued = max(queued, len(client.messages))
        return began

    client = aiomqtt.Client(
        host, port, username=login.user, password=login.password, identifier=login.user
    )
    client.pending_calls_threshold = options.messages
    async with client:
        await client.subscribe(HEARD)
        for name, send in (("one at a time", send_in_turn), ("gathered", send_together)):
            print(f"aiomqtt, sending {name}: {await least_us(send, options):.0f} µs a message")
        taking_us = await least_us(take, options)
        print(f"aiomqtt, receiving: {taking_us:.0f} µs a message, with up to {queued:,} queued")


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--messages", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with temporary_deployment({"f1": []}) as deployment:
        async with (
            start_broker(deployment),
            Connection(deployment.credentials("grid")).kept() as fleet,
        ):
            await fleet.ready.wait()
            for measure in (measure_ours, measure_aiomqtt):
                await measure(deployment.credentials("aggregator"), fleet, options)


if __name__ == "__main__":
    asyncio.run(main())
