"""The *course* of demand over the calendar: a season by month, and a growth per year.

Both are fitted to daily counts by Poisson regression. Chance is measured by how much the weeks vary
within their months (quasi-likelihood; Wedderburn 1974), so busy days and weeks are not taken for a
season. Growth is told from the same months in different years. A season is the simplest shape that
fits: one stretch of months that differ, a wave, or a factor for every month.

Pathways share a course, since a small one cannot show its own. A ward, a group or a pathway that
clearly departs from the rest is split off, and fitted apart.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from toolkit.fitting.days import by_weekday, month_of
from toolkit.model.dates import MONTHS
from toolkit.model.network import ratio

YEAR = 365.25
DAYS_FOR_A_SEASON = 337  # so many reach into every month
DAYS_FOR_GROWTH = 540  # half of the months are then seen twice
_UNLIKELY = 0.01  # for each of season and growth, so that some 2% of steady logs get either
_FEWEST_PATIENTS = 100  # fewer are under ten a month, which show no season
# Less than these moves a plan by under a bed in fifty, however clear it is.
_NOTABLE_SEASON, _NOTABLE_GROWTH = 0.02, 0.01
# Faster change is a ward that opened or closed, and must not be carried into the future.
_MOST_GROWTH = 0.4
_PENALTY = 3  # on the deviance, for each number in a shape: between Akaike's 2 and Schwarz's
_NEWTON_STEPS = 8  # from a flat start, a wave has settled to six digits by then
_FLAT = (1.0,) * 12
# Each stretch of one to six months, which may run over New Year.
_STRETCHES = np.array(
    [(np.arange(12) - first) % 12 < length for first in range(12) for length in range(1, 7)]
)
# December to February is the season that hospitals expect, so it needs less evidence than those.
_WINTER = np.isin([range(12)], [11, 0, 1])


@dataclass(frozen=True)
class Course:
    season: tuple[float, ...] = _FLAT
    growth: float = 0.0
    chance: float = 1.0  # that steady demand would have shown as much
    may_be_trend: bool = (
        False  # whether growth, or a lasting step, would explain the season as well
    )
    is_abrupt: bool = False  # whether demand changed too fast to be called growth

    @property
    def has_season(self) -> bool:
        return self.season != _FLAT

    @property
    def is_dated(self) -> bool:
        return self.has_season or bool(self.growth)

    def factors(self, days: np.ndarray, today: int) -> np.ndarray:
        years = (days + 0.5 - today) / YEAR
        return np.array(self.season)[month_of(days)] * (1 + self.growth) ** years

    def keys(self) -> dict[str, Any]:
        """Those of a pathway."""
        season = {month[:3]: x for month, x in zip(MONTHS, self.season, strict=True) if x != 1}
        return {"season": season or None, "growth": self.growth or None}


def fit_courses(
    counts: np.ndarray, is_open: np.ndarray, days: np.ndarray, parts: Sequence[frozenset[int]]
) -> list[tuple[frozenset[int], Course]]:
    """Which rows of `counts` have which course. `parts` are the sets of rows that may differ."""
    usual = np.array([by_weekday(n, days, 1.0 * x) for n, x in zip(counts, is_open, strict=True)])
    counts = counts * is_open
    cells = _Cells(days)

    def fitted(rows: frozenset[int], given: Any = 1.0) -> Course:
        at = sorted(rows)
        return cells.course(counts[at].sum(axis=0), usual[at].sum(axis=0) * given)

    def split(rows: frozenset[int]) -> list[tuple[frozenset[int], Course]]:
        found: list[tuple[frozenset[int], Course]] = []
        while True:
            shared = fitted(rows)
            given = shared.factors(days, days[-1])
            within = sorted({part & rows for part in parts} - {rows, frozenset()}, key=sorted)
            chances = [fitted(part, given).chance * len(within) for part in within]
            if min(chances, default=1) >= _UNLIKELY:
                return [*found, (rows, shared)]
            apart = within[int(np.argmin(chances))]
            found += split(apart)
            rows -= apart

    return split(frozenset(range(len(counts))))


class _Cells:
    """Days are added up by week, and a week is cut where a month ends."""

    def __init__(self, days: np.ndarray) -> None:
        months = month_of(days)
        self._starts = np.flatnonzero((days % 7 == 0) | (np.diff(months, prepend=-1) != 0))
        self._month = months[self._starts]
        middles = (self._starts + np.append(self._starts[1:], len(days))) / 2
        self._years = (middles - len(days) / 2) / YEAR
        self._before = np.tri(len(self._starts), dtype=bool)[:-1]  # each possible step
        self._shows_growth = len(days) >= DAYS_FOR_GROWTH

    def course(self, counts: np.ndarray, usual: np.ndarray) -> Course:
        if counts.sum() < _FEWEST_PATIENTS:
            return Course()
        counts = np.add.reduceat(counts, self._starts)
        usual = np.add.reduceat(usual, self._starts)
        without_growth = self._by_month(counts, usual)
        slope = self._slope(counts, usual) if self._shows_growth else 0.0
        best = self._by_month(counts, usual * np.exp(slope * self._years))
        numbers = np.count_nonzero(self._monthly(counts)) + self._shows_growth
        freedom = max(int(np.count_nonzero(best) - numbers), 1)
        dispersion = max(ratio((counts - best) ** 2, best).sum() / freedom, 1.0)

        gain = _deviance(counts, without_growth) - _deviance(counts, best)
        growth_chance = special.fdtrc(1, freedom, max(gain, 0) / dispersion)
        growth = round(math.expm1(slope), 3)
        if growth_chance >= _UNLIKELY or abs(growth) < _NOTABLE_GROWTH:
            growth = 0.0
            growth_chance = 1.0
        usual = usual * (1 + growth) ** self._years
        usual *= counts.sum() / usual.sum()
        season, season_chance = _season(
            self._monthly(counts), self._monthly(usual), dispersion, freedom
        )
        is_abrupt = abs(math.log1p(growth)) > math.log1p(_MOST_GROWTH)
        may_be_trend = (
            season != _FLAT
            and not self._shows_growth
            and self._trend_fits_as_well(counts, usual, season, dispersion)
        )
        chance = float(min(growth_chance, season_chance))
        if is_abrupt:
            return Course(chance=chance, is_abrupt=True)
        return Course(season, growth, chance, may_be_trend)

    def _monthly(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._month, values, 12)

    def _by_month(self, counts: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """What each cell should bring, if every month has a factor of its own."""
        return usual * ratio(self._monthly(counts), self._monthly(usual))[self._month]

    def _slope(self, counts: np.ndarray, usual: np.ndarray) -> float:
        def misfit(slope: float) -> float:
            return _deviance(counts, self._by_month(counts, usual * np.exp(slope * self._years)))

        return float(optimize.minimize_scalar(misfit, bounds=(-2, 2)).x)

    def _trend_fits_as_well(
        self, counts: np.ndarray, usual: np.ndarray, season: tuple[float, ...], dispersion: float
    ) -> bool:
        def misfit(factors: np.ndarray) -> float:
            return _deviance(counts, usual * factors * counts.sum() / (usual @ factors))

        trend = optimize.minimize_scalar(lambda x: misfit(np.exp(x * self._years)), bounds=(-2, 2))
        step = _deviance(counts, usual * _best_split(self._before, counts, usual)[1])
        of_season = misfit(np.array(season)[self._month])
        return bool(min(trend.fun, step) < of_season + _PENALTY * dispersion)


def _season(
    counts: np.ndarray, usual: np.ndarray, dispersion: float, freedom: int
) -> tuple[tuple[float, ...], float]:
    """From the counts by month, with the chance that steady demand would have shown as much."""
    shapes = list(_shapes(counts, usual))
    scores = []
    chances = []
    for factors, numbers, tries in shapes:
        expected = usual * factors * counts.sum() / (usual @ factors)
        gain = max(_deviance(counts, usual) - _deviance(counts, expected), 0) / dispersion
        scores.append(gain - _PENALTY * numbers - 2 * math.log(tries))
        chances.append(special.fdtrc(numbers, freedom, gain / numbers) * tries)
    # The shapes overlap so much that they are about three tries, and not five.
    chance = 3 * min(chances)
    factors = shapes[int(np.argmax(scores))][0]
    if chance >= _UNLIKELY or np.abs(factors - 1).max() < _NOTABLE_SEASON:
        return _FLAT, 1.0
    return tuple(factors.round(2).tolist()), chance


def _shapes(counts: np.ndarray, usual: np.ndarray) -> Iterator[tuple[np.ndarray, int, int]]:
    """Each one's factors by month, how many numbers it has, and of how many it was the best."""
    for stretches in (_WINTER, _STRETCHES):
        usual_level, levels = _best_split(stretches, counts, usual)
        yield levels / usual_level, 1, len(stretches)
    for harmonics in (1, 2):
        yield _wave(counts, usual, harmonics), 2 * harmonics, 1
    yield ratio(counts, usual, 1.0), 11, 1


