"""What both methods work with, and the steps that they share."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from toolkit.planning.calibrated.calibration import Calibration
from toolkit.planning.certificate import Certifier, InterimAnalysis
from toolkit.planning.decision_space import DecisionSpace
from toolkit.planning.rounds import History, verdict_on
from toolkit.planning.surrogate import Surrogate
from toolkit.planning.trials import Trial, TrialRunner

# Of the intervals shown with a round of the search, which certify nothing.
_ALPHA = 0.05
# A run that settles nothing is followed by one so much longer, which halves its interval.
_LONGER = 4
# The first run for capacities of which nothing is known: in relaxation times, and at most as a
# share of the longest certificate. Such runs go on until the certificate is at most so many times
# as long, or a norm is missed by so many standard errors.
_FIRST_RELAXATIONS, _DEAREST_FIRST_RUN, _KNOWN_ENOUGH, _CLEARLY = 50, 1 / 8, 16, 4
# A look under so many times its full length has not yet been doubled.
_NOT_YET_DOUBLED = 1.5
# Twice the run leaves this share of an interval.
_WHEN_DOUBLED = 0.7
# A breach under this share of its limit calls for a longer run, not for more capacity.
_FAR_UNDER = 0.6


@dataclass(eq=False)
class Search:
    space: DecisionSpace
    surrogate: Surrogate
    runner: TrialRunner
    certifier: Certifier
    calibration: Calibration
    history: History
    warnings: list[str] = field(default_factory=list)
    aim: np.ndarray | None = None  # log-odds that the plan was solved for, if not the limits

    def explore(self, allocation: np.ndarray, duration: float) -> Trial:
        """Simulate an allocation as a round of the search, and learn from it."""
        number = len(self.history.rounds) + 1
        predicted = special.expit(self.calibration.regression_at(allocation).level)
        label = f"round {number}, cost {self.space.cost(allocation):.5g}"
        seed = self.runner.base.seed.child("search", number)
        trial = self.runner.run(allocation, duration, seed, label, references=True)
        self.calibration.add(trial)
        norms = trial.norms(_ALPHA)
        self.history.add(
            allocation,
            predicted,
            norms,
            stage="search",
            passed=all(norm.met for norm in norms.values()),
            verdict=verdict_on(norms),
            visits=trial.visits,
        )
        return trial

    def certify(self, allocation: np.ndarray) -> InterimAnalysis:
        """Look at an allocation that has been explored, and look on while that may settle it."""
        fit = self.calibration.regression_at(allocation)
        full = self.certifier.full_duration(allocation, fit)
        duration = self.certifier.duration_to_pass(allocation, fit)
        look = self.certifier.look(allocation, duration, fit)
        self._record(look, look.trial)
        if look.meets_norms and look.doubts and look.trial.is_warm:  # an audit can object by chance
            look = self.certifier.look(allocation, 2 * duration, fit)
            self._record(look, look.trial)
        while not (look.meets_norms or look.is_refuted) and look.trial.is_warm:
            if look.trial.asked < full / 2:
                look = self.certifier.look(allocation, min(_LONGER * look.trial.asked, full), fit)
                self._record(look, look.trial)
            elif look.trial.asked < _NOT_YET_DOUBLED * full and _may_pass_when_doubled(look):
                look, addition = self.certifier.look_again(look)
                self._record(look, addition)
            elif look.trial.asked < 2 * self.runner.longest and _lacks_only_precision(look):
                look = self.certifier.look(allocation, _LONGER * look.trial.asked, fit)
                self._record(look, look.trial)
            else:
                break
        return look

    def judge(self, allocation: np.ndarray) -> InterimAnalysis:
        """Certify an allocation of which nothing is known. Short runs show how long to look."""
        duration = min(
            self.runner.least_duration(allocation, _FIRST_RELAXATIONS),
            _DEAREST_FIRST_RUN * self.runner.longest,
        )
        limits = special.logit(self.surrogate.max_breach)
        self.calibration.focus(allocation)
        while True:
            self.explore(allocation, duration)
            fit = self.calibration.regression_at(allocation)
            is_clear = self.certifier.duration_to_pass(allocation, fit) <= _KNOWN_ENOUGH * duration
            is_missed = (fit.level - _CLEARLY * np.sqrt(fit.variance) > limits).any()
            if is_clear or is_missed:
                break
            duration *= _LONGER
        if is_missed:
            look = self.certifier.look(allocation, 2 * duration, fit)
            self._record(look, look.trial)
            if look.is_refuted:
                return look
        return self.certify(allocation)

    def _record(self, look: InterimAnalysis, new: Trial) -> None:
        predicted = special.expit(self.calibration.regression_at(new.allocation).level)
        self.calibration.add(new)
        self.history.add(
            new.allocation,
            predicted,
            look.norms,
            stage="certificate",
            passed=look.passed,
            verdict=look.verdict,
            visits=new.visits,
        )


def _may_pass_when_doubled(look: InterimAnalysis) -> bool:
    return all(
        norm.strain.mean + _WHEN_DOUBLED * (norm.strain.high - norm.strain.mean) <= 1
        for norm in look.norms.values()
    )


def _lacks_only_precision(look: InterimAnalysis) -> bool:
    unmet = [norm for norm in look.norms.values() if not norm.met]
    return bool(unmet) and all(norm.strain.mean < _FAR_UNDER for norm in unmet)
