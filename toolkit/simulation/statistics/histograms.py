"""Percentiles from bins of equal relative width, which take the same room however long a run is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from toolkit.simulation.jit import inlined

# Bins reach from 1/4,096 of a typical time to a million times it. The outer two take the rest.
_OCTAVES_BELOW, _OCTAVES = 12, 32
# An octave has 2 ** bits bins, which makes a bin at most 0.8%, 6% or 25% wide.
FINE, MEDIUM, COARSE = 7, 4, 2
_MANTISSA_BITS = 52
_MOMENTS = 3  # a bin's count, sum and sum of squares


class Histograms(NamedTuple):
    """One to a row. A float's leading bits are its logarithm, so they number the bins."""

    bins: np.ndarray
    lowest: np.ndarray
    dropped_bits: int


def empty_histograms(typical: np.ndarray, bits: int) -> Histograms:
    dropped = _MANTISSA_BITS - bits
    lowest = (typical / 2**_OCTAVES_BELOW).view(np.int64) >> dropped
    return Histograms(np.zeros((len(typical), _OCTAVES << bits, _MOMENTS)), lowest, dropped)


@inlined
def count(histograms: Histograms, row: Any, time: float) -> None:
    """Bin 0 is for no time at all."""
    place = (np.float64(time).view(np.int64) >> histograms.dropped_bits) - histograms.lowest[
        np.uint64(row)
    ]
    place = min(max(place, int(time > 0)), histograms.bins.shape[1] - 1)
    moments = histograms.bins[np.uint64(row), np.uint64(place)]
    moments[0] += 1
    moments[1] += time
    moments[2] += time * time


def packed(histograms: Histograms) -> sparse.csr_array:
    """Small enough to send from a worker, and to add to those of other runs."""
    rows, size, _ = histograms.bins.shape
    row, place = np.nonzero(histograms.bins[..., 0])
    columns = (_MOMENTS * place[:, None] + np.arange(_MOMENTS)).ravel()
    entries = histograms.bins[row, place].ravel(), (np.repeat(row, _MOMENTS), columns)
    return sparse.csr_array(entries, shape=(rows, size * _MOMENTS))


def percentiles(histograms: sparse.csr_array, row: int, wanted: Sequence[int]) -> dict[str, float]:
    """A bin is taken as evenly spread, with the mean and variance that it was seen to have.

    That is exact for a time that many patients share, such as a fixed visit.
    """
    stored = slice(*histograms.indptr[row : row + 2])
    bins = np.zeros(histograms.shape[1])
    bins[histograms.indices[stored]] = histograms.data[stored]
    counts, sums, squares = bins.reshape(-1, _MOMENTS).T
    if not counts.any():
        return {str(percent): np.nan for percent in wanted}
    ranks, up_to = np.array(wanted) * counts.sum() / 100, counts.cumsum()
    at = np.searchsorted(up_to, ranks)
    mean = sums[at] / counts[at]
    variance = squares[at] / counts[at] - mean**2
    reach = np.sqrt(3 * variance * (variance > 1e-9 * mean**2))  # less than that is rounding
    times = np.maximum(mean + reach * (1 - 2 * (up_to[at] - ranks) / counts[at]), 0.0)
    return {str(percent): float(f"{time:.6g}") for percent, time in zip(wanted, times, strict=True)}
