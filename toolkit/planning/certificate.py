"""The check of a plan on patients that the search never saw.

The chance of ever certifying a plan that misses a norm is at most 1 - confidence. That risk is
divided among the looks in shares that add up to 1 however many there are, and within a look
among the norms, so that their bounds hold together. Each division is made before the look.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.model.network import ratio
from toolkit.planning.calibrated.calibration import Regression
from toolkit.planning.rounds import Round, verdict_on
from toolkit.planning.trials import Trial, TrialRunner, read_trial
from toolkit.simulation.statistics.audit import contradictions
from toolkit.simulation.statistics.estimator import NormResult
from toolkit.simulation.statistics.intervals import FEW_EVENTS, Proportion
from toolkit.simulation.statistics.stretches import EXTRA_DUTY
from toolkit.simulation.statistics.tallies import UNRESOLVED, WORK, Tallies
from toolkit.simulation.verdict import runaway

# At effort 1, a certificate is no longer than it takes to know a breach to this relative error.
_PRECISION = 0.0225
# Where that is cheap it is up to so many times as long, within this share of the longest.
_LONGER = ((2, 1 / 4), (16, 1 / 16))
# A plan aims to pass in this share of the longest run, and a look that is too close to call gets
# the rest. Rarer breaches take longer to count, so a limit as low as the second gets all at once.
_PLANNED_SHARE, _RARE_BREACH = 0.5, 0.025
# The chance that a first look passes: the lower, or the higher if that takes at most this much
# more margin, in log-odds.
_FIRST_TIME_PASS = np.array([0.85, 0.95])
_CHEAP_MARGIN = 0.015
# The first look's share of the risk. Most plans pass it, and the rest still leaves later ones room.
_FIRST_LOOK = 0.6
# A norm within this many log-odds of its limit, about half of it, can fail by chance.
NEAR_LIMIT = 0.7
# A norm that is this far inside its limit even at so many standard errors is safe. It gets only a
# small weight in the risk, provided that the look has so many times the least events for it.
_SAFE_DISTANCE, _STANDARD_ERRORS, _SAFE_WEIGHT, _AMPLE_EVENTS = 0.8, 2, 0.03, 4
# Early in a search the level is hardly known. The aim allows for no more variance than this.
_MOST_UNCERTAINTY = 0.25
# A look of fewer relaxation times has too few independent batches.
LEAST_RELAXATIONS = 100
# For a norm with very few patients, a look may be so many times the longest.
_FOR_RARE_PATIENTS = 10
# The highest breach that passes is sought from this share of the limit, to four digits.
_LOWEST_AIM, _BISECTIONS = 1 / 50, 14
# The degrees of freedom that a look's batches usually have.
_FREEDOM = 60
# A look needs this many independent patients, over max_breach, to have room to pass.
_LEAST_EVENTS = 15
# Reference queues slow a run down, so a certificate has them only where they gain this much.
_WORTHWHILE_GAIN = 1.3


@dataclass(frozen=True, eq=False)
class InterimAnalysis:
    trial: Trial
    norms: dict[str, NormResult]
    weights: np.ndarray  # each norm's share of the look's risk
    doubts: list[str]  # why the run says nothing about the long run, whatever its breaches

    @property
    def passed(self) -> bool:
        return self.meets_norms and not self.doubts

    @property
    def meets_norms(self) -> bool:
        return all(norm.met for norm in self.norms.values())

    @property
    def verdict(self) -> str:
        if self.meets_norms:
            return "certified" if self.passed else "not certified: the run is not sound"
        return f"not certified: {verdict_on(self.norms)}"

    @property
    def is_refuted(self) -> bool:
        return any(norm.verdict == "no" for norm in self.norms.values())


def risk_share(look: int) -> float:
    """0.6, 0.2, then 0.4 / (k (k - 1)) for look k, which sums to the remaining 0.2."""
    return _FIRST_LOOK if look == 1 else (1 - _FIRST_LOOK) / (look * (look - 1))


class Certifier:
    def __init__(self, runner: TrialRunner, confidence: float, rounds: list[Round]) -> None:
        self._runner = runner
        self._risk = 1 - confidence
        self._limit = np.array([norm.max_breach for norm in runner.base.network.norms])
        self._rounds = rounds

    @property
    def looks(self) -> int:
        """Those so far, in every search for this plan."""
        return sum(entry.stage == "certificate" for entry in self._rounds)

    def look(self, allocation: np.ndarray, duration: float, fit: Regression) -> InterimAnalysis:
        trial = self._fresh(allocation, duration, bool((fit.gain > _WORTHWHILE_GAIN).any()))
        return self._judge(trial, self._weights(fit, duration))

    def look_again(self, earlier: InterimAnalysis) -> tuple[InterimAnalysis, Trial]:
        """Run as long again and judge both runs together. Also gives the new run alone."""
        old = earlier.trial
        new = self._fresh(old.allocation, old.asked, bool(old.estimator.tallies.references))
        tallies = Tallies.joined([old.estimator.tallies, new.estimator.tallies])
        both = read_trial(
            old.allocation, old.estimator.network, tallies, 2 * old.asked, old.short_warmup
        )
        return self._judge(both, earlier.weights), new

    def full_duration(self, allocation: np.ndarray, fit: Regression) -> float:
        """The length of a certificate for a plan that is as close to its limits as it may be."""
        samples = self._runner.effort * (1 - self._limit) / self._limit / _PRECISION**2
        wanted = np.max(samples / np.maximum(fit.sample_rate * fit.gain, 1e-300))
        longest = self._runner.longest
        wanted = max(wanted, *(min(times * wanted, share * longest) for times, share in _LONGER))
        wanted = min(wanted, np.clip(_RARE_BREACH / self._limit.min(), _PLANNED_SHARE, 1) * longest)
        needed = np.max(_LEAST_EVENTS / self._limit / np.maximum(fit.sample_rate, 1e-300))
        return float(
            max(wanted, self._least_duration(allocation), min(needed, _FOR_RARE_PATIENTS * longest))
        )

    def aim(self, fit: Regression, duration: float, uncertainty: np.ndarray) -> np.ndarray:
        """Per norm, the log-odds of the highest true breach that a look would probably pass."""
        samples = fit.samples(duration)
        cases = zip(samples, self._limit, self._alpha * self._weights(fit, duration), strict=True)
        passing = np.array([_highest_passing(*case) for case in cases])
        noise = 1 / np.maximum(samples * passing * (1 - passing), 1.0)
        at_risk = max(int((fit.level > special.logit(passing) - NEAR_LIMIT).sum()), 1)
        spread = np.sqrt(noise + np.minimum(uncertainty, _MOST_UNCERTAINTY))
        bold, cautious = np.outer(special.ndtri(_FIRST_TIME_PASS ** (1 / at_risk)), spread)
        return special.logit(passing) - np.minimum(cautious, bold + _CHEAP_MARGIN)

    def duration_to_pass(self, allocation: np.ndarray, fit: Regression) -> float:
        """A plan well inside its limits needs only a short look."""
        duration = self.full_duration(allocation, fit)
        least = self._least_duration(allocation)
        worst = fit.level + _STANDARD_ERRORS * np.sqrt(fit.variance)
        while duration / 2 >= least and (worst < self.aim(fit, duration / 2, fit.variance)).all():
            duration /= 2
        return duration

    def _least_duration(self, allocation: np.ndarray) -> float:
        """Long enough that intervals rest on the run's own spread, not on cautious theory."""
        rarest = min(self._limit.min(), 1 - self._limit.max())
        return self._runner.least_duration(
            allocation, max(LEAST_RELAXATIONS, 2 * FEW_EVENTS / rarest)
        )

    @property
    def _alpha(self) -> float:
        """Of a two-sided interval whose upper end has the next look's share of the risk."""
        return 2 * self._risk * risk_share(self.looks + 1)

    def _weights(self, fit: Regression, duration: float) -> np.ndarray:
        """Most of the risk goes to the norms near their limits: the others can spare it."""
        is_near = (
            fit.level + _STANDARD_ERRORS * np.sqrt(fit.variance)
            > special.logit(self._limit) - _SAFE_DISTANCE
        )
        is_near |= fit.sample_rate * duration * self._limit < _AMPLE_EVENTS * _LEAST_EVENTS
        weights = np.where(is_near, 1.0, _SAFE_WEIGHT)
        return weights / weights.sum()

    def _fresh(self, allocation: np.ndarray, duration: float, references: bool) -> Trial:
        seed = self._runner.base.seed.child("certificate", self.looks)
        label = f"certificate {self.looks + 1}"
        return self._runner.run(allocation, duration, seed, label, references=references)

    def _judge(self, trial: Trial, weights: np.ndarray) -> InterimAnalysis:
        norms = trial.norms(self._alpha * weights)
        return InterimAnalysis(trial, norms, weights, doubts_about(trial))


def _highest_passing(sample: float, limit: float, alpha: float) -> float:
    """The highest observed breach whose upper bound is still within the limit."""
    low, high = _LOWEST_AIM * limit, limit
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        passes = Proportion(middle, sample, _FREEDOM).interval(alpha).high <= limit
        low, high = (middle, high) if passes else (low, middle)
    return low


def doubts_about(trial: Trial) -> list[str]:
    network, tallies = trial.estimator.network, trial.estimator.tallies
    if fault := runaway(network, tallies):
        return [f"{fault[0].upper()}{fault[1:]}."]
    found = [trial.short_warmup] if trial.short_warmup else contradictions(network, tallies)
    if tallies.counts[UNRESOLVED]:
        found.append("Some patients never left, so a queue may be growing without end.")
    if network.is_work_uncertain:
        on_duty = tallies.duration * network.mean_servers + tallies.time_in(EXTRA_DUTY).sum(axis=0)
        busy = ratio(tallies.stations[..., WORK].sum(axis=0), on_duty)
        for index in np.flatnonzero((busy >= 1) & ~network.can_lose):
            found.append(f"Station {network.stations[index].name!r} got more work than it can do.")
    return found
