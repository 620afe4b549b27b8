"""The work that is done beyond the roster, because a visit under way at a shift's end is finished.

A busy server starts visits back to back from the start of its shift, so the starts are a renewal
process. In a long shift the last visit overruns by (1 + cs²) / 2 visits on average. In a short one
the shape of a visit decides: fixed visits that fill it exactly do not overrun at all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.twin import lattice
from toolkit.twin.clocked import Clocked
from toolkit.twin.distribution import Distribution

# In a shift of more visits than this, the overrun is under 1% of the work, and its mean will do.
_MOST_VISITS = 64
_POINTS = 2**14  # of a shift, so that rounding all its visits up adds an eighth of one at most


@dataclass(frozen=True)
class Capacity:
    """Of a station that is kept busy through a whole period."""

    visits: float  # those beyond the roster included
    within_shifts: float  # the share of them that end before their shift does
    finished: float  # the chance that any other is over before its server is needed again


def capacity(station: Clocked) -> Capacity:
    servers = station.servers
    before = np.roll(servers, 1)
    rostered = station.tick / station.lengths.mean * servers.sum()
    ends = np.maximum(before - servers, 0).sum()
    if not ends:
        return Capacity(rostered, within_shifts=1.0, finished=1.0)
    # Those who are always there work no shift.
    shift = station.tick * (servers - servers.min()).sum() / ends
    gap = station.tick * (servers.max() - servers).sum() / ends
    overrun, finished = _overrun(station.lengths, shift, gap)
    at_ends = under_way(before, servers, np.inf).sum()
    visits = rostered + overrun * at_ends
    return Capacity(visits, max(1 - finished * at_ends / visits, 0.0), finished)


def under_way(before: np.ndarray, after: np.ndarray, present: np.ndarray | float) -> np.ndarray:
    """The visits that servers finish after their shift, less those that the others would have
    started meanwhile: none starts while as many are under way as the roster has servers.
    """
    busy = np.maximum(np.minimum(before, present), after)
    return busy - after - after * (special.digamma(busy + 1) - special.digamma(after + 1))


def _overrun(visit: Distribution, shift: float, gap: float) -> tuple[float, float]:
    """Of a server that works for `shift` and is then off for `gap`: the visits' worth of work that
    it does while off, and the chance that it finishes.
    """
    shift = min(shift, _MOST_VISITS * visit.mean)
    width = shift / _POINTS
    # Rounded up, since a visit that would start at the very end of a shift does not.
    lengths = np.minimum(np.ceil(visit.values / width - 1e-9), _POINTS).astype(int)
    chances = np.bincount(lengths, visit.chances, _POINTS + 1)[:_POINTS]
    starts = lattice.chances(1 / (1 - lattice.transform(chances)))
    to_go = shift - width * np.arange(_POINTS)
    work = starts @ (visit.excess(to_go) - visit.excess(to_go + gap))
    unfinished = starts @ visit.beyond((to_go + gap) * (1 + 1e-9))
    return float(work) / visit.mean, float(np.clip(1 - unfinished, 0, 1))
