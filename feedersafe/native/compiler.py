"""From a kernel to an object file. Only a run that finds nothing in the cache imports this."""

from collections import namedtuple
from functools import cache as once
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from feedersafe.native.layout import Array, Layout, Shape
from feedersafe.native.library import MATH_SYMBOLS, PYTHON_SYMBOLS
from feedersafe.native.unboxing import Unboxer

_NUMBERS: dict[object, Any] = {bool: types.boolean, int: types.int64, float: types.float64}
#: How each result becomes a Python object, whose address the entry returns. 0 is an exception.
_BOXES: dict[object, Any] = {
    bool: ("PyBool_FromLong", types.long_),
    int: ("PyLong_FromLongLong", types.int64),
    float: ("PyFloat_FromDouble", types.float64),
}


def compile_entry(layout: Layout) -> Any:
    """A `METH_FASTCALL` function that unpacks its arguments, and runs the kernel if all fit."""
    function, options = layout.function, _options(layout.bare)
    for each in layout.functions:
        _register(each, layout.bare)
    kinds = types.Tuple([_kind(shape, layout.bare) for shape in layout.parameters.values()])

    def typed(typing: Any, values: Any, blank: Any) -> tuple[Any, Any]:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            unboxer = Unboxer(context, builder, *arguments)
            unpacked = unboxer.unbox(layout.parameters, kinds)
            return context.make_tuple(builder, signature.return_type, [unboxer.finish(), unpacked])

        return types.Tuple([types.boolean, kinds])(values, blank), generate

    unbox: Any = intrinsic(typed)
    maker, number = _BOXES[layout.result or bool]
    box: Any = types.ExternalFunction(maker, types.intp(number))

    def give(blank: Any, values: Any, count: int) -> Any:
        fit, arguments = unbox(values, blank)
        return box(function(*arguments)) if fit else 0

    def run(blank: Any, values: Any, count: int) -> Any:
        fit, arguments = unbox(values, blank)
        if not fit:
            return 0
        function(*arguments)
        return box(0)

    signature = types.intp(types.voidptr, types.voidptr, types.intp)
    return numba.cfunc(signature, **options)(give if layout.result else run)


def object_code(compiled: Any, name: str, machine: Any) -> NDArray[np.uint8]:
    """The entry as an object file, or nothing if it cannot stand without numba."""
    code = llvm.parse_assembly(compiled.inspect_llvm())
    for symbol in (*code.functions, *code.global_variables):
        if symbol.name == compiled.native_name:
            symbol.name = f"kernel_{name}"
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    # With all else private, the optimiser sees that numba's error handling is never reached.
    # It also pairs real with imaginary parts in vector registers, which numba leaves undone.
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.slp_vectorization = True
    tuning.loop_unrolling = tuning.loop_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(code, passes)
    needs = [each.name for each in (*code.functions, *code.global_variables) if each.is_declaration]
    # A symbol that a later process lacks would crash it, not raise. Python itself has libm.
    standalone = all(s.startswith("llvm.") or s in MATH_SYMBOLS + PYTHON_SYMBOLS for s in needs)
    return np.frombuffer(machine.emit_object(code) if standalone else b"", np.uint8)


def _options(bare: bool) -> dict[str, Any]:
    """No exceptions and no reference counts: nothing that would call back into numba."""
    # A sum whose terms may be regrouped runs in vector registers, with no branch to mispredict.
    return {"error_model": "numpy", "_nrt": False, "fastmath": {"contract" if bare else "reassoc"}}


@once
def _register(function: Any, bare: bool) -> None:
    register_jitable(forceinline=True, **_options(bare))(function)


def _kind(shape: Shape, bare: bool) -> Any:
    if isinstance(shape, Array):
        item = numba.from_dtype(shape.dtype)
        return types.CPointer(item) if bare else types.Array(item, shape.dimensions, "C")
    if isinstance(shape, dict):
        parts = [_kind(part, bare) for part in shape.values()]
        return types.NamedTuple(parts, _attributes(tuple(shape)))
    return _NUMBERS[shape]


@once
def _attributes(names: tuple[str, ...]) -> type:
    return namedtuple("Attributes", names)
