"""Whether the norms are out of reach, and which station is to blame.

The most capacity that could help is simulated. If a norm clearly fails even then, the run itself
shows where its patients spend their time or are lost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.errors import InfeasibleError, ModelError
from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.planning.evaluation import Evaluation, Run
from toolkit.planning.refusals import refusal
from toolkit.planning.search import Search
from toolkit.planning.space import Space
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.tables import percent, some_of

# The chance of calling a norm out of reach that is not.
_RISK = 0.001
# Runs grow from the first of these lengths to the second, while they leave a norm over its limit.
_LENGTHS = (0.0006, 0.0025, 0.01)
# A queue that is too slow for those runs has wide intervals. It also has not built up, so a ratio
# above this is no bad luck.
_LEAST_RELAXATIONS = 10
_FAR_OVER = 3


@dataclass(frozen=True)
class Obstacle:
    """It `is_final` unless less capacity at an earlier station might get round it."""

    error: InfeasibleError
    is_final: bool


def require_feasible(search: Search) -> None:
    if obstacle := obstacle_at(search, search.space.upper):
        raise obstacle.error


def obstacle_at(search: Search, most: np.ndarray) -> Obstacle | None:
    """Why even this, the most capacity that could help, fails; None unless it clearly does."""
    space, evaluator = search.space, search.evaluator
    for number, length in enumerate(np.maximum(_LENGTHS, evaluator.shortest).tolist()):
        sample = evaluator.sample(("ceiling", number), length, most, most_settling=length)
        (evaluation,) = evaluator.evaluate([most], sample, "trying the most capacity allowed")
        if evaluation.failure:
            return _cannot_keep_up(space, most, evaluation.failure)
        require_patients(evaluation)
        norms = list(evaluation.norms(_RISK / max(len(space.given.norms), 1)).values())
        is_slow = _LEAST_RELAXATIONS * evaluator.memory(most) > _LENGTHS[-1]
        for index, norm in enumerate(norms):
            if norm.verdict == "no" or is_slow and norm.ratio.mean > _FAR_OVER:
                return _blamed(space, most, evaluation, index, norm)
        if evaluation.worst <= 1:
            break
    return None


def require_patients(evaluation: Evaluation) -> None:
    for index, norm in enumerate(evaluation.network.norms):
        if norm.during and not evaluation.cells.allowed[evaluation.norm_of == index].any():
            raise ModelError(
                f"norm {norm.name!r}: nobody arrives during its window, so it asks nothing"
            )


def _cannot_keep_up(space: Space, most: np.ndarray, failure: str) -> Obstacle:
    network, violations = space.network(most), space.violations(most)
    if not violations.any():  # only the run has shown it
        why = f"even with the most capacity allowed, {failure}"
        return Obstacle(InfeasibleError(f"no plan was found: {why}"), is_final=False)
    at = int(violations.argmax())
    why = f"station {network.stations[at].name!r} cannot keep up with its work within its limits"
    gates = network.before(_only(at, network)) & network.can_lose & _free_stations(space)
    return Obstacle(InfeasibleError(refusal(network, at, why, gates)), not gates.any())


def _blamed(
    space: Space, most: np.ndarray, evaluation: Evaluation, index: int, found: NormResult
) -> Obstacle:
    network = evaluation.network
    norm, counts = network.norms[index], network.norm_stations[index]
    words = network.units.words
    if norm.is_of_mean:
        seen = f"the mean is about {words(found.mean.mean)}, against {words(norm.limit)}"
    else:
        seen = (
            f"about {percent(found.breach.mean)} of patients miss it, against {percent(norm.limit)}"
        )
    run = next(
        run for run in evaluation.runs if any(n.name == norm.name for n in run.network.norms)
    )
    waits, visits, losses = _times_by_station(run, space.given, index)
    at = int(np.argmax(waits + visits + losses + 1e-300 * counts))
    earlier = np.zeros(len(counts), bool)
    if (delays := _delays(network, index)) > (waits + visits + losses).sum():
        cause = f"Its delays alone take {words(delays)} on average, which no capacity shortens"
    else:
        cause = f"Station {network.stations[at].name!r} is most to blame: "
        cause += _cause(space, most, at, is_in_visits=visits[at] > waits[at] + losses[at])
        # Less capacity before a station turns patients away, or holds a peak back. Only a wait that
        # the norm counts anyway cannot help.
        earlier = network.before(_only(at, network)) & (network.can_lose | ~counts)
        earlier |= network.needs.group == network.needs.group[at]
        earlier &= _free_stations(space) & ~_only(at, network)
    why = f"with the most capacity allowed, {seen} allowed. {cause}"
    is_it = np.arange(len(network.norms)) == index
    return Obstacle(InfeasibleError(refusal(network, at, why, earlier, is_it)), not earlier.any())


def _times_by_station(run: Run, given: Network, index: int) -> tuple[np.ndarray, ...]:
    """What waits, visits and losses add to a norm's total. A loss counts as the whole target.

    For a norm on overflow, the visits that were done elsewhere stand for the losses.
    """
    norm, counts = given.norms[index], given.norm_stations[index]
    sums = run.tallies.stations.sum(axis=0).T
    came = sums[column.SEEN] + sums[column.TURNED_AWAY]
    lost = ratio(sums[column.TURNED_AWAY] + sums[column.ABANDONED], came) * counts
    if norm.is_of_overflow:
        return 0 * lost, 0 * lost, ratio(sums[column.OVERFLOWED], came) * counts
    if np.isinf(norm.within):
        return 0 * lost, 0 * lost, lost
    waits = ratio(sums[column.WAIT], came) * counts
    visits = ratio(sums[column.WORK], came) * counts * norm.elapsed
    if norm.is_of_stay:
        visits += given.discharge_moments[1] * counts
    return waits, visits, lost * norm.within


def _delays(network: Network, index: int) -> float:
    """The longest mean time that a pathway's patients spend in delays which the norm counts."""
    norm = network.norms[index]
    if not (norm.elapsed and np.isfinite(norm.within)):
        return 0.0
    delays = network.step_visits * network.step_duration * (network.step_station == NO_STATION)
    first = network.first_step
    return max(
        delays[first[r] + own[0] : first[r] + own[-1] + 1].sum() for r, own in norm.steps.items()
    )


