"""One station through a day or a week: a birth-death chain whose rates follow the clock.

That is exact for exponential visits but for the ends of shifts (Ingolfsson et al. 2007). For other
variability, patients are counted in units of (ca² + cs²) / 2 visits, which leaves the load alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from toolkit.model.network import ratio
from toolkit.twin.patience import Distribution

_MOST_PERIODS, _SETTLED = 15, 5e-3
_FULLEST = 0.997
_MOST_STATES, _DEVIATIONS = 3000, 9
# Gauss-Hermite points for the time that the visits ahead of a patient take.
_POINTS, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
_PARTS = 84  # of a period, besides those that a change of shift or a booking cuts off


@dataclass(frozen=True, eq=False)
class Clocked:
    """What is asked of a station, and what it has, in each of the equal slots of a period."""

    slot: float
    random: np.ndarray  # mean arrivals
    booked: np.ndarray  # arrivals at the slot's start
    servers: np.ndarray
    visit: float
    room: float
    impatience: float
    unit: float  # visits that the chain counts as one


@dataclass(frozen=True, eq=False)
class Course:
    departures: np.ndarray  # in each slot, in proportion
    arrivals: np.ndarray
    lost: np.ndarray  # the share of those
    part: np.ndarray  # for each slot, the part of the period that it lies in. For each part:
    until_open: np.ndarray
    waits: np.ndarray  # some possible waits of those who are let in, had they all stayed
    chances: np.ndarray

    def weights(self, arrivals: np.ndarray) -> np.ndarray:
        """Each part's share of those who are let in, if so many come in each slot."""
        weights = np.bincount(self.part, arrivals * (1 - self.lost), len(self.until_open)) + 1e-300
        return weights / weights.sum()

    def swing(self, arrivals: np.ndarray) -> complex:
        """The first Fourier coefficient of the mean wait over the period, for these arrivals."""
        weights, means = self.weights(arrivals), (self.waits * self.chances).sum(axis=1)
        turns = np.bincount(self.part, np.arange(len(self.part))) / np.bincount(self.part)
        return complex(
            weights * (means - weights @ means) @ np.exp(2j * np.pi * turns / len(self.part))
        )

    def wait(self, arrivals: np.ndarray) -> Distribution:
        order = np.argsort(self.waits, axis=None)
        chances = self.weights(arrivals)[:, None] * self.chances
        return Distribution(self.waits.ravel()[order], chances.ravel()[order])


