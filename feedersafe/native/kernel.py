"""Calling a kernel from Python."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial, update_wrapper
from typing import Any, ParamSpec, TypeVar

import numpy as np

from feedersafe.aside import aside
from feedersafe.native import library
from feedersafe.native.layout import Array, Layout
from feedersafe.progress import Progress, silent

P = ParamSpec("P")
R = TypeVar("R")

# Written out for each kernel, its attributes are fetched several times faster than by any loop.
_CALL = """
def call({parameters}):
    try:
        {give}_entry({leaves})
    except TypeError:
        _name_misfit({leaves})
        raise
"""
_COMPILING = "Compiling, this once"
_unloaded: defaultdict[str, list["_Kernel"]] = defaultdict(list)


class _Kernel:
    """`call` is a plain function, the quickest thing to call. Loading gives it new code."""

    def __init__(self, function: Callable[..., Any], bare: bool) -> None:
        self.function, self.bare = function, bare
        self._scope: dict[str, Any] = {"_first": self._first, "_name_misfit": self._name_misfit}
        self.call = eval("lambda *args, **kwargs: _first(*args, **kwargs)", self._scope)
        update_wrapper(self.call, function)
        _unloaded[function.__module__].append(self)

    def _first(self, *args: object, **kwargs: object) -> object:
        _load(self.function.__module__)
        return self.call(*args, **kwargs)

    def attach(self, layout: Layout, entry: Callable[..., object]) -> None:
        self._scope["_entry"], self._leaves = entry, layout.leaves()
        source = _CALL.format(
            parameters=", ".join(layout.parameters),
            give="return " if layout.result else "",
            leaves=", ".join(expression for expression, _ in self._leaves),
        )
        exec(compile(source, f"<kernel {layout.name}>", "exec"), self._scope)
        self.call.__code__ = self._scope["call"].__code__

    def _name_misfit(self, *values: object) -> None:
        for (name, shape), value in zip(self._leaves, values, strict=True):
            if isinstance(shape, Array) and not (
                type(value) is np.ndarray
                and value.flags.c_contiguous
                and value.dtype == shape.dtype
                and (self.bare or value.ndim == shape.dimensions)
            ):
                raise TypeError(
                    f"{self.function.__name__}: {name} must be contiguous {shape.dtype}, "
                    f"in {shape.dimensions} dimension(s)"
                ) from None


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A module's kernels are compiled, or read from the cache, when one is first called."""
    call: Callable[P, R] = _Kernel(function, bare=False).call
    return call


def bare_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """For the hottest loops: its arrays are flat, with no length and no negative indices."""
    call: Callable[P, R] = _Kernel(function, bare=True).call
    return call


def bind(kernel: Callable[..., R], values: Mapping[str, Any]) -> Callable[[], R]:
    """The kernel with its arguments, taken by name. Arrays are shared, not copied."""
    names = (name for name in kernel.__annotations__ if name != "return")
    return partial(kernel, *(values[name] for name in names))


def load_cached_kernels() -> None:
    """Load those of the kernels imported so far that need no compiling."""
    for module in list(_unloaded):
        _load(module, may_compile=False)


def load_kernels(progress: Progress = silent) -> None:
    """Load every kernel imported so far, so that no later tick has to wait for the compiler."""
    load_cached_kernels()
    if not (waiting := list(_unloaded)):
        return
    # Another core works from the far end, and leaves what it compiles in the cache.
    with aside(partial(_load_each, waiting[::-1])):
        for done, module in enumerate(waiting):
            progress(_COMPILING, done, len(waiting))
            _load(module)
    progress(_COMPILING, len(waiting), len(waiting))


def _load_each(modules: list[str]) -> None:
    for module in modules:
        _load(module)


def _load(module: str, may_compile: bool = True) -> None:
    kernels = _unloaded[module]
    layouts = [Layout(each.function, each.bare) for each in kernels]
    entries = library.load(layouts, may_compile)
    if entries is None:
        return
    for each, layout, entry in zip(kernels, layouts, entries, strict=True):
        each.attach(layout, entry)
    _unloaded.pop(module, None)
