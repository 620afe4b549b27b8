"""The twin as users call it, and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network, ratio
from toolkit.model.outlook import between
from toolkit.tables import Result, Table, figure, percent, strict
from toolkit.twin.dated import as_if_it_lasted
from toolkit.twin.journeys import Journeys, targets
from toolkit.twin.losses import step_diverted, step_missed
from toolkit.twin.offered import offered
from toolkit.twin.priorities import by_queue
from toolkit.twin.qna import Waits
from toolkit.twin.ranges import Ranges, qna_ranges, refined_ranges
from toolkit.twin.refined import QNA, REFINED, Solution, solve
from toolkit.twin.roughness import doubts
from toolkit.twin.stability import least_utilisation, require_stable, unstable
from toolkit.twin.tails import Exposure, Totals


@dataclass(frozen=True)
class StationAnalysis:
    load: float
    utilisation: float
    mean_wait: float
    sd_wait: float
    p_wait: float
    lost: float
    abandoned: float
    arrival_scv: float
    service_scv: float
    occupancy: float


@dataclass(frozen=True)
class PathwayAnalysis:
    mean_time: float


@dataclass(frozen=True)
class NormAnalysis:
    within: float
    max_breach: float
    mean: float
    variance: float
    chebyshev_bound: float
    chebyshev_met: bool
    breach: float
    met: bool
    rough: bool  # if so, the breach may be far off, and `met` is no verdict
    breach_low: float  # the plausible range
    breach_high: float
    max_mean: float  # of a norm on the mean, whose figures of the breach are then NaN
    _range: tuple[float, float]  # of the figure that the norm limits
    _verdict: str
    _in_words: str

    @property
    def verdict(self) -> str:
        return self._verdict


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """The twin's steady-state figures, by name of station, pathway and norm."""

    stations: dict[str, StationAnalysis]
    pathways: dict[str, PathwayAnalysis]
    norms: dict[str, NormAnalysis]
    warnings: list[str]
    method: str  # how variability was found: "covariance", "total work" or "qna"
    _network: Network

    def to_dict(self) -> dict[str, Any]:
        return {"time_unit": self._network.units.time_unit, **strict(self)}

    def _sections(self) -> Sequence[str | Table]:
        network, can_lose = self._network, bool(self._network.can_lose.any())
        header = ["station", "has", "mean in use", "utilisation", "mean wait", "share who wait"]
        stations = [
            [given.name, given.size, figure(s.occupancy), percent(s.utilisation)]
            + [figure(s.mean_wait), percent(s.p_wait)]
            + [percent(s.lost), percent(s.abandoned)] * can_lose
            for given, s in zip(network.stations, self.stations.values(), strict=True)
        ]
        norms = [
            [
                given.name,
                given.target(network.units),
                percent(n.max_breach),
                n._in_words,
                n.verdict,
            ]
            for given, n in zip(network.norms, self.norms.values(), strict=True)
        ]
        pathways = [[name, figure(p.mean_time)] for name, p in self.pathways.items()]
        return [
            f"{network.name}: the twin's estimates, with times in {network.units.time_unit}s",
            Table(header + ["turned away", "gave up"] * can_lose, stations),
            Table(["pathway", "mean time"], pathways),
            Table(["norm", "target", "may miss it", "miss it", "met"], norms),
        ]

    def _detail_sections(self) -> Sequence[str | Table]:
        stations = [
            [name, figure(s.load, 4), *map(figure, (s.sd_wait, s.arrival_scv, s.service_scv))]
            for name, s in self.stations.items()
        ]
        norms = [
            [name, figure(n.mean), figure(n.variance**0.5), figure(n.chebyshev_bound)]
            + ["simulate" if n.rough else "yes" if n.chebyshev_met else "no"]
            for name, n in self.norms.items()
        ]
        header = ["station", "load", "standard deviation of the wait"]
        return [
            Table([*header, "variability of arrivals", "of visits"], stations),
            "The load is the number of servers that the work would fill at speed 1. Variability is "
            "the variance over the squared mean: 0 for clockwork, and 1 for pure chance.",
            Table(["norm", "mean", "standard deviation", "safe bound", "within the target"], norms),
            *[
                "The safe bound is a time that no more than the allowed share can exceed, whatever "
                "the distribution with that mean and deviation (Chebyshev's inequality)."
            ]
            * bool(norms),
        ]


class Twin:
    """The analytic twin of a hospital: queueing formulas in place of a simulation.

    Means are exact for M/M/c, M/G/1 and Jackson networks, and approximate otherwise.

    Parameters
    ----------
    method : {"refined", "qna"}
        The default follows each patient's steps, and the hours of the day. "qna" is the thesis's.

    References
    ----------
    W. Whitt (1983), The Queueing Network Analyzer, as set out in section 3.3.2 of L. C. Gerards
    (2021), Capacity Planning in Queueing Networks.
    """

    def __init__(self, hospital: Hospital, *, method: str = REFINED) -> None:
        self.hospital = hospital
        self.method = method

    def analyse(self) -> Analysis:
        """Analyse the hospital as it stands now. Raises UnstableError if a queue would explode."""
        method = checks.known(self.method, (REFINED, QNA), "method", "method")
        return analyse(snapshot(self.hospital), method)


