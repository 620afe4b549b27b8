"""Doubt about demand: how much more a plan can take, and for how much more to plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.errors import ModelError
from toolkit.model.network import Network, ratio

# Headroom is sought from here, and not beyond these growths.
_FIRST_GROWTH, _LEAST_GROWTH, _MOST_GROWTH = 0.02, -0.9, 100.0
_REFINEMENTS, _CLOSE_ENOUGH = 6, 0.03
_DRAWS = 100_000


@dataclass(frozen=True)
class Assurance:
    """The plan is for ``growth`` more patients by pathway, which adds ``extra_cost``."""

    level: float
    growth: dict[str, float]
    cost_without: float
    extra_cost: float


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


def headroom(strain_at: Callable[[float], float], now: float) -> float:
    """The growth at which the highest strain is 1. It is `now` at none."""
    logs = {0.0: np.log(max(now, 1e-9))}
    growth = _FIRST_GROWTH if now < 1 else -_FIRST_GROWTH
    while True:
        logs[growth] = np.log(max(strain_at(growth), 1e-9))
        if (logs[growth] < 0) != (now < 1):
            break
        if growth in (_LEAST_GROWTH, _MOST_GROWTH):
            return np.inf if now < 1 else np.nan
        growth = float(np.clip(4 * growth, _LEAST_GROWTH, _MOST_GROWTH))
    low, high = sorted(list(logs)[-2:])
    for _ in range(_REFINEMENTS):
        # Regula falsi, kept off the ends: an unstable queue at one of them gives no slope.
        middle = low + (high - low) * float(
            np.clip(ratio(logs[low], logs[low] - logs[high]), 0.15, 0.85)
        )
        logs[middle] = np.log(max(strain_at(middle), 1e-9))
        low, high = (middle, high) if logs[middle] < 0 else (low, middle)
        if logs[high] - logs[low] < 0.3 or high - low < _CLOSE_ENOUGH * abs(middle):
            break
    return float(f"{low + (high - low) * ratio(logs[low], logs[low] - logs[high]):.2g}")
