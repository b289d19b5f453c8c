"""What a kernel takes and uses, worked out from its annotations and its code."""

from collections.abc import Callable, Iterator
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import numpy as np


class Array(NamedTuple):
    dtype: np.dtype[Any]
    dimensions: int


#: A type of number, an array, or an object's attributes by name.
Shape = type | Array | dict[str, "Shape"]


class Layout:
    """A `bare` kernel sees each array as a flat pointer, and may fuse a product with a sum."""

    def __init__(self, function: Callable[..., Any], bare: bool) -> None:
        self.function, self.bare = function, bare
        self.name = function.__name__
        self.result: type | None = function.__annotations__["return"]
        #: The kernel and all that it calls, and the numbers that are compiled into them.
        self.functions: list[Any] = [function]
        self.constants: dict[str, object] = {}
        self._names: set[str] = set()
        for each in self.functions:
            self._scan(each)
        self.parameters = {
            name: self._shape(annotation)
            for name, annotation in function.__annotations__.items()
            if name != "return"
        }

    def leaves(self) -> list[tuple[str, type | Array]]:
        """Each number and array in order, with the expression that gives it."""
        return list(_leaves("", self.parameters))

    def _scan(self, function: Any) -> None:
        names = function.__code__.co_names
        self._names.update(names)
        scopes = [function.__globals__]
        scopes += [vars(v) for v in map(scopes[0].get, names) if isinstance(v, ModuleType)]
        for scope in scopes:
            for name in names:
                value = scope.get(name)
                if isinstance(value, int | float | tuple):
                    self.constants[f"{scope['__name__']}.{name}"] = value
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
