"""Draws that were made in advance, so that compiled code can read them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from toolkit.model.distributions import Law
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.jit import record

# A source's unread draws are values[at:end]. Past `low`, it is drawing on its reserve.
SPAN = record(("at", "u8"), ("end", "u8"), ("low", "u8"))
NO_SOURCE = -1


@dataclass(frozen=True)
class Source:
    """`draw(count)` gives its next values, which do not depend on how many are asked at once."""

    draw: Callable[[int], np.ndarray]
    chunk: int = 1  # the count must be a multiple of this

    @classmethod
    def of(cls, law: Law, seed: Seed, *path: int | str) -> Source:
        streams: list[np.random.Generator] = []

        def draw(count: int) -> np.ndarray:
            if law.draw is None:
                return np.full(count, law.mean)
            streams[:] = streams or [seed.stream(*path)]  # a large model never uses many of them
            return law.draw(streams[0], count)

        return cls(draw, law.chunk)


class Pool:
    """A buffer for each source, laid end to end. All start out empty."""

    def __init__(
        self, sources: Sequence[Source], sizes: np.ndarray, reserves: np.ndarray | int = 0
    ) -> None:
        self._sources = sources
        sizes = sizes + -sizes % np.array([source.chunk for source in sources], int)
        ends = np.cumsum(sizes + reserves)
        self._bounds = list(zip((ends - sizes).tolist(), ends.tolist(), strict=True))
        self.values = np.empty(ends[-1])
        self.spans = np.zeros(len(sizes), SPAN)
        self.spans["at"] = self.spans["end"] = ends
        self.spans["low"] = ends - reserves
        self._read_at = self.spans["at"]

    def refill(self, source: int) -> None:
        """What is unread moves to just before the new draws."""
        start, end = self._bounds[source]
        if unread := end - int(self._read_at[source]):
            self.values[start - unread : start] = self.values[end - unread : end]
        self.values[start:end] = self._sources[source].draw(end - start)
        self._read_at[source] = start - unread

    def top_up(self) -> None:
        for source in np.flatnonzero(self._read_at > self.spans["low"]).tolist():
            self.refill(source)

    def take(self, source: int) -> float:
        if self._read_at[source] == self._bounds[source][1]:
            self.refill(source)
        self._read_at[source] += 1
        return float(self.values[int(self._read_at[source]) - 1])
