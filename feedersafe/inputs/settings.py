"""Settings: checked models, read from a TOML file with the command line's options on top."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, ClassVar, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator
from pydantic_core import ErrorDetails

from feedersafe.errors import InputError
from feedersafe.inputs.text import garbled, nearest, quoted, read_text

MAX_BYTES = 4_000_000

Key = tuple[str | int, ...]

_SECRET = re.compile("pass|secret|token|key|credential", re.IGNORECASE)
_TABLE_LINE = re.compile(r"\s*(\[\[?)([^\[\]=,]+)\]\]?\s*(#.*)?$")
_KEY_LINE = re.compile(r"""((?:[\w .\t-]|"[^"]*"|'[^']*')+)=""")
_MAX_FAULTS = 5


class Settings(BaseModel):
    """Base of every table of settings. Unknown names, NaN and infinity are refused."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
        hide_input_in_errors=True,
    )

    FORMAT_VERSION: ClassVar[int] = 1

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_flag_as_number(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool) and info.field_name:
            kinds = _choices(cls.model_fields[info.field_name].annotation)
            if bool not in kinds and (int in kinds or float in kinds):
                raise ValueError("should be a number, not true or false")
        return value


S = TypeVar("S", bound=Settings)


def load_settings(
    model: type[S], path: Path | None, overrides: Mapping[str, Any] | None = None
) -> S:
    """Read `path`, if there is one, and lay `overrides` over it, table by table.

    An override of None is an option that was not given. A relative path in the file starts at the
    file's folder; one in `overrides` is left as it is.
    """
    model.model_rebuild()
    text, values = "", {}
    if path is not None:
        path = Path(path)
        text = read_text(path, max_bytes=MAX_BYTES)
        values = _parse(text, path)
        _check_version(model, values, f"{path}:{_line_of(('format_version',), text)}")
        for key, cause in _garbled_settings(values, ()):
            raise InputError(f"{path}:{_line_of(key, text)}: {_dotted(key)}: {cause}")
        values = _with_paths_resolved(values, model, path.parent)
    given = merged({}, overrides or {})
    try:
        return model.model_validate(merged(values, given))
    except ValidationError as error:
        faults: dict[Key, str] = {}
        # A misspelt name is also reported as a missing one, so it comes first.
        for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
            key = _key_of(fault, merged(values, given))
            from_file = path is not None and not _overridden(key, given, values)
            line = _line_of(key, text)
            place = (f"{path}:{line}: " if line else f"{path}: ") if from_file else ""
            faults.setdefault(key, place + _describe(fault, key, model))
        raise InputError("\n".join(list(faults.values())[:_MAX_FAULTS])) from None


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None
    except ValueError as error:
        cause, _, where = str(error).partition(" (at ")
        lines = text.rstrip("\n").split("\n")
        number = int(found[1]) if (found := re.match(r"line (\d+)", where)) else len(lines)
        hint = _syntax_hint(cause, lines[min(number, len(lines)) - 1])
        raise InputError(f"{path}:{number}: is not valid TOML: {cause}{hint}") from None


def _syntax_hint(cause: str, line: str) -> str:
    hints = (
        (r"\\", "write a path with / or put it in 'single quotes'"),
        (r"[“”‘’]", 'use straight quotes (")'),
        (r"[\u00a0\u200b\u3000]", "the line holds an invisible character; type it again"),
        (r"=\s*-?\d+,\d", "write numbers with a decimal point and no commas"),
        (r"=\s*(?i:true|false|yes|no)\s*$", "write true or false in lower case"),
        (r"=\s*\d{4}-\d\d-\d\d", 'put the time in quotes, as in "2020-07-16T10:00"'),
        (r"=\s*[^\W\d]|=\s*\.*/", 'put text in "quotes"'),
        (r"^\s*[\w-]+\s*:", "write name = value"),
    )
    if code_page := garbled(line):
        return f"; {code_page}"
    if "overwrite" in cause or "twice" in cause:
        return "; it is already set above"
    return next((f"; {hint}" for pattern, hint in hints if re.search(pattern, line)), "")


def _check_version(model: type[Settings], values: dict[str, Any], place: str) -> None:
    version = values.get("format_version", 1)
    if type(version) is not int or version < 1:
        raise InputError(f"{place}: format_version should be a whole number, 1 or more")
    if version > model.FORMAT_VERSION:
        raise InputError(
            f"{place}: format_version {version} is newer than this feedersafe reads "
            f"({model.FORMAT_VERSION}); upgrade feedersafe"
        )
    if "format_version" not in model.model_fields:
        values.pop("format_version", None)


def _garbled_settings(value: Any, key: Key) -> Iterator[tuple[Key, str]]:
    if isinstance(value, dict | list) and len(key) < 8:
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _garbled_settings(item, (*key, name))
    elif isinstance(value, str) and (cause := garbled(value)):
        yield key, cause


def _choices(annotation: Any) -> list[Any]:
    """The types that an annotation allows, out of their unions and `Annotated` wrappers."""
    if get_origin(annotation) is Annotated:
        return _choices(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for member in get_args(annotation) for kind in _choices(member)]
    return [annotation]


def _is_model(kind: Any) -> bool:
    return isinstance(kind, type) and not get_origin(kind) and issubclass(kind, BaseModel)


def _annotation_within(annotation: Any, name: str | int) -> Any:
    """The type of a table's setting or of a list's item; None if there is no such thing."""
    for kind in _choices(annotation):
        if _is_model(kind) and name in kind.model_fields:
            return kind.model_fields[name].annotation
        if get_origin(kind) not in (None, Literal) and get_args(kind):
            return [member for member in get_args(kind) if member is not ...][-1]
    return None


def _with_paths_resolved(value: Any, annotation: Any, folder: Path) -> Any:
    if annotation is None:
        return value
    if isinstance(value, dict):
        return {
            name: _with_paths_resolved(item, _annotation_within(annotation, name), folder)
            for name, item in value.items()
        }
    if isinstance(value, list):
        return [_with_paths_resolved(v, _annotation_within(annotation, 0), folder) for v in value]
    kinds = _choices(annotation)
    if any(get_origin(kind) in (tuple, list) for kind in kinds):
        # A setting that takes a list may take one value by itself.
        kinds += _choices(_annotation_within(annotation, 0))
    words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
    if isinstance(value, str) and Path in kinds and value not in words:
        written = Path(value.replace("\\", "/"))
        return folder / (written.expanduser() if value.startswith("~/") else written)
    return value


def merged(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`overrides` laid over `values`, table by table. None overrides nothing."""
    result = dict(values)
    for name, value in overrides.items():
        if isinstance(value, Mapping):
            below = result.get(name)
            if table := merged(below if isinstance(below, Mapping) else {}, value):
                result[name] = table
        elif value is not None:
            result[name] = value
    return result


