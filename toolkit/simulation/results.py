"""A run's tallies as estimates by name."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.network import Network, ratio
from toolkit.model.norms import Norm
from toolkit.simulation import tallies as column
from toolkit.simulation.intervals import Batches, Estimate, Share
from toolkit.simulation.run import RunSpec
from toolkit.simulation.tallies import Tallies
from toolkit.simulation.timeline import Clearance, Moment, read_timelines
from toolkit.tables import Result, Table, figure, percent, strict
from toolkit.twin.lags import Lag, lag_moments, station_lags
from toolkit.twin.relaxation import relaxation_time

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class StationResult:
    load: Estimate
    utilisation: Estimate
    mean_wait: Estimate
    sd_wait: Estimate
    p_wait: Estimate
    lost: Estimate
    abandoned: Estimate


@dataclass(frozen=True)
class PathwayResult:
    mean_time: Estimate


@dataclass(frozen=True)
class NormResult:
    """``met`` is true only when the whole interval of ``breach`` is at or under the limit."""

    within: float
    max_breach: float
    mean: Estimate
    breach: Estimate
    met: bool

    @property
    def verdict(self) -> str:
        return "yes" if self.met else "no" if self.breach.low > self.max_breach else "unclear"


@dataclass(frozen=True)
class PatientCounts:
    """The measured patients as they stood at the end of the horizon, over all replications.

    ``lost`` counts those who found no room and those who gave up.
    """

    arrivals: int
    finished: int
    lost: int
    present: int


class Reading:
    """Estimates from tallies. `network` is the one whose theory says how queues remember."""

    def __init__(self, network: Network, tallies: Tallies, is_steady: bool = True) -> None:
        self.network, self.tallies, self._is_steady = network, tallies, is_steady
        self._memory = relaxation_time(network)
        lags = lag_moments(network)
        self._station_lags = station_lags(network, lags)
        self._step_lags = lags * ratio(network.step_flow, network.step_visits)

    def breach(self, index: int) -> Share:
        sums = self.tallies.norms[:, index].T
        batches = self.batches("norms", index)
        counts = sums[column.PATIENTS]
        bunching = batches.bunching(sums[column.TOTAL], sums[column.TOTAL_SQUARED], counts)
        return batches.share(sums[column.BREACHES], counts, bunching)

    def norms(
        self, alpha: float | np.ndarray, breaches: Sequence[Share] | None = None
    ) -> dict[str, NormResult]:
        """`breaches` replace the plain counts."""
        norms = self.network.norms
        alphas = np.broadcast_to(alpha, len(norms)).tolist()
        shares = breaches or [self.breach(n) for n in range(len(norms))]
        return {
            norm.name: self._norm(n, norm, shares[n], alphas[n]) for n, norm in enumerate(norms)
        }

    def station(self, index: int, alpha: float) -> StationResult:
        network, sums = self.network, self.tallies.stations[:, index].T
        batches = self.batches("stations", index)
        seen, waits, squares = sums[column.SEEN], sums[column.WAIT], sums[column.WAIT_SQUARED]
        time = self.tallies.lengths
        waited = batches.share(sums[column.WAITED], seen, batches.bunching(waits, squares, seen))
        p_wait = waited.interval(alpha)
        mean_wait, sd_wait = (
            batches.mean(waits, seen, alpha, squares),
            batches.sd(waits, squares, seen, alpha),
        )
        if network.room[index] == 0:
            p_wait = replace(p_wait, high=p_wait.mean)
        elif p_wait.mean == 0:
            # That nobody waited does not show that nobody will: allow for a visit's length.
            visit = float(network.mean_service[index])
            mean_wait = replace(mean_wait, high=p_wait.high * visit)
            sd_wait = replace(sd_wait, high=math.sqrt(2 * p_wait.high) * visit)
        # What crosses the horizon's ends belongs to a whole run, and not to one of its batches.
        edges = sums[column.EDGE].reshape(self.tallies.replications, -1)
        busy = sums[column.WORK] + edges.mean(axis=1).repeat(edges.shape[1])
        on_duty = time * network.servers[index]
        if roster := network.rosters.get(index):
            on_duty = np.diff(roster.integral(self.tallies.spans))[:, 0]

        def share_of_arrivals(hits: np.ndarray, is_possible: bool) -> Estimate:
            if not is_possible:
                return Estimate(0.0, 0.0, 0.0)
            return batches.share(hits, seen + sums[column.TURNED_AWAY]).interval(alpha)

        is_impatient = network.per_station(network.step_impatience)[index] > 0
        # A time-average's memory is short: work arrives whether or not the queue is long.
        by_time = replace(batches, memory=0.0)
        return StationResult(
            load=by_time.mean(sums[column.WORK] * network.stations[index].speed, time, alpha),
            utilisation=by_time.mean(busy, on_duty, alpha),
            mean_wait=mean_wait,
            sd_wait=sd_wait,
            p_wait=p_wait,
            lost=share_of_arrivals(sums[column.TURNED_AWAY], network.room[index] < np.inf),
            abandoned=share_of_arrivals(sums[column.ABANDONED], is_impatient),
        )

    def pathway(self, index: int, alpha: float) -> PathwayResult:
        sums, batches = self.tallies.pathways[:, index].T, self.batches("pathways", index)
        return PathwayResult(batches.mean(sums[column.TIME], sums[column.FINISHED], alpha))

    def _norm(self, index: int, norm: Norm, share: Share, alpha: float) -> NormResult:
        sums = self.tallies.norms[:, index].T
        batches = self.batches("norms", index)
        breach = share.interval(alpha)
        mean = batches.mean(
            sums[column.TOTAL], sums[column.PATIENTS], alpha, sums[column.TOTAL_SQUARED]
        )
        return NormResult(
            norm.within, norm.max_breach, mean, breach, breach.high <= norm.max_breach
        )

    def batches(self, table: str, index: int) -> Batches:
        """For one of the "stations", "pathways" or "norms": the slowest queue sets the memory."""
        network, tallies = self.network, self.tallies
        stations: Any = [index]
        steps = np.flatnonzero(network.step_station == index)
        if table == "norms":
            stations, counted = network.norm_stations[index], network.norms[index].steps
            steps = np.concatenate([network.first_step[r] + counted[r] for r in counted])
        if table == "pathways":
            steps = np.arange(*network.first_step[index : index + 2])
            at = network.step_station[steps]
            stations = at[at >= 0]
        memory = float(np.max(self._memory[stations], initial=0.0))
        lag = Lag.of(np.c_[self._station_lags[:, stations], self._step_lags[:, steps].sum(axis=1)])
        length = float(tallies.lengths.mean())
        return Batches(length, tallies.replications, memory, self._is_steady, lag)


@dataclass(frozen=True, repr=False, eq=False)
class SimulationResult(Result):
    """Estimates with intervals, by name of station, pathway and norm."""

    stations: dict[str, StationResult]
    pathways: dict[str, PathwayResult]
    norms: dict[str, NormResult]
    patients: PatientCounts
    queue: list[Moment]
    cleared: dict[str, Clearance]
    visits: int
    engine: str
    seed: int
    warmup: float
    horizon: float
    replications: int
    confidence: float
    warnings: list[str]
    _network: Network
    _reading: Reading

    @cached_property
    def records(self) -> pd.DataFrame:
        """A row per step of each measured patient. Needs ``run(records=True)``."""
        rows = self._rows
        return rows[rows["arrival"] >= self.warmup].reset_index(drop=True)

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The records, and what patients from the warm-up did during the horizon."""
        from toolkit.simulation.records import records_frame

        if not self._reading.tallies.records:
            raise ModelError("this run kept no records: ask for them with run(records=True)")
        return records_frame(self._network, self._reading.tallies.records)

    def to_dict(self) -> dict[str, Any]:
        return {"time_unit": self._network.units.time_unit, **strict(self)}

    def _sections(self) -> Sequence[str | Table]:
        unit = self._network.units.time_unit
        stations = [
            [name, percent(s.utilisation.mean), with_interval(s.mean_wait, figure)]
            + [figure(s.sd_wait.mean), percent(s.p_wait.mean)]
            for name, s in self.stations.items()
        ]
        pathways = [[name, with_interval(p.mean_time, figure)] for name, p in self.pathways.items()]
        losses = [
            [name, with_interval(s.lost, percent), with_interval(s.abandoned, percent)]
            for (name, s), can_lose in zip(
                self.stations.items(), self._network.can_lose, strict=True
            )
            if can_lose
        ]
        cleared = [
            [
                name,
                figure(self.queue[0].waiting[name].mean),
                figure(self.queue[-1].waiting[name].mean),
            ]
            + [percent(c.share.mean), with_interval(c.time, figure) if c.time else "not always"]
            for name, c in self.cleared.items()
        ]
        runs = f"{self.replications} runs of " if self.replications > 1 else ""
        return [
            f"{self._network.name}: {runs}{figure(self.horizon)} {unit}s after a warm-up of "
            f"{figure(self.warmup)}.\n{self.visits:,} visits, {self.engine} engine, seed "
            f"{self.seed}. Times are in {unit}s, with {self.confidence * 100:g}% intervals.",
            Table(["station", "utilisation", "mean wait", "sd wait", "waits"], stations),
            Table(["station", "lost", "gave up"], losses),
            Table(
                ["backlog at", "at the start", "at the end", "runs that clear it", "when"], cleared
            ),
            Table(["pathway", "mean time"], pathways),
            norm_table(self._network, self.norms),
        ]


