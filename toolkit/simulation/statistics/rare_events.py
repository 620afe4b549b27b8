"""What a run may have missed of the rare, large events in its model.

A run's own spread cannot show what it never met: a breakdown every five years, the far tail of a
visit's time, or a major incident. The model does say how often such *shocks* come and how large
they are, and Erlang's formula says roughly what each adds to a figure. Their number in a run is
Poisson, which bounds how far the run can fall short of the true figure. That *shortfall* is added
to the upper end of the interval. It vanishes as the run gets long enough for them.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from toolkit.model.distributions import Law
from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.model.routes import Route
from toolkit.simulation.statistics.intervals import FEW_EVENTS
from toolkit.twin.erlang import erlang_c
from toolkit.twin.losses import thinned
from toolkit.twin.offered import offered

# A shock is at least so many times the usual. An exponential time gets there twice in a billion.
_LEAST_SHOCK = 20
# So many patients at once are a crowd: fewer also come close together by chance.
_LEAST_CROWD = 5
# Sizes are classed from there up to a million times as much, in steps of √2.
_CLASS_EDGES = 2 ** np.arange(0, 20.5, 0.5)
# A class is left out if it holds less than this share of its law's second moment, as all of an
# exponential's do, or if its chance is within the rounding of a distribution function.
_NEGLIGIBLE = 1e-4
_ROUNDING = 1e-14
# Erlang's formula is only a rough guide to a shock's effect, so the shortfall gets this factor.
_SAFETY = 1.5
# A run is long enough if, at the usual risk, it misses only this share of a norm's limit.
_ALPHA = 0.05
_SLIGHT = 0.05
# Of the spare servers, so that a station that is overloaded for a limited period stays finite.
_LEAST_SPARE = 0.01


@dataclass(frozen=True)
class Shortfall:
    """Classes of shocks: how often each comes, and what it adds to a figure's area over time."""

    rates: np.ndarray
    effects: np.ndarray
    causes: np.ndarray  # in words

    def __add__(self, other: Shortfall) -> Shortfall:
        return Shortfall(
            np.concatenate([self.rates, other.rates]),
            np.concatenate([self.effects, other.effects]),
            np.concatenate([self.causes, other.causes]),
        )

    def times(self, factor: float | np.ndarray) -> Shortfall:
        return Shortfall(self.rates, self.effects * factor, self.causes)

    def bound(self, duration: float, alpha: float) -> float:
        """How far a run of this length falls short at most, but with a chance of alpha / 2.

        Cut each effect at some height. What lies above may be missed altogether. What lies below
        is a sum of bounded, positive terms, whose lower tail is no heavier than a normal's. The
        best cut gives the bound. Only the largest few shocks count: the batches show the rest.
        """
        if not self.effects.any():
            return 0.0
        largest_first = np.argsort(-self.effects)
        effects = self.effects[largest_first]
        so_far = np.minimum(np.cumsum(self.rates[largest_first]) * duration, FEW_EVENTS)
        expected = np.diff(so_far, prepend=0.0)
        cuts = np.append(effects, 0.0)
        count_above = np.append(0.0, so_far)
        total_above = np.append(0.0, np.cumsum(expected * effects))
        squares_below = np.append(np.cumsum((expected * effects**2)[::-1])[::-1], 0.0)
        missed = total_above - count_above * cuts
        spread = np.sqrt(squares_below + count_above * cuts**2)
        return _SAFETY * float((missed - special.ndtri(alpha / 2) * spread).min()) / duration

    def main_cause(self, duration: float) -> str:
        """That of the shocks which add most to what a run of this length may miss."""
        expected = self.rates * duration
        return str(self.causes[np.argmax(self.effects * np.minimum(expected, np.sqrt(expected)))])


NOTHING = Shortfall(np.zeros(0), np.zeros(0), np.zeros(0, object))


class _Shock(NamedTuple):
    """Takes so many `servers` of a station for so long, and may bring `patients` of its own."""

    station: int
    rate: float
    length: float
    servers: float
    patients: float
    cause: str


