"""A heap of the moments at which a delay ends, or a wait for a place or a server is given up."""

import numpy as np

from toolkit.simulation.jit import helper, inlined, record

# Timers at one time go by kind, and then by row, which is the order of the patients.
TIMER = record(("key", "i8"), ("row", "u4"), ("kind", "u4"))
DELAY_ENDS, NO_PLACE_CAME, PATIENCE_ENDS = range(3)
# Four children lie side by side in memory, so a crowd of delays misses the cache half as often.
_CHILDREN = 4


@inlined
def _order(heap: np.ndarray, place: int) -> tuple[int, int, int]:
    timer = heap[np.uint64(place)]
    return timer.key, np.int64(timer.kind), np.int64(timer.row)  # type: ignore[return-value]


@helper
def push_timer(heap: np.ndarray, size: int, key: int, kind: int, row: int) -> None:
    place, order = size, (key, np.int64(kind), np.int64(row))
    while place and order < _order(heap, (place - 1) // _CHILDREN):
        parent = (place - 1) // _CHILDREN
        heap[place] = heap[parent]
        place = parent
    heap[place].key, heap[place].kind, heap[place].row = key, kind, row


@helper
def pop_timer(heap: np.ndarray, size: int) -> None:
    """Drop the first timer; `size` is the number that remains."""
    last, place = _order(heap, size), 0
    while _CHILDREN * place + 1 < size:
        child = first = _CHILDREN * place + 1
        for other in range(first + 1, min(first + _CHILDREN, size)):
            child = other if _order(heap, other) < _order(heap, child) else child
        if last < _order(heap, child):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[size]
