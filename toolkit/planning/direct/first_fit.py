"""From any allocation to one that passes, or to the reason why there is none.

Capacity is added in ever larger strides wherever it may help. If even the most fails, less at one
station may yet spare the next, so a best-first search then goes up and down alike.
"""

from __future__ import annotations

import heapq

import numpy as np

from toolkit.planning.feasibility import obstacle_at, require_patients
from toolkit.planning.screening import Screen
from toolkit.planning.search import Search
from toolkit.planning.space import Space, tidy

# A speed moves by this share at first, which changes a breach about as one server does.
FIRST_SHARE = 0.04
# Enough to go from one server to the most that a station may have.
_DOUBLINGS = 14
# The best-first search gives up after so many allocations, each with moves of these sizes.
_MOST_EXPANSIONS = 60
_LEAPS = (1, 4)
# A ratio that is within so many standard errors of its target may be the one at fault.
_SUSPECT = 3


def steps_at(space: Space, allocation: np.ndarray, share: float = FIRST_SHARE) -> np.ndarray:
    """Each variable's increment, or else about this share of its value."""
    smooth = [float(f"{share * value:.1g}") for value in allocation]
    return np.where(space.increment > 0, space.increment, smooth)


def first_fit(search: Search, start: np.ndarray) -> np.ndarray:
    """If nothing passes but nothing is refuted either, the best that was seen."""
    space, screen = search.space, search.screen
    tried = [start]
    for doubling in range(_DOUBLINGS):
        allocation = tried[-1]
        if not (evaluation := screen.evaluate(allocation)).failure:
            require_patients(evaluation)
        if screen.passes(allocation):
            return allocation
        stride = 2**doubling * steps_at(space, allocation) * _may_help(screen, allocation)
        more = tidy(np.minimum(allocation + stride, space.upper))
        if np.array_equal(more, allocation):
            break
        tried.append(more)
    obstacle = obstacle_at(search, tried[-1])
    if obstacle and obstacle.is_final:
        raise obstacle.error
    best = _best_first(screen, tried)
    found = screen.evaluate(best)
    if obstacle and (found.ratios - _SUSPECT * found.errors > 1).any():
        raise obstacle.error
    return best


def _may_help(screen: Screen, allocation: np.ndarray) -> np.ndarray:
    """Per variable: whether its station is at fault, or counts in a norm that is."""
    space, evaluation = screen.space, screen.evaluate(allocation)
    is_overfull = screen.overfull(allocation, evaluation) > 0
    if is_overfull.any():
        return is_overfull[space.station]
    if evaluation.failure:
        return space.is_free
    is_missed = (
        evaluation.ratios + _SUSPECT * evaluation.errors > screen.targets[evaluation.norm_of]
    )
    if not is_missed.any():  # a longer run or a certificate has objected
        return space.given.in_norm[space.station]
    return space.given.norm_stations[evaluation.norm_of[is_missed]].any(axis=0)[space.station]


def _best_first(screen: Screen, starts: list[np.ndarray]) -> np.ndarray:
    space = screen.space
    seen: set[tuple[float, ...]] = set()
    frontier: list[tuple[float, float, tuple[float, ...]]] = []
    expanded = []
    new = starts
    with screen.evaluator.limited_to(screen.allowance(1.0)):
        for _ in range(_MOST_EXPANSIONS):
            screen.evaluate_all(new)  # all at once, for the workers' sake
            for allocation in new:
                seen.add(key := tuple(allocation.tolist()))
                entry = _shortfall(screen, allocation), float(space.prices @ allocation), key
                heapq.heappush(frontier, entry)
            if not frontier:
                break
            expanded.append(heapq.heappop(frontier))
            allocation = np.array(expanded[-1][2])
            if screen.passes(allocation):
                return allocation
            new = [np.array(key) for key in sorted(_around(space, allocation) - seen)]
    return np.array(min(expanded)[2]) if expanded else starts[-1]


def _shortfall(screen: Screen, allocation: np.ndarray) -> float:
    evaluation = screen.evaluate(allocation)
    missed = np.log(np.maximum(evaluation.norm_ratios / screen.targets, 1)).sum()
    return float(missed + screen.overfull(allocation, evaluation).sum())


def _around(space: Space, allocation: np.ndarray) -> set[tuple[float, ...]]:
    singles = np.diag(steps_at(space, allocation))[space.is_free]
    moves = [way * leap * single for way in (1, -1) for leap in _LEAPS for single in singles]
    return {tuple(tidy(np.clip(allocation + move, space.lower, space.upper))) for move in moves}
