import asyncio
import json
import os
import signal
import socket
import ssl
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from broker.certificates import Certificates
from broker.deployment import Deployment, temporary_deployment
from broker.running import start_broker, start_cluster
from feedersafe.errors import RunError
from tests.broker.client import (
    Client,
    carries,
    connect_when_admitted,
    in_event_loop,
    is_refused,
    until,
)
from tests.feedersafe.system.test_processes import is_gone

FEEDERS = {"north": ["ann", "bob"]}


async def listening_operator(deployment, **options):
    operator = await connect_when_admitted(deployment.credentials("operator@north"), **options)
    await operator.subscribe("fs/north/report/+")
    return operator


@in_event_loop
async def test_devices_are_added_replaced_and_revoked_while_it_runs(engine):
    with temporary_deployment(FEEDERS, engine=engine, tls=True) as deployment:
        async with start_broker(deployment):
            operator = await listening_operator(deployment)
            bob = await Client.connect(deployment.credentials("bob"))
            elsewhere = Deployment(deployment.folder)

            (home,) = elsewhere.add_devices("north", ["new"])
            device, occupant = [await connect_when_admitted(one) for one in home]
            assert await carries(device, operator, "fs/north/report/new")

            (second,) = elsewhere.add_devices("north", ["new"], replace=True)
            await asyncio.gather(device.closed(), occupant.closed())
            assert await is_refused(home.device)
            device, occupant = [await connect_when_admitted(one) for one in second]

            assert elsewhere.revoke(["new"]) == ["new", "occupant@new"]
            await asyncio.gather(device.closed(), occupant.closed())
            assert await is_refused(second.device) and await is_refused(second.occupant)
            assert await carries(bob, operator, "fs/north/report/bob")


@in_event_loop
async def test_a_damaged_list_of_users_leaves_the_last_good_one_in_force():
    with temporary_deployment(FEEDERS) as deployment:
        async with start_broker(deployment) as broker:
            deployment.accounts_file.write_text("{")
            await until(lambda: "is damaged" in broker.log_file.read_text())
            assert not await is_refused(deployment.credentials("ann"))


@in_event_loop
async def test_tls_is_required_and_checked(engine, tmp_path):
    stranger = Certificates(tmp_path)
    stranger.make_authority()
    with temporary_deployment(FEEDERS, engine=engine, tls=True) as deployment:
        ann = deployment.credentials("ann")
        async with start_broker(deployment) as broker:
            assert not await is_refused(ann)
            assert await is_refused(replace(ann, url=ann.url.replace("mqtts", "mqtt")))
            with pytest.raises(ssl.SSLCertVerificationError):
                await Client.connect(replace(ann, ca_file=stranger.ca_file))
            deployment.certificates.issue_server(["broker.example"])
            await broker.restart()
            with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
                await Client.connect(ann)


@in_event_loop
async def test_a_killed_broker_is_noticed_and_restarts_on_its_port(engine):
    with temporary_deployment(FEEDERS, engine=engine) as deployment:
        async with start_broker(deployment) as broker:
            before = await listening_operator(deployment)
            os.kill(broker.pid, signal.SIGKILL)
            with pytest.raises(RunError, match="signal 9"):
                await broker.watch()
            await before.closed()
            await broker.restart()
            ann = await Client.connect(deployment.credentials("ann"))
            assert await carries(ann, await listening_operator(deployment), "fs/north/report/ann")
    assert all(map(is_gone, broker.pids))
    assert not deployment.folder.exists() and not broker.log_file.parent.exists()


@in_event_loop
async def test_a_port_in_use_is_named():
    with temporary_deployment(FEEDERS) as deployment:
        port = deployment.settings.nodes[0].port
        with socket.create_server(("127.0.0.1", port)), pytest.raises(RunError, match=str(port)):
            async with start_broker(deployment):
                pass


@in_event_loop
async def test_the_engines_own_listener_is_on_loopback_and_refuses_clients():
    with temporary_deployment(FEEDERS) as deployment:
        async with start_broker(deployment) as broker:
            sockets = [s for pid in broker.pids for s in psutil.Process(pid).net_connections()]
            listeners = {s.laddr for s in sockets if s.status == psutil.CONN_LISTEN}
            (other,) = listeners - {
                (broker.host, broker.port),
                deployment.settings.home_addresses[0][:2],
            }
            assert other.ip == "127.0.0.1"
            for login in ({}, {"user": "ann", "pass": deployment.credentials("ann").password}):
                reader, writer = await asyncio.open_connection(*other)
                writer.write(f"CONNECT {json.dumps(login)}\r\nPING\r\n".encode())
                answer = await asyncio.wait_for(reader.read(), 60)
                assert b"Authorization Violation" in answer and b"PONG" not in answer
                writer.close()


PARENT = """
import asyncio, json
from broker.deployment import temporary_deployment
from broker.running import start_broker

async def main():
    with temporary_deployment({"north": []}) as deployment:
        async with start_broker(deployment) as broker:
            folders = [str(deployment.folder), str(broker.log_file.parent)]
            print(json.dumps([broker.pids, folders]), flush=True)
            await asyncio.sleep(120)

asyncio.run(main())
"""


@in_event_loop
async def test_nothing_outlives_a_parent_that_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        pids, folders = json.loads(parent.stdout.readline())
        family = [child.pid for child in psutil.Process(parent.pid).children(recursive=True)]
        parent.kill()
    assert set(pids) < set(family)
    await until(lambda: all(map(is_gone, family)))
    assert not any(Path(folder).exists() for folder in folders)


@in_event_loop
async def test_a_cluster_keeps_its_rules_and_survives_the_loss_of_a_node():
    async def relays(writer, reader, topic):
        reader.messages.clear()
        async with asyncio.timeout(60):
            while not reader.messages:  # A subscription takes a moment to reach the other nodes.
                await writer.publish(topic, "hello")
                await asyncio.sleep(0.05)
        return {topic for topic, _ in reader.messages}

    with temporary_deployment(FEEDERS, nodes=3, tls=True) as deployment:
        async with start_cluster(deployment) as (first, second, third):
            ann_login, bob_login = deployment.credentials("ann"), deployment.credentials("bob")
            assert {ann_login.url, *ann_login.fallback_urls} == {first.url, second.url, third.url}
            operator = await listening_operator(deployment, url=first.url)
            ann = await connect_when_admitted(ann_login, url=second.url)
            bob = await connect_when_admitted(bob_login, url=third.url)
            assert await is_refused(bob_login, client_id="ann", url=first.url)
            assert await relays(ann, operator, "fs/north/report/ann") == {"fs/north/report/ann"}

            # The node that restarts below can rejoin only if the others have taken this up.
            deployment.add_authority()
            deployment.switch_authority()
            await until(
                lambda: all("Reloaded server" in n.log_file.read_text() for n in (first, third))
            )

            await second.stop()
            await ann.closed()
            assert "fs/north/report/bob" in await relays(bob, operator, "fs/north/report/bob")
            ann = await connect_when_admitted(ann_login, url=third.url)
            assert "fs/north/report/ann" in await relays(ann, operator, "fs/north/report/ann")

            await second.restart()
            deployment.revoke(["ann"])
            await ann.closed()
            assert await is_refused(ann_login, url=second.url)
