"""Every party against every kind of topic, on both brokers, judged by what is delivered."""

import asyncio
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import pytest

from broker.access import Party, Role
from broker.deployment import temporary_deployment
from broker.running import start_broker
from tests.broker.client import Client, RefusedError, carries, in_event_loop, is_refused, until

FEEDERS = {"north": ["ann", "bob"], "south": ["cat"]}
DEVICES = {"ann", "bob", "cat"}
# `aggregator` has the stack role, and `blind` the role of the trackers that only broadcast.
AGGREGATORS = {"aggregator", "blind"}
OPERATORS = {"operator@north", "operator@south"}
UTILITIES = {"utility@north", "utility@south"}
SERVERS = {"metering", "intake@a", *AGGREGATORS, *OPERATORS}
DISPATCHER = "dispatcher@north@dee"
USERS = {"grid", "simulator", *SERVERS, *UTILITIES, *DEVICES, *(f"occupant@{d}" for d in DEVICES)}
USERS |= {"updater", "weather@all", DISPATCHER}


def _table():
    """Topic, writers, readers: the design, spelt out apart from the rules that it checks."""
    yield "fs/signal", {"grid", "simulator"}, AGGREGATORS
    yield "fs/schedule", {"grid"}, AGGREGATORS
    yield "fs/offer", AGGREGATORS, {"grid"}
    yield "fs/total", {"metering"}, AGGREGATORS
    yield "fs/weather", {"simulator", "weather@all"}, {"metering", *AGGREGATORS, *OPERATORS}
    yield "fs/intake/intake@a", {"intake@a"}, {"aggregator"}
    yield f"fs/north/dispatch/{DISPATCHER}", {DISPATCHER}, {"operator@north"}
    yield f"fs/south/dispatch/{DISPATCHER}", set(), {"operator@south"}
    yield f"fs/north/answer/{DISPATCHER}", {"operator@north"}, {DISPATCHER}
    yield "fs/broadcast", AGGREGATORS, DEVICES
    yield "fs/update", {"updater"}, DEVICES
    yield "fs/clock", {"simulator"}, {"simulator", *DEVICES, *SERVERS}
    for server in SERVERS:
        yield f"fs/lockstep/step/{server}", {"simulator"}, {"simulator", server}
        yield f"fs/lockstep/done/{server}", {"simulator", server}, {"simulator"}
        yield f"fs/peers/{server}", {server}, {server}
    for feeder, devices in FEEDERS.items():
        base, operator = f"fs/{feeder}", f"operator@{feeder}"
        yield f"{base}/measurements", {f"utility@{feeder}", "simulator"}, {operator}
        yield (
            f"{base}/weather",
            {f"utility@{feeder}", "simulator"},
            {operator, "metering", *AGGREGATORS},
        )
        yield f"{base}/summary", {operator}, AGGREGATORS
        yield f"{base}/lease", {operator}, set(devices)
        for name in devices:
            occupant = f"occupant@{name}"
            readers = {operator, "aggregator", "intake@a"}
            yield f"{base}/report/{name}", {name}, {*readers, "simulator"}
            yield f"{base}/power/{name}", {name}, {"metering"}
            yield f"{base}/status/{name}", {name}, {*readers, "metering", occupant}
            yield f"{base}/order/{name}", {operator}, {name}
            yield f"{base}/command/{name}", {"aggregator"}, {name}
            yield f"{base}/update/{name}", {"updater"}, {name}
            yield f"{base}/version/{name}", {name}, {"updater"}
            yield f"homeassistant/sensor/{name}/power/config", {name}, {occupant}
            yield f"{base}/home/{name}/state", {name}, {occupant}
            yield f"{base}/home/{name}/set/mode", {occupant}, {name}
            for component in ("climate", "switch", "number"):
                yield f"homeassistant/{component}/{name}/config", {name}, {occupant}
    yield "fs/south/report/ann", set(), set()  # A device cannot claim another feeder.
    yield "fs/north/home/ann/set/invented", set(), set()
    yield "fs/other", set(), set()
    yield "elsewhere", set(), set()


