"""The calibrated method: solve on the twin, simulate, correct the twin, and repeat."""

from __future__ import annotations

import itertools

import numpy as np

from toolkit.planning import solver
from toolkit.planning.calibrated.calibration import Regression
from toolkit.planning.calibrated.proposals import TRUST, Proposer
from toolkit.planning.certificate import NEAR_LIMIT, InterimAnalysis
from toolkit.planning.search import Search

# Limits on a search that does not settle. One that does takes about four rounds and one attempt.
_MOST_ROUNDS, _MOST_ATTEMPTS = 16, 6
_MOST_SEARCH = 2  # times the length of a certificate
# Probes of cheaper neighbours: enough for each station in whole steps to be tried at three lengths.
_MOST_PROBES, _PROBES_PER_STATION = 9, 3
# A probe that leaves a neighbour undecided is repeated so much longer, which halves its noise.
_LONGER_PROBE = 4
# Among many stations some whole steps always tie, so only the first jumps hold the search back.
_MOST_JUMPS = 4
# Nor do probes there, each for a small share of the cost, get more than this of a certificate.
_PROBES_AMONG_MANY = 0.25
# The search's runs, as shares of the certificate's. It moves up when the twin foresaw a result.
_STAGES = (0.005, 0.05, 0.3)
# A run of fewer relaxation times teaches little, but an early one may not cost more than this
# share of the longest certificate.
_LEAST_RELAXATIONS, _DEAREST_EARLY_RUN = 20, 0.1
# The search ends early on a plan whose certificate is at most so many times its last run.
_SHORT_CERTIFICATE = 4
# The information in n patients is n p (1 - p), and a plan's breach p is a little under its limit.
_INFORMATION_SHARE = 0.8
# A result that is further from the twin's forecast than this in log-odds, and so many standard
# errors, is a surprise.
_SURPRISE, _STANDARD_ERRORS = 0.3, 3
# A move of this share of the trust region was cut short by it.
_AT_THE_EDGE = 0.95
# After failed certificate number k, the aim is _FIRST_RETREAT x _RETREAT_GROWTH^k log-odds lower.
_FIRST_RETREAT, _RETREAT_GROWTH = 0.01, 3
# Finding how stations interact takes a solution of the twin for each, so it is done only for a few.
_COUPLED_STATIONS = range(2, 13)
_MOST_NAMED = 10


def plan_calibrated(search: Search) -> InterimAnalysis:
    method = _Method(search)
    return method.certified(method.probed(method.settled()))


def repaired(search: Search, failed: InterimAnalysis) -> InterimAnalysis:
    """Add capacity to a plan that failed its certificate, until one passes."""
    method = _Method(search)
    return method.certified(method.raised(failed, 1))


