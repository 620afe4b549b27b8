"""The optimum on the twin alone, without any simulation.

The solver works on the quick surrogate. That is shifted to agree with the full twin at each
solution and solved again, so the result is what `Twin.analyse` says it is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model.network import Network
from toolkit.planning import budget, solver
from toolkit.planning.outcome import Outcome
from toolkit.planning.refusals import refusal
from toolkit.planning.search import Proposal, Search
from toolkit.planning.shortcomings import losses, outside_the_norms
from toolkit.planning.surrogate import Surrogate
from toolkit.simulation.statistics.intervals import Estimate
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.twin.refined import REFINED
from toolkit.twin.stability import unstable
from toolkit.twin.twin import Analysis, analyse, predicted_figures

# The shift changes slowly with capacity, so each solution is some ten times nearer than the last.
_SOLUTIONS = 3


class TwinMethod:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._space = search.space.for_the_twin()
        self._surrogate = Surrogate(self._space)

    def propose(self) -> Proposal:
        space, limits = self._space, self._surrogate.limit_scores
        self._require_feasible()
        slow = self._surrogate.variability(space.upper)
        allocation = solver.square_root_rule(
            space, lambda x: self._surrogate.scores(x, slow) - limits, space.lower
        )
        for _ in range(_SOLUTIONS):
            excess = self._scores_near(allocation, less=limits)
            allocation = solver.cheapest(
                space, excess, excess, allocation, space.lower, space.upper
            )
        return Proposal(
            solver.raised_until_feasible(space, lambda x: self._scores(x) - limits, allocation)
        )

    def propose_within(self, most_cost: float) -> Proposal:
        space, surrogate = self._space, self._surrogate
        budget.require_enough(space, most_cost, space.lower)

        def best(scores: solver.Excess) -> np.ndarray:
            return solver.best_within(space, lambda x: surrogate.log_ratios(scores(x)), most_cost)

        slow = surrogate.variability(space.upper)
        allocation = best(lambda x: surrogate.scores(x, slow))
        for _ in range(_SOLUTIONS - 1):
            allocation = best(self._scores_near(allocation))
        return Proposal(allocation)

    def _scores(self, allocation: np.ndarray) -> np.ndarray:
        network = self._space.effective(self._space.network(allocation))
        return self._surrogate.score_of(predicted_figures(network))

    def _scores_near(
        self, anchor: np.ndarray, less: np.ndarray | float = 0.0
    ) -> Callable[[np.ndarray], np.ndarray]:
        slow = self._surrogate.variability(anchor)
        shift = self._scores(anchor) - self._surrogate.scores(anchor, slow) - less

        def scores(allocation: np.ndarray) -> np.ndarray:
            self._search.evaluator.progress.show("solving on the twin")
            return self._surrogate.scores(allocation, slow) + shift

        return scores

    def _require_feasible(self) -> None:
        space = self._space
        is_missed = self._scores(space.upper) > self._surrogate.limit_scores
        if is_missed.any():
            why = "by the twin, not even with the most capacity allowed. Simulation may differ"
            raise InfeasibleError(refusal(space.given, 0, why, norms=is_missed))


def outcome_by_twin(search: Search, most_cost: float | None) -> Outcome:
    space = search.space
    if not space.given.norms:
        allocation = space.for_the_twin().lower
    elif most_cost is None:
        allocation = TwinMethod(search).propose().allocation
    else:
        allocation = TwinMethod(search).propose_within(most_cost).allocation
    network = space.network(allocation)
    analysis = analyse(network, REFINED)
    lost = np.array([station.lost + station.abandoned for station in analysis.stations.values()])
    outcome = Outcome(network, _norms(network, analysis))
    outcome.warnings = [*outside_the_norms(space, allocation), *losses(network, lost)]
    outcome.warnings += [text for text in analysis.warnings if text not in network.warnings]
    if unstable(space.given).any():
        outcome.present = dict.fromkeys(outcome.norms)
    else:
        outcome.present = dict(_norms(space.given, analyse(space.given, REFINED)))
    return outcome


def _norms(network: Network, analysis: Analysis) -> dict[str, NormResult]:
    """With the twin's plausible range in place of an interval."""
    results = {}
    for norm in network.norms:
        found = analysis.norms[norm.name]
        figure = Estimate(found.mean if norm.is_of_mean else found.breach, *found._range)
        mean = Estimate(found.mean, np.nan, np.nan)
        results[norm.name] = NormResult.of(norm, figure, mean, found.met)
    return results
