"""One station through a day or a week: a birth-death chain whose rates follow the clock.

That is exact for exponential visits but for the ends of shifts (Ingolfsson et al. 2007). For other
variability a step of the chain is not one patient. From the last free server on it is a *unit* of
about (ca² + cs²) / 2 patients, which gives the queue its right noise and leaves the load alone.
Below that it is a *group*, of the size that gives the number in service its right variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from toolkit.model.network import ratio
from toolkit.twin.clocked import Clocked, places
from toolkit.twin.crowding import Crowding
from toolkit.twin.distribution import Distribution
from toolkit.twin.overrun import capacity, under_way

_MOST_PERIODS, _SETTLED = 15, 5e-3
_FULLEST = 0.997
_MOST_STATES, _DEVIATIONS = 3000, 9
_LEAST_UNIT = 0.05  # clockwork would need endless states
# Gauss-Hermite points for the time that the visits ahead of a patient take.
_POINTS, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
_PARTS = 84  # of a period, besides those that a change of shift or a booking cuts off


@dataclass(frozen=True, eq=False)
class Course:
    arrivals: np.ndarray  # in each tick
    lost: np.ndarray  # the share of those
    part: np.ndarray  # for each tick, the part of the period that it lies in. For each part:
    moments: np.ndarray  # when its patients come, in ticks
    until_open: np.ndarray
    waits: np.ndarray  # some possible waits of those who are let in, had they all stayed
    chances: np.ndarray
    crowding: Crowding | None = None

    def weights(self, arrivals: np.ndarray) -> np.ndarray:
        """Each part's share of those who are let in, if so many come in each tick."""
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
        chances = self.weights(arrivals)[:, None] * self.chances
        is_possible = chances > 1e-16
        wait = Distribution.of_unsorted(self.waits[is_possible], chances[is_possible])
        return self.crowding.at_least(wait, arrivals) if self.crowding else wait


