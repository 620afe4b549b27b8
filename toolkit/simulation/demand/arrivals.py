"""The moments at which a pathway's patients arrive."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from toolkit.model.arrivals import Appointments
from toolkit.model.cycles import Cycle
from toolkit.model.distributions import constant
from toolkit.model.routes import Route
from toolkit.simulation.demand.pool import Source
from toolkit.simulation.demand.seed import Seed


def arrivals(route: Route, seed: Seed, start: float, size: int) -> Source:
    """One time for each patient, in order, and then infinity. They are made `size` at a time."""
    pieces = _pieces(route, seed, start, size)
    left = np.zeros(0)

    def draw(count: int) -> np.ndarray:
        nonlocal left
        while len(left) < count:
            left = np.concatenate([left, next(pieces)]) if len(left) else next(pieces)
        times, left = left[:count], left[count:]
        return times

    return Source(draw)


def _pieces(route: Route, seed: Seed, start: float, size: int) -> Iterator[np.ndarray]:
    if route.arrivals.appointments:
        yield from _booked(route.arrivals.appointments, seed.child(route.name), start, size)
    while route.arrivals.gaps is None:
        yield np.full(size, np.inf)
    batch, cycle = route.arrivals.batch, route.cycle
    gaps = Source.of(route.arrivals.gaps, seed, route.name, "gaps")
    batches = Source.of(batch, seed, route.name, "batch")
    size = math.ceil(size / max(batch.mean, 1))
    size += -size % math.lcm(gaps.chunk, batches.chunk)
    # A rate that varies is a steady one on a clock that runs faster in busy hours.
    clock = float(cycle.integral(np.array(start))) / cycle.mean if cycle else start
    while True:
        times = gaps.draw(size)
        times[0] += clock
        clock = np.cumsum(times, out=times)[-1]
        if cycle:
            times = np.maximum.accumulate(np.maximum(_real_times(cycle, times), start))
            start = times[-1]
        yield times if batch == constant(1) else times.repeat(batches.draw(size).astype(int))


def _booked(booked: Appointments, seed: Seed, start: float, size: int) -> Iterator[np.ndarray]:
    counts = [Source.of(law, seed, "patients", n) for n, law in enumerate(booked.patients)]
    periods = math.ceil(size / max(sum(law.mean for law in booked.patients), 1))
    periods += -periods % max(source.chunk for source in counts)
    for first in itertools.count(int(start // booked.period), periods):
        times = np.arange(first, first + periods)[:, None] * booked.period + booked.moments
        patients = np.column_stack([source.draw(periods) for source in counts]) * (times >= start)
        yield times.repeat(patients.ravel().astype(int))


def _real_times(rate: Cycle, clock: np.ndarray) -> np.ndarray:
    is_open = rate.values > 0
    opens = (rate.integral(rate.starts) / rate.mean)[is_open]
    periods, part = np.divmod(clock, rate.period)
    entry = np.searchsorted(opens, part, "right") - 1
    pace = (rate.values / rate.mean)[is_open][entry]
    return periods * rate.period + rate.starts[is_open][entry] + (part - opens[entry]) / pace