class RareEvents:
    """The shocks of one network, and their effect on each kind of figure."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._shocks = [*_long_visits(network), *_station_times(network), *_crowds(network)]
        self._columns = [np.array(column) for column in zip(*self._shocks, strict=True)]
        self._by_station: dict[tuple[int, float | None], Shortfall] = {}

    def of_station(self, at: int, within: float | None = None) -> Shortfall:
        """Of its mean wait, or of the share who are lost or wait longer than `within`."""
        if (at, within) not in self._by_station:
            is_it = np.arange(len(self._network.stations)) == at
            self._by_station[at, within] = self._at(is_it, within)
        return self._by_station[at, within]

    def of_pathway(self, index: int) -> Shortfall:
        """Of its mean time."""
        steps = np.arange(*self._network.first_step[index : index + 2])
        return self._of_waits(steps, None) + self._of_own_times(steps)

    def of_norm(self, index: int, is_of_mean: bool) -> Shortfall:
        """Of its mean, or else of its breach."""
        network = self._network
        norm = network.norms[index]
        steps = np.concatenate([network.first_step[r] + own for r, own in norm.steps.items()])
        stations = network.norm_stations[index]
        if norm.is_of_list:
            return self._of_list(steps, None if is_of_mean else norm.within, stations, norm.within)
        # Those overflow who would otherwise have had to wait.
        within = 0.0 if norm.is_of_overflow else norm.within
        found = self._of_waits(steps, None if is_of_mean else within, stations)
        return found + self._of_own_times(steps) if is_of_mean and norm.elapsed else found

    def beside_limit(self, index: int, duration: float) -> float:
        """What a run of this length may miss of a norm's figure, as a share of its limit."""
        norm = self._network.norms[index]
        return self.of_norm(index, norm.is_of_mean).bound(duration, _ALPHA) / norm.limit

    def long_enough(self, least: float, most: float) -> float:
        """The first doubling of `least` that misses little beside any norm's limit, or `most`."""
        duration = least
        for index in range(len(self._network.norms)):
            while duration < most and self.beside_limit(index, duration) > _SLIGHT:
                duration = min(2 * duration, most)
        return duration

    def _of_list(
        self, steps: np.ndarray, within: float | None, stations: np.ndarray, usual_wait: float
    ) -> Shortfall:
        """A patient weighs on a list by their wait: that of a shock, beside the `usual_wait`."""
        found = self._of_waits(steps, within, stations)
        if not self._shocks:
            return found
        lengths = self._columns[2][self._bear_on(stations)]
        return found.times(lengths / usual_wait)

    def _bear_on(self, stations: np.ndarray) -> np.ndarray:
        """Per shock. The queue of an earlier station floods the later ones once it clears."""
        return np.asarray((stations | self._network.before(stations))[self._columns[0]])

    def _of_waits(
        self, steps: np.ndarray, within: float | None, stations: np.ndarray | None = None
    ) -> Shortfall:
        """The waits at these steps, which suffer from the shocks at `stations`."""
        if not self._shocks:
            return NOTHING
        network = self._network
        flows = network.per_station(network.step_flow * _mask(steps, len(network.step_flow)))
        own = flows > 0 if stations is None else stations
        # A station's queue hits only those who come there, but each time that they do.
        patients = self._patient_rate(steps)
        visits = ratio(np.maximum(flows, np.minimum(network.visit_rate, patients)), patients, 1.0)
        # Where stations hold each other up, a small one that stalls can hit everyone.
        return self._at(own, within, np.maximum(visits, network.needs.is_coupled / network.servers))

    def _at(
        self, stations: np.ndarray, within: float | None, weights: np.ndarray | None = None
    ) -> Shortfall:
        if not self._shocks:
            return NOTHING
        chosen = self._bear_on(stations)
        at, rates, lengths, servers, patients, causes = (x[chosen] for x in self._columns)
        effects = _effects(self._network, at, lengths, servers, patients, within)
        if weights is not None:
            effects *= weights[at]
        return Shortfall(rates, effects, causes.astype(object))

    def _of_own_times(self, steps: np.ndarray) -> Shortfall:
        """A freak visit or delay is part of its own patient's time."""
        network, found = self._network, NOTHING
        speed = np.append(network.speed, 1.0)[network.step_station]
        tails = _step_tails(network.routes)
        for step in set(steps.tolist()) & tails.keys():
            sizes, shares = tails[step]
            effects = ratio(sizes / speed[step], self._patient_rate(steps))
            causes = np.full(len(sizes), "the longest visits and delays", object)
            found += Shortfall(shares * network.step_flow[step], effects, causes)
        return found

    def _patient_rate(self, steps: np.ndarray) -> float:
        network = self._network
        routes = np.unique(np.searchsorted(network.first_step, steps, "right") - 1)
        return sum(network.routes[index].rate for index in routes)


