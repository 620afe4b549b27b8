"""The allocations that the corrected twin proposes: the cheapest for an aim, and its rivals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from toolkit.planning import solver
from toolkit.planning.certificate import LEAST_RELAXATIONS
from toolkit.planning.search import Search

# The twin is trusted only this far from what was simulated, as a factor on spare capacity.
TRUST = 3.0
# Over max_breach: the relaxation times that a run which sees no breach needs in order to pass.
_RELAXATIONS_PER_LIMIT = 6
# In log-odds: by how much a plan that keeps its whole steps may miss its aim.
_CLOSE_ENOUGH = 0.02
# An untried step is taken only if it holds at so many standard errors, of at most this variance.
_CAUTION, _MOST_CAUTION = 2, 0.1
# A neighbour is ruled out at so many standard errors, of at most these variances.
_HOPE, _MOST_DOUBT, _MOST_ROUGH_DOUBT = 3, 1.0, 9.0
# Where a max leaves little room, aim this share of it above the best, or the plan would take all.
_ROOM_USED = 0.1
# A speed is printed to this many decimals of its spare capacity.
_DECIMALS = 3


class Proposer:
    """An `aim` is the log-odds of each norm's breach that an allocation may have."""

    def __init__(self, search: Search) -> None:
        self._search, self._space, self._twin = search, search.space, search.calibration
        self.limit = special.logit(search.surrogate.max_breach)
        self.lower = self._certifiable()

    def first(self) -> np.ndarray:
        self._twin.focus(self._space.upper)
        aim = self.reachable(self.limit)
        start = solver.square_root_rule(
            self._space, lambda allocation: self._twin.twin(allocation) - aim, self.lower
        )
        return self._solve(start, self.lower, self._space.upper, aim)

    def near(self, tried: np.ndarray, aim: np.ndarray) -> np.ndarray:
        return self._solve(tried, *self._trusted(tried), aim)

    def above(self, tried: np.ndarray, aim: np.ndarray) -> np.ndarray:
        return self._solve(tried, np.maximum(tried, self.lower), self._space.upper, aim)

    def last(self, tried: np.ndarray, aim: np.ndarray) -> np.ndarray:
        """No run follows, so whole steps move only as far as the norms need, or surely allow.

        Of many moves that the twin calls just feasible, the cheapest is often one it misjudges.
        """
        space, twin = self._space, self._twin
        lower, upper = self._trusted(tried)
        if not space.is_stepped.any():
            return self._solve(tried, lower, upper, aim)
        if space.is_mixed:
            lower = np.where(space.is_stepped, np.clip(tried, lower, upper), lower)
            held = self._solve(tried, lower, np.where(space.is_stepped, lower, upper), aim)
            is_enough = (twin.regression_at(held).level <= aim + _CLOSE_ENOUGH).all()
            return held if is_enough else self._solve(tried, lower, upper, aim)
        known = twin.regression_at(tried).variance

        def at_worst(trial: np.ndarray) -> np.ndarray:
            fit = twin.regression_at(trial)
            return (
                fit.level
                + _CAUTION * np.sqrt(np.clip(fit.variance - known, 0, _MOST_CAUTION))
                - aim
            )

        return self._proposed(solver.stepped_from(space, at_worst, tried, lower, upper), aim)

    def hopeful_rivals(self, allocation: np.ndarray, lower: np.ndarray) -> Iterator[np.ndarray]:
        """The cheaper neighbours, in whole steps, that the twin cannot rule out."""
        most_doubt = np.where(self._search.surrogate.is_rough, _MOST_ROUGH_DOUBT, _MOST_DOUBT)

        def at_best(trial: np.ndarray) -> np.ndarray:
            fit = self._twin.regression_at(trial)
            return fit.level - _HOPE * np.sqrt(np.minimum(fit.variance, most_doubt)) - self.limit

        self._twin.focus(allocation)
        space = self._space
        return solver.cheaper_neighbours(space, at_best, allocation, lower, space.upper)

    def reachable(self, aim: np.ndarray) -> np.ndarray:
        """Where limits on capacity leave no room for the whole margin, take what there is."""
        best = special.expit(self._twin.regression_at(self._space.upper).level)
        room = np.maximum(special.expit(self.limit) - best, 0.0)
        return np.maximum(aim, special.logit(np.minimum(best + _ROOM_USED * room, 1 - 1e-9)))

    def is_held_up(self, allocation: np.ndarray) -> np.ndarray:
        """Per station: whether it has more than its norms may need, for the certificate's sake."""
        return (self.lower > self._space.lower) & (allocation <= self._tidied(self.lower))

    def _certifiable(self) -> np.ndarray:
        """The least capacity whose queues settle quickly enough for a certificate to see it."""
        space, runner = self._space, self._search.runner
        variance = space.effective(space.lower).load_variance * space.work_factor**2
        variance = variance * ~space.network(space.lower).can_lose  # losses keep a queue short
        in_norms = runner.base.network.norm_stations
        strictest = (in_norms.T / self._search.surrogate.max_breach).max(axis=1)
        memories = np.maximum(LEAST_RELAXATIONS, _RELAXATIONS_PER_LIMIT * strictest)
        spare = np.sqrt(2 * variance * memories / runner.longest)
        return space.rounded_up(space.need + spare / space.capacity_per_unit)

    def _trusted(self, tried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        space, spare = self._space, self._space.spare(tried)
        lower = np.maximum(space.rounded_down(space.need + spare / TRUST), self.lower)
        return lower, np.maximum(space.rounded_up(space.need + spare * TRUST), lower)

    def _solve(
        self, allocation: np.ndarray, lower: np.ndarray, upper: np.ndarray, aim: np.ndarray
    ) -> np.ndarray:
        twin = self._twin

        def excess(trial: np.ndarray) -> np.ndarray:
            self._search.runner.progress.show("solving on the twin")
            return twin.along(fit, trial) - aim

        def exact_excess(trial: np.ndarray) -> np.ndarray:
            return twin.regression_at(trial).level - aim

        # The correction depends on where it is made, so make it again where the solution lies.
        for _ in range(2):
            twin.focus(allocation)
            fit = twin.regression_at(allocation)
            allocation = solver.cheapest(
                self._space, excess, exact_excess, allocation, lower, upper
            )
        return self._proposed(self._tidied(allocation), aim)

    def _proposed(self, allocation: np.ndarray, aim: np.ndarray) -> np.ndarray:
        self._search.history.proposal, self._search.aim = allocation, aim
        return allocation

    def _tidied(self, allocation: np.ndarray) -> np.ndarray:
        """Round speeds up to the digits that matter, so that the printed plan is the plan."""
        space = self._space
        digits = np.maximum(_DECIMALS - np.floor(np.log10(space.spare(allocation))), 0)
        rounded = np.ceil(allocation * 10**digits - 1e-6) / 10**digits
        return np.where(space.is_stepped, allocation, np.clip(rounded, space.lower, space.upper))
