"""The commands that keep a fleet, through real brokers, with a board on real MicroPython."""

import asyncio
import contextlib
import itertools
import json
import os
import shutil
import subprocess

import pytest
from typer.testing import CliRunner

from broker.deployment import temporary_deployment
from broker.running import start_broker
from device import VERSION, settings
from feedersafe.errors import InputError, RunError
from feedersafe.firmware import bytecode, rollout, signing, updater
from feedersafe_cli.main import app
from tests.device import updating
from tests.device.servers import HOST
from tests.device.world import World, install
from tests.feedersafe.firmware.bench import HERE, MICROPYPATH, SETTINGS, put


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    path = tmp_path_factory.mktemp("keys") / "fleet.key"
    assert "fleet.key.pub" in run("device", "keygen", path)
    return path


@contextlib.asynccontextmanager
async def fleet(micropython, folder, engine, key):
    """Gives the deployment, and a way to run a command while the board `d` lives on."""

    async def command(*arguments):
        work = asyncio.create_task(asyncio.to_thread(run, "device", *arguments))
        while not work.done():
            await world.step(100)
            await asyncio.sleep(0.005)
        return await work

    install(folder)
    with temporary_deployment({"f": []}, tls=True, engine=engine) as deployment:
        run("broker", "issue", deployment.folder, "updater")
        run(
            "device",
            "provision",
            "d",
            "e",
            "--deployment",
            deployment.folder,
            "--update-key",
            f"{key}.pub",
        )
        async with start_broker(deployment), World(micropython, folder).serving() as world:
            provisioned = json.loads((deployment.folder / "devices/d/settings.json").read_text())
            world.configure(**provisioned)
            await world.power_on()
            await connections(world, 1)
            yield deployment, world, command


async def connections(world, count):
    while world.log.count("broker: connected\n") < count:
        await world.step(200)
        await asyncio.sleep(0.005)


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(rollout, "POLL_S", 0.1)
    monkeypatch.setattr(updater, "QUIET_S", 1)
    monkeypatch.setattr(updater, "ANSWER_S", 1.5)


def test_update_reaches_a_board_through_the_embedded_broker(micropython, key, tmp_path):
    source = shutil.copytree(bytecode.SOURCE, tmp_path / "source")
    updating.write_next_version(source)

    async def check():
        async with fleet(micropython, tmp_path, "nats", key) as (deployment, world, command):
            login = ("--credentials", deployment.credentials_file("updater"), "--key", key)
            update = ("update", *login, "--source", source)
            assert f"1 updated to version {updating.NEXT} ('d')" in await command(
                *update, "--share", 0.05
            )
            assert world.resets == 1
            with pytest.raises(RunError, match="1 of 2 boards"):
                await command(*update, "d", "e")
            assert await command("list", *login[:2]) == f"d  version {updating.NEXT}  idle\n"

    asyncio.run(asyncio.wait_for(check(), 240))


@pytest.mark.parametrize("engine", ["nats", "mosquitto"])
def test_new_password_reaches_a_board_which_is_never_shut_out(
    micropython, mosquitto, key, tmp_path, engine
):
    def password_in(folder):
        return json.loads((folder / "settings.json").read_text())["broker"]["password"]

    async def check():
        async with fleet(micropython, tmp_path, engine, key) as (deployment, world, command):
            old, file = password_in(tmp_path), tmp_path / "new.toml"
            relogin = (
                "relogin",
                "d",
                "--credentials",
                deployment.credentials_file("updater"),
                "--key",
                key,
            )
            ca = ("--ca", deployment.certificates.ca_file)
            said = await command(*relogin, *ca, "--passwords", file)
            assert "1 waiting until these work: password ('d')" in said
            assert password_in(tmp_path) == old
            with pytest.raises(RunError):
                await command(*relogin, "--passwords", tmp_path / "another.toml")
            before = world.log.count("broker: connected\n")
            await command("admit", file, "--deployment", deployment.folder)
            await connections(world, before + 1)
            await world.wait_s(4)
            assert old != password_in(tmp_path) == password_in(deployment.folder / "devices/d")
            assert file.stat().st_mode & 0o077 == 0

    asyncio.run(asyncio.wait_for(check(), 240))


def test_power_cut_in_an_update_or_its_trial_leaves_a_version_that_starts(
    micropython, chip, tmp_path
):
    online = {"broker": {"host": HOST, "tls": False}, "update_key": updating.public_key()}
    put(chip, "settings.json", json.dumps(SETTINGS | online).encode())
    (tmp_path / "update").write_bytes(updating.next_version())
    done = subprocess.run(
        [
            micropython,
            "-X",
            "heapsize=16M",
            HERE / "update_power_cuts.py",
            chip,
            tmp_path / "update",
        ],
        env={**os.environ, "MICROPYPATH": MICROPYPATH},
        capture_output=True,
        text=True,
        check=True,
    )
    starts = [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("started")]
    old, new = str(VERSION), str(updating.NEXT)
    assert len(starts) > 40
    assert [start for start, _ in itertools.groupby(starts)] == [
        [old, old],
        [new, old],
        [old, old],
        [new, new],
    ]


def test_board_is_provisioned_with_every_node_and_a_label_for_its_wifi_page(monkeypatch):
    monkeypatch.setenv("FEEDERSAFE_WIFI_PASSWORD", "correct horse")
    with temporary_deployment({"f": []}, nodes=3) as deployment:
        options = ("--set", "button=27", "--set", "relay=none", "--set", "heat_relay=33")
        run(
            "device",
            "provision",
            "d",
            "--deployment",
            deployment.folder,
            "--wifi-ssid",
            "x",
            *options,
        )
        made = settings.check(
            json.loads((deployment.folder / "devices/d/settings.json").read_text())
        )
        label = (deployment.folder / "devices/d/wifi-setup.txt").read_text()
    assert set(settings.addresses(made["broker"])) == {a[:2] for a in deployment.settings.addresses}
    assert f"thermostat-d with the password {made['wifi']['setup_password']}" in label
    assert (made["pins"]["relay"], made["occupant"]["mode"]) == (None, "heat")


def test_a_larger_share_of_the_fleet_includes_a_smaller_one():
    names = [f"house-{n}" for n in range(200)]
    few, more = (rollout.choose(names, [], share) for share in (0.05, 0.55))
    assert (len(few), len(more)) == (10, 110)
    assert set(few) < set(more)
    assert few != sorted(names)[:10]


def test_key_is_kept_apart_from_the_broker_and_never_overwritten(key):
    with pytest.raises(InputError, match="exists"):
        signing.make_key(key)
    with temporary_deployment({"f": []}) as deployment:
        with pytest.raises(InputError, match="whoever runs the broker"):
            signing.read_key(deployment.certificates.ca_key)
        shutil.copy(deployment.certificates.ca_key, key.with_name("ca.key"))
    for wrong in ("ca.key", "fleet.key.pub"):
        with pytest.raises(InputError, match="is not a private key"):
            signing.read_key(key.with_name(wrong))
    with pytest.raises(InputError, match=r"is not the \.pub file"):
        signing.read_public_key(key)


def test_key_with_a_passphrase_needs_it(tmp_path, monkeypatch):
    monkeypatch.setenv(signing.PASSPHRASE_VARIABLE, "right")
    public = signing.read_public_key(signing.make_key(tmp_path / "key"))
    assert signing.read_key(tmp_path / "key").public_key().public_numbers().n == int(public, 16)
    monkeypatch.setenv(signing.PASSPHRASE_VARIABLE, "wrong")
    with pytest.raises(InputError, match="passphrase is wrong"):
        signing.read_key(tmp_path / "key")
