"""A waiting list from month to month: its mean over all futures, and how far single ones differ."""

from __future__ import annotations

import datetime
import math
from dataclasses import replace

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.simulation.statistics.futures import percentiles_between
from toolkit.simulation.statistics.intervals import NONE, Batches
from toolkit.simulation.statistics.list_tallies import OVER_TARGET, SIZE, WAITED, dates_shown
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.statistics.waiting_list import (
    ListAtDate,
    allowing_for_skew,
    share_over_target,
)


def list_by_date(network: Network, tallies: Tallies, index: int, alpha: float) -> list[ListAtDate]:
    """Empty unless the norm is on a list, and the runs followed that from time 0."""
    if index not in tallies.lists:
        return []
    norm = network.norms[index]
    end = float(tallies.spans.max())
    times = dates_shown(network, end).tolist()
    by_future = np.array(tallies.lists[index])
    futures = Batches(end, len(by_future), memory=0.0, is_steady=False)
    ones = np.ones(len(by_future))
    of_share = math.nan if norm.is_of_mean else 1.0

    sizes = by_future[..., SIZE]
    size_ranges = percentiles_between(sizes)
    breach_ranges = percentiles_between(ratio(by_future[..., OVER_TARGET], sizes) * of_share)
    mean_ranges = percentiles_between(ratio(by_future[..., WAITED], sizes))
    found = []
    for number, (time, date) in enumerate(zip(times, _dates(network, times), strict=True)):
        sums = by_future[:, number]
        size = sums[:, SIZE]
        share = share_over_target(replace(norm, at=(time,)), sums, ones, futures)
        found.append(
            ListAtDate(
                date=date,
                time=time,
                size=futures.mean(size, ones, alpha) if size.any() else NONE,
                breach=allowing_for_skew(share).interval(alpha).times(of_share),
                mean=futures.mean(sums[:, WAITED], size, alpha) if size.any() else NONE,
                size_futures=size_ranges[number],
                breach_futures=breach_ranges[number],
                mean_futures=mean_ranges[number],
            )
        )
    return found


def _dates(network: Network, times: list[float]) -> list[datetime.date | None]:
    if not (calendar := network.units.calendar):
        return [None] * len(times)
    dates = [calendar.datetime_of(time).date() for time in times]
    # On a clock of working hours, a weekend takes no time.
    return [calendar.today, *(date.replace(day=1) for date in dates[1:-1]), dates[-1]]
