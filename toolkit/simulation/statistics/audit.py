"""A run checks itself against its model, and against its own first half.

Each test objects to a sound run with a chance of about `_FALSE_ALARM`, over all stations together.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from toolkit.model.cycles import whole_periods
from toolkit.model.network import Network, ratio
from toolkit.simulation.ledger import WORKING
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.stretches import DOWNTIME
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.statistics.warmup import memory_of
from toolkit.tables import figure, percent
from toolkit.twin.lags import MISSING_SHARE_OF_SPARE
from toolkit.twin.losses import thinned

_FALSE_ALARM = 0.0005
_SLICES = 16
# Successive differences of 16 slices are worth about this many degrees of freedom.
_FREEDOM = 10
_MOST_NAMED = 3
# A run without chance has no noise, but its halves may still differ by this share.
_NEGLIGIBLE = 0.01


def contradictions(network: Network, tallies: Tallies) -> list[str]:
    """The reasons why a run that followed a warm-up is not a sample of the long run."""
    if network.timeframe.is_dated:  # it is not meant to be one
        return []
    memory = memory_of(network, tallies)
    found = _wrong_loads(network, tallies, memory)
    found += _wrong_downtime(network, tallies)
    found += _unequal_halves(network, tallies, memory)
    return found[:_MOST_NAMED]


def _wrong_loads(network: Network, tallies: Tallies, memory: np.ndarray) -> list[str]:
    """The work done within the horizon, against the work that should have come.

    Where the model does not fix that, it is the work that the measured patients brought in all,
    since each of them was followed to the end. Stations that share visits are left out.
    """
    time, runs, is_known = tallies.duration, tallies.replications, network.has_known_load
    brought = tallies.stations[..., column.WORK]
    done = tallies.time_in(WORKING).sum(axis=0)
    expected = np.where(is_known, time * network.load / network.speed, brought.sum(axis=0))
    seen_variance = ((brought - np.outer(tallies.lengths, brought.sum(axis=0) / time)) ** 2).sum(0)
    variance = np.maximum(time * thinned(network).load_variance / network.speed**2, seen_variance)
    # The queues at both ends of a run differ, and a measured expectation has noise of its own.
    variance *= np.minimum(memory * runs / time, 1) + np.where(is_known, 1, 2)
    # Even without chance, a horizon can hold one patient more or fewer, or part of a cycle.
    one_patient = network.per_station(np.ceil(network.step_visits) * network.step_duration)
    rounding = runs * (one_patient + _broken_period(network, time / runs) * expected / time)
    allowed = rounding + MISSING_SHARE_OF_SPARE * expected
    scale = ratio(variance + allowed**2, expected, 1.0)
    shape, risk = np.maximum(expected / scale, 1e-9), _FALSE_ALARM / 2 / len(done)
    is_low = done < scale * special.gammaincinv(shape, risk) - allowed
    is_high = done > scale * special.gammainccinv(shape, risk) + allowed
    is_high &= ~network.has_long_visits  # one freak visit can explain any excess
    hours = time * network.capacity / network.speed
    return [
        f"The run contradicts the model: station {network.stations[n].name!r} was "
        f"{percent(done[n] / hours[n])} busy, but in the long run its patients keep it "
        f"{percent(expected[n] / hours[n])} busy."
        + " Part of its work had not yet arrived, so the warm-up was too short."
        * bool(is_low[n])
        for n in np.flatnonzero((is_low | is_high) & (expected > 0) & ~network.is_pooled)
    ]


def _wrong_downtime(network: Network, tallies: Tallies) -> list[str]:
    """The servers' time out of order, against what their breakdowns give in the long run."""
    downtime, found = tallies.time_in(DOWNTIME).sum(axis=0), []
    breaks = np.flatnonzero(network.setting("breakdowns"))
    for at in breaks:
        station = network.stations[at]
        assert station.breakdowns
        up, down = station.breakdowns.up, station.breakdowns.down
        server_time = tallies.duration * network.servers[at]
        share = 1 - station.breakdowns.availability
        expected = share * server_time
        if not expected:
            continue
        # The variance of a renewal-reward process, with that of one breakdown at each edge.
        cycles = server_time / (up.mean + down.mean)
        edges = min(cycles, tallies.replications * network.servers[at])
        variance = cycles * ((1 - share) ** 2 * down.variance + share**2 * up.variance)
        variance += edges * down.second
        shape, risk = expected**2 / variance, _FALSE_ALARM / 2 / len(breaks)
        # A gamma has no mass at 0, where a run without any breakdown lies.
        seen = downtime[at] + np.array([down.mean, -down.mean])
        is_low = seen[0] < expected / shape * special.gammaincinv(shape, risk)
        is_high = seen[1] > expected / shape * special.gammainccinv(shape, risk)
        if is_low or is_high and not (down.has_long_tail or network.is_custom):
            found.append(
                f"The run contradicts the model: the servers of {station.name!r} were out of order "
                f"for {percent(downtime[at] / server_time)} of the time, but in the long run they "
                f"are for {percent(share)}."
            )
    return found


