"""Estimates with intervals, for each station, pathway and norm of a run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.model.norms import Norm
from toolkit.simulation.ledger import ASSISTING, BLOCKED, IN_USE
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.intervals import Batches, Estimate, Proportion
from toolkit.simulation.statistics.stretches import EXTRA_DUTY
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.statistics.warmup import memory_of
from toolkit.twin.lags import Lag, lag_moments, station_lags


@dataclass(frozen=True)
class Occupancy:
    """The servers in use over time, whatever holds them."""

    mean: Estimate


@dataclass(frozen=True)
class StationResult:
    load: Estimate
    utilisation: Estimate
    mean_wait: Estimate
    sd_wait: Estimate
    p_wait: Estimate
    lost: Estimate
    abandoned: Estimate
    occupancy: Occupancy
    blocked: Estimate


@dataclass(frozen=True)
class PathwayResult:
    mean_time: Estimate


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

    def station(self, index: int, alpha: float) -> StationResult:
        network, sums = self.network, self.tallies.stations[:, index].T
        batches = self.batches("stations", index)
        seen, waits, squares = sums[column.SEEN], sums[column.WAIT], sums[column.WAIT_SQUARED]
        time = self.tallies.lengths
        waited = batches.share(sums[column.WAITED], seen, batches.bunching(waits, squares, seen))
        p_wait = waited.interval(alpha)
        mean_wait, sd_wait = (
            batches.mean(waits, seen, alpha, squares),
            batches.sd(waits, squares, seen, alpha),
        )
        if (network.is_unlimited[index] or network.room[index] == 0) and not network.has_rules[
            index
        ]:
            p_wait = replace(p_wait, high=p_wait.mean)
        elif p_wait.mean == 0:
            # That nobody waited does not show that nobody will: allow for a visit's length.
            visit = float(network.mean_service[index])
            mean_wait = replace(mean_wait, high=p_wait.high * visit)
            sd_wait = replace(sd_wait, high=math.sqrt(2 * p_wait.high) * visit)
        on_duty = time * network.servers[index]
        if roster := network.rosters.get(index):
            on_duty = np.diff(roster.integral(self.tallies.spans))[:, 0]
        on_duty = on_duty + self.tallies.time_in(EXTRA_DUTY)[:, index]

        def share_of_arrivals(hits: np.ndarray, is_possible: bool) -> Estimate:
            if not is_possible:
                return Estimate(0.0, 0.0, 0.0)
            return batches.share(hits, seen + sums[column.TURNED_AWAY]).interval(alpha)

        is_impatient = network.per_station(network.step_impatience)[index] > 0
        # Work arrives whether or not the queue is long, so its memory is short.
        by_time = replace(batches, memory=0.0)
        work = sums[column.WORK] + self.tallies.time_in(ASSISTING)[:, index]
        in_use = self.tallies.time_in(*IN_USE)[:, index]
        return StationResult(
            load=by_time.mean(work * network.stations[index].speed, time, alpha),
            utilisation=batches.mean(in_use, on_duty * ~network.is_unlimited[index], alpha),
            occupancy=Occupancy(batches.mean(in_use, time, alpha)),
            blocked=batches.mean(self.tallies.time_in(BLOCKED)[:, index], time, alpha),
            mean_wait=mean_wait,
            sd_wait=sd_wait,
            p_wait=p_wait,
            lost=share_of_arrivals(sums[column.TURNED_AWAY], network.room[index] < np.inf),
            abandoned=share_of_arrivals(sums[column.ABANDONED], is_impatient),
        )

    def pathway(self, index: int, alpha: float) -> PathwayResult:
        sums, batches = self.tallies.pathways[:, index].T, self.batches("pathways", index)
        return PathwayResult(batches.mean(sums[column.TIME], sums[column.FINISHED], alpha))

    def _norm(self, index: int, norm: Norm, share: Proportion, alpha: float) -> NormResult:
        sums = self.tallies.norms[:, index].T
        batches = self.batches("norms", index)
        breach = share.interval(alpha)
        mean = batches.mean(
            sums[column.TOTAL], sums[column.PATIENTS], alpha, sums[column.TOTAL_SQUARED]
        )
        return NormResult(
            norm.within, norm.max_breach, mean, breach, breach.high <= norm.max_breach
        )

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
