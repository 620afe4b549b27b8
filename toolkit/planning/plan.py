"""A plan: the capacities, their certificate, and what more or less capacity would do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from toolkit.model.hospital import Hospital
from toolkit.model.network import Network, ratio
from toolkit.model.stations import counted
from toolkit.planning import display
from toolkit.planning.assurance import Assurance
from toolkit.planning.outcome import Outcome
from toolkit.planning.rounds import Round, capacities, staffed
from toolkit.simulation.ledger import ASSISTING, IN_USE
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.simulation.statistics.tallies import ABANDONED, SEEN, WORK
from toolkit.simulation.statistics.warmup import empty_start_warnings
from toolkit.tables import Result, Table, figure, percent, strict
from toolkit.twin.losses import thinned
from toolkit.twin.refined import QNA
from toolkit.twin.twin import predicted

_PLAN_SERVERS = (
    'Speed was planned by default: give the station plan = "servers" to plan beds or staff, or '
    'plan = "speed" if this is what you want.'
)


@dataclass(frozen=True)
class StationPlan:
    """A station's capacity, and estimates of what a little more or less would do.

    Attributes
    ----------
    extra_hour : dict
        The change in each norm's breach from one more hour a week.
    visits_per_week : float
        How many visits the capacity is enough for.
    one_more, one_fewer : dict
        At a station with a unit, each norm's breach as simulated; NaN if one fewer could not keep
        up. Empty if a run could not tell. Of planned slots, it is one place, at the best moment.
    shifts : dict
        The staff of each shift, where the station has shifts.
    changes : dict
        The servers that each of its changes adds.
    slots : dict
        The places at each moment, where the station has slots. Its servers are then "unlimited".
    """

    speed: float
    servers: int | str | dict[str, Any]  # a roster keeps the form that the model gave it
    hours_per_week: float
    load_hours_per_week: float
    present_hours_per_week: float
    utilisation: float
    extra_hour: dict[str, float]
    unit: str | None
    occupancy: float
    visits_per_week: float
    one_more: dict[str, float]
    one_fewer: dict[str, float]
    shifts: dict[str, int]
    changes: dict[str, int] = field(default_factory=dict)
    slots: dict[str, int] = field(default_factory=dict)

    @property
    def size(self) -> str:
        """Such as "12 beds" or, with a roster, "up to 3 nurses". Places are those of a period."""
        if self.slots:
            return counted(str(sum(self.slots.values())), self.unit)
        if isinstance(self.servers, dict):
            return "up to " + counted(str(max(self.servers["values"])), self.unit)
        return counted(str(self.servers), self.unit)

    @property
    def staff(self) -> str:
        """The servers in words: of a roster, those of each shift if there are few."""
        if isinstance(self.servers, int | str):
            return str(self.servers)
        shifts = self.servers["values"]
        return "/".join(map(str, shifts)) if len(shifts) <= 6 else f"{min(shifts)} to {max(shifts)}"


@dataclass(frozen=True)
class Present:
    """How the capacities that were given fare. Each norm is None if they cannot keep up."""

    cost: float
    norms: dict[str, NormResult | None]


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
    present : Present
        The ``cost`` and the ``norms`` of the capacities that the hospital was given with.
    margin : float
        How far under its limit the certificate needed the tightest norm to be: 0.1 is 90% of it.
    search : {"calibrated", "direct", "iterative", "twin"} or None
        Which search ran; None for a check.
    binding : list of str
        The norms that keep the plan from being cheaper.
    headroom : float
        The growth in all demand at which a norm would first fail: 0.1 is 10%.
    assurance : Assurance or None
        If one was asked for: the demand that the plan is for, and what that costs.
    long_run : dict
        With a deadline: by station, the capacity that the same norms would take in the long run.
    """

    hospital: Hospital
    stations: dict[str, StationPlan]
    cost: float
    certified: bool
    confidence: float
    norms: dict[str, NormResult]
    present: Present
    margin: float
    binding: list[str]
    rounds: list[Round]
    method: str
    search: str | None
    budget: float | None
    engine: str
    seed: int
    effort: float
    interrupted: bool
    warnings: list[str]
    _network: Network
    _given: Network
    _estimators: list[Estimator]  # of the certificate
    _options: dict[str, Any]
    _stretched: list[str]  # in words, what planning speed by default does to visits
    headroom: float = np.nan
    assurance: Assurance | None = None
    long_run: dict[str, StationPlan] = field(default_factory=dict)
    _course: SimulationResult | None = None  # with a deadline: from today until then

    @property
    def _estimator(self) -> Estimator | None:
        return self._estimators[0] if self._estimators else None

    @property
    def hours_per_week(self) -> float:
        """In all. Beds are not added to hours: a station with a unit counts only if all have."""
        in_hours = [station for station in self.stations.values() if not station.unit]
        return sum(station.hours_per_week for station in in_hours or self.stations.values())

    @property
    def demand(self) -> str:
        """Which the figures are for: "assured" or "expected". Headroom, queues and the long run
        are always for the expected.
        """
        return "assured" if self.assurance else "expected"

    @property
    def queue(self) -> Sequence[Any]:
        """With a deadline: the queues from today until then, as in a simulation's result."""
        return self._course.queue if self._course else []

    def to_dict(self) -> dict[str, Any]:
        keys = [key for key in self.__dataclass_fields__ if key[0] != "_" and key != "hospital"]
        figures = {key: getattr(self, key) for key in [*keys, "hours_per_week", "demand", "queue"]}
        return strict({"time_unit": self._network.units.time_unit, **figures})

    def _data(self) -> dict[str, Any]:
        data = self.to_dict()
        for norm in (n for holder in (data, *data["rounds"]) for n in holder["norms"].values()):
            del norm["by_time"], norm["by_date"]
        present = {name: norm for name, norm in data["present"]["norms"].items() if norm}
        for norm in present.values():
            del norm["by_time"], norm["by_date"]
        del data["assurance"]
        return data | {"present": present}

    def _sections(self) -> Sequence[str | Table]:
        return [
            display.title(self),
            *display.first_caveat(self),
            *display.assured_demand(self),
            display.unit_table(self),
            display.hours_table(self),
            *display.rosters(self),
            display.changes_table(self),
            *display.to_the_deadline(self),
            *self._stretched,
            display.norms_beside_today(self),
            display.verdict(self),
            *display.about_demand(self),
            *([f"Norms that bind: {', '.join(self.binding)}."] if self.binding else []),
            *display.neighbours(self),
            display.extra_hour_table(self),
            *display.by_date(self, with_months=len(self.stations) == 1),
        ]


