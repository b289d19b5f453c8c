import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from broker.access import Role
from broker.accounts import read_accounts
from broker.deployment import Deployment
from broker.device_requests import homes_named
from broker.settings import BrokerSettings, new_settings
from feedersafe.errors import InputError


@pytest.fixture
def deployment(tmp_path):
    return Deployment.create(tmp_path / "site", BrokerSettings(), ["north"])


def users(deployment):
    return {party.user for party in deployment.parties()}


def test_a_real_deployment_has_no_user_that_can_set_the_clock(deployment):
    expected = {"aggregator", "metering", "grid", "operator@north", "utility@north"}
    assert users(deployment) == expected
    assert Deployment(deployment.folder).credentials("grid") == deployment.credentials("grid")


@pytest.mark.parametrize("tracker", ["pi", "aggregate"])
def test_a_broadcasting_tracker_gets_the_narrower_role(tmp_path, tracker):
    deployment = Deployment.create(tmp_path, BrokerSettings(), ["north"], tracker=tracker)
    assert deployment.party_named("aggregator").role is Role.BROADCAST_AGGREGATOR


def test_a_devices_password_is_stored_nowhere_and_secret_files_are_private(deployment):
    deployment.export_mosquitto()
    (home,) = deployment.add_devices("north", ["ann"])
    files = [path for path in deployment.folder.rglob("*") if path.is_file()]
    assert not any(one.password in path.read_text() for path in files for one in home)
    assert read_accounts(deployment.accounts_file)["ann"].passwords[0].accepts(home.device.password)
    readable = {path.name for path in files if path.stat().st_mode & 0o077}
    assert readable <= {"ca.pem", "server.pem", "routes.pem", "broker.toml", ".lock"}
    assert deployment.folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    ("feeder", "name", "cause"),
    [
        *(("north", bad, "letters, digits") for bad in ("", "+", "#", "a/b", "a.b", "a\nuser b")),
        ("north", "operator@north", "letters, digits"),
        ("north", "simulator", "name of a server"),
        ("north", "ann", "already has 'ann'"),
        ("north", "fine", "named twice"),
        ("nroth", "bob", "did you mean 'north'"),
    ],
)
def test_one_bad_device_adds_none(deployment, feeder, name, cause):
    deployment.add_devices("north", ["ann"])
    before = users(deployment)
    with pytest.raises(InputError, match=cause):
        deployment.add_homes([("north", "fine"), (feeder, name)])
    assert users(deployment) == before


def test_one_unknown_user_revokes_none(deployment):
    with pytest.raises(InputError, match="did you mean 'metering'"):
        deployment.revoke(["grid", "meterin"])
    assert "grid" in users(deployment)


def test_additions_at_the_same_moment_are_all_kept(deployment):
    names = [f"d{n}" for n in range(16)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: Deployment(deployment.folder).add_devices("north", [n]), names))
    assert users(deployment) >= set(names)


def test_only_its_owner_may_change_it_since_the_broker_must_read_the_result(
    deployment, monkeypatch
):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.raises(InputError, match="sudo -u"):
        deployment.revoke(["grid"])


def test_an_existing_deployment_is_never_overwritten(deployment):
    with pytest.raises(InputError, match="is not empty"):
        Deployment.create(deployment.folder, BrokerSettings(), ["north"])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda stored: stored.update(format_version=99), "newer"),
        (lambda stored: stored.update(accounts=[]), "damaged"),
        # With no feeder named, an operator's rules would cover every feeder.
        (lambda stored: stored["accounts"]["operator@north"].__setitem__(1, ""), "damaged"),
    ],
)
def test_a_list_of_users_that_cannot_be_trusted_is_refused(deployment, damage, cause):
    stored = json.loads(deployment.accounts_file.read_text())
    damage(stored)
    deployment.accounts_file.write_text(json.dumps(stored))
    with pytest.raises(InputError, match=cause):
        deployment.parties()


def test_listening_beyond_loopback_needs_tls_unless_the_user_says_otherwise():
    assert new_settings(["localhost"], None, False, {}).listen == "127.0.0.1"
    assert new_settings(["broker.example"], None, True, {}).listen == "0.0.0.0"
    assert not new_settings(["broker.example"], None, False, {"allow_plaintext": True}).tls
    with pytest.raises(InputError, match="without TLS"):
        new_settings(["broker.example"], None, False, {})


def test_nodes_on_one_host_get_ports_of_their_own():
    nodes = new_settings(["localhost"] * 3, 9000, True, {}).nodes
    assert [node.port for node in nodes] == [9000, 9001, 9002]
    with pytest.raises(InputError, match="three or more"):
        new_settings(["a", "b"], None, True, {})
    with pytest.raises(InputError, match="does not cluster"):
        new_settings(["a", "b", "c"], None, True, {"engine": "mosquitto"})


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("ann,north\nann,south", r":3: column device: 'ann' is also on line 2"),
        ("ann,north\nbob,east", r":3: column feeder: 'east' is not one of"),
        ("ann,north\nbob,", r":3: column feeder: fill it in"),
        ("a b,north", r":2: column device: .* letters, digits"),
    ],
)
def test_a_fault_in_a_device_list_is_placed(tmp_path, rows, cause):
    (table := tmp_path / "devices.csv").write_text(f"device,feeder\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        homes_named([], table, None, ["north", "south"])
