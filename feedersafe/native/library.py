"""Kernels as machine code: compiled once by numba, then loaded by llvmlite alone.

Importing numba and reading its own cache takes most of a second, on every run. A kernel needs none
of numba's runtime, so its object code is cached instead.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from functools import cache as once
from pathlib import Path
from typing import Any

import numpy as np

from feedersafe import cache
from feedersafe.native.layout import Layout

#: All that compiled code may ask of the process that loads it.
PYTHON_SYMBOLS = (
    "PyBool_FromLong",
    "PyFloat_FromDouble",
    "PyLong_FromLongLong",
    "PyFloat_AsDouble",
    "PyLong_AsLongLong",
    "PyObject_IsTrue",
    "PyErr_BadArgument",
    "PyErr_Occurred",
)
MATH_SYMBOLS = ("sqrt", "pow", "exp", "log", "sin", "cos")

_METH_FASTCALL = 0x80
# Compiled code learns what an array's type is from this one, and reads it in place of a misfit.
_BLANK = np.zeros((0, 0))
# The owners of the memory that the loaded kernels live in. The extra reference keeps them through
# Python's exit, which clears modules in any order and reads a function's `_MethodDef` to free it.
_owners: list[object] = []
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_owners))


class _MethodDef(ctypes.Structure):
    """`PyMethodDef`, of Python's stable ABI."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def load(layouts: Sequence[Layout], may_compile: bool) -> list[Callable[..., Any]] | None:
    """A built-in function for each kernel, which takes its leaves in order."""
    import llvmlite.binding as llvm

    name = _key(layouts)
    objects = cache.load(name)
    if objects is None:
        if not may_compile:
            return None
        from feedersafe.native import compiler

        compiled = {layout.name: compiler.compile_entry(layout) for layout in layouts}
        objects = {k: compiler.object_code(compiled[k], k, _machine()) for k in compiled}
        if not all(len(code) for code in objects.values()):
            # This numba ties the code to its runtime, so every run has to compile it.
            _owners.append(compiled)
            return [_entry(layout, compiled[layout.name].address) for layout in layouts]
        cache.save(name, objects)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    _owners.append(engine)
    for code in objects.values():
        engine.add_object_file(llvm.ObjectFileRef.from_data(code.tobytes()))
    engine.finalize_object()
    return [_entry(each, engine.get_function_address(f"kernel_{each.name}")) for each in layouts]


def _entry(layout: Layout, address: int) -> Callable[..., Any]:
    method = _MethodDef(layout.name.encode(), address, _METH_FASTCALL, None)
    _owners.append(method)
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    new = kind(("PyCFunction_NewEx", ctypes.pythonapi))
    entry: Callable[..., Any] = new(ctypes.addressof(method), _BLANK, None)
    return entry


def _key(layouts: Sequence[Layout]) -> str:
    import llvmlite

    files = {function.__code__.co_filename for each in layouts for function in each.functions}
    return cache.key(
        sorted(map(_digest, files | set(map(str, Path(__file__).parent.glob("*.py"))))),
        [(each.name, each.bare, each.parameters, each.constants) for each in layouts],
        (llvmlite.__version__, np.__version__, sys.version, _processor()),
    )


@once
def _digest(path: str) -> str:
    return cache.digest(Path(path).read_bytes()).decode()


@once
def _processor() -> tuple[str, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in PYTHON_SYMBOLS:
        llvm.add_symbol(name, ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value)
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    """A new one each time: an engine takes its machine for its own."""
    import llvmlite.binding as llvm

    triple, cpu, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)
