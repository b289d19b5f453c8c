"""What a reader tells the user, grouped so that a thousand like cases make one line."""

from collections.abc import Sequence

from feedersafe.feeder.sources import shown

#: No working feeder has a voltage further than this from its nominal.
PLAUSIBLE_PU = 0.25
MISREAD = "No working feeder does that, so the model was probably misread or has a slip"


def some(names: Sequence[str], limit: int = 3) -> str:
    """`a, b, c and 12 more`."""
    listed = ", ".join(shown(name) for name in names[:limit])
    return listed if len(names) <= limit else f"{listed} and {len(names) - limit:,} more"


class Notes:
    def __init__(self) -> None:
        self._groups: dict[str, tuple[object, dict[str, None], str]] = {}

    def add(self, place: object, message: str, name: str = "", because: str = "") -> None:
        """Record that `message` applies to `name`. The first place and cause are those reported."""
        names = self._groups.setdefault(message, (place, {}, because))[1]
        if name:
            names[name] = None

    def lines(self) -> tuple[str, ...]:
        return tuple(
            f"{place}: {message}"
            + (f": {some(list(names))}" if names else "")
            + (f" ({because})" if because else "")
            for message, (place, names, because) in self._groups.items()
        )
