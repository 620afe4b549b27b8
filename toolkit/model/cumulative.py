"""Distribution functions: the chance that a time is at most each of `times`, none below 0.

They are module functions so that a law can be sent to another process.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special


def exponential(mean: float, times: np.ndarray) -> np.ndarray:
    return gamma(1, mean, times)


def gamma(shape: float, scale: float, times: np.ndarray) -> np.ndarray:
    return special.gammainc(shape, times / scale)


def lognormal(mu: float, sigma: float, times: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return special.ndtr((np.log(times) - mu) / sigma)


def hyperexponential(mean: float, short: float, times: np.ndarray) -> np.ndarray:
    long, scaled = 1 - short, 2 * times / mean
    return 1 - short * np.exp(-short * scaled) - long * np.exp(-long * scaled)


def cut_normal(centre: float, sd: float, kept: float, times: np.ndarray) -> np.ndarray:
    return 1 - special.ndtr((centre - times) / sd) / kept


def uniform(low: float, high: float, times: np.ndarray) -> np.ndarray:
    return np.clip((times - low) / (high - low), 0, 1)


def triangular(low: float, mode: float, high: float, times: np.ndarray) -> np.ndarray:
    at_the_mode = (mode - low) / (high - low)
    rising, falling = np.interp(times, [low, mode], [0, 1]), np.interp(times, [mode, high], [1, 0])
    return at_the_mode * rising**2 + (1 - at_the_mode) * (1 - falling**2)


def one_of(values: np.ndarray, shares: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    order = np.argsort(values)
    return partial(_stairs, values[order], np.append(0, shares[order].cumsum()))


def _stairs(ascending: np.ndarray, up_to: np.ndarray, times: np.ndarray) -> np.ndarray:
    return up_to[np.searchsorted(ascending, times, "right")]
