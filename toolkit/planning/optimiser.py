"""The Optimiser as users call it."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network
from toolkit.planning.attempts import cheapest_found
from toolkit.planning.calibrated.method import plan_calibrated
from toolkit.planning.calibration import Calibration
from toolkit.planning.certificate import Certifier, InterimAnalysis
from toolkit.planning.decision_space import DecisionSpace
from toolkit.planning.iterative.method import plan_iterative
from toolkit.planning.iterative.options import merged
from toolkit.planning.plan import Plan, build_plan
from toolkit.planning.questions import Curve, trace_curve
from toolkit.planning.rounds import History, Round
from toolkit.planning.search import Search
from toolkit.planning.surrogate import Surrogate
from toolkit.planning.trials import TrialRunner
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.pilots import as_piloted, require_stable_in_a_run
from toolkit.simulation.run import RunSpec, chosen_engine
from toolkit.simulation.simulation import chosen_seed
from toolkit.simulation.workers import Workers
from toolkit.twin.refined import QNA, REFINED
from toolkit.twin.stability import require_stable

METHODS = ("calibrated", "iterative")
MOST_PLANNED_STATIONS = 500
_USUAL_UTILISATION = 0.85


class Optimiser:
    """Finds the least costly capacities that meet a hospital's norms, and certifies them.

    Parameters
    ----------
    method : {"calibrated", "iterative"}
        The second is the thesis's Algorithm 1.
    engine, seed, workers, scheduler, executor, progress
        As for :class:`Simulation`. A seed gives the same plan whatever the workers.
    effort : float
        Scales the length of the runs. Four times the effort halves the plan's safety margin; it
        never changes what a certificate means.
    confidence : float
        Of the certificate, for all norms and all attempts together.
    watch : callable or Animation, optional
        Is given each round as it ends.
    **options
        For the iterative method: the parameters of the thesis's tables 4.4 and B.4, which
        docs/method.md lists.
    """

    def __init__(
        self,
        hospital: Hospital,
        *,
        method: str = "calibrated",
        engine: str | None = None,
        seed: int | None = 0,
        effort: float = 1.0,
        confidence: float = 0.95,
        workers: int | None = None,
        scheduler: str | None = None,
        executor: Executor | None = None,
        watch: Any = None,
        progress: bool = True,
        **options: Any,
    ) -> None:
        self.hospital = hospital
        self.method = method
        self.engine = engine
        self.seed = seed
        self.effort = effort
        self.confidence = confidence
        self.workers = workers
        self.scheduler = scheduler
        self.executor = executor
        self.watch = watch
        self.progress = progress
        self.options = options

    def run(self, *, watch: Any = None) -> Plan:
        """Plan the hospital, which is left as it is. The present planned quantities play no part.

        Ctrl-C gives the best plan so far, uncertified. Raises InfeasibleError if no capacity
        within the stations' limits can meet the norms.
        """
        network = _with_norms(self.hospital)
        options = merged(self.hospital.iterative, self.options)
        method: Callable[[Search], InterimAnalysis] = partial(plan_iterative, options=options)
        if checks.known(self.method, METHODS, "method", "method") == "calibrated":
            method = plan_calibrated
            if self.options:
                raise ModelError(f"{next(iter(self.options))} is an option of method='iterative'")
        is_planned = np.array([station.plan != "fixed" for station in network.stations])
        planned = int((network.norm_stations.any(axis=0) & is_planned).sum())
        checks.within_limit(planned, MOST_PLANNED_STATIONS, "stations to plan")

        return self._conclude(network, method, self.method, watch or self.watch)

    def check(self) -> Plan:
        """Judge the capacities that the hospital has now, with the same certificate."""
        network = _with_norms(self.hospital)
        if not network.is_custom:
            require_stable(network)
        held = [replace(s, plan="fixed", max_utilisation=None) for s in network.stations]
        network = replace(network, stations=tuple(held))
        return self._conclude(network, lambda s: s.judge(s.space.present), "check", self.watch)

    def curve(
        self, *, max_breach: Sequence[float] | None = None, growth: Sequence[float] | None = None
    ) -> Curve:
        """Plan for each of several values, with the same seed.

        `max_breach` sets that of every norm, as in the thesis's table 4.9. `growth` raises all
        demand: 0.1 is 10% more.
        """
        _with_norms(self.hospital)

        def plan(hospital: Hospital) -> Plan:
            optimiser = copy.copy(self)
            optimiser.hospital = hospital
            return optimiser.run()

        return trace_curve(self.hospital, plan, max_breach, growth)

    def _conclude(
        self, network: Network, method: Callable[[Search], InterimAnalysis], name: str, watch: Any
    ) -> Plan:
        effort = checks.number(self.effort, "effort", positive=True, most=1000)
        if checks.share(self.confidence, "confidence") < 0.5:
            raise ModelError(f"confidence must be at least 0.5, not {self.confidence!r}")
        hospital, seed = self.hospital.copy(), Seed(chosen_seed(self.seed))
        base = RunSpec(network, chosen_engine(network, self.engine), seed, 0.0, 0.0)
        details = {"method": name, "confidence": self.confidence, "_options": dict(self.options)}
        rounds: list[Round] = []
        searches: list[Search] = []

        def new_search(variant: Network) -> Search:
            space = DecisionSpace(variant, factor)
            twin = Surrogate(space, QNA if name == "iterative" else REFINED)
            runner = TrialRunner(space, replace(base, network=variant), effort, workers, progress)
            certifier = Certifier(runner, self.confidence, rounds)
            history = History(hospital, space, observer, rounds)
            notes = self._notes(network)
            searches.append(
                Search(space, twin, runner, certifier, Calibration(twin), history, notes)
            )
            return searches[-1]

        with (
            _observing(watch) as observer,
            Workers(self.workers, self.scheduler, self.executor) as workers,
            Progress(self.progress, getattr(observer, "idle", None)) as progress,
        ):
            network, factor = _piloted(base, workers)
            if name == "check":
                require_stable_in_a_run(base, workers)
            try:
                if name == "check":
                    look = method(search := new_search(network))
                else:
                    search, look = cheapest_found(network, factor, new_search, method)
            except KeyboardInterrupt:
                if not searches:
                    raise
                return build_plan(hospital, searches[-1], None, **details)
            return build_plan(hospital, search, look, **details)

    def _notes(self, network: Network) -> list[str]:
        notes = []
        if any(pathway.backlog for pathway in self.hospital.pathways.values()):
            notes.append("The plan is for the long run, once the backlog is gone.")
        if self.engine == "compiled" and network.is_custom:
            notes.append("Custom components need salabim, so runs used that engine.")
        return notes


def _with_norms(hospital: Hospital) -> Network:
    network = snapshot(hospital)
    if not network.norms:
        raise ModelError(
            "there is no norm to plan for. Say what patients may expect, as in "
            "hospital.add_norm('seen in time', within='1 week', max_breach=0.05), or in a model "
            'file a table [norms.NAME] with within = "1 week" and max_breach = 0.05'
        )
    network = network.without_backlog()
    for norm in network.norms:
        if not any(network.routes[index].rate for index in norm.steps):
            raise ModelError(
                f"norm {norm.name!r} applies only to a backlog, but a plan is for the long run: "
                "simulate with a horizon instead"
            )
    return network


def _piloted(base: RunSpec, workers: Workers) -> tuple[Network, np.ndarray]:
    """Measure custom components at a usual utilisation, whatever the present capacities are."""
    network = base.network
    plans = np.array([station.plan for station in network.stations])
    capacity = network.claimed * network.speed / _USUAL_UTILISATION
    # A station that only a hook sends patients to has no load yet, and keeps what it has.
    capacity = np.where(network.load > 1e-4 * network.capacity, capacity, network.capacity)
    speed = np.where(plans == "speed", capacity / network.mean_servers, network.speed)
    has_roster = np.array([station.roster is not None for station in network.stations])
    is_planned = (plans == "servers") & ~has_roster
    servers = np.where(
        is_planned & ~network.has_rules, np.ceil(capacity / network.speed), network.servers
    )
    pilot, factor = as_piloted(
        replace(base, network=network.with_capacity(speed, servers)), workers
    )
    return pilot.network.with_capacity(network.speed, network.servers), factor


def _observing(watch: Any) -> contextlib.AbstractContextManager[Any]:
    """An observer is a callable, or has `_watching()`, a context that gives one."""
    if hasattr(watch, "_watching"):
        return watch._watching()
    if watch is not None and not callable(watch):
        raise ModelError(f"watch must be a function or an Animation, not {checks.shown(watch)}")
    return contextlib.nullcontext(watch)
