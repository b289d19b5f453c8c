import asyncio
from dataclasses import replace

import psutil

from broker.deployment import temporary_deployment
from broker.running import start_broker
from feedersafe.server.mqtt import MAX_WAITING_WRITES, Connection
from feedersafe.system.processes import free_port


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def with_broker(test):
    async def run(deployment):
        async with start_broker(deployment) as broker:
            await test(deployment.credentials, broker)

    with temporary_deployment({"f": []}) as deployment:
        asyncio.run(run(deployment))


def test_a_batch_arrives_in_order_by_a_fallback_url_and_again_after_a_restart():
    async def test(login, broker):
        heard = []
        reader = Connection(login("aggregator"), ["fs/signal"], lambda *m: heard.append(m[1]))
        nowhere = f"mqtt://127.0.0.1:{free_port()}"
        writer = Connection(replace(login("grid"), url=nowhere, fallback_urls=(broker.url,)))
        batch = [b"%d" % number for number in range(2000)]
        async with reader.kept(), writer.kept():
            for connections in (1, 2):
                await until(lambda: reader.connections == writer.connections == connections)  # noqa: B023
                heard.clear()
                for payload in batch:
                    writer.publish("fs/signal", payload)
                await until(lambda: len(heard) == len(batch))
                assert heard == batch
                if connections == 1:
                    await broker.stop()
                    await until(lambda: not writer.ready.is_set())
                    writer.publish("fs/signal", b"would be stale")
                    await broker.restart()
        assert writer.unsent == 1

    with_broker(test)


def test_a_forbidden_subscription_is_named():
    async def test(login, broker):
        async with Connection(login("grid"), ["fs/weather"]).kept() as connection:
            await until(lambda: connection.failure)
        assert "does not let this user read fs/weather" in connection.failure

    with_broker(test)


def test_writes_to_a_frozen_broker_are_dropped_and_not_queued_for_ever():
    async def test(login, broker):
        async with Connection(login("grid"), keepalive_s=600).kept() as connection:
            await until(connection.ready.is_set)
            psutil.Process(broker.pid).suspend()
            for _ in range(MAX_WAITING_WRITES + 200):
                connection.publish("fs/signal", bytes(500_000))
                await asyncio.sleep(0.001)
            assert connection.unsent > 100

    with_broker(test)
