"""The chain of those whom a diary leaves over, for patients who come at random.

If L wait after one moment, and A come before the next, which has c places, then max(L + A - c, 0)
wait after that. A is Poisson, so L is a Markov chain, and it is followed round the period until it
repeats. Far from 0 its chances fall by a fixed factor for each further patient, which is known in
advance (Cramér and Lundberg's exponent). So only the start of the distribution is followed, and a
diary that is nearly full takes no longer than any other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

# Beyond so many standard deviations of a period's arrivals, and some patients more, all that
# differs from the fixed factor has died down to about a billionth.
_DEVIATIONS = 8
_EXTRA = 12
_SETTLED = 1e-12
# Some two seconds' worth. A diary of a few moments settles in some thousands.
_MOST_MOMENTS_FOLLOWED = 100_000
_FULLEST = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class LeftOver:
    """`chances[k, n]` is that of n after moment k. Beyond, each is e^-`decay` times as likely."""

    chances: np.ndarray
    decay: float
    has_settled: bool

    def at_least(self, moment: int, counts: np.ndarray) -> np.ndarray:
        chances = self.chances[moment]
        last = len(chances) - 1
        from_each = chances[::-1].cumsum()[::-1] + chances[-1] / np.expm1(self.decay)
        further = np.exp(-self.decay * np.maximum(counts - last, 0))
        return np.asarray(from_each[np.clip(counts, 0, last)] * further)


def most_arrivals(mean: float) -> int:
    return int(mean + _DEVIATIONS * mean**0.5) + _EXTRA


def left_over(arrivals: np.ndarray, places: np.ndarray) -> LeftOver:
    """`arrivals` has the mean number in the time that leads up to each moment."""
    decay = _decay(arrivals.sum() / places.sum())
    surplus = np.append(0, np.tile(arrivals - places, 2).cumsum())
    peak = (surplus - np.minimum.accumulate(surplus)).max()
    size = int(peak + _DEVIATIONS * arrivals.sum() ** 0.5) + _EXTRA
    coming = [_poisson(mean) for mean in arrivals]
    further = np.exp(-decay * np.arange(1, places.max() + 1))
    chances = np.tile(np.exp(-decay * np.arange(size)), (len(places), 1))
    for _ in range(max(_MOST_MOMENTS_FOLLOWED // len(places), 2)):
        before = chances[-1].copy()
        for moment, count in enumerate(places.tolist()):
            waiting = chances[moment - 1]
            present = np.convolve(np.append(waiting, waiting[-1] * further), coming[moment])
            left = np.zeros(size)
            left[0] = present[: count + 1].sum()
            rest = present[count + 1 : count + size]
            left[1 : 1 + len(rest)] = rest
            chances[moment] = left / (left.sum() + left[-1] / np.expm1(decay))
        if np.abs(chances[-1] - before).max() < _SETTLED * chances[-1].max():
            return LeftOver(chances, decay, has_settled=True)
    return LeftOver(chances, decay, has_settled=False)


def _poisson(mean: float) -> np.ndarray:
    counts = np.arange(most_arrivals(mean))
    return np.asarray(np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)))


def _decay(utilisation: float) -> float:
    """The θ above 0 at which E[exp(θ (arrivals - places))] is 1, over a whole period."""
    utilisation = np.clip(utilisation, 1e-12, _FULLEST)
    return float(optimize.brentq(lambda x: utilisation * special.exprel(x) - 1, 0, 40, xtol=1e-16))
