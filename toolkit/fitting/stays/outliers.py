"""Outliers: patients who lie on another ward than their specialty's, for want of a bed there.

A specialty's *home* is the ward of its name, or else the one where its patients spend most time. A
stay elsewhere is overflow if that ward is another specialty's home, or if it is used when the home
is full, as an escalation ward is. Other stays, such as those in an assessment unit or in intensive
care, are steps of a route. In the model an outlier asks for the home ward, and has the other as an
alternative. That happens only if the home can be full, so it gets the beds at which it overflowed.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from toolkit.fitting.stays.occupancy import in_use_at

_NAMED_ESCALATION = re.compile(r"escalat|overflow|overloop|\bsurge\b", re.IGNORECASE)
# How full a home was is ranked from 0 to 1 over its patients' arrivals. The mean rank is 0.5 by
# chance, and at least 0.75 if up to half of them find it full and go elsewhere.
_WHEN_FULL = 0.7
_CLEARLY = 3  # standard errors above chance
_FEWEST = 5  # stays, since those of one bad day are not independent
_SHARED = 0.5  # a ward with more of a specialty's stays, for each at home, is one of its own
_OTHER_CARE = 2  # stays that are so many times as long or as short are not the same care


class Outliers:
    def __init__(self, stays: pd.DataFrame) -> None:
        self._times: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # starts and ends, each sorted
        self._most: dict[str, int] = {}  # beds in use
        self.wanted = stays["station"].copy()  # for each stay, the ward that it asked for
        self._beds: dict[str, int] = {}
        self._with_room: list[str] = []  # wards that had free beds for most of their outliers
        self._count = 0
        if (stays["specialty"] != "").any():
            self._find(stays)

    def options(self, ward: str) -> dict[str, Any]:
        """Arguments of `add_station`."""
        if ward in self._beds:
            return {"servers": self._beds[ward]}
        # A plan would otherwise put every bed in the ward that all may use.
        return {"plan": "fixed"} if self._count and not (self.wanted == ward).any() else {}

    def alternatives(self, stays: pd.DataFrame) -> list[str]:
        """Where these stays overflowed to, in order of preference.

        A first choice that is often full takes few patients. So of two wards, the one is preferred
        that took more outliers while the other had a bed free.
        """
        outliers = stays[stays["station"] != stays["wanted"]]
        if outliers.empty:
            return []
        counts = outliers["station"].value_counts().sort_index()
        wards = list(counts.index[counts > 0])
        start = outliers["start"].to_numpy()
        went = np.array([outliers["station"] == ward for ward in wards], int)
        was_free = np.array([self._in_use(ward, start) < self._most[ward] for ward in wards])
        passed_over = went @ was_free.T
        wins = (passed_over > passed_over.T).sum(axis=1)
        return [wards[at] for at in np.lexsort([-went.sum(axis=1), -wins])]

    def in_words(self) -> list[str]:
        if not self._count:
            return []
        sentences = [
            f"{self._count:,} stays were not on the ward of their specialty, and are taken as "
            "overflow. A ward that overflows has the beds that were in use when it did."
        ]
        for ward in self._with_room:
            sentences.append(
                f"Patients of {ward!r} lay elsewhere also when it was not full. In the model they "
                "do so only when it is, so it has fewer outliers than the log."
            )
        return sentences

    def _find(self, stays: pd.DataFrame) -> None:
        homes, owned = _homes(stays)
        home = stays["specialty"].astype(object).map(homes).astype(stays["station"].dtype)
        is_away = home.notna() & (home != stays["station"])
        if not is_away.any():
            return
        for ward, rows in stays[["start", "end"]].groupby(stays["station"], observed=True):
            self._times[ward] = np.sort(rows["start"]), np.sort(rows["end"])
            self._most[ward] = self._in_use(ward, rows["start"].to_numpy()).max()
        found = pd.Series(0, stays.index)  # how many beds of the home were taken
        for ward, start in stays["start"].groupby(home, observed=True):
            found[start.index] = self._in_use(str(ward), start.to_numpy()) - ~is_away[start.index]
        comes_from_home = ~stays["is_first"] & (stays["station"].shift() == home)
        goes_home = ~stays["is_first"].shift(-1, fill_value=True) & (
            stays["station"].shift(-1) == home
        )
        table = pd.DataFrame(
            {
                "ward": stays["station"],
                "home": home,
                "rank": _ranks(found, home),
                "length": stays["end"] - stays["start"],
                "is_on_the_way": comes_from_home | goes_home,
            }
        )
        is_outlier = _are_outliers(table, is_away, owned)
        self.wanted = stays["station"].mask(is_outlier, home)
        self._count = int(is_outlier.sum())
        for ward, count in home[is_outlier].value_counts().loc[lambda counts: counts > 0].items():
            levels = np.sort(found[(home == ward) & (self.wanted == ward)].to_numpy())
            # Had all gone elsewhere for want of a bed, they would have found the highest levels.
            self._beds[ward] = max(int(levels[-1 - count // 2]), 1)
            if found[is_outlier & (home == ward)].median() < self._beds[ward] - 1:
                self._with_room.append(ward)

    def _in_use(self, ward: str, moments: np.ndarray) -> np.ndarray:
        return in_use_at(*self._times[ward], moments)


def _homes(stays: pd.DataFrame) -> tuple[dict[str, str], set[str]]:
    """Each specialty's home; and the wards that are the home of their main user."""
    stays = stays[(stays["specialty"] != "") & (stays["weight"] > 0)]
    # An hour more for each, so that stays of no length count too.
    hours = (stays["end"] - stays["start"] + 1).groupby(
        [stays["specialty"], stays["station"]], observed=True
    )
    pairs = hours.sum().sort_values(kind="stable").index  # the largest last, so that it prevails
    usual = [pair for pair in pairs if not _NAMED_ESCALATION.search(pair[1])]
    named = [pair for pair in pairs if pair[0].casefold() == pair[1].casefold()]
    homes = dict([*pairs, *usual, *named])
    main_users = {ward: specialty for specialty, ward in [*pairs, *named]}
    return homes, {ward for ward, user in main_users.items() if homes[user] == ward}


