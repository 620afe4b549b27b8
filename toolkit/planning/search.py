"""What both methods work with, and the steps that they share."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from toolkit.errors import InfeasibleError
from toolkit.planning.calibration import Calibration
from toolkit.planning.certificate import Certifier, Look
from toolkit.planning.levers import Levers
from toolkit.planning.rounds import History, verdict_on
from toolkit.planning.surrogate import Surrogate
from toolkit.planning.trials import Laboratory, Trial
from toolkit.tables import percent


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
        while not (look.passed or look.is_refuted) and look.trial.is_warm:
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

    def require_feasible(self) -> None:
        """Refuse norms that even the most capacity allowed would miss."""
        ceiling, lab = self.levers.upper, self.lab
        twin_agrees = self.surrogate.log_odds(ceiling) > special.logit(self.surrogate.max_breach)
        duration = min(lab.least_duration(ceiling, 10), lab.longest / 1000)
        while True:
            seed = lab.base.seed.child("ceiling", repr(duration))
            trial = lab.run(ceiling, duration, seed, "trying the most capacity allowed", hurry=True)
            norms = list(trial.norms(0.001 / len(twin_agrees)).values())
            is_over = np.array([norm.breach.mean > norm.max_breach for norm in norms])
            is_missed = np.array([norm.verdict == "no" for norm in norms])
            is_last = duration >= lab.longest / 100
            is_slow = lab.memory(ceiling) > duration / 10
            is_missed |= is_over & twin_agrees & is_last & is_slow
            if is_missed.any():
                faults = [self._blame(int(n), trial) for n in np.flatnonzero(is_missed)[:5]]
                raise InfeasibleError("; ".join(faults))
            if is_last or not (is_over | twin_agrees).any():
                break
            duration *= 4
        if trial.is_warm:
            self.calibration.add(trial)

    def _blame(self, index: int, trial: Trial) -> str:
        network, levers = self.lab.base.network, self.levers
        norm, breach = network.norms[index], trial.breaches[index].mean
        times = self.surrogate.time_at_stations(levers.upper)[index]
        total = self.surrogate.totals(levers.upper).mean[index]
        text = (
            f"norm {norm.name!r} cannot be met: with the most capacity allowed, about "
            f"{percent(breach)} of patients miss it, against {percent(norm.max_breach)} allowed"
        )
        if norm.elapsed and np.isfinite(norm.within) and times.sum() < total / 2:
            delays = network.units.words(total - times.sum())
            return f"{text}. Its delays alone take {delays} on average, which no capacity shortens"
        strain = self.surrogate.strain(levers.upper)[index]
        worst = int(np.argmax(strain + 1e-300 * network.norm_stations[index]))
        station, most = network.stations[worst], levers.upper[worst]
        waits, fastest = self.surrogate.waits(levers.upper)
        visit = fastest.mean_service[worst]
        if (
            norm.elapsed
            and visit > (waits.mean + waits.cycle_mean)[worst]
            and station.plan != "speed"
        ):
            cause = f"the visits themselves take {network.units.words(visit)} on average"
        elif network.open_share[worst] < 1 and station.plan != "fixed" and not station.max:
            cause = "whoever comes while it is closed has to wait or go, whatever its capacity"
        elif station.plan == "fixed":
            cause = "its capacity is fixed"
        elif not station.max:
            cause = "more capacity there no longer helps"
        else:
            cause = f"it is held to its max ({station.plan} {most:g})"
        return f"{text}. Station {station.name!r} is most to blame: {cause}"

    def _record(self, look: Look, new: Trial) -> None:
        predicted = special.expit(self.calibration.line(new.allocation).level)
        self.calibration.add(new)
        self.history.add(
            new.allocation,
            predicted,
            look.norms,
            stage="certificate",
            passed=look.passed,
            verdict="certified" if look.passed else f"not certified: {verdict_on(look.norms)}",
            visits=new.visits,
        )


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
