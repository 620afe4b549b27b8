"""The allocations that the corrected twin proposes: the cheapest that reach a target.

The twin is trusted only near what has been simulated, so each proposal stays within a trust region
around the one before.
"""

from __future__ import annotations

import numpy as np

from toolkit.planning import solver
from toolkit.planning.calibrated.calibration import Calibration
from toolkit.planning.certificate import LEAST_RELAXATIONS
from toolkit.planning.search import Search
from toolkit.planning.surrogate import Surrogate

# The trust region, as a factor on spare capacity.
TRUST = 3.0
# Over max_breach: the relaxation times that a run which sees no breach needs in order to pass.
_RELAXATIONS_PER_LIMIT = 6
# A plan that keeps its whole steps may miss its target by this score, which a certificate forgives.
_CLOSE_ENOUGH = 0.02
# Where a max leaves little room, aim this share of it above the best, or the plan would take all.
_ROOM_USED = 0.1


class Proposer:
    """A `target` has the score that each norm may reach."""

    def __init__(self, search: Search, surrogate: Surrogate, calibration: Calibration) -> None:
        self._search = search
        self._surrogate = surrogate
        self._space = surrogate.space
        self._twin = calibration
        self.lower = self._certifiable()

    def first(self) -> np.ndarray:
        self._twin.focus(self._space.upper)
        target = self.reachable(self._surrogate.limit_scores)
        start = solver.square_root_rule(
            self._space, lambda allocation: self._twin.twin(allocation) - target, self.lower
        )
        return self._solve(start, self.lower, self._space.upper, target)

    def near(self, tried: np.ndarray, target: np.ndarray) -> np.ndarray:
        return self._solve(tried, *self._trusted(tried), target)

    def above(self, tried: np.ndarray, target: np.ndarray) -> np.ndarray:
        return self._solve(tried, np.maximum(tried, self.lower), self._space.upper, target)

    def last(self, tried: np.ndarray, target: np.ndarray) -> np.ndarray:
        """No run of the search follows, so whole steps move only if the norms need that.

        Of many moves that the twin calls just feasible, the cheapest is often one it misjudges.
        """
        space = self._space
        lower, upper = self._trusted(tried)
        lower = np.where(space.is_whole, np.clip(tried, lower, upper), lower)
        held = self._solve(tried, lower, np.where(space.is_whole, lower, upper), target)
        if (
            not space.is_whole.any()
            or (self._twin.regression_at(held).level <= target + _CLOSE_ENOUGH).all()
        ):
            return held
        return self._solve(tried, lower, upper, target)

    def within(self, tried: np.ndarray, budget: float) -> np.ndarray:
        twin = self._twin
        twin.focus(tried)
        fit = twin.regression_at(tried)

        def log_ratios(allocation: np.ndarray) -> np.ndarray:
            self._search.evaluator.progress.show("solving on the twin")
            return self._surrogate.log_ratios(twin.along(fit, allocation))

        return solver.best_within(self._space, log_ratios, budget)

    def reachable(self, target: np.ndarray) -> np.ndarray:
        """Where limits on capacity leave no room for the whole margin, take what there is."""
        surrogate = self._surrogate
        best = self._twin.regression_at(self._space.upper).figures
        room = np.maximum(surrogate.limits - best, 0.0)
        return np.maximum(target, surrogate.score_of(best + _ROOM_USED * room))

    def is_held_up(self, allocation: np.ndarray) -> np.ndarray:
        """Per station: whether it has more than its norms may need, for the certificate's sake."""
        return (self.lower > self._space.lower) & (
            allocation <= solver.printable(self._space, self.lower)
        )

    def _certifiable(self) -> np.ndarray:
        """The least capacity whose queues settle quickly enough for a certificate to see it."""
        space, surrogate = self._space, self._surrogate
        variance = space.workload.theory.load_variance * space.work_factor**2
        variance = variance * ~space.given.can_lose  # losses keep a queue short
        rarity = ~surrogate.is_of_mean / surrogate.limits
        strictest = (space.given.norm_stations.T * rarity).max(axis=1)
        memories = np.maximum(LEAST_RELAXATIONS, _RELAXATIONS_PER_LIMIT * strictest)
        spare = np.sqrt(2 * variance * memories / self._search.evaluator.full_duration)
        return space.rounded_up(space.need + spare / space.capacity_per_unit)

    def _trusted(self, tried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        space, spare = self._space, self._space.spare(tried)
        lower = np.maximum(space.rounded_down(space.need + spare / TRUST), self.lower)
        return lower, np.maximum(space.rounded_up(space.need + spare * TRUST), lower)

    def _solve(
        self, allocation: np.ndarray, lower: np.ndarray, upper: np.ndarray, target: np.ndarray
    ) -> np.ndarray:
        twin = self._twin

        def excess(trial: np.ndarray) -> np.ndarray:
            self._search.evaluator.progress.show("solving on the twin")
            return twin.along(fit, trial) - target

        def exact_excess(trial: np.ndarray) -> np.ndarray:
            return twin.regression_at(trial).level - target

        # The correction depends on where it is made, so make it again where the solution lies.
        for _ in range(2):
            twin.focus(allocation)
            fit = twin.regression_at(allocation)
            allocation = solver.cheapest(
                self._space, excess, exact_excess, allocation, lower, upper
            )
        self._search.history.proposal = solver.printable(self._space, allocation)
        return self._search.history.proposal
