"""Each shape's type in numba. It is a module of its own, since importing numba takes time."""

from collections import namedtuple
from functools import cache
from typing import Any

import numba
from numba.extending import models, register_model

from feedersafe.native.signature import Array, Number, Shape, digest


class RecordType(numba.types.NamedTuple):
    """A named tuple that Python may pass as a plain one, which numba checks in a third the time."""

    def can_convert_from(self, typingctx: Any, other: Any) -> Any:
        """numba asks how good a conversion is. This one is as good as widening an integer."""
        if typingctx.can_convert(other, numba.types.Tuple(self.types)) is None:
            return None
        return typingctx.can_convert(numba.int32, numba.int64)


register_model(RecordType)(models.TupleModel)


def numba_type(shape: Shape) -> Any:
    if isinstance(shape, Number):
        return numba.typeof(shape.kind())
    if isinstance(shape, Array):
        return numba.types.Array(numba.from_dtype(shape.dtype), shape.dimensions, "C")
    fields = [numba_type(field) for field in shape.fields.values()]
    return RecordType(fields, _named_tuple(*shape.fields))  # type: ignore[no-untyped-call]


@cache
def _named_tuple(*fields: str) -> Any:
    """It becomes an attribute of this module, since numba's cache finds a class by its name."""
    name = f"Record_{digest(fields)}"
    globals()[name] = namedtuple(name, fields)
    return globals()[name]
