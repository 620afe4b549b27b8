"""The twin as a function of an allocation, quick enough to call thousands of times."""

from __future__ import annotations

import numpy as np
from scipy import special

from toolkit.model.network import Network, ratio
from toolkit.planning.decision_space import DecisionSpace
from toolkit.twin.flows import aggregate
from toolkit.twin.fluid import Fluid
from toolkit.twin.offered import offered
from toolkit.twin.qna import Waits, arrival_scv, station_waits
from toolkit.twin.roughness import without_formula
from toolkit.twin.tails import Exposure, Totals

# What a rough twin's log-odds gain at least, for each unit in the logarithm of utilisation.
_LEAST_SLOPE = 0.3
_NEARLY_IDLE = 1e-3  # keeps that logarithm finite


class Surrogate:
    def __init__(self, space: DecisionSpace) -> None:
        self.space = space
        network = space.effective(space.upper)
        self.within = np.array([norm.within for norm in network.norms])
        self.max_breach = np.array([norm.max_breach for norm in network.norms])
        self._flows, self._fluid = aggregate(network), Fluid(network)
        self.is_rough_station = np.any(list(without_formula(network).values()), axis=0)
        self.is_rough = (network.norm_stations & self.is_rough_station).any(axis=1)
        self._norm_stations = network.norm_stations & space.is_free
        self._exposure = Exposure(network)
        self.patient_rate = self._exposure.patient_rate

    def variability(self, allocation: np.ndarray) -> np.ndarray:
        return arrival_scv(self.space.effective(allocation), self._flows)

    def totals(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> Totals:
        """`ca2` holds the arrivals' variability constant; `scale` corrects waits' means and sds."""
        return self._exposure.totals(*self.waits(allocation, ca2, scale))

    def time_at_stations(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        return self._exposure.time_at_stations(*self.waits(allocation, ca2, scale))

    def strain(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        """Norms x stations: the time spent there, where a lost patient counts as the target."""
        waits, network = self.waits(allocation, ca2, scale)
        is_timed = np.isfinite(self.within)[:, None]
        times = self._exposure.time_at_stations(waits, network) * is_timed
        if not network.can_lose.any():
            return times
        return times + self._exposure.loss_at_stations(waits, network) * np.where(
            is_timed, self.within[:, None], 1
        )

    def waits(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> tuple[Waits, Network]:
        network = self.space.effective(allocation)
        ca2 = arrival_scv(network, self._flows) if ca2 is None else ca2
        waits = self._fluid.added_to(station_waits(network, self._flows, ca2), network)
        return waits if scale is None else waits.scaled(*scale), network

    def log_odds(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        """Of each norm's breach: nearly linear in spare capacity, which solvers like."""
        tail = self.totals(allocation, ca2, scale).tail(self.within)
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
