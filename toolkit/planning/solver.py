"""The cheapest allocation that a model of the breaches allows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from toolkit.planning.decision_space import DecisionSpace

# Per norm, how far an allocation is over its aim; all at or under 0 is feasible.
Excess = Callable[[np.ndarray], np.ndarray]
# Work that never varies is shared out as if it had this variance, relative to its load.
_LEAST_VARIANCE = 1e-4
# In the logarithm of spare capacity and in log-odds: far below what a run could show.
_TOLERANCE = 1e-5
_SLSQP = {"maxiter": 100, "ftol": _TOLERANCE / 10, "eps": _TOLERANCE}
# A step that gains fewer log-odds than this is at a station that no longer helps.
_LEAST_GAIN = 1e-3
# Steps down at one station and up at another. Three cover the usual ratios of prices.
_EXCHANGES = [(1, 1), (1, 2), (2, 1), (1, 3), (3, 1)]
# Up to this many stations in whole steps, all such exchanges can be tried.
FEW_STATIONS = 8


def square_root_rule(space: DecisionSpace, excess: Excess, lower: np.ndarray) -> np.ndarray:
    """Spare capacity in proportion to √(variability / cost), as much as the norms need.

    Kleinrock's rule is the optimum for a mean wait, and a fair start for any other aim.
    """
    network = space.effective(lower)
    variance = network.load_variance + _LEAST_VARIANCE * network.load**2 * (
        network.load_variance == 0
    )
    shape = np.sqrt(variance / space.weight / space.capacity_per_unit)
    shape = np.maximum(shape, 1e-6 * shape.max(initial=0) + 1e-300)
    free = space.upper > lower
    if not free.any():
        return lower

    def allocation(size: float) -> np.ndarray:
        return np.clip(space.need + np.exp(size) * shape, lower, space.upper)

    low = np.log(space.spare(lower) / shape)[free].min()
    high = np.log(space.spare(space.upper) / shape)[free].max()
    return _first_feasible(allocation, excess, low, high)


def cheapest_continuous(
    space: DecisionSpace, excess: Excess, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Ignore increments. A norm that cannot be met gets as near as `upper` allows."""
    free = upper > lower * (1 + 1e-12)
    if not free.any() or _is_feasible(excess(lower)):
        return lower
    # A norm that is out of reach must not stop the others from being planned well.
    allowance = np.maximum(excess(upper), 0.0) * (1 + 1e-9)
    # Nor may its stations lose capacity because, to the twin, less looks no worse.
    is_short = space.network(lower).norm_stations[allowance > 0].any(axis=0)
    lower = np.where(is_short, np.clip(start, lower, upper), lower)

    def reachable(allocation: np.ndarray) -> np.ndarray:
        return excess(allocation) - allowance

    def allocation(log_spare: np.ndarray) -> np.ndarray:
        result = lower.copy()
        result[free] = space.need[free] + np.exp(log_spare)
        return np.clip(result, lower, upper)

    low, high = (np.log(space.spare(bound)[free]) for bound in (lower, upper))

    def repaired(point: np.ndarray) -> np.ndarray:
        reach = float((high - point).max())
        return _first_feasible(lambda up: allocation(point + up), reachable, 0.0, reach)

    safe = repaired(np.clip(np.log(space.spare(start)[free]), low, high))
    weight = space.weight[free] / (space.weight[free] @ space.spare(safe)[free]) * free.sum()
    solution = optimize.minimize(
        lambda point: weight @ np.exp(point),
        np.clip(np.log(space.spare(safe)[free]), low, high),
        jac=lambda point: weight * np.exp(point),
        method="SLSQP",
        bounds=optimize.Bounds(low, high),
        # Far from its aim a norm's exact value does not matter, and would only upset the scaling.
        constraints={
            "type": "ineq",
            "fun": lambda p: -np.arcsinh(reachable(allocation(p))) - _TOLERANCE,
        },
        options=_SLSQP,
    )
    if not np.isfinite(solution.x).all():
        return safe
    return min(safe, repaired(np.clip(solution.x, low, high)), key=space.weight.dot)


