"""The least that patients wait at a station with several servers, from who is still there.

Imagine servers enough for all. The number who came before a patient, and are still being seen some
time after that patient came, then has a mean and a variance that follow exactly from the arrivals
and the distribution of a visit (as in the infinite-server queue). If that number fills the real
servers, the patient is still waiting by then. If it fills them twice over, the patient waits for
another round, of the shortest visit at least, and so on. That is a lower bound. It is close where a
queue comes from bookings or a batch, and there formulas that know a visit by its mean and variance
are furthest off.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.model.network import ratio
from toolkit.twin.clocked import Clocked, places
from toolkit.twin.distribution import Distribution

# The waits that are tried, as shares of the longest. They lie closer where waits are short.
_WAITS = np.linspace(0, 1, 41) ** 2
_LONG_VISIT = 0.01  # the share of the work that is left by then
_ROUNDS = 3  # a longer queue forgets how it began, and the chain in `periodic` has it right
_SHORTEST_ROUND = 0.2  # of a mean visit: shorter ones would add little
_PERIODS = 4  # for which earlier arrivals are told apart by the hour at which they came
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Crowding:
    waits: np.ndarray
    still_waiting: np.ndarray  # ticks x waits: the share of the tick's arrivals

    def at_least(self, wait: Distribution, arrivals: np.ndarray) -> Distribution:
        """`wait`, made longer wherever it is below the bound, if so many come in each tick."""
        bound = np.minimum.accumulate(ratio(arrivals @ self.still_waiting, arrivals.sum()))
        middles = (self.waits[1:] + self.waits[:-1]) / 2
        least = Distribution(np.append(0, middles), -np.diff([1, *bound[:-1], 0]))
        values = np.union1d(wait.values, least.values)
        beyond = np.maximum(wait.beyond(values), least.beyond(values))
        return Distribution(values, -np.diff(beyond, append=0.0))


def crowding(station: Clocked) -> Crowding:
    visit = station.lengths
    shortest = visit.values[0]
    long = visit.values[np.argmax(visit.excess(visit.values) <= _LONG_VISIT * visit.mean)]
    rounds = _ROUNDS if shortest >= _SHORTEST_ROUND * visit.mean else 1
    # A hair later, so that a visit which ends at that very moment has ended.
    waits = (long + (rounds - 1) * shortest) * (_WAITS + 1e-9)
    bounds = [
        _outnumber(station, (1 + before) * station.servers.max(), waits - before * shortest)
        for before in range(rounds)
    ]
    return Crowding(waits, np.max(bounds, axis=0))


def never_queues(station: Clocked, bound: Crowding) -> bool:
    """Whether nothing is left to chance, and the bookings fit. Then the bound of 0 is exact."""
    is_clockwork = not station.random.any() and station.arrival_scv < _NEGLIGIBLE
    is_fixed = len(station.lengths.values) == 1 and not np.ptp(station.servers)
    return is_clockwork and is_fixed and bound.still_waiting.max() < _NEGLIGIBLE


def _outnumber(station: Clocked, servers: float, waits: np.ndarray) -> np.ndarray:
    """Ticks x waits: the share of arrivals with at least `servers` still there ahead of them."""
    stays = station.lengths.beyond(waits)
    mean = _still_there(station, station.lengths, waits)
    pairs = _still_there(station, station.lengths.shorter_of_two(), waits)
    beyond_poisson = min(station.arrival_scv - 1, station.companions)
    variance = mean + beyond_poisson * pairs

    def among(others: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        ahead = places(others)[:, None, None] * stays
        return _reaches(servers, mean + ahead, variance + ahead * (1 - stays)).mean(axis=0)

    arrivals = station.random + station.booked
    waiting = np.zeros(mean.shape)
    ticks = np.flatnonzero(station.random > _NEGLIGIBLE * arrivals.max())
    shares = among(station.companions, mean[ticks], variance[ticks])
    waiting[ticks] = station.random[ticks, None] * shares
    for tick in np.flatnonzero(station.booked).tolist():
        size = station.booked[tick]
        # The counts hold the patient's whole booking, of which only a part is ahead.
        own_mean = size * stays
        own_variance = own_mean * (1 + beyond_poisson * stays)
        shares = among(size - 1, mean[tick] - own_mean, variance[tick] - own_variance)
        waiting[tick] += size * shares[0]
    return ratio(waiting, arrivals[:, None])


def _still_there(station: Clocked, visit: Distribution, waits: np.ndarray) -> np.ndarray:
    """Ticks x waits: how many of those who came up to that tick are there after that wait."""
    ticks = len(station.random)
    ago = station.tick * np.arange(_PERIODS * ticks)[:, None]
    left = visit.excess(np.vstack([0, ago + station.tick / 2]) + waits)
    of_random = -np.diff(left, axis=0) / station.tick
    of_booked = visit.beyond(ago + waits)
    number = (station.random + station.booked).mean() / station.tick * left[-1]
    for arrivals, stays in ((station.random, of_random), (station.booked, of_booked)):
        by_tick = stays.reshape(_PERIODS, ticks, -1).sum(axis=0)
        transform = np.fft.rfft(arrivals)[:, None] * np.fft.rfft(by_tick, axis=0)
        number = number + np.fft.irfft(transform, ticks, axis=0)
    return number


def _reaches(servers: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The chance that a count is `servers` or more. It is taken to be binomial or negative
    binomial, whichever has that mean and variance.
    """
    mean = np.maximum(mean, 1e-12)
    dispersion = np.maximum(variance / mean, 1e-9)
    # At exactly 1 it is Poisson, which both of them approach.
    gap = np.maximum(np.abs(dispersion - 1), _NEGLIGIBLE)
    size = mean / gap
    is_binomial = dispersion < 1
    shape = np.where(is_binomial, size - servers + 1, size)
    share = np.where(is_binomial, gap, gap / (1 + gap))
    return special.betainc(servers, np.maximum(shape, _NEGLIGIBLE), share) * (shape > _NEGLIGIBLE)
