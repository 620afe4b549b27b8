"""The figures of each replication by itself: how much one day or one year differs from another."""

from __future__ import annotations

from typing import Any

import numpy as np

from toolkit.model.network import ratio
from toolkit.simulation.ledger import IN_USE
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.estimator import Estimator


def by_replication(estimator: Estimator) -> list[dict[str, Any]]:
    network, tallies = estimator.network, estimator.tallies

    def per_run(sums: np.ndarray) -> np.ndarray:
        """With the replications last."""
        return (
            sums.reshape(tallies.replications, len(sums) // tallies.replications, *sums.shape[1:])
            .sum(axis=1)
            .T
        )

    stations, pathways, norms = map(per_run, (tallies.stations, tallies.pathways, tallies.norms))
    arrived = stations[column.SEEN] + stations[column.TURNED_AWAY]
    has_breach = np.c_[[not norm.is_of_mean for norm in network.norms]]
    figures = {
        "stations": {
            "mean_wait": ratio(stations[column.WAIT], stations[column.SEEN], np.nan),
            "occupancy": per_run(tallies.time_in(*IN_USE)) / per_run(tallies.lengths),
            "arrived": arrived,
            "unserved": stations[column.TURNED_AWAY] + stations[column.ABANDONED],
        },
        "pathways": {"mean_time": ratio(pathways[column.TIME], pathways[column.FINISHED], np.nan)},
        "norms": {
            "breach": ratio(norms[column.BREACHES], norms[column.PATIENTS] * has_breach, np.nan),
            "mean": ratio(norms[column.TOTAL], norms[column.PATIENTS], np.nan),
        },
    }
    parts: Any = {"stations": network.stations, "pathways": network.routes, "norms": network.norms}
    columns = {"replication": list(range(tallies.replications))} | {
        f"{table}.{part.name}.{key}": values[index].tolist()
        for table in figures
        for index, part in enumerate(parts[table])
        for key, values in figures[table].items()
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
