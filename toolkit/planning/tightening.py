"""Takes away, one whole step at a time, what simulation shows to be spare.

Each pass simulates one step less of every whole variable, on the same patients. It then tries
those steps in turn, the least harmful for its price first, so like stations come down together.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from toolkit.planning.screening import Screen
from toolkit.planning.search import Search

# The length that tightening may take: one run on the longest sample for every variable.
_EFFORT = 0.35
# A step is not tried if its effect alone would put a ratio so many standard errors over its target.
_HOPELESS = 2.5


def tightened(search: Search, allocation: np.ndarray) -> np.ndarray:
    space, screen = search.space, search.screen
    if not (space.is_whole & (allocation > space.lower)).any():
        return allocation
    screen.settle_at(allocation)
    proposed, before = allocation, None
    with search.evaluator.limited_to(screen.allowance(_EFFORT)):
        while allocation is not before:
            before = allocation
            for smaller in spare_steps(screen, before):
                allocation = search.history.proposal = smaller
    if allocation is not proposed:
        search.history.add_search(allocation, screen.best_known(allocation))
    return allocation


def spare_steps(
    screen: Screen, allocation: np.ndarray, levels: Iterable[int] | None = None
) -> Iterator[np.ndarray]:
    """One pass. Gives each smaller allocation that passes, which the next steps then start from.

    The longer samples of its `levels` are used only if the shorter ones find nothing.
    """
    space, start = screen.space, allocation
    screen.settle_at(allocation)
    steps = _single_steps(screen, allocation)
    for level in levels or screen.levels:
        for variable, harm in steps:
            smaller = space.moved(allocation, variable, -space.increment[variable])
            is_worth_trying = _may_pass(screen, allocation, harm)
            if (
                is_worth_trying
                and screen.evaluator.can_warm_up(smaller)
                and screen.passes(smaller, level)
            ):
                allocation = smaller
                yield smaller
        if allocation is not start:
            return


def _single_steps(screen: Screen, allocation: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each variable that can go a step down, with what that adds to each ratio."""
    space = screen.space
    variables = np.flatnonzero(space.is_whole & (allocation > space.lower)).tolist()
    smaller = [space.moved(allocation, n, -space.increment[n]) for n in variables]
    here, *others = screen.evaluate_all([allocation, *smaller])
    steps = [
        (variable, other.ratios - here.ratios)
        for variable, other in zip(variables, others, strict=True)
        if not other.failure
    ]
    prices = space.prices * space.increment
    return sorted(steps, key=lambda step: step[1].max(initial=0) / prices[step[0]])


def _may_pass(screen: Screen, allocation: np.ndarray, harm: np.ndarray) -> bool:
    known, short = screen.best_known(allocation), screen.evaluate(allocation)
    at_best = known.ratios + harm - _HOPELESS * np.maximum(known.errors, short.errors * (harm > 0))
    return bool((at_best <= screen.targets[known.norm_of]).all())
