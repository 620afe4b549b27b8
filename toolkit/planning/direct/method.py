"""The direct method: a local search by simulation alone, for hospitals that the twin misjudges.

It starts from the textbook, finds some allocation that passes, and moves to cheaper neighbours for
as long as one passes. Speeds move in ever finer steps.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from toolkit.model.network import Network
from toolkit.planning import budget
from toolkit.planning.certificate import Certificate
from toolkit.planning.direct.first_fit import FIRST_SHARE, first_fit, steps_at
from toolkit.planning.direct.start import Textbook
from toolkit.planning.neighbours import Neighbours, objective
from toolkit.planning.search import Proposal, Search
from toolkit.planning.space import tidy
from toolkit.planning.tightening import spare_steps

# The length that a descent may take.
_EFFORT = 1.0
# A speed's step is halved until it is under this share, which a certificate could not tell apart.
_FINEST_SHARE = 0.002
# A move at the same cost is made if it takes so much off the worst ratio, so many times running.
_EASIER = 0.98
_MOST_EASINGS = 3
# After so many failed certificates capacity is only added, so that the search ends in a plan.
_FAILURES_WITH_DESCENT = 2
# The textbook's line is followed up to so many times its own spare capacity.
_MOST_SPARE = 64


def goes_by_the_clock(network: Network) -> bool:
    """Whether norms or plan depend on the hour or the date, which the twin cannot follow."""
    has_shifts = any(station.plan == "shifts" for station in network.stations)
    return (
        network.timeframe.is_dated
        or has_shifts
        or bool(network.has_slots.any())
        or any(norm.goes_by_the_clock for norm in network.norms)
    )


def plans_other_ways(network: Network) -> bool:
    """Whether the plan decides how many patients take an `otherwise`."""
    is_planned = np.array([station.plan != "fixed" for station in network.stations])
    return bool((is_planned & network.has_other_ways).any())


def suits_direct(network: Network) -> bool:
    """Whether the twin is a poor guide, or more capacity may make things worse.

    Custom components run too slowly for a search by simulation alone, if there is any other way.
    """
    plans = np.array([station.plan for station in network.stations])
    is_gate = (plans != "fixed") & network.can_lose & network.before(np.ones(len(plans), bool))
    is_shared = (plans == "servers") & (network.needs.is_coupled | (network.reserved > 0))
    return (
        not all(norm.suits_twin for norm in network.norms)
        or goes_by_the_clock(network)
        or plans_other_ways(network)
        or not network.is_custom
        and bool((is_gate | is_shared).any())
    )


class DirectMethod:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._space = search.space
        self._screen = search.screen
        self._textbook = Textbook(search.space)
        self._best = self._textbook.at(1)
        self._failures = 0
        self._visited: set[tuple[float, ...]] = set()  # so that ties cannot lead round in a circle

    def propose(self) -> Proposal:
        search, screen, start = self._search, self._screen, self._best
        search.history.proposal = start
        calm = self._textbook.at(2)
        screen.start_at(self._space.upper if self._space.violations(calm).any() else calm)
        if not screen.evaluate(start).failure:
            self._move_to(start)
        self._best = first_fit(search, start)
        if not screen.evaluate(self._best).failure:
            screen.settle_at(self._best)
            self._best = first_fit(search, self._best)
            self._descend()
        return Proposal(self._best)

    def propose_after(self, failed: Certificate) -> Proposal | None:
        space = self._space
        self._failures += 1
        counts = space.given.norm_stations[failed.missed].any(axis=0)[space.station]
        raised = failed.allocation + counts * steps_at(space, failed.allocation)
        self._best = first_fit(self._search, tidy(np.minimum(raised, space.upper)))
        if self._failures <= _FAILURES_WITH_DESCENT:
            self._descend()
        return Proposal(self._best)

    def propose_within(self, most_cost: float) -> Proposal:
        space, textbook = self._space, self._textbook
        _, stable = textbook.least_that(lambda x: not space.violations(x).any(), _MOST_SPARE)
        least = textbook.at(stable) if space.violations(space.lower).any() else space.lower
        budget.require_enough(space, most_cost, least)
        affordable, _ = textbook.least_that(lambda x: space.cost(x) > most_cost, _MOST_SPARE)
        self._best = textbook.at(affordable) if affordable >= stable else least
        if space.is_smooth.any():
            for share in self._shares():
                # Smooth steps that all cost the same can be exchanged one for one.
                price = share * (space.prices * self._best)[space.is_smooth].mean()
                steps = np.where(space.is_smooth, price / space.prices, space.increment)
                self._best = budget.improved(self._search, self._best, most_cost, steps)
        return Proposal(self._best)

    def _descend(self) -> None:
        if not (self._space.is_free.any() and self._screen.passes(self._best)):
            return
        with self._search.evaluator.limited_to(self._screen.allowance(_EFFORT)):
            if not self._failures:
                self._share_the_spare()
            for share in self._shares():
                self._descend_by(steps_at(self._space, self._best, share))

    def _shares(self) -> Iterator[float]:
        share = FIRST_SHARE
        yield share
        while self._space.is_smooth.any() and (share := share / 2) >= _FINEST_SHARE:
            yield share

    def _share_the_spare(self) -> None:
        """Wards that overflow into each other need less to spare than the textbook gives each."""
        is_pooled = self._space.given.is_pooled[self._space.station] & self._space.is_free
        if not is_pooled.any():
            return

        def pooled_at(allocation: np.ndarray) -> np.ndarray:
            return np.where(is_pooled, allocation, self._best)

        _, spare = self._textbook.least_that(lambda x: self._screen.passes(pooled_at(x), 1), 1)
        smaller = pooled_at(self._textbook.at(spare))
        if self._space.cost(smaller) < self._space.cost(self._best) and self._screen.passes(
            smaller, 1
        ):
            self._move_to(smaller)

    def _descend_by(self, steps: np.ndarray) -> None:
        easings = 0
        while True:
            self._screen.settle_at(self._best)
            neighbours = Neighbours(self._screen, self._best, steps)
            if self._to_cheaper(neighbours):
                easings = 0
            elif easings < _MOST_EASINGS and self._to_easier(neighbours):
                easings += 1
            else:
                return

    def _to_cheaper(self, neighbours: Neighbours) -> bool:
        """Any move that short runs show to pass goes before one that would take long runs."""
        screen, before = self._screen, self._best
        enough = self._objective(before) - neighbours.least_saving
        candidates = self._unvisited(neighbours.cheaper())
        for level in screen.levels:
            for candidate in candidates:
                if self._objective(candidate) < enough and screen.passes(candidate, level):
                    self._best = candidate
                    break
            for smaller in spare_steps(screen, self._best, [level]):
                self._best = smaller
            if self._best is not before:
                self._move_to(self._best)
                return True
        return False

    def _to_easier(self, neighbours: Neighbours) -> bool:
        candidates = self._unvisited(neighbours.easier())
        here, *others = (x.worst for x in self._screen.evaluate_all([self._best, *candidates]))
        if min(others, default=here) >= _EASIER * here:
            return False
        easiest = candidates[int(np.argmin(others))]
        is_no_dearer = (
            self._objective(easiest) <= self._objective(self._best) + neighbours.least_saving
        )
        if not (is_no_dearer and self._screen.passes(easiest)):
            return False
        self._move_to(easiest)
        return True

    def _unvisited(self, allocations: list[np.ndarray]) -> list[np.ndarray]:
        return [x for x in allocations if tuple(x.tolist()) not in self._visited]

    def _objective(self, allocation: np.ndarray) -> float:
        evaluation = self._screen.evaluate(allocation)
        return np.inf if evaluation.failure else objective(self._space, allocation, evaluation)

    def _move_to(self, allocation: np.ndarray) -> None:
        self._best = self._search.history.proposal = allocation
        self._visited.add(tuple(allocation.tolist()))
        expected = self._screen.evaluate(allocation).norm_ratios
        self._search.history.add_search(allocation, self._screen.best_known(allocation), expected)
