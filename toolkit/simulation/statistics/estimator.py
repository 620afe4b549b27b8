"""Estimates with intervals, for each station, pathway and norm of a run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.model.norms import Norm
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.intervals import Batches, Estimate, Proportion
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.statistics.warmup import memory_of
from toolkit.twin.lags import Lag, lag_moments, station_lags


@dataclass(frozen=True)
class NormResult:
    """``met`` is true only when the whole interval of ``breach`` is at or under the limit."""

    within: float
    max_breach: float
    mean: Estimate
    breach: Estimate
    met: bool

    @property
    def verdict(self) -> str:
        return "yes" if self.met else "no" if self.breach.low > self.max_breach else "unclear"


class Estimator:
    """Estimates from tallies. `network` is the one whose theory says how queues remember."""

    def __init__(self, network: Network, tallies: Tallies, is_steady: bool = True) -> None:
        self.network, self.tallies, self._is_steady = network, tallies, is_steady
        self._memory = memory_of(network, tallies)
        lags = lag_moments(network)
        self._station_lags = station_lags(network, lags)
        self._step_lags = lags * ratio(network.step_flow, network.step_visits)

    def breach(self, index: int) -> Proportion:
        sums = self.tallies.norms[:, index].T
        batches = self.batches("norms", index)
        counts = sums[column.PATIENTS]
        bunching = batches.bunching(sums[column.TOTAL], sums[column.TOTAL_SQUARED], counts)
        return batches.share(sums[column.BREACHES], counts, bunching)

    def norms(
        self, alpha: float | np.ndarray, breaches: Sequence[Proportion] | None = None
    ) -> dict[str, NormResult]:
        """`breaches` replace the plain counts."""
        norms = self.network.norms
        alphas = np.broadcast_to(alpha, len(norms)).tolist()
        shares = breaches or [self.breach(n) for n in range(len(norms))]
        return {
            norm.name: self._norm(n, norm, shares[n], alphas[n]) for n, norm in enumerate(norms)
        }

    def waits(self, index: int, alpha: float) -> tuple[Estimate, Estimate, Estimate]:
        """A station's mean wait, its standard deviation, and the share who wait."""
        network, sums = self.network, self.tallies.stations[:, index].T
        batches = self.batches("stations", index)
        seen, waits, squares = sums[column.SEEN], sums[column.WAIT], sums[column.WAIT_SQUARED]
        waited = batches.share(sums[column.WAITED], seen, batches.bunching(waits, squares, seen))
        share = waited.interval(alpha)
        mean, sd = (
            batches.mean(waits, seen, alpha, squares),
            batches.sd(waits, squares, seen, alpha),
        )
        if network.nobody_waits[index]:
            share = replace(share, high=share.mean)
        elif share.mean == 0:
            # That nobody waited does not show that nobody will: allow for a visit's length.
            visit = float(network.mean_service[index])
            mean = replace(mean, high=share.high * visit)
            sd = replace(sd, high=math.sqrt(2 * share.high) * visit)
        return mean, sd, share

    def _norm(self, index: int, norm: Norm, share: Proportion, alpha: float) -> NormResult:
        sums = self.tallies.norms[:, index].T
        batches = self.batches("norms", index)
        breach = share.interval(alpha)
        mean = batches.mean(
            sums[column.TOTAL], sums[column.PATIENTS], alpha, sums[column.TOTAL_SQUARED]
        )
        worst = breach
        if (left_out := sums[column.LEFT_OUT]).any():  # who may all turn out to miss it
            hits, patients = sums[[column.BREACHES, column.PATIENTS]] + left_out
            worst = batches.share(hits, patients).interval(alpha)
        is_met = breach.high <= norm.max_breach and worst.high <= norm.max_breach
        return NormResult(norm.within, norm.max_breach, mean, breach, is_met)

    def batches(self, table: str, index: int) -> Batches:
        """For one of the "stations", "pathways" or "norms": the slowest queue sets the memory."""
        network, tallies = self.network, self.tallies
        stations: Any = [index]
        steps = np.flatnonzero(network.step_station == index)
        if table == "norms":
            stations, counted = network.norm_stations[index], network.norms[index].steps
            steps = np.concatenate([network.first_step[r] + counted[r] for r in counted])
        if table == "pathways":
            steps = np.arange(*network.first_step[index : index + 2])
            at = network.step_station[steps]
            stations = at[at >= 0]
        memory = float(np.max(self._memory[stations], initial=0.0))
        lag = Lag.of(np.c_[self._station_lags[:, stations], self._step_lags[:, steps].sum(axis=1)])
        length = float(tallies.lengths.mean())
        return Batches(length, tallies.replications, memory, self._is_steady, lag)
