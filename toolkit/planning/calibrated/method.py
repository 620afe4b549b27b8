"""The calibrated method: solve on the twin, simulate, correct the twin, and repeat.

Runs get longer in stages as the twin comes to foresee them, so most of the effort is spent near the
final plan.
"""

from __future__ import annotations

import numpy as np

from toolkit.planning.calibrated.calibration import Calibration, Regression
from toolkit.planning.calibrated.proposals import TRUST, Proposer
from toolkit.planning.calibrated.targets import NEAR, Targets
from toolkit.planning.certificate import Certificate
from toolkit.planning.feasibility import require_feasible
from toolkit.planning.search import Proposal, Search
from toolkit.planning.surrogate import Surrogate
from toolkit.planning.twin_alone import TwinMethod
from toolkit.tables import some_of

# Limits on a search that does not settle, in rounds and in length. One that does takes four rounds.
_MOST_ROUNDS = 16
_EFFORT = 2.0
# Among many stations some whole steps always tie, so only the first jumps hold the search back.
_MOST_JUMPS = 4
# The search's runs, as shares of the certificate's. It moves up when the twin foresaw a result.
_STAGES = (0.005, 0.05, 0.3)
# A run of fewer relaxation times teaches little, but an early one may not be longer than this.
_LEAST_RELAXATIONS = 20
_LONGEST_EARLY_RUN = 0.1
# The search ends early on a plan whose certificate is at most so many times its last run.
_SHORT_CERTIFICATE = 4
# A score that is further from the twin's forecast than this, and three standard errors, surprises.
_SURPRISE = 0.3
# After failed certificate number k, the target's score is _FIRST_RETREAT x 3^k lower.
_FIRST_RETREAT = 0.01
# Finding how stations interact takes a solution of the twin for each, so it is done only for a few.
_COUPLED_STATIONS = range(2, 13)


