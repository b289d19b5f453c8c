"""The instructions that turn Python's objects into a kernel's arguments, without copying them."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from feedersafe.native.layout import Array, Shape

_BYTE, _INT, _LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_ADDRESS = _BYTE.as_pointer()
_HEAD = ir.ArrayType(_BYTE, object.__basicsize__ - 8)
# How numpy's C interface lays out the start of an array and of a dtype. Its macros compile these
# offsets into every extension, so they do not move.
_ARRAY = ir.LiteralStructType(
    [_HEAD, _ADDRESS, _ADDRESS, _INT, _LONG.as_pointer(), _ADDRESS, _ADDRESS, _ADDRESS, _INT]
)
_TYPE, _DATA, _DIMENSIONS, _SHAPE, _DTYPE, _FLAGS = 1, 2, 3, 4, 7, 8
_DESCRIPTION = ir.LiteralStructType([_HEAD, _ADDRESS, _ADDRESS, _BYTE, _BYTE, _BYTE])
_CHARACTER, _BYTE_ORDER = 4, 5
_C_CONTIGUOUS = 1
_FOREIGN_ORDER = np.dtype(float).newbyteorder().byteorder


class Unboxer:
    """Takes the objects at `values` in turn. `blank` is an empty array of two dimensions."""

    def __init__(self, context: Any, builder: Any, values: Any, blank: Any) -> None:
        self._context, self._builder = context, builder
        self._values, self._blank = builder.bitcast(values, _ADDRESS.as_pointer()), blank
        self._taken = 0
        self._fit = cgutils.true_bit

    def unbox(self, shape: Shape, kind: Any) -> Any:
        builder = self._builder
        if isinstance(shape, dict):
            parts = [self.unbox(*pair) for pair in zip(shape.values(), kind, strict=True)]
            return self._context.make_tuple(builder, kind, parts)
        item = builder.load(builder.gep(self._values, [_LONG(self._taken)]))
        self._taken += 1
        if isinstance(shape, Array):
            return self._array(item, shape, kind)
        if shape is float:
            return self._call("PyFloat_AsDouble", ir.DoubleType(), item)
        if shape is int:
            return self._call("PyLong_AsLongLong", _LONG, item)
        return builder.icmp_signed(">", self._call("PyObject_IsTrue", _INT, item), _INT(0))

    def finish(self) -> Any:
        """Whether everything fitted. If not, a Python exception is set."""
        with self._builder.if_then(self._builder.not_(self._fit)):
            self._call("PyErr_BadArgument", _INT)
        return cgutils.is_null(self._builder, self._call("PyErr_Occurred", _ADDRESS))

    def _array(self, item: Any, shape: Array, kind: Any) -> Any:
        builder = self._builder
        item = self._require(item, self._field(item, _TYPE), "==", self._field(self._blank, _TYPE))
        contiguous = builder.and_(self._field(item, _FLAGS), _INT(_C_CONTIGUOUS))
        item = self._require(item, contiguous, "!=", _INT(0))
        dtype = self._field(item, _DTYPE)
        order, character = (self._field(dtype, n, _DESCRIPTION) for n in (_BYTE_ORDER, _CHARACTER))
        item = self._require(item, order, "!=", _BYTE(ord(_FOREIGN_ORDER)))
        known = cgutils.false_bit
        for name in {shape.dtype.char, *(c for c in "ilq" if np.dtype(c) == shape.dtype)}:
            known = builder.or_(known, builder.icmp_unsigned("==", character, _BYTE(ord(name))))
        item = self._require(item, known, "==", cgutils.true_bit)
        if isinstance(kind, types.CPointer):
            return builder.bitcast(self._field(item, _DATA), self._context.get_value_type(kind))
        item = self._require(item, self._field(item, _DIMENSIONS), "==", _INT(shape.dimensions))
        sizes = self._field(item, _SHAPE)
        lengths = [builder.load(builder.gep(sizes, [_LONG(n)])) for n in range(shape.dimensions)]
        size = _LONG(shape.dtype.itemsize)
        array = self._context.make_array(kind)(self._context, builder)
        self._context.populate_array(
            array,
            data=builder.bitcast(self._field(item, _DATA), array.data.type),
            shape=lengths,
            strides=[*(builder.mul(size, length) for length in lengths[1:]), size],
            itemsize=size,
            meminfo=None,
        )
        return array._getvalue()

    def _require(self, item: Any, one: Any, relation: str, other: Any) -> Any:
        """The item, or the blank if it fails: reading on in a misfit could crash."""
        holds = self._builder.icmp_unsigned(relation, one, other)
        self._fit = self._builder.and_(self._fit, holds)
        return self._builder.select(holds, item, self._blank)

    def _field(self, address: Any, index: int, structure: Any = _ARRAY) -> Any:
        start = self._builder.bitcast(address, structure.as_pointer())
        return self._builder.load(self._builder.gep(start, [_INT(0), _INT(index)]))

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, name)
        return self._builder.call(function, arguments)
