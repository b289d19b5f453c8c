"""Short names for the kinds of array that the project passes around."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
#: Unsigned, so that compiled code need not allow for counting from the end.
Indices = NDArray[np.uint32]
#: A view of `Bools`. Outside vector registers, a product with a bool is a branch, and slow.
Bits = NDArray[np.uint8]
# A kernel must be told when an array has two dimensions.
FloatRows = Annotated[Floats, 2]
IntRows = Annotated[Ints, 2]
IndexRows = Annotated[Indices, 2]
BoolRows = Annotated[Bools, 2]


def as_indices(chosen: ArrayLike) -> Ints:
    """Indices from a list or an array of them, or from a mask."""
    array = np.asarray(chosen)
    if array.dtype.kind == "b":
        return np.flatnonzero(array)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"devices are chosen by whole numbers or a mask, not by {array.dtype}")
    return np.ascontiguousarray(array, np.int64)


def no_indices() -> Ints:
    return np.zeros(0, np.int64)


def check_indices(devices: Ints, count: int) -> None:
    """Kernels trust their indices, so those from outside come through here first."""
    # Read as unsigned, a negative index is larger than any count.
    if len(devices) and np.count_nonzero(devices.astype(np.uint64) >= count):
        wrong = devices[(devices < 0) | (devices >= count)][0]
        raise IndexError(f"there is no device {wrong}: the {count} devices count from 0")