def analyse(given: Network, method: str) -> Analysis:
    for route in given.routes:
        if route.timed_by_function:
            raise ModelError(
                f"{route.places[route.timed_by_function[0]]}: the twin cannot know a time that a "
                "function gives. Simulate instead"
            )
    lasting = given.without_backlog()
    about_dates: list[str] = []
    if given.timeframe.is_dated:
        lasting, about_dates = as_if_it_lasted(lasting)
    require_stable(lasting)
    solution = solve(lasting, method)
    network, flows, waits = solution.network, solution.flows, solution.waits
    ca2 = np.maximum(solution.variability.ca2, 0.0)
    mean, variance = _over_priorities(waits, network)
    chance = 1 - (1 - waits.chance) * (1 - waits.cycle_chance)
    mean, variance, chance = np.array([mean, variance, chance]) * ~network.nobody_waits
    occupancy = _occupancy(solution)
    load = network.load + network.speed * (
        network.needs.team @ (network.step_flow * network.step_duration)
    )
    busy = np.where(network.is_unlimited, np.nan, _utilisation(solution))
    columns = [load, busy, mean, np.sqrt(variance), chance]
    columns += [waits.lost, waits.abandoned, ca2, flows.service_scv, occupancy]
    rows = zip(network.station_names, np.transpose(columns).tolist(), strict=True)
    queues = by_queue(waits, network)
    step_wait = np.append(queues.mean + queues.cycle_mean, 0.0)[network.step_queue]
    is_done = 1 - step_diverted(network, waits.lost, waits.abandoned)
    step_time = step_wait + is_done * (network.step_duration + network.step_discharge)
    times = network.per_route(network.step_visits * step_time).tolist()
    is_rough, warnings = doubts(solution)
    norms = {}
    if network.norms:
        warnings.append("The twin's breaches are estimates; simulate or plan to check a norm.")
        refined = solution
        if method == QNA:
            # QNA cannot tell where it is far off, so it vouches for no more than the refined twin.
            refined = solve(lasting)
            is_rough_too, reasons = doubts(refined)
            if (is_rough_too & ~is_rough).any():
                warnings += [reason for reason in reasons if reason not in warnings]
            is_rough = is_rough | is_rough_too
        norms = _norms(solution, refined, is_rough)
    warnings += [
        f"The twin has no formula for norm {norm.name!r}, which is about a stay. Simulate instead."
        for norm in network.norms
        if norm.is_of_stay
    ]
    if given.has_backlog:
        warnings.append("The twin describes the long run, without the backlog.")
    if network.needs.is_coupled.any():
        warnings.append(
            "Stations that hold each other up may be overloaded sooner than the twin can tell."
        )
    return Analysis(
        stations={name: StationAnalysis(*row) for name, row in rows},
        pathways={r.name: PathwayAnalysis(t) for r, t in zip(network.routes, times, strict=True)},
        norms=norms,
        warnings=given.warnings + about_dates + warnings,
        method=solution.variability.method,
        _network=network,
    )


def _norms(solution: Solution, refined: Solution, is_rough: np.ndarray) -> dict[str, NormAnalysis]:
    network = solution.network
    totals, breaches, ranges = _estimates(solution, refined)
    bounds = totals.chebyshev_bound(np.array([norm.max_breach for norm in network.norms]))
    if (is_of_overflow := np.array([norm.is_of_overflow for norm in network.norms])).any():
        breaches = np.where(is_of_overflow, Exposure(network).overflow(network), breaches)
    rough = (network.norm_stations & is_rough).any(axis=1)
    # The twin knows neither dates nor the worst hour.
    rough |= [norm.goes_by_the_clock or not norm.suits_twin for norm in network.norms]
    figures = [totals.mean, totals.variance, bounds, breaches, ranges.low, ranges.high]
    norms = {}
    for norm, is_vague, row in zip(
        network.norms, rough.tolist(), np.transpose(figures).tolist(), strict=True
    ):
        mean, variance, bound, breach, low, high = row
        if not norm.suits_twin:
            mean = variance = bound = np.nan
            breach = breach if norm.is_of_overflow else np.nan
        if is_vague:
            low = 0.0
            high = np.inf if norm.is_of_mean else 1.0
        limit = norm.limit
        shown = figure if norm.is_of_mean else percent
        words = f"mean {figure(mean)}" if norm.is_of_mean else percent(breach)
        if low < high and not is_vague:
            words += f" ({shown(low)} to {shown(high)})"
        of_breach = np.nan if norm.is_of_mean else 1.0
        norms[norm.name] = NormAnalysis(
            within=norm.within * of_breach,
            max_breach=norm.max_breach * of_breach,
            mean=mean,
            variance=variance,
            chebyshev_bound=bound * of_breach,
            chebyshev_met=bound * of_breach <= min(norm.within, 1e300),
            breach=breach * of_breach,
            met=high <= limit,
            rough=is_vague,
            breach_low=low * of_breach,
            breach_high=high * of_breach,
            max_mean=norm.within if norm.is_of_mean else np.nan,
            _range=(low, high),
            _verdict="yes" if high <= limit else "no" if low > limit else "simulate",
            _in_words=words,
        )
    return norms


