"""What a kernel takes and uses, worked out from its annotations and its code.

Each parameter has a shape: a `Number`, an `Array` or a `Record`. A shape's `checked` turns an
argument into what numba takes, or says what is wrong with it.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Complex, Real
from operator import attrgetter
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Annotated, Any, get_args, get_origin

import numpy as np

#: For each read-only array of a call: its name, the array, and the copy that the kernel was given.
Copies = list[tuple[str, Any, Any]]
Getter = Callable[[Any], tuple[Any, ...]]


@dataclass(frozen=True)
class Number:
    kind: type

    def checked(self, name: str, value: Any, copies: Copies) -> Any:
        if not isinstance(value, Complex if self.kind is complex else Real | np.bool_):
            raise TypeError(f"{name} is not a number") from None
        return self.kind(value)


@dataclass(frozen=True)
class Array:
    dtype: np.dtype[Any]
    dimensions: int

    def checked(self, name: str, value: Any, copies: Copies) -> Any:
        is_plain = type(value) is np.ndarray and value.flags.c_contiguous
        if not is_plain or (value.dtype, value.ndim) != (self.dtype, self.dimensions):
            kind = f"contiguous {self.dtype}, {self.dimensions}-dimensional"
            raise TypeError(f"{name} must be {kind}") from None
        if value.flags.writeable:
            return value
        # To numba a read-only array is of another type, which would need its own compilation.
        copies.append((name, value, value.copy()))
        return copies[-1][2]


@dataclass(frozen=True)
class Record:
    """An object's attributes, which a kernel gets as a named tuple."""

    fields: dict[str, "Shape"]

    def checked(self, name: str, value: Any, copies: Copies) -> Any:
        return tuple(
            shape.checked(f"{name}.{field}", getattr(value, field), copies)
            for field, shape in self.fields.items()
        )

    def packer(self) -> Getter:
        """A quick form of `checked`, which only gathers the fields into a tuple."""
        get_fields = _getter(self.fields)
        inner = [(place, record.packer()) for place, record in records_in(self.fields)]

        def pack(value: Any) -> tuple[Any, ...]:
            items = [*get_fields(value)]
            for place, pack_inner in inner:
                items[place] = pack_inner(items[place])
            return tuple(items)

        return pack if inner else get_fields

    def dtypes(self) -> tuple[Getter, tuple[np.dtype[Any], ...]]:
        """What gets the dtypes of its arrays that have a byte order, and what they must be.

        numba checks all else. But inside a tuple, it would take swapped bytes for native ones.
        """
        wanted = {
            f"{path}.dtype": dtype for path, dtype in self._arrays() if dtype.byteorder != "|"
        }
        return _getter(wanted), tuple(wanted.values())

    def _arrays(self) -> Iterator[tuple[str, np.dtype[Any]]]:
        for field, shape in self.fields.items():
            if isinstance(shape, Array):
                yield field, shape.dtype
            elif isinstance(shape, Record):
                yield from ((f"{field}.{path}", dtype) for path, dtype in shape._arrays())


Shape = Number | Array | Record


def records_in(shapes: dict[str, Shape]) -> list[tuple[int, Record]]:
    """Each with its place."""
    return [(n, shape) for n, shape in enumerate(shapes.values()) if isinstance(shape, Record)]


class Signature:
    def __init__(self, function: Callable[..., Any]) -> None:
        #: The kernel, and then every plain function that it calls.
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

    def digest(self, options: object) -> str:
        """Of all that is compiled in. numba itself notices an edit only in the kernel's file."""
        files = sorted(_file_digest(inspect.getfile(each)) for each in self.functions)
        return digest((files, self._constants, self.parameters, options))

    def _scan(self, function: Any) -> None:
        """Note the names that a function uses, and the constants and functions among them."""
        names = function.__code__.co_names
        self._names.update(names)
        scopes = [function.__globals__]
        scopes += [vars(v) for v in map(scopes[0].get, names) if isinstance(v, ModuleType)]
        for scope in scopes:
            for name in names:
                value, full_name = scope.get(name), f"{scope['__name__']}.{name}"
                if isinstance(value, int | float | tuple):
                    self._constants[full_name] = value
                elif isinstance(value, np.ndarray):
                    self._constants[full_name] = value.tolist()
                elif _is_named_tuple(value):
                    self._constants[full_name] = getattr(value, "_fields", None)
                elif _is_plain_function(value) and value not in self.functions:
                    self.functions.append(value)

    def _shape(self, annotation: Any) -> Shape:
        if annotation in (bool, int, float, complex):
            return Number(annotation)
        if get_origin(annotation) is Annotated:
            plain, detail = get_args(annotation)
            return Array(_dtype(plain), detail) if isinstance(detail, int) else Array(detail, 1)
        if get_args(annotation):
            return Array(_dtype(annotation), 1)
        attributes = _attributes(annotation)
        # Each field costs time in every call, so only those that the code names are passed. A
        # named tuple goes whole, since code may also unpack it or index it.
        passed = annotation._fields if _is_named_tuple(annotation) else self._names
        return Record({n: self._shape(kind) for n, kind in attributes.items() if n in passed})


def _attributes(cls: type) -> dict[str, Any]:
    """A class's annotated attributes and properties, with their types."""
    attributes: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        attributes |= inspect.get_annotations(base)
        for name, member in vars(base).items():
            if isinstance(member, property | cached_property):
                getter = member.fget if isinstance(member, property) else member.func
                attributes[name] = getter.__annotations__.get("return")
    return attributes


def _getter(names: Iterable[str]) -> Getter:
    """As `attrgetter`, but it gives a tuple for any number of names."""
    match [*names]:
        case []:
            return lambda _: ()
        case [name]:
            get = attrgetter(name)
            return lambda value: (get(value),)
        case several:
            return attrgetter(*several)


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if Path(path).is_file() else ""


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields")


def _is_plain_function(value: object) -> bool:
    """A kernel that shares its name with an attribute is not a function that is called."""
    return isinstance(value, FunctionType) and not hasattr(value, "__wrapped__")


def _dtype(array_annotation: Any) -> np.dtype[Any]:
    last = get_args(array_annotation)[-1]
    return np.dtype((get_args(last) or (last,))[0])
