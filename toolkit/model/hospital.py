"""The hospital: stations on a networkx graph, with pathways and norms."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import networkx as nx

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.arrivals import grow, read_daily_variation
from toolkit.model.attributes import with_each_value
from toolkit.model.building import build_network, refuse_crowded_census
from toolkit.model.edges import Edges
from toolkit.model.from_graph import read_graph
from toolkit.model.network import Network
from toolkit.model.norms import MEASURES, Norm, read_norm
from toolkit.model.parts import single_steps, step_list
from toolkit.model.route_reader import read_route, refuse_idle_part_steps
from toolkit.model.routes import Route, team_of
from toolkit.model.stations import DEFAULTS, ByDefault, default_plan, read_station
from toolkit.model.step_checks import read_step
from toolkit.model.steps import NormSpec, Parallel, PathwaySpec, Step, Visit
from toolkit.model.timeframe import time_studied
from toolkit.model.units import Units

OPTIONS = (
    "time_unit",
    "hours_per_day",
    "hours_per_week",
    "today",
    "until",
    "daily_variation",
    "caveats",
)
_USUAL_STUDY = "1 year"


class Hospital:
    """Stations, the pathways that patients take through them, and the norms to be met.

    Parameters
    ----------
    name : str
        The title of its tables and reports.
    time_unit : str
        What a bare number means, and what rates are per: "second", "minute", "hour", "day",
        "week", "month" or "year".
    hours_per_day, hours_per_week : float
        What "day" and "week" mean. With 8 and 40 the clock counts working hours only.
    today : date or str, optional
        Makes it a model of the time from that date, and not of the long run. Time 0 is 00:00 on
        it, and any moment may then be a date.
    until : date, number or str, optional
        The end of the time that is studied. By default a year, or the end of the last norm's
        window if that is later.
    daily_variation : float or distribution, optional
        Each day, all rates are multiplied by one random factor with mean 1: a gamma with this
        standard deviation, or the distribution given.
    caveats : list of str, optional
        Sentences that every result repeats as warnings.

    Attributes
    ----------
    graph : networkx.DiGraph
        A node per station, with the options of :meth:`add_station` as its attributes. Change one,
        and the next analysis, run or plan uses it. The edges follow from the pathways, and have
        a ``flow`` in patients per time unit and a ``probability``.
    pathways, norms, parts : dict
        What was added, by name. Their fields can be changed too.
    iterative : dict
        This hospital's own options for ``Optimiser(method="iterative")``.

    Examples
    --------
    >>> from toolkit import Visit
    >>> clinic = Hospital("Eye clinic")
    >>> clinic.add_station("doctor", speed=1.5)
    >>> clinic.add_pathway("check", rate=3, steps=[Visit("doctor", "20 min")])
    >>> clinic.add_norm("seen soon", within="1 hour", max_breach=0.05)
    """

    def __init__(
        self,
        name: str = "Hospital",
        *,
        time_unit: str = "hour",
        hours_per_day: float = 24,
        hours_per_week: float = 168,
        today: datetime.date | str | None = None,
        until: datetime.date | float | str | None = None,
        daily_variation: Any = None,
        caveats: Sequence[str] | None = None,
    ) -> None:
        self.name = checks.name(name, "the name of the hospital")
        self.time_unit = Units.checked(time_unit, hours_per_day, hours_per_week).time_unit
        self.hours_per_day = hours_per_day
        self.hours_per_week = hours_per_week
        self.today = today
        self.until = until
        self.daily_variation = daily_variation
        self.caveats = read_caveats(caveats)
        time_studied(until, _USUAL_STUDY, [], self._units)
        read_daily_variation(daily_variation, self._units)
        self.graph = nx.DiGraph()
        self.parts: dict[str, list[Step | Parallel | str]] = {}
        self.pathways: dict[str, PathwaySpec] = {}
        self.norms: dict[str, NormSpec] = {}
        self.iterative: dict[str, Any] = {}
        self._edges = Edges()
        # Routes as they were added, so that adding a norm need not read every pathway again.
        self._routes: list[Route] = []
        self._step_count = 0

    @classmethod
    def from_graph(cls, graph: nx.DiGraph, name: str | None = None, **clock: Any) -> Hospital:
        """Build a hospital from a graph of stations.

        A node has a service ``time``, optionally outside arrivals (``rate`` or ``gaps``) and a
        ``phase`` (by default its name), and any option of :meth:`add_station`. An edge has the
        ``probability`` of going that way; the rest leave. Each node with arrivals gives a pathway
        of its name. `clock` takes the other options of :class:`Hospital`.
        """
        checks.known_keys(clock, OPTIONS, "from_graph")
        if not isinstance(graph, nx.DiGraph) or graph.is_multigraph():
            raise ModelError(f"from_graph needs a networkx.DiGraph, not a {type(graph).__name__}")
        hospital = cls(name or graph.name or "Hospital", **clock)
        stations, pathways = read_graph(graph, hospital._units)
        for station, options in stations.items():
            hospital.add_station(station, **options)
        for pathway, options in pathways:
            hospital.add_pathway(pathway, **options)
        return hospital

    def add_station(
        self,
        name: str,
        *,
        speed: float = 1,
        servers: int | str | Mapping[str, Any] = 1,
        shifts: Mapping[str, Mapping[str, Any]] | None = None,
        unit: str | None = None,
        waiting_room: int | None = None,
        plan: str = DEFAULTS["plan"],
        cost: float = 1,
        increment: float | None = None,
        min: float | None = None,
        max: float | None = None,
        max_utilisation: float | None = None,
        blocking: bool | None = None,
        turnover: Any = None,
        reserved: Mapping[str, Any] | None = None,
        preemptive: bool | None = None,
        breakdowns: Mapping[str, Any] | None = None,
        overtime: bool | None = None,
        changes: Mapping[str, Mapping[str, Any]] | None = None,
        discharge: Mapping[str, Any] | None = None,
        slots: Mapping[str, Any] | None = None,
        component: type | None = None,
        **other: Any,
    ) -> None:
        """Add a profession, a room or a ward.

        Parameters
        ----------
        speed : float, default 1
            A visit lasts its work divided by this (the thesis's β).
        servers : int or dict, default 1
            A roster is a repeating cycle: ``{"period": 24, "from": [0, 8], "values": [0, 2]}``.
            With "unlimited", nobody waits.
        shifts : dict, optional
            In place of ``servers``: by name, each shift's ``from``, ``length`` and ``staff``, and
            optionally its ``days``, ``cost``, ``min`` and ``max``.
        unit : str, optional
            What the servers are called, such as "beds". Results count in it.
        waiting_room : int, optional
            Places to wait. Whoever finds them all taken is lost.
        plan : {"speed", "servers", "shifts", "slots", "changes", "fixed"}
            What the Optimiser changes: by default shifts or slots if there are any, servers if
            they have a unit, and otherwise speed.
        cost : float, default 1
            The Optimiser minimises the sum of cost x speed x servers.
        increment, min, max : float, optional
            The planned quantity is a multiple of ``increment``, from ``min`` to ``max``.
        max_utilisation : float, optional
            A plan stays at or under it. For a station in no norm the default is 0.95.
        blocking : bool, optional
            Whether a patient keeps the server after a visit, until their next visit starts.
        turnover : number, str or distribution, optional
            How long a server is out of use after each patient.
        reserved : dict, optional
            With ``{"servers": 2, "patients": ["emergency"]}``, other patients start only while
            more than two servers are free.
        preemptive : bool, optional
            Whether a more urgent patient interrupts a visit, which later resumes.
        breakdowns : dict, optional
            Each server is up for a time ``every``, and then down for a time ``lasts``.
        overtime : bool, optional
            Whether, when the roster closes the station, its staff stay until nobody waits.
        changes : dict, optional
            By name, each with a ``from`` and perhaps an ``until``: ``add`` servers (or fewer),
            ``closed``, or another ``speed``. The hospital needs a ``today``.
        discharge : dict, optional
            With ``{"from": "12:00", "until": "20:00", "days": {"Sun": 0.5}}``, a patient who is
            ready by noon goes between those hours, and others keep the server until the next day.
            ``days`` gives the chance of going on a weekday, by default 1.
        slots : dict, optional
            In place of ``servers``: in each ``period``, as many waiting patients as there are
            ``places`` start ``at`` each of some moments. Unused places are lost.
        component : type, optional
            A subclass of :class:`toolkit.Station`.
        **other
            networkx's keys for drawing, such as ``pos``. Anything else is refused.
        """
        given = locals()
        options = {
            key: given[key]
            for key, default in DEFAULTS.items()
            if given[key] is not None or default is not None
        } | other
        if isinstance(plan, ByDefault):
            options["plan"] = default_plan(options)
        read_station(name, options, self._units)
        self._make_room(name, self.graph, "station", limits.STATIONS)
        self.graph.add_node(name, **options)

    def add_part(self, name: str, steps: Sequence[Step | Parallel | str]) -> None:
        """Name a list of steps, which pathways and later parts can then include by that name."""
        self._make_room(name, self.parts, "part", limits.PATHWAYS)
        for position, item in enumerate(step_list(steps, f"part {name!r}"), 1):
            place = f"part {name!r}, step {position}"
            if isinstance(item, str):
                checks.known(item, self.parts, place, "part")
                continue
            for version in with_each_value(item, place):
                for step, at in single_steps(version, place):
                    read_step(step, self.graph, self._units, at)
        self.parts[name] = list(steps)

    def add_pathway(
        self,
        name: str,
        steps: Sequence[Step | Parallel | str] = (),
        *,
        rate: float | str | Mapping[str, Any] | None = None,
        gaps: Any = None,
        appointments: Mapping[str, Any] | None = None,
        batch: Any = None,
        start: Mapping[str, float] | None = None,
        group: str | None = None,
        priority: int = 0,
        backlog: int | Mapping[str, Any] = 0,
        census: int | Mapping[str, int] | None = None,
        season: Mapping[str, float] | None = None,
        growth: float | str | None = None,
        changes: Mapping[str, Mapping[str, Any]] | None = None,
        attributes: Mapping[str, Mapping[Any, float]] | None = None,
        uncertainty: float | None = None,
        component: type | None = None,
        patient: type | None = None,
        **unknown: Any,
    ) -> None:
        """Add a stream of patients and the steps that they take.

        Parameters
        ----------
        steps : list
            :class:`Visit`, :class:`Delay` and :class:`Parallel` steps, and names of parts.
        rate : float, str or dict
            Poisson arrivals per time unit, or as in "3 per day", or a cycle like a roster. Or:
        gaps : number, str or distribution
            The time between arrivals. Or:
        appointments : dict
            In each ``period``, so many ``patients`` come ``at`` each of some moments.
        batch : int or distribution, optional
            Patients for each arrival.
        start : dict, optional
            The share of patients that begins at each step id; by default all at the first step.
        group : str, optional
            A class of pathways that norms can name.
        priority : int, default 0
            Lower numbers are seen first, without interrupting a visit.
        backlog : int or dict, default 0
            Patients who are waiting at time 0. With ``{"patients": 480, "waited": time}`` they
            have waited already, for a time or a distribution.
        census : int or dict, optional
            Patients who are in the middle of a visit at time 0; by step id if there are several.
        season : dict, optional
            A factor on the demand by month, as in ``{"Dec": 1.2}``. This and the next two need the
            hospital's ``today``.
        growth : float or str, optional
            Per year, as in 0.02 or "2% per year".
        changes : dict, optional
            By name, each with a ``from``, perhaps an ``until``, and a ``factor`` on the demand.
        attributes : dict, optional
            As in ``{"kind": {"frail": 0.2, "fit": 0.8}}``. Each is drawn once for each patient,
            for a step's :class:`By` and a norm's ``where``.
        uncertainty : float, optional
            The standard error of the rate, as a share of it.
        component, patient : type, optional
            Subclasses of :class:`toolkit.Pathway` and :class:`toolkit.Patient`.
        """
        given, place = locals(), f"pathway {name!r}"
        self._make_room(name, self.pathways, "pathway", limits.PATHWAYS)
        checks.known_keys(unknown, PathwaySpec.__slots__, place)
        spec = PathwaySpec(**{key: given[key] for key in PathwaySpec.__slots__})
        spec.steps = step_list(steps, place)
        route = read_route(name, spec, self.parts, self.graph, self._units)
        checks.within_limit(self._step_count + len(route.steps), limits.STEPS_IN_ALL, "steps")
        self._step_count += len(route.steps)
        self.pathways[name] = spec
        self._routes.append(route)
        self._edges.add(self.graph, route)

    def add_norm(
        self,
        name: str,
        *,
        within: float | str | None = None,
        max_breach: float | None = None,
        phases: Collection[str] | None = None,
        patients: Collection[str] | Callable[[Any], bool] | None = None,
        measure: str = "wait",
        max_mean: float | str | None = None,
        each: float | str | None = None,
        during: Sequence[float | str | datetime.date] | None = None,
        at: Any = None,
        where: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        """Require that at most ``max_breach`` of patients spend ``within`` or longer.

        Parameters
        ----------
        within : number or str, optional
            The target time, τ. A patient who is lost on the way always misses the norm; without
            a target, only those do.
        max_breach : float
            The share that may miss it, x.
        phases : list of str, optional
            Which steps count; by default all.
        patients : list of str or function, optional
            Which pathways or groups count, pooled; by default all. Or those for whom a function
            of the patient is true when they leave.
        measure : {"wait", "elapsed", "stay", "list", "overflow"} or str
            The sum of the waits at those steps, or the time from reaching the first of them to
            finishing the last; "stay" runs on until the last one's server is given up. "list" is
            about those who at a moment have reached the first and not started the last.
            "overflow" is missed by a visit at one of its ``alternatives``, and takes no
            ``within``. Or the name of a number that patients ``record``.
        max_mean : number or str, optional
            A limit on the mean, in place of ``within`` and ``max_breach``.
        each : number or str, optional
            Such as "1 hour": the norm must hold apart for those who arrive in each such stretch
            of the day or week, or of ``during``.
        during : (start, end), optional
            The norm is about those who arrive then, counted from time 0 with the backlog.
        at : moment or list, optional
            When the list is looked at. Without it, the list counts on average over time.
        where : dict, optional
            As in ``{"kind": "frail"}``: only the patients with that value, or with one of a list.
        """
        self._make_room(name, self.norms, "norm", limits.NORMS)
        checks.known_keys(unknown, NormSpec.__slots__, f"norm {name!r}")
        spec = NormSpec(
            within, max_breach, phases, patients, measure, max_mean, each, during, at, where
        )
        try:
            self._read_norm(name, spec, self._routes)
        except ModelError:
            # A pathway may have been changed since it was added.
            self._read_norm(name, spec, self._read_routes())
        self.norms[name] = spec

    def _read_norm(self, name: str, spec: NormSpec, routes: Sequence[Route]) -> Norm:
        may_record = spec.measure not in MEASURES and (
            any(route.component or route.patient or route.timed_by_function for route in routes)
            or any(component for _, component in self.graph.nodes.data("component"))
        )
        return read_norm(name, spec, routes, self._units, may_record)

    def pathway_graph(self, name: str) -> nx.DiGraph:
        """A pathway's steps as a graph: nodes 0, 1, ... hold ``step``, edges ``probability``.

        Each combination of its attributes has its own steps, whose nodes hold those ``attributes``.
        An edge by which patients go who cannot be seen has ``otherwise``.
        """
        spec = self.pathways[checks.known(name, self.pathways, "pathway_graph", "pathway")]
        route = read_route(name, spec, self.parts, self.graph, self._units)
        graph = nx.DiGraph(name=name)
        for index, step in enumerate(route.steps):
            graph.add_node(index, step=step)
            if attributes := route.type_at(index).values:
                graph.nodes[index]["attributes"] = dict(attributes)
            if index in route.otherwise:
                targets = route.together(route.otherwise[index])
                graph.add_edges_from(((index, to) for to in targets), probability=0, otherwise=True)
            for target, share in route.drawn_links[route.together(index)[-1]]:
                targets = route.together(target)
                graph.add_edges_from(((index, to) for to in targets), probability=share)
        return graph

    def copy(self) -> Hospital:
        """An independent hospital, for trying a change."""
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        return (
            f"<Hospital {self.name!r}: {len(self.graph)} stations, "
            f"{len(self.pathways)} pathways, {len(self.norms)} norms>"
        )

    @property
    def _units(self) -> Units:
        return Units.checked(self.time_unit, self.hours_per_day, self.hours_per_week, self.today)

    @staticmethod
    def _make_room(name: str, existing: Collection[str], kind: str, limit: int) -> None:
        if checks.name(name, f"the name of a {kind}") in existing:
            raise ModelError(f"there is already a {kind} named {name!r}")
        checks.within_limit(len(existing) + 1, limit, f"{kind}s")

    def _read_routes(self) -> list[Route]:
        routes, steps, units = [], 0, self._units
        for name, spec in self.pathways.items():
            routes.append(read_route(name, spec, self.parts, self.graph, units))
            steps += len(routes[-1].steps)
            checks.within_limit(steps, limits.STEPS_IN_ALL, "steps")
        return routes


def with_growth(hospital: Hospital, growth: Any) -> Hospital:
    """A copy with more patients on every pathway: 0.1 is 10% more."""
    if (
        isinstance(growth, bool | str)
        or not hasattr(growth, "__float__")
        or not -1 < growth <= 1000
    ):
        raise ModelError(f"growth must be above -1 (10% more is 0.1), not {checks.shown(growth)}")
    return with_demand(hospital, dict.fromkeys(hospital.pathways, 1 + growth))


def with_demand(hospital: Hospital, factors: Mapping[str, float]) -> Hospital:
    """A copy in which so many times as many patients come, by pathway."""
    hospital = hospital.copy()
    for name, factor in factors.items():
        grow(hospital.pathways[name], factor, hospital._units)
    return hospital


def snapshot(hospital: Hospital, horizon: Any = None) -> Network:
    """Check the whole hospital as it stands now, and give it in numbers.

    With a ``today`` and no ``until``, the `horizon` of a run is the time that is studied.
    """
    if not isinstance(hospital, Hospital):
        raise ModelError(f"expected a Hospital, not {checks.shown(hospital)}")
    units = hospital._units
    checks.within_limit(len(hospital.graph), limits.STATIONS, "stations")
    routes = hospital._read_routes()
    refuse_idle_part_steps(routes)
    visits = (step for route in routes for step in route.steps if isinstance(step, Visit))
    assisting = {name for visit in visits if visit.also for name in team_of(visit)}
    stations = [
        read_station(name, options, units, name in assisting)
        for name, options in hospital.graph.nodes.data()
    ]
    norms = [hospital._read_norm(name, spec, routes) for name, spec in hospital.norms.items()]
    usual = _USUAL_STUDY if horizon is None else horizon
    if until := time_studied(hospital.until, usual, norms, units):
        routes = [route.between(0.0, until) for route in routes]
        norms = [norm.studied_until(until) for norm in norms]
    hospital._edges.renew(hospital.graph, routes)
    name = checks.name(hospital.name, "the name of the hospital")
    if not stations:
        raise ModelError("the hospital has no stations")
    if not any(route.has_patients for route in routes):
        raise ModelError("no patient arrives: the hospital needs a pathway with a rate above 0")
    variation = read_daily_variation(hospital.daily_variation, units)
    if variation and not any(route.arrivals.is_by_rate for route in routes):
        raise ModelError("daily_variation acts on each pathway's rate, but no pathway has a rate")
    caveats = read_caveats(hospital.caveats)
    network = build_network(name, units, stations, routes, norms, until, variation, caveats)
    refuse_crowded_census(network)
    return network


def read_caveats(given: Any) -> list[str]:
    caveats = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(caveats, list | tuple):
        raise ModelError(f"caveats must be a list of sentences, not {checks.shown(given)}")
    checks.within_limit(len(caveats), limits.CAVEATS, "caveats")
    return [
        checks.name(
            " ".join(text.split()) if isinstance(text, str) else text,
            f"caveat {n}",
            limits.LETTERS_IN_CAVEAT,
        )
        for n, text in enumerate(caveats, 1)
    ]
