"""The moments at which a pathway's patients arrive."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.routes import Route
from toolkit.simulation.demand.pool import Source
from toolkit.simulation.demand.seed import Seed


def arrivals(route: Route, seed: Seed, start: float, size: int) -> Source:
    """One time for each patient, in order, and then infinity. They are made `size` at a time."""
    pieces, left = _pieces(route, seed, start, size), np.full(route.backlog, start)

    def draw(count: int) -> np.ndarray:
        nonlocal left
        while len(left) < count:
            left = np.concatenate([left, next(pieces)]) if len(left) else next(pieces)
        times, left = left[:count], left[count:]
        return times

    return Source(draw)


def _pieces(route: Route, seed: Seed, start: float, size: int) -> Iterator[np.ndarray]:
    while route.gaps is None:
        yield np.full(size, np.inf)
    gaps = Source.of(route.gaps, seed, route.name, "gaps")
    # A rate that varies is a steady one on a clock that runs faster in busy hours.
    clock = float(route.cycle.integral(np.array(start))) / route.rate if route.cycle else start
    while True:
        times = gaps.draw(size + -size % gaps.chunk)
        times[0] += clock
        clock = np.cumsum(times, out=times)[-1]
        if route.cycle:
            times = np.maximum.accumulate(np.maximum(_real_times(route.cycle, times), start))
            start = times[-1]
        yield times


def _real_times(rate: Cycle, clock: np.ndarray) -> np.ndarray:
    is_open = rate.values > 0
    opens = (rate.integral(rate.starts) / rate.mean)[is_open]
    periods, part = np.divmod(clock, rate.period)
    entry = np.searchsorted(opens, part, "right") - 1
    pace = (rate.values / rate.mean)[is_open][entry]
    return periods * rate.period + rate.starts[is_open][entry] + (part - opens[entry]) / pace
