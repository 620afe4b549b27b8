"""The iterative method: Algorithm 1 of Gerards (2021). docs/method.md lists the departures.

From each of several random starts it adds capacity until Chebyshev's bound holds on QNA, simulates
that allocation and a smaller one, and adjusts what it asks of QNA by what it saw. The cheapest
allocations that passed those checks are proposed in turn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from toolkit.errors import UnstableError
from toolkit.model.network import ratio
from toolkit.planning import solver
from toolkit.planning.calibrated.method import CalibratedMethod
from toolkit.planning.certificate import Certificate
from toolkit.planning.feasibility import require_feasible
from toolkit.planning.iterative.moving_average import moving_average_warmup
from toolkit.planning.iterative.options import ThesisOptions
from toolkit.planning.search import Proposal, Search
from toolkit.planning.surrogate import Surrogate
from toolkit.simulation.pilots import mser_warmup
from toolkit.simulation.replications import replicate_each
from toolkit.simulation.run import RunSpec
from toolkit.simulation.statistics.intervals import UNOBSERVED, Estimate
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.simulation.statistics.tallies import BREACHES, PATIENTS, TOTAL, VISITS, Tallies
from toolkit.simulation.statistics.warmup import Warmup
from toolkit.simulation.workers import Outcome
from toolkit.twin.refined import QNA

_DEFAULT_STEPS = {"compiled": 1_000_000, "salabim": 15_000}
# Random starts are drawn this often for each restart, to find distinct ones.
_DRAWS_PER_START = 50
# The thesis's δ̂ is a quarter of its δ, and so are the pilots of a round's run.
_QUARTER = 0.25
# Targets that the twin cannot reach are eased to this far from its best: in log-odds, and in time.
_WITHIN_REACH, _REACHABLE_TIME = 0.1, 1.05
_NUDGE = 1e-5  # of the spare capacity, for a derivative
_MOST_TWIN_STEPS = 20_000
# After so many proposals have failed, capacity is added to the last.
_MOST_PROPOSALS = 3
_VERDICTS = {
    1: "situation 1: meets the norms, and one step less does not",
    2: "situation 2: misses a norm",
    3: "situation 3: one step less meets the norms too",
    4: "situation 4: misses a norm that one step less meets, by chance",
}


@dataclass(eq=False)
class Beliefs:
    """What the twin is asked to meet. Simulation always checks the real norms."""

    within: np.ndarray
    max_breach: np.ndarray

    def tighten(self, missed: np.ndarray, twin_mean: np.ndarray, seen_mean: np.ndarray) -> None:
        """(3.14) and (3.15), except that a target is never loosened."""
        factor = np.minimum(ratio(twin_mean, seen_mean, 1.0), 1.0)
        self.within = np.where(missed & (factor > 0), self.within * factor, self.within)

    def loosen(self, limit: np.ndarray, upper_bound: np.ndarray) -> None:
        """(3.16) and (3.17). If no norm is near its limit, every threshold doubles."""
        is_near = upper_bound > limit / 2
        factor = np.where(is_near, ratio(limit, upper_bound), 1.0) if is_near.any() else 2.0
        self.max_breach = self.max_breach * factor


def situation(current_passes: bool, previous_passes: bool) -> int:
    return (3 if previous_passes else 1) if current_passes else (4 if previous_passes else 2)


def batch_means(sums: np.ndarray, counts: np.ndarray, alpha: float) -> Estimate:
    """The thesis's interval (3.11), on batches of equal duration."""
    if not counts.any():
        return UNOBSERVED
    mean = sums.sum() / counts.sum()
    error = np.std(sums - mean * counts, ddof=1) / counts.mean() / np.sqrt(len(counts))
    half = special.stdtrit(len(counts) - 1, 1 - alpha / 2) * error
    return Estimate(float(mean), float(max(mean - half, 0.0)), float(mean + half))