TABLE = {topic: (writers, readers) for topic, writers, readers in _table()}
ALLOWED = {
    (writer, topic, reader)
    for topic, (writers, readers) in TABLE.items()
    for writer in writers
    for reader in readers
}
WILDCARDS = [
    *(
        "#",
        "+/#",
        "fs/#",
        "+/+",
        "+/+/+",
        "+/+/+/+",
        "fs/north/#",
        "fs/+/report/+",
        "fs/+/report/#",
    ),
    *(
        "fs/north/+/ann",
        "fs/+/command/+",
        "fs/+/home/#",
        "homeassistant/#",
        "fs/north/home/+/state",
    ),
    # Wildcards in NATS's own spelling, and each broker's own topics.
    *(">", "fs/>", "fs/*/report/*", "$SYS/#", "$MQTT/#", "$MQTT/msgs/#", "$JS/#"),
]


@asynccontextmanager
async def everyone(engine):
    with temporary_deployment(FEEDERS, engine=engine) as deployment:
        deployment.add_parties([Party("blind", Role.BROADCAST_AGGREGATOR)])
        deployment.add_parties([deployment.party_named(u) for u in ("weather@all", "updater")])
        deployment.add_dispatcher("north", "dee")
        deployment.add_intake("a")
        async with start_broker(deployment):
            yield deployment, {u: await Client.connect(deployment.credentials(u)) for u in USERS}


async def subscribe_all(clients, filters, qos=0):
    async def subscribe(client):
        for topic in filters:
            await client.subscribe(topic, qos)

    await asyncio.gather(*map(subscribe, clients.values()))


async def publish_all(clients, **options):
    async def publish(user, client):
        for topic in TABLE:
            await client.publish(topic, user, **options)
        await client.sync()

    await asyncio.gather(*(publish(*pair) for pair in clients.items()))


def delivered(clients):
    return {(text, topic, user) for user, c in clients.items() for topic, text in c.messages}


async def settled(clients, expected=frozenset()):
    """All that is delivered. What a broker stores first, or sends for the dead, takes a moment."""
    with suppress(TimeoutError):  # The caller's comparison shows what is missing.
        await until(lambda: delivered(clients) >= expected)
    await asyncio.gather(*(client.sync() for client in clients.values()))
    return delivered(clients)


@pytest.mark.parametrize("qos", [0, 1, 2])
@in_event_loop
async def test_messages_pass_from_a_topics_writers_to_its_readers_and_no_further(engine, qos):
    async with everyone(engine) as (_, clients):
        await subscribe_all(clients, TABLE, min(qos, 1))
        await publish_all(clients, qos=qos)
        assert await settled(clients, ALLOWED) == ALLOWED


@in_event_loop
async def test_wildcards_show_a_party_nothing_more(engine):
    async with everyone(engine) as (_, clients):
        await subscribe_all(clients, WILDCARDS)
        await publish_all(clients, retain=True)
        await subscribe_all(clients, WILDCARDS)
        seen = await settled(clients)
    assert seen <= ALLOWED
    assert ("cat", "fs/south/report/cat", "aggregator") in seen


@in_event_loop
async def test_retained_messages_obey_the_same_rules(engine):
    async with everyone(engine) as (_, clients):
        # One writer a topic goes first, so a refused message that was kept would replace its own.
        kept = {topic: min(writers) for topic, (writers, _) in TABLE.items() if writers}
        for topic, writer in kept.items():
            await clients[writer].publish(topic, writer, retain=True, qos=1)
        for user, client in clients.items():
            for topic in (topic for topic, (writers, _) in TABLE.items() if user not in writers):
                await client.publish(topic, user, retain=True)
            await client.sync()
        await subscribe_all(clients, TABLE)
        expected = {row for row in ALLOWED if kept[row[1]] == row[0]}
        assert await settled(clients, expected) == expected