def build_plan(
    hospital: Hospital, given: Network, outcome: Outcome, work_factor: np.ndarray, **details: Any
) -> Plan:
    network, certificate = outcome.network, outcome.certificate
    estimators = certificate.evaluation.estimators if certificate else []
    stretched = _stretched_visits(given, network) if details["method"] != "check" else []
    warnings = network.warnings + empty_start_warnings(network) + outcome.warnings
    return Plan(
        hospital=staffed(hospital, capacities(hospital, network)),
        stations=_station_plans(hospital, given, outcome, work_factor, estimators),
        cost=network.cost,
        certified=bool(certificate and certificate.passed),
        norms=outcome.norms,
        present=Present(given.cost, outcome.present),
        margin=certificate.margin if certificate and certificate.passed else np.nan,
        binding=outcome.margins.binding,
        headroom=outcome.headroom,
        interrupted=outcome.is_interrupted,
        warnings=warnings + [f"{change} {_PLAN_SERVERS}" for change in stretched],
        _stretched=stretched,
        _estimators=estimators,
        _network=network,
        _given=given,
        **details,
    )


def _station_plans(
    hospital: Hospital,
    given: Network,
    outcome: Outcome,
    work_factor: np.ndarray,
    estimators: list[Estimator],
) -> dict[str, StationPlan]:
    network, margins = outcome.network, outcome.margins
    long_run = next((own for own in estimators if not own.network.deadline), None)
    load, busy = _work(network, work_factor, long_run)
    on_duty = long_run.tallies.mean_on_duty(network) if long_run else network.mean_servers
    is_as_stated = np.isclose(on_duty, network.mean_servers)
    used = np.where(is_as_stated, busy, np.minimum(ratio(busy * network.mean_servers, on_duty), 1))
    used = np.where(network.has_slots, _share_of_places(network, long_run), used)
    hours = network.units.hours_per_week
    week = network.units.time("1 week", "week")

    def by_norm(figures: dict[int, np.ndarray], at: int) -> dict[str, float]:
        counted = np.flatnonzero(network.norm_stations[:, at]) if at in figures else ()
        norms = [(network.norms[index], figures[at][index]) for index in counted]
        return {norm.name: float(figure) for norm, figure in norms if not norm.is_of_mean}

    visit_rate = thinned(network).visit_rate
    visits = ratio(visit_rate * network.capacity * ~network.is_unlimited, load, np.nan)
    visits = np.where(network.has_slots, network.place_rate, visits)
    # An unlimited station has the servers that are in use.
    share = np.where(network.is_unlimited, busy, 1.0)
    return {
        name: StationPlan(
            speed=capacity["speed"],
            servers=capacity["servers"],
            hours_per_week=float(network.capacity[at] * share[at] * hours),
            load_hours_per_week=float(load[at] * hours),
            present_hours_per_week=float(given.capacity[at] * share[at] * hours),
            utilisation=np.nan if network.is_unlimited[at] else float(used[at]),
            extra_hour=by_norm(margins.extra_hour, at),
            unit=network.stations[at].unit,
            occupancy=float(busy[at] * network.mean_servers[at]),
            visits_per_week=float(visits[at] * week) or np.nan,
            one_more=by_norm(margins.one_more, at),
            one_fewer=by_norm(margins.one_fewer, at),
            shifts=capacity.get("shifts", {}),
            changes=capacity.get("changes", {}),
            slots=capacity.get("slots", {}),
        )
        for at, (name, capacity) in enumerate(capacities(hospital, network).items())
    }


