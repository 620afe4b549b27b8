"""Distributions of times.

A distribution stores its parameters as they were given, so ``"15 min"`` is saved as written.
:func:`resolve` checks them and gives the :class:`Law` that the twin and the demand compute with.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from toolkit.errors import ModelError
from toolkit.model import checks, cumulative, limits
from toolkit.model.units import Units

Time = float | str
Sampler = Callable[[np.random.Generator, int], np.ndarray]
LARGEST_SCV = 1e4
# Some of scipy's families, such as betaprime, give other values when asked for another number.
_SCIPY_CHUNK = 1024
# In means. So far out, a lognormal with the largest SCV is clearly lighter than a power of 3.
_FAR_IN_THE_TAIL = 1e20


@dataclass(frozen=True)
class Law:
    """A distribution in numbers: its first three raw moments, its least value, its draws, and
    its distribution function.
    """

    mean: float
    second: float
    third: float
    least: float
    draw: Sampler | None = field(default=None, compare=False)  # None: always the mean
    cdf: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)  # likewise
    has_third: bool = True  # if not, `third` stands in for an infinite moment
    chunk: int = 1  # draws are asked for in multiples of this

    @property
    def variance(self) -> float:
        return max(self.second - self.mean**2, 0.0) if self.draw else 0.0

    @property
    def has_long_tail(self) -> bool:
        """Longer than that of a lognormal with an SCV of 3."""
        return not self.has_third or self.third * self.mean > 4 * self.second**2

    @property
    def scv(self) -> float:
        """The squared coefficient of variation, c²."""
        return self.variance / self.mean**2 if self.mean else 0.0


def is_exponential(mean: Any, second: Any, third: Any) -> Any:
    """By raw moments, or arrays of them. An SCV of 1 is not enough: a lognormal can have that."""
    return np.isclose([second, third], [2 * mean**2, 6 * mean**3], atol=0).all(axis=0)


def constant(value: float) -> Law:
    return Law(value, value**2, value**3, value)


class Distribution(ABC):
    """A random time. Parameters that are times may be numbers or text such as ``"15 min"``."""

    @abstractmethod
    def _law(self, units: Units, place: str) -> Law: ...


@dataclass(frozen=True)
class Exponential(Distribution):
    """The memoryless distribution, with SCV 1."""

    mean: Time

    def _law(self, units: Units, place: str) -> Law:
        return exponential(units.time(self.mean, f"{place}: mean", positive=True))


def exponential(mean: float) -> Law:
    functions = _bound(_exponential, cumulative.exponential, mean)
    return Law(mean, 2 * mean**2, 6 * mean**3, 0.0, *functions)


@dataclass(frozen=True)
class _MeanAndSpread(Distribution):
    mean: Time
    sd: Time | None = None
    scv: float | None = None

    def _law(self, units: Units, place: str) -> Law:
        mean = units.time(self.mean, f"{place}: mean", positive=True)
        if (self.sd is None) == (self.scv is None):
            raise ModelError(f"{place}: give either sd or scv beside the mean")
        scv = self.scv if self.sd is None else (units.time(self.sd, f"{place}: sd") / mean) ** 2
        scv = checks.number(scv, f"{place}: scv, the square of sd / mean,", most=LARGEST_SCV)
        return self._shaped(mean, scv, place)

    @abstractmethod
    def _shaped(self, mean: float, scv: float, place: str) -> Law: ...


class Gamma(_MeanAndSpread):
    """Gamma, from its ``mean`` and either its ``sd`` or its ``scv``."""

    def _shaped(self, mean: float, scv: float, place: str) -> Law:
        if scv == 0:
            return constant(mean)
        third = mean**3 * (1 + scv) * (1 + 2 * scv)
        functions = _bound(_gamma, cumulative.gamma, 1 / scv, mean * scv)
        return Law(mean, mean**2 * (1 + scv), third, 0.0, *functions)


@dataclass(frozen=True)
class Lognormal(_MeanAndSpread):
    """Lognormal, from the ``mean`` and the ``sd`` or ``scv`` of the time.

    Or from ``meanlog`` and ``sdlog``, the mean and sd of the natural logarithm of the time in
    ``time_unit``, as R gives them.
    """

    mean: Time | None = None  # type: ignore[assignment]
    _: KW_ONLY
    meanlog: float | None = None
    sdlog: float | None = None

    def _law(self, units: Units, place: str) -> Law:
        given = {key for key, value in vars(self).items() if value is not None}
        if "mean" in given and not given & {"meanlog", "sdlog"}:
            return super()._law(units, place)
        if given != {"meanlog", "sdlog"}:
            raise ModelError(
                f"{place}: a lognormal needs either mean with sd or scv, or meanlog with sdlog; "
                f"it has {' and '.join(sorted(given)) or 'none of them'}"
            )
        most = math.log(checks.LARGEST)
        meanlog = checks.within(self.meanlog, f"{place}: meanlog", -most, most)
        sdlog = checks.number(self.sdlog, f"{place}: sdlog", most=math.log(LARGEST_SCV) ** 0.5)
        return self._shaped(math.exp(meanlog + sdlog**2 / 2), math.expm1(sdlog**2), place)

    def _shaped(self, mean: float, scv: float, place: str) -> Law:
        if scv == 0:
            return constant(mean)
        log_variance = math.log1p(scv)
        mu, sigma = math.log(mean) - log_variance / 2, math.sqrt(log_variance)
        functions = _bound(_lognormal, cumulative.lognormal, mu, sigma)
        return Law(mean, mean**2 * (1 + scv), (mean * (1 + scv)) ** 3, 0.0, *functions)


class Hyperexponential(_MeanAndSpread):
    """A mix of two exponentials with balanced means, for an ``scv`` of 1 or more."""

    def _shaped(self, mean: float, scv: float, place: str) -> Law:
        if scv < 1 - 1e-12:
            raise ModelError(
                f"{place}: a hyperexponential needs an scv of 1 or more (an sd of at least the "
                f"mean), not {scv:g}; use a gamma"
            )
        short_share = (1 + math.sqrt(max(scv - 1, 0) / (scv + 1))) / 2
        functions = _bound(_hyperexponential, cumulative.hyperexponential, mean, short_share)
        return Law(mean, mean**2 * (1 + scv), 3 * scv * (1 + scv) * mean**3, 0.0, *functions)


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal, truncated at 0. ``mean`` and ``sd`` are those before the cut."""

    mean: Time
    sd: Time

    def _law(self, units: Units, place: str) -> Law:
        centre = units.time(self.mean, f"{place}: mean")
        sd = units.time(self.sd, f"{place}: sd")
        if sd == 0:
            return constant(centre)
        kept = float(special.ndtr(centre / sd))
        first = centre + sd * math.exp(-((centre / sd) ** 2) / 2) / math.sqrt(2 * math.pi) / kept
        second = centre * first + sd**2
        third = centre * second + 2 * sd**2 * first
        functions = _bound(_cut_normal, cumulative.cut_normal, centre, sd, kept)
        return Law(first, second, third, 0.0, *functions)


