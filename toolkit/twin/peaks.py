"""Follows the peaks of a day or a week through the hospital: a station meters them for the next.

Each station in turn gets the arrivals that reach it in each tick of the period, and `periodic`
gives their waits. They start after those waits, and go on after their own visit's time. Sweeps over
the stations are repeated until the arrivals no longer shift.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from toolkit.model.diary import Diary
from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.model.routes import Route
from toolkit.twin.bunches import Bunches, per_visit
from toolkit.twin.clocked import Clocked
from toolkit.twin.crowding import crowding, never_queues
from toolkit.twin.distribution import step_laws, tabulated, visit_lengths
from toolkit.twin.fluid import Fluid
from toolkit.twin.many_servers import felt_scv
from toolkit.twin.offered import offered
from toolkit.twin.patience import staying
from toolkit.twin.periodic import Course, course
from toolkit.twin.qna import Waits
from toolkit.twin.ticks import bookings, followed_period, ticks_in_period

MOST_STATIONS = 40
# Each sweep sees more of what comes back round a loop. A station is followed anew if its arrivals
# have shifted by this share of a period's.
_MOST_SWEEPS, _SETTLED = 6, 0.003
_MOST_HOPS = 60
_FLAT = 0.02  # a smaller swing in the arrivals is none


@dataclass(frozen=True, eq=False)
class Peaks:
    courses: dict[int, Course] = field(default_factory=dict)  # by station, where it was followed
    reaching: np.ndarray = field(default_factory=lambda: np.zeros(0))  # steps x ticks
    # Per step, of those who come at random. The profiles show who is booked together.
    companions: np.ndarray = field(default_factory=lambda: np.zeros(0))


def with_peaks(
    waits: Waits, network: Network, ca2: np.ndarray, bunches: Bunches
) -> tuple[Waits, Peaks]:
    fluid = Fluid(network).added_to(waits, network)
    if not followed_period(network) or len(network.stations) > MOST_STATIONS:
        return fluid, Peaks()
    peaks = _Follower(network, ca2, bunches).peaks()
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
    """A *profile* is a flow in each tick of the period, over its mean."""

    def __init__(self, network: Network, ca2: np.ndarray, bunches: Bunches) -> None:
        self._network = network
        self._ca2 = ca2
        self._demand = offered(network)
        ticks = ticks_in_period(network)
        self._edges = np.linspace(0, followed_period(network), ticks + 1)
        self._tick = float(self._edges[1])
        booked = [bookings(network, index, ticks) for index in range(len(network.routes))]
        is_booked = [amounts.any() for amounts in booked]
        entering = [
            np.outer(route.entry_shares, amounts if amounts.any() else self._at_random(route))
            for route, amounts in zip(network.routes, booked, strict=True)
        ]
        self._outside = np.concatenate(entering)
        self._is_booked = np.repeat(is_booked, np.diff(network.first_step))
        self._starting = np.ones(self._outside.shape)  # each step's profile
        for at, station in enumerate(network.stations):
            if diary := station.slots:
                self._starting[network.step_station == at] = self._profile_of(diary)
        self._lasting = self._durations()
        self._step_companions = bunches.step_companions * ~self._is_booked
        self._companions = per_visit(network, self._step_companions)
        self._peakedness = bunches.peakedness

    def peaks(self) -> Peaks:
        network, found = self._network, {}
        nearness = ratio(network.per_station(self._outside.sum(axis=1)), network.visit_rate)
        is_followed = (network.load > 0) & ~network.has_slots
        stations = [n for n in np.argsort(-nearness).tolist() if is_followed[n]]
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
                for step in np.flatnonzero(own).tolist():
                    self._starting[step] = self._starts(step, reaching[step], found[at])
                reaching = self._reaching()
        courses = {at: self._with_crowding(at, found[at], reaching) for at in found}
        return Peaks(courses, reaching, self._step_companions)

    def _starts(self, step: int, arrivals: np.ndarray, found: Course) -> np.ndarray:
        """The profile in which a step's patients start. So a peak of first visits comes back as a
        peak of second ones, after the wait.
        """
        chances = found.chances
        if self._network.step_impatience[step]:
            chances = chances * staying(self._network, np.array([step]), found.waits)[0]
        admitted = arrivals * (1 - found.lost)
        at_once = (chances * (found.waits == 0)).sum(axis=1)
        later = np.bincount(found.part, admitted)[:, None] * chances * (found.waits > 0)
        starts = found.moments[:, None] + found.waits / self._tick
        return _profile(admitted * at_once[found.part] + _in_ticks(starts, later, len(arrivals)))

    def _with_crowding(self, at: int, found: Course, reaching: np.ndarray) -> Course:
        """The bound is for several servers, and for patients who all stay."""
        station = self._clocked(at, reaching)
        if station.servers.max() <= 1 or self._network.can_lose[at]:
            return found
        bound = crowding(station)
        if never_queues(station, bound):
            return replace(found, waits=np.zeros(found.waits.shape))
        return replace(found, crowding=bound)

    def _durations(self) -> np.ndarray:
        """Steps x frequencies: the transform of each step's time, which shifts and flattens a
        profile.
        """
        network = self._network
        ticks = self._outside.shape[1]
        speeds = np.append(network.speed, 1.0)[network.step_station]
        times = [
            tabulated(law).scaled(1 / v) for law, v in zip(step_laws(network), speeds, strict=True)
        ]
        return np.fft.rfft([_in_ticks(t.values / self._tick, t.chances, ticks) for t in times])

    def _profile_of(self, diary: Diary) -> np.ndarray:
        """As if each moment used the same share of its places."""
        ticks = len(self._edges) - 1
        turns = np.arange(min(round(self._edges[-1] / diary.period), ticks)) * diary.period
        moments = np.add.outer(turns, diary.moments) / self._tick
        return _profile(_in_ticks(moments, np.tile(diary.places, len(turns)), ticks))

    def _at_random(self, route: Route) -> np.ndarray:
        ticks = len(self._edges) - 1
        if route.cycle:
            return route.rate * np.diff(route.cycle.integral(self._edges)) / route.cycle.mean
        return np.full(ticks, route.rate * self._tick)

    def _clocked(self, at: int, reaching: np.ndarray) -> Clocked:
        network, demand = self._network, self._demand
        own = network.step_station == at
        # A station's work, in visits of its mean length; teams and held servers come in step.
        visit = demand.service[at] * network.open_share[at]
        scale = demand.erlangs[at] * network.open_share[at] / visit / network.load[at]
        weight = scale * network.step_moments[0] * own
        booked = (weight * self._is_booked) @ self._outside
        random = np.maximum(weight @ reaching - booked, 0.0)
        servers = np.full(len(random), demand.servers[at])
        if roster := network.rosters.get(at):
            servers = np.diff(roster.integral(self._edges)) / self._tick
            servers = np.where(np.abs(servers - servers.round()) < 1e-6, servers.round(), servers)
        if network.stations[at].overtime:  # the last shift stays on
            is_open = np.tile(servers > 0, 2)
            last_open = np.maximum.accumulate(np.arange(len(is_open)) * is_open)[len(servers) :]
            servers = servers[last_open % len(servers)]
        return Clocked(
            tick=self._tick,
            random=random,
            booked=booked,
            companions=self._companions[at],
            servers=servers,
            lengths=visit_lengths(network, at, visit),
            room=network.room[at],
            impatience=network.impatience[at],
            arrival_scv=self._ca2[at],
            visit_scv=float(felt_scv(demand.servers, demand.erlangs, demand.scv)[at]),
            peakedness=self._peakedness[at],
        )

    def _reaching(self) -> np.ndarray:
        """Steps x ticks: who comes, given the profiles in which stations pass patients on."""
        network, ticks = self._network, self._outside.shape[1]
        flow, is_delay = network.step_flow[:, None] * self._tick, network.step_station == NO_STATION

        def ending(starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
            return np.fft.irfft(np.fft.rfft(starts[steps]) * self._lasting[steps], ticks).clip(0)

        leaving = ending(flow * self._starting, np.arange(len(flow)))
        for _ in range(_MOST_HOPS):
            reaching = self._outside + network.step_links.T @ leaving
            reaching *= ratio(flow, reaching.mean(axis=1, keepdims=True))  # for those who were lost
            delayed = ending(reaching, is_delay)
            if np.allclose(delayed, leaving[is_delay], rtol=0.01, atol=1e-3 * flow.max()):
                break
            leaving[is_delay] = delayed
        return reaching


def _in_ticks(moments: np.ndarray, amounts: np.ndarray, ticks: int) -> np.ndarray:
    """Adds up by tick of the period. A moment between two ticks is shared between them."""
    earlier, part = np.divmod(moments.ravel(), 1)
    at = (earlier % ticks).astype(int)
    shared = np.bincount(at, amounts.ravel() * part, ticks)
    return np.bincount(at, amounts.ravel(), ticks) - shared + np.roll(shared, 1)


def _profile(amounts: np.ndarray) -> np.ndarray:
    return ratio(amounts, amounts.mean(), 1.0)
