"""The direct method: find an allocation that passes, move to cheaper ones, and certify the last."""

from __future__ import annotations

import contextlib

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.planning.certificate import InterimAnalysis, doubts_about, risk_share
from toolkit.planning.direct.first_fit import first_fit
from toolkit.planning.direct.judge import Judge
from toolkit.planning.direct.levers import NO_SHIFT, Levers, tidy
from toolkit.planning.direct.sampler import Sampler
from toolkit.planning.direct.start import textbook
from toolkit.planning.neighbours import Moves
from toolkit.planning.outcome import Outcome
from toolkit.planning.rounds import History, verdict_on
from toolkit.planning.trials import Trial
from toolkit.simulation.statistics.estimator import NormResult
from toolkit.simulation.statistics.intervals import FEW_EVENTS

# Beyond so many planned stations, or with speeds alone, the twin's guidance is worth more.
_MOST_STATIONS = 10
# All runs of the search, in full sizes. A small search is never cut short, whatever the effort.
_BUDGET, _FREE_READINGS = 2.5, 1500
_MOST_LOOKS, _LONGER = 6, 4
_MOST_FAILURES = 5  # in a row, of single steps down
# A speed moves by this share at first, and then by halves of it, down to the second.
_FIRST_STEP, _FINEST_STEP = 0.04, 0.002
# A move at the same cost is made if it takes so much off the highest strain, so many times running.
_EASIER, _MOST_EASINGS = 0.98, 3
# A certificate is long enough for so many of its standard errors to fit under the limit.
_STANDARD_ERRORS = 5
_LEAST_RELAXATIONS = 100
# After a failed certificate the aim falls by a factor within these, to about this strain at least.
_RETREATS, _LEAST_AIM = (0.5, 0.98), 0.3
_MISLED = 0.3  # a certificate with so much more strain shows that the search's runs were too short
# The last looks only add capacity, so that the search ends in a plan that passes.
_LOOKS_WITH_DESCENT = 4
_ALPHA, _MOST_NAMED = 0.05, 5


def needs_direct(network: Network) -> bool:
    """Whether the norms or the plan go by the clock, which the twin's solver cannot follow."""
    has_shifts = any(station.plan == "shifts" for station in network.stations)
    return has_shifts or any(n.during or n.each and n.stretches > 1 for n in network.norms)


def suits_direct(network: Network) -> bool:
    """Whether the twin is a poor guide, or more capacity may make things worse."""
    plans = np.array([station.plan for station in network.stations])
    is_gate = (plans != "fixed") & network.can_lose & network.before(np.ones(len(plans), bool))
    is_shared = (plans == "servers") & (network.needs.is_coupled | (network.reserved > 0))
    is_small = (plans != "fixed").sum() <= _MOST_STATIONS and not network.is_custom
    return bool(is_small and (is_gate | is_shared).any())


