"""From the textbook's staffing to some allocation that meets the norms, or to why there is none."""

from __future__ import annotations

import heapq

import numpy as np

from toolkit.errors import InfeasibleError, ModelError
from toolkit.planning.decision_space import refusal
from toolkit.planning.direct.judge import Judge
from toolkit.planning.direct.levers import NO_SHIFT, tidy
from toolkit.planning.direct.sampler import Reading, Sampler
from toolkit.planning.feasibility import at_the_ceiling

_SMOOTH_STEP = 0.05  # of a speed
_DOUBLINGS = 14
_MOST_EXPANSIONS, _MOST_RUNS = 60, 1500
_LEAPS = (1, 4)
_RULED_OUT = 100  # worse than any run can be
_RISK = 0.001  # of calling a norm out of reach that is not


def first_fit(judge: Judge, sampler: Sampler, start: np.ndarray) -> np.ndarray:
    """If nothing passes but nothing is refuted either, the best that was seen."""
    levers, allocation, tried = judge.levers, start, []
    for doubling in range(_DOUBLINGS):
        tried.append(allocation)
        if _passes(judge, allocation):
            return allocation
        wanted = allocation + 2**doubling * _steps(judge, allocation) * _may_help(judge, allocation)
        if np.array_equal(allocation, allocation := tidy(np.minimum(wanted, levers.upper))):
            break
    error = _refusal(judge, sampler, allocation)
    if error and str(error).startswith(("norm", "there is no plan")):
        raise error
    best = _best_first(judge, tried)
    (reading,) = judge.read([best])
    if reading and (reading.strain - 2 * reading.error <= 1).all() or not error:
        return best
    raise error


def _passes(judge: Judge, allocation: np.ndarray) -> bool:
    (reading,) = judge.read([allocation])
    if not reading:
        return False
    for n, norm in enumerate(judge.levers.given.norms):
        if norm.during and not reading.weights[reading.norm == n].any():
            raise ModelError(
                f"norm {norm.name!r}: nobody arrives during its window, so it asks nothing"
            )
    return judge.passes(allocation)


def _steps(judge: Judge, allocation: np.ndarray) -> np.ndarray:
    increment = judge.levers.increment
    return np.where(
        increment > 0, increment, [float(f"{_SMOOTH_STEP * x:.1g}") for x in allocation]
    )


def _may_help(judge: Judge, allocation: np.ndarray) -> np.ndarray:
    """Per lever: whether its station is at fault, or counts in a norm that is."""
    levers, (reading,) = judge.levers, judge.read([allocation])
    if not reading:
        return levers.overload(allocation)[levers.station] > 0
    is_missed = reading.strain + 3 * reading.error > judge.aim[reading.norm]
    return levers.given.norm_stations[reading.norm[is_missed]].any(axis=0)[levers.station]


def _shortfall(judge: Judge, allocation: np.ndarray, reading: Reading | None) -> float:
    if not reading:
        return _RULED_OUT + float(judge.levers.overload(allocation).sum())
    return float(np.log(np.maximum(1.1 * reading.by_norm, 1)).sum())


def _best_first(judge: Judge, starts: list[np.ndarray]) -> np.ndarray:
    """Up and down alike, since less at one station may spare the next."""
    levers, seen, heap, best = judge.levers, set(), [], (np.inf, starts[0])  # type: ignore[var-annotated]
    new = starts
    for _ in range(_MOST_EXPANSIONS):
        for allocation, reading in zip(new, judge.read(new), strict=True):
            seen.add(key := tuple(allocation.tolist()))
            heapq.heappush(
                heap, (_shortfall(judge, allocation, reading), levers.prices @ allocation, key)
            )
        if not heap or len(seen) > _MOST_RUNS:
            break
        shortfall, _, key = heapq.heappop(heap)
        if _passes(judge, allocation := np.array(key)):
            return allocation
        best = min(best, (shortfall, allocation), key=lambda pair: pair[0])
        moves = [
            way * leap * np.diag(_steps(judge, allocation)) for way in (1, -1) for leap in _LEAPS
        ]
        near = {
            tuple(tidy(np.clip(allocation + m, levers.lower, levers.upper)))
            for m in np.concatenate(moves)
        }
        new = [np.array(key) for key in sorted(near - seen)]
    return best[1]


def _refusal(judge: Judge, sampler: Sampler, most: np.ndarray) -> InfeasibleError | None:
    """Why even the most capacity that could help fails, if it clearly does."""
    levers, (reading,) = judge.levers, judge.read([most])
    network, everyone = levers.network(most), np.arange(len(levers.in_norm))
    is_free = np.isin(everyone, levers.station[levers.upper > levers.lower])
    if not reading:
        at = int(levers.overload(most).argmax())
        norms, stations = np.flatnonzero(network.norm_stations[:, at]).tolist(), everyone == at
        why = (
            f"station {network.stations[at].name!r} cannot keep up with its work within its limits"
        )
        if (
            network.servers[at] > (network.stations[at].max or np.inf)
            and network.stations[at].shifts
        ):
            return InfeasibleError(f"no plan was found: {why}")
        feeds = network.before(stations) & network.can_lose
    else:
        results = {
            n: x
            for trial in sampler.trials(most, reading, 0)
            for n, x in trial.norms(_RISK).items()
        }
        missed = [n for n, norm in enumerate(network.norms) if results[norm.name].verdict == "no"]
        if not missed:
            return None
        norms, stations = missed[:1], network.norm_stations[missed[0]]
        why = at_the_ceiling(network, results[network.norms[missed[0]].name]) + _causes(
            judge, most, stations
        )
        feeds = network.before(stations) & (network.can_lose | ~stations)
        feeds |= stations & network.needs.is_coupled
    return InfeasibleError(refusal(network, norms, why, feeds & is_free))


def _causes(judge: Judge, most: np.ndarray, stations: np.ndarray) -> str:
    levers, causes = judge.levers, []
    network = levers.network(most)
    for at in np.flatnonzero(stations).tolist():
        station, roster = network.stations[at], network.rosters.get(at)
        if roster and not roster.values.all():
            moment = network.units.clock(roster.starts[roster.values.argmin()], roster.period)
            causes.append(f"no shift covers {station.name!r} from {moment}")
        if station.plan == "fixed" or station.max:
            causes.append(f"{station.name!r} is {'held to its max' if station.max else 'fixed'}")
    is_capped = (most >= levers.upper) & (levers.shift != NO_SHIFT) & stations[levers.station]
    for lever in np.flatnonzero(is_capped).tolist():
        shifts = network.stations[levers.station[lever]].shifts
        if shifts and shifts.shifts[levers.shift[lever]].max == most[lever]:
            causes.append(f"{levers.name(lever)} is held to its max")
    return (
        f". That may be because {'; '.join(causes[:5])}"
        if causes
        else ". More capacity no longer helps"
    )
