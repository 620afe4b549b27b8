"""For how many more patients to plan, so that the norms hold although demand is uncertain.

Each pathway's rate has an independent normal error. The plan is for the demand whose load is, with
the chance that was asked for, at least the true load at every station in a norm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.errors import ModelError
from toolkit.model.network import Network, ratio

# Enough to know a 99th percentile to 0.5%.
_DRAWS = 100_000


@dataclass(frozen=True)
class Assurance:
    """The plan is for ``growth`` more patients by pathway, which adds ``extra_cost``."""

    level: float
    growth: dict[str, float]
    cost_without: float = np.nan
    extra_cost: float = np.nan


def load_errors(network: Network) -> np.ndarray:
    """Loads x pathways: how far one standard error of each rate moves each load, as a share.

    The loads are those of the stations in norms, and of each priority there.
    """
    in_norm = network.in_norm
    masks = [network.step_station == at for at in np.flatnonzero(in_norm)]
    shared = np.bincount(network.queue_station)[network.queue_station] > 1
    masks += [
        network.step_queue == q for q in np.flatnonzero(shared & in_norm[network.queue_station])
    ]
    loads = np.reshape(
        [network.per_route(network.step_load * mask) for mask in masks], (-1, len(network.routes))
    )
    return ratio(loads, loads.sum(axis=1, keepdims=True)) * [r.uncertainty for r in network.routes]


def uncertainty(network: Network) -> float:
    """The standard error of the least certain load, as a share of it."""
    if not any(route.uncertainty for route in network.routes):
        return 0.0
    return float(np.linalg.norm(load_errors(network), axis=1).max(initial=0.0))


def assured_growth(network: Network, level: float) -> dict[str, float]:
    """By pathway: a growth whose loads are, with this chance, at least the true ones everywhere.

    Each pathway grows as it would in the likeliest way for one of its stations to be overloaded.
    """
    if not uncertainty(network):
        raise ModelError(
            "assurance needs to know how unsure demand is: give the pathways an uncertainty, such "
            "as 0.03 for a standard error of 3%"
        )
    errors = load_errors(network)
    errors = errors[errors.any(axis=1)]
    directions = np.unique(
        (errors / np.linalg.norm(errors, axis=1, keepdims=True)).round(9), axis=0
    )
    shape, size = directions.max(axis=0), special.ndtri(level)
    if len(directions) > 1:
        covariance = (scaled := directions / (directions @ shape)[:, None]) @ scaled.T
        draws = np.random.default_rng(0).multivariate_normal(
            0 * covariance[0], covariance, _DRAWS, method="eigh"
        )
        size = np.quantile(draws.max(axis=1), level)
    return {
        r.name: float(size * x * r.uncertainty) for r, x in zip(network.routes, shape, strict=True)
    }