def cheapest(
    space: DecisionSpace,
    excess: Excess,
    exact_excess: Excess,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Solve with increments relaxed, round up, and look for cheaper neighbours.

    `excess` is smooth, for the solver; `exact_excess` judges the neighbours.
    """
    relaxed = cheapest_continuous(space, excess, start, lower, upper)
    stepped = space.is_stepped
    if not stepped.any():
        return relaxed

    def completed(allocation: np.ndarray) -> np.ndarray:
        bounds = (np.where(stepped, allocation, bound) for bound in (lower, upper))
        return cheapest_continuous(space, excess, allocation, *bounds)

    best = space.rounded_up(relaxed)
    if not space.is_mixed:
        return stepped_from(space, exact_excess, best, lower, upper)
    best = completed(_improved(space, excess, best, lower, upper))
    if stepped.sum() <= FEW_STATIONS:
        for index, way in itertools.product(np.flatnonzero(stepped), (-1, 1)):
            trial = _moved(space, best, {int(index): way})
            if lower[index] <= trial[index] <= upper[index] and trial[index] != best[index]:
                trial = completed(trial)
                if _is_feasible(excess(trial)) and space.weight @ trial < space.weight @ best:
                    best = trial
    return best


def stepped_from(
    space: DecisionSpace, excess: Excess, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Take whole steps up until the norms hold, and then to cheaper allocations."""
    feasible = _raised_until_feasible(space, excess, np.clip(start, lower, upper), upper)
    return _improved(space, excess, feasible, lower, upper)


def _improved(
    space: DecisionSpace, excess: Excess, best: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Take whole steps to cheaper allocations for as long as the norms allow."""
    while (trial := next(cheaper_neighbours(space, excess, best, lower, upper), None)) is not None:
        best = trial
    return best


def cheaper_neighbours(
    space: DecisionSpace,
    excess: Excess,
    allocation: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Iterator[np.ndarray]:
    allowance = np.maximum(excess(allocation), 0.0)
    cost = space.weight @ allocation
    for move in _savings(space):
        trial = _moved(space, allocation, move)
        is_allowed = (lower <= trial).all() and (trial <= upper).all()
        is_cheaper = space.weight @ trial < cost * (1 - 1e-12)
        if is_allowed and is_cheaper and _is_feasible(excess(trial) - allowance):
            yield trial


def _savings(space: DecisionSpace) -> Iterator[dict[int, int]]:
    """Moves that lower the cost, as steps by station: single steps first, then exchanges."""
    price = space.weight * space.increment
    stations = sorted(np.flatnonzero(space.is_stepped).tolist(), key=lambda n: -price[n])
    yield from ({index: -1} for index in stations)
    in_norms = space.network(space.lower).norm_stations
    related = in_norms.T @ in_norms
    is_small = len(stations) <= FEW_STATIONS
    sizes = _EXCHANGES if is_small else _EXCHANGES[:1]
    for (down, up), (giver, taker) in itertools.product(sizes, itertools.permutations(stations, 2)):
        if related[giver, taker] and down * price[giver] > up * price[taker]:
            yield {giver: -down, taker: up}
    for one, two, three in itertools.permutations(stations, 3) if is_small else ():
        if one < two and related[one, three] and related[two, three]:
            way = 1 if price[one] + price[two] > price[three] else -1
            yield {one: -way, two: -way, three: way}


def _moved(space: DecisionSpace, allocation: np.ndarray, move: dict[int, int]) -> np.ndarray:
    result = allocation.copy()
    for index, steps in move.items():
        result[index] = float(f"{result[index] + steps * space.increment[index]:.12g}")
    return result


def _raised_until_feasible(
    space: DecisionSpace, excess: Excess, allocation: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    def shortfall(trial: np.ndarray) -> float:
        return float(np.maximum(excess(trial), 0.0).sum())

    while (now := shortfall(allocation)) > 0:
        below = np.flatnonzero(space.is_stepped & (allocation < upper))
        trials = [_moved(space, allocation, {int(index): 1}) for index in below]
        gains = [(now - shortfall(t)) / (space.weight @ (t - allocation)) for t in trials]
        if not trials or now - shortfall(trials[int(np.argmax(gains))]) < min(now, _LEAST_GAIN):
            break
        allocation = trials[int(np.argmax(gains))]
    return allocation


def _is_feasible(excess: np.ndarray) -> bool:
    return bool((excess <= 0).all())  # so a NaN never counts as met


def _first_feasible(
    allocation: Callable[[float], np.ndarray], excess: Excess, low: float, high: float
) -> np.ndarray:
    if _is_feasible(excess(allocation(low))):
        return allocation(low)
    while high - low > _TOLERANCE:
        middle = (low + high) / 2
        low, high = (low, middle) if _is_feasible(excess(allocation(middle))) else (middle, high)
    return allocation(high)