@in_event_loop
async def test_wills_pass_only_where_their_owner_may_write(engine):
    async with everyone(engine) as (deployment, clients):
        await subscribe_all(clients, TABLE)
        # A connection has one will and a user one connection, so each party gets a twin per topic.
        # Some topics go by their writer's name, so there the user itself is tried.
        parties = {party.user: party for party in deployment.parties()}
        pairs = [(user, topic) for user in sorted(USERS) for topic in TABLE]
        named = [(user, topic) for user, topic in pairs if topic.endswith(f"/{user}")]
        own = [(u, topic) for u, topic in named if u in TABLE[topic][0] - DEVICES]
        pairs = sorted(set(pairs) - set(own), key=lambda pair: pair[0] in TABLE[pair[1]][0])
        deployment.save = lambda credentials: None
        twins = deployment.add_parties(
            [parties[user]._replace(user=f"twin{n}") for n, (user, _) in enumerate(pairs)]
        )
        async with asyncio.timeout(60):
            while await is_refused(twins[0]):
                await asyncio.sleep(0.05)

        async def die(credentials, user, topic):
            await (await Client.connect(credentials, will=(topic, user))).vanish()

        # Those that should be refused die first, so they have had longest to get through.
        for first in range(0, len(pairs), 50):
            batch = list(zip(twins, pairs, strict=True))[first : first + 50]
            await asyncio.gather(*(die(twin, *pair) for twin, pair in batch))
        by_twins = {row for row in ALLOWED if row[:2] not in own}
        assert await settled(clients, by_twins) == by_twins

        for user in {user for user, _ in own} & clients.keys():
            await clients.pop(user).leave()
        expected = {row for row in ALLOWED if row[2] in clients}
        # NATS has once lost the will of a login that came and went just after its last connection.
        for _ in range(2):
            for user, topic in own:
                await die(deployment.credentials(user), user, topic)
        assert await settled(clients, expected) == expected


@pytest.mark.parametrize("clean", [True, False])
@in_event_loop
async def test_a_device_that_takes_anothers_client_id_neither_evicts_it_nor_becomes_it(
    engine, clean
):
    async with everyone(engine) as (deployment, clients):
        operator, ann = clients["operator@north"], clients["ann"]
        await subscribe_all(clients, ["fs/north/order/ann", "fs/north/report/+"])
        for victim in ("ann", "operator@north"):
            try:
                bob = await Client.connect(
                    deployment.credentials("bob"), client_id=victim, clean=clean
                )
            except RefusedError:
                assert engine == "nats"  # Mosquitto admits him, as bob.
                continue
            assert not await carries(bob, operator, "fs/north/report/ann")
            assert not await carries(operator, bob, "fs/north/order/ann")
            await bob.leave()
        assert await carries(operator, ann, "fs/north/order/ann")
        assert await carries(ann, operator, "fs/north/report/ann")


@in_event_loop
async def test_nobody_gets_in_without_their_own_password(engine):
    async with everyone(engine) as (deployment, clients):
        ann, bob = deployment.credentials("ann"), deployment.credentials("bob")
        assert await is_refused(replace(ann, user=None), client_id="ann")
        for password in ("", bob.password, ann.password[:-1], ann.password + "é"):
            assert await is_refused(replace(ann, password=password))
        for user in ("nobody", "gatekeeper", "route", "probe@@0"):
            assert await is_refused(replace(ann, user=user))
        await clients["ann"].sync()


@in_event_loop
async def test_an_oversized_message_costs_its_sender_the_connection(engine):
    async with everyone(engine) as (deployment, clients):
        operator, limit = clients["operator@north"], deployment.settings.max_message_bytes
        await operator.subscribe("fs/north/report/+")
        await clients["ann"].publish("fs/north/report/ann", "x" * (limit + 1))
        await clients["ann"].closed()
        await clients["bob"].publish("fs/north/report/bob", "x" * (limit - 100))
        await until(lambda: operator.messages)
        assert [topic for topic, _ in operator.messages] == ["fs/north/report/bob"]
