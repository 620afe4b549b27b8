"""A station's figures by date: their means over all futures, and how far single futures differ."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.statistics import date_sums as column
from toolkit.simulation.statistics.date_sums import DateSums, Division
from toolkit.simulation.statistics.duty import time_on_duty
from toolkit.simulation.statistics.futures import percentiles_between
from toolkit.simulation.statistics.intervals import Batches, Estimate


@dataclass(frozen=True)
class DatedFigures:
    """The day, week or month from ``date`` on. Waits are of those who reach the station then.

    ``servers`` is the mean number on duty, and NaN if they are unlimited or the station has slots.
    ``occupancy_futures`` and ``waiting_futures`` are percentiles, between futures, of the mean over
    that time.
    """

    date: datetime.date
    time: float
    servers: float
    occupancy: Estimate
    waiting: Estimate
    mean_wait: Estimate
    occupancy_futures: dict[str, float]
    waiting_futures: dict[str, float]


def by_date(
    network: Network, sums: DateSums, at: int, division: Division, alpha: float
) -> list[DatedFigures]:
    calendar = network.units.calendar
    assert calendar
    edges = division.edges
    dates = [calendar.datetime_of(edge).date() for edge in edges[:-1]]
    if division.unit in ("month", "year"):  # on a clock of working hours, a weekend takes no time
        dates[1:] = [date.replace(day=1) for date in dates[1:]]
    single, grouped = sums.of_station(at, edges)
    sizes = sums.group_sizes
    lengths = np.diff(edges)
    runs = Batches(edges[-1] - edges[0], len(sizes), memory=0.0, is_steady=False)

    servers = time_on_duty(network, at, np.column_stack([edges[:-1], edges[1:]])) / lengths
    if network.has_ample_servers[at]:
        servers[:] = np.nan
    occupancies = percentiles_between(single[..., column.IN_USE] / lengths)
    queues = percentiles_between(single[..., column.WAITING] / lengths)
    return [
        DatedFigures(
            date=dates[n],
            time=float(edges[n]),
            servers=float(f"{servers[n]:.9g}"),  # 30 beds, and not 29.999999999999996
            occupancy=runs.mean(grouped[:, n, column.IN_USE] / length, sizes, alpha),
            waiting=runs.mean(grouped[:, n, column.WAITING] / length, sizes, alpha),
            mean_wait=runs.mean(grouped[:, n, column.WAIT], grouped[:, n, column.SEEN], alpha),
            occupancy_futures=occupancies[n],
            waiting_futures=queues[n],
        )
        for n, length in enumerate(lengths)
    ]
