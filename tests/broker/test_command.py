"""`feedersafe broker`, as a user runs it."""

import json
import re
import signal
import subprocess
import sys
from dataclasses import replace

import psutil
import pytest

from broker.deployment import Deployment
from broker.device_requests import devices_to_remove
from broker.settings import BrokerSettings
from feedersafe.errors import InputError
from feedersafe.server.credentials import read_credentials, read_fleet_credentials
from feedersafe.system.processes import free_port, start_child
from tests.broker.client import (
    Client,
    carries,
    connect_when_admitted,
    in_event_loop,
    is_refused,
    until,
)
from tests.feedersafe.system.test_processes import is_gone


@in_event_loop
async def test_a_deployment_from_init_to_sigterm_shows_no_secret(cli, tmp_path, engine):
    folder, log = tmp_path / "my site", tmp_path / "log"
    made = cli("broker", "init", folder, "--port", free_port(), "--engine", engine)
    assert made.returncode == 0, made.stderr
    command = [sys.executable, "-m", "feedersafe_cli", "broker", folder / "broker.toml"]
    with log.open("w") as output:
        broker = await start_child("broker", command, stdout=output, stderr=subprocess.STDOUT)
    async with broker:
        await until(lambda: '"ready"' in log.read_text() or not broker.running)
        operator = await Client.connect(read_credentials(folder / "credentials/operator@main.toml"))
        await operator.subscribe("fs/main/report/+")

        added = cli("broker", "add", folder, "ann")
        login = read_credentials(folder / "credentials/ann.toml")
        ann = await connect_when_admitted(login)
        assert await carries(ann, operator, "fs/main/report/ann")
        assert await is_refused(replace(login, user="grid"))
        revoked = cli("broker", "revoke", folder, "ann")
        await ann.closed()

        family = psutil.Process(broker.pid).children(recursive=True)
        arguments = [word for process in family for word in process.cmdline()]
        broker.process.send_signal(signal.SIGTERM)
        assert await broker.wait() == 0
    assert all(is_gone(process.pid) for process in family)
    assert [json.loads(line)["event"] for line in log.read_text().splitlines()][-1] == "stopped"
    shown = " ".join([made.stdout, added.stdout, revoked.stdout, log.read_text(), *arguments])
    others = [read_credentials(path) for path in folder.glob("credentials/*.toml")]
    assert not any(one.password in shown for one in [login, *others])


def test_init_writes_one_file_for_a_fleet_and_users_can_be_changed(cli, tmp_path):
    (table := tmp_path / "devices.csv").write_text("Device;Meter\nann;m1\nbob;m2\n")
    folder, fleet = tmp_path / "site", tmp_path / "fleet.toml"
    cli("broker", "init", folder, "--feeder", "north", "--devices", table, "--fleet-file", fleet)
    assert list(read_fleet_credentials(fleet)) == ["ann", "bob"]
    before = Deployment(folder).credentials("aggregator")
    cli("broker", "issue", folder, "aggregator", "--tracker", "pi")
    cli("broker", "add-feeder", folder, "south")
    assert Deployment(folder).credentials("aggregator").password != before.password
    rows = set(cli("broker", "list", folder).stdout.splitlines())
    assert {"aggregator,broadcast-aggregator,", "operator@south,operator,south"} < rows


def test_homes_are_removed_from_a_list_and_a_bad_row_removes_nobody(cli, tmp_path):
    deployment = Deployment.create(tmp_path / "site", BrokerSettings(), ["north", "south"])
    deployment.add_homes([("north", "ann"), ("north", "007"), ("south", "cat")])
    table, before = tmp_path / "leavers.csv", deployment.parties()
    for row, cause in (
        ("anne;", "has no device 'anne'; did you mean 'ann'?"),
        ("007;", "also on line 2"),
        ("aggregator;", "name of a server"),
        ("cat;north", "'cat' is on 'south'"),
    ):
        table.write_text(f"Device;Feeder\n007;north\n{row}\n")
        with pytest.raises(InputError, match=f"leavers.csv:3: .*{re.escape(cause)}"):
            devices_to_remove(table, before)
    assert cli("broker", "revoke", deployment.folder, "ann", "--devices", table).returncode == 2
    assert deployment.parties() == before
    table.write_text("Device;Feeder;Meter\n007;north;m1\ncat;;m2\n")
    assert "2 devices" in cli("broker", "revoke", deployment.folder, "--devices", table).stdout
    assert [party.user for party in deployment.parties() if party.device] == ["ann", "occupant@ann"]


def test_an_expired_certificate_stops_the_start_until_it_is_renewed(cli, tmp_path):
    deployment = Deployment.create(tmp_path, BrokerSettings(), ["north"])
    deployment.certificates.issue_server(["localhost"], days=-1)
    refused = cli("broker", tmp_path)
    assert refused.returncode == 2 and "broker renew" in refused.stderr
    assert cli("broker", "renew", tmp_path).returncode == 0
    assert deployment.certificates.days_left() > 800


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "broker init"),
        (["init", "--listen", "0.0.0.0", "--no-tls"], "--allow-plaintext"),
        (["init", "--devices", "absent.csv"], "absent.csv: no such file"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, tmp_path, arguments, cause):
    done = cli("broker", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert cause in done.stderr and len(done.stderr.splitlines()) == 1
    assert not any(tmp_path.iterdir())
