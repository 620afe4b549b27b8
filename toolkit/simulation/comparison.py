"""Two scenarios on the same patients, so that their difference is not drowned in chance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.model.network import ratio
from toolkit.simulation.display import with_interval
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.intervals import UNOBSERVED, Batches, Estimate
from toolkit.tables import Result, Table, figure, percent, strict


@dataclass(frozen=True)
class Change:
    """``difference`` is the second scenario's figure minus the first's."""

    first: Estimate
    second: Estimate
    difference: Estimate

    @property
    def is_clear(self) -> bool:
        return self.difference.low > 0 or self.difference.high < 0


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Mean waits, mean times and breaches of what both scenarios have, by name."""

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
        def table(title: str, changes: dict[str, Change], show: Any) -> Table:
            rows = [
                [name, show(c.first.mean), show(c.second.mean)]
                + [with_interval(c.difference, show), "yes" if c.is_clear else "no"]
                for name, c in changes.items()
            ]
            return Table([title, "first", "second", "difference", "beyond chance"], rows)

        first, second = self.first._network, self.second._network
        other = "as changed" if second.name == first.name else second.name
        return [
            f"First {first.name}, then {other}, on the same patients. Times are in "
            f"{first.units.time_unit}s, with {self.first.confidence * 100:g}% intervals.",
            table("mean wait at", self.stations, figure),
            table("mean time of", self.pathways, figure),
            table("share who miss", self.norms, percent),
        ]

    def _detail_sections(self) -> Sequence[str | Table]:
        first, second = self.first._sections(), self.second._sections()
        return [f"First. {first[0]}", *first[1:], f"Second. {second[0]}", *second[1:]]


def compare(first: SimulationResult, second: SimulationResult) -> Comparison:
    """Both runs must share their seed, warm-up, horizon and replications."""
    estimators = first._estimator, second._estimator
    alpha = 1 - first.confidence

    def changes(table: str, figure_name: str, top: int, bottom: int) -> dict[str, Change]:
        ours, theirs = (
            {name: n for n, name in enumerate(getattr(r, table))} for r in (first, second)
        )
        found = {}
        for name in (name for name in ours if name in theirs):
            places = list(zip(estimators, (ours[name], theirs[name]), strict=True))
            sums = [
                getattr(estimator.tallies, table)[:, n].T[[top, bottom]] for estimator, n in places
            ]
            batches = max((estimator.batches(table, n) for estimator, n in places), key=_memory)
            a, b = (getattr(getattr(r, table)[name], figure_name) for r in (first, second))
            found[name] = Change(a, b, _difference(a, b, sums, batches, alpha))
        return found

    warnings = [f"First: {w}" for w in first.warnings] + [f"Second: {w}" for w in second.warnings]
    if unshared := first.pathways.keys() ^ second.pathways.keys():
        names = ", ".join(map(repr, sorted(unshared)[:10]))
        warnings.append(f"Patients are matched by pathway name; only one scenario has {names}.")
    return Comparison(
        first=first,
        second=second,
        stations=changes("stations", "mean_wait", column.WAIT, column.SEEN),
        pathways=changes("pathways", "mean_time", column.TIME, column.FINISHED),
        norms=changes("norms", "breach", column.BREACHES, column.PATIENTS),
        warnings=warnings,
    )


def _memory(batches: Batches) -> float:
    return batches.memory


def _difference(
    a: Estimate, b: Estimate, sums: list[np.ndarray], batches: Batches, alpha: float
) -> Estimate:
    if np.isnan(a.mean) or np.isnan(b.mean):
        return UNOBSERVED
    change = b.mean - a.mean
    first, second = (
        ratio(s[0] - e.mean * s[1], s[1].sum()) for s, e in zip(sums, (a, b), strict=True)
    )
    if min(np.count_nonzero(s[0]) for s in sums) < len(first) / 2 or len(first) < 2:
        # Most batches saw nothing, so their spread says little. Use each scenario's own interval.
        below = np.hypot(b.mean - b.low, a.high - a.mean)
        above = np.hypot(b.high - b.mean, a.mean - a.low)
        return Estimate(change, float(change - below), float(change + above))
    half = batches.half_width(second - first, alpha)
    return Estimate(change, change - half, change + half)
