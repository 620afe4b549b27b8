"""Whether an allocation would pass a certificate, by runs that grow only while that is in doubt."""

from __future__ import annotations

import numpy as np

from toolkit.planning.direct.levers import Levers
from toolkit.planning.direct.sampler import Reading, Sampler

# The shortest run knows a strain near 1 to about the first of these, and none need know it better
# than the second.
_ROUGHLY, _FINELY = 0.08, 0.006
_LONGER = 4
# Of the full size: the longest run; and what a run for every lever may take, if short and if long.
_LONGEST, _ALL_SHORT_RUNS, _ALL_LONG_RUNS = 1 / 3, 1 / 40, 1.0
_CLEARLY = 2.5  # standard errors, at which a shorter run settles the matter
# In standard errors of a certificate at full size: its bound, and room to pass by.
_TO_CERTIFY, _PROBABLY = 2.2, 0.8
_NEAR = 0.5  # a constraint with less strain does not set the length of runs


class Judge:
    """In runs of one *level* all allocations meet the same patients, so they compare sharply."""

    def __init__(self, levers: Levers, sampler: Sampler, start: np.ndarray) -> None:
        self.levers, self._sampler = levers, sampler
        self.aim = np.ones(len(levers.given.norms))  # lowered when a certificate fails
        self.spent = 0.0  # the sizes of all runs so far
        self.too_close: dict[tuple[float, ...], np.ndarray] = {}
        self._readings: dict[tuple[int, tuple[float, ...]], Reading] = {}
        self.sizes = [sampler.settle(start)]

    def settle(self, allocation: np.ndarray) -> None:
        """Choose the lengths of the runs, from how noisy one is at this allocation."""
        pilot, count = self.read([allocation])[0], max(len(allocation), 1)
        assert pilot
        size, least = self.sizes[0], self._sampler.settle(allocation)
        # An error shrinks about as the square root of the strain does.
        errors = pilot.error / np.sqrt(np.maximum(pilot.strain, _NEAR / 10))
        roughly = size * (errors.max() / _ROUGHLY) ** 2
        shortest = max(min(roughly, _ALL_SHORT_RUNS / count), least)
        longest = max(min(_LONGEST, _ALL_LONG_RUNS / count), shortest)
        levels = 1 + round(np.log(longest / shortest) / np.log(_LONGER))
        self.sizes, self._readings = np.geomspace(longest, shortest, levels)[::-1].tolist(), {}

    def lengthen(self) -> None:
        """Give up the shortest runs, which miss the rare spells in which most patients are late."""
        self.sizes, self._readings = self.sizes[1:] or [min(_LONGER * self.sizes[0], 1.0)], {}

    def read(self, allocations: list[np.ndarray], level: int = 0) -> list[Reading | None]:
        """None where theory rules an allocation out."""
        keys = [(level, tuple(allocation.tolist())) for allocation in allocations]
        new = {
            key: self.levers.network(x)
            for key, x in zip(keys, allocations, strict=True)
            if key not in self._readings and not self.levers.overload(x).any()
        }
        if new:
            seed, cost = (
                self._sampler.base.seed.child("search", level),
                next(iter(new.values())).cost,
            )
            readings = self._sampler.read(
                list(new.values()), self.sizes[level], seed, f"trying cost {cost:.5g}"
            )
            self._readings |= zip(new, readings, strict=True)
            self.spent += len(new) * self.sizes[level]
        return [self._readings.get(key) for key in keys]

    def best_known(self, allocation: np.ndarray) -> tuple[Reading, float]:
        """The longest run of an allocation that has been read, and its size."""
        key = tuple(allocation.tolist())
        level = max(n for n in range(len(self.sizes)) if (n, key) in self._readings)
        return self._readings[level, key], self.sizes[level]

    def passes(self, allocation: np.ndarray) -> bool:
        for level, size in enumerate(self.sizes):
            (reading,) = self.read([allocation], level)
            if not reading:
                return False
            room, error = self.aim[reading.norm] - reading.strain, reading.error
            margin = _TO_CERTIFY * error * np.sqrt(min(size, 1))
            if (room < -_CLEARLY * error).any():
                return False
            if (room >= margin + _CLEARLY * error).all():
                return True
            if error[room < _CLEARLY * error + margin].max() < _FINELY:
                break
        if (room >= margin + _PROBABLY * error * np.sqrt(1 + min(size, 1))).all():
            return True
        if reading and (reading.strain <= 1 + error).all():
            self.too_close[tuple(allocation.tolist())] = allocation
        return False
