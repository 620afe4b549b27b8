"""The waits for a diary's slots.

A patient finds ahead of them those who were left over at the last moment, and those who have come
since. They start at the first moment by which the places outnumber those. `left_over` gives the
first of the two numbers, and the period is cut into short *cells* for the second. That is exact if
patients come at random, in one priority, and stay. Where they can be turned away or give up, the
diary is taken as one even server, and the time until the next moment is added.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from toolkit.model.cycles import Cycle, common_period
from toolkit.model.diary import Diary
from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.twin.distribution import Distribution
from toolkit.twin.left_over import LeftOver, left_over, most_arrivals
from toolkit.twin.patience import staying

# Means and a norm's breach are exact with any number. This many make the rest of the shape smooth.
_CELLS = 256
# Of a wait's distribution, which then takes some 50 ms. That covers a diary that is 99% full.
_MOST_VALUES = 500_000
# A wait is followed until its chance is e to minus this power, and one that is cut short counts as
# exact if it leaves out less than this share.
_DEPTH = 25
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class DiaryWaits:
    """By step: the whole wait, and the first two moments of the time until there are places."""

    shapes: dict[int, Distribution]
    until_open: dict[int, np.ndarray]
    figures: dict[str, float]  # of the station, by their names in `Waits`
    is_exact: bool


def figures_between_moments(network: Network, at: int) -> dict[str, float]:
    """The wait for the next moment with places, by its names in `Waits`."""
    diary = _open_moments(network, at)
    mean = (diary.gaps**2).sum() / (2 * diary.period)
    square = (diary.gaps**3).sum() / (3 * diary.period)
    return {"cycle_mean": mean, "cycle_variance": square - mean**2, "cycle_chance": 1.0}


def missed_between_moments(network: Network, at: int) -> tuple[float, float]:
    """The shares who are turned away and who give up, however many places a moment has."""
    diary = _open_moments(network, at)
    coming = network.visit_rate[at] * diary.gaps
    turned_away = 1 - np.minimum(coming, network.room[at]).sum() / coming.sum()
    times = (np.arange(_CELLS) + 0.5) / _CELLS * diary.period
    following = np.append(diary.moments, diary.moments[0] + diary.period)
    waits = following[np.searchsorted(following, times)] - times
    steps = np.flatnonzero(network.step_station == at)
    stays = network.step_flow[steps] @ staying(network, steps, waits).mean(axis=1)
    return turned_away, (1 - turned_away) * (1 - stays / network.visit_rate[at])


def diary_waits(network: Network, at: int) -> DiaryWaits:
    """Of a diary that keeps up with its patients, who all stay."""
    steps = np.flatnonzero((network.step_station == at) & (network.step_flow > 0)).tolist()
    cycles = {step: _cycle_at(network, step) for step in steps}
    stated = _open_moments(network, at)
    diary = _over_common_period(stated, set(filter(None, cycles.values())))
    edges = _cell_edges(network, diary, set(filter(None, cycles.values())))
    # Steps with one cycle, or with none, have the same waits.
    coming = dict.fromkeys(cycles.values(), np.zeros(len(edges) - 1))
    for step, cycle in cycles.items():
        time = cycle.integral(edges) / cycle.mean if cycle else edges
        coming[cycle] = coming[cycle] + network.step_flow[step] * np.diff(time)
    arrivals = np.sum(list(coming.values()), axis=0)
    # Places that are a mean over dated changes are made whole, at the same utilisation.
    places = np.ceil(diary.places).astype(int)
    arrivals *= places.sum() / diary.places.sum()
    waits, chances, is_whole = _by_cell(diary.with_places(places), edges, arrivals)

    def shape(weights: np.ndarray) -> Distribution:
        return Distribution.of_unsorted(waits, chances * (weights / weights.sum())[:, None])

    def until_open(weights: np.ndarray) -> np.ndarray:
        return np.asarray(np.average(waits[:, [0]] ** [1, 2], axis=0, weights=weights))

    shapes = {cycle: shape(weights) for cycle, weights in coming.items()}
    return DiaryWaits(
        shapes={step: shapes[cycle] for step, cycle in cycles.items()},
        until_open={step: until_open(coming[cycle]) for step, cycle in cycles.items()},
        figures=_figures(
            waits, chances * (arrivals / arrivals.sum())[:, None], until_open(arrivals)
        ),
        is_exact=is_whole
        and bool((places == diary.places).all())
        and all(_divides(cycle.period, diary.period) for cycle in coming if cycle)
        and comes_at_random(network)[at],
    )


def comes_at_random(network: Network) -> np.ndarray:
    """Per station: whether its patients are a Poisson stream, in one priority, who all stay.

    Delays on the way keep a steady stream so, but they shift a cycle.
    """
    is_delay = network.step_station == NO_STATION
    sizes = np.diff(network.first_step)
    is_poisson = np.repeat([route.arrivals.is_poisson for route in network.routes], sizes)
    has_cycle = np.repeat([bool(route.cycle) for route in network.routes], sizes)
    is_disturbed = network.steps_after(~is_delay) | has_cycle & network.steps_after(is_delay)
    is_otherwise = (is_disturbed | ~is_poisson) & (network.step_flow > 0)
    has_one_priority = np.bincount(network.queue_station) == 1
    return (network.per_station(is_otherwise) == 0) & has_one_priority & ~network.can_lose


def _open_moments(network: Network, at: int) -> Diary:
    diary = network.stations[at].slots
    assert diary
    is_open = (diary.places > 0) | (not diary.places.any())
    return replace(diary, moments=diary.moments[is_open], places=diary.places[is_open])


def _cycle_at(network: Network, step: int) -> Cycle | None:
    """Only those who come straight from outside are taken to keep their pathway's cycle."""
    index = int(np.searchsorted(network.first_step, step, "right")) - 1
    route = network.routes[index]
    return route.cycle if step - network.first_step[index] in dict(route.entry) else None