class DirectSearch:
    def __init__(
        self, levers: Levers, sampler: Sampler, history: History, confidence: float
    ) -> None:
        self._levers, self._sampler, self._history, self._risk = (
            levers,
            sampler,
            history,
            1 - confidence,
        )
        self._best = textbook(levers)
        self._steps = levers.increment

    def plan(self, is_check: bool) -> Outcome:
        """Ctrl-C gives the best allocation so far."""
        look = None
        with contextlib.suppress(KeyboardInterrupt):
            self._start(is_check)
            look = self._certified()
        if look is None:
            norms = self._history.rounds[-1].norms if self._history.rounds else {}
            return Outcome(self._levers.network(self._best), norms, self._levers.work_factor)
        return self._outcome(*look)

    def _start(self, is_check: bool) -> None:
        levers, start = self._levers, self._best
        calm = np.clip(levers.on_grid(start * 1.2, np.ceil), levers.lower, levers.upper)
        self._judge = Judge(
            levers, self._sampler, levers.upper if levers.overload(calm).any() else calm
        )
        if self._judge.read([start])[0]:
            self._record(start)
        if is_check:
            self._judge.settle(start)
            self._judge.passes(start)
            return
        self._best = first_fit(self._judge, self._sampler, start)
        if self._judge.read([self._best])[0]:
            self._judge.settle(self._best)
            self._best = first_fit(self._judge, self._sampler, self._best)
            self._descend()

    def _descend(self) -> None:
        levers, share = self._levers, _FIRST_STEP
        while len(self._best) and self._judge.passes(self._best):
            smooth = [float(f"{share * value:.1g}") for value in self._best]
            self._steps = np.where(levers.increment > 0, levers.increment, smooth)
            easings = 0
            while not self._has_spent_all():
                moves = Moves(self._judge, self._best, self._steps)
                if self._to_cheaper(moves):
                    self._drop_singly(moves)
                    easings = 0
                elif easings == _MOST_EASINGS or not self._to_easier(moves):
                    break
                else:
                    easings += 1
            share /= 2
            if levers.increment.all() or share < _FINEST_STEP or self._has_spent_all():
                break

    def _has_spent_all(self) -> bool:
        return self._judge.spent > max(
            _BUDGET, min(_FREE_READINGS, 1e4 / len(self._best)) * self._judge.sizes[0]
        )

    def _to_cheaper(self, moves: Moves) -> bool:
        candidates = moves.cheaper()
        for first in range(0, len(candidates), 2):
            self._judge.read(pair := candidates[first : first + 2])  # one for each core, or so
            for candidate in pair:
                if self._judge.passes(candidate):
                    self._best = candidate
                    return True
            if self._has_spent_all():
                break
        return False

    def _drop_singly(self, moves: Moves) -> None:
        """With many levers, new effects are dear, and the old ones still rank single steps well."""
        failures = 0
        for drop in moves.drops():
            candidate = tidy(self._best - drop)
            if failures == _MOST_FAILURES or self._has_spent_all():
                break
            if (candidate >= self._levers.lower).all() and self._judge.passes(candidate):
                self._best, failures = candidate, 0
            else:
                failures += 1
        self._record(self._best)

    def _to_easier(self, moves: Moves) -> bool:
        candidates = moves.easier()
        here, *others = (
            r.strain.max() if r else np.inf for r in self._judge.read([self._best, *candidates])
        )
        if not others or min(others) > _EASIER * here:
            return False
        easiest = candidates[int(np.argmin(others))]
        return self._judge.passes(easiest) and self._move_to(easiest)

    def _move_to(self, allocation: np.ndarray) -> bool:
        self._best = allocation
        self._record(allocation)
        return True

    def _record(self, allocation: np.ndarray) -> None:
        trials = self._sampler.trials(allocation, *self._judge.best_known(allocation))
        norms, visits = self._norms(trials, _ALPHA), sum(trial.visits for trial in trials)
        passed = all(norm.met for norm in norms.values())
        self._history.add(
            allocation,
            self._foreseen(allocation),
            norms,
            stage="search",
            passed=passed,
            verdict=verdict_on(norms),
            visits=visits,
        )

    def _foreseen(self, allocation: np.ndarray) -> np.ndarray:
        """The breaches of the shortest run."""
        (reading,) = self._judge.read([allocation])
        limits = np.array([norm.max_breach for norm in self._levers.given.norms])
        return reading.by_norm * limits if reading else np.ones(len(limits))

    def _norms(self, trials: list[Trial], alpha: float) -> dict[str, NormResult]:
        found = {name: norm for trial in trials for name, norm in trial.norms(alpha).items()}
        return {norm.name: found[norm.name] for norm in self._levers.given.norms}

    def _certified(self) -> tuple[InterimAnalysis, list[Trial]]:
        judge, size = self._judge, self._size_to_pass()
        for number in range(1, _MOST_LOOKS + 1):
            seed = self._sampler.base.seed.child("certificate", number)
            trials = self._sampler.fresh(self._best, size, seed, f"certificate {number}")
            weights = np.full(len(judge.aim), 1 / len(judge.aim))
            norms = self._norms(trials, 2 * self._risk * risk_share(number) / len(judge.aim))
            doubts = [
                x for t in trials if not t.estimator.network.deadline for x in doubts_about(t)
            ]
            look, visits = (
                InterimAnalysis(trials[0], norms, weights, doubts),
                sum(t.visits for t in trials),
            )
            self._history.add(
                self._best,
                self._foreseen(self._best),
                norms,
                stage="certificate",
                passed=look.passed,
                verdict=look.verdict,
                visits=visits,
            )
            if look.passed or number == _MOST_LOOKS or not judge.read([self._best])[0]:
                break
            strains = np.array([norm.strain.mean for norm in norms.values()])
            is_sound = trials[0].is_warm and not trials[0].estimator.tallies.runaways
            if is_sound and (strains < 1).all() and (size < 1 or look.meets_norms):
                size = max(min(_LONGER * size, 1.0), size)
                continue
            failed = self._best
            if not len(failed):
                break
            self._retreat(look, is_sound, may_descend=number < _LOOKS_WITH_DESCENT)
            if np.array_equal(self._best, failed):
                break
            size = max(size, self._size_to_pass())
        return look, trials

    def _retreat(self, look: InterimAnalysis, is_sound: bool, may_descend: bool) -> None:
        """After a failed certificate, aim as much lower as its bound was too high."""
        judge, failed, norms = self._judge, self._best, look.norms.values()
        is_missed = np.array([not norm.met or not is_sound for norm in norms])
        found, bound = np.nan_to_num([(norm.strain.mean, norm.strain.high) for norm in norms]).T
        seen = judge.best_known(failed)[0].by_norm
        if (found > seen + _MISLED).any():
            judge.lengthen()
            aim = np.clip(ratio(found, bound), *_RETREATS)
        else:
            aim = np.clip(ratio(1, bound), *_RETREATS) * np.clip(seen, _LEAST_AIM, 1)
        judge.aim = np.where(is_missed, np.minimum(judge.aim, aim), judge.aim)
        raised = self._raised(failed, is_missed)
        self._best = first_fit(judge, self._sampler, raised)
        if may_descend:
            self._descend()
        if np.array_equal(self._best, failed):
            self._best = raised

    def _raised(self, allocation: np.ndarray, is_missed: np.ndarray) -> np.ndarray:
        levers = self._levers
        counts = levers.given.norm_stations[is_missed].any(axis=0)[levers.station]
        steps = np.where(self._steps > 0, self._steps, _FIRST_STEP * allocation)
        return tidy(np.minimum(allocation + counts * steps, levers.upper))

    def _size_to_pass(self) -> float:
        if not self._judge.read([self._best])[0]:
            return self._judge.sizes[0]
        reading, size = self._judge.best_known(self._best)
        room = np.maximum(1 - reading.strain - reading.error, 1e-6)
        wanted = size * np.max(_STANDARD_ERRORS * reading.error / room) ** 2
        if runner := self._sampler.runner:
            # Long enough that intervals rest on the run's own spread, not on cautious theory.
            rarest = min(norm.max_breach for norm in runner.base.network.norms)
            memories = max(_LEAST_RELAXATIONS, 2 * FEW_EVENTS / rarest)
            wanted = max(wanted, runner.least_duration(self._best, memories) / runner.longest)
        return float(max(min(wanted, 1.0), self._judge.sizes[0]))

    def _outcome(self, look: InterimAnalysis, trials: list[Trial]) -> Outcome:
        levers, best = self._levers, look.trial.allocation
        outcome = Outcome(levers.network(best), look.norms, levers.work_factor, look)
        outcome.estimators = [trial.estimator for trial in trials]
        if look.passed and len(best):
            self._add_margins(outcome, best)
        close = [
            x for x in self._judge.too_close.values() if levers.prices @ x < levers.prices @ best
        ]
        if look.passed and (
            whole := [x for x in close if ((x != best) <= (levers.increment > 0)).all()]
        ):
            nearest = min(whole, key=lambda x: ((x != best).sum(), levers.prices @ x))
            changes = [
                f"{nearest[n]:g} at {levers.name(n)}"
                for n in np.flatnonzero(nearest != best).tolist()
            ]
            named = " and ".join(changes[:_MOST_NAMED]) + " and more" * (len(changes) > _MOST_NAMED)
            outcome.warnings.append(
                f"A cheaper plan, with {named}, "
                "lies within the margin of the certificate: it may meet the norms, but that could "
                "not be shown. A higher effort may settle it."
            )
        if len(best) and self._has_spent_all():
            outcome.warnings.append(
                "The search used up its effort. A higher effort may find a cheaper plan."
            )
        return outcome

    def _add_margins(self, outcome: Outcome, best: np.ndarray) -> None:
        """What one step more or less does, measured on the same patients."""
        levers, network = self._levers, outcome.network
        own = np.flatnonzero(levers.shift == NO_SHIFT).tolist()
        steps = np.where(self._steps > 0, self._steps, _FIRST_STEP * best)
        moved = {
            (n, way): tidy(best + way * steps * (np.arange(len(best)) == n))
            for n in own
            for way in (1, -1)
        }
        moved = {key: x for key, x in moved.items() if x[key[0]] >= levers.lower[key[0]]}
        here, *others = self._judge.read([best, *moved.values()])
        assert here
        breaches = np.array([norm.breach.mean for norm in outcome.norms.values()])
        limits = np.array([norm.max_breach for norm in outcome.norms.values()])
        strains = np.array([norm.strain.mean for norm in outcome.norms.values()])
        found = dict(zip(moved, others, strict=True))
        is_binding = strains >= min(0.8, strains.max())
        for lever in own:
            at, after = int(levers.station[lever]), {}
            for way in (1, -1):
                reading = found.get((lever, way))
                after[way] = (
                    np.clip(breaches + (reading.by_norm - here.by_norm) * limits, 0, 1)
                    if reading
                    else breaches * np.nan
                )
                is_binding |= (reading.by_norm > 1) if reading and way < 0 else False
            per_unit = (
                network.mean_servers[at]
                if levers.is_speed[lever]
                else network.speed[at] * network.open_share[at]
            )
            outcome.extra_hour[at] = np.nan_to_num(after[1] - breaches) / (
                steps[lever] * per_unit * network.units.hours_per_week
            )
            if network.stations[at].unit and not levers.is_speed[lever] and steps[lever] == 1:
                outcome.one_more[at], outcome.one_fewer[at] = after[1], after[-1]
        outcome.binding = [
            name for name, binds in zip(outcome.norms, is_binding, strict=True) if binds
        ]
