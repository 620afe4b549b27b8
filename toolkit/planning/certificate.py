"""The test of a plan on patients that the search never saw.

It passes if the upper end of every norm's interval is within that norm's limit. One that is too
close to call is run on, and a plan that fails is followed by another, so there may be several
*attempts*. The risk of ever passing a plan that misses a norm is at most 1 - confidence: it is
divided among the attempts in shares that add up to 1 (alpha spending, as in clinical trials), and
within an attempt among the norms. Each division is made before the patients are drawn.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.model.network import Network, ratio
from toolkit.planning.evaluation import Evaluation
from toolkit.planning.evaluator import Evaluator
from toolkit.planning.rounds import History, verdict_on
from toolkit.simulation.observed import observed
from toolkit.simulation.statistics.audit import contradictions
from toolkit.simulation.statistics.intervals import FEW_EVENTS
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.simulation.statistics.tallies import UNRESOLVED, WORK
from toolkit.tables import sentence

# The first attempt's share of the risk. Most plans pass it, and the rest leaves later ones room.
_FIRST_ATTEMPT = 0.6
# No certificate is longer than it takes to know each ratio to this standard error. That settles
# whole steps up to 99% of a limit, and keeps a small model quick.
_FINEST_ERROR = 0.002
# Its figures are reported, so it knows them to this error wherever that takes under a second.
_REPORTED_ERROR = 0.015
_CHEAP_LENGTH = 0.01
# An attempt is long enough for its bound and for so many standard errors of bad luck.
_BAD_LUCK = 1.5
# A norm whose ratio is under this at two standard errors is safe, and gets little of the risk.
_SAFE_RATIO = 0.45
_SAFE_WEIGHT = 0.03
# A run of fewer relaxation times has too few independent batches.
LEAST_RELAXATIONS = 100
# For a norm with very few patients, a certificate may be so many times the full length.
_FOR_RARE_PATIENTS = 10
# An attempt that is too close to call is run on for at most so many times as long.
_MOST_EXTENSION = 8
# A pilot is made longer, by a factor that halves its error, until a certificate is only so many
# times as long.
_LONGER = 4
_PILOT_TO_CERTIFICATE = 16


@dataclass(frozen=True, eq=False)
class Forecast:
    """What is expected of each norm before a certificate, which sets how long that must be."""

    ratios: np.ndarray
    errors: np.ndarray  # of those ratios
    sample_rates: np.ndarray  # the independent patients in a length of 1
    has_controls: bool = False  # whether control variates are worth their time
    longest: float = 1.0  # for a first attempt

    @classmethod
    def of(cls, evaluation: Evaluation) -> Forecast:
        limits = np.array([norm.limit for norm in evaluation.network.norms])
        measurements = evaluation.trusted
        ratios = np.nan_to_num([own.mean for own in measurements]) / limits
        samples = np.array([own.sample for own in measurements])
        errors = np.sqrt(ratio(ratios, samples * limits, np.inf))
        gains = ratio(samples, [own.sample for own in evaluation.counted])
        return cls(ratios, errors, samples / evaluation.sample.length, bool((gains > 1).any()))


@dataclass(frozen=True, eq=False)
class Certificate:
    allocation: np.ndarray
    evaluation: Evaluation
    norms: dict[str, NormResult]
    faults: list[str]  # why the run says nothing about the long run, whatever its figures
    usual_length: float  # that a plan at its limits would have been given
    margin: float  # the share of the tightest limit that a plan must leave, to pass in that length

    @property
    def passed(self) -> bool:
        return self.meets_norms and not self.faults

    @property
    def meets_norms(self) -> bool:
        return all(norm.met for norm in self.norms.values())

    @property
    def is_refuted(self) -> bool:
        return any(norm.verdict == "no" for norm in self.norms.values())

    @property
    def is_warm(self) -> bool:
        return not self.evaluation.sample.short_warmup

    @property
    def missed(self) -> np.ndarray:
        """Per norm: whether it calls for more capacity. An unsound run does so for all."""
        is_missed = np.array([not norm.met for norm in self.norms.values()], bool)
        return is_missed if is_missed.any() else ~is_missed

    @property
    def verdict(self) -> str:
        if self.meets_norms:
            return "certified" if self.passed else "not certified: the run is not sound"
        return f"not certified: {verdict_on(self.norms)}"


def risk_share(attempt: int) -> float:
    """0.6, 0.2, then 0.4 / (k (k - 1)) for attempt k, which sums to the remaining 0.2."""
    return _FIRST_ATTEMPT if attempt == 1 else (1 - _FIRST_ATTEMPT) / (attempt * (attempt - 1))


def variance_at_limit(network: Network) -> np.ndarray:
    """Per norm: that of a ratio of 1, in a run that is worth one independent patient."""
    return np.array([(1 if n.is_of_mean else 1 - n.limit) / n.limit for n in network.norms])


class Certifier:
    def __init__(self, evaluator: Evaluator, history: History, confidence: float) -> None:
        self._evaluator = evaluator
        self._history = history
        self._risk = 1 - confidence
        self._norms = evaluator.space.given.norms
        self._variances = variance_at_limit(evaluator.space.given)
        self._attempts = 0

    def certify(self, allocation: np.ndarray, forecast: Forecast) -> Certificate:
        length = self.length_for(allocation, forecast)
        certificate = self._attempt(allocation, length, forecast)
        if certificate.meets_norms and certificate.is_warm and faults_of(certificate.evaluation):
            # An audit can object by chance.
            certificate = self._attempt(allocation, 2 * length, forecast)
        while (times := self._extension(certificate)) > 1:
            seed = self._evaluator.seed.child("certificate", self._attempts)
            label = f"certificate {self._attempts + 1}"
            longer = self._evaluator.extended(certificate.evaluation, times, seed, label)
            certificate = self._judged(allocation, longer, forecast)
        return certificate

    def pilot(self, allocation: np.ndarray) -> Forecast:
        """Of an allocation of which nothing is known. Its runs are rounds of the search."""
        evaluator = self._evaluator
        least = evaluator.least_length(allocation, LEAST_RELAXATIONS)
        length = max(least / _LONGER, evaluator.shortest)
        while True:
            name = ("pilot", len(self._history.rounds))
            sample = evaluator.sample(name, length, allocation, has_controls=True)
            (evaluation,) = evaluator.evaluate([allocation], sample)
            self._history.add_search(allocation, evaluation)
            forecast = Forecast.of(evaluation)
            if self.length_for(allocation, forecast) <= _PILOT_TO_CERTIFICATE * length:
                return forecast
            length *= _LONGER

    def length_for(self, allocation: np.ndarray, forecast: Forecast) -> float:
        """Enough to settle the matter, as far as allowed. A plan far from its limits is quick."""
        least = self.least_length(allocation)
        if not self._evaluator.can_warm_up(allocation):
            return least  # no length would pass
        noise = self._noise(forecast)
        # At one standard error nearer to the limit, on whichever side it lies.
        room = np.maximum(abs(1 - forecast.ratios) - forecast.errors, 1e-9)
        lengths = ((self._bounds(forecast) + _BAD_LUCK) * noise / room) ** 2
        is_over = forecast.ratios > 1
        wanted = lengths[is_over].min() if is_over.any() else lengths.max(initial=0)
        longest = min(forecast.longest, self.finest_length(noise))
        for_any_verdict = np.max(((self._bounds(forecast) + _BAD_LUCK) * noise) ** 2, initial=0)
        to_report = min((noise.max(initial=0) / _REPORTED_ERROR) ** 2, _CHEAP_LENGTH)
        return float(
            max(least, to_report, min(wanted, longest), min(for_any_verdict, _FOR_RARE_PATIENTS))
        )

    def least_length(self, allocation: np.ndarray) -> float:
        """Long enough that intervals rest on the run's own spread, not on cautious theory."""
        shares = [min(n.limit, 1 - n.limit) for n in self._norms if not n.is_of_mean]
        spells = 2 * FEW_EVENTS / min(shares, default=1)
        return self._evaluator.least_length(allocation, max(LEAST_RELAXATIONS, spells))

    def finest_length(self, noise: np.ndarray) -> float:
        """Beyond this, more precision would not be worth the wait."""
        wanted = (noise.max(initial=0) / _FINEST_ERROR) ** 2
        return float(np.clip(wanted, self._evaluator.shortest, 1.0))

    def alphas(self, forecast: Forecast) -> np.ndarray:
        """Per norm, of the two-sided interval whose upper end has its part of the next risk."""
        is_near = forecast.ratios + 2 * forecast.errors > _SAFE_RATIO
        weights = np.where(is_near, 1.0, _SAFE_WEIGHT)
        return 2 * self._risk * risk_share(self._attempts + 1) * weights / weights.sum()

    def _bounds(self, forecast: Forecast) -> np.ndarray:
        """Per norm: how many standard errors the next attempt's bound lies above its figure."""
        return -special.ndtri(self.alphas(forecast) / 2)

    def _noise(self, forecast: Forecast) -> np.ndarray:
        """Per norm: the standard error of a ratio near 1, in a length of 1."""
        return np.sqrt(self._variances / np.maximum(forecast.sample_rates, 1e-9))

    def _attempt(self, allocation: np.ndarray, length: float, forecast: Forecast) -> Certificate:
        name = ("certificate", self._attempts)
        sample = self._evaluator.sample(
            name, length, allocation, has_controls=forecast.has_controls
        )
        label = f"certificate {self._attempts + 1}"
        (evaluation,) = self._evaluator.evaluate([allocation], sample, label)
        return self._judged(allocation, evaluation, forecast)

    def _extension(self, certificate: Certificate) -> int:
        """How many times as long to make an attempt that may yet pass; 1 to stop."""
        evaluation = certificate.evaluation
        is_decided = certificate.meets_norms or certificate.is_refuted
        if is_decided or evaluation.failure or not certificate.is_warm:
            return 1
        unmet = [norm.ratio for norm in certificate.norms.values() if not norm.met]
        room = np.nan_to_num([1 - own.mean for own in unmet], nan=1.0)
        width = np.nan_to_num([own.high - own.mean for own in unmet], nan=np.inf)
        # An interval shrinks with the root of the length.
        to_pass = np.max(ratio(width, np.maximum(room, 0), np.inf)) ** 2
        usual = certificate.usual_length
        lacks_only_patients = room.min() > 1 - _SAFE_RATIO
        allowed = (
            _FOR_RARE_PATIENTS if lacks_only_patients else 2 * usual
        ) / evaluation.sample.length
        if to_pass > allowed and evaluation.sample.length > usual / 2:
            return 1
        return math.floor(min(max(2 * to_pass, 2), allowed, _MOST_EXTENSION) + 1e-9)

    def _judged(
        self, allocation: np.ndarray, evaluation: Evaluation, forecast: Forecast
    ) -> Certificate:
        norms = evaluation.norms(self.alphas(forecast))
        noise = self._noise(Forecast.of(evaluation))
        usual = max(min(forecast.longest, self.finest_length(noise)), self.least_length(allocation))
        widths = self._bounds(forecast) * noise / math.sqrt(max(usual, evaluation.sample.length))
        tightest = np.argsort(evaluation.norm_ratios)[-1:]
        margin = float((widths / (1 + widths))[tightest].max(initial=0))
        self._attempts += 1
        faults = [*self._evaluator.space.faults, *faults_of(evaluation)]
        certificate = Certificate(allocation, evaluation, norms, faults, usual, margin)
        self._history.add(
            allocation,
            forecast.ratios,
            norms,
            stage="certificate",
            passed=certificate.passed,
            verdict=certificate.verdict,
            visits=evaluation.visits,
        )
        return certificate


def faults_of(evaluation: Evaluation) -> list[str]:
    if evaluation.failure:
        return [sentence(evaluation.failure)]
    short_warmup = evaluation.sample.short_warmup
    if not evaluation.long_run:
        return [short_warmup] if short_warmup else []
    network, tallies = evaluation.long_run
    found = [short_warmup] if short_warmup else contradictions(network, tallies)
    if tallies.counts[UNRESOLVED]:
        found.append("Some patients never left, so a queue may be growing without end.")
    if network.is_work_uncertain:
        work = tallies.stations[..., WORK].sum(axis=0)
        is_full = work >= tallies.duration * tallies.mean_on_duty(network)
        keeps_up = network.can_lose | observed(evaluation.network, tallies).has_settled
        for index in np.flatnonzero(is_full & (work > 0) & ~keeps_up):
            found.append(f"Station {network.stations[index].name!r} got more work than it can do.")
    return found
