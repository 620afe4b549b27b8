"""The twin as a function of an allocation, quick enough to call thousands of times."""

from __future__ import annotations

import numpy as np
from scipy import special

from toolkit.model.network import Network
from toolkit.planning.levers import Levers
from toolkit.twin.flows import aggregate
from toolkit.twin.qna import Waits, arrival_scv, station_waits
from toolkit.twin.tails import Exposure, Totals


class Surrogate:
    def __init__(self, network: Network, levers: Levers) -> None:
        self.levers = levers
        self.within = np.array([norm.within for norm in network.norms])
        self.max_breach = np.array([norm.max_breach for norm in network.norms])
        self._flows = aggregate(network)
        self._exposure = Exposure(network)
        self.patient_rate = self._exposure.patient_rate

    def variability(self, allocation: np.ndarray) -> np.ndarray:
        return arrival_scv(self.levers.effective(allocation), self._flows)

    def totals(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> Totals:
        """`ca2` holds the arrivals' variability constant; `scale` corrects waits' means and sds."""
        return self._exposure.totals(*self.waits(allocation, ca2, scale))

    def time_at_stations(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        return self._exposure.time_at_stations(*self.waits(allocation, ca2, scale))

    def waits(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> tuple[Waits, np.ndarray]:
        network = self.levers.effective(allocation)
        ca2 = arrival_scv(network, self._flows) if ca2 is None else ca2
        waits = station_waits(network, self._flows, ca2)
        return waits if scale is None else waits.scaled(*scale), network.speed

    def log_odds(
        self, allocation: np.ndarray, ca2: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> np.ndarray:
        """Of each norm's breach: nearly linear in spare capacity, which solvers like."""
        tail = self.totals(allocation, ca2, scale).tail(self.within)
        return special.logit(np.clip(tail, 1e-100, 1 - 1e-12))
