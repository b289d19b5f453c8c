"""Compiling a kernel with numba when it is first needed, and calling it with ordinary objects."""

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cache, partial, wraps
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from feedersafe.native.signature import Copies, Getter, Signature, records_in
from feedersafe.system.progress import Progress, silent

P = ParamSpec("P")
R = TypeVar("R")

# Sums may be regrouped, so that they run in vector registers, and a product may be fused with a
# sum. Division by zero gives infinity, as in numpy.
_FASTMATH = ("contract", "reassoc")
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

_kernels: list["_Kernel"] = []


class _Kernel:
    signature: Signature
    #: For each record among the parameters: its place, its `packer`, and its `dtypes`.
    records: list[tuple[int, Getter, Getter, tuple[Any, ...]]]

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.compiled: Any = None
        _kernels.append(self)

    def load(self) -> Any:
        """Read it from numba's cache, or else compile it."""
        if self.compiled is None:
            self.signature = Signature(self.function)
            records = records_in(self.signature.parameters)
            self.records = [(place, each.packer(), *each.dtypes()) for place, each in records]
            self.compiled = _compile(self.signature)
        return self.compiled

    def call_after_failure(self, arguments: Sequence[Any], error: Exception) -> Any:
        """Name a wrong argument, which numba does not, or else run on copies of read-only ones."""
        copies: Copies = []
        given = inspect.signature(self.function).bind(*arguments)
        given.apply_defaults()
        checked = [
            shape.checked(f"{self.function.__name__}: {name}", given.arguments[name], copies)
            for name, shape in self.signature.parameters.items()
        ]
        if not copies and len(arguments) == len(checked):
            raise error  # The arguments were right, so the kernel ran, and this is its own error.
        result = self.compiled(*checked)
        for name, array, copy in copies:
            if copy.tobytes() != array.tobytes():
                raise ValueError(f"{name} is read-only, and the kernel writes to it") from None
        return result


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """It is compiled, or read from the cache, when it is first called."""
    own = _Kernel(function)

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        compiled = own.compiled or own.load()
        if named:
            given = inspect.signature(function).bind(*arguments, **named)
            given.apply_defaults()
            arguments = given.args
        try:
            packed = [*arguments]
            for place, pack, get_dtypes, dtypes in own.records:
                if get_dtypes(arguments[place]) != dtypes:
                    raise TypeError("an array has the wrong dtype")
                packed[place] = pack(arguments[place])
            return compiled(*packed)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            return own.call_after_failure(arguments, error)

    return call


def bind(kernel: Callable[..., R], values: Mapping[str, Any]) -> Callable[[], R]:
    """The kernel with its arguments, taken by name. Arrays are flattened, and still shared."""
    chosen = (values[name] for name in kernel.__annotations__ if name != "return")
    return partial(kernel, *(v.reshape(-1) if isinstance(v, np.ndarray) else v for v in chosen))


def load_kernels(progress: Progress = silent, *, parallel: bool = False) -> None:
    """Load every kernel imported so far, so that no later tick has to wait for the compiler.

    With `parallel`, once one is not in the cache, a second process compiles from the end of the
    list into the cache, and this one meets it halfway.
    """
    waiting = [each for each in _kernels if each.compiled is None]
    with ExitStack() as stack:
        for done, each in enumerate(waiting, 1):
            if each.load().stats.cache_misses and parallel:
                from feedersafe.system.workers import in_background

                parallel = False
                stack.enter_context(in_background(partial(_load_all, waiting[::-1])))
            progress("Loading the inner loops, which a first run compiles", done, len(waiting))


def _load_all(kernels: Sequence[_Kernel]) -> None:
    for each in kernels:
        each.load()


def _compile(signature: Signature) -> Any:
    import numba

    from feedersafe.native.numba_types import numba_type

    first, *helpers = signature.functions
    for helper in helpers:
        _register(helper)
    # numba names a cache file for the function, so under this name no stale one is found.
    function = FunctionType(first.__code__, first.__globals__, closure=first.__closure__)
    function.__qualname__ = f"{first.__name__}_{signature.digest([_OPTIONS, _FASTMATH])}"
    types = tuple(map(numba_type, signature.parameters.values()))
    jit: Any = partial(numba.njit, [types], fastmath={*_FASTMATH}, **_OPTIONS)
    try:
        return jit(cache=True)(function)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        # A cache that cannot be written, or is damaged, costs only time.
        return jit()(function)


@cache
def _register(helper: Any) -> None:
    from numba.extending import register_jitable

    register_jitable(forceinline=True, fastmath={*_FASTMATH}, **_OPTIONS)(helper)
