"""How long work tells its caller where it is, with no idea of how that is shown."""

from collections.abc import Callable

#: Called with what is being done, how much is done, and how much there is.
Progress = Callable[[str, int, int], None]


def silent(task: str, done: int, total: int) -> None:
    """Show nothing."""
