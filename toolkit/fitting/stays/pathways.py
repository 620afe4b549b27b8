"""A pathway for each kind of patient and each first ward, with the transfers that follow.

A kind is a group and a specialty, as far as there are enough patients to tell them apart. Routes go
by the ward that a stay asked for, which for an outlier is not the one where they lay. Each visit
gets its time, the shares that go on to each other place, and the wards that took its outliers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from toolkit.fitting.stays.arrivals import fit_arrivals, rates_of
from toolkit.fitting.stays.bands import time_bands
from toolkit.fitting.stays.boarding import time_boarding
from toolkit.fitting.stays.discharges import as_option, fit_discharge
from toolkit.fitting.stays.lengths import fit_lengths
from toolkit.fitting.stays.outliers import Outliers
from toolkit.fitting.stays.spells import WEEK
from toolkit.fitting.stays.window import Window
from toolkit.model.network import Network
from toolkit.model.steps import Delay, Visit

_FEWEST = 30  # stays from which a group gets a pathway, or lengths, of its own
_NOTABLE_GAP = 5 / 60
_MOST_NAMED, _LONGEST_PART = 6, 80
_LONGEST_NAME = 165  # which leaves room for a band within the 200 letters that a name may have


class _Kind(NamedTuple):
    group: str
    specialty: str


class PathwayFitter:
    """A *place* is a station with a phase. Only `stays` with a `weight` above 0 count."""

    def __init__(self, stays: pd.DataFrame, window: Window) -> None:
        self._outliers = Outliers(stays)
        stays = stays.assign(wanted=self._outliers.wanted, boarding=time_boarding(stays))
        stays = stays[stays["weight"] > 0]
        places = stays.groupby(["wanted", "phase"], observed=True, sort=True)
        self._places: list[tuple[str, str]] = list(places.size().index)
        place = places.ngroup()
        group = stays["group"].astype(object).where(stays["is_first"]).ffill()
        sizes = group[stays["is_first"]].value_counts()
        stays = stays.assign(
            place=place,
            group=group.where(group.isin(sizes.index[sizes >= _FEWEST]), ""),
            onward=place.shift(-1, fill_value=-1).where(
                ~stays["is_first"].shift(-1, fill_value=True), -1
            ),
            length=stays["end"] - stays["start"],
        )
        stays = stays.assign(specialty=_specialties(stays))
        self._discharges: dict[str, dict[str, Any]] = {}
        stays = stays.assign(until_ready=self._fit_discharges(stays))
        self._window = window
        self._first = stays[stays["is_first"]]
        self._lay = stays.groupby(["wanted", "station"], observed=True)["weight"].sum()
        bed_hours = (stays["boarding"] * stays["weight"]).groupby(stays["station"], observed=True)
        self._boarders = bed_hours.sum() / window.length  # by station, on average
        self._later = dict(list(stays[~stays["is_first"]].groupby("place")))
        self._steps: dict[tuple[_Kind, int], tuple[list[Any], dict[int, float]]] = {}
        self._ways: dict[str, list[str]] = {}

    def demand(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """By station of the fitted model: the mean in use, and the stays that begin in an hour.

        As in a log, a stay includes the wait for discharge, and counts where the patient lies.
        No formula gives the time spent boarding, so that is the log's own.
        """
        index = {station.name: at for at, station in enumerate(network.stations)}
        shares = self._lay / self._lay.groupby("wanted", observed=True).transform("sum")
        wanted = [index[name] for name, _ in shares.index]
        lay = [index[name] for _, name in shares.index]
        in_use = np.bincount(lay, shares * network.claimed[wanted], len(index))
        in_use += self._boarders[list(index)].to_numpy()
        return in_use, np.bincount(lay, shares * network.visit_rate[wanted], len(index))

    def pathways(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each one's name, and the arguments of `add_pathway`."""
        first, window = self._first, self._window
        kinds = first.groupby(["group", "specialty", "place"])
        times, weights = first["reached"].to_numpy(), first["weight"].to_numpy()
        of_all = rates_of(times, weights, window, 1.0, None) if kinds.ngroups > 1 else None
        for (group, specialty, place), rows in kinds:
            kind = _Kind(group, specialty)
            name = self._name(kind, place)
            alternatives = self._outliers.alternatives(rows)
            times, ended = rows["reached"].to_numpy(), rows[~rows["is_open"]]
            arrivals = fit_arrivals(
                times, rows["weight"].to_numpy(), rows["length"].mean(), window, of_all
            )
            self._ways.setdefault(arrivals.in_words, []).append(name)
            bands = time_bands(ended["reached"].to_numpy(), ended["until_ready"].to_numpy())
            for band, hours in bands.items():
                own = rows[hours[(times % WEEK).astype(int)]]
                keys = arrivals.in_band(hours, own["weight"].sum(), window).keys(len(own))
                if keys:
                    steps = self._route(kind, place, own, alternatives)
                    yield (
                        ", ".join(filter(None, (name, band))),
                        {"steps": steps, "group": group or None, **keys},
                    )

    def station_options(self, name: str) -> dict[str, Any]:
        """The arguments of `add_station` on which the visits to this station rely."""
        options = self._outliers.options(name)
        if name in self._discharges:
            options["discharge"] = self._discharges[name]
        if self._boarders[name]:
            options["blocking"] = True
        return options

    def in_words(self) -> list[str]:
        """How patients were found to come and to go."""
        sentences = self._ways_in_words()
        if by_the_clock := list(self._discharges):
            sentences.append(
                f"Stays end by the clock, so these have discharge hours: {_some(by_the_clock)}. A "
                "visit's time there is that until the patient is ready to go, which is shorter "
                "than the stay."
            )
        if blocking := list(self._boarders.index[self._boarders > 0]):
            sentences.append(
                f"Patients keep their bed while the next ward is full, so these are blocking: "
                f"{_some(blocking)}. A visit's time there is that until the next bed is asked for."
            )
        return sentences + self._outliers.in_words()

    def _fit_discharges(self, stays: pd.DataFrame) -> pd.Series:
        """Note each station's discharge hours, and give the time until each stay could end."""
        kinds = stays.groupby(["group", "specialty", "place", "is_first"]).ngroup()
        stays = stays.assign(end=stays["end"] - stays["boarding"])
        times = []
        for name, rows in stays.groupby("station", observed=True):
            rule, until_ready = fit_discharge(rows, kinds)
            if rule:
                self._discharges[name] = as_option(rule)
            times.append(until_ready)
        return pd.concat(times)

    def _ways_in_words(self) -> list[str]:
        if len(self._ways) == 1:
            return [f"Patients come {way}." for way in self._ways]
        return [f"Patients come {way}: {_some(names)}." for way, names in self._ways.items()]

    def _name(self, kind: _Kind, place: int) -> str:
        station, phase = self._places[place]
        is_shared = sum(other == station for other, _ in self._places) > 1
        where = station + f" ({phase})" * (is_shared and bool(phase))
        who = ", ".join(filter(None, kind))
        longest = min(_LONGEST_PART, _LONGEST_NAME - len(who))
        where = where if len(where) <= longest else f"{where[:longest]} ({place})"
        return f"{who} to {where}" if who else f"to {where}"

    def _route(
        self, kind: _Kind, place: int, rows: pd.DataFrame, alternatives: list[str]
    ) -> list[Any]:
        """The first stay, and every place that can follow it."""
        onward = _shares(rows)
        steps = [self._visit(place, rows, onward, alternatives)]
        ahead = list(onward)
        seen = set()
        while ahead:
            if (later := ahead.pop(0)) not in seen:
                seen.add(later)
                more, beyond = self._after_a_transfer(kind, later)
                steps += more
                ahead += beyond
        return steps

    def _after_a_transfer(self, kind: _Kind, place: int) -> tuple[list[Any], dict[int, float]]:
        if (kind, place) not in self._steps:
            rows = _most_alike(self._later[place], kind)
            name = f"s{place}"
            onward = _shares(rows)
            alternatives = self._outliers.alternatives(rows)
            gap = rows["gap"].to_numpy()
            steps: list[Any]
            if gap.mean() > _NOTABLE_GAP:
                time = fit_lengths(gap, np.zeros(len(gap), bool), rows["weight"].to_numpy())
                steps = [Delay(time, id=name), self._visit(place, rows, onward, alternatives)]
            else:
                steps = [self._visit(place, rows, onward, alternatives, name)]
            self._steps[kind, place] = steps, onward
        return self._steps[kind, place]

    def _visit(
        self,
        place: int,
        rows: pd.DataFrame,
        onward: dict[int, float],
        alternatives: list[str],
        name: str | None = None,
    ) -> Visit:
        station, phase = self._places[place]
        time = fit_lengths(*(rows[key].to_numpy() for key in ("until_ready", "is_open", "weight")))
        shares = {f"s{to}": share for to, share in onward.items()}
        return Visit(
            station,
            time,
            phase=phase or None,
            id=name,
            next=shares if shares or name or self._later else None,
            alternatives=alternatives or None,
        )


