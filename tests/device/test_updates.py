"""What a board does with updates, sound or not. Each test boots `main.py`."""

import json
import ssl

import pytest

from device import VERSION
from feedersafe.firmware.signing import sign_login
from tests.device import servers
from tests.device.certificates import write_certificates
from tests.device.updating import NEXT, key, next_version, public_key, send, status
from tests.device.world import QUICK, scenario

NEVER_CONNECTS = """
import socket
sys.modules["socket"] = type("Socket", (), {"getaddrinfo": None})
"""


async def start(world, **changes):
    world.configure(update_key=public_key(), protection=QUICK, **changes)
    await world.power_on()
    await world.online()


async def standing(world):
    answer = await status(world)
    return answer["version"], answer["state"]


async def still_cools(world):
    world.room_c = 26
    await world.until(lambda: world.board.relay_level, 10)


@scenario
async def test_update_waits_for_the_compressor_and_stays_once_it_has_reconnected(world):
    await start(world)
    await still_cools(world)
    assert await send(world, next_version()) == "installed"
    await world.wait_s(60)
    assert not world.resets
    world.room_c = 23
    await world.until(lambda: world.resets, 30)
    await world.online()
    assert await standing(world) == (NEXT, "trial")
    assert await send(world, next_version(version=NEXT + 1)) == "trial"
    await world.wait_s(62)
    assert await standing(world) == (NEXT, "idle")
    await world.step(700_000)
    await world.cut_power()
    await world.power_on()
    await world.online()
    assert (await standing(world), world.resets) == ((NEXT, "idle"), 1)
    await still_cools(world)


@pytest.mark.parametrize("flaw", ["does not load", "never connects", "loses power"])
@scenario
async def test_trial_that_fails_falls_back(world, flaw):
    await start(world)
    addition = {"does not load": "\n1 // 0", "never connects": NEVER_CONNECTS}.get(flaw, "")
    assert await send(world, next_version(addition)) == "installed"
    await world.until(lambda: world.resets, 10)
    if flaw == "never connects":
        await still_cools(world)
        await world.step(500_000)
        await world.until(lambda: world.resets == 2, 100)
    elif flaw == "loses power":
        await world.wait_s(20)
        await world.cut_power()
        await world.power_on()
    await world.online()
    assert await standing(world) == (VERSION, "fell back")
    await still_cools(world)


@scenario
async def test_update_that_is_forged_old_damaged_or_anothers_changes_nothing(world):
    await start(world)
    sound = next_version()
    await world.wait_s(6)
    before = sorted(world.folder.rglob("*"))
    for update, cause in (
        (next_version(signer="broker")[:4000], "signature"),
        (sound[:386] + b"\x09" + sound[387:4000], "signature"),
        (bytes(500), "signature"),
        (next_version(version=VERSION)[:4000], "no newer"),
        (sound[:-1] + bytes([sound[-1] ^ 1]), "not what was signed"),
        (sign_login(key(), "another", 1, {"password": "x"}), "signature"),
        (sign_login(key(), "d", 0, {"password": "x"}), "no newer"),
        (sign_login(key(), "d", 1, {"fallbacks": "no-port"}), "broker.fallbacks must"),
        (sign_login(key(), "d", 1, {"ca": "-----BEGIN CERTIFICATE-----\nAAAA"}), "invalid cert"),
    ):
        state = await send(world, update)
        assert state.startswith("refused")
        assert cause in state
    assert sorted(world.folder.rglob("*")) == before
    assert await send(world, sound[:4000]) == "receiving"
    await world.wait_s(125)
    assert await standing(world) == (VERSION, "idle")
    await still_cools(world)
    assert not world.resets


@scenario
async def test_new_authority_and_host_wait_through_a_power_cut_until_they_work(world, tmp_path):
    await start(world)
    ca = write_certificates(tmp_path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    moved = await servers.Broker().start(context)
    moved.refusal = 5
    change = {"ca": ca, "host": servers.HOST, "port": moved.port, "fallbacks": None}
    assert await send(world, sign_login(key(), "d", 1, change)) == "stored"
    await world.cut_power()
    await world.power_on()
    await world.online(within_s=90)
    assert (await status(world))["waiting"] == sorted(change)
    world.broker.server.close()
    world.broker.hang_up()
    moved.refusal, world.broker = 0, moved
    await world.online(within_s=120)
    assert (await status(world))["waiting"] == []
    kept = json.loads((world.folder / "settings.json").read_text())["broker"]
    assert (kept["ca"], kept["port"], kept["password"]) == (ca, moved.port, "pw")


@scenario
async def test_board_tries_every_node_of_a_cluster(world, tmp_path):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(world.folder / "server.pem", world.folder / "server.key")
    nodes = [await servers.Broker().start(context) for _ in range(2)]
    await start(world, broker={"fallbacks": " ".join(f"{servers.HOST}:{n.port}" for n in nodes)})
    for node in nodes:
        world.broker.server.close()
        world.broker.hang_up()
        world.broker = node
        await world.online(within_s=30)
