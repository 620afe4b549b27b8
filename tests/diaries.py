"""A diary's long run by brute force: the whole matrix of its chain, and sums over fine times."""

import numpy as np
from scipy import stats

MOST = 400  # who wait


def left_over(moments, places, period, rate):
    """After each moment: the chance of each number who still wait."""
    gaps = np.diff(moments, prepend=moments[-1] - period)
    counts = np.arange(MOST)
    steps = []
    for gap, count in zip(gaps, places, strict=True):
        at_most = stats.poisson.cdf(counts + count - counts[:, None], rate * gap)
        at_most[:, -1] = 1
        steps.append(np.diff(at_most, prepend=0))
    system = np.linalg.multi_dot([np.eye(MOST), *steps]).T - np.eye(MOST)
    system[-1] = 1
    found = [np.linalg.solve(system, counts == MOST - 1)]
    for step in steps:
        found.append(found[-1] @ step)
    return np.array(found[1:])


def mean_wait(moments, places, period, rate):
    """By Little's law."""
    gaps = np.diff(moments, prepend=moments[-1] - period)
    left = np.roll(left_over(moments, places, period, rate) @ np.arange(MOST), 1)
    return gaps @ (left + rate * gaps / 2) / period / rate


def breach(moments, places, period, rate, within, points=700):
    """One waits so long if those ahead take all the places until then.

    Exact to six digits if the moments and `within` lie on the grid of `points`.
    """
    left = left_over(moments, places, period, rate)
    turns = np.arange(-1, within // period + 3)
    all_moments = np.add.outer(turns * period, moments).ravel()
    so_far = np.tile(places, len(turns)).cumsum()
    times = (np.arange(points) + 0.5) / points * period
    last = np.searchsorted(all_moments, times) - 1
    on_offer = so_far[np.searchsorted(all_moments, times + within) - 1] - so_far[last]
    since = rate * (times - all_moments[last])
    enough = stats.poisson.sf(on_offer[:, None] - np.arange(MOST) - 1, since[:, None])
    return float((left[last % len(moments)] * enough).sum(axis=1).mean())
