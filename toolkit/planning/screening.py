"""Whether an allocation would pass a certificate, by runs that grow only while that is in doubt.

There is a ladder of samples, each a few times as long as the one before. On one sample all
allocations meet the same patients, so that they compare sharply. An allocation climbs the ladder
until it is clearly in or clearly out, as in sequential ranking and selection.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from toolkit.model.network import ratio
from toolkit.planning.certificate import Certificate, Certifier
from toolkit.planning.evaluation import Evaluation, Sample
from toolkit.planning.evaluator import Evaluator
from toolkit.simulation.run import BATCHES

# The shortest sample knows a ratio near 1 to this standard error, which ranks whole steps well.
_ROUGH_ERROR = 0.08
# Each sample halves the error of the one before.
_LONGER = 4
# The longest is at most this share of the certificate, and a run for every free variable takes at
# most this length on it: the more variables there are, the less of the cost a step saves.
_OF_CERTIFICATE = 1 / 3
# On the shortest, they take at most this length.
_ALL_SHORT_RUNS = 1 / 40
# A sample is at least so many relaxation times, and spends at most this length on settling.
_LEAST_RELAXATIONS = 8
_MOST_SETTLING = 1 / 50
# In standard errors: what settles the matter, a certificate's bound, and room to pass that by.
_CLEARLY = 2.5
_BOUND = 2.2
_PROBABLY = 0.8
_FOR_LUCK = 0.6
# Longer runs are not spent on a candidate that could at best pass, or gain, by this little.
_INDIFFERENCE = 0.015
# A pilot with a lower ratio has seen too few breaches to tell how they bunch.
_INFORMATIVE = 0.4
# A certificate whose ratio is so much higher shows that the shortest runs missed the bad spells.
_MISLED = 0.3
# After a failed certificate the target falls by a factor within these bounds.
_RETREATS = (0.5, 0.98)
# However low the effort, a search may have so many runs on the shortest sample.
_FREE_RUNS = 1500
# However long those are, it may have so many for each variable: finding a move takes about three.
# But it never gets more than so many times its length that way.
_RUNS_PER_VARIABLE = 12
_MOST_OVERRUN = 4.0


class Screen:
    """`targets` has the ratio that each norm may reach. It is lowered when a certificate fails."""

    def __init__(self, evaluator: Evaluator, certifier: Certifier) -> None:
        self.evaluator = evaluator
        self.space = evaluator.space
        self._certifier = certifier
        self.targets = np.ones(len(self.space.given.norms))
        self.samples: list[Sample] = []
        self._certificate_length = 1.0
        self._pilot_ratio = -1.0
        self._variables = max(int(self.space.is_free.sum()), 1)
        # The best of many moves is partly the luckiest, so with more variables it needs more room.
        self._to_spare = max(_PROBABLY, _FOR_LUCK * np.log(self._variables))
        self._rejected: set[tuple[float, ...]] = set()
        # Those that may well meet the norms, but that could not be shown to.
        self.too_close: dict[tuple[float, ...], Evaluation] = {}

    def start_at(self, allocation: np.ndarray) -> None:
        """Take a single short sample, for as long as nothing is known of the noise."""
        self.samples = [self._sample(0, self._least_length(allocation), allocation)]

    def settle_at(self, allocation: np.ndarray) -> None:
        """Choose the samples from how noisy a run is here, unless that is known as well already."""
        if not self.samples:
            self.start_at(allocation)
        pilot = self.evaluate(allocation)
        if pilot.failure or self._pilot_ratio >= min(_INFORMATIVE, pilot.worst / _LONGER):
            return
        self._pilot_ratio = pilot.worst
        # An error shrinks about as the square root of its ratio does.
        errors = pilot.errors / np.sqrt(np.maximum(pilot.ratios, _ROUGH_ERROR))
        noise = errors * np.sqrt(pilot.sample.length)
        least = self._certifier.least_length(allocation)
        self._certificate_length = max(self._certifier.finest_length(noise), least)
        shortest = min(
            (noise.max(initial=0) / _ROUGH_ERROR) ** 2, _ALL_SHORT_RUNS / self._variables
        )
        shortest = max(shortest, self._least_length(allocation))
        longest = max(
            _OF_CERTIFICATE * min(self._certificate_length, 1 / self._variables), shortest
        )
        levels = 1 + round(np.log(longest / shortest) / np.log(_LONGER))
        lengths = np.geomspace(longest, shortest, levels)[::-1].tolist()
        self.samples = [self._sample(n, length, allocation) for n, length in enumerate(lengths)]

    def allowance(self, length: float) -> float:
        """This length for a search, or more if it would buy too few runs.

        That is so at a low effort, and where even the shortest run is long, as a whole winter is.
        """
        one_run = self.samples[0].length
        for_low_effort = min(_FREE_RUNS * one_run, 1 / self.evaluator.effort)
        for_long_runs = min(_RUNS_PER_VARIABLE * self._variables * one_run, _MOST_OVERRUN)
        return length * max(1.0, for_low_effort, for_long_runs)

    def evaluate(self, allocation: np.ndarray, level: int = 0) -> Evaluation:
        return self.evaluate_all([allocation], level)[0]

    def evaluate_all(self, allocations: Sequence[np.ndarray], level: int = 0) -> list[Evaluation]:
        """What theory rules out has failed without a run."""
        sample = self.samples[level]
        is_allowed = [not self.space.violations(x).any() for x in allocations]
        allowed = [x for x, is_in in zip(allocations, is_allowed, strict=True) if is_in]
        done = iter(self.evaluator.evaluate(allowed, sample))
        return [
            next(done) if is_in else Evaluation(self.space.network(x), sample, failure="ruled out")
            for x, is_in in zip(allocations, is_allowed, strict=True)
        ]

    def level_reached(self, allocation: np.ndarray) -> int:
        """The longest sample on which the allocation has been simulated, or else the first."""
        levels = enumerate(self.samples)
        return max((n for n, own in levels if self.evaluator.recall(allocation, own)), default=0)

    def best_known(self, allocation: np.ndarray) -> Evaluation:
        return self.evaluate(allocation, self.level_reached(allocation))

    def overfull(self, allocation: np.ndarray, evaluation: Evaluation) -> np.ndarray:
        """Per station: how far it is beyond its limits, by theory or else by the run."""
        if evaluation.failure:
            return self.space.violations(allocation)
        is_unforeseen = self.space.given.needs.is_coupled
        return self.space.beyond_caps(allocation, evaluation.utilisation * is_unforeseen)

    @property
    def levels(self) -> range:
        """Those to try moves at, in turn. Finding the next moves takes a short run for every
        variable, so runs of up to about that length are always worth their cost.
        """
        worth_it = int(np.log(self._variables) / np.log(_LONGER))
        return range(min(worth_it, len(self.samples) - 1), len(self.samples))

    def passes(self, allocation: np.ndarray, up_to: int | None = None) -> bool:
        """If the samples `up_to` this level leave it in doubt, it does not pass for now."""
        key = tuple(allocation.tolist())
        if key in self._rejected:
            return False
        for level, sample in enumerate(self.samples):
            evaluation = self.evaluate(allocation, level)
            if evaluation.failure or self.overfull(allocation, evaluation).any():
                return False
            errors = evaluation.errors
            shorter_by = min(sample.length / self._certificate_length, 1)
            highest = self.targets[evaluation.norm_of] - _BOUND * errors * np.sqrt(shorter_by)
            room = highest - evaluation.ratios
            if (room >= _CLEARLY * errors).all():
                return True
            is_final = sample is self.samples[-1]
            if is_final:
                if (room >= self._to_spare * errors * np.sqrt(1 + shorter_by)).all():
                    return True
            elif (room + _CLEARLY * errors >= _INDIFFERENCE).all():
                if level == up_to:
                    return False
                continue
            if (evaluation.ratios <= 1 + (_CLEARLY if is_final else 1) * errors).all():
                self.too_close[key] = evaluation
            break
        return False

    def is_better(self, allocation: np.ndarray, rival: np.ndarray) -> bool:
        """Whether its worst ratio is clearly lower than the rival's."""
        for level in range(len(self.samples)):
            ours, theirs = self.evaluate_all([allocation, rival], level)
            if ours.failure or self.overfull(allocation, ours).any():
                return False
            gain = theirs.worst - ours.worst
            chance = _CLEARLY * ours.error_of_difference(theirs)
            if gain > chance:
                return True
            if gain + chance <= _INDIFFERENCE * theirs.worst:
                break
        return False

    def learn_from(self, failed: Certificate) -> None:
        """Never offer that allocation again, and aim as much lower as its bounds were too high."""
        key = tuple(failed.allocation.tolist())
        self._rejected.add(key)
        if not (failed.is_refuted or failed.faults):
            self.too_close[key] = failed.evaluation
        if not self.samples or failed.evaluation.failure:
            return
        found = np.nan_to_num([norm.ratio.mean for norm in failed.norms.values()])
        bounds = np.nan_to_num([norm.ratio.high for norm in failed.norms.values()])
        expected = self.best_known(failed.allocation).norm_ratios
        if (found > expected + _MISLED).any():
            self._drop_shortest(failed.allocation)
            targets = np.clip(ratio(found, bounds), *_RETREATS)
        else:
            targets = np.clip(ratio(1, bounds), *_RETREATS) * np.clip(expected, _RETREATS[0], 1)
        self.targets = np.where(failed.missed, np.minimum(self.targets, targets), self.targets)

    def _drop_shortest(self, allocation: np.ndarray) -> None:
        longer = min(_LONGER * self.samples[0].length, 1.0)
        self.samples = self.samples[1:] or [self._sample(1, longer, allocation)]

    def _least_length(self, allocation: np.ndarray) -> float:
        evaluator = self.evaluator
        least = evaluator.least_length(allocation, 0)
        if not evaluator.full_duration:
            return least
        memories = min(_LEAST_RELAXATIONS * evaluator.memory(allocation), 2 * _MOST_SETTLING)
        time = max(BATCHES * self.space.given.period, 2 * evaluator.fill(allocation))
        return max(least, memories, time / evaluator.full_duration)

    def _sample(self, level: int, length: float, allocation: np.ndarray) -> Sample:
        name = ("screen", level)
        return self.evaluator.sample(name, length, allocation, most_settling=_MOST_SETTLING)