def _broken_period(network: Network, horizon: float) -> float:
    cycles = network.cycles
    broken = (c.period for c in cycles if whole_periods(horizon, c.period) > horizon * (1 + 1e-9))
    return max(broken, default=0.0)


def _unequal_halves(network: Network, tallies: Tallies, memory: np.ndarray) -> list[str]:
    per_run = len(tallies.spans) // tallies.replications
    if per_run % 2 or len(tallies.spans) < _SLICES:
        return []
    by_half = tallies.stations.reshape(tallies.replications, 2, per_run // 2, len(memory), -1)
    halves = np.moveaxis(by_half, 1, 0).reshape(2, len(tallies.spans) // 2, len(memory), -1)
    slices = [part.sum(axis=0) for half in halves for part in np.array_split(half, _SLICES // 2)]
    sums = np.moveaxis(np.array(slices), 2, 0)
    seen, lost = sums[column.SEEN], sums[column.TURNED_AWAY] + sums[column.ABANDONED]
    spells = 2 * memory / tallies.duration
    found = []
    waits = sums[column.WAIT] * sums[column.WAITED].any(axis=0)  # rounding errors are no waits
    for what, show, totals, squares, counts in (
        ("mean wait", figure, waits, sums[column.WAIT_SQUARED], seen),
        ("share of patients lost", percent, lost, lost, seen + sums[column.TURNED_AWAY]),
    ):
        first, second, differs = _compared(totals, squares, counts, spells)
        found += [
            f"The run had not settled: the {what} at station {network.stations[n].name!r} was "
            f"{show(first[n])} in its first half and {show(second[n])} in its second."
            for n in np.flatnonzero(differs)
        ]
    return found


def _compared(
    totals: np.ndarray, squares: np.ndarray, counts: np.ndarray, spell_share: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of each half, and whether they differ. A queue's memory is `spell_share` of a half.

    The noise is the larger of what theory allows and what successive slices show. Unlike their
    spread about the mean, those differences are hardly inflated by the trend that is sought.
    """
    count = counts.sum(axis=0)
    mean = ratio(totals.sum(axis=0), count)
    half_totals, half_counts = (x.reshape(2, _SLICES // 2, -1).sum(1) for x in (totals, counts))
    first, second = ratio(half_totals, half_counts, np.nan)
    spread = np.maximum(ratio(squares.sum(axis=0), count) - mean**2, 0.0)
    by_theory = 2 * spread * (spell_share + ratio(np.array(2.0), count))
    errors = ratio(totals - mean * counts, count / _SLICES)
    by_slices = (np.diff(errors, axis=0) ** 2).mean(axis=0) / 2 * 4 / _SLICES
    critical = special.stdtrit(_FREEDOM, 1 - _FALSE_ALARM / 2 / len(mean))
    noise = critical * np.sqrt(np.maximum(by_theory, by_slices))
    return first, second, abs(second - first) > noise + _NEGLIGIBLE * mean
