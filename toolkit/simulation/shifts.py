"""When a station's capacity changes, in the one form that both engines follow.

A roster repeats for ever, so its changes are made a stretch at a time. Their times are on the
engines' clock (see `clock`).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.network import Network
from toolkit.simulation.clock import clock_offset
from toolkit.simulation.jit import record
from toolkit.simulation.ledger import CHANGE, ROUNDING

SHIFT = record(("time", "f8"), ("servers", "i8"), ("speed", "f8"))
Shift = tuple[float, int, float]  # the same, in Python
# The changes in a stretch: enough that making them costs little beside playing them.
STRETCH = 2048
# Staff leave a hair early, or rounding would fit a 25th visit of 20 minutes into 8 hours.
_HAIR = 10 * ROUNDING


def changing_stations(network: Network) -> list[int]:
    return list(network.rosters)


def opening_log(start: float, network: Network, on_duty: Mapping[int, int]) -> np.ndarray:
    """The first CHANGEs of an engine's log, for stations that have so many on duty at `start`.

    The log counts from a roster's first shift, or else from the station's servers.
    """
    log = []
    for at, servers in on_duty.items():
        roster = network.rosters.get(at)
        usual = round(roster.values[0] if roster else network.servers[at])
        if servers != usual:
            log.append((start, at, 0, servers - usual, 0))
    return np.array(log, CHANGE)


def shifts_from(start: float, network: Network, at: int) -> Iterator[np.ndarray]:
    """Stretches of SHIFTs, none of them empty. The very first SHIFT is under way at `start`."""
    offset = clock_offset(start)
    stretches = _leaving_early(_rostered(network.rosters[at], start, network.speed[at]), offset)
    first = next(stretches)
    begun = np.searchsorted(first["time"], start + offset, "right")
    yield first[max(begun - 1, 0) :]
    yield from stretches


def each_shift_from(start: float, network: Network, at: int) -> Iterator[Shift]:
    """The same one by one, and in the model's time."""
    offset = clock_offset(start)
    for shifts in shifts_from(start, network, at):
        for time, servers, speed in map(np.record.item, shifts):
            yield time - offset, servers, speed


def _rostered(roster: Cycle, start: float, speed: float) -> Iterator[np.ndarray]:
    """From a period before the one that `start` is in, whichever way that was rounded."""
    within_period = np.append(roster.starts[1:], roster.period)
    servers = np.roll(roster.values, -1).round()
    periods = max(STRETCH // len(servers), 4)  # the first stretch must reach past `start`
    for first in itertools.count(math.floor(start / roster.period) - 2, periods):
        shifts = np.zeros((periods, len(servers)), SHIFT)
        shifts["time"] = np.arange(first, first + periods)[:, None] * roster.period + within_period
        shifts["servers"] = servers
        shifts["speed"] = speed
        yield shifts.ravel()


def _leaving_early(stretches: Iterator[np.ndarray], offset: float) -> Iterator[np.ndarray]:
    """Put them on the clock, and bring forward by a hair each change at which staff leave."""
    before = 0
    for shifts in stretches:
        shifts["time"] += offset
        shifts["time"][np.diff(shifts["servers"], prepend=before) < 0] *= 1 - _HAIR
        before = shifts["servers"][-1]
        yield shifts