def course(station: Clocked) -> Course:
    chances = _occupancy(station)
    count = np.arange(chances.shape[1])
    servers = station.servers[:, None]
    ejected = _ejected(np.roll(station.servers, 1), station.servers, station.servers.max())
    departures = (chances * np.minimum(count, servers)).sum(axis=1) * station.slot / station.visit
    departures += station.unit * ejected * (chances * (count >= servers)).sum(axis=1)
    finds = _found(station, chances)
    admitted = finds * _admits(station, count)
    arrivals = finds.sum(axis=1)
    lost = 1 - ratio(admitted.sum(axis=1), arrivals, 1.0)
    begins = np.arange(len(lost)) % (len(lost) // _PARTS) == 0
    begins |= (station.booked > 0) | (np.diff(station.servers, prepend=0) != 0)
    first = np.flatnonzero(begins)
    finds = np.add.reduceat(admitted + 1e-12 * chances, first)
    middle = np.where(
        station.booked[first] > 0, first, (first + np.append(first[1:], len(lost))) / 2
    )
    waits = _waits(station, middle, finds / finds.sum(axis=1, keepdims=True), ejected)
    return Course(departures, arrivals, lost, begins.cumsum() - 1, *waits)


def _admits(station: Clocked, count: np.ndarray) -> np.ndarray:
    return np.clip(station.servers[:, None] + station.room / station.unit - count, 0, 1)


def _ejected(before: np.ndarray, after: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Visits' worth of work that is done beyond the roster, by finishing those under way."""
    busy = np.maximum(np.minimum(before, present), after)
    return busy - after - after * (special.digamma(busy + 1) - special.digamma(after + 1))


def _occupancy(station: Clocked) -> np.ndarray:
    """Slots x numbers present: the chances at each slot's end, once every period is alike."""
    unit, servers = station.unit, station.servers[:, None]
    random, booked = station.random / unit, station.booked / unit
    finishing = station.slot / station.visit / unit
    surplus = np.tile(random + booked - finishing * station.servers, 2).cumsum()
    fluid = surplus - np.minimum.accumulate(surplus)
    backlog = fluid.max() + booked.max()
    beyond_roster = _ejected(np.roll(station.servers, 1), station.servers, servers.max()).sum()
    rho = min((random + booked).sum() / (finishing * servers.sum() + beyond_roster), _FULLEST)
    queue = backlog + _DEVIATIONS * (backlog**0.5 + 1 / (1 - rho))
    count = np.arange(int(min(servers.max() + min(queue, station.room / unit) + 3, _MOST_STATES)))
    admits = _admits(station, count) * (count < count[-1])
    births = random[:, None] * admits
    deaths = finishing * np.minimum(count, servers)
    deaths = deaths + station.slot * station.impatience * np.maximum(count - servers, 0)
    diagonal, history = 1 + births + deaths, np.zeros(births.shape)
    falls = station.servers < np.roll(station.servers, 1)
    # A slow queue hardly moves in a few periods, so it starts from what even capacity would give.
    moving = (
        finishing
        * np.minimum(count[1:], servers).mean(axis=0)
        * (1 + beyond_roster / (finishing * servers.sum()))
    )
    moving += station.slot * station.impatience * np.maximum(count[1:] - servers.mean(), 0)
    coming = ((random + booked)[:, None] * admits[:, :-1]).mean(axis=0) + 1e-300
    # The booked bring no noise of their own, which halves the queue.
    logs = np.append(
        0, np.log(coming / moving).cumsum() * (1 + booked.sum() / (random + booked).sum())
    )
    is_unlimited = station.room == np.inf and not station.impatience
    chances, means = _moved(special.softmax(logs), count + is_unlimited * fluid[-1]), [0.0]
    for _ in range(_MOST_PERIODS):
        for slot in range(len(history)):
            if falls[slot]:
                gone = _ejected(station.servers[slot - 1], station.servers[slot], count)
                chances = _moved(chances, count - gone)
            if booked[slot]:
                limit = station.servers[slot] + station.room / unit
                chances = _moved(
                    chances, np.maximum(np.minimum(count + booked[slot], limit), count)
                )
            # An implicit Euler step, which stays a distribution however long the slot is.
            chances = lapack.dgtsv(-births[slot, :-1], diagonal[slot], -deaths[slot, 1:], chances)[
                3
            ]
            history[slot] = chances
        means.append(float(history.mean(axis=0) @ count))
        if len(means) > 2 and abs(means[-1] - means[-2]) < _SETTLED * means[-1]:
            break
    return history


def _moved(chances: np.ndarray, to: np.ndarray) -> np.ndarray:
    """A place between two whole numbers is shared between them."""
    size = len(chances)
    lower, part = np.divmod(np.clip(to, 0, size - 1), 1)
    at, shares = np.append(lower, lower + 1).astype(int), np.append(1 - part, part)
    return np.bincount(at, np.tile(chances, 2) * shares, size + 1)[:size]


def _found(station: Clocked, chances: np.ndarray) -> np.ndarray:
    """Slots x numbers: how many arrivals find so many ahead of them."""
    finds, count = chances * station.random[:, None], np.arange(chances.shape[1])
    for slot in np.flatnonzero(station.booked):
        size = station.booked[slot]
        gone = _ejected(station.servers[slot - 1], station.servers[slot], count)
        for ahead in np.linspace(0, max(size - 1, 0), patients := max(round(size), 1)):
            moved = _moved(chances[slot - 1], count - gone + ahead / station.unit)
            finds[slot] += size / patients * moved
    return finds


def _waits(
    station: Clocked, moments: np.ndarray, finds: np.ndarray, ejected: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A patient starts once the visits ended since, and the servers, outnumber those ahead."""
    count = np.arange(finds.shape[1])
    finishing = station.slot / station.visit / station.unit * station.servers
    periods = 2 + int(min((count[-1] + 3 * count[-1] ** 0.5) / finishing.sum(), 50))
    servers, ended, ejected = (np.tile(x, periods) for x in (station.servers, finishing, ejected))
    # At the start and at the end of every slot: how many must be gone for a start to be possible.
    gone = np.cumsum(ended + ejected)
    reach = np.where(servers > 0, np.array([gone - ended, gone]) + servers, -np.inf).T.ravel()
    clock = station.slot * ((np.arange(len(reach)) + 1) // 2)
    is_open = np.flatnonzero(servers > 0)
    until_open, waits = [], []
    for moment in moments:
        slot = int(moment)
        opens = is_open[np.searchsorted(is_open, slot)]
        needed = np.maximum(count + 1 - servers[opens], 0)
        # Wilson and Hilferty's cube makes the points those of a gamma.
        spread = np.sqrt(ratio(1, 9 * np.maximum(needed, 1)))
        ahead = needed * (1 - spread**2 + np.outer(_POINTS, spread)) ** 3
        onward = np.maximum.accumulate(reach[2 * opens :])
        start = np.interp(
            onward[0] + ahead, onward + 1e-9 * np.arange(len(onward)), clock[2 * opens :]
        )
        until_open.append(max(opens - moment, 0) * station.slot)
        waits.append((start - clock[2 * opens]).ravel() + until_open[-1])
    return np.array(until_open), np.array(waits), np.hstack([weight * finds for weight in _WEIGHTS])