def _specialties(stays: pd.DataFrame) -> pd.Series:
    """For each stay, the specialty that gives its spell a pathway of its own; or else "".

    That is the last one of the spell, since the first is often that of the emergency department.
    """
    is_last = stays["is_first"].shift(-1, fill_value=True)
    spells = stays.loc[stays["is_first"], ["group", "place", "wanted"]]
    last = pd.Series(stays.loc[is_last, "specialty"].to_numpy(object), spells.index)
    says_more = (last != spells["group"]) & (last != spells["wanted"].astype(object))
    last = last.where(says_more, "")
    keys = [spells["group"], spells["place"]]
    last = last.where(last.groupby([*keys, last]).transform("size") >= _FEWEST, "")
    last = last.where(last.groupby(keys).transform("nunique") > 1, "")
    return last.reindex(stays.index).ffill()


def _most_alike(everyone: pd.DataFrame, kind: _Kind) -> pd.DataFrame:
    """The stays of this kind of patient if there are enough, else of the group, else of all."""
    of_group = everyone[everyone["group"] == kind.group]
    of_kind = of_group[of_group["specialty"] == kind.specialty]
    return next((rows for rows in (of_kind, of_group) if len(rows) >= _FEWEST), everyone)


def _shares(rows: pd.DataFrame) -> dict[int, float]:
    """Where those went whose stay has ended. Rounded down, so that they never add up to over 1."""
    weights = rows[~rows["is_open"]].groupby("onward")["weight"].sum()
    shares = {to: math.floor(1e6 * w / weights.sum() + 1e-4) / 1e6 for to, w in weights.items()}
    return {to: share for to, share in shares.items() if to >= 0 and share}


def _some(names: list[str]) -> str:
    return "; ".join(names[:_MOST_NAMED]) + " and more" * (len(names) > _MOST_NAMED)
