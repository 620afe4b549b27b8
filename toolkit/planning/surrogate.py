"""The twin as a function of an allocation, quick enough to call thousands of times.

It gives each norm a *score*, which is nearly linear in spare capacity, as solvers like: the
log-odds of a breach, or the logarithm of a mean over its limit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from toolkit.model.network import Network, ratio
from toolkit.planning.space import Space
from toolkit.twin.flows import aggregate
from toolkit.twin.fluid import Fluid
from toolkit.twin.offered import offered
from toolkit.twin.qna import Waits, arrival_scv, station_waits
from toolkit.twin.refined import QNA, REFINED, Solution, Variability, even_waits, variability
from toolkit.twin.roughness import has_patterned_arrivals, without_formula
from toolkit.twin.step_waits import step_waits
from toolkit.twin.tails import Exposure, Totals

# What a rough twin's score gains at least, for each unit in the logarithm of utilisation.
_LEAST_SLOPE = 0.3
# A station's effect on the others is found by adding this share of its spare capacity. It counts
# for no more than a typical station's own slope.
_RAISE = 0.15
_MOST_INTERACTION = 2.0


@dataclass(frozen=True, eq=False)
class Slow:
    """What is dear to work out and changes slowly with capacity: a solver holds it still."""

    variability: Variability
    widening: np.ndarray | float = 1.0  # of each total's variance, by how its waits go together


class Surrogate:
    """The hours of the day are left to a fluid model here, and to simulation to correct."""

    def __init__(self, space: Space, method: str = REFINED) -> None:
        self.space = space
        self._is_qna = method == QNA
        network = self.network(space.upper)
        self.within = np.array([norm.within for norm in network.norms])
        self.limits = np.array([norm.limit for norm in network.norms])
        self.is_of_mean = np.array([norm.is_of_mean for norm in network.norms])
        self.limit_scores = self.score_of(self.limits)
        self._flows, self._fluid = aggregate(network), Fluid(network)
        self.is_rough_station = np.any(list(without_formula(network).values()), axis=0)
        self.is_rough = (network.norm_stations & self.is_rough_station).any(axis=1)
        # Per norm: whether the twin is seldom off by more than a third.
        is_unusual = self._is_qna or network.is_custom or network.can_lose.any()
        self.is_close = ~self.is_rough & (not (is_unusual or has_patterned_arrivals(network).any()))
        self._norm_stations = network.norm_stations & space.is_free
        self._exposure = Exposure(network)

    def score_of(self, figures: np.ndarray) -> np.ndarray:
        of_share = special.logit(np.clip(figures, 1e-100, 1 - 1e-12))
        of_mean = np.log(np.clip(figures / self.limits, 1e-100, 1e100))
        return np.where(self.is_of_mean, of_mean, of_share)

    def log_ratios(self, scores: np.ndarray) -> np.ndarray:
        """The logarithm of each figure over its limit."""
        return np.where(self.is_of_mean, scores, special.log_expit(scores) - np.log(self.limits))

    def figures(self, scores: np.ndarray) -> np.ndarray:
        return self.limits * np.exp(np.minimum(self.log_ratios(scores), 200))

    def network(self, allocation: np.ndarray) -> Network:
        """With the flows held where earlier stations lose fewest."""
        speed, servers = self.space.speeds_and_servers(allocation)
        return self.space.workload.theory.with_capacity(speed / self.space.work_factor, servers)

    def variability(self, allocation: np.ndarray) -> Slow:
        network = self.network(allocation)
        if self._is_qna:
            return Slow(Variability(QNA, arrival_scv(network, self._flows)))
        found = variability(network, self._flows)
        if not found.covariance:
            return Slow(found)
        waits = even_waits(network, self._flows, found)
        solution = Solution(network, self._flows, found, waits, step_waits(network, waits))
        refined, plain = self._exposure.refined(solution), self._exposure.totals(waits, network)
        return Slow(found, ratio(refined.case_variance, plain.case_variance, 1.0))

    def interactions(self, allocation: np.ndarray, stations: np.ndarray) -> np.ndarray:
        """Norms x stations: the slope of the score that is lost by holding `Slow` still.

        It is along the logarithm of spare capacity. A fuller station feels more of the returning
        patients, and a faster one passes bunches of them on sooner.
        """
        slow, effects = self.variability(allocation), np.zeros((len(self.within), len(allocation)))
        for at in stations:
            more = _RAISE * self.space.spare(allocation) * (np.arange(len(allocation)) == at)
            effects[:, at] = self.scores(allocation + more) - self.scores(allocation + more, slow)
        return np.clip(effects / np.log1p(_RAISE), -_MOST_INTERACTION, _MOST_INTERACTION)

    def totals(
        self, allocation: np.ndarray, slow: Slow | None = None, scale: np.ndarray | None = None
    ) -> Totals:
        """`scale` corrects the waits' means and standard deviations."""
        slow = slow or self.variability(allocation)
        totals = self._exposure.totals(*self.waits(allocation, slow, scale))
        return replace(totals, case_variance=totals.case_variance * slow.widening)

    def contributions(
        self, allocation: np.ndarray, slow: Slow | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        """Norms x stations: the time spent there, where a lost patient counts as the target."""
        waits, network = self.waits(allocation, slow, scale)
        is_timed = np.isfinite(self.within)[:, None]
        times = self._exposure.time_at_stations(waits, network) * is_timed
        if not network.can_lose.any():
            return times
        return times + self._exposure.loss_at_stations(waits, network) * np.where(
            is_timed, self.within[:, None], 1
        )

    def waits(
        self, allocation: np.ndarray, slow: Slow | None = None, scale: np.ndarray | None = None
    ) -> tuple[Waits, Network]:
        network = self.network(allocation)
        found = (slow or self.variability(allocation)).variability
        if self._is_qna:
            even = station_waits(network, self._flows, found.ca2)
        else:
            even = even_waits(network, self._flows, found)
        waits = self._fluid.added_to(even, network)
        return waits if scale is None else waits.scaled(*scale), network

    def scores(
        self, allocation: np.ndarray, slow: Slow | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        totals = self.totals(allocation, slow, scale)
        scores = self.score_of(np.where(self.is_of_mean, totals.mean, totals.tail(self.within)))
        if not self.is_rough.any():
            return scores
        # Where it is rough, the twin may show a floor or a cliff that is not there. Flatten the
        # cliff, and add a slope that never vanishes, for simulation to correct.
        utilisation = offered(self.network(allocation)).utilisation
        logs = np.log(utilisation + 1e-3)  # finite for a station that is idle
        slope = ratio(self._norm_stations @ logs, self._norm_stations.sum(axis=1))
        below = np.maximum(self.limit_scores - 1 - scores, 0.0)
        flattened = scores + below - np.log1p(below) + _LEAST_SLOPE * slope
        return np.where(self.is_rough, flattened, scores)
