"""What both methods work with, and the steps that they share."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from toolkit.planning.calibration import Calibration
from toolkit.planning.certificate import Certifier, Look
from toolkit.planning.levers import Levers
from toolkit.planning.rounds import History, verdict_on
from toolkit.planning.surrogate import Surrogate
from toolkit.planning.trials import Laboratory, Trial


@dataclass(eq=False)
class Search:
    levers: Levers
    surrogate: Surrogate
    lab: Laboratory
    certifier: Certifier
    calibration: Calibration
    history: History
    warnings: list[str] = field(default_factory=list)
    aim: np.ndarray | None = None  # log-odds that the plan was solved for, if not the limits

    def explore(self, allocation: np.ndarray, duration: float) -> Trial:
        """Simulate an allocation as a round of the search, and learn from it."""
        number = len(self.history.rounds) + 1
        predicted = special.expit(self.calibration.line(allocation).level)
        label = f"round {number}, cost {self.levers.cost(allocation):.5g}"
        seed = self.lab.base.seed.child("search", number)
        trial = self.lab.run(allocation, duration, seed, label, shadows=True)
        self.calibration.add(trial)
        norms = trial.norms(0.05)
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

    def certify(self, allocation: np.ndarray) -> Look:
        """Look at an allocation that has been explored, and look on while that may settle it."""
        line = self.calibration.line(allocation)
        full = self.certifier.full_duration(allocation, line)
        duration = self.certifier.duration_to_pass(allocation, line)
        look = self.certifier.look(allocation, duration, line)
        self._record(look, look.trial)
        if look.meets_norms and look.doubts and look.trial.is_warm:  # an audit can object by chance
            look = self.certifier.look(allocation, 2 * duration, line)
            self._record(look, look.trial)
        while not (look.meets_norms or look.is_refuted) and look.trial.is_warm:
            if look.trial.asked < full / 2:
                look = self.certifier.look(allocation, min(4 * look.trial.asked, full), line)
                self._record(look, look.trial)
            elif look.trial.asked < 1.5 * full and _may_pass_when_doubled(look):
                look, addition = self.certifier.look_again(look)
                self._record(look, addition)
            elif look.trial.asked < 2 * self.lab.longest and _lacks_only_precision(look):
                look = self.certifier.look(allocation, 4 * look.trial.asked, line)
                self._record(look, look.trial)
            else:
                break
        return look

    def judge(self, allocation: np.ndarray) -> Look:
        """Certify an allocation of which nothing is known. Short runs show how long to look."""
        duration = min(self.lab.least_duration(allocation, 50), self.lab.longest / 8)
        limits = special.logit(self.surrogate.max_breach)
        self.calibration.focus(allocation)
        while True:
            self.explore(allocation, duration)
            line = self.calibration.line(allocation)
            is_clear = self.certifier.duration_to_pass(allocation, line) <= 16 * duration
            if is_clear or (line.level - 4 * np.sqrt(line.variance) > limits).any():
                break
            duration *= 4
        if (line.level - 4 * np.sqrt(line.variance) > limits).any():
            look = self.certifier.look(allocation, 2 * duration, line)
            self._record(look, look.trial)
            if look.is_refuted:
                return look
        return self.certify(allocation)

    def _record(self, look: Look, new: Trial) -> None:
        predicted = special.expit(self.calibration.line(new.allocation).level)
        self.calibration.add(new)
        self.history.add(
            new.allocation,
            predicted,
            look.norms,
            stage="certificate",
            passed=look.passed,
            verdict=_verdict_on(look),
            visits=new.visits,
        )


def _verdict_on(look: Look) -> str:
    if look.meets_norms:
        return "certified" if look.passed else "not certified: the run is not sound"
    return f"not certified: {verdict_on(look.norms)}"


def _may_pass_when_doubled(look: Look) -> bool:
    """Twice the run takes 30% off an interval, of which the stricter next look takes some back."""
    return all(
        norm.breach.mean + 0.7 * (norm.breach.high - norm.breach.mean) <= norm.max_breach
        for norm in look.norms.values()
    )


def _lacks_only_precision(look: Look) -> bool:
    """Breaches far under their limits call for a longer run, not for more capacity."""
    unmet = [norm for norm in look.norms.values() if not norm.met]
    return bool(unmet) and all(norm.breach.mean < 0.6 * norm.max_breach for norm in unmet)
