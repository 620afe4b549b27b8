"""The calibrated method: solve on the twin, simulate, correct the twin, and repeat."""

from __future__ import annotations

import itertools

import numpy as np

from toolkit.planning import solver
from toolkit.planning.calibration import Line
from toolkit.planning.certificate import Look
from toolkit.planning.proposals import TRUST, Proposer
from toolkit.planning.search import Search

_MOST_ROUNDS = 16
_MOST_SEARCH = 2  # times the length of a certificate
_MOST_PROBES = 9  # and three more for each station that moves in whole steps
_MOST_ATTEMPTS = 6
# Among many stations some whole steps always tie, so only the first jumps hold the search back.
_MOST_JUMPS = 4
# Nor do probes there, each for a small share of the cost, get more than this of a certificate.
_PROBES_AMONG_MANY = 0.25
# The search's runs, as shares of the certificate's. It moves up when the twin foresaw a result.
_STAGES = (0.005, 0.02, 0.1, 0.45)
# Measuring how stations interact takes a run for each, so it is done only for a few.
_COUPLED_STATIONS = range(2, 13)
_COUPLING_SHARE = 0.05


def plan_calibrated(search: Search) -> Look:
    method = _Method(search)
    return method.certified(method.probed(method.settled()))


def repaired(search: Search, failed: Look) -> Look:
    """Add capacity to a plan that failed its certificate, until one passes."""
    method = _Method(search)
    return method.certified(method.raised(failed, 1))


