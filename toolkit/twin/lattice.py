"""Sums of times that are rounded to whole steps of a lattice, by Fourier transform.

The transform of a sum is the product of its terms' transforms. A discrete transform is circular, so
sums beyond the lattice's end would wrap round to its start. Damping the chances first, and undoing
that afterwards, makes those count for nothing.
"""

from __future__ import annotations

import numpy as np

# Over twice the lattice's length, chances are damped by e to this power. What wraps round is then
# 1e-11 at most, and rounding errors grow to about as much.
_DAMPING = -25


def transform(chances: np.ndarray) -> np.ndarray:
    """Along the last axis. The chances of values beyond the lattice are simply left out."""
    points = chances.shape[-1]
    return np.fft.rfft(chances * _damping(points), 2 * points)


def chances(transformed: np.ndarray) -> np.ndarray:
    points = transformed.shape[-1] - 1
    return np.fft.irfft(transformed)[..., :points] / _damping(points)


def _damping(points: int) -> np.ndarray:
    return np.exp(_DAMPING * np.arange(points) / (2 * points))