class _Method:
    def __init__(self, search: Search) -> None:
        self.search, self.space, self.twin = search, search.space, search.calibration
        self.proposer = Proposer(search)

    def settled(self) -> np.ndarray:
        search, certifier, proposer = self.search, self.search.certifier, self.proposer
        allocation = proposer.first()
        smooth = np.flatnonzero(self.space.is_free & ~self.space.is_stepped)
        if len(smooth) in _COUPLED_STATIONS:
            for _ in range(2):  # the second time from where the first leads
                self.twin.couple(allocation, smooth)
                allocation = proposer.near(allocation, proposer.reachable(proposer.limit))
        stage, jumps, full = 0, 0, 0.0
        for _ in range(_MOST_ROUNDS):
            expected = self.twin.regression_at(allocation)
            least = min(
                search.runner.least_duration(allocation, _LEAST_RELAXATIONS),
                _DEAREST_EARLY_RUN * search.runner.longest,
            )
            trial = search.explore(allocation, max(least, _STAGES[stage] * full))
            fit = self.twin.regression_at(allocation)
            full = certifier.full_duration(allocation, fit)
            # Aim where the last stage will, so that its long runs are made near the final plan.
            to_come = sum(_STAGES[stage + 1 :]) * fit.samples(full)
            information = (
                1 / fit.variance + to_come * search.surrogate.max_breach * _INFORMATION_SHARE
            )
            aim = proposer.reachable(certifier.aim(fit, full, 1 / information))
            previous = allocation
            if stage == len(_STAGES) - 1 and (jumps == _MOST_JUMPS or not self.space.is_mixed):
                allocation = proposer.last(allocation, aim)
            else:
                allocation = proposer.near(allocation, aim)
            is_same = np.array_equal(previous, allocation)
            if (
                is_same
                and certifier.duration_to_pass(allocation, fit)
                <= _SHORT_CERTIFICATE * trial.duration
            ):
                break
            if self._has_searched_enough(full):
                break
            if jumps < _MOST_JUMPS and self._has_jumped(allocation):
                stage, jumps = min(stage, 1), jumps + 1
            elif is_same or self._has_settled(expected, fit, aim, previous, allocation):
                stage += 1
            if stage == len(_STAGES):
                break
        return allocation

    def probed(self, allocation: np.ndarray) -> np.ndarray:
        """With whole steps, simulate each cheaper neighbour that the twin cannot rule out."""
        search = self.search
        if not self.space.is_stepped.any():
            return allocation
        stepped, before = int(self.space.is_stepped.sum()), self._searched()
        budget = (
            _PROBES_AMONG_MANY * search.runner.longest if stepped > solver.FEW_STATIONS else np.inf
        )
        for _ in range(_MOST_PROBES + _PROBES_PER_STATION * stepped):
            if self._has_searched_enough(0.0) or self._searched() - before > budget:
                break
            if not (probe := self._undecided_rival(allocation)):
                break
            rival, spent, full = probe
            least = search.runner.least_duration(rival, _LEAST_RELAXATIONS)
            search.explore(rival, max(least, min(_LONGER_PROBE * spent, full / 2, budget / 2)))
            fit = self.twin.regression_at(rival)
            if (fit.level <= search.certifier.aim(fit, full, fit.variance)).all():
                allocation = rival
        return allocation

    def certified(self, allocation: np.ndarray) -> InterimAnalysis:
        look = self.search.certify(allocation)
        for attempt in range(1, _MOST_ATTEMPTS):
            # More capacity does not mend a run that is unsound for another reason.
            if look.meets_norms and (look.trial.is_warm or not self.search.runner.fill(allocation)):
                break
            if np.array_equal(allocation, more := self.raised(look, attempt)):
                break
            allocation = more
            look = self.search.certify(allocation)
        if look.passed:
            self._warn_of_margins(allocation)
        return look

    def raised(self, failed: InterimAnalysis, attempt: int) -> np.ndarray:
        allocation, certifier = failed.trial.allocation, self.search.certifier
        self.twin.focus(allocation)
        fit = self.twin.regression_at(allocation)
        aim = certifier.aim(fit, certifier.full_duration(allocation, fit), fit.variance)
        # Each failure shows that the margin was too thin, so the next is wider.
        is_missed = np.array([not norm.met for norm in failed.norms.values()])
        is_missed |= not is_missed.any()
        aim = np.where(
            is_missed, np.minimum(aim, fit.level - _FIRST_RETREAT * _RETREAT_GROWTH**attempt), aim
        )
        more = self.proposer.above(allocation, self.proposer.reachable(aim))
        if np.array_equal(more, allocation):  # the twin sees nothing that helps, so try everything
            counts = self.search.runner.base.network.norm_stations[is_missed].any(axis=0)
            more = self.space.rounded_up(allocation + counts * self.space.spare(allocation))
        # Where the twin misjudges what helps, a round that has already passed may be cheaper.
        return min([more, *self.search.history.passed_but_unchecked()], key=self.space.weight.dot)

    def _undecided_rival(self, allocation: np.ndarray) -> tuple[np.ndarray, float, float] | None:
        """A rival worth simulating further, the time spent on it, and its certificate's length."""
        for rival in self.proposer.hopeful_rivals(allocation, self.proposer.lower):
            full = self.search.certifier.full_duration(rival, self.twin.regression_at(rival))
            spent = sum(t.duration for t in self.twin.trials if np.array_equal(t.allocation, rival))
            if spent < full / 2:
                return rival, spent, full
        return None

    def _searched(self) -> float:
        return sum(trial.duration for trial in self.twin.trials)

    def _has_searched_enough(self, full: float) -> bool:
        return self._searched() > _MOST_SEARCH * max(full, self.search.runner.longest)

    def _has_jumped(self, new: np.ndarray) -> bool:
        """Whether whole steps moved to an untried place, where the speeds need fitting anew."""
        stepped = self.space.is_stepped
        is_tried = any(
            np.array_equal(t.allocation[stepped], new[stepped]) for t in self.twin.trials[-2:]
        )
        return not is_tried and self.space.is_mixed

    def _has_settled(
        self,
        expected: Regression,
        seen: Regression,
        aim: np.ndarray,
        old: np.ndarray,
        new: np.ndarray,
    ) -> bool:
        """Whether the last run's noise, more than the twin's error, now moves the plan."""
        matters = np.maximum(expected.level, seen.level) > aim - NEAR_LIMIT
        surprise = np.abs(seen.level - expected.level) > _SURPRISE + _STANDARD_ERRORS * np.sqrt(
            seen.variance
        )
        # A single step is the least move there is, however much of the spare capacity it is.
        is_move = np.abs(new - old) > self.space.increment * (1 + 1e-9)
        moved = np.abs(is_move * np.log(self.space.spare(new) / self.space.spare(old))).max()
        return not (matters & surprise).any() and moved < _AT_THE_EDGE * np.log(TRUST)

    def _warn_of_margins(self, allocation: np.ndarray) -> None:
        stations = self.search.runner.base.network.stations
        hopeful = self.proposer.hopeful_rivals(allocation, self.space.lower)
        rivals = list(itertools.islice(hopeful, _MOST_NAMED))
        single_steps = [rival for rival in rivals if (rival != allocation).sum() == 1]
        changes = [
            " and ".join(
                f"{stations[n].plan} {rival[n]:g} at {stations[n].name!r}"
                for n in np.flatnonzero(rival != allocation)
            )
            for rival in single_steps or rivals[:1]
        ]
        if changes:
            self.search.warnings.append(
                f"A cheaper plan, with {', or '.join(changes)}, lies within the margin of the "
                "certificate: it may meet the norms, but that could not be shown. A higher effort "
                "may settle it."
            )
        is_held = self.proposer.is_held_up(allocation)
        if is_held.any():
            names = ", ".join(repr(stations[n].name) for n in np.flatnonzero(is_held)[:_MOST_NAMED])
            self.search.warnings.append(
                f"The norms may allow less capacity at {names}, but queues would then change too "
                "slowly for a certificate of this length. A higher effort narrows that margin."
            )
