"""The earliest of a fixed set of times, kept in a winner tree. Ties go to the lowest leaf.

A heap's comparisons cannot be predicted, and mispredictions were most of the event loop's time.
An update here has no branch that depends on the data. Times are held as their bit patterns,
which order as the times do, since none is negative.
"""

import numpy as np

from toolkit.simulation.jit import inlined, record

NODE = record(("key", "i8"), ("leaf", "i8"))
NEVER = int(np.float64(np.inf).view(np.int64))


def new_tree(times: np.ndarray) -> np.ndarray:
    """Node 1 is the winner, and the second half of the array holds the leaves."""
    size = 1 << (len(times) - 1).bit_length()
    tree = np.zeros(2 * size, NODE)
    tree["key"][size:] = NEVER
    tree["key"][size : size + len(times)] = np.asarray(times, float).view(np.int64)
    tree["leaf"][size:] = np.arange(size)
    while size > 1:
        left, right = tree[size : 2 * size : 2], tree[size + 1 : 2 * size : 2]
        tree[size // 2 : size] = np.where(right["key"] < left["key"], right, left)
        size //= 2
    return tree


@inlined
def key_of(time: float) -> int:
    return int(np.float64(time).view(np.int64))


@inlined
def time_of(key: int) -> float:
    return float(np.int64(key).view(np.float64))


@inlined
def set_key(tree: np.ndarray, leaf: int, key: int) -> None:
    one = np.uint64(1)
    node = np.uint64(len(tree) // 2 + leaf)
    tree[node].key = key
    while node > one:
        rival = tree[node ^ one]
        rival_wins = (rival.key - key - np.int64(node & one)) >> 63
        key ^= (key ^ rival.key) & rival_wins
        leaf ^= (leaf ^ rival.leaf) & rival_wins
        node >>= one
        tree[node].key = key
        tree[node].leaf = leaf
