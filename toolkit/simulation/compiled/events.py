"""The event loop's form of `tournament`, for a clock that never reads below 0.

A time's key is then simply its bit pattern, and the difference of two keys cannot overflow. The
general form would make the loop a fifth slower.
"""

import numpy as np

from toolkit.simulation.jit import inlined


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
