"""A station's slots: a diary of moments at which so many waiting patients start."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.cycles import is_list, read_moments
from toolkit.model.units import Units


@dataclass(frozen=True, eq=False)
class Diary:
    """In every period there are ``places[n]`` at ``moments[n]``, which rise from time 0."""

    period: float
    moments: np.ndarray
    places: np.ndarray
    names: tuple[str, ...]  # of the moments, as the user wrote them
    warning: str | None  # that it may not say what was meant

    @property
    def rate(self) -> float:
        """Places per time unit."""
        return float(self.places.sum() / self.period)


def read_diary(given: Any, units: Units, place: str) -> Diary:
    table = checks.table(given, ("period", "at", "places"), (), place)
    period, moments, warning = read_moments(table, "at", units, place)
    counts = table["places"] if is_list(table["places"]) else [table["places"]] * len(moments)
    if len(counts) != len(moments):
        raise ModelError(
            f"{place}: at and places must be equally long, but at has {len(moments)} entries and "
            f"places has {len(counts)}"
        )
    places = [
        checks.whole(count, f"{place}: entry {n} of places", most=limits.SERVERS_AT_STATION)
        for n, count in enumerate(counts, 1)
    ]
    if not any(places):
        raise ModelError(f"{place}: no moment has any places, so nobody is ever seen")
    order = np.argsort(moments)
    names = tuple(str(table["at"][n]) for n in order)
    return Diary(period, np.array(moments)[order], np.array(places)[order], names, warning)
