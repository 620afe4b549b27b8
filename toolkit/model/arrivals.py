"""How a pathway's patients come: at random, at gaps or by appointment; alone or together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.changes import DATED_DEMAND, with_dates
from toolkit.model.cycles import is_list, read_cycle, read_moments
from toolkit.model.distributions import (
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Law,
    as_empirical,
    constant,
    exponential,
    is_scipy,
    resolve,
    scaled,
)
from toolkit.model.schedule import Schedule
from toolkit.model.steps import PathwaySpec
from toolkit.model.units import Units

_WAYS = ("rate", "gaps", "appointments")
_MOST_VARIATION = 3
# Factors that were written to two decimals may miss a mean of 1 by this much.
_ROUNDED_MEAN = 0.005


@dataclass(frozen=True, eq=False)
class Appointments:
    """In every period, ``patients[n]`` come at ``moments[n]``."""

    period: float
    moments: np.ndarray
    patients: tuple[Law, ...]
    warning: str | None


@dataclass(frozen=True, eq=False)
class Arrivals:
    """With neither `gaps` nor `appointments`, nobody comes."""

    gaps: Law | None = None
    is_memoryless: bool = True
    schedule: Schedule = Schedule()  # of the rate, whose usual level gives the gaps
    batch: Law = constant(1)
    appointments: Appointments | None = None
    rate: float = 0.0  # patients per time unit, before the schedule's dated factors
    is_by_rate: bool = False  # whether it was given as one, and so has a daily variation

    @property
    def is_poisson(self) -> bool:
        """Whether patients come one by one, at random."""
        return self.is_memoryless and self.batch.second == self.batch.mean == 1

    @property
    def dispersion(self) -> float:
        """The variance of the number who come in a long time, over its mean."""
        gaps = self.gaps.scv if self.gaps else float(not self.appointments)
        return gaps * self.batch.mean + self.batch.variance / (self.batch.mean or 1)

    @property
    def companions(self) -> float:
        """How many others a patient comes with, on average."""
        return self.batch.second / self.batch.mean - 1 if self.batch.mean else 0.0


def read_arrivals(spec: PathwaySpec, units: Units, place: str) -> Arrivals:
    arrivals = _undated(spec, units, place)
    schedule = with_dates(arrivals.schedule, spec, units, place)
    if schedule.is_dated and all(getattr(spec, key) is None for key in _WAYS):
        key = next(key for key in DATED_DEMAND if getattr(spec, key))
        raise ModelError(f"{place}: {key} needs patients who arrive: give a rate")
    return replace(arrivals, schedule=schedule)


def _undated(spec: PathwaySpec, units: Units, place: str) -> Arrivals:
    ways = [key for key in _WAYS if getattr(spec, key) is not None]
    if len(ways) != 1 and (ways or not (spec.backlog or spec.census)):
        raise ModelError(
            f"{place}: give either rate or gaps (the time between arrivals), or appointments"
        )
    if spec.batch is not None and ways in ([], ["appointments"]):
        raise ModelError(f"{place}: batch goes with rate or gaps; appointments take patients")
    if spec.appointments is not None:
        return _booked(spec.appointments, units, f"{place}: appointments")
    batch = constant(1) if spec.batch is None else _count(spec.batch, units, f"{place}: batch")
    if not batch.mean:
        raise ModelError(f"{place}: batch must be above 0, or nobody would come")
    if spec.gaps is not None:
        gaps = resolve(spec.gaps, units, f"{place}: gaps")
        if gaps.mean == 0:
            raise ModelError(f"{place}: gaps must be above 0, or arrivals would never end")
        is_memoryless = isinstance(spec.gaps, Exponential)
        return Arrivals(gaps, is_memoryless, batch=batch, rate=batch.mean / gaps.mean)
    is_cycle = isinstance(spec.rate, Mapping)
    cycle = read_cycle(spec.rate, units, f"{place}: rate", units.rate) if is_cycle else None
    rate = cycle.mean if cycle else units.rate(spec.rate if ways else 0, f"{place}: rate")
    if not rate:
        return Arrivals()
    schedule = Schedule(rate, cycle)
    return Arrivals(
        exponential(1 / rate),
        schedule=schedule,
        batch=batch,
        rate=rate * batch.mean,
        is_by_rate=True,
    )


def _booked(given: Any, units: Units, place: str) -> Arrivals:
    table = checks.table(given, ("period", "at"), ("patients",), place)
    period, moments, warning = read_moments(table, "at", units, place)
    counts = table.get("patients", 1)
    if not is_list(counts):
        counts = [counts] * len(moments)
    if len(counts) != len(moments):
        raise ModelError(
            f"{place}: at and patients must be equally long, but at has {len(moments)} entries "
            f"and patients has {len(counts)}"
        )
    laws = [_count(n, units, f"{place}: entry {k} of patients") for k, n in enumerate(counts, 1)]
    mean, variance = sum(law.mean for law in laws), sum(law.variance for law in laws)
    if not mean:
        return Arrivals()
    # For theory, one batch stands for all: of the size that a patient finds, and as uncertain.
    size = sum(law.mean**2 for law in laws) / mean
    batch = Law(size, size**2 + size * variance / mean, size**3, 0.0, np.random.Generator.random)
    order = np.argsort(moments)
    booked = Appointments(period, np.array(moments)[order], tuple(laws[n] for n in order), warning)
    return Arrivals(is_memoryless=False, batch=batch, appointments=booked, rate=mean / period)


def _count(given: Any, units: Units, place: str) -> Law:
    """A whole number of patients, or a distribution of such."""
    if isinstance(given, Empirical):
        for number, value in enumerate(given.values if is_list(given.values) else (), 1):
            checks.whole(value, f"{place}: value {number}", most=limits.BATCH)
    elif not is_scipy(given):
        if not isinstance(given, int | float | np.number):
            raise ModelError(
                f"{place} must be a whole number, or a distribution of whole numbers (empirical, "
                f"or a discrete one of scipy's), not {checks.shown(given)}"
            )
        return constant(checks.whole(given, place, most=limits.BATCH))
    law = resolve(given, units, place)
    if is_scipy(given) and (not hasattr(given.dist, "pmf") or law.least % 1):
        raise ModelError(f"{place}: the scipy distribution must give whole numbers")
    checks.within_limit(int(law.second / (law.mean or 1)), limits.BATCH, "patients at once", place)
    return law


def read_daily_variation(given: Any, units: Units) -> Law | None:
    """The law of a day's factor on all rates."""
    place = "daily_variation"
    if given is None:
        return None
    if not (isinstance(given, Distribution) or is_scipy(given)):
        if (sd := checks.number(given, place)) > _MOST_VARIATION:
            raise ModelError(f"{place} must be at most {_MOST_VARIATION} (15% is 0.15), not {sd:g}")
        return resolve(Gamma(1, sd=sd), units, place) if sd else None
    law = resolve(given, units, place)
    if abs(law.mean - 1) > _ROUNDED_MEAN:
        raise ModelError(
            f"{place} must have a mean of 1, or it would change the rates, not {law.mean:g}"
        )
    return law if law.draw else None


