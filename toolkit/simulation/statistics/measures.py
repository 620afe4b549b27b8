"""The numbers that a user's components record, as sums by batch and as estimates of their means.

A patient's number counts once, in the batch of their arrival, as their waits do. Any other
component's counts each time that it is recorded, in the batch of that moment.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from toolkit.simulation.statistics.intervals import Batches, Estimate

# By name: batches x (how many, their total).
Measures = dict[str, np.ndarray]
Observation = tuple[float, str, float]  # when, what, and its value


def add_observations(
    measures: Measures, edges: np.ndarray, observations: Sequence[Observation]
) -> None:
    batches = np.searchsorted(edges, [time for time, _, _ in observations], "right") - 1
    for batch, (_, name, value) in zip(batches.tolist(), observations, strict=True):
        if 0 <= batch < len(edges) - 1:
            if name not in measures:
                measures[name] = np.zeros((len(edges) - 1, 2))
            measures[name][batch] += 1, value


def joined_measures(runs: Sequence[Measures], batches: Sequence[int]) -> Measures:
    """A run may have recorded none of something that another did."""
    names = sorted({name for run in runs for name in run})
    return {
        name: np.concatenate(
            [run.get(name, np.zeros((count, 2))) for run, count in zip(runs, batches, strict=True)]
        )
        for name in names
    }


def mean_of(sums: np.ndarray, batches: Batches, alpha: float) -> Estimate:
    """Its interval is symmetric, since such a number may be negative."""
    counts, totals = sums.T
    mean = float(totals.sum() / counts.sum())
    half = batches.half_width((totals - mean * counts) / counts.sum(), alpha)
    if np.count_nonzero(counts) < 2:
        half = math.inf
    return Estimate(mean, mean - half, mean + half)