class _Method:
    def __init__(self, search: Search) -> None:
        self.search, self.levers, self.twin = search, search.levers, search.calibration
        self.proposer = Proposer(search)

    def settled(self) -> np.ndarray:
        search, certifier, proposer = self.search, self.search.certifier, self.proposer
        allocation = proposer.first()
        stage, jumps, full = 0, 0, 0.0
        for _ in range(_MOST_ROUNDS):
            expected = self.twin.line(allocation)
            least = min(search.lab.least_duration(allocation, 20), search.lab.longest / 10)
            trial = search.explore(allocation, max(least, _STAGES[stage] * full))
            line = self.twin.line(allocation)
            full = certifier.full_duration(allocation, line)
            # Aim where the last stage will, so that its long runs are made near the final plan.
            to_come = sum(_STAGES[stage + 1 :]) * line.samples(full)
            information = 1 / line.variance + to_come * search.surrogate.max_breach * 0.8
            aim = proposer.reachable(certifier.aim(line, full, 1 / information))
            previous = allocation
            if stage == len(_STAGES) - 1 and (jumps == _MOST_JUMPS or not self.levers.is_mixed):
                allocation = proposer.last(allocation, aim)
            else:
                allocation = proposer.near(allocation, aim)
            is_same = np.array_equal(previous, allocation)
            if is_same and certifier.duration_to_pass(allocation, line) <= 4 * trial.duration:
                break
            if self._has_searched_enough(full):
                break
            if jumps < _MOST_JUMPS and self._has_jumped(allocation):
                stage, jumps = min(stage, 1), jumps + 1
            elif is_same or self._has_settled(expected, line, aim, previous, allocation):
                stage += 1
                if stage == 1:
                    self._measure_coupling(allocation, full)
            if stage == len(_STAGES):
                break
        return allocation

    def probed(self, allocation: np.ndarray) -> np.ndarray:
        """With whole steps, simulate each cheaper neighbour that the twin cannot rule out."""
        search = self.search
        if not self.levers.is_stepped.any():
            return allocation
        stepped, before = int(self.levers.is_stepped.sum()), self._searched()
        budget = (
            _PROBES_AMONG_MANY * search.lab.longest if stepped > solver.FEW_STATIONS else np.inf
        )
        for _ in range(_MOST_PROBES + 3 * stepped):
            if self._has_searched_enough(0.0) or self._searched() - before > budget:
                break
            if not (probe := self._undecided_rival(allocation)):
                break
            rival, spent, full = probe
            least = search.lab.least_duration(rival, 20)
            search.explore(rival, max(least, min(4 * spent, full / 2, budget / 2)))
            line = self.twin.line(rival)
            if (line.level <= search.certifier.aim(line, full, line.variance)).all():
                allocation = rival
        return allocation

    def certified(self, allocation: np.ndarray) -> Look:
        look = self.search.certify(allocation)
        for attempt in range(1, _MOST_ATTEMPTS):
            # More capacity does not mend a run that is unsound for another reason.
            if look.meets_norms and (look.trial.is_warm or not self.search.lab.fill(allocation)):
                break
            if np.array_equal(allocation, more := self.raised(look, attempt)):
                break
            allocation = more
            look = self.search.certify(allocation)
        if look.passed:
            self._warn_of_margins(allocation)
        return look

    def raised(self, failed: Look, attempt: int) -> np.ndarray:
        allocation, certifier = failed.trial.allocation, self.search.certifier
        self.twin.focus(allocation)
        line = self.twin.line(allocation)
        aim = certifier.aim(line, certifier.full_duration(allocation, line), line.variance)
        # Each failure shows that the margin was too thin, so the next is wider.
        is_missed = np.array([not norm.met for norm in failed.norms.values()])
        is_missed |= not is_missed.any()
        aim = np.where(is_missed, np.minimum(aim, line.level - 0.01 * 3**attempt), aim)
        more = self.proposer.above(allocation, self.proposer.reachable(aim))
        # Where the twin misjudges what helps, a round that has already passed may be cheaper.
        return min([more, *self.search.history.passed_but_unchecked()], key=self.levers.weight.dot)

    def _undecided_rival(self, allocation: np.ndarray) -> tuple[np.ndarray, float, float] | None:
        """A rival worth simulating further, the time spent on it, and its certificate's length."""
        for rival in self.proposer.hopeful_rivals(allocation, self.proposer.lower):
            full = self.search.certifier.full_duration(rival, self.twin.line(rival))
            spent = sum(t.duration for t in self.twin.trials if np.array_equal(t.allocation, rival))
            if spent < full / 2:
                return rival, spent, full
        return None

    def _measure_coupling(self, allocation: np.ndarray, full: float) -> None:
        levers, lab = self.levers, self.search.lab
        smooth = np.flatnonzero(levers.is_free & ~levers.is_stepped)
        duration = _COUPLING_SHARE * full / (len(smooth) + 1)
        if len(smooth) in _COUPLED_STATIONS and duration > 20 * lab.memory(allocation):
            raises = 0.15 * np.diag(levers.spare(allocation))[smooth]
            allocations = [allocation, *(allocation + raises)]
            self.twin.couple(allocations, lab.side_by_side(allocations, duration))

    def _searched(self) -> float:
        return sum(trial.duration for trial in self.twin.trials)

    def _has_searched_enough(self, full: float) -> bool:
        return self._searched() > _MOST_SEARCH * max(full, self.search.lab.longest)

    def _has_jumped(self, new: np.ndarray) -> bool:
        """Whether whole steps moved to an untried place, where the speeds need fitting anew."""
        stepped = self.levers.is_stepped
        is_tried = any(
            np.array_equal(t.allocation[stepped], new[stepped]) for t in self.twin.trials[-2:]
        )
        return not is_tried and self.levers.is_mixed

    def _has_settled(
        self, expected: Line, seen: Line, aim: np.ndarray, old: np.ndarray, new: np.ndarray
    ) -> bool:
        """Whether the last run's noise, more than the twin's error, now moves the plan."""
        matters = np.maximum(expected.level, seen.level) > aim - 0.7
        surprise = np.abs(seen.level - expected.level) > 0.3 + 3 * np.sqrt(seen.variance)
        # A single step is the least move there is, however much of the spare capacity it is.
        is_move = np.abs(new - old) > 1.5 * self.levers.increment
        moved = np.abs(is_move * np.log(self.levers.spare(new) / self.levers.spare(old))).max()
        return not (matters & surprise).any() and moved < 0.95 * np.log(TRUST)

    def _warn_of_margins(self, allocation: np.ndarray) -> None:
        stations = self.search.lab.base.network.stations
        hopeful = self.proposer.hopeful_rivals(allocation, self.levers.lower)
        rivals = list(itertools.islice(hopeful, 50))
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
            names = ", ".join(repr(stations[n].name) for n in np.flatnonzero(is_held)[:10])
            self.search.warnings.append(
                f"The norms may allow less capacity at {names}, but queues would then change too "
                "slowly for a certificate of this length. A higher effort narrows that margin."
            )