class IterativeMethod:
    def __init__(self, search: Search, options: ThesisOptions) -> None:
        self.search = search
        self.options = options
        self.space = search.space.for_the_twin()
        self.twin = Surrogate(self.space, QNA)
        self.first_step = self._first_step()
        first = options.step or float(self.first_step.max(initial=0)) or 1.0
        self.last_scale = options.min_step / first if options.min_step else options.step_factor**-2
        self._candidates: list[np.ndarray] = []  # that passed their check
        self._proposals = 0
        self._repair: CalibratedMethod | None = None

    def propose(self) -> Proposal:
        require_feasible(self.search)
        ends = [self.descend(number, start) for number, start in enumerate(self.starts(), 1)]
        distinct = {tuple(allocation) for allocation in self._candidates or ends}
        by_cost = sorted(distinct, key=lambda values: (self.space.prices @ values, values))
        self._candidates = [np.array(values) for values in by_cost]
        return Proposal(self._candidates.pop(0))

    def propose_after(self, failed: Certificate) -> Proposal | None:
        """The cheapest of many short checks is often the luckiest, so the next are screened."""
        self._proposals += 1
        if self._proposals == 1 and not failed.evaluation.failure:
            self.search.screen.settle_at(failed.allocation)
        while self._candidates and self._proposals < _MOST_PROPOSALS and self.search.screen.samples:
            if self.search.screen.passes(candidate := self._candidates.pop(0)):
                return Proposal(candidate)
        if not self._repair:
            self._repair = CalibratedMethod(self.search)
            self.search.warnings.append(
                "The cheapest restarts failed the certificate, so capacity was added."
            )
        return self._repair.propose_after(failed)

    def starts(self) -> list[np.ndarray]:
        """Step 1a: from bare stability, raise `initial_steps` stations chosen at random."""
        space, options = self.space, self.options
        free = np.flatnonzero(space.is_free)
        rng = self.search.evaluator.seed.stream("restarts")
        added = _QUARTER * self.first_step
        if options.initial_step:
            added = options.initial_step / space.capacity_per_unit
        if options.initial_factor:
            added = space.lower * (options.initial_factor - 1)
        starts: list[np.ndarray] = []
        # Distinct as far as there are distinct ones; a repeated start still meets new patients.
        for attempt in range(draws := _DRAWS_PER_START * options.restarts):
            chosen = rng.choice(free, options.initial_steps) if len(free) else free
            start = space.rounded_down(space.lower + added * np.bincount(chosen, None, len(added)))
            is_new = not any(np.array_equal(start, other) for other in starts)
            if len(starts) < options.restarts and (is_new or attempt >= draws - options.restarts):
                starts.append(start)
        return starts

    def descend(self, restart: int, start: np.ndarray) -> np.ndarray:
        """Steps 2 to 6, for one initial capacity."""
        space, limit = self.space, self.twin.limits
        beliefs = Beliefs(self.twin.within, limit)
        scale, allocation = 1.0, start
        too_little = start  # the last allocation that simulation rejected
        too_much = None  # after situation 3: the twin must come down at least this far
        for number in range(self.options.max_rounds):
            current, twin_steps = self._twin_phase(allocation, beliefs, scale)
            if too_much is not None and space.prices @ current > space.prices @ too_much:
                current = too_much
            self.search.history.proposal = current
            previous = space.rounded_down(current - self._step(scale))
            (norms, norms_before), visits = self._simulate([current, previous], restart, number)
            missed = np.array([not norm.met for norm in norms.values()])
            found = situation(not missed.any(), all(n.met for n in norms_before.values()))
            totals = self.twin.totals(current)
            self.search.history.add(
                current,
                totals.tail(self.twin.within) / limit,
                norms,
                stage="search",
                visits=visits,
                passed=not missed.any(),
                verdict=_VERDICTS[found],
                restart=restart,
                situation=found,
                step=scale,
                twin_steps=twin_steps,
            )
            if found in (1, 3):
                self._candidates.append(current)
            if found in (3, 4):
                self._candidates.append(previous)
            too_much = previous if found == 3 else None
            if found == 1:
                if scale <= self.last_scale * (1 + 1e-9):
                    return current
                scale /= self.options.step_factor
                allocation = too_little = previous
            elif found == 3:
                if np.array_equal(previous, current):
                    return current
                beliefs.loosen(limit, np.array([n.breach.high for n in norms_before.values()]))
                allocation = too_little
            else:
                beliefs.tighten(
                    missed, totals.mean, np.array([n.mean.mean for n in norms.values()])
                )
                too_little, allocation = current, self._updated(current, missed, scale)
                if np.array_equal(allocation, current):
                    break
        self.search.warnings.append(f"Restart {restart} ended before its step was small enough.")
        return current

    def _first_step(self) -> np.ndarray:
        """δ per station. By default, half the spare capacity that the twin expects it to need."""
        space = self.space
        if self.options.step:
            return self.options.step / space.capacity_per_unit
        target = np.maximum(self.twin.limit_scores, self.twin.scores(space.upper) + _WITHIN_REACH)
        guess = solver.square_root_rule(space, lambda x: self.twin.scores(x) - target, space.lower)
        return np.where(space.is_free, space.spare(guess) / 2, 0.0)

    def _step(self, scale: float) -> np.ndarray:
        step, increment = self.first_step * scale, self.space.increment
        whole = np.maximum(np.rint(ratio(step, increment)), 1) * increment
        return np.where(increment > 0, whole, step)

    def _twin_phase(
        self, allocation: np.ndarray, beliefs: Beliefs, scale: float
    ) -> tuple[np.ndarray, int]:
        """Steps 2 to 4: add capacity until Chebyshev's bound (3.10) holds for every norm."""
        at_best = self.twin.totals(self.space.upper).chebyshev_bound(beliefs.max_breach)
        within = np.minimum(
            np.maximum(beliefs.within, _REACHABLE_TIME * at_best),
            np.where(np.isinf(at_best), np.inf, 1e300),
        )
        for count in range(1, _MOST_TWIN_STEPS):
            missed = ~(self.twin.totals(allocation).chebyshev_bound(beliefs.max_breach) <= within)
            raised = self._updated(allocation, missed, scale) if missed.any() else allocation
            if np.array_equal(raised, allocation):
                return allocation, count
            allocation = raised
            self.search.evaluator.progress.show("stepping on the twin")
        return allocation, _MOST_TWIN_STEPS

    def _updated(self, allocation: np.ndarray, missed: np.ndarray, scale: float) -> np.ndarray:
        """Step 4: raise the station whose capacity lowers the missed norms' means most, by cost."""
        space = self.space
        slow, nudge = self.twin.variability(allocation), _NUDGE * space.spare(allocation)
        # With the variability held, a station's wait depends on its own capacity alone.
        now, then = (self.twin.contributions(x, slow) for x in (allocation, allocation + nudge))
        gain = (now - then)[missed].sum(axis=0) / (nudge * space.prices)
        helps = (allocation < space.upper) & self.space.given.norm_stations[missed].any(0)
        if not helps.any():
            return allocation
        best = np.argmax(np.where(helps, gain, -np.inf))
        return space.rounded_up(allocation + self._step(scale) * (np.arange(len(gain)) == best))

    def _simulate(
        self, allocations: list[np.ndarray], restart: int, number: int
    ) -> tuple[list[dict[str, NormResult]], int]:
        """Step 5. Both allocations meet the same patients, and the next round meets new ones."""
        evaluator, options = self.search.evaluator, self.options
        seed = evaluator.seed.child("iterative", restart, number)
        spec = RunSpec(
            self.space.given, evaluator.engine, seed, 0.0, self._horizon(), options.batches
        )
        pilot = replace(spec, network=self.space.network(allocations[0]), seed=seed.child("pilot"))
        network, fill = self.twin.network(allocations[0]), evaluator.fill(allocations[0])
        if options.warmup_rule == "mser":
            floor = min(Warmup.of(network).length, fill + spec.horizon / 2)
            warmup = mser_warmup(pilot, floor, evaluator.workers, _QUARTER * spec.steps)
        else:
            rule = (options.window, options.look_back, options.warmup_tolerance)
            warmup = fill + moving_average_warmup(pilot, evaluator.workers, *rule)
        spec = replace(spec, warmup=warmup).in_whole_periods()
        runs = [(replace(spec, network=self.space.network(x)), 1) for x in allocations]
        label = f"restart {restart} of {options.restarts}, round {number + 1}"
        report = evaluator.progress.reporter(label)
        outcomes = replicate_each(evaluator.workers, runs, report, kept=(UnstableError,))
        done = [outcome for outcome in outcomes if isinstance(outcome, Tallies)]
        visits = sum(int(tallies.counts[VISITS]) for tallies in done)
        return [self._judged(outcome) for outcome in outcomes], visits

    def _judged(self, outcome: Outcome) -> dict[str, NormResult]:
        """Step 6's test (3.18). After a deadlock, everyone misses every norm."""
        results = {}
        for index, norm in enumerate(self.space.given.norms):
            mean, breach = UNOBSERVED, Estimate(1.0, 1.0, 1.0)
            if isinstance(outcome, Tallies):
                sums = outcome.norms[:, index].T
                mean = batch_means(sums[TOTAL], sums[PATIENTS], self.options.alpha)
                breach = batch_means(sums[BREACHES], sums[PATIENTS], self.options.alpha).at_most(1)
            results[norm.name] = NormResult.of(norm, breach, mean, breach.high <= norm.limit)
        return results

    def _horizon(self) -> float:
        evaluator, options = self.search.evaluator, self.options
        rates = [route.rate for route in self.space.given.routes if route.rate]
        if options.departures:
            return evaluator.effort * options.departures / sum(rates)
        if options.departures_per_pathway:
            return evaluator.effort * options.departures_per_pathway / min(rates)
        return evaluator.effort * _DEFAULT_STEPS[evaluator.engine] / evaluator.flow
