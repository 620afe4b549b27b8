"""When a station's capacity changes, in the one form that both engines follow.

A roster and dated changes come down to the same thing: from some moment on, so many servers are on
duty, at some speed. A roster repeats for ever, so these shifts are made a stretch at a time. Each
stretch is first laid out as the roster has it, then cut where a dated change begins or ends, and
then put on the engines' clock (see `clock`).

A diary has a shift for each of its moments, whose `servers` are the places there are just then.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.diary import Diary
from toolkit.model.network import CapacityChange, Network
from toolkit.simulation.clock import clock_offset
from toolkit.simulation.jit import record
from toolkit.simulation.ledger import CHANGE, ROUNDING

SHIFT = record(("time", "f8"), ("servers", "i8"), ("speed", "f8"), ("is_after_hours", "i8"))
# The shifts in a stretch: enough that making them costs little beside playing them.
STRETCH = 2048
# Staff leave a hair early, or rounding would fit a 25th visit of 20 minutes into 8 hours.
_HAIR = 10 * ROUNDING
# A diary waits this share of the clock for what else happens at its moment. Patience lasts a whole
# ROUNDING longer than was said, so one whose patience ends at the moment is still seen.
SAME_MOMENT = ROUNDING / 2


class Shift(NamedTuple):
    """A SHIFT in Python. After hours, staff may work overtime: not so during a dated closure."""

    time: float
    servers: int
    speed: float
    is_after_hours: bool


def stations_with_shifts(network: Network) -> list[int]:
    return [
        at
        for at, station in enumerate(network.stations)
        if station.slots or at in network.schedules
    ]


def shifts_from(start: float, network: Network, at: int) -> Iterator[np.ndarray]:
    """Stretches of SHIFTs, none of them empty. The very first SHIFT is under way at `start`.

    If they come to an end, the last is at infinity.
    """
    offset = clock_offset(start)
    if diary := network.stations[at].slots:
        yield from _moments_from(start, diary, network.speed[at], network.capacity_changes(at))
        return
    if roster := network.rosters.get(at):
        stretches = _rostered(roster, start, network.speed[at])
    else:
        usual = (network.servers[at], network.speed[at], False)
        stretches = iter([np.array([(-np.inf, *usual), (np.inf, *usual)], SHIFT)])
    if changes := network.capacity_changes(at):
        stretches = _changed(stretches, changes, offset)
    stretches = _on_the_clock(stretches, offset)
    first = next(stretches)
    begun = np.searchsorted(first["time"], start + offset, "right")
    yield first[begun - 1 :]
    yield from stretches


def each_shift_from(start: float, network: Network, at: int) -> Iterator[Shift]:
    """The same one by one, and in the model's time."""
    offset = clock_offset(start)
    for shifts in shifts_from(start, network, at):
        for time, servers, speed, is_after_hours in map(np.record.item, shifts):
            if time < math.inf:
                yield Shift(time - offset, servers, speed, bool(is_after_hours))


def opening_log(start: float, network: Network, on_duty: Mapping[int, int]) -> np.ndarray:
    """The first CHANGEs of an engine's log, for stations that have so many on duty at `start`.

    The log counts from a roster's first shift, or else from the station's servers.
    """
    log = []
    for at, servers in on_duty.items():
        roster = network.rosters.get(at)
        usual = round(roster.values[0] if roster else network.servers[at])
        if servers != usual and not network.has_slots[at]:
            log.append((start, at, 0, servers - usual, 0))
    return np.array(log, CHANGE)


def _rostered(roster: Cycle, start: float, speed: float) -> Iterator[np.ndarray]:
    pattern = np.zeros(len(roster.starts), SHIFT)
    pattern["time"] = np.append(roster.starts[1:], roster.period)
    pattern["servers"] = np.roll(roster.values, -1).round()
    pattern["speed"] = speed
    pattern["is_after_hours"] = pattern["servers"] == 0
    return _repeated(pattern, roster.period, start)


