"""The reverse question: among allocations within a budget, the one whose worst ratio is lowest.

A method proposes a start. From there, neighbours that the budget allows are simulated on the same
patients, and one is taken only if it is clearly better. So where the twin is exact, chance does not
spoil its optimum.
"""

from __future__ import annotations

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.planning.neighbours import Neighbours
from toolkit.planning.search import Search
from toolkit.planning.space import Space
from toolkit.tables import rounded_up

# The length that one such search may take: a full certificate.
_EFFORT = 1.0


def require_enough(space: Space, budget: float, least: np.ndarray) -> None:
    """`least` is the cheapest allocation that keeps the stations stable."""
    cost = space.cost(least)
    if cost > budget * (1 + 1e-12):
        enough = rounded_up(cost, digits=5)
        raise InfeasibleError(
            f"a budget of {budget:g} is too low: the stations need at least {enough:g} to keep up "
            "with their work and stay within their limits"
        )


def improved(
    search: Search, allocation: np.ndarray, budget: float, steps: np.ndarray
) -> np.ndarray:
    """Move by these `steps` for as long as that helps."""
    space, screen = search.space, search.screen
    if not (space.is_free & (steps > 0)).any():
        return allocation
    screen.settle_at(allocation)
    with search.evaluator.limited_to(screen.allowance(_EFFORT)):
        while not screen.evaluate(allocation).failure:
            neighbours = Neighbours(screen, allocation, steps).within(
                budget - space.cost(allocation)
            )
            better = next((x for x in neighbours if screen.is_better(x, allocation)), None)
            if better is None:
                break
            allocation = search.history.proposal = better
            search.history.add_search(allocation, screen.best_known(allocation))
    return allocation