class CalibratedMethod:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._space = search.space.for_the_twin()
        self._surrogate = Surrogate(self._space)
        self._twin = Calibration(self._surrogate)
        self._proposer = Proposer(search, self._surrogate, self._twin)
        self._targets = Targets(search, self._surrogate)
        self._failures = 0

    def propose(self) -> Proposal:
        require_feasible(self._search)
        allocation = self._settled(self._start())
        self._warn_if_held_up(allocation)
        return self._proposal(allocation)

    def propose_after(self, failed: Certificate) -> Proposal | None:
        space, allocation = self._space, failed.allocation
        self._failures += 1
        self._twin.add(allocation, failed.evaluation)
        fit = self._twin.regression_at(allocation)
        length = self._targets.certificate_length(allocation, fit)
        target = self._targets.scores(fit, length, fit.variance)
        # Each failure shows that the margin was too thin, so the next is wider.
        retreated = np.minimum(target, fit.level - _FIRST_RETREAT * 3**self._failures)
        target = np.where(failed.missed, retreated, target)
        more = self._proposer.above(allocation, self._proposer.reachable(target))
        if np.array_equal(more, allocation):  # the twin sees nothing that helps, so try everything
            counts = space.given.norm_stations[failed.missed].any(axis=0)
            more = space.rounded_up(allocation + counts * space.spare(allocation))
        # Where the twin misjudges what helps, a round that has already passed may be cheaper.
        candidates = [more, *self._search.history.passed_but_uncertified()]
        return self._proposal(min(candidates, key=space.prices.dot))

    def propose_within(self, most_cost: float) -> Proposal:
        """Whole steps are left to the ending, whose runs compare them more sharply."""
        allocation = TwinMethod(self._search).propose_within(most_cost).allocation
        if not self._space.is_smooth.any():
            return Proposal(allocation)
        self._twin.focus(allocation)
        length = 0.0
        for stage in _STAGES:
            self._explore(allocation, stage * length)
            length = self._targets.certificate_length(
                allocation, self._twin.regression_at(allocation)
            )
            allocation = self._search.history.proposal = self._proposer.within(
                allocation, most_cost
            )
        return self._proposal(allocation)

    def _start(self) -> np.ndarray:
        allocation = self._proposer.first()
        smooth = np.flatnonzero(self._space.is_smooth)
        if len(smooth) in _COUPLED_STATIONS:
            for _ in range(2):  # the second time from where the first leads
                self._twin.couple(allocation, smooth)
                target = self._proposer.reachable(self._surrogate.limit_scores)
                allocation = self._proposer.near(allocation, target)
        return allocation

    def _settled(self, allocation: np.ndarray) -> np.ndarray:
        stage = jumps = 0
        certificate_length = searched = 0.0
        for _ in range(_MOST_ROUNDS):
            expected = self._twin.regression_at(allocation)
            length = self._explore(allocation, _STAGES[stage] * certificate_length)
            searched += length
            fit = self._twin.regression_at(allocation)
            certificate_length = self._targets.certificate_length(allocation, fit)
            target = self._target(fit, certificate_length, sum(_STAGES[stage + 1 :]))
            may_jump = self._space.is_mixed and jumps < _MOST_JUMPS
            is_last = stage == len(_STAGES) - 1 and not may_jump
            previous = allocation
            allocation = (self._proposer.last if is_last else self._proposer.near)(previous, target)
            is_same = np.array_equal(previous, allocation)
            if searched > _EFFORT or is_same and self._passes_soon(allocation, length):
                break
            if may_jump and self._has_jumped(allocation):
                stage = min(stage, 1)
                jumps += 1
            elif is_same or self._has_settled(expected, fit, target, previous, allocation):
                stage += 1
            if stage == len(_STAGES):
                break
        return allocation

    def _explore(self, allocation: np.ndarray, length: float) -> float:
        """Simulate an allocation as a round, and learn from it. Gives the length that it took."""
        evaluator, history = self._search.evaluator, self._search.history
        least = min(evaluator.least_length(allocation, _LEAST_RELAXATIONS), _LONGEST_EARLY_RUN)
        length = max(length, least, evaluator.shortest)
        number = len(history.rounds) + 1
        expected = self._twin.regression_at(allocation).figures / self._surrogate.limits
        sample = evaluator.sample(("search", number), length, allocation, has_controls=True)
        label = f"round {number}, cost {self._space.cost(allocation):.5g}"
        (evaluation,) = evaluator.evaluate([allocation], sample, label)
        self._twin.add(allocation, evaluation)
        history.add_search(allocation, evaluation, expected)
        return length

    def _target(self, fit: Regression, certificate_length: float, to_come: float) -> np.ndarray:
        """Aim where the last stage will, so that its long runs are made near the final plan."""
        samples = to_come * fit.samples(certificate_length)
        information = 1 / fit.variance + self._targets.information(samples, self._surrogate.limits)
        target = self._targets.scores(fit, certificate_length, 1 / information)
        return self._proposer.reachable(target)

    def _proposal(self, allocation: np.ndarray) -> Proposal:
        self._twin.focus(allocation)
        fit = self._twin.regression_at(allocation)
        length = self._targets.certificate_length(allocation, fit)
        return Proposal(allocation, self._targets.forecast(fit, length))

    def _passes_soon(self, allocation: np.ndarray, last_run: float) -> bool:
        forecast = self._proposal(allocation).forecast
        assert forecast
        length = self._search.certifier.length_for(allocation, forecast)
        return length <= _SHORT_CERTIFICATE * last_run

    def _has_jumped(self, new: np.ndarray) -> bool:
        """Whether whole steps moved to an untried place, where the speeds need fitting anew."""
        whole = self._space.is_whole
        return not any(
            np.array_equal(old[whole], new[whole]) for old in self._twin.allocations[-2:]
        )

    def _has_settled(
        self,
        expected: Regression,
        seen: Regression,
        target: np.ndarray,
        old: np.ndarray,
        new: np.ndarray,
    ) -> bool:
        """Whether the last run's noise, more than the twin's error, now moves the plan."""
        space = self._space
        matters = np.maximum(expected.level, seen.level) > target - NEAR
        is_surprise = abs(seen.level - expected.level) > _SURPRISE + 3 * np.sqrt(seen.variance)
        # A single step is the least move there is, however much of the spare capacity it is.
        is_move = abs(new - old) > space.increment * (1 + 1e-9)
        moved = abs(is_move * np.log(space.spare(new) / space.spare(old))).max()
        was_cut_short = moved > 0.95 * np.log(TRUST)
        return not ((matters & is_surprise).any() or was_cut_short)

    def _warn_if_held_up(self, allocation: np.ndarray) -> None:
        held = np.flatnonzero(self._proposer.is_held_up(allocation) & self._space.is_smooth)
        if len(held):
            names = some_of([self._space.name(variable) for variable in held.tolist()])
            self._search.warnings.append(
                f"The norms may allow less capacity at {names}, but queues would then change too "
                "slowly for a certificate of this length. A higher effort narrows that margin."
            )