@dataclass(frozen=True)
class Uniform(Distribution):
    """Equally likely anywhere from ``low`` to ``high``."""

    low: Time
    high: Time

    def _law(self, units: Units, place: str) -> Law:
        low, high = _ascending(units, place, low=self.low, high=self.high)
        if low == high:
            return constant(low)
        first, second, third = _simplex_moments([low, high])
        return Law(first, second, third, low, *_bound(_uniform, cumulative.uniform, low, high))


@dataclass(frozen=True)
class Triangular(Distribution):
    """From ``low`` to ``high``, most likely at ``mode``."""

    low: Time
    mode: Time
    high: Time

    def _law(self, units: Units, place: str) -> Law:
        low, mode, high = _ascending(units, place, low=self.low, mode=self.mode, high=self.high)
        if low == high:
            return constant(low)
        first, second, third = _simplex_moments([low, mode, high])
        functions = _bound(_triangular, cumulative.triangular, low, mode, high)
        return Law(first, second, third, low, *functions)


@dataclass(frozen=True)
class Empirical(Distribution):
    """One of the observed ``values``, each equally likely or in proportion to ``weights``."""

    values: Sequence[Time]
    weights: Sequence[float] | None = None

    def _law(self, units: Units, place: str) -> Law:
        given: Any = self.values
        if isinstance(given, str | dict) or not hasattr(given, "__len__") or len(given) == 0:
            raise ModelError(f"{place}: values must be a list of times, not {checks.shown(given)}")
        checks.within_limit(len(given), limits.EMPIRICAL_VALUES, "values", place)
        values = np.array([units.time(v, f"{place}: value {n}") for n, v in enumerate(given, 1)])
        if self.weights is not None:
            return _weighted(values, self.weights, place)
        if values.min() == values.max():
            return constant(float(values[0]))
        first, second, third = (float(np.mean(values**power)) for power in (1, 2, 3))
        cdf = cumulative.one_of(values, np.ones(len(values)) / len(values))
        return Law(first, second, third, float(values.min()), partial(_empirical, values), cdf)


