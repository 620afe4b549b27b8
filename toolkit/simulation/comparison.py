"""Two scenarios on the same patients, so that their difference is not drowned in chance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from toolkit.model.network import ratio
from toolkit.simulation.display import run_in_words, with_interval
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.intervals import UNOBSERVED, Batches, Estimate
from toolkit.simulation.statistics.norm_figures import norm_figures, totals_of
from toolkit.tables import Result, Table, figure, percent, strict


@dataclass(frozen=True)
class Change:
    """``difference`` is the second scenario's figure minus the first's."""

    first: Estimate
    second: Estimate
    difference: Estimate

    @property
    def is_unobserved(self) -> bool:
        return bool(np.isnan(self.first.mean) and np.isnan(self.second.mean))

    @property
    def is_clear(self) -> bool:
        return self.difference.low > 0 or self.difference.high < 0


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Mean waits, mean times and the figures that norms limit, by name, where both have them."""

    first: SimulationResult
    second: SimulationResult
    stations: dict[str, Change]
    pathways: dict[str, Change]
    norms: dict[str, Change]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        keys = ("stations", "pathways", "norms", "warnings")
        run = {key: getattr(self.first, key) for key in ("seed", "warmup", "horizon")}
        figures = {key: getattr(self, key) for key in keys}
        return strict({"time_unit": self.first._network.units.time_unit, **run, **figures})

    def _sections(self) -> Sequence[str | Table]:
        first, second = self.first._network, self.second._network
        other = "as changed" if second.name == first.name else second.name
        waits = {name: c for name, c in self.stations.items() if not c.is_unobserved}
        on_means = {norm.name for norm in first.norms if norm.is_of_mean}
        means = {name: c for name, c in self.norms.items() if name in on_means}
        shares = {name: c for name, c in self.norms.items() if name not in on_means}
        apart = [repr(norm.name) for norm in first.norms if norm.holds_apart and norm.stretches > 1]
        when = f": {run_in_words(self.first)}" if first.timeframe.is_dated else ""
        return [
            f"First {first.name}, then {other}, on the same patients{when}. Times are in "
            f"{first.units.time_unit}s, with {self.first.confidence * 100:g}% intervals.",
            _table("mean wait at", waits, figure),
            _table("mean time of", self.pathways, figure),
            _table("share who miss", shares, percent),
            _table("mean in norm", means, figure),
            *([f"For {', '.join(apart)}, each scenario has its worst stretch."] if apart else []),
        ]

    def _detail_sections(self) -> Sequence[str | Table]:
        first, second = self.first._sections(), self.second._sections()
        return [f"First. {first[0]}", *first[1:], f"Second. {second[0]}", *second[1:]]


def _table(title: str, changes: dict[str, Change], show: Callable[[float], str]) -> Table:
    rows = [
        [name, show(change.first.mean), show(change.second.mean)]
        + [with_interval(change.difference, show), "yes" if change.is_clear else "no"]
        for name, change in changes.items()
    ]
    return Table([title, "first", "second", "difference", "beyond chance"], rows)


class _Figure(NamedTuple):
    """An estimate, with the batches' sums of which it is the ratio."""

    estimate: Estimate
    totals: np.ndarray
    counts: np.ndarray
    batches: Batches
    unseen: float  # what the run may have missed of it


def compare(first: SimulationResult, second: SimulationResult) -> Comparison:
    """Both runs must share their seed, warm-up, horizon and replications."""
    alpha = 1 - first.confidence

    def changes(figures_of: Callable[[SimulationResult], dict[str, _Figure]]) -> dict[str, Change]:
        ours, theirs = figures_of(first), figures_of(second)
        return {name: _change(ours[name], theirs[name], alpha) for name in ours if name in theirs}

    warnings = [f"First: {w}" for w in first.warnings] + [f"Second: {w}" for w in second.warnings]
    if unshared := first.pathways.keys() ^ second.pathways.keys():
        names = ", ".join(map(repr, sorted(unshared)[:10]))
        warnings.append(f"Patients are matched by pathway name; only one scenario has {names}.")
    norms = changes(_limited_figures)
    for name in list(norms):
        if np.isnan(first.norms[name].max_mean) != np.isnan(second.norms[name].max_mean):
            warnings.append(f"Norm {name!r} limits a mean in only one scenario, so it is left out.")
            del norms[name]
    return Comparison(first, second, changes(_mean_waits), changes(_mean_times), norms, warnings)


def _mean_waits(result: SimulationResult) -> dict[str, _Figure]:
    estimator, figures = result._estimator, {}
    for at, (name, station) in enumerate(result.stations.items()):
        waits, seen = estimator.tallies.stations[:, at].T[[column.WAIT, column.SEEN]]
        batches = estimator.batches("stations", at)
        unseen = estimator.unseen(estimator.rare_events.of_station(at), 1 - result.confidence)
        figures[name] = _Figure(station.mean_wait, waits, seen, batches, unseen)
    return figures


def _mean_times(result: SimulationResult) -> dict[str, _Figure]:
    estimator, figures = result._estimator, {}
    for index, (name, pathway) in enumerate(result.pathways.items()):
        times, finished = estimator.tallies.pathways[:, index].T[[column.TIME, column.FINISHED]]
        batches = estimator.batches("pathways", index)
        unseen = estimator.unseen(estimator.rare_events.of_pathway(index), 1 - result.confidence)
        figures[name] = _Figure(pathway.mean_time, times, finished, batches, unseen)
    return figures


def _limited_figures(result: SimulationResult) -> dict[str, _Figure]:
    figures = {}
    for own in norm_figures(result._estimator):
        figures[own.norm.name] = _Figure(
            estimate=result.norms[own.norm.name].figure,
            totals=totals_of(own.norm, own.sums),
            counts=own.sums[:, column.PATIENTS],
            batches=own.batches,
            unseen=result._estimator.unseen(own.shortfall, 1 - result.confidence),
        )
    return figures


def _change(first: _Figure, second: _Figure, alpha: float) -> Change:
    a, b = first.estimate, second.estimate
    if np.isnan(a.mean) or np.isnan(b.mean):
        return Change(a, b, UNOBSERVED)
    change = b.mean - a.mean
    count = len(first.totals)
    if count < 2 or min(np.count_nonzero(x.totals) for x in (first, second)) < count / 2:
        # Most batches saw nothing, so their spread says little. Use each scenario's own interval.
        below = float(np.hypot(b.mean - b.low, a.high - a.mean))
        above = float(np.hypot(b.high - b.mean, a.mean - a.low))
    else:
        batches = max(first.batches, second.batches, key=lambda own: own.memory)
        half = batches.half_width(_errors(second) - _errors(first), alpha)
        # The paired batches cannot show rare events either.
        below = float(np.hypot(half, first.unseen))
        above = float(np.hypot(half, second.unseen))
    return Change(a, b, Estimate(change, change - below, change + above))


def _errors(figure: _Figure) -> np.ndarray:
    """Each batch's part in the error of the estimate."""
    return ratio(figure.totals - figure.estimate.mean * figure.counts, figure.counts.sum())
