"""What simulation showed of one candidate.

A norm's *ratio* is its figure over its limit, so 1 is just enough. A *constraint* is a norm, or one
of its stretches if it must hold in each. A search reads plain ratios with plain standard errors,
which are quick. Only a certificate needs the full intervals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.ledger import IN_USE
from toolkit.simulation.statistics import control_variates
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.intervals import UNOBSERVED, Measurement
from toolkit.simulation.statistics.norm_figures import (
    NormFigure,
    NormResult,
    by_stretch,
    measurement_of,
    norm_figures,
    totals_of,
)
from toolkit.simulation.statistics.tallies import Tallies

# A candidate that failed has this ratio in every norm, or as near as a share can get, and that is
# as sure as if so many patients had been seen.
_FAILED = 100
# With no breach seen, the standard error is that of so many (the "rule of three").
_UNSEEN_BREACHES = 3
# Of the intervals that are shown with a round of a search, and certify nothing.
_ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class Sample:
    """The patients of some runs. All candidates that are simulated on one sample meet the same.

    Its `length` is a share of the longest certificate that the effort allows.
    """

    seed: Seed
    length: float
    # For the norms about the long run:
    replications: int
    warmup: float
    horizon: float
    batches: int
    batches_in_memory: int  # so many neighbouring batches are too alike to count apart
    short_warmup: str | None  # why the warm-up is not as long as theory asks
    has_controls: bool  # whether it keeps reference queues, as control variates
    # For the norms with a window, from today:
    futures: int
    lead_in: float = 0.0


class Run(NamedTuple):
    """The joined replications for some of the norms. `network` is the one to do theory on."""

    network: Network
    tallies: Tallies


class Cells(NamedTuple):
    """A *cell* is one norm's patients in one stretch. A constraint has one or more, in a row."""

    totals: np.ndarray  # breaches, or for a mean the patients' times
    firsts: np.ndarray  # each constraint's first cell
    allowed: np.ndarray  # the total that each constraint may have

    def ratios(self, totals: np.ndarray) -> np.ndarray:
        """If the cells, along the last axis, had these totals."""
        if not len(self.firsts):
            return totals
        return ratio(np.add.reduceat(totals, self.firsts, axis=-1), self.allowed)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """With a `failure`, such as a deadlock or a queue that grows without end, it has no runs."""

    network: Network
    sample: Sample
    runs: tuple[Run, ...] = ()
    failure: str | None = None

    @property
    def long_run(self) -> Run | None:
        return next((run for run in self.runs if not run.network.deadline), None)

    @property
    def visits(self) -> int:
        return sum(int(run.tallies.counts[column.VISITS]) for run in self.runs)

    @cached_property
    def norm_of(self) -> np.ndarray:
        """Each constraint's norm."""
        counts = [norm.stretches if norm.holds_apart else 1 for norm in self.network.norms]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def ratios(self) -> np.ndarray:
        """Per constraint."""
        if self.failure:
            return np.full(len(self.norm_of), float(_FAILED))
        return self.cells.ratios(self.cells.totals)

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard error of each ratio."""
        if self.failure:
            return np.zeros(len(self.norm_of))
        spread = np.array([own @ own for own in self._residuals])
        is_share = np.array([not norm.is_of_mean for norm in self.network.norms], bool)
        one_breach = ratio(is_share[self.norm_of], self.cells.allowed)
        return np.sqrt(spread + _UNSEEN_BREACHES * one_breach**2)

    @property
    def norm_ratios(self) -> np.ndarray:
        """Per norm, the highest of its constraints."""
        highest = np.zeros(len(self.network.norms))
        np.maximum.at(highest, self.norm_of, self.ratios)
        return highest

    @property
    def worst(self) -> float:
        return float(self.ratios.max(initial=0.0))

    def error_of_difference(self, other: Evaluation) -> float:
        """Between the worst ratios of two candidates on one sample."""
        if self.failure or other.failure:
            return 0.0
        ours = self._residuals[self.ratios.argmax()]
        theirs = other._residuals[other.ratios.argmax()]
        if len(ours) != len(theirs):  # one is about the long run, and the other about a window
            return math.sqrt(ours @ ours + theirs @ theirs)
        return float(np.linalg.norm(ours - theirs))

    @cached_property
    def cells(self) -> Cells:
        totals: list[float] = []
        firsts: list[int] = []
        allowed: list[float] = []
        for norm, sums in zip(self.network.norms, self._sums, strict=True):
            patients = sums[..., column.PATIENTS].sum(axis=0)
            if not norm.holds_apart:
                patients = patients.sum(keepdims=True)
            firsts += range(len(totals), len(totals) + len(patients))
            allowed += list(norm.limit * patients)
            totals += list(totals_of(norm, sums).sum(axis=0))
        return Cells(np.array(totals), np.array(firsts, int), np.array(allowed))

    @cached_property
    def utilisation(self) -> np.ndarray:
        """Per station."""
        tallies = self.runs[0].tallies
        in_use = tallies.time_in(*IN_USE).sum(axis=0)
        return ratio(in_use, tallies.duration * self.network.mean_servers)

    @cached_property
    def overflow(self) -> np.ndarray:
        """Per station: the share of its visits that an alternative did."""
        sums = self.runs[0].tallies.stations.sum(axis=0).T
        return ratio(sums[column.OVERFLOWED], sums[column.SEEN])

    @cached_property
    def estimators(self) -> list[Estimator]:
        return [Estimator(run.network, run.tallies, not run.network.deadline) for run in self.runs]

    @cached_property
    def counted(self) -> list[Measurement]:
        """Per norm, its figure as it was counted."""
        if not self.failure:
            return [figure.measurement for figure in self._figures]
        return [
            measurement_of(norm, _FAILED * norm.limit, 1 / norm.limit, math.inf)
            if norm.is_of_mean
            else measurement_of(norm, 1.0, _FAILED, math.inf)
            for norm in self.network.norms
        ]

    @cached_property
    def corrected(self) -> list[Measurement]:
        """The same by control variates, if the sample has them."""
        if self.failure:
            return self.counted
        return [control_variates.corrected(figure) for figure in self._figures]

    @cached_property
    def trusted(self) -> list[Measurement]:
        """The same as far as a certificate may rest on it."""
        return list(map(control_variates.trusted, self.counted, self.corrected))

    def norms(self, alpha: float | np.ndarray = _ALPHA) -> dict[str, NormResult]:
        norms = self.network.norms
        alphas = np.broadcast_to(alpha, len(norms)).tolist()
        results = {}
        for index, (norm, measurement) in enumerate(zip(norms, self.trusted, strict=True)):
            if self.failure:
                figure = measurement.interval(alphas[index])
                results[norm.name] = NormResult.of(norm, figure, UNOBSERVED, met=False)
            else:
                results[norm.name] = self._figures[index].result(alphas[index], measurement)
        return results

    @cached_property
    def _figures(self) -> list[NormFigure]:
        by_name = {own.norm.name: own for run in self.estimators for own in norm_figures(run)}
        return [by_name[norm.name] for norm in self.network.norms]

    @cached_property
    def _sums(self) -> list[np.ndarray]:
        """Per norm: independent batches x stretches x columns."""
        by_name = {}
        for network, tallies in self.runs:
            together = 1 if network.deadline else self.sample.batches_in_memory
            starts = np.arange(0, len(tallies.spans), together)
            for index, norm in enumerate(network.norms):
                by_name[norm.name] = np.add.reduceat(by_stretch(network, tallies, index), starts)
        return [by_name[norm.name] for norm in self.network.norms]

    @cached_property
    def _residuals(self) -> list[np.ndarray]:
        """Per constraint: each batch's part in the error of its ratio."""
        found: list[np.ndarray] = []
        for norm, sums in zip(self.network.norms, self._sums, strict=True):
            if not norm.holds_apart:
                sums = sums.sum(axis=1, keepdims=True)
            totals, patients = totals_of(norm, sums), sums[..., column.PATIENTS]
            count = patients.sum(axis=0)
            residuals = totals - patients * ratio(totals.sum(axis=0), count)
            found += list(ratio(residuals, count * norm.limit).T)
        return found
