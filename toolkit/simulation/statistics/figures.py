"""What a simulation says of each station and pathway."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from toolkit.model.network import ratio
from toolkit.simulation.ledger import ASSISTING, BLOCKED, IN_USE
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.by_attribute import PatientsWithValue, by_attribute
from toolkit.simulation.statistics.by_date import DatedFigures, by_date
from toolkit.simulation.statistics.details import Details, pairs
from toolkit.simulation.statistics.duty import time_on_duty, time_open
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.histograms import percentiles
from toolkit.simulation.statistics.intervals import NONE, Batches, Estimate
from toolkit.simulation.statistics.overflow import overflow_shares
from toolkit.simulation.statistics.slots import slots_of
from toolkit.simulation.statistics.stretches import EXTRA_DUTY

_PERCENTILES, _BAND = (50, 90, 95), (5, 50, 95)


@dataclass(frozen=True)
class Occupancy:
    """The servers in use over time, whatever holds them.

    ``shares[n]`` is the share of time with n in use. ``delay[n]`` is that over the share with at
    most n: where servers are unlimited, the chance that n would be too few (Monks et al. 2016).
    ``needed`` has the percentiles of those in use plus those who wait. ``all_in_use`` is the share
    of the opening hours in which nobody on the roster is free.
    """

    mean: Estimate
    percentiles: dict[str, float]
    shares: list[float]
    delay: list[float]
    needed: dict[str, float]
    all_in_use: float


@dataclass(frozen=True)
class PathwayAtStation:
    """``arrived`` and ``unserved`` (lost or gave up) are numbers of visits in one run."""

    mean_wait: Estimate
    lost: Estimate
    abandoned: Estimate
    arrived: Estimate
    unserved: Estimate


@dataclass(frozen=True)
class Slot:
    """The part of the period from ``time`` on. Waits are of those who reach the station then."""

    time: float
    occupancy: Estimate
    waiting: Estimate
    mean_wait: Estimate
    occupancy_percentiles: dict[str, float]
    wait_percentiles: dict[str, float]


@dataclass(frozen=True)
class StationResult:
    load: Estimate
    utilisation: Estimate
    mean_wait: Estimate
    sd_wait: Estimate
    p_wait: Estimate
    lost: Estimate
    abandoned: Estimate
    occupancy: Occupancy
    blocked: Estimate
    wait_percentiles: dict[str, float]
    throughput: Estimate
    arrived: Estimate
    unserved: Estimate
    overtime: Estimate
    by_pathway: dict[str, PathwayAtStation]
    by_time: list[Slot]
    by_date: list[DatedFigures] = field(default_factory=list)
    # The share of its visits that each of their alternatives did.
    overflow: dict[str, Estimate] = field(default_factory=dict)


@dataclass(frozen=True)
class PathwayResult:
    mean_time: Estimate
    time_percentiles: dict[str, float]
    throughput: Estimate
    by_attribute: dict[str, dict[str, PatientsWithValue]] = field(default_factory=dict)


class Figures:
    def __init__(self, estimator: Estimator, details: Details, alpha: float) -> None:
        self._estimator, self._details, self._alpha = estimator, details, alpha
        self._network, self._tallies = estimator.network, estimator.tallies
        self._pairs, step_pair = pairs(self._network)
        self._is_impatient = np.bincount(step_pair, self._network.step_impatience) > 0
        self._overflow = overflow_shares(estimator, alpha)
        self._time = details.sums.slot_time.sum(axis=1)

    def station(self, at: int) -> StationResult:
        network, tallies, details, alpha = self._network, self._tallies, self._details, self._alpha
        batches = self._estimator.batches("stations", at)
        sums, time, grouped = tallies.stations[:, at].T, tallies.lengths, self._grouped(batches)
        mean_wait, sd_wait, p_wait = self._estimator.waits(at, alpha)
        overtime = NONE
        if roster := network.rosters.get(at):
            # A run that is shorter than the roster counts as one of its periods.
            period = min(roster.period, tallies.duration / tallies.replications)
            overtime = grouped.mean(details.sums.overtime[:, at], self._time / period, alpha)
        in_use = tallies.time_in(*IN_USE)[:, at]
        own = np.flatnonzero(self._pairs[:, 0] == at).tolist()
        return StationResult(
            # Work arrives whether or not the queue is long, so its memory is short.
            load=self._load(at, replace(batches, memory=0.0)),
            utilisation=self._utilisation(at, batches, in_use),
            mean_wait=mean_wait,
            sd_wait=sd_wait,
            p_wait=p_wait,
            **self._losses(at, bool(self._is_impatient[own].any()), sums, batches, time),
            occupancy=self._occupancy(at, batches.mean(in_use, time, alpha)),
            blocked=batches.mean(tallies.time_in(BLOCKED)[:, at], time, alpha),
            wait_percentiles=percentiles(details.times, at, _PERCENTILES),
            throughput=_rate(grouped, details.sums.visits_done[:, at], self._time, alpha),
            overtime=overtime,
            by_pathway={
                network.routes[self._pairs[pair, 1]].name: self._by_pathway(pair, grouped)
                for pair in own
            },
            by_time=self._by_time(at, grouped),
            by_date=self._by_date(at),
            overflow=self._overflow[network.stations[at].name],
        )

    def pathway(self, index: int) -> PathwayResult:
        sums, details = self._tallies.pathways[:, index].T, self._details
        batches = self._estimator.batches("pathways", index)
        ended, row = details.sums.patients_ended[:, index], len(self._network.stations) + index
        mean_time = batches.mean(sums[column.TIME], sums[column.FINISHED], self._alpha)
        unseen = self._estimator.unseen(self._estimator.rare_events.of_pathway(index), self._alpha)
        return PathwayResult(
            mean_time=mean_time.allowing_for(unseen),
            time_percentiles=percentiles(details.times, row, _PERCENTILES),
            throughput=_rate(self._grouped(batches), ended, self._time, self._alpha),
            by_attribute=by_attribute(self._estimator, index, self._alpha),
        )

    def _grouped(self, batches: Batches) -> Batches:
        """As the details have them."""
        runs, groups = self._details.runs, self._details.groups
        return replace(batches, replications=groups, length=batches.length * runs / groups)

    def _utilisation(self, at: int, batches: Batches, in_use: np.ndarray) -> Estimate:
        """Work after hours is overtime, and makes nobody more than fully used."""
        network, tallies = self._network, self._tallies
        if network.has_slots[at]:
            used = self._details.sums.places_used[:, at]
            offered = self._details.sums.places_offered[:, at]
            return self._grouped(batches).mean(used, offered, self._alpha).at_most(1)
        on_duty = time_on_duty(network, at, tallies.spans) + tallies.time_in(EXTRA_DUTY)[:, at]
        return batches.mean(in_use, on_duty * ~network.is_unlimited[at], self._alpha).at_most(1)

    def _load(self, at: int, batches: Batches) -> Estimate:
        network, tallies = self._network, self._tallies
        speed = network.stations[at].speed
        assisting = tallies.time_in(ASSISTING)[:, at]
        if not network.has_speed_changes[at]:
            work = (tallies.stations[:, at, column.WORK] + assisting) * speed
            return batches.mean(work, tallies.lengths, self._alpha)
        # The time that visits took no longer tells their work.
        in_teams = speed * assisting.sum() / tallies.duration
        work = self._details.sums.work[:, at] + in_teams * self._time
        return self._grouped(batches).mean(work, self._time, self._alpha)

    def _losses(
        self, at: int, is_impatient: bool, sums: np.ndarray, batches: Batches, time: np.ndarray
    ) -> dict[str, Estimate]:
        alpha, arrived = self._alpha, sums[column.SEEN] + sums[column.TURNED_AWAY]
        runs = time * self._tallies.replications / self._tallies.duration
        lost = abandoned = unserved = NONE

        def share(of: int) -> Estimate:
            shortfall = self._estimator.rare_events.of_station(at, within=np.inf)
            unseen = self._estimator.unseen(shortfall, alpha)
            return batches.share(sums[of], arrived).interval(alpha).allowing_for(unseen).at_most(1)

        if has_limit := self._network.room[at] < np.inf:
            lost = share(column.TURNED_AWAY)
        is_impatient = is_impatient or sums[column.ABANDONED].any()  # as a hook may have it
        if is_impatient:
            abandoned = share(column.ABANDONED)
        if has_limit or is_impatient:
            unserved = _rate(
                batches, sums[column.TURNED_AWAY] + sums[column.ABANDONED], runs, alpha
            )
        per_run = _rate(replace(batches, memory=0.0), arrived, runs, alpha)
        return {"lost": lost, "abandoned": abandoned, "arrived": per_run, "unserved": unserved}

    def _by_pathway(self, pair: int, batches: Batches) -> PathwayAtStation:
        sums, at = self._details.sums.by_pathway[:, pair].T, self._pairs[pair, 0]
        waits, seen, squares = sums[[column.WAIT, column.SEEN, column.WAIT_SQUARED]]
        unseen = self._estimator.unseen(self._estimator.rare_events.of_station(at), self._alpha)
        return PathwayAtStation(
            mean_wait=batches.mean(waits, seen, self._alpha, squares).allowing_for(unseen),
            **self._losses(at, self._is_impatient[pair], sums, batches, self._time),
        )

    def _occupancy(self, at: int, mean: Estimate) -> Occupancy:
        times = np.trim_zeros(self._details.levels[at].sum(axis=1), "b")
        if not self._network.has_ample_servers[at]:
            most = int(self._network.most_servers[at])
            times = np.pad(times, (0, max(most + 1 - len(times), 0)))
        shares, delay = ratio(times, times.sum()), ratio(times, times.cumsum(), 1.0)
        needs = self._details.needs[at][:, 0] * self._network.stations[at].is_counted
        full = self._details.sums.full[:, at].sum()
        opening_hours = time_open(self._network, at, self._tallies.spans)
        return Occupancy(
            mean=mean,
            percentiles=_levels_at(times, _PERCENTILES),
            shares=shares.tolist(),
            delay=delay.tolist(),
            needed=_levels_at(needs, _PERCENTILES),
            all_in_use=min(float(ratio(full, opening_hours, np.nan)), 1.0),
        )

    def _by_date(self, at: int) -> list[DatedFigures]:
        if not (sums := self._details.dates):
            return []
        return by_date(self._network, sums, at, sums.fine, self._alpha)

    def _by_time(self, at: int, batches: Batches) -> list[Slot]:
        (count, width), sums, alpha = slots_of(self._network), self._details.sums, self._alpha
        return [
            Slot(
                time=float(f"{slot * width:.12g}"),
                occupancy=batches.mean(sums.in_use[:, at, slot], sums.slot_time[:, slot], alpha),
                waiting=batches.mean(sums.waiting[:, at, slot], sums.slot_time[:, slot], alpha),
                mean_wait=batches.mean(sums.wait[:, at, slot], sums.seen[:, at, slot], alpha),
                occupancy_percentiles=_levels_at(self._details.levels[at][:, slot], _BAND),
                wait_percentiles=percentiles(self._details.slot_waits, at * count + slot, _BAND),
            )
            for slot in range(count if self._network.period else 0)
        ]


def _rate(batches: Batches, counts: np.ndarray, time: np.ndarray, alpha: float) -> Estimate:
    """That none was seen does not show that there are none: the bound is then Poisson's."""
    if not counts.any():
        return Estimate(0.0, 0.0, float(-np.log(alpha / 2) / time.sum()))
    return batches.mean(counts, time, alpha)


def _levels_at(times: np.ndarray, wanted: tuple[int, ...]) -> dict[str, float]:
    """The fewest servers that are enough for each of these percentages of the time."""
    if not times.any():
        return {str(percent): np.nan for percent in wanted}
    enough = np.searchsorted(100 * times.cumsum() / times.sum() + 1e-9, wanted)
    return dict(zip(map(str, wanted), enough.tolist(), strict=True))
