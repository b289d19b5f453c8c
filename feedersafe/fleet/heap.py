"""For kernels: a binary heap of devices, with the one of greatest `key` on top.

Of two with the same key, the later device is the greater.
"""

from feedersafe.arrays import Floats, Ints


def push(heap: Ints, key: Floats, size: int, device: int) -> None:
    """Add to a heap of `size` entries."""
    n = size
    while n and _is_less(key, heap[(n - 1) // 2], device):
        heap[n], n = heap[(n - 1) // 2], (n - 1) // 2
    heap[n] = device


def pop(heap: Ints, key: Floats, size: int) -> None:
    """Move the top to just past the `size` entries that remain."""
    device, heap[size], n = heap[size], heap[0], 0
    while 2 * n + 1 < size:
        left, right = 2 * n + 1, min(2 * n + 2, size - 1)
        child = right if _is_less(key, heap[left], heap[right]) else left
        if _is_less(key, heap[child], device):
            break
        heap[n], n = heap[child], child
    heap[n] = device


def sort(heap: Ints, key: Floats, size: int) -> None:
    """Turn the heap into a list, the least first."""
    for left in range(size - 1, 0, -1):
        pop(heap, key, left)


def _is_less(key: Floats, one: int, other: int) -> bool:
    return (key[one] < key[other]) | ((key[one] == key[other]) & (one < other))
