"""Estimates with intervals, for each station, pathway and norm of a run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.model.norms import Norm
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.intervals import (
    FEW_EVENTS,
    UNOBSERVED,
    Batches,
    Estimate,
    Proportion,
)
from toolkit.simulation.statistics.rare_events import RareEvents, Shortfall
from toolkit.simulation.statistics.tallies import Tallies, first_stretches
from toolkit.simulation.statistics.warmup import memory_of, spell_of
from toolkit.twin.lags import Lag, lag_moments, station_lags

# The stretch that is shown as the worst is the one with the highest bound at this risk.
_ALPHA = 0.05
_HIGHEST_SHARE = 0.9  # that a mean counts as, however far it is beyond its limit


@dataclass(frozen=True)
class Stretch:
    """Those who arrive from ``time`` on, in each period."""

    time: float
    mean: Estimate
    breach: Estimate


@dataclass(frozen=True)
class NormResult:
    """``met`` is true only when the whole interval is at or under the limit.

    If the norm must hold in ``each`` stretch, ``breach`` and ``mean`` are those of the worst. A
    norm with a ``max_mean`` has no ``within``, ``max_breach`` or ``breach``: they are NaN.
    """

    within: float
    max_breach: float
    mean: Estimate
    breach: Estimate
    met: bool
    max_mean: float = math.nan
    by_time: list[Stretch] = field(default_factory=list)

    @property
    def strain(self) -> Estimate:
        """The figure that the norm limits, over that limit."""
        if math.isnan(self.max_mean):
            return self.breach.times(1 / self.max_breach)
        return self.mean.times(1 / self.max_mean)

    @property
    def verdict(self) -> str:
        return "yes" if self.met else "no" if self.strain.low > 1 else "unclear"


def hits_of(norm: Norm, sums: np.ndarray) -> np.ndarray:
    """What is held against `max_breach`, from a norm's tallies: breaches, or else scaled totals."""
    if norm.is_of_mean:
        return sums[..., column.TOTAL] * norm.max_breach / norm.within
    return sums[..., column.BREACHES]


