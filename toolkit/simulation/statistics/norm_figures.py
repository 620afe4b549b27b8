"""The figure that a norm limits, as a run shows it: a share or a mean, in each of its stretches.

Simulations, comparisons, searches and certificates all read a norm from here.
"""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.model.norms import Norm
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics import waiting_list
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.intervals import (
    FEW_EVENTS,
    UNOBSERVED,
    Batches,
    Estimate,
    Mean,
    Measurement,
    Proportion,
)
from toolkit.simulation.statistics.measures import mean_of
from toolkit.simulation.statistics.rare_events import Shortfall
from toolkit.simulation.statistics.tallies import Tallies, first_stretches

# The stretch that is shown as the worst is the one with the highest bound at this risk.
_ALPHA = 0.05
# Until a run has seen spells beyond a limit on the mean, one such spell is taken to have times of
# so many limits. A run without any wait then needs some 75 relaxation times to pass.
_UNSEEN_SPELL = 20
# The shorter a list usually is, the more a rare event weighs on it. One whose patients wait less
# than this share of the target is as good as empty, and is taken to be that long.
_SHORTEST_LIST = 0.01


@dataclass(frozen=True)
class Stretch:
    """Those who arrive from ``time`` on; or a list from then on, or at that moment.

    ``date`` is that time's, if the model has a ``today`` and the stretch does not come round again.
    """

    time: float
    mean: Estimate
    breach: Estimate
    date: datetime.date | None = None


@dataclass(frozen=True)
class NormResult:
    """``met`` is true only when the whole interval is at or under the limit.

    If the norm must hold in ``each`` stretch, ``breach`` and ``mean`` are those of the worst. A
    norm with a ``max_mean`` has no ``within``, ``max_breach`` or ``breach``: they are NaN.
    ``by_date`` follows a list from time 0, month by month.
    """

    within: float
    max_breach: float
    mean: Estimate
    breach: Estimate
    met: bool
    max_mean: float = math.nan
    by_time: list[Stretch] = field(default_factory=list)
    by_date: list[waiting_list.ListAtDate] = field(default_factory=list)

    @classmethod
    def of(cls, norm: Norm, figure: Estimate, mean: Estimate, met: bool) -> NormResult:
        if norm.is_of_mean:
            return cls(math.nan, math.nan, figure, UNOBSERVED, met, max_mean=norm.limit)
        return cls(norm.within, norm.limit, mean, figure, met)

    @property
    def figure(self) -> Estimate:
        """What the norm limits: its breach, or its mean."""
        return self.breach if math.isnan(self.max_mean) else self.mean

    @property
    def limit(self) -> float:
        return self.max_breach if math.isnan(self.max_mean) else self.max_mean

    @property
    def ratio(self) -> Estimate:
        """The figure over its limit."""
        return self.figure.times(1 / self.limit)

    @property
    def verdict(self) -> str:
        return "yes" if self.met else "no" if self.ratio.low > 1 else "unclear"


def measurement_of(norm: Norm, figure: float, sample: float, freedom: float) -> Measurement:
    return (Mean if norm.is_of_mean else Proportion)(figure, sample, freedom)


def totals_of(norm: Norm, sums: np.ndarray) -> np.ndarray:
    """From a norm's tallies: what gives its figure when divided by the patients."""
    return sums[..., column.TOTAL if norm.is_of_mean else column.BREACHES]


def by_stretch(network: Network, tallies: Tallies, index: int) -> np.ndarray:
    """Batches x stretches x columns: a norm's tallies, in patients."""
    norm = network.norms[index]
    sums = _as_tallied(network, tallies, index)
    if not norm.is_of_list:
        return sums
    seen = waiting_list.time_seen(norm, tallies.spans)
    return waiting_list.as_patients(network, norm, sums, seen)


def _as_tallied(network: Network, tallies: Tallies, index: int) -> np.ndarray:
    first, beyond = first_stretches(network)[index : index + 2]
    return tallies.stretches[:, first:beyond] if beyond > first else tallies.norms[:, [index]]


def norm_figures(estimator: Estimator) -> list[NormFigure]:
    return [
        (ListFigure if norm.is_of_list else NormFigure)(estimator, index)
        for index, norm in enumerate(estimator.network.norms)
    ]