def grow(spec: PathwaySpec, factor: float, units: Units) -> None:
    """Make `factor` times as many patients come."""
    if isinstance(spec.rate, Mapping):
        values = [factor * units.rate(value, "rate") for value in spec.rate["values"]]
        spec.rate = {**spec.rate, "values": values}
    elif spec.rate is not None:
        spec.rate = factor * units.rate(spec.rate, "rate")
    elif spec.gaps is not None:
        spec.gaps = scaled(spec.gaps, 1 / factor, units)
    elif spec.appointments is not None and factor != 1:
        counts = spec.appointments.get("patients", 1)
        more = [_times(n, factor) for n in counts] if is_list(counts) else _times(counts, factor)
        spec.appointments = {**spec.appointments, "patients": more}


def _times(count: Any, factor: float) -> Empirical:
    """Each count becomes one of the two whole numbers around its multiple, with the right mean."""
    if not isinstance(count, Empirical):
        count = as_empirical(count) if is_scipy(count) else Empirical([count])
    values = np.array(count.values, float)
    weights = np.ones(len(values)) if count.weights is None else np.array(count.weights)
    lower, part = np.divmod(values * factor, 1)
    chances = np.concatenate([weights * (1 - part), weights * part]).round(12)
    return Empirical(np.concatenate([lower, lower + 1]).tolist(), chances.tolist())
