"""A stream of random numbers for each source of chance, so that none disturbs another."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Seed:
    """The user's seed, and a path that tells one run from another."""

    value: int
    path: tuple[int | str, ...] = ()

    def child(self, *path: int | str) -> Seed:
        return Seed(self.value, self.path + path)

    def stream(self, *path: int | str) -> np.random.Generator:
        """A generator of its own for one source. It depends on names, not on their order."""
        digest = hashlib.blake2b(repr((self.value, self.path + path)).encode(), digest_size=16)
        return np.random.Generator(np.random.SFC64(int.from_bytes(digest.digest())))