class NormFigure:
    """One norm in one run."""

    def __init__(self, estimator: Estimator, index: int) -> None:
        self.estimator = estimator
        self.index = index
        self.norm = estimator.network.norms[index]
        self.batches = estimator.batches("norms", index)
        self._all_sums = estimator.tallies.norms[:, index]

    @property
    def measurement(self) -> Measurement:
        """Of the worst stretch, if the norm must hold in each."""
        return self._judged[0]

    @property
    def sums(self) -> np.ndarray:
        """Batches x columns: the tallies behind that measurement."""
        return self._judged[1]

    @cached_property
    def shortfall(self) -> Shortfall:
        return self._shortfall(self.norm.is_of_mean)

    def _shortfall(self, is_of_mean: bool) -> Shortfall:
        return self.estimator.rare_events.of_norm(self.index, is_of_mean)

    def result(self, alpha: float, corrected: Measurement | None = None) -> NormResult:
        """`corrected` replaces the plain count."""
        norm = self.norm
        unseen = self.estimator.unseen(self.shortfall, alpha)

        def interval(measurement: Measurement) -> Estimate:
            estimate = measurement.interval(alpha).allowing_for(unseen)
            return estimate if norm.is_of_mean else estimate.at_most(1)

        figure = interval(corrected or self.measurement)
        bounds = [figure.high, self._bound_with_those_left_out(alpha)]
        by_time = []
        for number, (measurement, sums) in enumerate(self._stretches):
            own = interval(measurement)
            if norm.holds_apart and sums.any():
                bounds.append(own.high)
            time = float(f"{norm.starts[number]:.12g}")
            date = norm.date_of(number, self.estimator.network.units)
            if norm.is_of_mean:
                by_time.append(Stretch(time, own, UNOBSERVED, date))
            else:
                by_time.append(Stretch(time, self._mean_time(sums, alpha), own, date))
        is_met = self._covers_window() and all(bound <= norm.limit for bound in bounds)
        long_times = self._shortfall(is_of_mean=True)
        mean = self._mean_time(self.sums, alpha)
        mean = mean.allowing_for(self.estimator.unseen(long_times, alpha))
        return replace(NormResult.of(norm, figure, mean, is_met), by_time=by_time)

    @cached_property
    def _judged(self) -> tuple[Measurement, np.ndarray]:
        """All stretches pass if the worst does, so they need not share the risk."""
        seen = [pair for pair in self._stretches if self.norm.holds_apart and pair[1].any()]
        if not seen:
            return self._measured(self._all_sums, self.batches), self._all_sums
        return max(seen, key=lambda pair: pair[0].interval(_ALPHA).high)

    @cached_property
    def _stretches(self) -> list[tuple[Measurement, np.ndarray]]:
        if self.norm.stretches == 1:
            return []
        parts = by_stretch(self.estimator.network, self.estimator.tallies, self.index)
        batches = self._batches_of_stretch()
        return [(self._measured(sums, batches), sums) for sums in parts.swapaxes(0, 1)]

    def _batches_of_stretch(self) -> Batches:
        norm = self.norm
        batches = self.batches
        # One spell can hit all who come in a stretch, though they are few of the run's patients.
        spells_in_stretch = float(ratio(norm.stretch, min(batches.memory, batches.spell), 1.0))
        concentration = float(np.clip(norm.stretches * spells_in_stretch, 1, norm.stretches))
        return replace(batches, concentration=concentration)

    def _measured(self, sums: np.ndarray, batches: Batches) -> Measurement:
        totals, counts, squares = sums.T[[column.TOTAL, column.PATIENTS, column.TOTAL_SQUARED]]
        bunching = batches.bunching(totals, squares, counts)
        beyond = batches.share(sums[:, column.BREACHES], counts, bunching)
        return self._measured_mean(sums, batches, beyond) if self.norm.is_of_mean else beyond

    def _measured_mean(self, sums: np.ndarray, batches: Batches, beyond: Proportion) -> Mean:
        """`beyond` is the share whose own total is over the limit on the mean."""
        totals, counts = sums.T[[column.TOTAL, column.PATIENTS]]
        if not counts.any():
            return Mean(math.nan, 0.0, math.inf)
        mean = float(totals.sum() / counts.sum())
        variance, freedom = batches.variance(totals - mean * counts, counts)
        # Even without any spread, a run is worth no more than its patients.
        sample = min(float(ratio(mean, variance, np.inf)), counts.sum() / self.norm.limit)
        if beyond.mean < 0.5 and beyond.events < FEW_EVENTS:
            sample = min(sample, beyond.sample / (_UNSEEN_SPELL * self.norm.limit))
        return Mean(mean, sample, freedom)

    def _mean_time(self, sums: np.ndarray, alpha: float) -> Estimate:
        totals, counts, squares = sums.T[[column.TOTAL, column.PATIENTS, column.TOTAL_SQUARED]]
        if self.norm.recorded and counts.any():
            return mean_of(np.c_[counts, totals], self.batches, alpha)
        return self.batches.mean(totals, counts, alpha, squares)

    def _bound_with_those_left_out(self, alpha: float) -> float:
        """Those who had not left when a run was stopped may all turn out to miss the norm."""
        left_out = self._all_sums[:, column.LEFT_OUT]
        if not left_out.any():
            return 0.0
        if self.norm.is_of_mean or self.norm.each:
            return math.inf
        breaches, patients = self._all_sums.T[[column.BREACHES, column.PATIENTS]] + left_out
        return self.batches.share(breaches, patients).interval(alpha).high

    def _covers_window(self) -> bool:
        if not self.norm.during:
            return True
        opens, closes = self.norm.during
        spans = self.estimator.tallies.spans
        return bool(spans.min() <= opens and spans.max() >= closes * (1 - 1e-9))


