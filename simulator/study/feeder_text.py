"""Feeders as the text of which a study keeps a digest.

Stored studies hold the digest of the feeders' `repr`. A field that was added since is left out
while it has its default, so that those studies still resume.
"""

from collections.abc import Sequence
from dataclasses import MISSING, fields, replace

from feedersafe.feeder.model import Feeder, Meter

_LAST_STORED = {Feeder: "as_written", Meter: "houses"}


def feeders_text(feeders: Sequence[Feeder]) -> str:
    """Without what cannot change a result."""
    bare = (replace(feeder, name="", notes=(), coordinates={}) for feeder in feeders)
    return f"[{', '.join(map(_text, bare))}]"


def _text(part: object) -> str:
    if isinstance(part, tuple):
        return f"({', '.join(map(_text, part))}{',' if len(part) == 1 else ''})"
    if not isinstance(part, Feeder | Meter):
        return repr(part)
    shown, later = [], False
    for field in fields(part):
        value = getattr(part, field.name)
        usual = field.default if field.default_factory is MISSING else field.default_factory()
        if not (later and value == usual):
            shown.append(f"{field.name}={_text(value)}")
        later |= field.name == _LAST_STORED[type(part)]
    return f"{type(part).__name__}({', '.join(shown)})"
