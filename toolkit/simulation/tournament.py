"""The earliest of a fixed set of times, kept in a winner tree. Ties go to the lowest leaf.

A heap's comparisons cannot be predicted, and mispredictions were most of the event loop's time.
An update here has no branch that depends on the data. Times are held as whole numbers that
order as the times do: their bit patterns, with the magnitude negated for a negative time.
"""

import numpy as np

from toolkit.simulation.jit import inlined, record

NODE = record(("key", "i8"), ("leaf", "i8"))
NEVER = int(np.float64(np.inf).view(np.int64))
_SIGN_BIT = -(2**63)


def new_tree(times: np.ndarray) -> np.ndarray:
    """Node 1 is the winner, and the second half of the array holds the leaves."""
    size = 1 << (len(times) - 1).bit_length()
    tree = np.zeros(2 * size, NODE)
    tree["key"][size:] = NEVER
    magnitudes = np.abs(times, dtype=float).view(np.int64)
    tree["key"][size : size + len(times)] = np.where(times < 0, -magnitudes, magnitudes)
    tree["leaf"][size:] = np.arange(size)
    while size > 1:
        left, right = tree[size : 2 * size : 2], tree[size + 1 : 2 * size : 2]
        tree[size // 2 : size] = np.where(right["key"] < left["key"], right, left)
        size //= 2
    return tree


@inlined
def key_of(time: float) -> int:
    return _ordered(int(np.float64(time).view(np.int64)))


@inlined
def time_of(key: int) -> float:
    return float(np.int64(_ordered(key)).view(np.float64))


@inlined
def _ordered(bits: int) -> int:
    """From a sign and a magnitude to two's complement, or back."""
    return bits if bits >= 0 else _SIGN_BIT - bits


@inlined
def set_key(tree: np.ndarray, leaf: int, key: int) -> None:
    one = np.uint64(1)
    node = np.uint64(len(tree) // 2 + leaf)
    tree[node].key = key
    while node > one:
        rival = tree[node ^ one]
        rival_wins = -np.int64(rival.key < key + np.int64(node & one))
        key ^= (key ^ rival.key) & rival_wins
        leaf ^= (leaf ^ rival.leaf) & rival_wins
        node >>= one
        tree[node].key = key
        tree[node].leaf = leaf
