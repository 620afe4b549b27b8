"""The twin as users call it, and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network
from toolkit.tables import Result, Table, figure, percent, strict
from toolkit.twin.flows import Flows, aggregate
from toolkit.twin.qna import Waits, arrival_scv, station_waits
from toolkit.twin.tails import Exposure


@dataclass(frozen=True)
class StationAnalysis:
    load: float
    utilisation: float
    mean_wait: float
    sd_wait: float
    p_wait: float
    arrival_scv: float
    service_scv: float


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


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """The twin's steady-state figures, by name of station, pathway and norm."""

    stations: dict[str, StationAnalysis]
    pathways: dict[str, PathwayAnalysis]
    norms: dict[str, NormAnalysis]
    warnings: list[str]
    _network: Network

    def to_dict(self) -> dict[str, Any]:
        return {"time_unit": self._network.units.time_unit, **strict(self)}

    def _sections(self) -> Sequence[str | Table]:
        units = self._network.units
        stations = [
            [name, figure(s.load, 4), percent(s.utilisation)]
            + [figure(s.mean_wait), figure(s.sd_wait), percent(s.p_wait)]
            for name, s in self.stations.items()
        ]
        norms = [
            [name, units.words(n.within), figure(n.mean), percent(n.max_breach), percent(n.breach)]
            + ["yes" if n.met else "no", "passes" if n.chebyshev_met else "fails"]
            for name, n in self.norms.items()
        ]
        pathways = [[name, figure(p.mean_time)] for name, p in self.pathways.items()]
        return [
            f"{self._network.name}: the twin's estimates, with times in {units.time_unit}s",
            Table(["station", "load", "utilisation", "mean wait", "sd wait", "waits"], stations),
            Table(["pathway", "mean time"], pathways),
            Table(["norm", "within", "mean", "allowed", "breach", "met", "Chebyshev"], norms),
        ]


class Twin:
    """The analytic twin of a hospital: queueing formulas in place of a simulation.

    Means are exact for M/M/c, M/G/1 and Jackson networks, and approximate otherwise.

    References
    ----------
    W. Whitt (1983), The Queueing Network Analyzer, as set out in section 3.3.2 of L. C. Gerards
    (2021), Capacity Planning in Queueing Networks.
    """

    def __init__(self, hospital: Hospital) -> None:
        self.hospital = hospital

    def analyse(self) -> Analysis:
        """Analyse the hospital as it stands now. Raises UnstableError if a queue would explode."""
        return analyse(snapshot(self.hospital))


def analyse(network: Network) -> Analysis:
    network.require_stable()
    flows = aggregate(network)
    ca2 = arrival_scv(network, flows)
    waits = station_waits(network, flows, ca2)
    columns = [network.load, network.utilisation, waits.mean, np.sqrt(waits.variance)]
    columns += [waits.chance, ca2, flows.service_scv]
    rows = zip(network.station_names, np.transpose(columns).tolist(), strict=True)
    step_time = network.step_duration + np.append(waits.mean, 0.0)[network.step_station]
    times = network.per_route(network.step_visits * step_time).tolist()
    norms = {}
    if network.norms:
        totals = Exposure(network).totals(waits, network.speed)
        bounds = totals.chebyshev_bound(np.array([norm.max_breach for norm in network.norms]))
        breaches = totals.tail(np.array([norm.within for norm in network.norms]))
        figures = np.transpose([totals.mean, totals.variance, bounds, breaches]).tolist()
        for norm, (mean, variance, bound, breach) in zip(network.norms, figures, strict=True):
            norms[norm.name] = NormAnalysis(
                within=norm.within,
                max_breach=norm.max_breach,
                mean=mean,
                variance=variance,
                chebyshev_bound=bound,
                chebyshev_met=bound <= norm.within,
                breach=breach,
                met=breach <= norm.max_breach,
            )
    return Analysis(
        stations={name: StationAnalysis(*row) for name, row in rows},
        pathways={r.name: PathwayAnalysis(t) for r, t in zip(network.routes, times, strict=True)},
        norms=norms,
        warnings=_warnings(network, flows),
        _network=network,
    )


def predicted_waits(network: Network) -> np.ndarray:
    """Each station's mean wait, which is infinite where it is unstable."""
    return np.where(network.unstable, np.inf, _waits(network).mean)


def predicted_tail(network: Network, norm: int, times: np.ndarray) -> np.ndarray:
    """The share of a norm's patients whose total is at least each of `times`."""
    totals = Exposure(network).totals(_waits(network), network.speed)
    return np.array([totals.tail(np.full(len(network.norms), time))[norm] for time in times])


def _waits(network: Network) -> Waits:
    flows = aggregate(network)
    return station_waits(network, flows, arrival_scv(network, flows))


def _warnings(network: Network, flows: Flows) -> list[str]:
    warnings = []
    if network.is_custom:
        warnings.append("The twin does not see what custom components do; simulate to include it.")
    # QNA takes visits as independent. Patients who each bring a lot of work in many visits make
    # a busy queue far longer than that.
    second = network.per_station(network.step_flow * network.step_moments[1])
    repeats = 2 * flows.feedback * network.load * network.mean_service * network.speed
    bunched = (network.load_variance > 1.5 * (second + repeats)) & (network.utilisation > 0.9)
    if bunched.any():
        names = ", ".join(repr(network.stations[n].name) for n in np.flatnonzero(bunched)[:10])
        warnings.append(
            f"Work reaches {names} in bunches, as when patients return, and at this utilisation "
            "the twin can be far too hopeful. Simulate before you rely on it."
        )
    if network.norms:
        warnings.append("The twin's breaches are estimates; simulate or plan to check a norm.")
    return warnings
