"""Calling a kernel with ordinary objects, and loading it when it is first needed."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial, wraps
from numbers import Real
from operator import attrgetter
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from feedersafe.native.compiling import compile_kernel
from feedersafe.native.signature import Array, Signature
from feedersafe.system.progress import Progress, silent

P = ParamSpec("P")
R = TypeVar("R")

_kernels: list["_Kernel"] = []


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.compiled: Callable[..., Any] | None = None
        _kernels.append(self)

    def load(self) -> Callable[..., Any]:
        if self.compiled is None:
            signature = Signature(self.function)
            self.pack, self.compiled = _packer(signature), compile_kernel(signature)
        return self.compiled

    def refitted(self, arguments: tuple[object, ...]) -> tuple[Any, ...] | None:
        """After a failure: what numba would take, or None if it took these and the kernel ran.

        Raises if an argument is wrong, since numba's message lists every type and no name.
        """
        signature, name = Signature(self.function), self.function.__name__
        bound = inspect.signature(self.function).bind(*arguments)
        given, read_only = SimpleNamespace(**bound.arguments), False
        for path, shape in signature.leaves():
            value = attrgetter(path)(given)
            if not isinstance(shape, Array):
                if not isinstance(value, Real | np.bool_):
                    raise TypeError(f"{name}: {path} is not a number") from None
            elif _fits(value, shape):
                read_only |= not value.flags.writeable
            else:
                kind = f"contiguous {shape.dtype}, {shape.dimensions}-dimensional"
                raise TypeError(f"{name}: {path} must be {kind}") from None
        return tuple(map(_writable, self.pack(*arguments))) if read_only else None


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """It is compiled, or read from the cache, when it is first called."""
    own = _Kernel(function)

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        compiled = own.compiled or own.load()
        if named:
            arguments = inspect.signature(function).bind(*arguments, **named).args
        try:
            return compiled(*own.pack(*arguments))
        except (TypeError, ValueError, AttributeError):
            if (refitted := own.refitted(arguments)) is None:
                raise
        return compiled(*refitted)

    return call


def bind(kernel: Callable[..., R], values: Mapping[str, Any]) -> Callable[[], R]:
    """The kernel with its arguments, taken by name. Arrays are flattened, and still shared."""
    chosen = (values[name] for name in kernel.__annotations__ if name != "return")
    return partial(kernel, *(v.reshape(-1) if isinstance(v, np.ndarray) else v for v in chosen))


def load_kernels(progress: Progress = silent) -> None:
    """Load every kernel imported so far, so that no later tick has to wait for the compiler."""
    waiting = [each for each in _kernels if each.compiled is None]
    for done, each in enumerate(waiting, 1):
        each.load()
        progress("Loading the inner loops, which a first run compiles", done, len(waiting))


def _packer(signature: Signature) -> Callable[..., tuple[Any, ...]]:
    """Written out as one expression, it is several times quicker than a loop over the names."""

    def packed(path: str, shape: type | Array) -> str:
        if not isinstance(shape, Array):
            return f"{shape.__name__}({path})" if "." in path else path
        # numba would read swapped bytes as they lie, but it refuses None.
        return f"{path} if {path}.dtype.isnative else None" if shape.dtype.itemsize > 1 else path

    values = "".join(packed(*each) + ", " for each in signature.leaves())
    return eval(f"lambda {', '.join(signature.parameters)}: ({values})")


def _writable(value: Any) -> Any:
    """To numba a read-only array is of another type, so a copy goes in its place."""
    return value.copy() if isinstance(value, np.ndarray) and not value.flags.writeable else value


def _fits(value: object, shape: Array) -> bool:
    return (
        type(value) is np.ndarray
        and value.flags.c_contiguous
        and (value.dtype, value.ndim) == shape
    )