def _moments_from(
    start: float, diary: Diary, speed: float, changes: list[CapacityChange]
) -> Iterator[np.ndarray]:
    """The first is the last before `start`, and only gives the speed."""
    offset = clock_offset(start)
    pattern = np.zeros(len(diary.moments), SHIFT)
    pattern["time"] = diary.moments
    pattern["servers"] = diary.places
    pattern["speed"] = speed
    times = np.array([change.time for change in changes])
    slack = _HAIR * (np.abs(times) + offset)
    for number, shifts in enumerate(_repeated(pattern, diary.period, start)):
        _apply_from(np.searchsorted(shifts["time"], times - slack), changes, shifts)
        shifts["time"] += offset
        if number == 0:
            shifts = shifts[np.searchsorted(shifts["time"], start + offset) - 1 :]
            shifts["servers"][0] = 0
        yield shifts


def _repeated(pattern: np.ndarray, period: float, start: float) -> Iterator[np.ndarray]:
    """From a period before the one that `start` is in, whichever way that was rounded."""
    periods = max(STRETCH // len(pattern), 4)  # the first stretch must reach past `start`
    words = np.tile(pattern.view("i8"), periods)  # which numpy copies far faster than records
    periods_gone = np.repeat(np.arange(periods, dtype=float), len(pattern))
    within_period = np.tile(pattern["time"], periods)
    for first in itertools.count(math.floor(start / period) - 2, periods):
        shifts = words.copy().view(SHIFT)
        shifts["time"] = (first + periods_gone) * period + within_period
        yield shifts


def _changed(
    stretches: Iterator[np.ndarray], changes: list[CapacityChange], offset: float
) -> Iterator[np.ndarray]:
    """Moments that differ only by rounding become one, or a station could open in between."""
    times = np.array([change.time for change in changes])
    slack = 2 * _HAIR * (np.abs(times) + offset)
    has_length = np.diff(times, append=np.inf) > slack
    usual = np.zeros(0, SHIFT)
    for stretch in stretches:
        carried_over = usual[-1:]  # which holds until this stretch's first shift
        usual = np.concatenate([carried_over, stretch]).view(SHIFT)
        moments = _snapped(times, usual["time"], slack)
        is_within = (usual["time"][0] < moments) & (moments < usual["time"][-1])
        starts = np.union1d(stretch["time"], moments[has_length & is_within])
        shifts = usual[np.searchsorted(usual["time"], starts, "right") - 1]
        shifts["time"] = starts
        _apply_from(np.searchsorted(starts, moments), changes, shifts)
        yield shifts


def _apply_from(firsts: np.ndarray, changes: list[CapacityChange], shifts: np.ndarray) -> None:
    """Each change holds from its first shift until that of the next."""
    _, *parts = np.split(shifts, firsts)
    for part, change in zip(parts, changes, strict=True):
        if len(part):
            _apply(change, part)


def _apply(change: CapacityChange, shifts: np.ndarray) -> None:
    shifts["speed"] = change.speed
    if change.is_closed:
        shifts["servers"] = 0
        shifts["is_after_hours"] = False
    else:
        with_added = np.maximum(shifts["servers"] + change.add, 0)
        shifts["servers"] = np.where(shifts["is_after_hours"], 0, with_added)


def _snapped(times: np.ndarray, onto: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Each time, or else a moment of `onto` that is within its slack."""
    nearest = onto[np.minimum(np.searchsorted(onto, times - slack), len(onto) - 1)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)


def _on_the_clock(stretches: Iterator[np.ndarray], offset: float) -> Iterator[np.ndarray]:
    """This also brings forward, by a hair, each shift at which staff leave."""
    before = 0
    for shifts in stretches:
        servers = shifts["servers"]
        is_fewer = servers < np.concatenate([[before], servers[:-1]])
        shifts["time"] = (shifts["time"] + offset) * np.where(is_fewer, 1 - _HAIR, 1.0)
        before = servers[-1]
        yield shifts
