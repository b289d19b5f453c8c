"""How readers say what they read, and how far they are, with no idea of how that is shown.

The command line listens for as long as a command runs, so no caller has to pass these along.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from feedersafe.system.progress import Progress, silent

ProgressBars = Callable[[], AbstractContextManager[Progress]]


class _Listener(NamedTuple):
    tell: Callable[[list[str]], object]
    bars: ProgressBars
    told: set[str]


_LISTENER: ContextVar[_Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(tell: Callable[[list[str]], object], bars: ProgressBars) -> Iterator[None]:
    token = _LISTENER.set(_Listener(tell, bars, set()))
    try:
        yield
    finally:
        _LISTENER.reset(token)


def tell_instead(tell: Callable[[list[str]], object]) -> None:
    """For the rest of the command, as when a server begins its log."""
    if listener := _LISTENER.get():
        _LISTENER.set(listener._replace(tell=tell))


def report_reading(path: Path, facts: Iterable[str]) -> str:
    """Say in one line, and once, which columns of a file were read, in which unit and zone."""
    line = f"read {Path(path).name}: {'; '.join(filter(None, facts))}"
    if (listener := _LISTENER.get()) and line not in listener.told:
        listener.told.add(line)
        listener.tell([line])
    return line


def progress_bar() -> AbstractContextManager[Progress]:
    listener = _LISTENER.get()
    return listener.bars() if listener else nullcontext(silent)