def _weighted(values: np.ndarray, given: Any, place: str) -> Law:
    if isinstance(given, str | dict) or not hasattr(given, "__len__") or len(given) != len(values):
        raise ModelError(
            f"{place}: weights must be a list of {len(values)} numbers, one for each value, not "
            f"{checks.shown(given)}"
        )
    weights = np.array([checks.number(w, f"{place}: weight {n}") for n, w in enumerate(given, 1)])
    if not weights.any():
        raise ModelError(f"{place}: every weight is 0")
    values, shares = values[weights > 0], weights[weights > 0] / weights.sum()
    if values.min() == values.max():
        return constant(float(values[0]))
    first, second, third = (float(shares @ values**power) for power in (1, 2, 3))
    draw = partial(_one_of, values, np.cumsum(shares)[:-1])
    cdf = cumulative.one_of(values, shares)
    return Law(first, second, third, float(values.min()), draw, cdf)


BY_NAME: dict[str, type[Distribution]] = {
    "exponential": Exponential,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "hyperexponential": Hyperexponential,
    "normal": Normal,
    "uniform": Uniform,
    "triangular": Triangular,
    "empirical": Empirical,
}


def is_scipy(time: Any) -> bool:
    return all(hasattr(time, attribute) for attribute in ("rvs", "dist", "args", "kwds"))


def resolve(time: Any, units: Units, place: str) -> Law:
    """The law of a number, a text, a :class:`Distribution` or a frozen ``scipy.stats`` one."""
    if isinstance(time, Distribution):
        return time._law(units, place)
    if is_scipy(time):
        return _scipy_law(time, place)
    if hasattr(time, "rvs"):
        raise ModelError(f"{place}: give the scipy distribution its parameters, as in expon(0, 2)")
    return constant(units.time(time, place))


