"""One search for each promising width of the gates, until a plan is certified."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model.network import Network
from toolkit.planning.certificate import InterimAnalysis
from toolkit.planning.feasibility import require_feasible
from toolkit.planning.gates import narrowed
from toolkit.planning.proposals import Proposer
from toolkit.planning.search import Search

# A narrower gate leaves the search less freedom, so by the twin it must save at least this share.
_WORTHWHILE_SAVING = 0.005
# In log-odds: the room that a certificate needs under a limit.
_MARGIN = 0.05
# Each failed search spends some of the certificate's risk.
_MOST_SEARCHES = 3


def cheapest_found(
    network: Network,
    work_factor: np.ndarray,
    new_search: Callable[[Network], Search],
    method: Callable[[Search], InterimAnalysis],
) -> tuple[Search, InterimAnalysis]:
    variants = [network, *narrowed(network, work_factor)]
    costs = [_twin_cost(new_search, v) for v in variants] if len(variants) > 1 else [np.inf]
    is_cheapest = np.array(costs) <= min(costs) * (1 + _WORTHWHILE_SAVING)
    order = sorted(range(len(costs)), key=lambda n: (0 if is_cheapest[n] else costs[n], n))
    found: list[tuple[Search, InterimAnalysis]] = []
    refusals: dict[int, InfeasibleError] = {}
    for index in order:
        certified = [_cost(*pair) for pair in found if pair[1].passed]
        # Where the twin was wrong, a narrow gate may have made the rest dearer than with no limit.
        if certified and (index or costs[index] >= min(certified)):
            continue
        try:
            search = new_search(variants[index])
            require_feasible(search)
        except InfeasibleError as error:
            refusals[index] = error
            continue
        found.append((search, method(search)))
        if len(found) == _MOST_SEARCHES:
            break
    if not found:
        raise refusals[0]
    return min(found, key=lambda pair: (not pair[1].passed, pair[1].is_refuted, _cost(*pair)))


def _twin_cost(new_search: Callable[[Network], Search], network: Network) -> float:
    with contextlib.suppress(InfeasibleError):
        search = new_search(network)
        proposer = Proposer(search)
        allocation = proposer.first()
        if (search.calibration.twin(search.space.upper) <= proposer.limit - _MARGIN).all():
            return search.space.cost(allocation)
    return np.inf


def _cost(search: Search, look: InterimAnalysis) -> float:
    return search.space.cost(look.trial.allocation)
