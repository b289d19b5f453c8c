"""A board's way to a Home Assistant that speaks only MQTT 5."""

from contextlib import contextmanager

import pytest
from paho.mqtt import client as paho

from broker.bridge import renew_bridge
from broker.deployment import temporary_deployment
from broker.device_requests import read_requests
from broker.provisioning import provision
from broker.running import start_broker
from device.discovery import discoveries
from device.schema import OCCUPANT
from device.topics import DeviceTopics
from feedersafe.errors import InputError
from feedersafe.firmware.settings_file import read_settings
from feedersafe.server.credentials import Credentials
from tests.broker.client import connect_when_admitted, in_event_loop, until
from tests.broker.home_broker import home_broker

ANN = DeviceTopics("north", "ann")


@contextmanager
def mqtt_5(port, tls=None):
    """It hears everything. `heard` has each topic's last text, and `answers` each CONNACK."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    client.heard, client.answers = {}, []

    def connected(client, _, flags, reason, properties):
        client.answers.append((str(reason), getattr(properties, "ReasonString", "")))
        client.subscribe("#")

    client.on_connect = connected
    client.on_message = lambda c, _, message: c.heard.update({message.topic: message.payload})
    if tls:
        client.tls_set_context(tls)
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    try:
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


@in_event_loop
async def test_the_provisioned_bridge_carries_all_of_one_home_both_ways(
    engine, mosquitto, tmp_path
):
    with temporary_deployment({"north": ["bob"]}, engine=engine, tls=True) as site:
        (folder,) = provision(site, read_requests(["ann"], None, None, {}, str), tmp_path).folders
        assert (folder / "mosquitto-bridge.conf").stat().st_mode & 0o077 == 0
        other, password = site.credentials("bob"), read_settings(folder)["broker"]["password"]
        async with start_broker(site):
            ann = await connect_when_admitted(
                Credentials(other.url, "ann", password, other.ca_file)
            )
            bob = await connect_when_admitted(other)
            await ann.subscribe(f"{ANN.home_set}/+")
            await ann.publish(ANN.status, "old", retain=True, qos=1)
            await bob.publish("fs/north/status/bob", "secret", retain=True, qos=1)
            with home_broker(mosquitto, folder) as port, mqtt_5(port) as home:
                await until(lambda: home.heard)
                shown = dict.fromkeys([ANN.status, ANN.home_state, *discoveries(ANN)], b"new")
                # Each has then been subscribed to.
                home.publish(f"{ANN.home_set}/target_c", "1")
                await until(lambda: ann.messages)
                for topic in shown:
                    await ann.publish(topic, "new", retain=True)
                await until(lambda: shown.items() <= home.heard.items())
                with mqtt_5(port) as restarted:
                    await until(lambda: restarted.heard == shown)

                for key in OCCUPANT:
                    home.publish(f"{ANN.home_set}/{key}", "2")
                await until(lambda: len(ann.messages) == 1 + len(OCCUPANT))
                assert (f"{ANN.home_set}/event_allowance_c", "2") in ann.messages


@in_event_loop
async def test_the_owner_of_an_mqtt_5_client_is_told_what_to_do():
    with temporary_deployment({"north": ["ann"]}, tls=True) as site:
        login = site.credentials("occupant@ann")
        async with start_broker(site) as broker:
            with mqtt_5(login.addresses[0].port, login.tls_context()) as home:
                await until(lambda: home.answers)
            assert home.answers[0][0] == "Unsupported protocol version"
            for told in (home.answers[0][1], broker.log_file.read_text()):
                assert "mosquitto-bridge.conf" in told


def test_the_bridge_is_written_again_with_the_password_that_works(cli, tmp_path):
    with temporary_deployment({"north": []}) as site:
        requests = read_requests(["ann"], None, None, {}, str)
        (folder,) = provision(site, requests, site.folder / "devices").folders
        (new,) = site.add_parties([site.party_named("occupant@ann")], replace=True)
        assert cli("broker", "bridge", site.folder, "ann").returncode == 0
        assert new.password in (folder / "mosquitto-bridge.conf").read_text()
        site.credentials_file("occupant@ann").unlink()
        with pytest.raises(InputError, match="broker issue"):
            renew_bridge(site, "ann", folder)
