"""The calibrated method: solve on the twin, simulate, correct the twin, and repeat."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from toolkit.planning import solver
from toolkit.planning.calibration import Line
from toolkit.planning.certificate import Look
from toolkit.planning.search import Search

_MOST_ROUNDS = 16
_MOST_SEARCH = 2  # times the length of a certificate
_MOST_PROBES = 9  # and three more for each station that moves in whole steps
_MOST_ATTEMPTS = 6
# The search's runs, as shares of the certificate's. It moves up when the twin foresaw a result.
_STAGES = (0.005, 0.02, 0.1, 0.45)
# Measuring how stations interact takes a run for each, so it is done only for a few.
_COUPLED_STATIONS = range(2, 13)
_COUPLING_SHARE = 0.05
# The twin is trusted only this far from what was simulated, as a factor on spare capacity.
_TRUST = 3.0
# A certificate must span at least this many of a station's relaxation times.
_MEMORIES = 100
_MEMORIES_PER_LIMIT = 6  # over max_breach: what a run that sees no breach needs to pass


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
        self.limit = special.logit(search.surrogate.max_breach)
        self.lower = self._certifiable()

    def settled(self) -> np.ndarray:
        search, certifier = self.search, self.search.certifier
        self.twin.focus(self.levers.upper)
        aim = self._reachable(self.limit)
        start = solver.square_root_rule(self.levers, lambda x: self.twin.twin(x) - aim, self.lower)
        allocation = self._solve(start, self.lower, self.levers.upper, aim)
        stage, full = 0, 0.0
        for _ in range(_MOST_ROUNDS):
            expected = self.twin.line(allocation)
            least = min(search.lab.least_duration(allocation, 20), search.lab.longest / 10)
            trial = search.explore(allocation, max(least, _STAGES[stage] * full))
            line = self.twin.line(allocation)
            full = certifier.full_duration(allocation, line)
            # Aim where the last stage will, so that its long runs are made near the final plan.
            to_come = sum(_STAGES[stage + 1 :]) * line.samples(full)
            information = 1 / line.variance + to_come * special.expit(self.limit) * 0.8
            aim = self._reachable(certifier.aim(line, full, 1 / information))
            previous, allocation = allocation, self._solve_near(allocation, aim)
            is_same = np.array_equal(previous, allocation)
            if is_same and certifier.duration_to_pass(allocation, line) <= 4 * trial.duration:
                break
            if self._has_searched_enough(full):
                break
            if self._has_jumped(allocation):
                stage = min(stage, 1)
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
        for _ in range(_MOST_PROBES + 3 * int(self.levers.is_stepped.sum())):
            if self._has_searched_enough(0.0):
                break
            for rival in self._hopeful_neighbours(allocation):
                full = search.certifier.full_duration(rival, self.twin.line(rival))
                earlier = (t for t in self.twin.trials if np.array_equal(t.allocation, rival))
                if (spent := sum(trial.duration for trial in earlier)) < full / 2:
                    break
            else:
                break
            least = search.lab.least_duration(rival, 20)
            search.explore(rival, max(least, min(4 * spent, full / 2)))
            line = self.twin.line(rival)
            if (line.level <= search.certifier.aim(line, full, line.variance)).all():
                allocation = rival
        return allocation

    def certified(self, allocation: np.ndarray) -> Look:
        look = self.search.certify(allocation)
        for attempt in range(1, _MOST_ATTEMPTS):
            if look.passed or np.array_equal(allocation, more := self.raised(look, attempt)):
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
        lower = np.maximum(allocation, self.lower)
        more = self._solve(allocation, lower, self.levers.upper, self._reachable(aim))
        # Where the twin misjudges what helps, a round that has already passed may be cheaper.
        return min([more, *self.search.history.passed_but_unchecked()], key=self.levers.weight.dot)

    def _measure_coupling(self, allocation: np.ndarray, full: float) -> None:
        levers, lab = self.levers, self.search.lab
        smooth = np.flatnonzero(levers.is_free & ~levers.is_stepped)
        duration = _COUPLING_SHARE * full / (len(smooth) + 1)
        if len(smooth) in _COUPLED_STATIONS and duration > 20 * lab.memory(allocation):
            raises = 0.15 * np.diag(levers.spare(allocation))[smooth]
            allocations = [allocation, *(allocation + raises)]
            self.twin.couple(allocations, lab.side_by_side(allocations, duration))

    def _certifiable(self) -> np.ndarray:
        """The least capacity whose queues settle quickly enough for a certificate to see it."""
        levers = self.levers
        variance = levers.effective(levers.lower).load_variance * levers.work_factor**2
        variance = variance * ~levers.network(levers.lower).can_lose  # losses keep a queue short
        in_norms = self.search.lab.base.network.norm_stations
        strictest = (in_norms.T / self.search.surrogate.max_breach).max(axis=1)
        memories = np.maximum(_MEMORIES, _MEMORIES_PER_LIMIT * strictest)
        spare = np.sqrt(2 * variance * memories / self.search.lab.longest)
        return levers.rounded_up(levers.need + spare / levers.capacity_per_unit)

    def _reachable(self, aim: np.ndarray) -> np.ndarray:
        """Where limits on capacity leave no room for the whole margin, take what there is."""
        best = special.expit(self.twin.line(self.levers.upper).level)
        room = np.maximum(special.expit(self.limit) - best, 0.0)
        return np.maximum(aim, special.logit(np.minimum(best + 0.1 * room, 1 - 1e-9)))

    def _solve_near(self, allocation: np.ndarray, aim: np.ndarray) -> np.ndarray:
        levers, spare = self.levers, self.levers.spare(allocation)
        lower = np.maximum(levers.rounded_down(levers.need + spare / _TRUST), self.lower)
        upper = np.maximum(levers.rounded_up(levers.need + spare * _TRUST), lower)
        return self._solve(allocation, lower, upper, aim)

    def _solve(
        self, allocation: np.ndarray, lower: np.ndarray, upper: np.ndarray, aim: np.ndarray
    ) -> np.ndarray:
        twin = self.twin

        def excess(trial: np.ndarray) -> np.ndarray:
            self.search.lab.progress.show("solving on the twin")
            return twin.along(line, trial) - aim

        def exact_excess(trial: np.ndarray) -> np.ndarray:
            return twin.line(trial).level - aim

        # The correction depends on where it is made, so make it again where the solution lies.
        for _ in range(2):
            twin.focus(allocation)
            line = twin.line(allocation)
            allocation = solver.cheapest(
                self.levers, excess, exact_excess, allocation, lower, upper
            )
        self.search.history.proposal = allocation = self._tidied(allocation)
        self.search.aim = aim
        return allocation

    def _tidied(self, allocation: np.ndarray) -> np.ndarray:
        """Round speeds up to the digits that matter, so that the printed plan is the plan."""
        levers = self.levers
        digits = np.maximum(3 - np.floor(np.log10(levers.spare(allocation))), 0)
        rounded = np.ceil(allocation * 10**digits - 1e-6) / 10**digits
        return np.where(levers.is_stepped, allocation, np.clip(rounded, levers.lower, levers.upper))

    def _has_searched_enough(self, full: float) -> bool:
        spent = sum(trial.duration for trial in self.twin.trials)
        return spent > _MOST_SEARCH * max(full, self.search.lab.longest)

    def _has_jumped(self, new: np.ndarray) -> bool:
        """Whether whole steps moved to an untried place, where the speeds need fitting anew."""
        stepped = self.levers.is_stepped
        is_tried = any(
            np.array_equal(t.allocation[stepped], new[stepped]) for t in self.twin.trials[-2:]
        )
        return not is_tried and bool((self.levers.is_free & ~stepped).any())

    def _has_settled(
        self, expected: Line, seen: Line, aim: np.ndarray, old: np.ndarray, new: np.ndarray
    ) -> bool:
        """Whether the last run's noise, more than the twin's error, now moves the plan."""
        matters = np.maximum(expected.level, seen.level) > aim - 0.7
        surprise = np.abs(seen.level - expected.level) > 0.3 + 3 * np.sqrt(seen.variance)
        moved = np.abs(np.log(self.levers.spare(new) / self.levers.spare(old))).max()
        return not (matters & surprise).any() and moved < 0.95 * np.log(_TRUST)

    def _hopeful_neighbours(self, allocation: np.ndarray) -> Iterator[np.ndarray]:
        def at_best(trial: np.ndarray) -> np.ndarray:
            line = self.twin.line(trial)
            doubt = np.minimum(line.variance, np.where(self.search.surrogate.is_rough, 9.0, 1.0))
            return line.level - 3 * np.sqrt(doubt) - self.limit

        self.twin.focus(allocation)
        return solver.cheaper_neighbours(
            self.levers, at_best, allocation, self.levers.lower, self.levers.upper
        )

    def _warn_of_margins(self, allocation: np.ndarray) -> None:
        levers, stations = self.levers, self.search.lab.base.network.stations
        rivals = list(itertools.islice(self._hopeful_neighbours(allocation), 50))
        single_steps = [rival for rival in rivals if (rival != allocation).sum() == 1]
        for rival in single_steps or rivals[:1]:
            changes = " and ".join(
                f"{stations[n].plan} {rival[n]:g} at {stations[n].name!r}"
                for n in np.flatnonzero(rival != allocation)
            )
            self.search.warnings.append(
                f"A cheaper plan, with {changes}, lies within the margin of the certificate: it "
                "may meet the norms, but that could not be shown. A higher effort may settle it."
            )
        is_held = (self.lower > levers.lower) & (allocation <= self._tidied(self.lower))
        if is_held.any():
            names = ", ".join(repr(stations[n].name) for n in np.flatnonzero(is_held)[:10])
            self.search.warnings.append(
                f"The norms may allow less capacity at {names}, but queues would then change too "
                "slowly for a certificate of this length. A higher effort narrows that margin."
            )
