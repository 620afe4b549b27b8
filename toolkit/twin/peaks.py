"""Follows the peaks of a day or a week through the hospital: a station meters them for the next."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.model.routes import Route
from toolkit.twin.fluid import Fluid
from toolkit.twin.many_servers import felt_scv
from toolkit.twin.offered import offered
from toolkit.twin.patience import staying
from toolkit.twin.periodic import Clocked, Course, course
from toolkit.twin.qna import Waits

MOST_STATIONS = 40
# A period has a multiple of this many slots, which fits hours and weekdays: more for short visits.
_SLOTS, _MOST_MULTIPLES, _SLOTS_A_VISIT = 168, 4, 3
# Each sweep sees more of what comes back round a loop. A station is followed anew if its arrivals
# have shifted by this share of a period's.
_MOST_SWEEPS, _SETTLED = 6, 0.003
_MOST_HOPS = 60
_FLAT = 0.02  # a smaller swing in the arrivals is none
_LEAST_UNIT = 0.05


@dataclass(frozen=True, eq=False)
class Peaks:
    courses: dict[int, Course] = field(default_factory=dict)  # by station, where it was followed
    reaching: np.ndarray = field(default_factory=lambda: np.zeros(0))  # steps x slots


def with_peaks(waits: Waits, network: Network, ca2: np.ndarray) -> tuple[Waits, Peaks]:
    fluid = Fluid(network).added_to(waits, network)
    if not network.period or len(network.stations) > MOST_STATIONS:
        return fluid, Peaks()
    peaks = _Follower(network, ca2).peaks()
    for at, found in peaks.courses.items():
        fluid = fluid.with_station(at, _figures(network, at, found))
    return fluid, peaks


def _figures(network: Network, at: int, found: Course) -> dict[str, float]:
    wait, lost = found.wait(found.arrivals), float(np.average(found.lost, weights=found.arrivals))
    waits, chances, abandoned = wait.values, wait.chances, 0.0
    if network.impatience[at]:
        steps = np.flatnonzero(network.step_station == at)
        stays = network.step_flow[steps] @ staying(network, steps, waits) / network.visit_rate[at]
        abandoned = (1 - lost) * chances @ (1 - stays)
        waits = np.cumsum(stays * np.diff(waits, prepend=0.0))
    mean, weights = chances @ waits, found.weights(found.arrivals)
    variance, closed = chances @ (waits - mean) ** 2, weights @ found.until_open
    closed_variance = min(weights @ (found.until_open - closed) ** 2, variance)
    return {
        "mean": max(mean - closed, 0.0),
        "variance": variance - closed_variance,
        "thesis_variance": variance - closed_variance,
        "chance": chances @ (waits > 0),
        "lost": lost,
        "abandoned": abandoned,
        "cycle_mean": min(closed, mean),
        "cycle_variance": closed_variance,
        "cycle_chance": 0.0,
    }


class _Follower:
    """A *profile* is a flow in each slot of the period, over its mean."""

    def __init__(self, network: Network, ca2: np.ndarray) -> None:
        self._network, self._ca2, self._demand = network, ca2, offered(network)
        shortest = network.mean_service[network.load > 0].min(initial=network.period)
        multiples = np.clip(
            _SLOTS_A_VISIT * network.period / shortest // _SLOTS, 1, _MOST_MULTIPLES
        )
        self._edges = np.linspace(0, network.period, _SLOTS * int(multiples) + 1)
        self._slot = float(self._edges[1])
        entering = [(route.entry_shares, self._arrivals(route)) for route in network.routes]
        self._outside = np.concatenate([np.outer(*pair) for pair in entering])
        is_booked = [bool(route.arrivals.appointments) for route in network.routes]
        self._is_booked = np.repeat(is_booked, np.diff(network.first_step))
        self._leaving = np.ones(self._outside.shape)  # each step's profile

    def peaks(self) -> Peaks:
        network, found = self._network, {}
        nearness = ratio(network.per_station(self._outside.sum(axis=1)), network.visit_rate)
        stations = [n for n in np.argsort(-nearness).tolist() if network.load[n]]
        followed = np.full((len(network.stations), len(self._edges) - 1), np.inf)
        reaching = self._reaching()
        for at in stations * _MOST_SWEEPS:
            station, own = self._clocked(at, reaching), network.step_station == at
            arriving = _profile(station.random + station.booked)
            is_flat = np.ptp(arriving) <= _FLAT and not np.ptp(station.servers)
            if not is_flat and np.abs((arriving - followed[at]).cumsum()).max() > _SETTLED * len(
                arriving
            ):
                found[at], followed[at] = course(station), arriving
                self._leaving[own] = _in_turn(reaching[own], station, found[at])
                reaching = self._reaching()
        return Peaks(found, reaching)

    def _arrivals(self, route: Route) -> np.ndarray:
        slots, booked = len(self._edges) - 1, route.arrivals.appointments
        if booked:
            repeats = np.arange(0, self._network.period * (1 - 1e-9), booked.period)
            at = (np.add.outer(repeats, booked.moments) / self._slot).round().astype(int) % slots
            means = np.tile([law.mean for law in booked.patients], len(repeats))
            return np.bincount(at.ravel(), means, slots)
        if route.cycle:
            return route.rate * np.diff(route.cycle.integral(self._edges)) / route.cycle.mean
        return np.full(slots, route.rate * self._slot)

    def _clocked(self, at: int, reaching: np.ndarray) -> Clocked:
        network, demand = self._network, self._demand
        own = network.step_station == at
        # A station's work, in visits of its mean length; teams and held servers come in step.
        visit = demand.service[at]
        scale = demand.erlangs[at] * network.open_share[at] / visit / network.load[at]
        weight = scale * network.step_moments[0] * own
        booked = (weight * self._is_booked) @ self._outside
        random = np.maximum(weight @ reaching - booked, 0.0)
        servers = np.full(len(random), demand.servers[at])
        if roster := network.rosters.get(at):
            servers = np.diff(roster.integral(self._edges)) / self._slot
            servers = np.where(np.abs(servers - servers.round()) < 1e-6, servers.round(), servers)
        if network.stations[at].overtime:  # the last shift stays on
            is_open = np.tile(servers > 0, 2)
            last_open = np.maximum.accumulate(np.arange(len(is_open)) * is_open)[len(servers) :]
            servers = servers[last_open % len(servers)]
        cs2 = float(felt_scv(demand.servers, demand.erlangs, demand.scv)[at])
        by_chance = random.sum() / (random + booked).sum()
        # The chain adds no noise for booked patients, so for them it counts only the visits'.
        unit = (by_chance * self._ca2[at] + cs2) / (1 + by_chance)
        return Clocked(
            self._slot, random, booked, servers, visit, network.room[at], network.impatience[at],
            max(unit, _LEAST_UNIT),
        )  # fmt: skip

    def _reaching(self) -> np.ndarray:
        """Steps x slots: who comes, given the profiles in which stations pass patients on."""
        network, slots = self._network, self._outside.shape[1]
        flow, is_delay = network.step_flow[:, None] * self._slot, network.step_station == NO_STATION
        leaving = flow * self._leaving
        # A delay is taken as a gamma, whose Fourier transform shifts and flattens a profile.
        mean, second = network.step_moments[:2, is_delay, None]
        scv = np.maximum(ratio(second, mean**2, 1.0) - 1, 1e-6)
        frequency = 2j * np.pi * np.fft.rfftfreq(slots, self._slot)
        transform = (1 + frequency * mean * scv) ** (-1 / scv)
        for _ in range(_MOST_HOPS):
            reaching = self._outside + network.step_links.T @ leaving
            reaching *= ratio(flow, reaching.mean(axis=1, keepdims=True))  # for those who were lost
            delayed = np.fft.irfft(np.fft.rfft(reaching[is_delay]) * transform, slots).clip(0)
            if np.allclose(delayed, leaving[is_delay], rtol=0.01, atol=1e-3 * flow.max()):
                break
            leaving[is_delay] = delayed
        return reaching


def _in_turn(reaching: np.ndarray, station: Clocked, found: Course) -> np.ndarray:
    """Steps x slots: the profiles in which a station's patients leave, in the order that they came.

    So a peak of first visits comes back as a peak of second ones, after the wait.
    """

    def so_far(amounts: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(amounts + 1e-9 * amounts.mean() + 1e-300))
        return running / running[-1]

    came, left = so_far(found.arrivals * (1 - found.lost)), so_far(found.departures)
    # By Little's law, those who left lag behind those who came by the mean stay.
    wait, period = found.wait(found.arrivals), station.slot * len(found.lost)
    left += (came - left)[1:].mean() - (wait.chances @ wait.values + station.visit) / period
    periods, within = np.divmod(left, 1)
    gone = [periods + np.interp(within, came, so_far(x * (1 - found.lost))) for x in reaching]
    return np.diff(gone) * len(found.lost)


def _profile(amounts: np.ndarray) -> np.ndarray:
    return ratio(amounts, amounts.mean(), 1.0)
