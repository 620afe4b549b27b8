"""A plan: the capacities, their certificate, and what more or less capacity would do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from toolkit.model.hospital import Hospital
from toolkit.model.network import Network
from toolkit.planning.rounds import Round, capacities, staffed
from toolkit.planning.search import Search
from toolkit.simulation.results import NormResult, Reading, norm_table
from toolkit.tables import Result, Table, figure, percent, strict
from toolkit.twin.twin import predicted


@dataclass(frozen=True)
class StationPlan:
    """``extra_hour`` is the estimated change in each norm's breach from one more hour a week."""

    speed: float
    servers: int | dict[str, Any]  # a roster keeps the form that the model gave it
    hours_per_week: float
    load_hours_per_week: float
    present_hours_per_week: float
    utilisation: float
    extra_hour: dict[str, float]

    @property
    def staff(self) -> str:
        """The servers in words: of a roster, those of each shift if there are few."""
        if isinstance(self.servers, int):
            return str(self.servers)
        shifts = self.servers["values"]
        return "/".join(map(str, shifts)) if len(shifts) <= 6 else f"{min(shifts)} to {max(shifts)}"


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """The outcome of :meth:`Optimiser.run` or :meth:`Optimiser.check`.

    Attributes
    ----------
    hospital : Hospital
        A copy with the planned capacities.
    certified : bool
        Whether a run on new patients showed, at ``confidence``, that all norms are met together.
    norms : dict
        Each norm's breach in that run.
    binding : list of str
        The norms that keep the plan from being cheaper.
    """

    hospital: Hospital
    stations: dict[str, StationPlan]
    cost: float
    certified: bool
    confidence: float
    norms: dict[str, NormResult]
    binding: list[str]
    rounds: list[Round]
    method: str
    engine: str
    seed: int
    effort: float
    interrupted: bool
    warnings: list[str]
    _network: Network
    _reading: Reading | None  # of the certificate
    _options: dict[str, Any]

    @property
    def hours_per_week(self) -> float:
        return sum(station.hours_per_week for station in self.stations.values())

    def to_dict(self) -> dict[str, Any]:
        keys = [key for key in self.__dataclass_fields__ if key[0] != "_" and key != "hospital"]
        figures = {key: getattr(self, key) for key in [*keys, "hours_per_week"]}
        return strict({"time_unit": self._network.units.time_unit, **figures})

    def _sections(self) -> Sequence[str | Table]:
        plans = self.stations.values()
        stations = [
            [name, figure(s.speed, 5), s.staff, f"{s.hours_per_week:,.2f}"]
            + [f"{s.load_hours_per_week:,.2f}", percent(s.utilisation)]
            for name, s in self.stations.items()
        ]
        load = sum(station.load_hours_per_week for station in plans)
        stations.append(["total", "", "", f"{self.hours_per_week:,.2f}", f"{load:,.2f}", ""])
        gains = []
        for name, station in self.stations.items():
            if changes := station.extra_hour:
                norm = min(changes, key=changes.__getitem__)
                gains.append([name, norm, f"{100 * changes[norm]:+.2f} points"])
        what = "the given capacities" if self.method == "check" else f"{self.method} plan"
        return [
            f"{self._network.name}: {what}, cost {figure(self.cost, 5)} ({self.engine} engine, "
            f"seed {self.seed})",
            Table(["station", "speed", "servers", "hours a week", "bare load", "busy"], stations),
            norm_table(self._network, self.norms),
            self._certificate(),
            *([f"Norms that bind: {', '.join(self.binding)}."] if self.binding else []),
            Table(["an extra hour a week at", "does most for", "breach, about"], gains),
        ]

    def _certificate(self) -> str:
        if self.certified:
            sure = f"{self.confidence * 100:g}%"
            return f"Certified: with {sure} confidence, all norms are met together."
        if self.interrupted:
            return "NOT CERTIFIED: the search was interrupted. This is its best plan so far."
        return "NOT CERTIFIED: a run on new patients did not show that all norms are met."


def build_plan(
    hospital: Hospital,
    search: Search,
    allocation: np.ndarray,
    norms: dict[str, NormResult],
    **details: Any,
) -> Plan:
    levers = search.levers
    network, effective = levers.network(allocation), levers.effective(allocation)
    busy = predicted(effective)[1]
    week = network.units.hours_per_week
    changes, binding = _margins(search, allocation)
    stations = {}
    for index, (name, capacity) in enumerate(capacities(hospital, network).items()):
        counted = np.flatnonzero(network.norm_stations[:, index])
        stations[name] = StationPlan(
            speed=capacity["speed"],
            servers=capacity["servers"],
            hours_per_week=float(network.capacity[index] * week),
            load_hours_per_week=float(effective.load[index] * levers.work_factor[index] * week),
            present_hours_per_week=float(search.lab.base.network.capacity[index] * week),
            utilisation=float(busy[index]),
            extra_hour={network.norms[n].name: float(changes[index, n]) for n in counted},
        )
    return Plan(
        hospital=staffed(hospital, capacities(hospital, network)),
        stations=stations,
        cost=levers.cost(allocation),
        norms=norms,
        binding=[network.norms[n].name for n in np.flatnonzero(binding)],
        rounds=search.history.rounds,
        engine=search.lab.base.engine,
        seed=search.lab.base.seed.value,
        effort=search.lab.effort,
        warnings=network.warnings + levers.notes + search.warnings,
        _network=network,
        **details,
    )


def _margins(search: Search, allocation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the corrected twin: what an hour buys at each station, and which norms bind."""
    levers, twin = search.levers, search.calibration
    twin.focus(allocation)
    line = twin.line(allocation)
    aim = special.logit(search.surrogate.max_breach) if search.aim is None else search.aim
    hour = 1 / (search.lab.base.network.units.hours_per_week * levers.capacity_per_unit)
    less = levers.rounded_down(allocation - 0.15 * levers.spare(allocation))
    changes = np.zeros((len(allocation), len(aim)))
    binding = np.zeros(len(aim), bool)
    for index in np.flatnonzero(levers.in_norm):
        is_it = np.arange(len(allocation)) == index
        more = twin.along(line, allocation + hour * is_it)
        changes[index] = special.expit(more) - special.expit(line.level)
        if less[index] < allocation[index]:
            after = twin.along(line, np.where(is_it, less, allocation))
            binding |= (after > aim) & (after > line.level)
    return changes, binding
