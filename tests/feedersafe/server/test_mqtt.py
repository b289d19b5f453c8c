import asyncio
from dataclasses import replace

import psutil
import pytest

from broker.deployment import temporary_deployment
from broker.running import start_broker
from feedersafe.server.credentials import Credentials
from feedersafe.server.mqtt import MAX_WAITING_BATCHES, Connection
from feedersafe.system.processes import free_port


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def with_broker(test, tls=False):
    async def run(deployment):
        async with start_broker(deployment) as broker:
            await test(deployment.credentials, broker)

    with temporary_deployment({"f": []}, tls=tls) as deployment:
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


def test_a_forbidden_subscription_and_a_wrong_password_are_named():
    async def test(login, broker):
        async with Connection(login("grid"), ["fs/weather"]).kept() as connection:
            await until(lambda: connection.failure)
        assert "does not let this user read fs/weather" in connection.failure
        assert not connection.refused
        async with Connection(replace(login("grid"), password="wrong")).kept() as connection:
            await until(lambda: connection.refused)
        assert "refused the login" in connection.failure

    with_broker(test)


def test_writes_to_a_frozen_broker_are_dropped_and_not_queued_for_ever():
    async def test(login, broker):
        async with Connection(login("grid"), keepalive_s=600).kept() as connection:
            await until(connection.ready.is_set)
            psutil.Process(broker.pid).suspend()
            for _ in range(MAX_WAITING_BATCHES + 200):
                connection.publish("fs/signal", bytes(500_000))
                await asyncio.sleep(0.001)
            assert connection.unsent > 100

    with_broker(test)


def test_a_burst_over_tls_is_read_to_its_end_and_a_logout_sends_what_waits_but_no_will():
    async def test(login, broker):
        heard = []
        reader = Connection(login("aggregator"), ["fs/signal"], lambda *m: heard.append(m[1]))
        batch = [b"%d" % number for number in range(1234)]
        async with reader.kept():
            for payloads in (batch, [b"last"]):
                async with Connection(login("grid"), will=("fs/signal", b"will")).kept() as writer:
                    await until(lambda: reader.ready.is_set() and writer.ready.is_set())
                    for payload in payloads:
                        writer.publish("fs/signal", payload)
                await until(lambda: payloads[-1] in heard)  # noqa: B023
        assert heard == [*batch, b"last"]

    with_broker(test, tls=True)


def test_a_fault_in_the_receiver_costs_the_connection_and_releases_the_will():
    async def test(login, broker):
        heard = []
        reader = Connection(login("aggregator"), ["fs/signal"], lambda *m: heard.append(m[1]))
        will = "fs/signal", b"will"
        faulty = Connection(login("simulator"), ["fs/clock"], lambda *_: 1 / 0, will=will)
        causes = []
        faulty.on_loss = lambda: causes.append(faulty.failure)
        async with reader.kept(), faulty.kept():
            await until(lambda: reader.ready.is_set() and faulty.ready.is_set())
            faulty.publish("fs/clock", b"any")
            await until(lambda: heard == [b"will"] and faulty.ready.is_set())
        assert "ZeroDivisionError" in causes[0]

    with_broker(test)


@pytest.mark.parametrize("accepts", [False, True])
def test_a_broker_that_falls_silent_is_hung_up_on(accepts):
    async def test():
        hung_up = asyncio.Event()

        async def serve(reader, writer):
            await reader.read(1)
            writer.write(b"\x20\x02\0\0" if accepts else b"")
            await reader.read()
            writer.close()
            hung_up.set()

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            login = Credentials(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}", "a", "b")
            async with Connection(login, keepalive_s=1).kept() as connection:
                await until(lambda: hung_up.is_set() and connection.failure)
        assert connection.failure == "no answer from the broker"
        assert bool(connection.connections) == accepts

    asyncio.run(test())