def _work(
    network: Network, work_factor: np.ndarray, estimator: Estimator | None
) -> tuple[np.ndarray, np.ndarray]:
    """The work that reaches each station, and its servers' share in use: measured, or by theory."""
    theory = thinned(network.slowed(work_factor))
    in_teams = theory.needs.team @ (theory.step_flow * theory.step_duration) * network.speed
    load = theory.load * work_factor + in_teams
    busy = predicted(theory, QNA)[1] if load.any() else 0 * load
    if_all_places_are_taken = ratio(theory.capacity, theory.speed * theory.servers)
    busy = busy * np.where(network.has_slots, if_all_places_are_taken, 1)
    if estimator is None:
        return load, busy
    tallies, is_known = estimator.tallies, network.has_known_load
    work = tallies.stations[..., WORK] + tallies.time_in(ASSISTING)
    done, in_use = (
        time.sum(axis=0) / tallies.duration for time in (work, tallies.time_in(*IN_USE))
    )
    load = np.where(is_known | network.can_lose & ~network.is_pooled, load, done * network.speed)
    return load, np.where(is_known & ~network.has_rules, busy, in_use / network.mean_servers)


def _share_of_places(network: Network, estimator: Estimator | None) -> np.ndarray:
    """For stations with slots: measured, unless theory is exact."""
    by_theory = np.minimum(thinned(network).utilisation, 1)
    if estimator is None:
        return by_theory
    sums = estimator.tallies.stations.sum(axis=0).T
    started = (sums[SEEN] - sums[ABANDONED]) / estimator.tallies.duration
    return np.where(network.has_known_load, by_theory, np.minimum(started / network.place_rate, 1))


def _stretched_visits(present: Network, planned: Network) -> list[str]:
    """For one person's hours, speed is the share of the week. Elsewhere it changes the visits."""
    is_timed = np.array([norm.elapsed for norm in planned.norms]) @ planned.norm_stations
    sentences = []
    for index, station in enumerate(planned.stations):
        is_real_time = station.servers > 1 or station.roster or station.waiting_room < np.inf
        change = present.speed[index] / planned.speed[index] - 1
        is_changed = station.is_plan_default and change and planned.load[index]
        if is_changed and (is_real_time or is_timed[index]):
            before, after = (figure(n.mean_service[index]) for n in (present, planned))
            size = f"{abs(change):.0%}" if abs(change) > 0.01 else percent(abs(change))
            sentences.append(
                f"This plan makes every visit at {station.name!r} {size} "
                f"{'longer' if change > 0 else 'shorter'}: on average {after} "
                f"{planned.units.time_unit}s in place of {before}."
            )
    return sentences
