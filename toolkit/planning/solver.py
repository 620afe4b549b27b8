"""Optimises a formula for the norms: the cheapest allocation it allows, or the best for a budget.

Smooth variables go to SLSQP, in the logarithm of their spare capacity. Whole ones are relaxed,
rounded, and then improved by single steps and small exchanges. Nothing here simulates.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from toolkit.planning.space import Space, tidy

# Per norm, how far an allocation is over its target; all at or under 0 is feasible.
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
_FEW_STATIONS = 8
# Up to this many, so can every combination of up to so many steps.
_VERY_FEW_STATIONS = 3
_REACH = 3
# A speed is printed to this many decimals of its spare capacity.
_DECIMALS = 3


def square_root_rule(space: Space, excess: Excess, lower: np.ndarray) -> np.ndarray:
    """Spare capacity in proportion to √(variability / cost), as much as the norms need.

    Kleinrock's rule is the optimum for a mean wait, and a fair start for any other aim.
    """
    shape = _kleinrock(space)
    free = space.upper > lower
    if not free.any():
        return lower

    def allocation(size: float) -> np.ndarray:
        return np.clip(space.need + np.exp(size) * shape, lower, space.upper)

    low = np.log(space.spare(lower) / shape)[free].min()
    high = np.log(space.spare(space.upper) / shape)[free].max()
    return _first_feasible(allocation, excess, low, high)


def _kleinrock(space: Space) -> np.ndarray:
    network = space.workload.theory
    variance = np.where(
        network.load_variance, network.load_variance, _LEAST_VARIANCE * network.load**2
    )
    shape = np.sqrt(variance / space.prices / space.capacity_per_unit)
    return np.maximum(shape, 1e-6 * shape.max(initial=0) + 1e-300)


def printable(space: Space, allocation: np.ndarray, rounding: np.ufunc = np.ceil) -> np.ndarray:
    """Speeds with only the digits that matter, so that the printed plan is the plan."""
    scale = 10 ** np.maximum(_DECIMALS - np.floor(np.log10(space.spare(allocation))), 0)
    rounded = rounding(np.round(allocation * scale, 6)) / scale
    return np.where(space.is_smooth, np.clip(rounded, space.lower, space.upper), allocation)


def cheapest_continuous(
    space: Space, excess: Excess, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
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
    weight = space.prices[free] / (space.prices[free] @ space.spare(safe)[free]) * free.sum()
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
    return min(safe, repaired(np.clip(solution.x, low, high)), key=space.prices.dot)


def cheapest(
    space: Space,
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
    stepped = space.is_whole
    if not stepped.any():
        return relaxed

    def completed(allocation: np.ndarray) -> np.ndarray:
        bounds = (np.where(stepped, allocation, bound) for bound in (lower, upper))
        return cheapest_continuous(space, excess, allocation, *bounds)

    best = space.rounded_up(relaxed)
    if not space.is_mixed:
        return stepped_from(space, exact_excess, best, lower, upper)
    best = completed(_improved(space, excess, best, lower, upper))
    if stepped.sum() <= _FEW_STATIONS:
        for index, way in itertools.product(np.flatnonzero(stepped), (-1, 1)):
            trial = _moved(space, best, {int(index): way})
            if lower[index] <= trial[index] <= upper[index] and trial[index] != best[index]:
                trial = completed(trial)
                if _is_feasible(excess(trial)) and space.prices @ trial < space.prices @ best:
                    best = trial
    return best


def stepped_from(
    space: Space, excess: Excess, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Take whole steps up until the norms hold, and then to cheaper allocations."""
    feasible = _raised_until_feasible(space, excess, np.clip(start, lower, upper), upper)
    return _improved(space, excess, feasible, lower, upper)


