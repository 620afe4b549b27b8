"""Confidence intervals from batches of a run, or from replications."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.tables import figure
from toolkit.twin.lags import Lag

# Below this many independent events, the batches' own spread is not to be trusted alone.
FEW_EVENTS = 20
FEWEST_BATCHES = 4
# What each of so many runs saw is, with 97% confidence, seen by most runs: it is no rare spell.
_FEWEST_RUNS = 5
# Batches that overlap more than this are merged, for as long as plenty of them remain.
SLIGHT_OVERLAP, _PLENTY_OF_BATCHES = 0.02, 32


@dataclass(frozen=True, repr=False)
class Estimate:
    """A simulated figure with its confidence interval. NaN means that nothing was observed.

    >>> Estimate(77.42, 75.1, 79.83)
    77.4 (75.1 to 79.8)
    >>> f"{Estimate(0.0421, 0.0402, 0.0448):.1%}"
    '4.2% (4.0% to 4.5%)'
    """

    mean: float
    low: float
    high: float

    def __repr__(self) -> str:
        return self.in_words()

    def __format__(self, spec: str) -> str:
        """The format of a number applies to all three."""
        return self.in_words(lambda number: format(number, spec)) if spec else self.in_words()

    def in_words(self, show: Callable[[float], str] = figure, unseen: str = "not observed") -> str:
        if math.isnan(self.mean):
            return unseen
        if not math.isfinite(self.high):
            return f"{show(self.mean)} (no interval)"
        if self.low == self.high:
            return show(self.mean)
        return f"{show(self.mean)} ({show(self.low)} to {show(self.high)})"

    def times(self, factor: float) -> Estimate:
        return Estimate(self.mean * factor, self.low * factor, self.high * factor)

    def at_most(self, most: float) -> Estimate:
        return Estimate(min(self.mean, most), min(self.low, most), min(self.high, most))

    def allowing_for(self, shortfall: float) -> Estimate:
        """With an upper end that also covers an independent `shortfall`."""
        if not shortfall:
            return self
        high = self.mean + math.hypot(self.high - self.mean, shortfall)
        return Estimate(self.mean, self.low, high)


UNOBSERVED = Estimate(math.nan, math.nan, math.nan)
NONE = Estimate(0.0, 0.0, 0.0)  # of what the model rules out


@dataclass(frozen=True)
class Proportion:
    """A simulated share, and the number of independent patients that it is worth."""

    mean: float
    sample: float
    freedom: float

    @property
    def events(self) -> float:
        """The independent patients on the rarer side, on whom the precision rests."""
        return min(self.mean, 1 - self.mean) * self.sample

    def interval(self, alpha: float) -> Estimate:
        """Clopper-Pearson on the effective sample, as Korn and Graubard do for clustered data."""
        if math.isnan(self.mean):
            return UNOBSERVED
        if not self.sample:
            return Estimate(self.mean, 0.0, 1.0)
        sample = _discounted(self.sample, self.freedom, alpha)
        hits, misses = self.mean * sample, (1 - self.mean) * sample
        low = special.betaincinv(hits, misses + 1, alpha / 2) if hits else 0.0
        high = special.betaincinv(hits + 1, misses, 1 - alpha / 2) if misses else 1.0
        return Estimate(self.mean, float(low), float(high))


@dataclass(frozen=True)
class Mean:
    """A simulated mean of times, as a number of independent events that each add 1 / `sample`."""

    mean: float
    sample: float
    freedom: float

    @property
    def events(self) -> float:
        return self.mean * self.sample

    def interval(self, alpha: float) -> Estimate:
        """Poisson's, on that number: the gamma interval of Fay and Feuer (1997)."""
        if math.isnan(self.mean):
            return UNOBSERVED
        if not self.sample:
            return Estimate(self.mean, 0.0, math.inf)
        sample = _discounted(self.sample, self.freedom, alpha)
        events = self.mean * sample
        low = special.gammaincinv(events, alpha / 2) if events else 0.0
        high = special.gammainccinv(events + 1, alpha / 2)
        return Estimate(self.mean, float(low / sample), float(high / sample))


Measurement = Proportion | Mean


def _discounted(sample: float, freedom: float, alpha: float) -> float:
    """A sample is worth less if its variance is itself an estimate."""
    return float(sample * (special.ndtri(alpha / 2) / _student(freedom, alpha)) ** 2)


