"""Kernels: plain functions with loops, run as machine code.

A kernel's parameters are annotated. Each is a number, one of the arrays of `feedersafe.arrays`, or
an object whose class annotates its public attributes with the same. A kernel may call other plain
functions. It returns one number or nothing, and cannot allocate or raise: its caller gives it the
arrays to fill.

Types are checked at every call. **Indices are not**, so check any that come from a user.
"""

from feedersafe.native.kernel import bare_kernel, bind, kernel, load_cached_kernels, load_kernels

__all__ = ["bare_kernel", "bind", "kernel", "load_cached_kernels", "load_kernels"]