def scaled(time: Any, factor: float, units: Units) -> Any:
    """The same shape of time, `factor` times as long."""
    if isinstance(time, Empirical):
        return Empirical([scaled(value, factor, units) for value in time.values], time.weights)
    if isinstance(time, Lognormal) and time.meanlog is not None:
        return replace(time, meanlog=time.meanlog + math.log(factor))
    if isinstance(time, Distribution):
        given: Any = time
        times = {k: v for k, v in vars(time).items() if k != "scv" and v is not None}
        return replace(given, **{key: scaled(value, factor, units) for key, value in times.items()})
    if not is_scipy(time):
        return units.time(time, "time") * factor
    if not hasattr(time.dist, "pdf"):
        return scaled(as_empirical(time), factor, units)
    names = [*(time.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1, **dict(zip(names, time.args, strict=False)), **time.kwds}
    return time.dist(**{**values, "loc": values["loc"] * factor, "scale": values["scale"] * factor})


def as_empirical(discrete: Any) -> Empirical:
    """A discrete scipy distribution, but for tails that no run could meet."""
    least, most = discrete.ppf(1e-12), discrete.isf(1e-12)
    checks.within_limit(int(most - least), limits.EMPIRICAL_VALUES, "values", "the distribution")
    values = np.arange(least, most + 1)
    return Empirical(values.tolist(), discrete.pmf(values).tolist())


def _scipy_law(frozen: Any, place: str) -> Law:
    with np.errstate(all="ignore"):
        least = frozen.support()[0]
        if np.ndim(least) or np.isnan(least):
            raise ModelError(f"{place}: the scipy distribution has invalid parameters")
        if least < 0:
            raise ModelError(f"{place}: the scipy distribution can give negative times")
        mean, variance, skew = map(float, frozen.stats("mvs"))
        tail_index = _tail_index(frozen, mean)
    if not (tail_index > 2 and 0 <= mean < checks.LARGEST and 0 <= variance < checks.LARGEST**2):
        raise ModelError(f"{place}: the scipy distribution must have a finite mean and variance")
    if variance == 0:
        return constant(mean)
    has_third = tail_index > 3 and math.isfinite(skew)
    if not has_third:
        skew = 2 * math.sqrt(variance) / mean  # a gamma's, so that the twin's sd stays finite
    third = skew * variance**1.5 + 3 * mean * variance + mean**3
    draw = partial(_scipy, frozen)
    second = variance + mean**2
    return Law(mean, second, third, float(least), draw, frozen.cdf, has_third, _SCIPY_CHUNK)


def _tail_index(frozen: Any, mean: float) -> float:
    """The order from which the moments are infinite: far out, the density falls as x^-(index + 1).

    scipy's own moments do not tell. Some are formulas that give a number, even a negative one,
    where the moment does not exist.
    """
    if not hasattr(frozen, "logpdf") or frozen.support()[1] < math.inf:
        return math.inf
    near, far = frozen.logpdf(abs(mean) * _FAR_IN_THE_TAIL * np.array([1, math.e]))
    return round(near - far - 1, 6) if math.isfinite(near - far) else math.inf


def _bound(draw: Callable, cdf: Callable, *parameters: float) -> tuple[Sampler, Callable]:
    return partial(draw, *parameters), partial(cdf, *parameters)


def _ascending(units: Units, place: str, **given: Time) -> list[float]:
    times = [units.time(value, f"{place}: {key}") for key, value in given.items()]
    if times != sorted(times):
        values = ", ".join(map(checks.shown, given.values()))
        raise ModelError(f"{place}: {' <= '.join(given)} must hold, but they are {values}")
    return times


def _simplex_moments(corners: list[float]) -> list[float]:
    """Uniform and triangular times are both a uniformly random mix of their corners."""
    p1, p2, p3 = (sum(corner**power for corner in corners) for power in (1, 2, 3))
    symmetric = [p1, (p1**2 + p2) / 2, (p1**3 + 3 * p1 * p2 + 2 * p3) / 6]
    return [h / math.comb(len(corners) - 1 + k, k) for k, h in enumerate(symmetric, 1)]


# Samplers are module functions so that a law can be sent to another process. Each uses its
# stream one value after another, so draws do not depend on how many are asked for at once.


def _exponential(mean: float, rng: np.random.Generator, size: int) -> np.ndarray:
    values = rng.standard_exponential(size)
    values *= mean
    return values


def _gamma(shape: float, scale: float, rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.gamma(shape, scale, size)


def _lognormal(mu: float, sigma: float, rng: np.random.Generator, size: int) -> np.ndarray:
    return np.exp(rng.normal(mu, sigma, size))


def _hyperexponential(mean: float, short: float, rng: np.random.Generator, size: int) -> np.ndarray:
    choice, length = rng.random((size, 2)).T
    return -np.log1p(-length) * mean / np.where(choice < short, 2 * short, 2 * (1 - short))


def _cut_normal(
    centre: float, sd: float, kept: float, rng: np.random.Generator, size: int
) -> np.ndarray:
    above = np.clip(kept * rng.random(size), 1e-300, None)
    return np.maximum(centre - sd * special.ndtri(above), 0.0)


def _uniform(low: float, high: float, rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.uniform(low, high, size)


def _triangular(
    low: float, mode: float, high: float, rng: np.random.Generator, size: int
) -> np.ndarray:
    return rng.triangular(low, mode, high, size)


def _empirical(values: np.ndarray, rng: np.random.Generator, size: int) -> np.ndarray:
    return values[(rng.random(size) * len(values)).astype(np.intp)]


def _one_of(
    values: np.ndarray, up_to: np.ndarray, rng: np.random.Generator, size: int
) -> np.ndarray:
    return values[np.searchsorted(up_to, rng.random(size), "right")]


def _scipy(frozen: Any, rng: np.random.Generator, size: int) -> np.ndarray:
    chunks = [frozen.rvs(size=_SCIPY_CHUNK, random_state=rng) for _ in range(0, size, _SCIPY_CHUNK)]
    return np.concatenate(chunks, dtype=float)[:size]
