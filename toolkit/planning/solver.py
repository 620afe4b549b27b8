"""The cheapest allocation that a model of the breaches allows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from toolkit.planning.levers import Levers

# Per norm, how far an allocation is over its aim; all at or under 0 is feasible.
Excess = Callable[[np.ndarray], np.ndarray]
FEW_STATIONS = 8


def square_root_rule(levers: Levers, excess: Excess, lower: np.ndarray) -> np.ndarray:
    """Spare capacity in proportion to √(variability / cost), as much as the norms need.

    Kleinrock's rule is the optimum for a mean wait, and a fair start for any other aim.
    """
    network = levers.effective(lower)
    variance = network.load_variance + 1e-4 * network.load**2 * (network.load_variance == 0)
    shape = np.sqrt(variance / levers.weight / levers.capacity_per_unit)
    shape = np.maximum(shape, 1e-6 * shape.max(initial=0) + 1e-300)
    free = levers.upper > lower
    if not free.any():
        return lower

    def allocation(size: float) -> np.ndarray:
        return np.clip(levers.need + np.exp(size) * shape, lower, levers.upper)

    low = np.log(levers.spare(lower) / shape)[free].min()
    high = np.log(levers.spare(levers.upper) / shape)[free].max()
    return _first_feasible(allocation, excess, low, high)


def cheapest_continuous(
    levers: Levers, excess: Excess, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Ignore increments. A norm that cannot be met gets as near as `upper` allows."""
    free = upper > lower * (1 + 1e-12)
    if not free.any() or _is_feasible(excess(lower)):
        return lower
    # A norm that is out of reach must not stop the others from being planned well.
    allowance = np.maximum(excess(upper), 0.0) * (1 + 1e-9)
    # Nor may its stations lose capacity because, to the twin, less looks no worse.
    is_short = levers.network(lower).norm_stations[allowance > 0].any(axis=0)
    lower = np.where(is_short, np.clip(start, lower, upper), lower)

    def reachable(allocation: np.ndarray) -> np.ndarray:
        return excess(allocation) - allowance

    def allocation(log_spare: np.ndarray) -> np.ndarray:
        result = lower.copy()
        result[free] = levers.need[free] + np.exp(log_spare)
        return np.clip(result, lower, upper)

    low, high = (np.log(levers.spare(bound)[free]) for bound in (lower, upper))

    def repaired(point: np.ndarray) -> np.ndarray:
        reach = float((high - point).max())
        return _first_feasible(lambda up: allocation(point + up), reachable, 0.0, reach)

    safe = repaired(np.clip(np.log(levers.spare(start)[free]), low, high))
    weight = levers.weight[free] / (levers.weight[free] @ levers.spare(safe)[free]) * free.sum()
    solution = optimize.minimize(
        lambda point: weight @ np.exp(point),
        np.clip(np.log(levers.spare(safe)[free]), low, high),
        jac=lambda point: weight * np.exp(point),
        method="SLSQP",
        bounds=optimize.Bounds(low, high),
        # Far from its aim a norm's exact value does not matter, and would only upset the scaling.
        constraints={"type": "ineq", "fun": lambda p: -np.arcsinh(reachable(allocation(p))) - 1e-5},
        options={"maxiter": 100, "ftol": 1e-6, "eps": 1e-5},
    )
    if not np.isfinite(solution.x).all():
        return safe
    return min(safe, repaired(np.clip(solution.x, low, high)), key=levers.weight.dot)


