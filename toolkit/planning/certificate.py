"""The check of a plan on patients that the search never saw.

The chance of ever certifying a plan that misses a norm is at most 1 - confidence. Look number k
gets the share 1 / (k (k + 1)) of that chance, and those shares add up to 1 however many looks
there are. Within a look it is divided equally among the norms, so the bounds hold together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.planning.calibration import Line
from toolkit.planning.trials import Laboratory, Trial, read_trial
from toolkit.simulation.intervals import Share
from toolkit.simulation.results import NormResult
from toolkit.simulation.tallies import UNRESOLVED, WORK, Tallies

# At effort 1, a certificate is no longer than it takes to know a breach to this relative error.
_PRECISION = 0.0125
_FIRST_TIME_PASS = 0.9
_FREEDOM = 60


@dataclass(frozen=True, eq=False)
class Look:
    trial: Trial
    norms: dict[str, NormResult]
    passed: bool

    @property
    def is_refuted(self) -> bool:
        return any(norm.verdict == "no" for norm in self.norms.values())


class Certifier:
    def __init__(self, laboratory: Laboratory, confidence: float) -> None:
        self._lab = laboratory
        self._risk = 1 - confidence
        self._limit = np.array([norm.max_breach for norm in laboratory.base.network.norms])
        self.looks = 0

    def look(self, allocation: np.ndarray, duration: float) -> Look:
        return self._judge(self._fresh(allocation, duration))

    def look_again(self, earlier: Look) -> tuple[Look, Trial]:
        """Run as long again and judge both runs together. Also gives the new run alone."""
        old = earlier.trial
        new = self._fresh(old.allocation, old.duration)
        tallies = Tallies.joined([old.reading.tallies, new.reading.tallies])
        both = read_trial(old.allocation, old.reading.network, tallies, old.is_warm and new.is_warm)
        return self._judge(both), new

    def full_duration(self, allocation: np.ndarray, line: Line) -> float:
        """The length of a certificate for a plan that is as close to its limits as it may be."""
        samples = self._lab.effort * (1 - self._limit) / self._limit / _PRECISION**2
        wanted = np.max(samples / np.maximum(line.sample_rate, 1e-300))
        least = self._lab.least_duration(allocation, 100)
        return float(np.clip(wanted, least, self._lab.longest))

    def aim(self, line: Line, duration: float, uncertainty: np.ndarray) -> np.ndarray:
        """Per norm, the log-odds of the highest true breach that a look would probably pass."""
        samples = line.sample_rate * duration
        passing = np.array(
            [self._passing(*pair) for pair in zip(samples, self._limit, strict=True)]
        )
        noise = 1 / np.maximum(samples * passing * (1 - passing), 1.0)
        at_risk = max(int((line.level > special.logit(passing) - 0.7).sum()), 1)
        caution = special.ndtri(_FIRST_TIME_PASS ** (1 / at_risk))
        return special.logit(passing) - caution * np.sqrt(noise + np.minimum(uncertainty, 0.25))

    def duration_to_pass(self, allocation: np.ndarray, line: Line) -> float:
        """A plan well inside its limits needs only a short look."""
        duration = self.full_duration(allocation, line)
        least = self._lab.least_duration(allocation, 100)
        worst = line.level + 2 * np.sqrt(line.variance)
        while duration / 2 >= least and (worst < self.aim(line, duration / 2, line.variance)).all():
            duration /= 2
        return duration

    @property
    def _alpha(self) -> float:
        """Of a two-sided interval whose upper end has the next look's share of the risk."""
        return 2 * self._risk / ((self.looks + 1) * (self.looks + 2)) / len(self._limit)

    def _passing(self, sample: float, limit: float) -> float:
        low, high = limit / 50, limit
        for _ in range(14):
            middle = (low + high) / 2
            passes = Share(middle, sample, _FREEDOM).interval(self._alpha).high <= limit
            low, high = (middle, high) if passes else (low, middle)
        return low

    def _fresh(self, allocation: np.ndarray, duration: float) -> Trial:
        seed = self._lab.base.seed.child("certificate", self.looks)
        return self._lab.run(allocation, duration, seed, f"certificate {self.looks + 1}")

    def _judge(self, trial: Trial) -> Look:
        norms = trial.reading.norms(self._alpha)
        self.looks += 1
        passed = all(norm.met for norm in norms.values()) and not doubts(trial)
        return Look(trial, norms, passed)


def doubts(trial: Trial) -> list[str]:
    """Why a trial says nothing about the steady state, whatever its breaches."""
    network, tallies = trial.reading.network, trial.reading.tallies
    found = []
    if not trial.is_warm:
        memory = network.relaxation_time() * network.norm_stations.any(axis=0)
        found.append(
            f"Station {network.stations[int(memory.argmax())].name!r} is so close to full that its "
            "steady state is out of reach of a run: raise its capacity, or the effort."
        )
    if tallies.counts[UNRESOLVED]:
        found.append("Some patients never left, so a queue may be growing without end.")
    if network.is_custom:
        busy = tallies.stations[..., WORK].sum(axis=0) / (tallies.duration * network.servers)
        for index in np.flatnonzero((busy >= 1) & network.norm_stations.any(axis=0)):
            found.append(f"Station {network.stations[index].name!r} got more work than it can do.")
    return found