def _key_of(fault: ErrorDetails, values: Any) -> Key:
    """The fault's place in the input, less the names that pydantic adds for a union's members."""
    key: list[str | int] = []
    for part in fault["loc"]:
        in_list = isinstance(values, list) and isinstance(part, int) and part < len(values)
        if in_list or (isinstance(values, Mapping) and part in values):
            key.append(part)
            values = values[part]
        elif fault["type"] == "missing" and part == fault["loc"][-1]:
            key.append(part)
    return tuple(key)


def _overridden(key: Key, overrides: Any, values: Any) -> bool:
    """Whether the setting at `key` owes nothing to the file."""
    for part in key:
        if not isinstance(overrides, Mapping):
            return True
        if part not in overrides:
            return False
        overrides, values = overrides[part], values.get(part) if isinstance(values, dict) else None
    return not isinstance(overrides, Mapping) or not values


def _line_of(key: Key, text: str) -> int:
    """The line that sets `key`, or else its table's; 0 if there is none. tomllib keeps no lines."""
    lines: dict[Key, int] = {}
    repeats: dict[Key, int] = {}
    table: Key = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := _TABLE_LINE.match(line[:300]):
            *parents, last = _split_key(header[2])
            table = ()
            for parent in parents:
                table += (parent,)
                table += (repeats[table],) if table in repeats else ()
            table += (last,)
            if header[1] == "[[":
                repeats[table] = repeats.get(table, -1) + 1
                table += (repeats[table],)
            found = table
        elif setting := _KEY_LINE.match(line[:300]):
            found = table + _split_key(setting[1])
        else:
            continue
        for length in range(1, len(found) + 1):
            lines.setdefault(found[:length], number)
    return next((lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines), 0)


def _split_key(dotted: str) -> Key:
    return tuple(part.strip(" \t\"'") for part in dotted.split("."))


def _dotted(key: Key) -> str:
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key)
    return quoted("".join(parts).removeprefix("."), 80)[1:-1]


def _describe(fault: ErrorDetails, key: Key, model: type[Settings]) -> str:
    name, kind, value = _dotted(key), fault["type"], fault["input"]
    if kind == "extra_forbidden":
        return f"unknown setting {name}; {_suggestion(key, model)}"
    if kind == "missing":
        return f"{name} is missing"
    cause = re.sub("^(Value error, |Assertion failed, |Input )", "", fault["msg"])
    if kind in ("model_type", "dict_type"):
        cause = f"should be a table, written [{name}]"
    elif kind == "path_type":
        cause = "should be a path in quotes"
    # Text is echoed only where it is one of a few words: elsewhere it may hold a password.
    shown = isinstance(value, int | float) or kind in ("literal_error", "enum")
    if shown and isinstance(value, int | float | str) and not _SECRET.search(name):
        name += f" = {quoted(value) if isinstance(value, str) else str(value).lower()[:40]}"
    return f"{name}: {cause}" if name else cause


def _suggestion(key: Key, model: type[Settings]) -> str:
    table = tuple(part for part in key[:-1] if isinstance(part, str))
    name = str(key[-1]).replace("-", "_").casefold()
    known = list(_known_keys(model, (), 4))
    siblings = [other[-1] for other in known if other[:-1] == table]
    # The same name in another table beats a merely similar one in this.
    same = [other for other in known if other[-1] == name]
    if name in siblings or (not same and nearest(name, siblings)):
        return f"did you mean {nearest(name, siblings)}?"
    if meant := nearest(name, [other[-1] for other in same or known]):
        home = next(other[:-1] for other in known if other[-1] == meant)
        where = f"in [{'.'.join(home)}]" if home else "at the top, above the first [table]"
        return f"did you mean {meant}, which belongs {where}?"
    return f"the settings here are {', '.join(siblings)}"


def _known_keys(annotation: Any, table: tuple[str, ...], depth: int) -> Iterator[tuple[str, ...]]:
    for kind in _choices(annotation) if depth else ():
        if _is_model(kind):
            for name, field in kind.model_fields.items():
                yield (*table, field.alias or name)
                yield from _known_keys(field.annotation, (*table, name), depth - 1)
        elif get_origin(kind) is not Literal:
            for member in get_args(kind):
                yield from _known_keys(member, table, depth)