def cheapest(
    levers: Levers,
    excess: Excess,
    exact_excess: Excess,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Solve with increments relaxed, round up, and look for cheaper neighbours.

    `excess` is smooth, for the solver; `exact_excess` judges the neighbours.
    """
    relaxed = cheapest_continuous(levers, excess, start, lower, upper)
    stepped = levers.is_stepped
    if not stepped.any():
        return relaxed

    def completed(allocation: np.ndarray) -> np.ndarray:
        bounds = (np.where(stepped, allocation, bound) for bound in (lower, upper))
        return cheapest_continuous(levers, excess, allocation, *bounds)

    best = levers.rounded_up(relaxed)
    if not levers.is_mixed:
        return stepped_from(levers, exact_excess, best, lower, upper)
    best = completed(_improved(levers, excess, best, lower, upper))
    if stepped.sum() <= FEW_STATIONS:
        for index, way in itertools.product(np.flatnonzero(stepped), (-1, 1)):
            trial = _moved(levers, best, {int(index): way})
            if lower[index] <= trial[index] <= upper[index] and trial[index] != best[index]:
                trial = completed(trial)
                if _is_feasible(excess(trial)) and levers.weight @ trial < levers.weight @ best:
                    best = trial
    return best


def stepped_from(
    levers: Levers, excess: Excess, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Take whole steps up until the norms hold, and then to cheaper allocations."""
    feasible = _raised_until_feasible(levers, excess, np.clip(start, lower, upper), upper)
    return _improved(levers, excess, feasible, lower, upper)


def _improved(
    levers: Levers, excess: Excess, best: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Take whole steps to cheaper allocations for as long as the norms allow."""
    while (trial := next(cheaper_neighbours(levers, excess, best, lower, upper), None)) is not None:
        best = trial
    return best


def cheaper_neighbours(
    levers: Levers, excess: Excess, allocation: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[np.ndarray]:
    allowance = np.maximum(excess(allocation), 0.0)
    cost = levers.weight @ allocation
    for move in _savings(levers):
        trial = _moved(levers, allocation, move)
        is_allowed = (lower <= trial).all() and (trial <= upper).all()
        is_cheaper = levers.weight @ trial < cost * (1 - 1e-12)
        if is_allowed and is_cheaper and _is_feasible(excess(trial) - allowance):
            yield trial


def _savings(levers: Levers) -> Iterator[dict[int, int]]:
    """Moves that lower the cost, as steps by station: single steps first, then exchanges."""
    price = levers.weight * levers.increment
    stations = sorted(np.flatnonzero(levers.is_stepped).tolist(), key=lambda n: -price[n])
    yield from ({index: -1} for index in stations)
    in_norms = levers.network(levers.lower).norm_stations
    related = in_norms.T @ in_norms
    is_small = len(stations) <= FEW_STATIONS
    sizes = [(1, 1), (1, 2), (2, 1), (1, 3), (3, 1)] if is_small else [(1, 1)]
    for (down, up), (giver, taker) in itertools.product(sizes, itertools.permutations(stations, 2)):
        if related[giver, taker] and down * price[giver] > up * price[taker]:
            yield {giver: -down, taker: up}
    for one, two, three in itertools.permutations(stations, 3) if is_small else ():
        if one < two and related[one, three] and related[two, three]:
            way = 1 if price[one] + price[two] > price[three] else -1
            yield {one: -way, two: -way, three: way}


def _moved(levers: Levers, allocation: np.ndarray, move: dict[int, int]) -> np.ndarray:
    result = allocation.copy()
    for index, steps in move.items():
        result[index] = float(f"{result[index] + steps * levers.increment[index]:.12g}")
    return result


def _raised_until_feasible(
    levers: Levers, excess: Excess, allocation: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    def shortfall(trial: np.ndarray) -> float:
        return float(np.maximum(excess(trial), 0.0).sum())

    while (now := shortfall(allocation)) > 0:
        below = np.flatnonzero(levers.is_stepped & (allocation < upper))
        trials = [_moved(levers, allocation, {int(index): 1}) for index in below]
        gains = [(now - shortfall(t)) / (levers.weight @ (t - allocation)) for t in trials]
        if not trials or now - shortfall(trials[int(np.argmax(gains))]) < min(now, 1e-3):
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
    while high - low > 1e-5:
        middle = (low + high) / 2
        low, high = (low, middle) if _is_feasible(excess(allocation(middle))) else (middle, high)
    return allocation(high)