def _ranks(found: pd.Series, home: pd.Series) -> pd.Series:
    """Between 0 and 1, with a mean of a half at each home."""
    by_home = found.groupby(home, observed=True)
    return (by_home.rank() - 0.5) / by_home.transform("size")


def _are_outliers(table: pd.DataFrame, is_away: pd.Series, owned: set[str]) -> pd.Series:
    """The stays of one home's patients on one other ward are all overflow, or none is."""
    at_home = table[~is_away].groupby("home", observed=True)["length"].agg(["size", "mean"])
    is_outlier = pd.Series(False, table.index)
    for ward, guests in table[is_away].groupby("ward", observed=True):
        is_escalation = _NAMED_ESCALATION.search(str(ward)) or _came_when_full(guests)
        for home, rows in guests.groupby("home", observed=True):
            is_lent = ward in owned and _stands_in(rows, *at_home.loc[home])
            is_outlier[rows.index] = bool(is_escalation or is_lent or _came_when_full(rows))
    return is_outlier


def _came_when_full(rows: pd.DataFrame) -> bool:
    by_chance = 0.5 + _CLEARLY / np.sqrt(12 * len(rows))  # a rank has a variance of 1/12
    return len(rows) >= _FEWEST and rows["rank"].mean() > max(_WHEN_FULL, by_chance)


def _stands_in(rows: pd.DataFrame, stays_at_home: float, length_at_home: float) -> bool:
    """Whether these stays take the place of ones at home, as an exception and for the same care."""
    length = rows["length"].mean()
    is_as_long = length_at_home / _OTHER_CARE <= length <= length_at_home * _OTHER_CARE
    is_exception = len(rows) <= _SHARED * stays_at_home
    is_a_step = rows["is_on_the_way"].mean() > 0.5
    return is_exception and not is_a_step and (is_as_long or len(rows) < _FEWEST)
