"""The waits that rosters and peaks cause even without chance, by a fluid model of one period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.twin.qna import Waits

_POINTS = 240


class Fluid:
    """Work flows in with each pathway's cycle, as if it reached every station at once."""

    def __init__(self, network: Network) -> None:
        self._times: dict[int, np.ndarray] = {}
        self._arrived: dict[int, np.ndarray] = {}  # the share of a period's work by each time
        if not network.period:
            return
        work = network.step_flow * network.step_moments[0]
        cycles: dict[int, list] = {}
        for route, first in zip(network.routes, network.first_step, strict=False):
            for step in range(first, first + len(route.steps)) if route.cycle else ():
                cycles.setdefault(int(network.step_station[step]), []).append(
                    (route.cycle, work[step])
                )
        for index in np.flatnonzero(network.load * ~network.has_slots).tolist():
            own, roster = cycles.get(index, []), network.rosters.get(index)
            if not (own or roster):
                continue
            times = np.linspace(0, network.period, _POINTS + 1)
            if roster and len(roster.starts) * network.period / roster.period < 20 * _POINTS:
                repeats = np.arange(0, network.period * (1 - 1e-9), roster.period)
                times = np.union1d(times, (repeats[:, None] + roster.starts).ravel())
            arrived = (network.load[index] - sum(load for _, load in own)) * times
            arrived = arrived + sum(load * c.integral(times) / c.mean for c, load in own)
            self._times[index], self._arrived[index] = times, arrived / arrived[-1]

    @property
    def stations(self) -> list[int]:
        return list(self._times)

    def added_to(self, waits: Waits, network: Network) -> Waits:
        if not self._times:
            return waits
        mean, variance, chance = np.array(
            [waits.cycle_mean, waits.cycle_variance, waits.cycle_chance]
        )
        lost, abandoned = waits.lost.copy(), waits.abandoned.copy()
        for index in self._times:
            weight, wait, queue, excess = self._one_period(network, index)
            # How long each arrival would wait decides who is turned away, and who gives up.
            turned_away = excess * (queue >= network.room[index])
            lost[index] += (1 - lost[index]) * (weight @ turned_away)
            weight = weight * (1 - turned_away) / max(weight @ (1 - turned_away), 1e-300)
            if impatience := network.impatience[index]:
                gives_up = -np.expm1(-impatience * wait)
                abandoned[index] += weight @ gives_up
                abandoned[index] = min(abandoned[index], 1 - lost[index])
                wait = gives_up / impatience
            mean[index], chance[index] = weight @ wait, weight @ (wait > 0)
            variance[index] = weight @ (wait - mean[index]) ** 2
        cycle = {"cycle_mean": mean, "cycle_variance": variance, "cycle_chance": chance}
        return replace(waits, lost=lost, abandoned=abandoned, **cycle)

    def _one_period(self, network: Network, index: int) -> tuple[np.ndarray, ...]:
        """For each moment: its share of the arrivals, their wait, the patients before them, and
        the share of them that is more than the station can see.
        """
        times, roster, period = self._times[index], network.rosters.get(index), network.period
        served = roster.integral(times) if roster else network.servers[index] * times
        served = served / served[-1]
        busy = min(network.utilisation[index], 1.0)
        surplus = busy * self._arrived[index] - served
        # Lindley's recursion; with a period before it, the queue at the start is right too.
        twice = np.concatenate([surplus[:-1] - surplus[-1], surplus])
        backlog = (twice - np.minimum.accumulate(twice))[-len(times) :]
        moment, ahead = ((part[1:] + part[:-1]) / 2 for part in (times, served + backlog))
        periods, part = np.divmod(ahead + 1e-9, 1)
        wait = periods * period + np.interp(part, served + 1e-12 * times / period, times) - moment
        wait = np.where(wait > 1e-6 * period, wait, 0.0)
        queue = (backlog[1:] + backlog[:-1]) / 2 / busy * network.visit_rate[index] * period
        weight = np.diff(self._arrived[index])
        return weight, wait, queue, np.clip(ratio(np.diff(surplus), busy * weight), 0, 1)


def load_over_time(network: Network, at: int, edges: np.ndarray) -> np.ndarray:
    """The servers that the work at a station would fill, by when its patients reach the
    hospital.
    """
    own = (network.step_station == at) | (network.needs.team[[at]].toarray()[0] > 0)
    work, spans = network.per_route(network.step_load * own), np.diff(edges)
    shapes = [
        np.diff(r.cycle.integral(edges)) / r.cycle.mean if r.cycle else spans
        for r in network.routes
    ]
    return network.claimed[at] * ratio(work @ shapes, work.sum() * spans)
