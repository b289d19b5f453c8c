"""Kernels: plain functions with loops, which numba compiles once and keeps in its cache.

A kernel's parameters are annotated. Each is a number, one of the arrays of `feedersafe.arrays`, or
a record: a named tuple, or any object whose class annotates its attributes with these. A kernel may
call plain functions. See docs/developing.md.

Types are checked at every call. **Indices are not**, so check any that come from a user.
"""

from feedersafe.native.kernel import bind, kernel, load_kernels
from feedersafe.native.numbers import greater, lesser

__all__ = ["bind", "greater", "kernel", "lesser", "load_kernels"]
