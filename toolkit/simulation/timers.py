"""A heap of the moments at which a delay ends or a patient's patience runs out."""

import numpy as np

from toolkit.simulation.jit import helper, record

# `order` breaks ties: the patient's number, plus PATIENCE_ENDS for the end of patience.
TIMER = record(("key", "i8"), ("order", "i8"), ("row", "i8"))
PATIENCE_ENDS = 1 << 60


@helper
def push_timer(heap: np.ndarray, size: int, key: int, order: int, row: int) -> None:
    place = size
    while place and (key, order) < (heap[(place - 1) // 2].key, heap[(place - 1) // 2].order):
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    heap[place].key, heap[place].order, heap[place].row = key, order, row


@helper
def pop_timer(heap: np.ndarray, size: int) -> None:
    """Drop the first timer; `size` is the number that remains."""
    last, place = heap[size], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        left, right = heap[child], heap[child + 1]
        child += child + 1 < size and (right.key, right.order) < (left.key, left.order)
        if (last.key, last.order) < (heap[child].key, heap[child].order):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = last
