"""What is left of a time that is already under way: a visit's work, or a patient's patience.

Both are drawn from a table of the law's distribution function, which is made once for all runs.
Its times rise in equal ratios, so that the far tail, where a heavy law has most of its patients in
bed, is as exact as the middle. Within a cell the chance is spread evenly.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from toolkit.model.distributions import Law, is_exponential

# From one time of the table to the next, and so the most by which a draw can be off.
_RATIO = 1.002
# In means. A shorter time is as good as 0, and takes up at most this share of a server's time.
_SHORTEST = 1e-4
# The table ends where floats can no longer tell the distribution function from 1, or else at 2^30
# means: even a law with a barely finite variance spends under 1e-8 of its time beyond that.
_NEGLIGIBLE = 1e-15
_MOST_DOUBLINGS = 30
_CACHED_TABLES = 256  # of about 100 kB each


def residual_times(law: Law, stream: np.random.Generator, count: int) -> np.ndarray:
    """What is left of visits that are found under way: the equilibrium distribution.

    A visit is found with a chance in proportion to its length, and at any point of it alike.
    """
    levels, shares_left = stream.random((count, 2)).T
    if law.cdf is None:
        return law.mean * shares_left
    times, chances = _table(law.cdf, law.mean)
    middles = (times[:-1] + times[1:]) / 2
    found = np.concatenate([[0.0], np.cumsum(middles * np.diff(chances))])
    return _quantiles(times, found, levels * found[-1]) * shares_left


def times_beyond(
    law: Law, passed: np.ndarray, drawn: np.ndarray, stream: np.random.Generator
) -> np.ndarray:
    """By how much times exceed those that have `passed`, given that they do; 0 if they cannot.

    `drawn` are plain draws of the law. Each that is long enough is kept.
    """
    if law.cdf is None:
        return np.maximum(drawn - passed, 0.0)
    if is_exponential(law.mean, law.second, law.third):  # also beyond the end of the table
        return drawn
    times, chances = _table(law.cdf, law.mean)
    gone = law.cdf(passed)
    remaining = chances[-1] - gone
    redrawn = _quantiles(times, chances, gone + stream.random(len(passed)) * remaining)
    left = np.where(drawn > passed, drawn, redrawn * (remaining > 0)) - passed
    return np.maximum(left, 0.0)


# The key is not the law, since laws with the same moments compare equal.
@functools.lru_cache(_CACHED_TABLES)
def _table(cdf: Callable[[np.ndarray], np.ndarray], mean: float) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 on, and the chance of each or less."""
    longest = mean
    for _ in range(_MOST_DOUBLINGS):
        longest *= 2
        if cdf(np.array([longest]))[0] > 1 - _NEGLIGIBLE:
            break
    shortest = _SHORTEST * mean
    times = np.geomspace(shortest, longest, math.ceil(math.log(longest / shortest, _RATIO)))
    chances = np.maximum.accumulate(cdf(times))
    return np.append(0.0, times), np.append(0.0, chances)


def _quantiles(times: np.ndarray, cumulative: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The first time at which `cumulative`, which may have flat stretches, reaches each level."""
    above = np.searchsorted(cumulative, levels).clip(1, len(times) - 1)
    below = above - 1
    rise = np.maximum(cumulative[above] - cumulative[below], np.finfo(float).tiny)
    share = np.clip(levels - cumulative[below], 0.0, rise) / rise
    return times[below] + share * (times[above] - times[below])