@dataclass(frozen=True)
class Batches:
    """How a run's sums are divided, and for how long the process behind them remembers.

    Patients are batched by arrival. Those who come back after a `lag` share queues with later
    batches, which makes batches alike in a way that their own spread does not show.
    """

    length: float
    replications: int
    memory: float
    is_steady: bool = True
    lag: Lag | None = None
    spell: float = math.inf  # the time whose patients may all miss a norm together, if not `memory`
    concentration: float = 1.0  # how much denser the patients come in their window than overall

    def mean(
        self, sums: np.ndarray, counts: np.ndarray, alpha: float, squares: np.ndarray | None = None
    ) -> Estimate:
        """The mean of a quantity that cannot be negative.

        Batch means of waits are skewed to the right, so the interval is made for the logarithm.
        """
        if not counts.any():
            return UNOBSERVED
        mean = float(sums.sum() / counts.sum())
        spread = 0.0 if squares is None else max(squares.sum() / counts.sum() - mean**2, 0.0)
        return _around(mean, *self.variance(sums - mean * counts, counts, spread), alpha)

    def sd(
        self, sums: np.ndarray, squares: np.ndarray, counts: np.ndarray, alpha: float
    ) -> Estimate:
        if not counts.any():
            return UNOBSERVED
        mean = sums.sum() / counts.sum()
        deviations = np.maximum(squares - 2 * mean * sums + mean**2 * counts, 0.0)
        variance = self.mean(deviations, counts, alpha)
        return Estimate(*map(math.sqrt, (variance.mean, variance.low, variance.high)))

    def share(self, hits: np.ndarray, counts: np.ndarray, bunching: float = 1.0) -> Proportion:
        """The share of hits. `bunching` is a design effect measured on a related quantity."""
        total = float(counts.sum())
        if not total:
            return Proportion(math.nan, 0.0, math.inf)
        mean = float(hits.sum() / total)
        variance, freedom = self.variance(hits - mean * counts, counts, mean * (1 - mean))
        if math.isinf(variance):
            return Proportion(mean, 0.0, math.inf)
        measured = variance * total / (mean * (1 - mean)) if 0 < mean < 1 else 0.0
        if self._is_common(hits) and self._is_common(counts - hits):
            return Proportion(mean, total / max(measured, 1.0), freedom)
        # Long waits come in spells. When few were seen, theory says how long a spell can be.
        rate = self.concentration * total / (self.length * len(counts))
        spell = max(1 + rate * min(self.memory, self.spell), bunching)
        spell = min(spell, max(total / self.replications, 1.0))
        if min(mean, 1 - mean) * total < FEW_EVENTS * spell and spell > measured:
            return Proportion(mean, total / spell, freedom if measured else math.inf)
        return Proportion(mean, total / max(measured, 1.0), freedom)

    def _is_common(self, events: np.ndarray) -> bool:
        """Whether so many independent runs had some that their spread can be trusted."""
        runs_with = int(np.count_nonzero(events.reshape(self.replications, -1).sum(axis=1)))
        return runs_with >= FEW_EVENTS or runs_with == self.replications >= _FEWEST_RUNS

    def half_width(self, errors: np.ndarray, alpha: float) -> float:
        """Of the interval for a figure whose error is the sum of the batches' `errors`."""
        variance, freedom = self.variance(errors * len(errors), np.ones(len(errors)))
        return _student(freedom, alpha) * math.sqrt(variance)

    def bunching(self, sums: np.ndarray, squares: np.ndarray, counts: np.ndarray) -> float:
        """How many neighbouring patients tell as much as one independent patient would."""
        total = counts.sum()
        mean = sums.sum() / max(total, 1)
        spread = squares.sum() / max(total, 1) - mean**2
        if spread <= 1e-12 * mean**2:
            return 1.0
        return float(self.variance(sums - mean * counts, counts)[0] * total / spread)

    def overlap(self, length: float) -> float:
        return self.lag.overlap(length) if self.lag else 0.0

    def variance(
        self, residuals: np.ndarray, counts: np.ndarray, spread: float = 0.0
    ) -> tuple[float, float]:
        """The variance of a ratio of sums, and its degrees of freedom.

        `spread` is the variance for a single patient. For the share of the run in which batches
        overlap, a relaxation time's worth of patients counts as one.
        """
        if counts.sum() < 2:
            return math.inf, 1
        runs = residuals.reshape(self.replications, -1)
        fewest = 1 if not self.is_steady or self.replications > 1 else FEWEST_BATCHES
        length, was_correlated = self.length, False
        while runs.shape[1] >= 2 * fewest and runs.shape[1] % 2 == 0:
            is_long = self.is_steady and length >= 10 * self.memory
            is_correlated = is_long and _is_correlated(runs)
            # On fewer batches the test misses more, so one pass after a failure is not enough.
            overlaps = runs.size > _PLENTY_OF_BATCHES and self.overlap(length) > SLIGHT_OVERLAP
            if is_long and not (is_correlated or was_correlated or overlaps):
                break
            runs, length = runs[:, ::2] + runs[:, 1::2], 2 * length
            was_correlated = is_correlated
        if runs.size < 2:
            return math.inf, 1
        variance = (runs**2).sum() * runs.size / (runs.size - 1) / counts.sum() ** 2
        variance *= self._hidden(length, runs.shape[1])
        if runs.shape[1] > 1:
            spell_share = min(self.memory / (length * runs.size), 1 / self.replications)
            variance += self.overlap(length) * spread * spell_share
        return float(variance), runs.size - 1

    def _hidden(self, length: float, per_run: int) -> float:
        """The factor by which neighbouring batches, being alike, understate the variance."""
        if per_run == 1 or not self.memory:
            return 1.0

        def variance_of_mean(span: float) -> float:
            x = max(2 * span / self.memory, 1e-4)  # for a correlation that decays exponentially
            return (x + math.expm1(-x)) / x**2

        count = per_run * self.replications
        true = variance_of_mean(per_run * length) / self.replications
        seen = (variance_of_mean(length) - true) / (count - 1)
        return true / max(seen, 1e-5 * true)


def _is_correlated(runs: np.ndarray) -> bool:
    """Whether neighbouring batches are alike, by a one-sided test at about 5%."""
    return bool((runs[:, 1:] * runs[:, :-1]).sum() * math.sqrt(runs.size) > 1.645 * (runs**2).sum())


def _student(freedom: float, alpha: float) -> float:
    return float(special.stdtrit(min(freedom, 1e9), 1 - alpha / 2))


def _around(mean: float, variance: float, freedom: float, alpha: float) -> Estimate:
    if math.isinf(variance):
        return Estimate(mean, 0.0, math.inf)
    if not mean:
        return Estimate(0.0, 0.0, 0.0)
    half = _student(freedom, alpha) * math.sqrt(variance)
    # Past a factor of e the logarithm stretches absurdly, so carry on in a straight line.
    reach = half / mean
    high = mean * (math.exp(reach) if reach < 1 else math.e * reach)
    return Estimate(mean, mean * math.exp(-reach) if reach < 1 else 0.0, high)