def _estimates(solution: Solution, refined: Solution) -> tuple[Totals, np.ndarray, Ranges]:
    """Per norm: the moments of its total, its breach, and the range of what it limits."""
    network = solution.network
    journeys = Journeys(refined)
    breaches = journeys.breach(targets(network))
    ranges = refined_ranges(refined, journeys, breaches)
    if solution is refined:
        return journeys.totals, breaches, ranges
    totals = Exposure(network).totals(solution.waits, network)
    breaches = totals.tail(targets(network))
    return totals, breaches, qna_ranges(network, totals, breaches).including(ranges)


def predicted_figures(network: Network) -> np.ndarray:
    """What each norm limits: its breach or its mean. All its queues must be stable."""
    journeys = Journeys(solve(network))
    is_of_mean = [norm.is_of_mean for norm in network.norms]
    return np.where(is_of_mean, journeys.totals.mean, journeys.breach(targets(network)))


def predicted(network: Network, method: str = REFINED) -> tuple[np.ndarray, np.ndarray]:
    """Each station's mean wait, which is infinite where it is unstable, and its utilisation."""
    if network.has_changes.any():
        network = between(network, 0.0, network.until)
    solution = solve(network, method)
    network, waits = solution.network, solution.waits
    busy = _utilisation(solution)
    is_unstable = unstable(network)
    mean = np.where(
        is_unstable, np.inf, _over_priorities(waits, network)[0] * ~network.nobody_waits
    )
    return mean, np.where(
        is_unstable, np.maximum(network.utilisation, least_utilisation(network)), busy
    )


def predicted_tail(network: Network, norm: int, times: np.ndarray) -> np.ndarray:
    """The share of a norm's patients who are lost, or whose total is at least each of `times`."""
    alone = network.with_norms(np.arange(len(network.norms)) == norm)
    journeys = Journeys(solve(alone), budget=0)  # the coarsest lattice will do for a curve
    return np.array([journeys.breach(np.array([time]))[0] for time in times])


def _utilisation(solution: Solution) -> np.ndarray:
    """The share of the servers that is in use, or of the places that is taken."""
    network = solution.network
    taken = network.per_station(network.step_flow * _seen(solution)) / network.place_rate
    busy = _occupancy(solution) / network.mean_servers
    return np.where(network.has_slots, np.minimum(taken, 1), busy)


def _seen(solution: Solution) -> np.ndarray:
    """The share of each step's patients. Those who keep trying are all seen in the end."""
    network, waits, steps = solution.network, solution.waits, solution.steps
    missed = steps.missed if steps else step_missed(network, waits.lost, waits.abandoned)
    return np.asarray(1 - missed * ~network.step_is_tried_again)


def _occupancy(solution: Solution) -> np.ndarray:
    """The mean number of servers in use, by those who wait in them too."""
    network = solution.network
    waits = solution.waits
    step_wait = np.append(waits.mean + waits.cycle_mean, 0.0)[network.step_station]
    holds = network.needs.held
    waiting = holds @ (network.step_flow * step_wait * (1 - network.step_reuse))
    # Step by step, since those who are lost may have shorter or longer visits than the others.
    is_seen = _seen(solution)
    work = network.per_station(network.step_load * is_seen) / network.speed / network.availability
    turnover = network.claim_rate * network.turnover * (1 - waits.lost - waits.abandoned)
    besides = network.claimed_besides - network.claim_rate * network.turnover
    besides -= network.per_station(network.step_flow * network.step_discharge * (1 - is_seen))
    in_use = work + turnover + besides + waiting + offered(network).overflow * network.open_share
    return np.clip(in_use, 0, network.mean_servers)


def _over_priorities(waits: Waits, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the wait of a visit, whatever its priority."""
    queues, station = by_queue(waits, network), network.queue_station
    share = ratio(network.per_queue(network.step_flow), network.visit_rate[station])
    mean = np.bincount(station, share * queues.mean)
    variance = np.bincount(station, share * (queues.variance + (queues.mean - mean[station]) ** 2))
    return mean + waits.cycle_mean, variance + waits.cycle_variance
