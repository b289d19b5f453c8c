"""Child processes and scratch folders that never outlive this process, even after `kill -9`.

Each has a guard: a tiny shell that waits on a pipe from us. The kernel closes the pipe however we
end, and the guard then cleans up. Children and guards have sessions of their own, so the
terminal's Ctrl-C reaches only us, and we stop them in order.
"""

import asyncio
import os
import random
import resource
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

from feedersafe.errors import RunError

Stream = int | IO[Any] | None

# $1 is the grace in tenths of a second. The first line is the child's id; a second dismisses us.
_END_CHILD = """
read -r group || exit; read -r _ && exit
kill -s TERM -- "-$group"; kill -s CONT -- "-$group"; left=$1
while [ "$left" -gt 0 ] && kill -s 0 -- "-$group"; do sleep 0.1; left=$((left - 1)); done
kill -s KILL -- "-$group"
"""
# The pause lets children that write to the folder end first.
_REMOVE_FOLDER = 'read -r _ && exit; sleep 0.5; rm -rf -- "$1"'

_SPARE_FILES = 256
# Below the range that systems hand to outgoing connections, so none takes a port during a restart.
_PORTS = range(15_000, 32_000)
_ports_given: set[int] = set()


class _Guard:
    def __init__(self, script: str, argument: str) -> None:
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", script, "feedersafe-guard", argument],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def tell(self, line: str) -> None:
        assert self._shell.stdin is not None
        with suppress(BrokenPipeError):
            self._shell.stdin.write(f"{line}\n".encode())

    def dismiss(self) -> None:
        self._shell.kill()
        self._shell.communicate()


class Child:
    """A running program. `async with await start_child(...) as child:` stops it at the end."""

    def __init__(
        self, name: str, process: asyncio.subprocess.Process, guard: _Guard, grace_s: float
    ) -> None:
        self.name = name
        self.process = process
        self._grace_s = grace_s
        self._ended = asyncio.ensure_future(self._reap(guard))

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def running(self) -> bool:
        return self.process.returncode is None

    @property
    def ending(self) -> str:
        """How it ended, for a message."""
        status = self.process.returncode
        if status is not None and status < 0:
            return f"{self.name} was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"{self.name} ended with exit status {status}"

    async def wait(self) -> int:
        return await asyncio.shield(self._ended)

    def send(self, number: signal.Signals) -> None:
        """Signal the program and whatever it started."""
        if self.running:
            self._signal_group(number)

    async def stop(self) -> int:
        """Ask the program to end, and kill it when its grace is over."""
        try:
            if self._grace_s:
                self.send(signal.SIGTERM)
                self.send(signal.SIGCONT)  # A frozen program cannot act on SIGTERM.
                await asyncio.wait([self._ended], timeout=self._grace_s)
        finally:
            self.send(signal.SIGKILL)
        return await self.wait()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def _reap(self, guard: _Guard) -> int:
        try:
            return await self.process.wait()
        finally:
            self._signal_group(signal.SIGKILL)
            guard.dismiss()

    def _signal_group(self, number: signal.Signals) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, number)


async def start_child(
    name: str,
    command: Sequence[str | Path],
    *,
    stdin: Stream = subprocess.DEVNULL,
    stdout: Stream = None,
    stderr: Stream = None,
    env: Mapping[str, str] | None = None,
    grace_s: float = 5.0,
) -> Child:
    """Start `command`. `env` is added to our own environment; `name` is for messages."""
    guard = _Guard(_END_CHILD, str(round(grace_s * 10)))
    try:
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            env={**os.environ, **(env or {})},
            start_new_session=True,
        )
    except BaseException as error:
        guard.dismiss()
        if isinstance(error, OSError):
            raise RunError(f"{name} cannot start: {command[0]}: {error.strerror}") from error
        raise
    guard.tell(str(process.pid))
    return Child(name, process, guard, grace_s)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private temporary folder."""
    folder = tempfile.mkdtemp(prefix="feedersafe-")
    guard = _Guard(_REMOVE_FOLDER, folder)
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        guard.dismiss()


def raise_open_file_limit(connections: int) -> None:
    """Make room for that many sockets in this process and in each child started afterwards."""
    needed = connections + _SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    advice = (
        f"{connections:,} connections need {needed:,} open files, but this process may have only "
        f"{soft if hard == resource.RLIM_INFINITY else hard:,}. Raise the hard limit "
        f"(`ulimit -Hn {needed}` as root, `LimitNOFILE={needed}` in a systemd unit, or "
        f"`--ulimit nofile={needed}` for a container), or use fewer devices"
    )
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise RunError(advice)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (OSError, ValueError) as error:
        raise RunError(advice) from error


def check_port(host: str, port: int) -> None:
    """Raise the `OSError` that a server would meet in listening there."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.socket(family) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind((host, port))


def free_port() -> int:
    """A loopback port that is free now, and that this process has not been given before."""
    # The system's source, because a seeded one would give parallel runs the same ports.
    for port in random.SystemRandom().sample(_PORTS, 100):
        if port not in _ports_given:
            with suppress(OSError):
                check_port("127.0.0.1", port)
                _ports_given.add(port)
                return port
    raise RunError("found no free port on 127.0.0.1; is the loopback interface up?")
