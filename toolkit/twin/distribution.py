"""A time as a table of values and their chances, for where its shape matters.

Most of the twin knows a time by its mean and variance. That cannot tell a fixed stay from one with
two humps, so the formulas for bookings, batches and openings read the whole distribution here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from toolkit.model.distributions import Law
from toolkit.model.network import Network

# Where a law is cut into values, in means beyond its least. Neighbours are 2% apart.
_EDGES = np.append(0, np.geomspace(1e-4, 1e4, 900))


@dataclass(frozen=True, eq=False)
class Distribution:
    """Increasing values, with their chances."""

    values: np.ndarray
    chances: np.ndarray

    @classmethod
    def of_unsorted(cls, values: np.ndarray, chances: np.ndarray) -> Distribution:
        order = np.argsort(values, axis=None)
        return cls(values.ravel()[order], chances.ravel()[order])

    @property
    def mean(self) -> float:
        return float(self.chances @ self.values)

    def scaled(self, factor: float) -> Distribution:
        return Distribution(self.values * factor, self.chances)

    def beyond(self, times: np.ndarray) -> np.ndarray:
        """The chance of a value of at least each of `times`."""
        return _from_each_on(self.chances)[np.searchsorted(self.values, times)]

    def excess(self, times: np.ndarray) -> np.ndarray:
        """The mean of what is left after each of `times`, counting 0 where nothing is."""
        first = np.searchsorted(self.values, times)
        amounts = _from_each_on(self.chances * self.values)[first]
        return np.maximum(amounts - times * _from_each_on(self.chances)[first], 0.0)

    def shorter_of_two(self) -> Distribution:
        """Of two independent draws."""
        return Distribution(self.values, -np.diff(_from_each_on(self.chances) ** 2))


def _from_each_on(amounts: np.ndarray) -> np.ndarray:
    return np.append(amounts[::-1].cumsum()[::-1], 0.0)


@lru_cache(maxsize=1024)
def tabulated(law: Law) -> Distribution:
    """With the law's own mean, so that it is exact for a law of one or two values."""
    if not law.cdf:
        return Distribution(np.array([law.mean]), np.ones(1))
    edges = _EDGES * (law.mean - law.least)
    chances = np.diff(law.cdf(law.least + edges), prepend=0.0)
    beyond_least = np.append(0, (edges[1:] + edges[:-1]) / 2)
    beyond_least *= (law.mean - law.least) / max(chances @ beyond_least, 1e-300)
    is_possible = chances > 0
    return Distribution(law.least + beyond_least[is_possible], chances[is_possible])


def step_laws(network: Network) -> list[Law]:
    return [law for route in network.routes for law in route.laws]


def mixture(parts: Sequence[Distribution], weights: np.ndarray) -> Distribution:
    shares = weights / weights.sum()
    values = np.concatenate([part.values for part in parts])
    chances = np.concatenate([p.chances * share for p, share in zip(parts, shares, strict=True)])
    return Distribution.of_unsorted(values, chances)


def visit_lengths(network: Network, station: int, mean: float) -> Distribution:
    """Of all the visits to a station together, scaled to `mean`."""
    laws = step_laws(network)
    steps = np.flatnonzero(network.step_station == station)
    work = mixture([tabulated(laws[step]) for step in steps], network.step_flow[steps])
    return work.scaled(mean / work.mean)
