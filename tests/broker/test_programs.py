import asyncio
import os
import subprocess
import sys

import pytest

from broker.deployment import Deployment, temporary_deployment
from broker.engines import programs
from broker.running import start_broker
from broker.settings import BrokerSettings, Node
from feedersafe.errors import RunError
from feedersafe.system.processes import free_port


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a `nats-server` on the PATH, after the earlier ones. At first there is none."""
    monkeypatch.setenv("PATH", str(tmp_path))
    if not programs.nats_server().from_wheel:
        pytest.skip("this machine has a nats-server of its own outside the PATH")

    def install(name, script):
        (path := tmp_path / name / "nats-server").parent.mkdir()
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        monkeypatch.setenv("PATH", f"{os.environ['PATH']}:{path.parent}")
        return path

    return install


def test_the_users_own_server_is_run_in_place_of_the_wheels(install):
    wheel = programs.nats_server().path
    install("old", "echo nats-server: v2.9.10")
    own = install("own", f'echo "$1" >> "$0.calls"; exec "{wheel}" "$@"')

    async def start(deployment):
        async with start_broker(deployment):
            pass

    with temporary_deployment({"north": []}) as deployment:
        asyncio.run(start(deployment))
    assert "-c" in own.with_suffix(".calls").read_text().split()
    assert programs.nats_server().warnings(BrokerSettings(listen="0.0.0.0")) == []


@pytest.mark.parametrize(
    ("script", "fault"),
    [("echo nats-server: v2.9.10", "is too old (2.9.10)"), ("exit 1", "gives no version")],
)
def test_an_unfit_server_is_named_and_gives_way_to_the_wheel(install, monkeypatch, script, fault):
    unfit = install("unfit", script)
    server = programs.nats_server()
    assert server.from_wheel
    assert f"{unfit} {fault}, so it is not used" in server.warnings(BrokerSettings())
    monkeypatch.setattr(programs, "WHEEL", "a-wheel-that-is-not-installed")
    monkeypatch.setattr(programs, "OLDEST_NATS", (99, 0))
    with pytest.raises(RunError, match="so it is not used; install nats-server"):
        programs.nats_server()


def test_only_a_deployment_beyond_loopback_is_warned_of_the_wheel(tmp_path):
    server = programs.NatsServer(tmp_path, from_wheel=True)
    assert server.warnings(BrokerSettings()) == []
    assert programs.WHEEL in server.warnings(BrokerSettings(listen="0.0.0.0"))[0]


def test_the_command_logs_the_warning(install, tmp_path):
    # As behind a tunnel: it listens on loopback, and its clients know it by a public name.
    settings = BrokerSettings(nodes=(Node(host="broker.invalid", port=free_port()),))
    folder = Deployment.create(tmp_path / "site", settings, ["north"]).folder
    command = [sys.executable, "-m", "feedersafe_cli", "broker", folder]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as broker:
        ends = (programs.WHEEL, '"event": "ready"')
        warning = next(line for line in broker.stderr if any(end in line for end in ends))
        broker.terminate()
    assert '"warning"' in warning
    assert "reaches beyond loopback" in warning
