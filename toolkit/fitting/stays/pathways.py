"""A pathway for each kind of patient and each first ward, with the transfers that follow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from toolkit.fitting.stays.arrivals import fit_arrivals, rates_of
from toolkit.fitting.stays.bands import time_bands
from toolkit.fitting.stays.discharges import as_option, fit_discharge
from toolkit.fitting.stays.lengths import fit_lengths
from toolkit.fitting.stays.spells import WEEK
from toolkit.fitting.stays.window import Window
from toolkit.model.network import Network
from toolkit.model.steps import Delay, Visit

_FEWEST = 30  # stays from which a group gets a pathway, or lengths, of its own
_NOTABLE_GAP = 5 / 60
_MOST_NAMED, _LONGEST_PART = 6, 80


class PathwayFitter:
    """A *place* is a station with a phase. Only `stays` with a `weight` above 0 count."""

    def __init__(self, stays: pd.DataFrame, window: Window) -> None:
        stays = stays[stays["weight"] > 0]
        places = stays.groupby(["station", "phase"], observed=True, sort=True)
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
        self._options: dict[str, dict[str, Any]] = {}
        stays = stays.assign(until_ready=self._fit_discharges(stays))
        self._window, self._first = window, stays[stays["is_first"]]
        self._later = dict(list(stays[~stays["is_first"]].groupby("place")))
        self._steps: dict[tuple[str, int], tuple[list[Any], dict[int, float]]] = {}
        self._ways: dict[str, list[str]] = {}

    def demand(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """By station of the fitted model: the mean in use, and the stays that begin in an hour.

        As in a log, a stay includes the wait for discharge, and counts where the patient lies.
        """
        return network.claimed, network.visit_rate

    def pathways(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each one's name, and the arguments of `add_pathway`."""
        first, window = self._first, self._window
        kinds = first.groupby(["group", "place"])
        times, weights = first["reached"].to_numpy(), first["weight"].to_numpy()
        of_all = rates_of(times, weights, window, 1.0, None) if kinds.ngroups > 1 else None
        for (group, place), rows in kinds:
            name = self._name(group, place)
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
                    steps = self._route(group, place, own)
                    yield (
                        ", ".join(filter(None, (name, band))),
                        {"steps": steps, "group": group or None, **keys},
                    )

    def station_options(self, name: str) -> dict[str, Any]:
        """The arguments of `add_station` on which the visits to this station rely."""
        return self._options[name]

    def in_words(self) -> list[str]:
        """How patients were found to come and to go."""
        sentences = self._ways_in_words()
        if by_the_clock := [name for name, keys in self._options.items() if "discharge" in keys]:
            sentences.append(
                f"Stays end by the clock, so these have discharge hours: {_some(by_the_clock)}. A "
                "visit's time there is that until the patient is ready to go, which is shorter "
                "than the stay."
            )
        return sentences

    def _fit_discharges(self, stays: pd.DataFrame) -> pd.Series:
        """Note each station's discharge hours, and give the time until each stay could end."""
        kinds = stays.groupby(["group", "place", "is_first"]).ngroup()
        times = []
        for name, rows in stays.groupby("station", observed=True):
            rule, until_ready = fit_discharge(rows, kinds)
            self._options[name] = {"discharge": as_option(rule)} if rule else {}
            times.append(until_ready)
        return pd.concat(times)

    def _ways_in_words(self) -> list[str]:
        if len(self._ways) == 1:
            return [f"Patients come {way}." for way in self._ways]
        return [f"Patients come {way}: {_some(names)}." for way, names in self._ways.items()]

    def _name(self, group: str, place: int) -> str:
        station, phase = self._places[place]
        is_shared = sum(other == station for other, _ in self._places) > 1
        where = station + f" ({phase})" * (is_shared and bool(phase))
        where = where if len(where) <= _LONGEST_PART else f"{where[:_LONGEST_PART]} ({place})"
        return f"{group} to {where}" if group else f"to {where}"

    def _route(self, group: str, place: int, rows: pd.DataFrame) -> list[Any]:
        """The first stay, and every place that can follow it."""
        onward = _shares(rows)
        steps, ahead, seen = [self._visit(place, rows, onward)], list(onward), set()
        while ahead:
            if (later := ahead.pop(0)) not in seen:
                seen.add(later)
                more, beyond = self._after_a_transfer(group, later)
                steps, ahead = steps + more, ahead + list(beyond)
        return steps

    def _after_a_transfer(self, group: str, place: int) -> tuple[list[Any], dict[int, float]]:
        if (group, place) not in self._steps:
            everyone = self._later[place]
            own = everyone[everyone["group"] == group]
            rows, name = own if len(own) >= _FEWEST else everyone, f"s{place}"
            onward, gap = _shares(rows), rows["gap"].to_numpy()
            steps: list[Any] = [self._visit(place, rows, onward, name)]
            if gap.mean() > _NOTABLE_GAP:
                time = fit_lengths(gap, np.zeros(len(gap), bool), rows["weight"].to_numpy())
                steps = [Delay(time, id=name), self._visit(place, rows, onward)]
            self._steps[group, place] = steps, onward
        return self._steps[group, place]

    def _visit(
        self, place: int, rows: pd.DataFrame, onward: dict[int, float], name: str | None = None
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
        )


def _shares(rows: pd.DataFrame) -> dict[int, float]:
    """Where those went whose stay has ended. Rounded down, so that they never add up to over 1."""
    weights = rows[~rows["is_open"]].groupby("onward")["weight"].sum()
    shares = {to: math.floor(1e6 * w / weights.sum() + 1e-4) / 1e6 for to, w in weights.items()}
    return {to: share for to, share in shares.items() if to >= 0 and share}


def _some(names: list[str]) -> str:
    return "; ".join(names[:_MOST_NAMED]) + " and more" * (len(names) > _MOST_NAMED)
