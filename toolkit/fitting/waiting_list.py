"""The model that a waiting list gives: referrals, a weekly diary of removals, and today's backlog.

An export may lack those who were referred before some date, or those who were removed before it. So
each rate is counted only over the time in which the export can be taken to be complete.
"""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from toolkit.errors import ModelError
from toolkit.files.logs.options import Account
from toolkit.files.model_writer import toml_text
from toolkit.fitting.result import Fit, Fitted, StationFit
from toolkit.fitting.stays.lengths import FEWEST_IN_A_GROUP
from toolkit.model.distributions import Empirical
from toolkit.model.hospital import Hospital
from toolkit.model.steps import Visit
from toolkit.tables import Table, figure
from toolkit.writing import PathLike, replacing

LIST = "list"
_DAY, _WEEK = 24, 168
_FEWEST_WEEKS = 4
_LONG_WAIT = 0.95  # the quantile after which hardly anyone from before the export is removed
_CLEARLY_FEWER = 0.01  # the chance of so few early referrals, if none were missing
# A diary repeats after the fewest weeks in which whole places come this close to the rate.
_ROUNDING, _MOST_WEEKS = 0.02, 8
_MOST_VALUES = 100  # of the backlog's waits, each the mean of a group so that nobody is recognised
_SELDOM_EMPTY = 0.1
_PREFACE = """\
# Fitted by caretwin from a waiting list. Times are in hours, and `today` is the day after its last.
# Each place in the slots takes one patient off the list, for whatever reason.
"""
_NORM = """
# To plan, add a norm. For this one, take the # off the next lines:
# [norms."18 weeks"]
# measure = "list"
# within = "18 weeks"
# max_breach = 0.08
# at = "52 weeks"
"""


@dataclass(frozen=True, repr=False, eq=False)
class ListFit(Fit):
    """A station's `visits` are its removals."""

    def save(self, path: PathLike) -> None:
        norm = "" if self.hospital.norms else _NORM
        with replacing(path) as draft:
            draft.write_text(f"{_PREFACE}\n{toml_text(self.hospital)}{norm}", encoding="utf-8")

    def _tables(self) -> list[str | Table]:
        units = self.hospital._units
        rows = []
        for name, pathway in self.hospital.pathways.items():
            places = self.hospital.graph.nodes[name]["slots"]["places"]
            backlog: Any = pathway.backlog
            referrals = _WEEK * units.rate(pathway.rate, name)
            waiting = backlog["patients"] if backlog else 0
            rows.append([name, figure(referrals), figure(np.mean(places)), f"{waiting:,}"])
        header = ["list", "referrals a week", "removals a week", "waiting today"]
        return [Table(header, rows)]

    def _pathways(self) -> str:
        count = len(self.hospital.pathways)
        return f"{count} lists" if count > 1 else "one list"


def fit_list(rows: pd.DataFrame, name: str, account: Account) -> Fitted:
    first = rows["referred"].min() // _DAY * _DAY
    today = (rows[["referred", "removed"]].max().max() // _DAY + 1) * _DAY
    date = datetime.date(1970, 1, 1) + datetime.timedelta(hours=today)
    hospital = Hospital(name, today=date)
    account.assumptions.append(
        f"Today is {date}, the day after the last date. Every removal takes one place, whether or "
        "not the patient was treated, and the longest waiting goes first."
    )
    stations = {}
    for station, own in rows.groupby("station", observed=True):
        _add_list(hospital, str(station), own, first, today, account)
        stations[str(station)] = StationFit(int(own["removed"].count()), 0.0, 0.0, 0.0)
    return Fitted(hospital, len(rows), float(today - first), stations)


def _add_list(
    hospital: Hospital, name: str, rows: pd.DataFrame, first: float, today: float, account: Account
) -> None:
    removed = rows["removed"].dropna().to_numpy()
    if not len(removed) or today - removed.min() < _FEWEST_WEEKS * _WEEK:
        raise ModelError(
            f"the list {name!r} has under {_FEWEST_WEEKS} weeks of removals, so its rates cannot "
            "be known. Export those who have left it too"
        )
    referred = rows["referred"].to_numpy()
    referred_from = _complete_from(referred, first, removed.min() // _DAY * _DAY, today)
    referrals = int((referred >= referred_from).sum())
    removed_from = removed.min() // _DAY * _DAY
    if referred_from == first:  # those who were on the list before then are missing
        long_wait = (rows["removed"] - rows["referred"]).quantile(_LONG_WAIT)
        removed_from = max(removed_from, min(first + long_wait, (removed_from + today) / 2))
    removals = _WEEK * (removed >= removed_from).sum() / (today - removed_from)
    if not referrals:
        raise ModelError(f"the list {name!r} has no referrals since its first removal")
    waits = np.sort(today - referred[rows["removed"].isna()])
    hospital.add_station(name, slots=_diary(removals))
    hospital.add_pathway(
        name,
        [Visit(name, 0)],
        rate=f"{_WEEK * referrals / (today - referred_from):.4g} per week",
        uncertainty=round(min(1 / math.sqrt(referrals), 0.9), 3),
        backlog={"patients": len(waits), "waited": _waited(waits)} if len(waits) else 0,
    )
    days = np.arange(removed_from, today, _DAY)
    on_list = np.searchsorted(np.sort(referred), days) - np.searchsorted(np.sort(removed), days)
    if np.mean(on_list == 0) > _SELDOM_EMPTY:
        account.doubts.append(
            f"The list {name!r} was often empty, so its removals show the demand and not how many "
            "could be seen. Put in the real places."
        )


def _complete_from(referred: np.ndarray, first: float, first_removal: float, today: float) -> float:
    """Before the first removal, an export may have only the referrals that were still waiting."""
    earlier = int((referred < first_removal).sum())
    expected_share = (first_removal - first) / (today - first)
    is_thin = stats.binom.cdf(earlier, len(referred), expected_share) < _CLEARLY_FEWER
    return first_removal if is_thin else first


def _diary(weekly: float) -> dict[str, Any]:
    def error(weeks: int) -> float:
        return max(abs(round(weekly * weeks) / (weekly * weeks) - 1), _ROUNDING)

    weeks = min(range(1, _MOST_WEEKS + 1), key=error)
    total = max(round(weekly * weeks), 1)
    places = np.diff(np.arange(weeks + 1) * total // weeks).tolist()
    if weeks == 1:
        return {"period": "1 week", "at": ["Mon 09:00"], "places": places}
    return {
        "period": f"{weeks} weeks",
        "at": [f"{n} weeks" for n in range(weeks)],
        "places": places,
    }


def _waited(ascending: np.ndarray) -> Empirical:
    groups = np.array_split(
        ascending, np.clip(len(ascending) // FEWEST_IN_A_GROUP, 1, _MOST_VALUES)
    )
    return Empirical([round(group.mean()) for group in groups], [len(group) for group in groups])