def _best_split(
    splits: np.ndarray, counts: np.ndarray, usual: np.ndarray
) -> tuple[float, np.ndarray]:
    """Two levels, inside and outside the best of `splits`: that outside unless it is 0, and all."""
    inside = ratio(splits @ counts, splits @ usual, 1.0)
    outside = ratio(~splits @ counts, ~splits @ usual, 1.0)
    levels = np.where(splits, inside[:, None], outside[:, None])
    best = special.xlogy(counts, levels).sum(axis=1).argmax()
    return outside[best] or inside[best], levels[best]


def _wave(counts: np.ndarray, usual: np.ndarray, harmonics: int) -> np.ndarray:
    angles = np.outer(np.arange(12), np.arange(1, harmonics + 1)) * 2 * np.pi / 12
    design = np.column_stack([np.ones(12), np.cos(angles), np.sin(angles)])
    logs = np.zeros(12)
    for _ in range(_NEWTON_STEPS):
        expected = usual * np.exp(logs)
        curvature = design.T * expected @ design
        step = np.linalg.lstsq(curvature, design.T @ (counts - expected), rcond=None)[0]
        change = design @ step
        logs += change / max(np.abs(change).max(), 1)
    return np.exp(logs)


def _deviance(counts: np.ndarray, expected: np.ndarray) -> float:
    return float(2 * special.kl_div(counts, expected).sum())
