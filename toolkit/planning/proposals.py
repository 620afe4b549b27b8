"""The allocations that the corrected twin proposes: the cheapest for an aim, and its rivals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from toolkit.planning import solver
from toolkit.planning.search import Search

# The twin is trusted only this far from what was simulated, as a factor on spare capacity.
TRUST = 3.0
# A certificate must span at least this many of a station's relaxation times.
_MEMORIES = 100
_MEMORIES_PER_LIMIT = 6  # over max_breach: what a run that sees no breach needs to pass


class Proposer:
    """An `aim` is the log-odds of each norm's breach that an allocation may have."""

    def __init__(self, search: Search) -> None:
        self._search, self._levers, self._twin = search, search.levers, search.calibration
        self.limit = special.logit(search.surrogate.max_breach)
        self.lower = self._certifiable()

    def first(self) -> np.ndarray:
        self._twin.focus(self._levers.upper)
        aim = self.reachable(self.limit)
        start = solver.square_root_rule(
            self._levers, lambda allocation: self._twin.twin(allocation) - aim, self.lower
        )
        return self._solve(start, self.lower, self._levers.upper, aim)

    def near(self, tried: np.ndarray, aim: np.ndarray) -> np.ndarray:
        return self._solve(tried, *self._trusted(tried), aim)

    def above(self, tried: np.ndarray, aim: np.ndarray) -> np.ndarray:
        return self._solve(tried, np.maximum(tried, self.lower), self._levers.upper, aim)

    def last(self, tried: np.ndarray, aim: np.ndarray) -> np.ndarray:
        """No run follows, so whole steps move only as far as the norms need, or surely allow.

        Of many moves that the twin calls just feasible, the cheapest is often one it misjudges.
        """
        levers, twin = self._levers, self._twin
        lower, upper = self._trusted(tried)
        if not levers.is_stepped.any():
            return self._solve(tried, lower, upper, aim)
        if levers.is_mixed:
            lower = np.where(levers.is_stepped, np.clip(tried, lower, upper), lower)
            held = self._solve(tried, lower, np.where(levers.is_stepped, lower, upper), aim)
            is_enough = (twin.line(held).level <= aim + 0.02).all()
            return held if is_enough else self._solve(tried, lower, upper, aim)
        known = twin.line(tried).variance

        def at_worst(trial: np.ndarray) -> np.ndarray:
            line = twin.line(trial)
            return line.level + 2 * np.sqrt(np.clip(line.variance - known, 0, 0.1)) - aim

        return self._proposed(solver.stepped_from(levers, at_worst, tried, lower, upper), aim)

    def hopeful_rivals(self, allocation: np.ndarray, lower: np.ndarray) -> Iterator[np.ndarray]:
        """The cheaper neighbours, in whole steps, that the twin cannot rule out."""
        most_doubt = np.where(self._search.surrogate.is_rough, 9.0, 1.0)

        def at_best(trial: np.ndarray) -> np.ndarray:
            line = self._twin.line(trial)
            return line.level - 3 * np.sqrt(np.minimum(line.variance, most_doubt)) - self.limit

        self._twin.focus(allocation)
        levers = self._levers
        return solver.cheaper_neighbours(levers, at_best, allocation, lower, levers.upper)

    def reachable(self, aim: np.ndarray) -> np.ndarray:
        """Where limits on capacity leave no room for the whole margin, take what there is."""
        best = special.expit(self._twin.line(self._levers.upper).level)
        room = np.maximum(special.expit(self.limit) - best, 0.0)
        return np.maximum(aim, special.logit(np.minimum(best + 0.1 * room, 1 - 1e-9)))

    def is_held_up(self, allocation: np.ndarray) -> np.ndarray:
        """Per station: whether it has more than its norms may need, for the certificate's sake."""
        return (self.lower > self._levers.lower) & (allocation <= self._tidied(self.lower))

    def _certifiable(self) -> np.ndarray:
        """The least capacity whose queues settle quickly enough for a certificate to see it."""
        levers, lab = self._levers, self._search.lab
        variance = levers.effective(levers.lower).load_variance * levers.work_factor**2
        variance = variance * ~levers.network(levers.lower).can_lose  # losses keep a queue short
        in_norms = lab.base.network.norm_stations
        strictest = (in_norms.T / self._search.surrogate.max_breach).max(axis=1)
        memories = np.maximum(_MEMORIES, _MEMORIES_PER_LIMIT * strictest)
        spare = np.sqrt(2 * variance * memories / lab.longest)
        return levers.rounded_up(levers.need + spare / levers.capacity_per_unit)

    def _trusted(self, tried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levers, spare = self._levers, self._levers.spare(tried)
        lower = np.maximum(levers.rounded_down(levers.need + spare / TRUST), self.lower)
        return lower, np.maximum(levers.rounded_up(levers.need + spare * TRUST), lower)

    def _solve(
        self, allocation: np.ndarray, lower: np.ndarray, upper: np.ndarray, aim: np.ndarray
    ) -> np.ndarray:
        twin = self._twin

        def excess(trial: np.ndarray) -> np.ndarray:
            self._search.lab.progress.show("solving on the twin")
            return twin.along(line, trial) - aim

        def exact_excess(trial: np.ndarray) -> np.ndarray:
            return twin.line(trial).level - aim

        # The correction depends on where it is made, so make it again where the solution lies.
        for _ in range(2):
            twin.focus(allocation)
            line = twin.line(allocation)
            allocation = solver.cheapest(
                self._levers, excess, exact_excess, allocation, lower, upper
            )
        return self._proposed(self._tidied(allocation), aim)

    def _proposed(self, allocation: np.ndarray, aim: np.ndarray) -> np.ndarray:
        self._search.history.proposal, self._search.aim = allocation, aim
        return allocation

    def _tidied(self, allocation: np.ndarray) -> np.ndarray:
        """Round speeds up to the digits that matter, so that the printed plan is the plan."""
        levers = self._levers
        digits = np.maximum(3 - np.floor(np.log10(levers.spare(allocation))), 0)
        rounded = np.ceil(allocation * 10**digits - 1e-6) / 10**digits
        return np.where(levers.is_stepped, allocation, np.clip(rounded, levers.lower, levers.upper))