def _effects(
    network: Network,
    at: np.ndarray,
    lengths: np.ndarray,
    taken: np.ndarray,
    patients: np.ndarray,
    within: float | None,
) -> np.ndarray:
    """For as long as a shock lasts, its station is taken to be M/M/c with fewer servers."""
    demand = offered(thinned(network))
    servers, visit = demand.servers[at], demand.service[at]
    spare = np.maximum(servers - demand.erlangs[at], _LEAST_SPARE)
    can_lose = network.can_lose[at]
    # Losses relieve a queue about as much as √c spare servers would.
    spare = np.minimum(np.where(can_lose, np.maximum(spare, np.sqrt(servers)), spare), servers)
    usual_wait = visit / spare
    # However short of servers it is, the queue has only the length of the shock to build up in.
    longest_wait = usual_wait + lengths * taken / servers / 2

    def figure(missing: np.ndarray) -> np.ndarray:
        left = spare - missing
        keeps_up = left > 0
        share = erlang_c(np.where(keeps_up, servers - missing, servers), servers - spare)
        share = np.where(keeps_up, share, 1.0)
        wait = np.minimum(np.where(keeps_up, ratio(visit, left), np.inf), longest_wait)
        if within is None:
            return share * wait
        return share * np.exp(-ratio(within, wait, np.inf))

    worsening = np.maximum(figure(taken) - figure(0 * taken), 0.0)
    if within is not None:
        # At worst, all whom the missing servers would have seen are lost.
        worsening += can_lose * np.minimum(ratio(taken, demand.erlangs[at]), 1.0)
    until_cleared = lengths * np.maximum(taken / spare, 1.0)
    # A crowd's own patients count as those of so much time.
    disturbed = until_cleared + ratio(patients, demand.rate[at])
    return disturbed * worsening


def _long_visits(network: Network) -> Iterator[_Shock]:
    for step, (sizes, shares) in _step_tails(network.routes).items():
        at = int(network.step_station[step])
        if at == NO_STATION:
            continue
        cause = f"the longest visits at {network.stations[at].name!r}"
        for size, share in zip(sizes, shares, strict=True):
            rate = share * network.step_flow[step]
            yield _Shock(at, rate, size / network.speed[at], 1, 0, cause)


def _station_times(network: Network) -> Iterator[_Shock]:
    for at, station in enumerate(network.stations):
        sources = []
        if failures := station.breakdowns:
            rate = network.servers[at] / (failures.up.mean + failures.down.mean)
            sources.append((failures.down, rate, "the breakdowns"))
        if station.turnover:
            sources.append((station.turnover, network.claim_rate[at], "the longest turnovers"))
        for law, rate, what in sources:
            sizes, shares = _tail(law, network.mean_service[at])
            for size, share in zip(sizes, shares, strict=True):
                yield _Shock(at, share * rate, size, 1, 0, f"{what} at {station.name!r}")


def _crowds(network: Network) -> Iterator[_Shock]:
    """Large batches. Appointments come in every period, so no run misses them."""
    for index, route in enumerate(network.routes):
        batch = route.arrivals.batch
        if route.arrivals.appointments or not route.arrivals.companions:
            continue
        steps = _mask(np.arange(*network.first_step[index : index + 2]), len(network.step_flow))
        times = network.per_station(steps * network.step_visits * network.step_duration)
        cause = f"the largest batches of {route.name!r}"
        for size, share in zip(*_tail(batch, _LEAST_CROWD / _LEAST_SHOCK), strict=True):
            rate = share * route.rate / batch.mean
            for at in np.flatnonzero(times).tolist():
                servers = min(size, network.servers[at])
                yield _Shock(at, rate, size * times[at] / servers, servers, size, cause)


@functools.lru_cache(4)  # a search asks again for every allocation
def _step_tails(routes: tuple[Route, ...]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By step: the work that is far beyond the usual at its station, or in its pathway."""
    steps = [
        (getattr(step, "station", None) or route, law, route.rate * visits)
        for route in routes
        for step, law, visits in zip(route.steps, route.laws, route.visits, strict=True)
    ]
    totals: dict[str | Route, np.ndarray] = {}
    for place, law, flow in steps:
        totals[place] = totals.get(place, 0) + flow * np.array([law.mean, 1.0])
    for route in routes:
        totals[route] = np.array([route.visits @ [law.mean for law in route.laws], 1.0])
    tails = {n: _tail(law, float(ratio(*totals[place]))) for n, (place, law, _) in enumerate(steps)}
    return {step: tail for step, tail in tails.items() if len(tail[0])}


def _tail(law: Law, usual: float) -> tuple[np.ndarray, np.ndarray]:
    """The classes of sizes that count as shocks beside the `usual`, and the chance of each."""
    least = _LEAST_SHOCK * (usual or law.mean)
    if not law.cdf:
        is_shock = law.mean > least
        return np.array([law.mean])[[is_shock]], np.ones(int(is_shock))
    edges = least * _CLASS_EDGES
    shares = np.diff(law.cdf(edges))
    sizes = np.sqrt(edges[:-1] * edges[1:])
    counts = (shares * sizes**2 > _NEGLIGIBLE * law.second) & (shares > _ROUNDING)
    return sizes[counts], shares[counts]


def _mask(chosen: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(chosen, minlength=size) > 0
