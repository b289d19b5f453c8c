"""Calling a kernel from Python."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial, update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from feedersafe.native import library
from feedersafe.native.layout import Array, Layout
from feedersafe.progress import Progress, silent

P = ParamSpec("P")
R = TypeVar("R")

# Compiled code learns what an array's type is from this one, and reads it in place of a misfit.
_BLANK = np.zeros((0, 0))
_unloaded: defaultdict[str, list["Kernel[..., Any]"]] = defaultdict(list)


class Kernel(Generic[P, R]):
    """A module's kernels are compiled, or read from the cache, when one is first called."""

    def __init__(self, function: Callable[P, R], bare: bool) -> None:
        update_wrapper(self, function)
        self.function, self._bare = function, bare
        self._flatten: Callable[P, tuple[Any, ...]] = self._load_and_flatten
        _unloaded[function.__module__].append(self)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        values = self._flatten(*args, **kwargs)
        try:
            return self._entry(values, _BLANK)
        except TypeError:
            self._name_misfit(values)
            raise

    def _load_and_flatten(self, *args: P.args, **kwargs: P.kwargs) -> tuple[Any, ...]:
        _load(self.function.__module__)
        return self._flatten(*args, **kwargs)

    def _attach(self, layout: Layout, entry: Callable[..., R]) -> None:
        self._entry, self._leaves = entry, layout.leaves()
        # Written out, the attributes are fetched several times faster than by any loop.
        values = "".join(f"{expression}, " for expression, _ in self._leaves)
        self._flatten = eval(f"lambda {', '.join(layout.parameters)}: ({values})")

    def _name_misfit(self, values: tuple[Any, ...]) -> None:
        for (name, shape), value in zip(self._leaves, values, strict=True):
            if isinstance(shape, Array) and not (
                type(value) is np.ndarray
                and value.flags.c_contiguous
                and value.dtype == shape.dtype
                and (self._bare or value.ndim == shape.dimensions)
            ):
                raise TypeError(
                    f"{self.function.__name__}: {name} must be contiguous {shape.dtype}, "
                    f"in {shape.dimensions} dimension(s)"
                ) from None


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    return Kernel(function, bare=False)


def bare_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """For the hottest loops: its arrays are flat, with no length and no negative indices."""
    return Kernel(function, bare=True)


def bind(kernel: Kernel[..., R], values: Mapping[str, Any]) -> Callable[[], R]:
    """The kernel with its arguments, taken by name. Arrays are shared, not copied."""
    names = (name for name in kernel.function.__annotations__ if name != "return")
    return partial(kernel, *(values[name] for name in names))


def load_kernels(progress: Progress = silent) -> None:
    """Load every kernel imported so far, so that no later tick has to wait for the compiler."""
    waiting = [module for module in list(_unloaded) if not _load(module, may_compile=False)]
    for done, module in enumerate(waiting):
        progress("Compiling, this once", done, len(waiting))
        _load(module)
        progress("Compiling, this once", done + 1, len(waiting))


def _load(module: str, may_compile: bool = True) -> bool:
    kernels = _unloaded[module]
    layouts = [Layout(each.function, each._bare) for each in kernels]
    entries = library.load(layouts, may_compile)
    if entries is None:
        return False
    for each, layout, entry in zip(kernels, layouts, entries, strict=True):
        each._attach(layout, entry)
    _unloaded.pop(module, None)
    return True