class Estimator:
    """Estimates from tallies. `network` is the one whose theory says how queues remember."""

    def __init__(self, network: Network, tallies: Tallies, is_steady: bool = True) -> None:
        self.network, self.tallies, self._is_steady = network, tallies, is_steady
        self._memory = memory_of(network, tallies)
        lags = lag_moments(network)
        self._station_lags = station_lags(network, lags)
        self._step_lags = lags * ratio(network.step_flow, network.step_visits)
        self._spell = spell_of(network, self._memory)
        self._batches_by_stretch: dict[int, Batches] = {}

    @cached_property
    def rare_events(self) -> RareEvents:
        return RareEvents(self.network)

    def unseen(self, shortfall: Shortfall, alpha: float) -> float:
        """What this run may have missed of a figure."""
        return shortfall.bound(self.tallies.duration, alpha)

    def breach(self, index: int) -> Proportion:
        """In the worst stretch, if the norm must hold in each. For a mean, see `hits_of`."""
        return self._worst(index)[0]

    def judged_sums(self, index: int) -> np.ndarray:
        """Batches x columns: a norm's tallies, of the worst stretch if it must hold in each."""
        return self._worst(index)[1]

    def by_stretch(self, index: int) -> np.ndarray:
        """Batches x stretches x columns: a norm's tallies."""
        first, beyond = first_stretches(self.network)[index : index + 2]
        return (
            self.tallies.stretches[:, first:beyond]
            if beyond > first
            else self.tallies.norms[:, [index]]
        )

    def _worst(self, index: int) -> tuple[Proportion, np.ndarray]:
        """With its tallies. All stretches pass if this one does, so they need not share
        the risk.
        """
        norm = self.network.norms[index]
        batches = self._stretch_batches(index) if norm.each else self.batches("norms", index)
        parts = self.by_stretch(index) if norm.each else self.tallies.norms[:, [index]]
        seen = [sums for sums in parts.swapaxes(0, 1) if sums.any()] or [parts[:, 0]]
        shares = [(_share(norm, sums, batches), sums) for sums in seen]
        return max(shares, key=lambda pair: pair[0].interval(_ALPHA).high)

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
            return mean, sd, replace(share, high=share.mean)
        if share.mean == 0:
            # That nobody waited does not show that nobody will: allow for a visit's length.
            visit = float(network.mean_service[index])
            mean = replace(mean, high=share.high * visit)
            sd = replace(sd, high=math.sqrt(2 * share.high) * visit)
        mean = mean.allowing_for(self.unseen(self.rare_events.of_station(index), alpha))
        share = share.allowing_for(self.unseen(self.rare_events.of_station(index, 0), alpha))
        return mean, sd, share.at_most(1)

    def _norm(self, index: int, norm: Norm, share: Proportion, alpha: float) -> NormResult:
        batches, own = self.batches("norms", index), self.tallies.norms[:, index]
        unseen_time = self.unseen(self.rare_events.of_norm(index, is_of_mean=True), alpha)
        unseen = self.unseen(self.rare_events.of_norm(index, is_of_mean=False), alpha)
        if norm.is_of_mean:
            unseen = unseen_time * norm.max_breach / norm.within
        breach = share.interval(alpha).allowing_for(unseen).at_most(1)
        mean = _mean(self.judged_sums(index), batches, alpha).allowing_for(unseen_time)
        bounds, by_time = [breach.high], []
        for number, sums in enumerate(
            self.by_stretch(index).swapaxes(0, 1) if norm.stretches > 1 else ()
        ):
            part = _share(norm, sums, self._stretch_batches(index)).interval(alpha)
            part = part.allowing_for(unseen).at_most(1)
            bounds += [part.high] * bool(norm.each and sums.any())
            time = float(f"{norm.origin + number * norm.stretch:.12g}")
            by_time.append(
                Stretch(time, _mean(sums, batches, alpha), UNOBSERVED if norm.is_of_mean else part)
            )
        if (left_out := own[:, column.LEFT_OUT]).any():  # who may all turn out to miss it
            hits, patients = own.T[[column.BREACHES, column.PATIENTS]] + left_out
            is_open_ended = norm.is_of_mean or norm.each
            bounds.append(
                1.0 if is_open_ended else batches.share(hits, patients).interval(alpha).high
            )
        is_whole = not norm.during or _covers(self.tallies, norm.during)
        is_met = is_whole and all(bound <= norm.max_breach for bound in bounds)
        if not norm.is_of_mean:
            return NormResult(norm.within, norm.max_breach, mean, breach, is_met, by_time=by_time)
        if share.mean < _HIGHEST_SHARE:
            mean = breach.times(norm.within / norm.max_breach)
        return NormResult(math.nan, math.nan, mean, UNOBSERVED, is_met, norm.within, by_time)

    def _stretch_batches(self, index: int) -> Batches:
        """One spell can hit all who come in a stretch, though they are few of the run's."""
        if index not in self._batches_by_stretch:
            norm, batches = self.network.norms[index], self.batches("norms", index)
            within_stretch = float(ratio(norm.stretch, min(batches.memory, batches.spell), 1.0))
            concentration = norm.stretches * float(np.clip(within_stretch, 1 / norm.stretches, 1))
            self._batches_by_stretch[index] = replace(batches, concentration=concentration)
        return self._batches_by_stretch[index]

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
        spell = float(np.max(self._spell[stations], initial=0.0))
        return Batches(length, tallies.replications, memory, self._is_steady, lag, spell)


def _covers(tallies: Tallies, window: tuple[float, float]) -> bool:
    return bool(tallies.spans.min() <= window[0] and tallies.spans.max() >= window[1] * (1 - 1e-9))


def _mean(sums: np.ndarray, batches: Batches, alpha: float) -> Estimate:
    totals, counts, squares = sums.T[[column.TOTAL, column.PATIENTS, column.TOTAL_SQUARED]]
    return batches.mean(totals, counts, alpha, squares)


def _share(norm: Norm, sums: np.ndarray, batches: Batches) -> Proportion:
    totals, counts, squares = sums.T[[column.TOTAL, column.PATIENTS, column.TOTAL_SQUARED]]
    counted = batches.share(
        sums[:, column.BREACHES], counts, batches.bunching(totals, squares, counts)
    )
    if not (norm.is_of_mean and counts.any()):
        return counted
    hits = hits_of(norm, sums)
    share = float(hits.sum() / counts.sum())
    variance, freedom = batches.variance(hits - share * counts, counts)
    share = min(share, _HIGHEST_SHARE)
    sample = float(ratio(share * (1 - share), variance, np.inf))
    # Until spells of long times have been seen, the batches' spread may be too small.
    sample = min(sample, counted.sample if counted.events < FEW_EVENTS else counts.sum() / share)
    return Proportion(share, sample, freedom)
