"""study.json: the results so far and what they were made from, so that a study can resume."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from feedersafe import __version__
from feedersafe.errors import InputError
from feedersafe.inputs.text import listed, read_text
from feedersafe.system.files import write_atomic
from simulator.scenario import Scenario
from simulator.study.results import Result
from simulator.study.strategies import Variant
from simulator.study.trials import Trial, settings_of

#: Version 1 has no `sets`: all its results are by effect.
FORMAT_VERSION = 2
_ADVICE = "use another --out, or discard them with --restart"


class _Saved(BaseModel):
    format_version: int
    #: For the reader: the scenario as given.
    settings: dict[str, Any]
    identity: dict[str, Any]
    #: A digest of each trial's signal and weather, by its number.
    trials: dict[int, str]
    results: list[Result]


class Journal:
    """More trials and other rows may be added to a study. Other inputs are refused."""

    def __init__(self, path: Path, trials: Sequence[Trial], *, restart: bool = False) -> None:
        inputs = trials[0].inputs
        self._path = path
        self._saved = _Saved(
            format_version=FORMAT_VERSION,
            settings=inputs.scenario.record(),
            identity=inputs.identity | {"the version of feedersafe": __version__},
            trials={trial.number: trial.identity for trial in trials},
            results=[],
        )
        self.results: dict[tuple[int, Variant], Result] = {}
        earlier = None if restart else _read(path)
        if earlier is not None and earlier.results:
            self._check(earlier)
            self._saved.trials |= earlier.trials
        # Writing at once shows an unwritable folder before any work is done.
        self.add(earlier.results if earlier else ())

    def add(self, results: Iterable[Result]) -> None:
        self.results |= {(result.trial, result.variant): result for result in results}
        self._saved.results = [self.results[key] for key in sorted(self.results)]
        write_atomic(self._path, self._saved.model_dump_json() + "\n")

    def _check(self, earlier: _Saved) -> None:
        now = self._saved
        # A setting that is newer than the file had its default then.
        usual = Scenario.model_validate({"profile": now.identity["profile"]})
        then = settings_of(usual) | earlier.identity
        changed = [name for name in now.identity | then if now.identity.get(name) != then.get(name)]
        if not changed and any(
            earlier.trials.get(n, mark) != mark for n, mark in now.trials.items()
        ):
            changed = ["signal, start or weather"]
        if changed:
            raise InputError(
                f"{self._path}: has results with other settings: {listed(changed)}; {_ADVICE}"
            )


def _read(path: Path) -> _Saved | None:
    if not path.exists():
        return None
    try:
        content = json.loads(read_text(path))
        version = content.get("format_version") if isinstance(content, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version {version} is newer than this feedersafe reads "
                f"({FORMAT_VERSION}); upgrade feedersafe, or {_ADVICE}"
            )
        return _Saved.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = f"{'.'.join(map(str, fault['loc'])) or 'the file'}: {fault['msg']}"
    except (ValueError, RecursionError) as error:
        cause = str(error)
    raise InputError(f"{path}: does not hold a study's results ({cause}); {_ADVICE}")