def _divides(part: float, whole: float) -> bool:
    return math.isclose(whole / part, round(whole / part))


def _over_common_period(diary: Diary, cycles: set[Cycle]) -> Diary:
    period = common_period({diary.period, *(cycle.period for cycle in cycles)})
    repeats = round(period / diary.period)
    if repeats * len(diary.moments) > _CELLS:
        return diary
    return replace(
        diary,
        period=repeats * diary.period,
        moments=np.add.outer(np.arange(repeats) * diary.period, diary.moments).ravel(),
        places=np.tile(diary.places, repeats),
    )


def _cell_edges(network: Network, diary: Diary, cycles: set[Cycle]) -> np.ndarray:
    """Over one period that ends with the last moment.

    Within a cell no rate changes, and all who start at one moment are on one side of each target.
    """
    period = diary.period
    targets = [0.0, *(norm.within for norm in network.norms if math.isfinite(norm.within))]
    times = [np.arange(_CELLS) / _CELLS * period, np.subtract.outer(diary.moments, targets).ravel()]
    for cycle in cycles:
        turns = np.arange(min(math.ceil(period / cycle.period), _CELLS)) * cycle.period
        times.append(np.add.outer(turns, cycle.starts).ravel())
    before_last = (diary.moments[-1] - np.concatenate(times)) % period
    return np.asarray(diary.moments[-1] - np.unique(np.append(before_last, period))[::-1])


def _by_cell(
    diary: Diary, edges: np.ndarray, arrivals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Cells x the moments that follow: the wait and its chance. And whether none was cut short."""
    count = len(diary.moments)
    middles = (edges[:-1] + edges[1:]) / 2
    next_moment = np.minimum(np.searchsorted(diary.moments, middles), count - 1)
    per_moment = np.bincount(next_moment, arrivals, count)
    left = left_over(per_moment, diary.places)
    most_ahead = left.chances.shape[1] + most_arrivals(per_moment.max()) + _DEPTH / left.decay
    needed = count * (math.ceil(most_ahead / diary.places.sum()) + 1)
    followed = min(needed, max(_MOST_VALUES // len(middles), 2))
    waits, chances = np.zeros((2, len(middles), followed + 1))
    for moment in range(count):
        cells = next_moment == moment
        periods, later = np.divmod(moment + np.arange(followed), count)
        starts = diary.moments[later] + periods * diary.period
        # Whoever is left after all these waits on for the mean of what remains.
        starts = np.append(starts, starts[-1] + 1 / (left.decay * diary.rate))
        waits[cells] = starts - middles[cells, None]
        passed_over = _passed_over(left, moment, arrivals[cells], diary.places[later].cumsum())
        chances[cells] = -np.diff(passed_over, prepend=1, append=0)
    is_whole = left.has_settled and chances[:, -1].max() < _NEGLIGIBLE
    return np.maximum(waits, 0), np.maximum(chances, 0), bool(is_whole)


def _passed_over(
    left: LeftOver, moment: int, arrivals: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Cells x `places`: the chance that a patient of that cell has at least so many ahead.

    `arrivals` are those of the cells that lead up to the moment.
    """
    so_far = np.append(0, arrivals.cumsum())
    since = np.arange(most_arrivals(so_far[-1]))
    # The Poisson chance of so many since the last moment, integrated over the cell.
    in_cell = np.maximum(np.diff(special.gammainc(since + 1, so_far[:, None]), axis=0), 0)
    in_cell = ratio(in_cell, in_cell.sum(axis=1, keepdims=True))
    return np.asarray(in_cell @ left.at_least(moment - 1, places - since[:, None]))


def _figures(waits: np.ndarray, chances: np.ndarray, until_open: np.ndarray) -> dict[str, float]:
    mean = (chances * waits).sum()
    variance = (chances * (waits - mean) ** 2).sum()
    closed_variance = min(until_open[1] - until_open[0] ** 2, variance)
    return {
        "mean": max(mean - until_open[0], 0.0),
        "variance": variance - closed_variance,
        "thesis_variance": variance - closed_variance,
        "chance": chances[:, 1:].sum(),
        "cycle_mean": until_open[0],
        "cycle_variance": closed_variance,
        "cycle_chance": 1.0,
    }
