"""The moments at which a pathway's patients arrive.

A rate that varies is a steady one on a clock that runs faster in busy times. Gaps are added up on
that clock, and then turned into real times in two steps: the dated factors are taken out, and then
the cycle. Appointments keep their moments, and a factor changes how many come to each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.distributions import constant
from toolkit.model.routes import Route
from toolkit.simulation.demand.factors import DemandFactors, Steps
from toolkit.simulation.demand.pool import Source
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.jit import kernel


def arrivals(route: Route, seed: Seed, factors: DemandFactors, start: float, size: int) -> Source:
    """One time for each patient, in order, and then infinity. They are made `size` at a time."""
    if route.starts_today:
        start = max(start, 0.0)
    pieces: Iterator[np.ndarray] = itertools.repeat(np.full(size, np.inf))
    if route.arrivals.appointments:
        pieces = itertools.chain(
            _booked(route, seed.child(route.name), factors, start, size), pieces
        )
    elif route.arrivals.gaps:
        pieces = itertools.chain(_at_gaps(route, seed, factors, start, size), pieces)
    left = np.zeros(0)

    def draw(count: int) -> np.ndarray:
        nonlocal left
        while len(left) < count:
            left = np.concatenate([left, next(pieces)]) if len(left) else next(pieces)
        times, left = left[:count], left[count:]
        return times

    return Source(draw)


def _at_gaps(
    route: Route, seed: Seed, factors: DemandFactors, start: float, size: int
) -> Iterator[np.ndarray]:
    assert route.arrivals.gaps
    batch = route.arrivals.batch
    cycle = route.arrivals.schedule.cycle
    gaps = Source.of(route.arrivals.gaps, seed, route.name, "gaps")
    batches = Source.of(batch, seed, route.name, "batch")
    size = math.ceil(size / max(batch.mean, 1))
    size += -size % math.lcm(gaps.chunk, batches.chunk)
    come_alone = batch == constant(1)
    clock = float(_cycle_times(cycle, np.array(start)))
    dated = _DatedClock(factors.blocks(route, start), cycle, clock) if factors.vary(route) else None
    while True:
        times = gaps.draw(size)
        clock = _add_up(times, clock)
        if dated:
            times = dated.without_factors(times)
        if cycle:
            times = _real_times(cycle, times)
        if cycle or dated:  # rounding must not turn time back
            times = np.maximum.accumulate(np.maximum(times, start))
        if come_alone:
            yield times
        else:
            yield times.repeat(batches.draw(size)[: len(times)].astype(int))
        if len(times) < size:
            return
        start = times[-1]


@kernel
def _add_up(gaps: np.ndarray, clock: float) -> float:
    """Turn gaps into times, in place, and give the last. numpy's cumsum takes thrice as long."""
    for index in range(len(gaps)):
        clock += gaps[index]
        gaps[index] = clock
    return clock


class _DatedClock:
    """Runs faster than the cycle's clock by the dated factors. At first both read `reading`."""

    def __init__(self, blocks: Iterator[Steps], cycle: Cycle | None, reading: float) -> None:
        self._blocks = blocks
        self._cycle = cycle
        # Of the block at hand: what the two clocks read at its edges, and the factors between.
        self._readings = self._cycle_readings = np.array([reading])
        self._factors = np.zeros(0)

    def without_factors(self, readings: np.ndarray) -> np.ndarray:
        """The cycle's clock at ever later readings. It leaves out those that never come."""
        found = []
        while True:
            count = readings.searchsorted(self._readings[-1])
            within, readings = readings[:count], readings[count:]
            piece = np.searchsorted(self._readings, within, "right") - 1  # whose factor is not 0
            passed = (within - self._readings[piece]) / self._factors[piece]
            found.append(self._cycle_readings[piece] + passed)
            if not (len(readings) and self._turn_to_next_block()):
                return np.concatenate(found)

    def _turn_to_next_block(self) -> bool:
        block = next(self._blocks, None)
        if block is None:
            return False
        edges, self._factors = block
        self._cycle_readings = _cycle_times(self._cycle, edges)
        gains = np.maximum(np.diff(self._cycle_readings), 0.0) * self._factors
        self._readings = np.cumsum(np.append(self._readings[-1], gains))
        return True


def _booked(
    route: Route, seed: Seed, factors: DemandFactors, start: float, size: int
) -> Iterator[np.ndarray]:
    booked = route.arrivals.appointments
    assert booked
    counts = [Source.of(law, seed, "patients", n) for n, law in enumerate(booked.patients)]
    rounding = seed.stream("rounding") if factors.vary(route) else None
    periods = math.ceil(size / max(sum(law.mean for law in booked.patients), 1))
    periods += -periods % max(source.chunk for source in counts)
    for first in itertools.count(int(start // booked.period), periods):
        times = (
            np.arange(first, first + periods)[:, None] * booked.period + booked.moments
        ).ravel()
        patients = np.column_stack([source.draw(periods) for source in counts]).ravel()
        patients = patients * (times >= start)
        if rounding:
            if times[0] > factors.last:
                return
            whole, part = np.divmod(patients * factors.at(route, times), 1)
            patients = whole + (rounding.random(len(times)) < part)
        yield times.repeat(patients.astype(int))


def _cycle_times(rate: Cycle | None, times: np.ndarray) -> np.ndarray:
    """What the cycle's clock reads at real times."""
    return rate.integral(times) / rate.mean if rate else times


def _real_times(rate: Cycle, clock: np.ndarray) -> np.ndarray:
    is_open = rate.values > 0
    opens = (rate.integral(rate.starts) / rate.mean)[is_open]
    periods, part = np.divmod(clock, rate.period)
    entry = np.searchsorted(opens, part, "right") - 1
    pace = (rate.values / rate.mean)[is_open][entry]
    return periods * rate.period + rate.starts[is_open][entry] + (part - opens[entry]) / pace