def read_run(
    spec: RunSpec, reading: Reading, confidence: float, warnings: list[str]
) -> SimulationResult:
    network, counts, alpha = spec.network, reading.tallies.counts.tolist(), 1 - confidence
    arrivals, finished = counts[column.ARRIVALS], counts[column.FINISHED_IN_TIME]
    lost = counts[column.LOST_IN_TIME]
    queue, cleared = read_timelines(network, reading.tallies.timelines, spec.end, alpha)
    return SimulationResult(
        stations={s.name: reading.station(n, alpha) for n, s in enumerate(network.stations)},
        pathways={r.name: reading.pathway(n, alpha) for n, r in enumerate(network.routes)},
        norms=reading.norms(alpha),
        patients=PatientCounts(arrivals, finished, lost, arrivals - finished - lost),
        queue=queue,
        cleared=cleared,
        visits=counts[column.VISITS],
        engine=spec.engine,
        seed=spec.seed.value,
        warmup=spec.warmup,
        horizon=spec.horizon,
        replications=reading.tallies.replications,
        confidence=confidence,
        warnings=warnings,
        _network=network,
        _reading=reading,
    )


def with_interval(estimate: Estimate, show: Any) -> str:
    if math.isnan(estimate.mean):
        return "nobody came"
    if math.isinf(estimate.high):
        return f"{show(estimate.mean)} (no interval)"
    return f"{show(estimate.mean)} ({show(estimate.low)} to {show(estimate.high)})"


def norm_table(network: Network, norms: dict[str, NormResult]) -> Table:
    rows = [
        [name, network.units.words(norm.within), percent(norm.max_breach)]
        + [with_interval(norm.breach, percent), norm.verdict]
        for name, norm in norms.items()
    ]
    return Table(["norm", "within", "allowed", "breach", "met"], rows)