class ListFigure(NormFigure):
    """A norm on a waiting list, whose sums are not of patients who arrive. See `waiting_list`."""

    @cached_property
    def _judged(self) -> tuple[Measurement, np.ndarray]:
        seen = [pair for pair in self._parts if pair[1].any()]
        return max(seen or self._parts, key=lambda pair: pair[0].interval(_ALPHA).high)

    @cached_property
    def _stretches(self) -> list[tuple[Measurement, np.ndarray]]:
        return self._parts if self.norm.stretches > 1 else []

    @cached_property
    def _parts(self) -> list[tuple[Measurement, np.ndarray]]:
        """Per stretch, even if there is only one."""
        network = self.estimator.network
        tallies = self.estimator.tallies
        tallied = _as_tallied(network, tallies, self.index)
        scaled = by_stretch(network, tallies, self.index)
        seen = waiting_list.time_seen(self.norm, tallies.spans)
        return [
            (self._of_stretch(tallied[:, n], scaled[:, n], seen[:, n]), scaled[:, n])
            for n in range(self.norm.stretches)
        ]

    def _of_stretch(self, tallied: np.ndarray, scaled: np.ndarray, seen: np.ndarray) -> Measurement:
        share = waiting_list.share_over_target(self.norm, tallied, seen, self.batches)
        if not self.norm.is_of_mean:
            return waiting_list.allowing_for_skew(share)
        patients = max(waiting_list.members_of(self.norm, tallied, seen), share.sample)
        sums = scaled * ratio(patients, scaled[:, column.PATIENTS].sum())
        mean = self._measured_mean(sums, self.batches, share)
        mean = waiting_list.limited_by_theory(mean, seen, self.batches)
        return waiting_list.allowing_for_skew(mean) if share.mean else mean

    def _shortfall(self, is_of_mean: bool) -> Shortfall:
        """`RareEvents` takes patients to stay on the list for the target. The run says how long."""
        norm = self.norm
        rate = sum(self.estimator.network.routes[index].rate for index in norm.steps)
        seen = waiting_list.time_seen(norm, self.estimator.tallies.spans)
        watched = np.count_nonzero(seen) if norm.at else seen.sum()
        wait = ratio(self._all_sums[:, column.PATIENTS].sum(), watched * rate, norm.within)
        return super()._shortfall(is_of_mean).times(1 / max(wait / norm.within, _SHORTEST_LIST))
