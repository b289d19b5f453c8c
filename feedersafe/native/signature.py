"""What a kernel takes and uses, worked out from its annotations and its code."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import numpy as np

_WRAPPING = str(Path(__file__).with_stem("compiling"))


class Array(NamedTuple):
    dtype: np.dtype[Any]
    dimensions: int


#: A type of number, an array, or an object's attributes by name.
Shape = type | Array | dict[str, "Shape"]


class Signature:
    def __init__(self, function: Callable[..., Any]) -> None:
        #: The kernel and all that it calls.
        self.functions: list[Any] = [function]
        self._constants: dict[str, object] = {}
        self._names: set[str] = set()
        for each in self.functions:
            self._scan(each)
        self.parameters = {
            name: self._shape(annotation)
            for name, annotation in function.__annotations__.items()
            if name != "return"
        }

    def leaves(self) -> Iterator[tuple[str, type | Array]]:
        """Each number and array, with the expression that gives it."""
        return _leaves("", self.parameters)

    def digest(self) -> str:
        """Of all that is compiled in. numba itself notices an edit only in the kernel's file."""
        paths = {inspect.getfile(each) for each in self.functions} | {_WRAPPING}
        compiled_in = sorted(map(_file_digest, paths)), self._constants, self.parameters
        return hashlib.sha256(repr(compiled_in).encode()).hexdigest()[:16]

    def _scan(self, function: Any) -> None:
        names = function.__code__.co_names
        self._names.update(names)
        scopes = [function.__globals__]
        scopes += [vars(v) for v in map(scopes[0].get, names) if isinstance(v, ModuleType)]
        for scope in scopes:
            for name in names:
                value = scope.get(name)
                if isinstance(value, int | float | tuple):
                    self._constants[f"{scope['__name__']}.{name}"] = value
                elif _is_plain(value) and value not in self.functions:
                    self.functions.append(value)

    def _shape(self, annotation: Any) -> Shape:
        if annotation in (bool, int, float):
            return annotation
        if get_origin(annotation) is Annotated:
            plain, detail = get_args(annotation)
            return Array(_dtype(plain), detail) if isinstance(detail, int) else Array(detail, 1)
        if get_args(annotation):
            return Array(_dtype(annotation), 1)
        attributes = dict(annotation.__annotations__)
        for name, member in vars(annotation).items():
            if isinstance(member, property | cached_property):
                getter = member.fget if isinstance(member, property) else member.func
                attributes[name] = getter.__annotations__["return"]
        # Only those that the code names are passed.
        return {name: self._shape(kind) for name, kind in attributes.items() if name in self._names}


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if Path(path).is_file() else ""


def _is_plain(value: object) -> bool:
    """A kernel that shares its name with an attribute is not a function that is called."""
    return isinstance(value, FunctionType) and not hasattr(value, "__wrapped__")


def _dtype(array_annotation: Any) -> np.dtype[Any]:
    last = get_args(array_annotation)[-1]
    return np.dtype((get_args(last) or (last,))[0])


def _leaves(prefix: str, shapes: dict[str, Shape]) -> Iterator[tuple[str, type | Array]]:
    for name, shape in shapes.items():
        if isinstance(shape, dict):
            yield from _leaves(f"{prefix}{name}.", shape)
        else:
            yield prefix + name, shape
