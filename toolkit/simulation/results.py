"""A run's tallies as estimates by name."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model.network import Network
from toolkit.simulation.records import records_frame
from toolkit.simulation.run import RunSpec
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.estimator import (
    Estimator,
    NormResult,
    PathwayResult,
    StationResult,
)
from toolkit.simulation.statistics.intervals import Estimate
from toolkit.simulation.statistics.timeline import Clearance, Moment, read_timelines
from toolkit.tables import Result, Table, figure, percent, strict

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class PatientCounts:
    """The measured patients as they stood at the end of the horizon, over all replications.

    ``lost`` counts those who found no room and those who gave up.
    """

    arrivals: int
    finished: int
    lost: int
    present: int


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
    _estimator: Estimator

    @cached_property
    def records(self) -> pd.DataFrame:
        """A row per step of each measured patient. Needs ``run(records=True)``."""
        rows = self._rows
        return rows[rows["arrival"] >= self.warmup].reset_index(drop=True)

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The records, and what patients from the warm-up did during the horizon."""
        if not self._estimator.tallies.records:
            raise ModelError("this run kept no records: ask for them with run(records=True)")
        return records_frame(self._network, self._estimator.tallies.records)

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
        in_use = [
            [name, with_interval(s.occupancy.mean, figure), figure(s.blocked.mean)]
            for (name, s), settings in zip(
                self.stations.items(), self._network.stations, strict=True
            )
            if settings.unit or settings.blocking or settings.is_unlimited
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
            Table(["station", "occupancy", "blocked"], in_use),
            Table(["station", "lost", "gave up"], losses),
            Table(
                ["backlog at", "at the start", "at the end", "runs that clear it", "when"], cleared
            ),
            Table(["pathway", "mean time"], pathways),
            norm_table(self._network, self.norms),
        ]


def read_run(
    spec: RunSpec, estimator: Estimator, confidence: float, warnings: list[str]
) -> SimulationResult:
    network, counts, alpha = spec.network, estimator.tallies.counts.tolist(), 1 - confidence
    arrivals, finished = counts[column.ARRIVALS], counts[column.FINISHED_IN_TIME]
    lost = counts[column.LOST_IN_TIME]
    queue, cleared = read_timelines(network, estimator.tallies.timelines, spec.end, alpha)
    return SimulationResult(
        stations={s.name: estimator.station(n, alpha) for n, s in enumerate(network.stations)},
        pathways={r.name: estimator.pathway(n, alpha) for n, r in enumerate(network.routes)},
        norms=estimator.norms(alpha),
        patients=PatientCounts(arrivals, finished, lost, arrivals - finished - lost),
        queue=queue,
        cleared=cleared,
        visits=counts[column.VISITS],
        engine=spec.engine,
        seed=spec.seed.value,
        warmup=spec.warmup,
        horizon=spec.horizon,
        replications=estimator.tallies.replications,
        confidence=confidence,
        warnings=warnings,
        _network=network,
        _estimator=estimator,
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
