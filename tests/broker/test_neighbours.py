"""What one client can do to the others, and how Home Assistant finds its own home alone."""

import asyncio
import ssl
from contextlib import suppress
from dataclasses import replace

import pytest
import tomli_w

from broker.access import Party, Role
from broker.deployment import Deployment, temporary_deployment
from broker.engines.nats_store import MAX_RETAINED_BYTES
from broker.engines.rate_limiter import FIRST_BAR_S, Allowances, RateLimiter
from broker.running import start_broker
from feedersafe.errors import InputError
from tests.broker.client import (
    Client,
    carries,
    connect_when_admitted,
    in_event_loop,
    is_refused,
    until,
)

FEEDERS = {"north": ["ann", "bob", "cat"]}
MEGABYTE = "x" * 1_000_000


async def connect(deployment, *users):
    return [await connect_when_admitted(deployment.credentials(user)) for user in users]


@in_event_loop
async def test_whoever_floods_is_barred_and_the_others_go_on(engine):
    with temporary_deployment(FEEDERS, engine=engine) as deployment:
        async with start_broker(deployment) as broker:
            operator, cat = await connect(deployment, "operator@north", "cat")
            # At the main port, since the occupants' own takes no large packet at all.
            occupant = await Client.connect(deployment.credentials("occupant@ann"), url=broker.url)
            await operator.subscribe("fs/north/report/bob")
            # One sends its flood and is gone at once. Its target is not to blame for receiving it.
            (bob,) = await connect(deployment, "bob")
            await bob.subscribe("fs/north/home/bob/set/+")
            hasty = await Client.connect(deployment.credentials("occupant@bob"), url=broker.url)
            await hasty.publish("fs/north/home/bob/set/mode", MEGABYTE)
            await hasty.leave()
            await until(lambda: bob.messages)
            await bob.leave()
            with suppress(ConnectionError):
                for _ in range(3000):
                    await cat.publish("fs/north/report/cat", "")
                for _ in range(600):
                    await occupant.publish("fs/north/home/ann/set/mode", MEGABYTE, retain=True)
                    await occupant.sync()
            await asyncio.gather(occupant.closed(), cat.closed())
            await until(lambda: broker.barred() == ["cat", "occupant@ann", "occupant@bob"])
            assert await is_refused(deployment.credentials("occupant@ann"))
            _, bob = await connect(deployment, "ann", "bob")
            assert await carries(bob, operator, "fs/north/report/bob")
            assert "PUBLISH" not in broker.log_file.read_text()


@in_event_loop
async def test_the_embedded_store_is_in_the_folder_and_nobody_can_fill_it():
    with temporary_deployment(FEEDERS) as deployment:
        # With allowances out of the way, so that the store's own bounds are what is tried.
        wide = {"home_bytes_per_s": 10**12, "max_store_bytes": 2**27}
        settings = deployment.settings.model_dump(exclude_none=True) | wide
        (deployment.folder / "broker.toml").write_text(tomli_w.dumps(settings))
        async with start_broker(Deployment(deployment.folder)) as broker:
            (ann,) = await connect(deployment, "ann")
            sleeper = await Client.connect(deployment.credentials("occupant@ann"), clean=False)
            await sleeper.subscribe("fs/north/home/ann/state", qos=1)
            await sleeper.leave()
            for _ in range(140):
                await ann.publish("fs/north/home/ann/state", MEGABYTE, qos=1)
            await ann.publish("fs/north/status/ann", "x" * MAX_RETAINED_BYTES, retain=True)
            await ann.publish("homeassistant/climate/ann/config", "x" * 2000, retain=True)
            await ann.sync()
            files = (deployment.folder / "store").rglob("*")
            assert 2**20 < sum(path.stat().st_size for path in files) < 2**25

            direct = replace(deployment.credentials("occupant@ann"), url=broker.url)
            occupant = await Client.connect(direct)
            await occupant.subscribe("fs/north/status/ann")
            await occupant.subscribe("homeassistant/climate/ann/config")
            await until(lambda: occupant.messages)
            assert [len(text) for _, text in occupant.messages] == [2000]


def test_an_allowance_refills_and_a_bar_doubles():
    now_s = 0.0
    limiter, ann = (
        RateLimiter(Allowances(1000, 10**6), lambda: now_s),
        Party("ann", Role.DEVICE, "f", "ann"),
    )
    for now_s in range(100):  # noqa: B007
        assert not limiter.charge(ann, 1, 900)
    assert not limiter.charge(Party("grid", Role.GRID), 1, 10**6)
    now_s += 3600
    assert not limiter.charge(ann, 100, 3_000_000, over_s=3600)
    for bar_s in (FIRST_BAR_S, 2 * FIRST_BAR_S):
        assert limiter.charge(ann, 101, 0)
        now_s += bar_s - 1
        assert limiter.barred() == ["ann"]
        now_s += 2
        assert not limiter.is_barred("ann")


