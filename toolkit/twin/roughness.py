"""Where the twin's formulas do not fit the model, so that it can give no verdict."""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.twin.flows import Flows, visited_by
from toolkit.twin.fluid import Fluid
from toolkit.twin.patience import has_odd_patience
from toolkit.twin.peaks import MOST_STATIONS
from toolkit.twin.priorities import starve_each_other
from toolkit.twin.refined import BY_TOTAL_WORK, QNA, Solution
from toolkit.twin.ticks import is_blurred

# QNA knows arrivals by one number. Outside these SCVs, their pattern matters as much.
_NEARLY_RANDOM = (0.25, 3.0)
# From this utilisation on, a queue feels work that is so many times as variable as QNA assumes.
_BUSY, _BUNCHED = 0.9, 1.5
_MOST_NAMED = 10
_CYCLES, _PATIENCE = (
    "rosters and demand that varies",
    "patience that is not exponential and alike for all",
)
_TOGETHER, _PATTERNS = "patients who come together", "booked or bunched arrivals"
_SLOTS = "slots"
# What the refined twin has formulas for; the first only in a hospital that is not too large.
_MENDED = (_CYCLES, _PATIENCE, _TOGETHER, _PATTERNS, _SLOTS)


def without_formula(network: Network) -> dict[str, np.ndarray]:
    """By cause, whether each station has something for which the twin has no formula."""
    has_priorities = np.bincount(network.queue_station) > 1
    has_cycle = np.isin(np.arange(len(network.stations)), Fluid(network).stations)
    is_held, preempts = network.needs.taken_besides.sum(axis=1) > 0, network.setting("preemptive")
    return {
        _CYCLES: has_cycle,
        _PATIENCE: has_odd_patience(network),
        "priorities together with losses": has_priorities & network.can_lose,
        "priorities by which stations starve each other": starve_each_other(network),
        "servers that are held or shared": network.needs.is_coupled | is_held,
        "reserved servers with a queue": (network.reserved > 0) & (network.room > 0),
        "interrupted visits": network.setting("breakdowns") | has_priorities & preempts,
        "parallel visits, which it takes one after the other": (
            network.per_station(network.step_is_parallel) > 0
        ),
        "demand that varies from day to day": visited_by(
            network, lambda route: bool(network.daily_variation) and route.arrivals.is_by_rate
        ),
        "discharge hours": network.has_discharge,
        "patients who are sent another way": network.has_other_ways,
        _SLOTS: network.has_slots,
        "patients who come on from slots": network.after(network.has_slots),
        _TOGETHER: network.per_station(network.step_companions) > 0,
    }


def doubts(solution: Solution) -> tuple[np.ndarray, list[str]]:
    """Whether each station's figures are rough, and the warnings that say why."""
    network, flows, variability = solution.network, solution.flows, solution.variability
    is_refined = variability.method != QNA
    causes = {
        **without_formula(network),
        _PATTERNS: has_patterned_arrivals(network),
    }
    if is_refined:
        for cause in _MENDED[len(network.stations) > MOST_STATIONS :]:
            del causes[cause]
        causes["priorities together with losses"] &= network.impatience > 0
        causes["a cycle that is short beside the longest one"] = is_blurred(network)
        has_priorities = np.bincount(network.queue_station) > 1
        has_bunches = visited_by(network, _is_far_from_poisson)
        causes["priorities together with batches or bookings"] = has_priorities & has_bunches
        causes["slots, unless patients come at random, in one priority, and all stay"] = (
            network.has_slots & ~solution.has_exact_diary & (network.visit_rate > 0)
        )
        causes["overtime"] = network.setting("overtime")
    warnings = [
        f"The twin is only a rough approximation for {cause}, at {_named(network, stations)}. "
        "Simulate instead."
        for cause, stations in causes.items()
        if stations.any()
    ]
    if network.is_custom:
        warnings.append("The twin does not see what custom components do; simulate to include it.")
    if (is_bunched := _gets_work_in_bunches(network, flows) & (not is_refined)).any():
        warnings.append(
            f"Work reaches {_named(network, is_bunched)} in bunches, as when patients return, and "
            "at this utilisation the twin can be far too hopeful. Simulate before you rely on it."
        )
    if variability.swings:
        warnings.append(
            "By the twin's equations the queues swing ever wider, although each station has time "
            "to spare. Its waits may be far too short. Simulate instead."
        )
    elif variability.method == BY_TOTAL_WORK:
        warnings.append(
            "The hospital has too many steps for the twin to follow each, so it went by each "
            "patient's total work at a station. That is less close."
        )
    is_rough = np.any(list(causes.values()), axis=0) | variability.swings
    return is_rough | network.after(is_rough) | is_bunched | network.is_custom, warnings


def has_patterned_arrivals(network: Network) -> np.ndarray:
    low, high = _NEARLY_RANDOM
    return visited_by(
        network,
        lambda route: not low <= route.arrival_scv <= high or bool(route.arrivals.appointments),
    )


def has_patterned_moments(route: Route) -> bool:
    """Whether the moments at which its patients come, alone or together, are far from random."""
    low, high = _NEARLY_RANDOM
    gaps = route.arrivals.gaps
    return bool(route.arrivals.appointments or gaps and not low <= gaps.scv <= high)


def _is_far_from_poisson(route: Route) -> bool:
    is_regular = route.arrival_scv < _NEARLY_RANDOM[0]
    return bool(route.arrivals.companions or route.arrivals.appointments or is_regular)


def _gets_work_in_bunches(network: Network, flows: Flows) -> np.ndarray:
    """QNA takes visits as independent, but one patient may bring a lot of work in many visits."""
    second = network.per_station(network.step_flow * network.step_moments[1])
    repeats = 2 * flows.feedback * network.load * network.mean_service * network.speed
    return (network.load_variance > _BUNCHED * (second + repeats)) & (network.utilisation > _BUSY)


def _named(network: Network, stations: np.ndarray) -> str:
    return ", ".join(repr(network.stations[n].name) for n in np.flatnonzero(stations)[:_MOST_NAMED])
