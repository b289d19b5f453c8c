"""What a server keeps across restarts. Each file is replaced whole, so `kill -9` tears none."""

import fcntl
import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from feedersafe.errors import InputError
from feedersafe.fleet.learning import SAVED_NUMBERS, ModelLearner, from_first_order
from feedersafe.fleet.tank_learning import SAVED_TANK_NUMBERS
from feedersafe.inputs.text import read_text
from feedersafe.system.files import write_atomic

FORMAT_VERSION = 1
_MAX_BYTES = 1_000_000_000
_COPY = ".copy"
_PIECE = 200
_PAUSE_S = 0.002

log = logging.getLogger(__name__)


class Saved(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)
    #: The newest format_version of this file.
    VERSION: ClassVar[int] = FORMAT_VERSION


S = TypeVar("S", bound=Saved)


class StateFolder:
    """Held by one server at a time, until `close`. Each file is kept twice."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (path / ".lock").open("a")
        except OSError as error:
            raise InputError(f"{path}: cannot hold the server's state: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self._lock.close()
            raise InputError(
                f"{path}: another server is running on this state; stop it, or give a standby "
                "a state of its own"
            ) from None
        # What a kill left of a file that was being written.
        for scratch in path.glob(".*.tmp"):
            scratch.unlink(missing_ok=True)
        self._damaged = sorted(path.glob("*.damaged-*"))
        #: The files that were damaged, at this start or an earlier one, and have no good copy.
        self.lost: set[str] = set()

    def close(self) -> None:
        self._lock.close()

    def read(self, name: str, layout: type[S]) -> S | None:
        """The file, or its copy if the file is missing or damaged. A newer format is refused."""
        return next(self.read_copies(name, layout), None)

    def read_copies(self, name: str, layout: type[S]) -> Iterator[S]:
        """The file and then its copy, as far as they are good. A damaged one is set aside.

        They differ if a write was cut short, and then the copy is the newer.
        """
        path, any_good = self.path / name, False
        for source in filter(Path.exists, (path, self.path / (name + _COPY))):
            found = _parse(source, layout)
            if isinstance(found, str):
                self._put_aside(source, found)
                continue
            if not path.exists():
                log.warning("state was restored from its copy", extra={"file": str(path)})
                # On a full disk the copy stays the only one, and serves again.
                with suppress(InputError):
                    write_atomic(path, source.read_bytes(), private=True)
            any_good = True
            yield found
        if not any_good and any(aside.name.startswith(name) for aside in self._damaged):
            self.lost.add(name)

    def write(self, name: str, values: dict[str, Any]) -> None:
        text = _encode({"format_version": FORMAT_VERSION, **values}).encode()
        for suffix in (_COPY, ""):
            write_atomic(self.path / (name + suffix), text, private=True)

    def alarm(self) -> str | None:
        """It stands until a person has removed the damaged files."""
        self._damaged = [p for p in self._damaged if p.exists() and ".damaged-" in p.name]
        names = ", ".join(path.name for path in self._damaged)
        return f"Damaged state was set aside in {self.path}: {names}." if names else None

    def _put_aside(self, path: Path, cause: str) -> None:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        target = path.with_name(f"{path.name}.damaged-{stamp}-{len(self._damaged) + 1}")
        try:
            path.rename(target)
        except OSError as error:
            # Even a new name can need space. The next save replaces the file.
            target, cause = path, f"{cause}; and it cannot be moved: {error.strerror}"
        log.error("damaged state was set aside", extra={"file": str(target), "cause": cause})
        self._damaged.append(target)


def _encode(value: object) -> str:
    """JSON. A large table is done in pieces, since the encoder lets no other thread run."""
    if not isinstance(value, dict):
        return json.dumps(value, allow_nan=False)
    if len(value) <= _PIECE:
        return "{" + ", ".join(f"{json.dumps(k)}: {_encode(v)}" for k, v in value.items()) + "}"
    items, pieces = iter(value.items()), []
    while piece := dict(islice(items, _PIECE)):
        pieces.append(json.dumps(piece, allow_nan=False)[1:-1])
        time.sleep(_PAUSE_S)
    return "{" + ", ".join(pieces) + "}"


def _parse(path: Path, layout: type[S]) -> S | str:
    """What the file holds, or what is wrong with it."""
    try:
        values = json.loads(read_text(path, max_bytes=_MAX_BYTES))
    except InputError as error:
        return str(error)
    except (ValueError, RecursionError):
        return "it is not JSON"
    if check_version(values, path, layout.VERSION) is None:
        return "it has no format_version"
    try:
        return layout.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        return f"{'.'.join(map(str, fault['loc']))[:100]}: {fault['msg']}"


def check_version(values: object, path: Path, newest: int = FORMAT_VERSION) -> int | None:
    """The format's version, if there is one. A newer one is refused, so as to lose nothing."""
    version = values.get("format_version") if isinstance(values, dict) else None
    if type(version) is not int:
        return None
    if version > newest:
        raise InputError(
            f"{path}: format_version {version} is newer than this feedersafe reads "
            f"({newest}); upgrade feedersafe, or move it away to start without it"
        )
    return version


def _up_to_date(model: list[float]) -> list[float]:
    """A model of format_version 1 is five numbers. Water heaters came with version 3."""
    if len(model) == 5:
        if min(model[2], model[4]) < 0:
            raise ValueError("a variance is negative")
        return from_first_order(model)
    if len(model) not in (SAVED_NUMBERS, SAVED_TANK_NUMBERS):
        raise ValueError(f"should be {SAVED_NUMBERS} numbers, or {SAVED_TANK_NUMBERS} for a tank")
    return model


_Number = Annotated[float, Field(ge=-1e9, le=1e9)]


class _SavedModels(Saved):
    VERSION = 3
    models: dict[str, Annotated[list[_Number], AfterValidator(_up_to_date)]]


class ModelStore:
    """Learned house models by device, with those of devices that have not been heard this time."""

    FILE = "models.json"

    def __init__(
        self,
        folder: StateFolder | None,
        max_devices: int,
        learned: dict[str, list[float]] | None = None,
    ) -> None:
        """`learned` stands in for a saved file."""
        saved = folder.read(self.FILE, _SavedModels) if folder else None
        self._waiting: dict[str, Sequence[float]] = dict(saved.models if saved else learned or {})
        self._max_devices = max_devices

    def restore(self, learner: ModelLearner | None, names: Sequence[str]) -> None:
        """Hand over what is saved of any of `names`. Each model is handed over once."""
        if learner is not None and self._waiting:
            found = {name: self._waiting.pop(name) for name in names if name in self._waiting}
            learner.restore(names, found)

    def snapshot(
        self, learner: ModelLearner | None, names: Sequence[str]
    ) -> Callable[[], dict[str, Any]]:
        """`files` as they are now, to be worked out in another thread."""
        frozen = copy(self)
        frozen._waiting = dict(self._waiting)
        return partial(frozen.files, deepcopy(learner), list(names))

    def files(self, learner: ModelLearner | None, names: Sequence[str]) -> dict[str, Any]:
        if learner is None:
            return {}
        models = [*learner.export(names).items(), *self._waiting.items()]
        kept = dict(models[: self._max_devices])
        return {self.FILE: {"format_version": _SavedModels.VERSION, "models": kept}}