def test_released_names_still_import():
    from broker.engines.home_door import HomeDoor
    from broker.engines.warden import Warden

    assert (Warden, HomeDoor.__name__) == (RateLimiter, "HomeProxy")


@in_event_loop
async def test_home_assistant_connects_as_it_is_and_sees_its_own_home_alone(engine):
    with temporary_deployment(FEEDERS, engine=engine, tls=True) as deployment:
        async with start_broker(deployment):
            ann, bob = await connect(deployment, "ann", "bob")
            await ann.subscribe("fs/north/home/ann/set/+")
            for name, device in (("bob", bob), ("ann", ann)):
                await device.publish(
                    f"homeassistant/climate/{name}/config", name, retain=True, qos=1
                )
            login, will = (
                deployment.credentials("occupant@ann"),
                ("homeassistant/status", "offline"),
            )
            assert await is_refused(replace(login, password="wrong"))
            home = await Client.connect(login, client_id="4EbYyXOpiHGk", will=will)
            await home.publish("homeassistant/status", "online")
            for one in ("light/+/config", "climate/+/+/config", "climate/+/config", "status"):
                assert await home.subscribe(f"homeassistant/{one}")
            await until(lambda: home.messages)
            assert home.messages == [("homeassistant/climate/ann/config", "ann")]

            for one in ("fs/#", "fs/+/home/+/state"):
                assert await home.subscribe(one)
            assert not await carries(bob, home, "fs/north/home/bob/state")
            assert not await carries(ann, home, "fs/north/report/ann")
            await home.unsubscribe("fs/#")
            assert await carries(ann, home, "fs/north/home/ann/state")
            assert not await carries(ann, home, "fs/north/status/ann")
            assert await carries(home, ann, "fs/north/home/ann/set/mode")


@in_event_loop
async def test_the_shared_weather_is_a_utilitys_only_while_there_is_one_feeder(engine):
    with temporary_deployment(FEEDERS, engine=engine) as deployment:
        async with start_broker(deployment):
            utility, aggregator = await connect(deployment, "utility@north", "aggregator")
            await aggregator.subscribe("fs/weather")
            assert await carries(utility, aggregator, "fs/weather")
            deployment.add_feeder("south")
            _, utility = await connect(deployment, "utility@south", "utility@north")
            assert not await carries(utility, aggregator, "fs/weather")


@in_event_loop
async def test_scada_and_the_meter_system_both_publish_for_one_feeder(engine):
    with temporary_deployment(FEEDERS, engine=engine) as deployment:
        deployment.add_feeder("south")
        deployment.add_utility("north", "ami")
        async with start_broker(deployment):
            users = "utility@north", "utility@north@ami", "operator@north", "operator@south"
            scada, meters, north, south = await connect(deployment, *users)
            await north.subscribe("fs/north/measurements")
            await south.subscribe("fs/south/measurements")
            for system in (scada, meters, scada):
                assert await carries(system, north, "fs/north/measurements")
            assert not await carries(meters, south, "fs/south/measurements")


@in_event_loop
async def test_passwords_and_the_authority_are_replaced_and_nobody_is_cut_off(engine, tmp_path):
    with temporary_deployment(FEEDERS, engine=engine, tls=True) as deployment:
        async with start_broker(deployment):
            users = "operator@north", "ann", "occupant@ann"
            operator, ann, occupant = await connect(deployment, *users)
            await operator.subscribe("fs/north/report/+")
            await occupant.subscribe("fs/#")

            old, party = deployment.credentials("grid"), deployment.party_named("grid")
            grid = await Client.connect(old)
            (new,) = deployment.add_parties([party], replace=True, overlap=True)
            await connect(
                deployment, *(h.device.user for h in deployment.add_devices("north", ["x"]))
            )
            await grid.sync()
            assert not await is_refused(old)
            grid = await connect_when_admitted(new)
            with pytest.raises(InputError, match="retire the old one first"):
                deployment.add_parties([party], replace=True, overlap=True)
            deployment.retire(["grid"])
            await connect(
                deployment, *(h.device.user for h in deployment.add_devices("north", ["y"]))
            )
            assert await is_refused(old)

            def trusting(name, user="bob"):
                (path := tmp_path / name).write_bytes(old.ca_file.read_bytes())
                return replace(deployment.credentials(user), ca_file=path)

            former = trusting("former")
            deployment.add_authority()
            both = trusting("both")
            assert not await is_refused(former) and not await is_refused(both)
            deployment.switch_authority()
            for user in ("cat", "occupant@cat"):
                await connect_when_admitted(trusting("latter", user))
            await connect_when_admitted(both)
            with pytest.raises(ssl.SSLCertVerificationError):
                await Client.connect(former)

            await grid.sync()
            assert await carries(ann, operator, "fs/north/report/ann")
            assert await carries(ann, occupant, "fs/north/status/ann")
            assert not await carries(ann, operator, "fs/north/report/bob")
