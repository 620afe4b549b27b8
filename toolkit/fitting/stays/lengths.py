"""The distribution of a set of stays: a family that fits, or else the lengths in groups."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import optimize, special

from toolkit.fitting.rounding import rounded
from toolkit.fitting.stays.spells import DAY
from toolkit.model.distributions import LARGEST_SCV, Empirical, Exponential, Gamma, Lognormal

# Lilliefors's bound on the largest gap between two distribution functions, times √n, at about 1%.
# A gap under the second does not matter, however many stays show it.
_CLEAR_GAP, _HARMLESS_GAP = 1.1, 0.015
# Rayleigh's statistic at 0.1%, and the least ripple that matters: see `_keeps_to_the_clock`.
_CLEAR_RIPPLE, _HARMLESS_RIPPLE = 7, 0.1
# No value of an empirical distribution stands for fewer patients, so that none can be recognised.
FEWEST_IN_A_GROUP = 5
# Groups end at these shares: evenly, and then ever finer, since the longest stays weigh most.
_GROUP_ENDS = np.concatenate([np.arange(1, 57) / 60, 1 - 0.05 * 0.6 ** np.arange(10)])
_ENOUGH_FOR_A_SHAPE = 5_000
_POINTS = (np.arange(200) + 0.5) / 200


class _Lognormal:
    """With `sd` for the spread of the logarithm."""

    def __init__(self, median: float, sd: float) -> None:
        self.median, self.sd = median, sd
        self.scv = math.expm1(min(sd**2, math.log(LARGEST_SCV)))

    def log_density(self, time: np.ndarray) -> np.ndarray:
        z = np.log(time / self.median) / self.sd
        return -(z**2) / 2 - np.log(time * self.sd * math.sqrt(2 * math.pi))

    def beyond(self, time: Any) -> Any:
        return special.ndtr(-np.log(time / self.median) / self.sd)

    def exceeded_by(self, share: np.ndarray) -> np.ndarray:
        return self.median * np.exp(-self.sd * special.ndtri(share))

    def with_mean(self, mean: float) -> Any:
        return Lognormal(rounded(mean, 5), scv=rounded(self.scv, 3))


class _Gamma:
    """With `cv` for the standard deviation over the mean."""

    def __init__(self, mean: float, cv: float = 1.0) -> None:
        self.shape, self.scale = cv**-2, mean * cv**2

    def log_density(self, time: np.ndarray) -> np.ndarray:
        scaled = time / self.scale
        return self.shape * np.log(scaled) - scaled - np.log(time) - math.lgamma(self.shape)

    def beyond(self, time: Any) -> Any:
        return special.gammaincc(self.shape, time / self.scale)

    def exceeded_by(self, share: np.ndarray) -> np.ndarray:
        return self.scale * special.gammainccinv(self.shape, share)

    def with_mean(self, mean: float) -> Any:
        if self.shape == 1:
            return Exponential(rounded(mean, 5))
        return Gamma(rounded(mean, 5), scv=rounded(1 / self.shape, 3))


def fit_lengths(lengths: np.ndarray, is_open: np.ndarray, weights: np.ndarray) -> Any:
    """A stay that `is_open` is only known to last longer than its length so far."""
    order = np.lexsort([is_open, lengths])
    lengths, is_open, weights = lengths[order].round(6), is_open[order], weights[order]
    ended = lengths[~is_open]
    if not len(ended) or ended[0] == ended[-1] == lengths[-1]:
        return rounded(lengths[-1], 5)
    # Kaplan and Meier's estimate: each open stay passes its weight on to those that last longer.
    left = np.cumprod(1 - weights * ~is_open / np.cumsum(weights[::-1])[::-1]).clip(0)
    values, shares = ended, -np.diff(left, prepend=1.0)[~is_open]
    families = _families(lengths, is_open, weights)
    if is_open[-1]:  # what remains lies beyond the longest, as the best family has it
        tail = families[0].exceeded_by(_POINTS[::-1] * max(families[0].beyond(lengths[-1]), 1e-12))
        values = np.append(values, np.maximum(tail, lengths[-1]))
        shares = np.append(shares, np.full(len(tail), left[-1] / len(tail)))
    for family in families if ended[0] > 0 else ():
        above = 1 - shares.cumsum()[: len(ended)]
        gaps = family.beyond(ended) - np.array([above, above + shares[: len(ended)]])
        fits = np.abs(gaps).max() <= max(_CLEAR_GAP / math.sqrt(len(ended)), _HARMLESS_GAP)
        if fits and not _keeps_to_the_clock(ended, family):
            return family.with_mean(shares @ values)
    return _grouped(values, shares, len(ended))


def _families(lengths: np.ndarray, is_open: np.ndarray, weights: np.ndarray) -> list[Any]:
    """Each by maximum likelihood, and the best first, by Schwarz's criterion."""
    some = np.flatnonzero(lengths > 0)[:: max(len(lengths) // _ENOUGH_FOR_A_SHAPE, 1)]
    lengths, is_open, weights = lengths[some], is_open[some], weights[some]

    def misfit(logs: np.ndarray, kind: type) -> float:
        family = kind(*np.exp(logs))
        of_open = np.log(np.maximum(family.beyond(lengths[is_open]), 1e-300))
        of_ended = family.log_density(lengths[~is_open])
        return -float(weights[is_open] @ of_open + weights[~is_open] @ of_ended)

    found, centre = [], math.log(lengths.mean())
    for kind, size in ((_Gamma, 1), (_Gamma, 2), (_Lognormal, 2)):
        bounds = [(centre - 10, centre + 3), (-5, 1.5)][:size]
        best = optimize.minimize(
            misfit, [centre, -0.3][:size], (kind,), "Nelder-Mead", bounds=bounds
        )
        found.append((2 * best.fun + size * math.log(len(some) + 1), kind(*np.exp(best.x))))
    return [family for _, family in sorted(found, key=lambda pair: pair[0])]


def _keeps_to_the_clock(lengths: np.ndarray, family: Any) -> bool:
    """Discharges at a usual hour put a daily ripple in the lengths, which no family has."""
    seen, smooth = (
        np.exp(2j * np.pi * x / DAY).mean()
        for x in (lengths, family.exceeded_by((np.arange(5000) + 0.5) / 5000))
    )
    ripple = abs(seen - smooth)
    return ripple > _HARMLESS_RIPPLE and len(lengths) * ripple**2 > _CLEAR_RIPPLE


def _grouped(values: np.ndarray, shares: np.ndarray, count: int) -> Any:
    """Each group of neighbouring lengths becomes its mean, so the overall mean is kept."""
    distinct, at = np.unique(values, return_inverse=True)
    up_to, fewest = np.bincount(at, shares).cumsum(), FEWEST_IN_A_GROUP / count * (1 - 1e-9)
    ends, reached = [], 0.0
    is_rounded = len(distinct) <= len(_GROUP_ENDS)
    for end in range(len(distinct)) if is_rounded else np.searchsorted(up_to, _GROUP_ENDS):
        if up_to[end] - reached >= fewest and 1 - up_to[end] >= fewest:
            ends.append(end)
            reached = up_to[end]
    group = np.searchsorted(ends, at)
    weights = np.bincount(group, shares)
    means = [rounded(mean, 4) for mean in np.bincount(group, shares * values) / weights]
    return Empirical(means, [rounded(weight, 4) for weight in weights]) if ends else means[0]
