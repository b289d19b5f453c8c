import asyncio
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from feedersafe.errors import RunError
from feedersafe.system.processes import free_port, scratch_folder, start_child
from tests.broker.client import in_event_loop, until

STUBBORN = ["/bin/sh", "-c", "trap '' TERM; sleep 120 & echo $!; wait"]


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@in_event_loop
async def test_a_child_is_asked_to_end_and_is_out_of_the_terminals_reach():
    async with await start_child("the sleeper", ["sleep", "120"], grace_s=60) as child:
        assert os.getsid(child.pid) != os.getsid(0)
        child.send(signal.SIGSTOP)
    assert await child.wait() == -signal.SIGTERM
    assert child.ending.startswith("the sleeper was ended by signal 15")


@in_event_loop
async def test_a_child_that_will_not_end_is_killed_with_its_own_children():
    async with await start_child("sh", STUBBORN, stdout=subprocess.PIPE, grace_s=0.1) as child:
        grandchild = int(await child.process.stdout.readline())
    assert await child.wait() == -signal.SIGKILL
    await until(lambda: is_gone(grandchild))


@in_event_loop
async def test_a_child_that_ends_or_cannot_start_leaves_no_guard():
    before = set(psutil.Process().children())
    child = await start_child("sh", ["/bin/sh", "-c", "exit $STATUS"], env={"STATUS": "3"})
    assert await child.wait() == 3
    with pytest.raises(RunError, match="the ghost cannot start: /no/such/program"):
        await start_child("the ghost", ["/no/such/program"])
    assert set(psutil.Process().children()) <= before


PARENT = f"""
import asyncio, subprocess
from feedersafe.system.processes import scratch_folder, start_child

async def main():
    with scratch_folder() as folder:
        child = await start_child("sh", {STUBBORN}, stdout=subprocess.PIPE, grace_s=0.2)
        print(folder, child.pid, int(await child.process.stdout.readline()), sep="\\n", flush=True)
        await asyncio.sleep(120)

asyncio.run(main())
"""


def test_children_and_folders_go_when_the_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE, text=True) as run:
        folder, *pids = (run.stdout.readline().strip() for _ in range(3))
        assert Path(folder).is_dir() and not any(is_gone(int(pid)) for pid in pids)
        run.kill()
    asyncio.run(until(lambda: all(is_gone(int(p)) for p in pids) and not Path(folder).exists()))


def test_a_scratch_folder_is_private_and_goes_with_an_error():
    with pytest.raises(KeyError), scratch_folder() as folder:
        assert folder.stat().st_mode & 0o777 == 0o700
        raise KeyError
    assert not folder.exists()


def test_the_open_file_limit_is_raised_or_explained():
    script = """
import resource
from feedersafe.system.processes import raise_open_file_limit
resource.setrlimit(resource.RLIMIT_NOFILE, (100, 1000))
raise_open_file_limit(500)
print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])
raise_open_file_limit(2265)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 500 < int(done.stdout) <= 1000
    assert "2,265 connections" in done.stderr and "only 1,000" in done.stderr
    assert "ulimit" in done.stderr


def test_free_ports_differ_and_can_be_listened_on():
    ports = {free_port() for _ in range(300)}
    assert len(ports) == 300
    socket.create_server(("127.0.0.1", ports.pop())).close()
