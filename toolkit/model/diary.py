"""A station's slots: a diary of moments at which so many waiting patients start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.cycles import is_list, read_moments
from toolkit.model.schedule import Change
from toolkit.model.units import Units


@dataclass(frozen=True, eq=False)
class Diary:
    """In every period there are ``places[n]`` at ``moments[n]``, which rise from time 0."""

    period: float
    moments: np.ndarray
    places: np.ndarray
    names: tuple[str, ...]  # of the moments, as the user wrote them
    period_in_words: str
    warning: str | None  # that it may not say what was meant

    @property
    def rate(self) -> float:
        """Places per time unit."""
        return float(self.places.sum() / self.period)

    @property
    def gaps(self) -> np.ndarray:
        """The time that leads up to each moment, from the one before."""
        return np.diff(self.moments, prepend=self.moments[-1] - self.period)

    def with_places(self, places: np.ndarray) -> Diary:
        return replace(self, places=np.array(places))

    def mean_places(self, changes: Sequence[Change], start: float, end: float) -> np.ndarray:
        """At each moment, on average over that time, as if changes lasted for whole periods."""
        times = [time for change in changes for time in (change.start, change.end)]
        edges = np.unique(np.clip([start, end, *times], start, end))
        added = np.zeros(len(edges) - 1)
        is_open = np.ones(len(edges) - 1, bool)
        for change in changes:
            holds = change.holds_at(edges[:-1])
            added += (change.add or 0) * holds
            is_open &= ~holds | (change.factor > 0)
        places = np.maximum(np.add.outer(self.places, added), 0) * is_open
        return np.asarray(places @ np.diff(edges) / (end - start))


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
    return Diary(
        period=period,
        moments=np.array(moments)[order],
        places=np.array(places)[order],
        names=names,
        period_in_words=units.words(period).removeprefix("1 "),
        warning=warning,
    )
