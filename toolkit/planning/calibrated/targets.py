"""How far under its limits a plan must aim, to pass a certificate of a sensible length.

A longer certificate allows a thinner margin, so the length is chosen first. The target is then the
highest true figure that would probably pass, given the noise of the certificate and of the search.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from toolkit.model.norms import Norm
from toolkit.planning.calibrated.calibration import Regression
from toolkit.planning.certificate import Certifier, Forecast, variance_at_limit
from toolkit.planning.search import Search
from toolkit.planning.surrogate import Surrogate
from toolkit.simulation.statistics.norm_figures import measurement_of

# At effort 1, a certificate knows each ratio to at least this standard error, if it can afford to.
_PRECISION = 0.0225
# Where that is cheap, it gets the geometric mean of that length and this one.
_AFFORDABLE = 1 / 3
# A plan aims to pass in this length, and an attempt that is too close to call gets the rest.
# Rarer breaches take longer to count, so a limit as low as the second gets all at once.
_PLANNED_LENGTH = 0.5
_RARE_BREACH = 0.025
# The chance that a first attempt passes: the lower, or the higher if that takes at most this much
# more margin in the score.
_FIRST_TIME_PASS = np.array([0.85, 0.95])
_CHEAP_MARGIN = 0.015
# A norm whose score is within this of its target, about half of the figure, can fail by chance.
NEAR = 0.7
# Early in a search the level is hardly known. The target allows for no more variance than this.
_MOST_UNCERTAINTY = 0.25
# Reference queues slow a run down, so a certificate has them only where they gain this much.
_WORTHWHILE_GAIN = 1.3
# The degrees of freedom that a certificate's batches usually have.
_FREEDOM = 60


class Targets:
    def __init__(self, search: Search, surrogate: Surrogate) -> None:
        self._certifier: Certifier = search.certifier
        self._effort = search.evaluator.effort
        self._surrogate = surrogate
        self._network = search.space.given

    def certificate_length(self, allocation: np.ndarray, fit: Regression) -> float:
        """For a plan that is as close to its limits as it may be."""
        variance = variance_at_limit(self._network) / np.maximum(fit.sample_rate * fit.gain, 1e-9)
        wanted = self._effort * variance.max() / _PRECISION**2
        wanted = max(wanted, np.sqrt(wanted * _AFFORDABLE))
        rarest = self._surrogate.limits[~self._surrogate.is_of_mean].min(initial=1)
        most = np.clip(_RARE_BREACH / rarest, _PLANNED_LENGTH, 1)
        return float(max(min(wanted, most), self._certifier.least_length(allocation)))

    def forecast(self, fit: Regression, length: float) -> Forecast:
        ratios = fit.figures / self._surrogate.limits
        return Forecast(
            ratios=ratios,
            errors=ratios * np.expm1(np.sqrt(fit.variance)),
            sample_rates=fit.samples(length) / length,
            has_controls=bool((fit.gain > _WORTHWHILE_GAIN).any()),
            longest=length,
        )

    def scores(self, fit: Regression, length: float, uncertainty: np.ndarray) -> np.ndarray:
        """Per norm, the highest that would probably pass. `uncertainty` is that of the search."""
        samples = fit.samples(length)
        alphas = self._certifier.alphas(self.forecast(fit, length))
        passing = np.array(list(map(_highest_passing, self._network.norms, samples, alphas)))
        noise = 1 / np.maximum(self.information(samples, passing), 1.0)
        scores = self._surrogate.score_of(passing)
        at_risk = max(int((fit.level > scores - NEAR).sum()), 1)
        spread = np.sqrt(noise + np.minimum(uncertainty, _MOST_UNCERTAINTY))
        bold, cautious = np.outer(special.ndtri(_FIRST_TIME_PASS ** (1 / at_risk)), spread)
        return scores - np.minimum(cautious, bold + _CHEAP_MARGIN)

    def information(self, samples: np.ndarray, figures: np.ndarray) -> np.ndarray:
        """One over the variance of a score, from so many independent patients."""
        return samples * figures * np.where(self._surrogate.is_of_mean, 1, 1 - figures)


def _highest_passing(norm: Norm, sample: float, alpha: float) -> float:
    """The highest observed figure whose upper bound is within the limit, to four digits."""
    low, high = norm.limit / 50, norm.limit
    while high - low > 1e-4 * norm.limit:
        middle = (low + high) / 2
        if measurement_of(norm, middle, sample, _FREEDOM).interval(alpha).high <= norm.limit:
            low = middle
        else:
            high = middle
    return low
