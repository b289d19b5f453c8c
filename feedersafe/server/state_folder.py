"""What a server keeps across restarts. Each file is replaced whole, so `kill -9` tears none."""

import fcntl
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from feedersafe.errors import InputError
from feedersafe.fleet.learning import SAVED_NUMBERS, ModelLearner, from_first_order
from feedersafe.inputs.text import read_text
from feedersafe.system.files import write_atomic

FORMAT_VERSION = 1
_MAX_BYTES = 1_000_000_000
_ADVICE = "move it away to start without it"


class Saved(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)
    #: The newest format_version of this file.
    VERSION: ClassVar[int] = FORMAT_VERSION


S = TypeVar("S", bound=Saved)


class StateFolder:
    """Held by one server at a time, until `close`."""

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
                f"{path}: another server is running on this state; stop it, or give each its own"
            ) from None
        # What a kill left of a file that was being written.
        for scratch in path.glob(".*.tmp"):
            scratch.unlink(missing_ok=True)

    def close(self) -> None:
        self._lock.close()

    def read(self, name: str, layout: type[S]) -> S | None:
        path = self.path / name
        if not path.exists():
            return None
        try:
            values = json.loads(read_text(path, max_bytes=_MAX_BYTES))
        except (ValueError, RecursionError):
            raise InputError(f"{path}: is damaged: it is not JSON; {_ADVICE}") from None
        check_version(values, path, layout.VERSION)
        try:
            return layout.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))[:100]
            raise InputError(f"{path}: is damaged: {place}: {fault['msg']}; {_ADVICE}") from None

    def write(self, name: str, values: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **values}, allow_nan=False)
        write_atomic(self.path / name, text, private=True)


def check_version(values: object, path: Path, newest: int = FORMAT_VERSION) -> None:
    version = values.get("format_version") if isinstance(values, dict) else None
    if type(version) is not int:
        raise InputError(f"{path}: is damaged: it has no format_version; {_ADVICE}")
    if version > newest:
        raise InputError(
            f"{path}: format_version {version} is newer than this feedersafe reads "
            f"({newest}); upgrade feedersafe, or {_ADVICE}"
        )


def _up_to_date(model: list[float]) -> list[float]:
    """A model of format_version 1 is five numbers."""
    if len(model) == 5:
        if min(model[2], model[4]) < 0:
            raise ValueError("a variance is negative")
        return from_first_order(model)
    if len(model) != SAVED_NUMBERS:
        raise ValueError(f"should be {SAVED_NUMBERS} numbers")
    return model


_Number = Annotated[float, Field(ge=-1e9, le=1e9)]


class _SavedModels(Saved):
    VERSION = 2
    models: dict[str, Annotated[list[_Number], AfterValidator(_up_to_date)]]


class ModelStore:
    """Learned house models by device, with those of devices that have not been heard this time."""

    FILE = "models.json"

    def __init__(self, folder: StateFolder | None, max_devices: int) -> None:
        saved = folder.read(self.FILE, _SavedModels) if folder else None
        self._waiting: dict[str, Sequence[float]] = dict(saved.models) if saved else {}
        self._max_devices = max_devices

    def restore(self, learner: ModelLearner | None, names: Sequence[str]) -> None:
        """Hand over what is saved of any of `names`. Each model is handed over once."""
        if learner is not None and self._waiting:
            found = {name: self._waiting.pop(name) for name in names if name in self._waiting}
            learner.restore(names, found)

    def files(self, learner: ModelLearner | None, names: Sequence[str]) -> dict[str, Any]:
        if learner is None:
            return {}
        models = [*learner.export(names).items(), *self._waiting.items()]
        kept = dict(models[: self._max_devices])
        return {self.FILE: {"format_version": _SavedModels.VERSION, "models": kept}}