def _improved(
    space: Space, excess: Excess, best: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Take whole steps to cheaper allocations for as long as the norms allow."""
    while (trial := next(_cheaper_neighbours(space, excess, best, lower, upper), None)) is not None:
        best = trial
    return best


def _cheaper_neighbours(
    space: Space,
    excess: Excess,
    allocation: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Iterator[np.ndarray]:
    allowance = np.maximum(excess(allocation), 0.0)
    cost = space.prices @ allocation
    in_norms = space.given.norm_stations
    for trial in _neighbours(space, allocation, lower, upper):
        is_cheaper = space.prices @ trial < cost * (1 - 1e-12)
        # More at one station can make up for less at another only if they share a norm.
        raised, lowered = (
            in_norms @ changed for changed in (trial > allocation, trial < allocation)
        )
        may_help = not raised.any() or (raised & lowered).any()
        if is_cheaper and may_help and _is_feasible(excess(trial) - allowance):
            yield trial


def _neighbours(
    space: Space, allocation: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[np.ndarray]:
    for move in _moves(space):
        trial = _moved(space, allocation, move)
        if (lower <= trial).all() and (trial <= upper).all():
            yield trial


def _moves(space: Space) -> Iterator[dict[int, int]]:
    """As steps by station: single steps first, the dearest down first, and then exchanges."""
    price = space.prices * space.increment
    stations = sorted(np.flatnonzero(space.is_whole).tolist(), key=lambda n: -price[n])
    yield from ({index: way} for way in (-1, 1) for index in stations)
    if len(stations) <= _VERY_FEW_STATIONS:
        combinations = itertools.product(range(-_REACH, _REACH + 1), repeat=len(stations))
        for steps in sorted(combinations, key=lambda steps: sum(map(abs, steps))):
            yield dict(zip(stations, steps, strict=True))
        return
    is_small = len(stations) <= _FEW_STATIONS
    sizes = _EXCHANGES if is_small else _EXCHANGES[:1]
    for (down, up), (giver, taker) in itertools.product(sizes, itertools.permutations(stations, 2)):
        yield {giver: -down, taker: up}
    for one, two, three in itertools.permutations(stations, 3) if is_small else ():
        if one < two:
            yield from ({one: -way, two: -way, three: way} for way in (1, -1))


def _moved(space: Space, allocation: np.ndarray, move: dict[int, int]) -> np.ndarray:
    result, changed = allocation.copy(), list(move)
    result[changed] = tidy(result[changed] + list(move.values()) * space.increment[changed])
    return result


def _raised_until_feasible(
    space: Space, excess: Excess, allocation: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    def shortfall(trial: np.ndarray) -> float:
        return float(np.maximum(excess(trial), 0.0).sum())

    while (now := shortfall(allocation)) > 0:
        below = np.flatnonzero(space.is_whole & (allocation < upper))
        trials = [_moved(space, allocation, {int(index): 1}) for index in below]
        gains = [(now - shortfall(t)) / (space.prices @ (t - allocation)) for t in trials]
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


def raised_until_feasible(space: Space, excess: Excess, allocation: np.ndarray) -> np.ndarray:
    """With all spare capacity scaled up as little as will do."""

    def scaled(log_factor: float) -> np.ndarray:
        more = space.need + space.spare(allocation) * np.exp(log_factor)
        return printable(space, space.rounded_up(more))

    reach = np.log(space.spare(space.upper) / space.spare(allocation)).max()
    return _first_feasible(scaled, excess, 0.0, reach)


def best_within(space: Space, log_ratios: Excess, budget: float) -> np.ndarray:
    """The allocation within the budget whose highest ratio is lowest."""
    # Prices are linear in the variables, but a roster's smaller shifts and what is fixed add to it.
    allowance = budget - space.cost(space.lower) + space.prices @ space.lower

    def completed(allocation: np.ndarray) -> np.ndarray:
        """With the best smooth variables for these whole ones."""
        lower, upper = (np.where(space.is_whole, allocation, x) for x in (space.lower, space.upper))
        return _best_continuous(space, log_ratios, allowance, lower, upper)

    def badness(allocation: np.ndarray) -> list[float]:
        """The worst first. Where that is out of reach, the next worst still decides."""
        return sorted(log_ratios(allocation).round(9).tolist(), reverse=True)

    relaxed = _best_continuous(space, log_ratios, allowance, space.lower, space.upper)
    best = completed(space.rounded_down(relaxed))
    while space.is_whole.any():
        least = np.where(space.is_whole, best, space.lower)
        trials = _neighbours(space, least, space.lower, space.upper)
        if space.is_mixed or space.is_whole.sum() > _FEW_STATIONS:  # exchanges would be too slow
            trials = itertools.islice(trials, 2 * int(space.is_whole.sum()))
        affordable = [x for x in trials if space.prices @ x <= allowance * (1 + 1e-12)]
        rival = min(map(completed, affordable), key=badness, default=best)
        if badness(rival) >= badness(best):
            break
        best = rival
    return printable(space, best, np.floor)


def _best_continuous(
    space: Space, log_ratios: Excess, allowance: float, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Minimise a bound on all log ratios, which is the last coordinate of the solver's point."""
    free = upper > lower * (1 + 1e-12)
    if not free.any() or space.prices @ upper <= allowance:
        return upper
    low, high = (np.log(space.spare(bound)[free]) for bound in (lower, upper))

    def allocation(log_spare: np.ndarray) -> np.ndarray:
        result = lower.copy()
        result[free] = space.need[free] + np.exp(log_spare)
        return np.clip(result, lower, upper)

    def spent(log_spare: np.ndarray) -> np.ndarray:
        """Scaled so that it takes the whole allowance."""

        def overspent(log_factor: float) -> float:
            return float(space.prices @ allocation(log_spare + log_factor) - allowance)

        least, most = (low - log_spare).min(), (high - log_spare).max()
        if overspent(least) >= 0:
            return low
        return np.clip(log_spare + optimize.brentq(overspent, least, most) - 1e-11, low, high)

    start = spent(np.log(_kleinrock(space)[free]))
    spare_cost = space.prices[free] @ np.exp(start)
    solution = optimize.minimize(
        lambda point: point[-1],
        np.append(start, log_ratios(allocation(start)).max()),
        jac=lambda point: 1.0 * (np.arange(len(point)) == len(point) - 1),
        method="SLSQP",
        bounds=optimize.Bounds(np.append(low, -np.inf), np.append(high, np.inf)),
        constraints=[
            {"type": "ineq", "fun": lambda p: p[-1] - log_ratios(allocation(p[:-1]))},
            {
                "type": "ineq",
                "fun": lambda p: (allowance - space.prices @ allocation(p[:-1])) / spare_cost,
            },
        ],
        options=_SLSQP | {"ftol": _TOLERANCE**2},
    )
    points = [start, spent(solution.x[:-1])] if np.isfinite(solution.x).all() else [start]
    return min(map(allocation, points), key=lambda x: log_ratios(x).max())
