"""A run's tallies as estimates by name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model.network import Network
from toolkit.simulation import display
from toolkit.simulation.records import records_frame, with_own_records
from toolkit.simulation.run import RunSpec
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.figures import Figures, PathwayResult, StationResult
from toolkit.simulation.statistics.futures import NormInFutures, norms_in_futures
from toolkit.simulation.statistics.intervals import Estimate
from toolkit.simulation.statistics.list_by_date import list_by_date
from toolkit.simulation.statistics.norm_figures import NormResult, norm_figures
from toolkit.simulation.statistics.replications import by_replication
from toolkit.simulation.statistics.timeline import Clearance, Moment, read_timelines
from toolkit.tables import Result, Table, strict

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
    """Estimates with intervals, by name of station, pathway, norm and recorded measure.

    In a model with a ``today``, ``futures`` says how each norm fares in single replications.
    """

    stations: dict[str, StationResult]
    pathways: dict[str, PathwayResult]
    norms: dict[str, NormResult]
    futures: dict[str, NormInFutures]
    measures: dict[str, Estimate]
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
    _stopped_at_horizon: bool
    _lead_in: float

    @cached_property
    def records(self) -> pd.DataFrame:
        """A row per step of each measured patient. Needs ``run(records=True)``.

        Those who were in the hospital at time 0 are there too, with an arrival below 0.
        """
        rows = self._rows
        return rows[(rows["arrival"] >= self.warmup) | (rows["arrival"] < 0)].reset_index(drop=True)

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The records, and what patients from the warm-up did during the horizon."""
        if not self._estimator.tallies.records:
            raise ModelError("this run kept no records: ask for them with run(records=True)")
        tallies = self._estimator.tallies
        return with_own_records(records_frame(self._network, tallies.records), tallies.own_records)

    def to_dict(self) -> dict[str, Any]:
        return {"time_unit": self._network.units.time_unit, **strict(self)}

    def _data(self) -> dict[str, Any]:
        """What is a list or a table within a station gets a table of its own."""
        data = self.to_dict()
        tables: dict[str, list[Any]] = {
            key: [] for key in ("by_pathway", "by_time", "by_date", "occupancy")
        }
        for name, figures in data["stations"].items():
            station, occupancy = {"station": name}, figures["occupancy"]
            by_pathway = figures["by_pathway"].items()
            tables["by_pathway"] += [station | {"pathway": key} | row for key, row in by_pathway]
            tables["by_time"] += [station | slot for slot in figures["by_time"]]
            tables["by_date"] += [station | dated for dated in figures["by_date"]]
            for other, share in figures["overflow"].items():
                tables.setdefault("overflow", []).append(station | {"at": other, "share": share})
            levels = enumerate(zip(occupancy["shares"], occupancy["delay"], strict=True))
            tables["occupancy"] += [
                station | {"in_use": n, "share": share, "delay": delay}
                for n, (share, delay) in levels
            ]
        for name, figures in data["pathways"].items():
            for attribute, by_value in figures["by_attribute"].items():
                tables.setdefault("by_attribute", []).extend(
                    {"pathway": name, "attribute": attribute, "value": value} | row
                    for value, row in by_value.items()
                )
        for name, norm in data["norms"].items():
            if norm["by_date"]:
                rows = [{"norm": name} | dated for dated in norm["by_date"]]
                tables.setdefault("lists", []).extend(rows)
        brief = self._brief()
        stations = brief["stations"]
        for figures in stations.values():
            del figures["by_pathway"]
        if not self.measures:
            del data["measures"]
        return data | tables | brief | {"runs": by_replication(self._estimator)}

    def _brief(self) -> dict[str, Any]:
        """The figures that fit in one row of a table."""
        keys = ("stations", "pathways", "norms", "futures")
        data = strict({key: getattr(self, key) for key in keys})
        for station in data["stations"].values():
            del station["by_time"], station["by_date"]
            del station["occupancy"]["shares"], station["occupancy"]["delay"]
        for pathway in data["pathways"].values():
            del pathway["by_attribute"]
        for norm in data["norms"].values():
            del norm["by_time"], norm["by_date"]
        return data

    def _sections(self) -> Sequence[str | Table]:
        return display.summary(self)

    def _detail_sections(self) -> Sequence[str | Table]:
        return display.details(self)


def _norms(estimator: Estimator, alpha: float) -> dict[str, NormResult]:
    results = {}
    for own in norm_figures(estimator):
        by_date = list_by_date(estimator.network, estimator.tallies, own.index, alpha)
        results[own.norm.name] = replace(own.result(alpha), by_date=by_date)
    return results


def read_run(
    spec: RunSpec, estimator: Estimator, confidence: float, warnings: list[str]
) -> SimulationResult:
    network, counts, alpha = spec.network, estimator.tallies.counts.tolist(), 1 - confidence
    arrivals, finished = counts[column.ARRIVALS], counts[column.FINISHED_IN_TIME]
    lost = counts[column.LOST_IN_TIME]
    queue, cleared = read_timelines(network, estimator.tallies.timelines, spec.end, alpha)
    assert estimator.tallies.details
    figures = Figures(estimator, estimator.tallies.details, alpha)
    return SimulationResult(
        stations={s.name: figures.station(n) for n, s in enumerate(network.stations)},
        pathways={r.name: figures.pathway(n) for n, r in enumerate(network.routes)},
        norms=_norms(estimator, alpha),
        futures=norms_in_futures(network, estimator.tallies, alpha),
        measures=estimator.measures(alpha),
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
        _stopped_at_horizon=spec.stops_at_horizon,
        _lead_in=spec.lead_in,
    )
