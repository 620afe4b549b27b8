"""Pathways, rates and distributions from patients' journeys."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from toolkit.errors import ModelError
from toolkit.fitting.appointments.journeys import Journeys, RouteKey
from toolkit.fitting.appointments.period import Period
from toolkit.fitting.days import FROM_EPOCH, closed_days
from toolkit.fitting.demand import Demand, History
from toolkit.fitting.rounding import rounded, uncertainty
from toolkit.model import limits
from toolkit.model.distributions import Gamma, Lognormal
from toolkit.model.network import ratio
from toolkit.model.steps import Delay, Visit

# A fixed pathway needs this many patients, so that none describes one person, and this share of
# the patients or of the visits.
_LEAST_PATIENTS, _LEAST_SHARE, _MOST_FIXED, _LONGEST_FIXED = 10, 0.01, 30, 60
_START = -1


class PathwayFitter:
    def __init__(self, journeys: Journeys, period: Period) -> None:
        self._journeys, self._period = journeys, period
        self.stations = sorted({station for station, _ in journeys.kinds})
        numbers = {name: index for index, name in enumerate(self.stations)}
        self._station = np.array([numbers[station] for station, _ in journeys.kinds])
        order = np.lexsort([journeys.length, journeys.kind])
        self._pooled = np.split(journeys.length[order], np.cumsum(np.bincount(journeys.kind))[:-1])
        self.fixed = self._frequent()
        self._own = {key: self._own_lengths(key) for key in self.fixed}
        self.visits = np.bincount(self._station[journeys.kind])
        self.hours = np.bincount(self._station, [lengths.sum() for lengths in self._pooled])
        self.patients, self.stretch = self._balanced()

    def demand(self, has_dates: bool) -> Demand:
        """From the patients who were seen whole, since others may have begun before the log."""
        journeys, period = self._journeys, self._period
        start, end = np.array(journeys.window) + FROM_EPOCH
        days = np.arange(math.ceil(start / 24), end // 24 if has_dates else 0).astype(int)
        closed = closed_days(journeys.arrival + FROM_EPOCH, days)
        histories = {
            name: History(self._times(keys) + FROM_EPOCH, closed, (("group", keys[0][0]),))
            for name, keys in self._routes().items()
        }
        first, beyond = (int(time + FROM_EPOCH) // 24 for time in (period.start, period.end))
        return Demand(histories, days, range(first, beyond), has_dates)

    def pathways(self, demand: Demand, at_average: bool = False) -> dict[str, dict[str, Any]]:
        """The arguments of `add_pathway`, by name: from today, or else at the log's average."""
        found = {}
        for name, keys in self._routes().items():
            if keys[0] in self._own:
                lengths = zip(keys[0][1], self._own[keys[0]], strict=True)
                steps: list[Visit | Delay] = [self._visit(kind, own) for kind, own in lengths]
            else:
                steps = self._branching(keys)
            level = 1.0 if at_average else demand.level(name)
            found[name] = {"steps": steps, **self._arrivals(name, keys, demand, level)}
            if not at_average:
                found[name] |= demand.keys(name)
        return found

    def _routes(self) -> dict[str, list[RouteKey]]:
        """Those of each pathway."""
        routes = {f"route {number}": [key] for number, key in enumerate(self.fixed, 1)}
        for key in self._journeys.routes:
            if key not in self._own:
                name = f"other routes, {key[0]}" if key[0] else "other routes"
                routes.setdefault(name, []).append(key)
        return routes

    def _times(self, keys: list[RouteKey]) -> np.ndarray:
        return self._journeys.arrival[np.concatenate([self._journeys.routes[key] for key in keys])]

    def _frequent(self) -> list[RouteKey]:
        counts = {key: len(patients) for key, patients in self._journeys.routes.items()}
        patients, visits = sum(counts.values()), sum(n * len(key[1]) for key, n in counts.items())
        frequent = [
            key
            for key, count in counts.items()
            if count >= _LEAST_PATIENTS
            and len(key[1]) <= _LONGEST_FIXED
            and max(count / patients, count * len(key[1]) / visits) >= _LEAST_SHARE
        ]
        return sorted(frequent, key=lambda key: -counts[key])[:_MOST_FIXED]

    def _own_lengths(self, key: RouteKey) -> list[np.ndarray]:
        """A step's own lengths where they clearly differ from all visits of its kind."""
        first = self._journeys.first[self._journeys.routes[key]]
        lengths = []
        for offset, kind in enumerate(key[1]):
            own, pooled = np.sort(self._journeys.length[first + offset]), self._pooled[kind]
            differs = abs(own.mean() - pooled.mean()) > 3 * pooled.std() / math.sqrt(len(own))
            lengths.append(own if differs or own[0] == own[-1] else pooled)
        return lengths

    def _balanced(self) -> tuple[dict[RouteKey, float], np.ndarray]:
        """How many patients each route stands for in the whole log, and a factor on lengths.

        The routes come from the patients who were seen whole, but the loads must be those of all
        rows. So the counts are raked, as survey weights are, until they give each station's hours.
        """
        routes, size = self._journeys.routes, len(self.stations)
        means = np.array([lengths.mean() for lengths in self._pooled])
        kinds = np.concatenate([key[1] for key in routes])
        hours = np.concatenate(
            [
                [n.mean() for n in self._own[key]] if key in self._own else means[list(key[1])]
                for key in routes
            ]
        )
        route = np.repeat(np.arange(len(routes)), [len(key[1]) for key in routes])
        at, has_hours = self._station[kinds], self.hours > 0
        shares = sparse.vstack(
            [
                sparse.csr_array(
                    (hours / np.where(has_hours, self.hours, 1)[at], (at, route)),
                    (size, len(routes)),
                ),
                sparse.csr_array((1 / self.visits[at], (at, route)), (size, len(routes))),
            ]
        ).tocsr()
        wanted = np.concatenate([has_hours, np.ones(size)])
        counts = np.array([len(patients) for patients in routes.values()], float)
        counts *= self.visits.sum() / counts[route].sum()
        # The hours must fit; the numbers of visits should, as far as that leaves room.
        slack = np.repeat([1e-6, 1e-3], size) / counts.sum()
        pull, weights = np.zeros(2 * size), counts
        for _ in range(50):
            curvature = (shares * weights) @ shares.T + sparse.diags_array(slack)
            step = spsolve(curvature.tocsc(), wanted - shares @ weights - slack * pull)
            reach = np.abs(shares.T @ step).max()
            pull += step / max(reach, 1)
            weights = counts * np.exp(np.clip(shares.T @ pull, -3, 3))
            if reach < 1e-9:
                break
        got = (shares @ weights)[:size]
        # Where the routes cannot give a load to within half a percent, the lengths make it up.
        stretch = np.where(got > 0, np.clip(got, 0.995, 1.005) / np.maximum(got, 1e-9), 1.0)
        return dict(zip(routes, weights.tolist(), strict=True)), stretch

    def _visit(self, kind: int, lengths: np.ndarray, **labels: Any) -> Visit:
        station, phase = self._journeys.kinds[kind]
        time = _distribution(lengths * self.stretch[self._station[kind]])
        return Visit(station, time, phase=phase or None, **labels)

    def _branching(self, keys: list[RouteKey]) -> list[Visit | Delay]:
        """A step for each kind of visit, with the observed shares: the mean work is the same."""
        moves: dict[int, Counter[int]] = defaultdict(Counter)
        passing: Counter[int] = Counter()
        for key in keys:
            weight: Any = self.patients[key]
            for source, target in zip((_START, *key[1]), (*key[1], None), strict=True):
                passing[source] += weight
                if target is not None:
                    moves[source][target] += weight
        if len(passing) > limits.STEPS_IN_PATHWAY:
            raise ModelError(
                f"it has {len(passing):,} combinations of staff and code, which is more than a "
                "pathway can hold: map staff to professions, or codes to phases"
            )
        ids = {kind: f"s{number}" for number, kind in enumerate(sorted(passing))}

        def onward(source: int) -> dict[str, float]:
            # Rounded down, so that shares never add up to more than 1.
            shares = {ids[k]: moves[source][k] / passing[source] for k in sorted(moves[source])}
            return {to: math.floor(share * 1e6 + 1e-4) / 1e6 for to, share in shares.items()}

        kinds = sorted(passing)[1:]
        steps = [self._visit(k, self._pooled[k], id=ids[k], next=onward(k)) for k in kinds]
        return [Delay(0, next=onward(_START)), *steps]

    def _arrivals(
        self, name: str, keys: list[RouteKey], demand: Demand, level: float
    ) -> dict[str, Any]:
        """Poisson, unless the weekly numbers vary clearly more or less than that."""
        rate = level * sum(self.patients[key] for key in keys) / self._period.working_hours
        group = {"group": keys[0][0] or None}
        start, end = self._journeys.window
        weeks = max(int((end - start) // self._period.week), 1)
        edges = start + self._period.week * np.arange(weeks + 1)
        counts = np.histogram(self._times(keys), edges)[0]
        seen = sum(self.patients[key] for key in keys)
        if weeks >= 8 and counts.mean() >= 2:
            usual = np.ones(weeks)
            if demand.is_dated or demand.has_closed_days:
                noons = 24 * demand.days + 12 - FROM_EPOCH
                usual = np.histogram(noons, edges, weights=demand.expected(name))[0]
            usual = usual * ratio(counts.sum(), usual.sum())
            dispersion = ((counts - usual) ** 2).sum() / (weeks - 1) / counts.mean()
            chance = special.chdtr(weeks - 1, dispersion * (weeks - 1))
            if min(chance, 1 - chance) < 0.001:
                scv = rounded(np.clip(dispersion, 0.01, 1000), 2)
                gaps = Gamma(rounded(1 / rate, 5), scv=scv)
                return {"gaps": gaps, "uncertainty": uncertainty(seen, scv), **group}
        return {"rate": rounded(rate, 5), "uncertainty": uncertainty(seen, 1.0), **group}


def _minutes(hours: float) -> str:
    return f"{rounded(60 * hours, 5):.10g} min"


def _distribution(lengths: np.ndarray) -> Any:
    """A fixed time, or the likelier of a gamma and a lognormal with the same mean and spread."""
    mean, sd = float(lengths.mean()), float(lengths.std())
    if sd <= 1e-6 * mean:
        return _minutes(mean)
    scv = min((sd / mean) ** 2, 5000)
    family: Any = Gamma
    if lengths.min() > 0:
        logs, log_variance = np.log(lengths / mean), math.log1p(scv)
        gamma = (logs.mean() - 1 - math.log(scv)) / scv - math.lgamma(1 / scv)
        lognormal = -np.mean((logs + log_variance / 2) ** 2) / (2 * log_variance)
        family = (
            Lognormal if lognormal - math.log(2 * math.pi * log_variance) / 2 > gamma else Gamma
        )
    return family(_minutes(mean), sd=_minutes(mean * math.sqrt(scv)))
