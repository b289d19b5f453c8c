"""Compiling a kernel with numba, or reading it from numba's cache."""

import inspect
import pickle
from collections import namedtuple
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from feedersafe.native.signature import Array, Shape, Signature

# A sum whose terms may be regrouped runs in vector registers, and a product may be fused with a
# sum. Division by zero gives infinity.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compile_kernel(signature: Signature) -> Callable[..., Any]:
    """The result takes the signature's `leaves`."""
    import numba

    for each in signature.functions[1:]:
        _register(each)
    kinds = tuple(_kind(shape) for _, shape in signature.leaves())
    jit: Any = partial(numba.njit, kinds, **_OPTIONS)
    function = _with_flat_parameters(signature)
    try:
        return jit(cache=True)(function)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        # A cache that cannot be written, or is damaged, costs only time.
        return jit()(function)


def _with_flat_parameters(signature: Signature) -> Callable[..., Any]:
    """numba checks plain arguments three times as quickly as the fields of a named tuple."""
    import numba

    first = signature.functions[0]
    scope = {"__name__": first.__module__, "inner": numba.njit(inline="always", **_OPTIONS)(first)}
    scope["borrowed"] = _borrower()
    names = {path: f"a{n}" for n, (path, _) in enumerate(signature.leaves())}

    def gathered(path: str, shape: Shape) -> str:
        if not isinstance(shape, dict):
            return f"borrowed({names[path]})" if isinstance(shape, Array) else names[path]
        scope[record := f"Record{len(scope)}"] = _record_type(*shape)
        return f"{record}({', '.join(gathered(f'{path}.{k}', v) for k, v in shape.items())})"

    arguments = ", ".join(gathered(*each) for each in signature.parameters.items())
    source = f"lambda {', '.join(names.values())}: inner({arguments})"
    function = eval(compile(source, inspect.getfile(first), "eval"), scope)
    # numba names a cache file for the function, so under this name no stale one is found.
    function.__qualname__ = f"{first.__name__}_{signature.digest()}"
    return function


@cache
def _borrower() -> Any:
    """A view with no owner, whose references numba need not count. Python holds the array."""
    import numba

    def borrowed(array: Any) -> Any:
        pointer = array.ctypes.data
        return numba.carray(pointer, array.shape, array.dtype)  # type: ignore[attr-defined]

    return numba.njit(forceinline=True, locals={"pointer": numba.types.voidptr})(borrowed)


@cache
def _record_type(*attributes: str) -> Any:
    """The named tuple as which a kernel sees an object with these attributes."""
    return namedtuple("Record", attributes)


@cache
def _register(function: Any) -> None:
    from numba.extending import register_jitable

    register_jitable(forceinline=True, **_OPTIONS)(function)


def _kind(shape: type | Array) -> Any:
    import numba

    if isinstance(shape, Array):
        return numba.types.Array(numba.from_dtype(shape.dtype), shape.dimensions, "C")
    return numba.typeof(shape())
