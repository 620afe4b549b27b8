"""The twin as a function of an allocation, quick enough to call thousands of times."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from toolkit.model.network import Network, ratio
from toolkit.planning.decision_space import DecisionSpace
from toolkit.twin.flows import aggregate
from toolkit.twin.fluid import Fluid
from toolkit.twin.offered import offered
from toolkit.twin.qna import Waits, arrival_scv, station_waits
from toolkit.twin.refined import QNA, Solution, Variability, even_waits, variability
from toolkit.twin.roughness import has_patterned_arrivals, without_formula
from toolkit.twin.step_waits import step_waits
from toolkit.twin.tails import Exposure, Totals

# What a rough twin's log-odds gain at least, for each unit in the logarithm of utilisation.
_LEAST_SLOPE = 0.3
_RAISE = 0.15  # of a station's spare capacity, by which its effect on the others is found
_MOST_INTERACTION = 2.0
_NEARLY_IDLE = 1e-3  # keeps that logarithm finite


@dataclass(frozen=True, eq=False)
class Slow:
    """What is dear to work out and changes slowly with capacity: a solver holds it still."""

    variability: Variability
    widening: np.ndarray | float = 1.0  # of each total's variance, by how its waits go together


class Surrogate:
    """The hours of the day are left to a fluid model here, and to simulation to correct."""

    def __init__(self, space: DecisionSpace, method: str) -> None:
        self.space, self._is_qna = space, method == QNA
        network = space.effective(space.upper)
        self._norms = network.norms
        self.within = np.array([norm.within for norm in network.norms])
        self.max_breach = np.array([norm.max_breach for norm in network.norms])
        self._flows, self._fluid = aggregate(network), Fluid(network)
        self.is_rough_station = np.any(list(without_formula(network).values()), axis=0)
        self.is_rough = (network.norm_stations & self.is_rough_station).any(axis=1)
        # Per norm: whether the twin is seldom off by more than a third.
        is_unusual = self._is_qna or network.is_custom or network.can_lose.any()
        self.is_close = ~self.is_rough & (not (is_unusual or has_patterned_arrivals(network).any()))
        self._norm_stations = network.norm_stations & space.is_free
        self._exposure = Exposure(network)
        self.patient_rate = self._exposure.patient_rate

    def variability(self, allocation: np.ndarray) -> Slow:
        network = self.space.effective(allocation)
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
        """Norms x stations: the slope of the log-odds that is lost by holding `Slow` still.

        It is along the logarithm of spare capacity. A fuller station feels more of the returning
        patients, and a faster one passes bunches of them on sooner.
        """
        slow, effects = self.variability(allocation), np.zeros((len(self.within), len(allocation)))
        for at in stations:
            more = _RAISE * self.space.spare(allocation) * (np.arange(len(allocation)) == at)
            effects[:, at] = self.log_odds(allocation + more) - self.log_odds(
                allocation + more, slow
            )
        return np.clip(effects / np.log1p(_RAISE), -_MOST_INTERACTION, _MOST_INTERACTION)

    def totals(
        self, allocation: np.ndarray, slow: Slow | None = None, scale: np.ndarray | None = None
    ) -> Totals:
        """`scale` corrects the waits' means and standard deviations."""
        slow = slow or self.variability(allocation)
        totals = self._exposure.totals(*self.waits(allocation, slow, scale))
        return replace(totals, case_variance=totals.case_variance * slow.widening)

    def time_at_stations(
        self, allocation: np.ndarray, slow: Slow | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        return self._exposure.time_at_stations(*self.waits(allocation, slow, scale))

    def strain(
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
        network = self.space.effective(allocation)
        found = (slow or self.variability(allocation)).variability
        if self._is_qna:
            even = station_waits(network, self._flows, found.ca2)
        else:
            even = even_waits(network, self._flows, found)
        waits = self._fluid.added_to(even, network)
        return waits if scale is None else waits.scaled(*scale), network

    def log_odds(
        self, allocation: np.ndarray, slow: Slow | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        """Of each norm's breach: nearly linear in spare capacity, which solvers like."""
        tail = self.totals(allocation, slow, scale).limited(self._norms)
        odds = special.logit(np.clip(tail, 1e-100, 1 - 1e-12))
        if not self.is_rough.any():
            return odds
        # Where it is rough, the twin may show a floor or a cliff that is not there. Flatten the
        # cliff, and add a slope that never vanishes, for simulation to correct.
        utilisation = offered(self.space.effective(allocation)).utilisation
        slope = ratio(
            self._norm_stations @ np.log(utilisation + _NEARLY_IDLE),
            self._norm_stations.sum(axis=1),
        )
        below = np.maximum(special.logit(self.max_breach) - 1 - odds, 0.0)
        return np.where(self.is_rough, odds + below - np.log1p(below) + _LEAST_SLOPE * slope, odds)