def _cause(space: Space, most: np.ndarray, at: int, is_in_visits: bool) -> str:
    network = space.network(most)
    station, roster = network.stations[at], network.rosters.get(at)
    own = np.flatnonzero(space.station == at)
    if is_in_visits and station.plan != "speed":
        words = network.units.words
        cause = f"the visits themselves take {words(network.mean_service[at])} on average"
        if station.discharge:
            cause += f", and discharge comes {words(network.discharge_moments[1, at])} later"
        return cause
    if station.plan == "fixed":
        return "its capacity is fixed"
    if roster and station.plan == "shifts" and not roster.values.all():
        moment = network.units.clock(roster.starts[roster.values.argmin()], roster.period)
        return f"no shift covers {station.name!r} from {moment}"
    if closure := next((change for change in station.changes if change.factor == 0), None):
        return f"it is closed from {network.units.date_words(closure.start)}"
    if station.plan == "changes":
        return (
            "only its changes are planned, and those end too soon, start too late or reach its max"
        )
    if station.slots:
        apart = f"its slots lie up to {network.units.words(station.slots.gaps.max())} apart"
        if np.isfinite(station.waiting_room):
            apart += f", and its waiting_room holds {station.waiting_room:,.0f}"
        return f"{apart}, with a max of {station.counted(station.max)}" if station.max else apart
    if station.max:
        return f"it is held to its max ({station.plan} {most[own].max():g})"
    if station.shifts and station.plan == "shifts":
        shifts = station.shifts.shifts
        if capped := [repr(shift.name) for shift in shifts if shift.staff == shift.max]:
            return f"shift {some_of(capped)} is held to its max"
    if network.open_share[at] < 1:
        return "whoever comes while it is closed has to wait or go, whatever its capacity"
    return "more capacity there no longer helps"


def _free_stations(space: Space) -> np.ndarray:
    return np.bincount(space.station, space.is_free) > 0


def _only(at: int, network: Network) -> np.ndarray:
    return np.arange(len(network.stations)) == at