def course(station: Clocked) -> Course:
    chain = _Chain(station)
    chances = chain.occupancy()
    finds, admitted = chain.found(chances)
    arrivals = station.random + station.booked
    lost = 1 - ratio(admitted.sum(axis=1), finds.sum(axis=1), 1.0)
    begins = np.arange(len(lost)) % (len(lost) // _PARTS) == 0
    begins |= (station.booked > 0) | (station.servers != np.roll(station.servers, 1))
    first = np.flatnonzero(begins)
    finds = np.add.reduceat(admitted + 1e-12 * chances, first)
    middle = (first + np.append(first[1:], len(lost))) / 2
    moments = np.where(station.booked[first] > 0, first, middle)
    until_open, waits = chain.waits(moments)
    finds /= finds.sum(axis=1, keepdims=True)
    of_waits = np.hstack([weight * finds for weight in _WEIGHTS])
    return Course(arrivals, lost, begins.cumsum() - 1, moments, until_open, waits, of_waits)


class _Chain:
    """Arrays run over the ticks of a period, then over the chain's states."""

    def __init__(self, station: Clocked) -> None:
        self._station = station
        self._arrivals = station.random + station.booked
        self._capacity = capacity(station)
        servers = station.servers

        # The chain adds no noise for booked patients, nor for visits that end with their shift.
        by_chance = station.random.sum() / self._arrivals.sum()
        within_shifts = self._capacity.within_shifts
        variability = by_chance * station.arrival_scv + within_shifts * station.visit_scv
        self._noise = max(by_chance + within_shifts, _LEAST_UNIT)
        self._unit = max(variability / self._noise, _LEAST_UNIT)
        group = station.peakedness * 2 / (1 + by_chance)

        # With every server busy and no queue: the state, and the patients that it stands for.
        last = np.minimum(servers, 1)
        but_last = servers - last
        self._full_state = but_last / group + last
        self._full = but_last + last * self._unit

        # Visits end within the shifts at the pace that makes up the station's whole capacity.
        self._under_way = np.minimum(self._full, servers)  # however large a unit is
        at_ends = under_way(np.roll(self._under_way, 1), self._under_way, np.inf)
        self._ejected = self._capacity.finished * at_ends
        visits = self._capacity.visits
        self._pace = max(visits - self._ejected.sum(), 1e-9 * visits) / servers.sum()

        surplus = np.tile(self._arrivals - self._pace * servers - self._ejected, 2).cumsum()
        self._fluid = (surplus - np.minimum.accumulate(surplus)) / self._unit
        self._room = station.room / self._unit
        self._states = np.arange(self._states_needed())
        in_groups = np.minimum(self._states * group, but_last[:, None])
        in_units = self._states - in_groups / group
        self._patients = in_groups + self._unit * in_units
        self._busy = in_groups + np.minimum(in_units, last[:, None])
        self._admits = np.clip(self._full_state[:, None] + self._room - self._states, 0, 1)

    def _states_needed(self) -> int:
        station = self._station
        utilisation = min(self._arrivals.sum() / self._capacity.visits, _FULLEST)
        backlog = self._fluid.max() + (station.booked.max() + station.companions) / self._unit
        queue = backlog + _DEVIATIONS * (backlog**0.5 + 1 / (1 - utilisation))
        in_service = self._full_state.max()
        if np.ptp(station.servers):  # patients whose servers leave are then counted in units
            in_service = max(in_service, self._full.max() / self._unit)
        return int(min(in_service + min(queue, self._room) + 3, _MOST_STATES))

    def occupancy(self) -> np.ndarray:
        """The chances at each tick's end, once every period is alike."""
        station = self._station
        steps = np.diff(self._patients, axis=1)
        queue = np.maximum(self._patients - self._full[:, None], 0)
        leaving = self._pace * self._busy + station.tick * station.impatience * queue
        births = station.random[:, None] * self._admits[:, :-1] / steps
        deaths = leaving[:, 1:] / steps
        diagonal = 1 + np.pad(births, ((0, 0), (0, 1))) + np.pad(deaths, ((0, 0), (1, 0)))
        changes = station.servers != np.roll(station.servers, 1)
        chances = self._first_guess(leaving)
        history = np.zeros(diagonal.shape)
        means = [0.0]
        for _ in range(_MOST_PERIODS):
            for tick in range(len(history)):
                if changes[tick]:
                    chances = self._after_change(chances, tick)
                if station.booked[tick]:
                    limit = np.maximum(self._full_state[tick] + self._room, self._states)
                    booked = self._state(self._patients[tick] + station.booked[tick], tick)
                    chances = _moved(chances, np.minimum(booked, limit))
                # An implicit Euler step, which stays a distribution however long the tick is.
                chances = lapack.dgtsv(-births[tick], diagonal[tick], -deaths[tick], chances)[3]
                history[tick] = chances
            means.append(float(history.mean(axis=0) @ self._states))
            if len(means) > 2 and abs(means[-1] - means[-2]) < _SETTLED * means[-1]:
                break
        return history

    def _first_guess(self, leaving: np.ndarray) -> np.ndarray:
        """A slow queue hardly moves in a few periods, so it starts from what even capacity would
        give.
        """
        station = self._station
        busy = ratio(self._busy.sum(axis=0), station.servers.sum())
        going = leaving.sum(axis=0) + self._ejected.sum() * busy
        coming = self._arrivals @ self._admits + 1e-300
        # A queue's length is in proportion to its noise, which is 2 if all is by chance.
        logs = np.append(0, np.log(coming[:-1] / going[1:]).cumsum() * 2 / self._noise)
        is_unlimited = station.room == np.inf and not station.impatience
        return _moved(special.softmax(logs), self._states + is_unlimited * self._fluid[-1])

    def _state(self, patients: np.ndarray, tick: int) -> np.ndarray:
        return np.interp(patients, self._patients[tick], self._states)

    def _after_change(self, chances: np.ndarray, tick: int) -> np.ndarray:
        """From the end of the tick before to the start of this one, with its own servers."""
        patients = self._patients[tick - 1]
        at_end = under_way(self._under_way[tick - 1], self._under_way[tick], patients)
        gone = self._capacity.finished * at_end
        return _moved(chances, self._state(patients - gone, tick))

    def found(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many arrivals find each state, companions included; and how many are let in."""
        station = self._station
        finds = chances * station.random[:, None]
        for tick in np.flatnonzero(station.random * station.companions).tolist():
            finds[tick] = self._behind(finds[tick], station.companions, tick)
        for tick in np.flatnonzero(station.booked).tolist():
            size = station.booked[tick]
            before = self._after_change(chances[tick - 1], tick)
            finds[tick] += size * self._behind(before, size - 1, tick)
        return finds, finds * self._admits

    def _behind(self, chances: np.ndarray, others: float, tick: int) -> np.ndarray:
        """What a patient finds who comes with so many others, in any place among them."""
        ahead = places(others)[:, None]
        return _moved(chances / len(ahead), self._state(self._patients[tick] + ahead, tick))

    def waits(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of these moments: the time until the station opens, and the waits by state.

        A patient starts once the visits ended since, and the servers, outnumber those ahead.
        """
        station = self._station
        ended = self._pace * station.servers / self._unit  # all in units
        ejected = self._ejected / self._unit
        most = self._patients.max() / self._unit
        periods = 2 + int(min((most + 3 * most**0.5) / (ended + ejected).sum(), 50))
        full = np.tile(self._full / self._unit, periods)
        gone = np.tile(ended + ejected, periods).cumsum()
        # At the start and at the end of every tick: how many may be ahead for a start by then.
        limits = np.array([gone - np.tile(ended, periods), gone]) + full
        reach = np.where(full > 0, limits, -np.inf).T.ravel()
        clock = station.tick * ((np.arange(len(reach)) + 1) // 2)
        is_open = np.flatnonzero(full > 0)
        until_open, waits = [], []
        for moment in moments:
            tick = int(moment)
            opens = is_open[np.searchsorted(is_open, tick)]
            needed = np.maximum(self._patients[tick] / self._unit + 1 - full[opens], 0)
            needed[needed < 1e-9] = 0
            # Wilson and Hilferty's cube makes the points those of a gamma.
            spread = np.sqrt(ratio(self._capacity.within_shifts, 9 * np.maximum(needed, 1)))
            ahead = needed * (1 - spread**2 + np.outer(_POINTS, spread)) ** 3
            onward = np.maximum.accumulate(reach[2 * opens :])
            # A hair less, since whoever can start just as the doors close has started before.
            start = np.interp(
                onward[0] + ahead * (1 - 1e-9),
                onward + 1e-12 * np.arange(len(onward)),
                clock[2 * opens :],
            )
            until_open.append(max(opens - moment, 0) * station.tick)
            waits.append((start - clock[2 * opens]).ravel() + until_open[-1])
        return np.array(until_open), np.array(waits)


def _moved(chances: np.ndarray, to: np.ndarray) -> np.ndarray:
    """A place between two whole numbers is shared between them. Several rows of `to` add up."""
    size = len(chances)
    lower, part = np.divmod(np.clip(to, 0, size - 1), 1)
    at = lower.astype(int).ravel()
    upward = np.bincount(at, (chances * part).ravel(), size)
    moved = np.bincount(at, (chances * (1 - part)).ravel(), size)
    moved[1:] += upward[:-1]
    return moved
