"""Doing one piece of work on another core while this process gets on with its own."""

import mmap
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NoReturn, TypeVar

from feedersafe.errors import FeedersafeError

T = TypeVar("T")

# An array of this size is mapped by the receiver, not copied. A pass's recording holds tens of MB.
_LARGE_BYTES = 65536


@contextmanager
def aside(work: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Start `work` in a forked copy of this process, and yield a function that gets its result.

    A fork needs no imports and no copy of its inputs, but is safe only on Linux and with no other
    thread running. Otherwise, or if the copy crashes, that function does the work here.
    """
    if not _can_fork():
        yield work
        return
    with os.fdopen(os.memfd_create("aside"), "w+b") as store:
        (done, finished), (orphaned, alive) = os.pipe(), os.pipe()
        try:
            child = os.fork()
        except OSError:
            child = None
        if child == 0:
            os.close(alive)
            _serve(work, store, finished, orphaned)
        os.close(finished)
        os.close(orphaned)

        def result() -> T:
            start = os.read(done, 8)
            value: T = _load(store, int.from_bytes(start)) if start else work()
            if isinstance(value, FeedersafeError):
                raise value
            return value

        try:
            yield result
        finally:
            os.close(done)
            os.close(alive)
            if child:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _can_fork() -> bool:
    if sys.platform != "linux" or not hasattr(os, "memfd_create"):
        return False
    return len(os.sched_getaffinity(0)) > 1 and threading.active_count() == 1


def _serve(work: Callable[[], object], store: BinaryIO, finished: int, orphaned: int) -> NoReturn:
    def end_with_parent() -> None:
        os.read(orphaned, 1)
        os._exit(0)

    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        threading.Thread(target=end_with_parent, daemon=True).start()
        try:
            value = work()
        except FeedersafeError as error:
            # Work that has read a pipe cannot be done again to meet the same error.
            value = error
        os.write(finished, _dump(value, store).to_bytes(8))
    finally:
        os._exit(0)


def _dump(value: object, store: BinaryIO) -> int:
    """Write the large arrays, each on pages of its own, then the rest. Returns where that is."""
    spans: list[slice] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE_BYTES:
            return True
        start = store.seek(-store.tell() % mmap.PAGESIZE, os.SEEK_CUR)
        spans.append(slice(start, start + store.write(buffer.raw())))
        return False

    rest = pickle.dumps(value, protocol=5, buffer_callback=is_small)
    start = store.tell()
    pickle.dump((rest, spans), store)
    store.flush()
    return start


def _load(store: BinaryIO, start: int) -> Any:
    view = memoryview(mmap.mmap(store.fileno(), 0, access=mmap.ACCESS_COPY))
    rest, spans = pickle.loads(view[start:])
    return pickle.loads(rest, buffers=[view[span] for span in spans])
