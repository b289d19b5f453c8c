"""Running many independent jobs: in this process, in local processes, or on a Dask cluster."""

import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from functools import cache
from multiprocessing.connection import Connection
from typing import Any, BinaryIO, Protocol, TypeVar

from feedersafe import __version__
from feedersafe.errors import InputError, RunError

Job = TypeVar("Job")
Result = TypeVar("Result")

CONNECT_TIMEOUT_S = 10
_ALIGNMENT = 64
_MOST_ON_WINDOWS = 61  # The limit of its process pool.

# A Dask worker may have several threads, and the power flow's engines are not made for that.
_ONE_AT_A_TIME = threading.Lock()


class Workers(Protocol):
    def __call__(
        self, work: Callable[[Job], Result], jobs: Sequence[Job]
    ) -> Iterator[tuple[int, Result]]:
        """Each job's index and result, in the order in which they finish."""


def in_this_process(
    work: Callable[[Job], Result], jobs: Sequence[Job]
) -> Iterator[tuple[int, Result]]:
    return enumerate(_do(work, job) for job in jobs)


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def local_processes(count: int | None = None) -> Iterator[Workers]:
    """Up to `count` processes, by default one per core. None outlives the block, or this one."""
    count = count or usable_cores()
    if sys.platform == "win32":
        count = min(count, _MOST_ON_WINDOWS)
    if count == 1:
        yield in_this_process
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, _end_with, (lifeline,))

    def run(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[tuple[int, Result]]:
        try:
            with _ctrl_c_held():  # Workers start here.
                futures = {pool.submit(_do, work, job): n for n, job in enumerate(jobs)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenExecutor as error:
            raise RunError(
                "a worker process died; if memory ran out, use fewer with --workers"
            ) from error

    try:
        yield run
    finally:
        held_end.close()
        pool.shutdown()
        lifeline.close()


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Children inherit the mask, so that Ctrl-C does not reach them even while they start."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def in_background(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start `work` on another core, and yield a function that gets its result.

    A fork needs no imports and no copy of its inputs, but is safe only on Linux and with no other
    thread running. Otherwise, or if the worker dies, that function does the work here.
    """
    can_fork = sys.platform == "linux" and hasattr(os, "fork") and hasattr(os, "memfd_create")
    if not can_fork or usable_cores() < 2 or threading.active_count() > 1:
        yield work
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    # A result's large arrays come through shared memory, where they are neither copied nor read.
    memory = os.fdopen(os.memfd_create("feedersafe"), "r+b")

    def serve() -> None:
        ours.close()
        _end_with(theirs)
        # Done again in the parent, work that fails raises its error there.
        with suppress(Exception):
            theirs.send(_pickled(work(), memory))

    def result() -> Result:
        try:
            rest, spans = ours.recv()
        except EOFError:
            return work()
        return _unpickled(rest, spans, memory)

    worker = context.Process(target=serve)
    worker.start()
    theirs.close()
    try:
        yield result
    finally:
        worker.kill()
        worker.join()
        ours.close()
        memory.close()


def _pickled(value: object, memory: BinaryIO) -> tuple[bytes, list[slice]]:
    """The value but for its arrays, and where in `memory` those are."""
    spans: list[slice] = []

    def put(buffer: pickle.PickleBuffer) -> None:
        start = memory.seek(-(-memory.tell() // _ALIGNMENT) * _ALIGNMENT)
        spans.append(slice(start, start + memory.write(buffer.raw())))

    rest = pickle.dumps(value, 5, buffer_callback=put)
    # An empty file cannot be mapped.
    memory.write(b"\0")
    memory.flush()
    return rest, spans


def _unpickled(rest: bytes, spans: list[slice], memory: BinaryIO) -> Any:
    mapped = memoryview(mmap.mmap(memory.fileno(), 0, access=mmap.ACCESS_COPY))
    return pickle.loads(rest, buffers=[mapped[span] for span in spans])


@contextmanager
def dask_cluster(address: str, say: Callable[[str], None] = print) -> Iterator[Workers]:
    """The workers of the scheduler at `address`. Leaving the block withdraws unfinished jobs."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'feedersafe[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None

    def run(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[tuple[int, Result]]:
        from concurrent.futures import CancelledError

        if jobs and not client.nthreads():
            # No error: a cluster that scales on demand starts its workers once it has jobs.
            say(f"Waiting: the cluster has no workers. Start one with `dask worker {address}`")
        futures = {
            client.submit(_do, work, job, __version__, pure=False, priority=-n): n
            for n, job in enumerate(jobs)
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
        except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
            raise RunError(f"the cluster at {address} failed: {error}") from error

    with client:
        yield run


def _do(work: Callable[[Job], Result], job: Job, version: str = __version__) -> Result:
    if version != __version__:
        raise RunError(f"a worker has feedersafe {__version__}; install {version} on every one")
    # The matrices are small, so BLAS's own threads would only take cores from other workers.
    with _ONE_AT_A_TIME, _thread_pools().limit(limits=1):
        return work(job)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _end_with(lifeline: Connection) -> None:
    """End this worker when the other end closes, which the kernel sees to even after kill -9."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops its workers in order.

    def watch() -> None:
        with suppress(OSError):  # Windows reports a closed pipe as a broken one.
            lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
