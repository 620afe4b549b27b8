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

from toolkit.errors import InfeasibleError, ModelError
from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot, with_demand
from toolkit.model.network import Network
from toolkit.planning.assurance import Assurance, assured_growth, uncertainty
from toolkit.planning.calibrated.method import plan_calibrated
from toolkit.planning.direct.method import needs_direct, suits_direct
from toolkit.planning.iterative.method import plan_iterative
from toolkit.planning.iterative.options import ThesisOptions, merged
from toolkit.planning.outcome import Outcome
from toolkit.planning.plan import Plan, build_plan
from toolkit.planning.questions import Curve, trace_curve
from toolkit.planning.rounds import capacities, staffed
from toolkit.planning.session import Session
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.run import RunSpec, chosen_engine
from toolkit.simulation.simulation import Simulation, chosen_seed
from toolkit.simulation.workers import Workers
from toolkit.tables import percent
from toolkit.twin.stability import require_stable

METHODS = ("calibrated", "iterative")
MOST_PLANNED_STATIONS = 500
_LONG_RUN_EFFORT = 0.1  # of the plan that is only shown beside one for a deadline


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
    assurance : float, optional
        Such as 0.9: plan so that the norms hold together for that share of the demands that the
        pathways' ``uncertainty`` allows.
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
        assurance: float | None = None,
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
        self.assurance = assurance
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
        options = self._checked_options()
        is_iterative = self.method == "iterative"
        if is_iterative and (needs_direct(network) or any(n.is_of_mean for n in network.norms)):
            raise ModelError(
                "the iterative method knows no shifts, each, during or max_mean: leave out method"
            )
        is_planned = np.array([station.plan != "fixed" for station in network.stations])
        planned = int((network.norm_stations.any(axis=0) & is_planned).sum())
        checks.within_limit(planned, MOST_PLANNED_STATIONS, "stations to plan")

        def search(session: Session) -> Outcome:
            if is_iterative:
                return session.with_twin(partial(plan_iterative, options=options), is_thesis=True)
            if needs_direct(network) or suits_direct(network):
                return session.directly()
            return session.with_twin(plan_calibrated)

        return self._with_comparisons(self._conclude(search, self.method, watch or self.watch))

    def check(self) -> Plan:
        """Judge the capacities that the hospital has now, with the same certificate."""
        network = _with_norms(self.hospital)
        self._checked_options()
        if not network.is_custom and not all(norm.during for norm in network.norms):
            require_stable(network)
        return self._conclude(Session.check, "check", self.watch)

    def curve(
        self, *, max_breach: Sequence[float] | None = None, growth: Sequence[float] | None = None
    ) -> Curve:
        """Plan for each of several values, with the same seed.

        `max_breach` sets that of every norm, as in the thesis's table 4.9. `growth` raises all
        demand: 0.1 is 10% more.
        """
        _with_norms(self.hospital)

        def plan(hospital: Hospital) -> Plan:
            return self._but(hospital=hospital).run()

        return trace_curve(self.hospital, plan, max_breach, growth)

    def _checked_options(self) -> ThesisOptions:
        options = merged(self.hospital.iterative, self.options)
        method = checks.known(self.method, METHODS, "method", "method")
        if self.options and method != "iterative":
            raise ModelError(f"{next(iter(self.options))} is an option of method='iterative'")
        return options

    def _but(self, **changes: Any) -> Optimiser:
        optimiser = copy.copy(self)
        vars(optimiser).update(changes)
        return optimiser

    def _conclude(self, search: Callable[[Session], Outcome], name: str, watch: Any) -> Plan:
        effort = checks.number(self.effort, "effort", positive=True, most=1000)
        for key in ("confidence", "assurance")[: 1 + (self.assurance is not None)]:
            if checks.share(getattr(self, key), key) < 0.5:
                raise ModelError(f"{key} must be at least 0.5, not {getattr(self, key)!r}")
        hospital, present = self.hospital.copy(), _with_norms(self.hospital)
        growth = assured_growth(present, self.assurance) if self.assurance else {}
        demand = (
            with_demand(hospital, {key: 1 + x for key, x in growth.items()}) if growth else hospital
        )
        network, seed = _with_norms(demand) if growth else present, Seed(chosen_seed(self.seed))
        base = RunSpec(network, chosen_engine(network, self.engine), seed, 0.0, 0.0)
        with (
            _observing(watch) as observer,
            Workers(self.workers, self.scheduler, self.executor) as workers,
            Progress(self.progress, getattr(observer, "idle", None)) as progress,
        ):
            session = Session(demand, base, effort, self.confidence, workers, progress, observer)
            outcome = search(session)
            headroom = session.headroom(
                outcome, staffed(hospital, capacities(hospital, outcome.network))
            )
        outcome.warnings += self._notes(present, headroom)
        return build_plan(
            hospital,
            present,
            outcome,
            headroom=headroom,
            assurance=Assurance(self.assurance, growth, np.nan, np.nan) if self.assurance else None,
            rounds=session.rounds,
            method=name,
            engine=base.engine,
            seed=seed.value,
            effort=effort,
            confidence=self.confidence,
            _options=dict(self.options),
        )

    def _with_comparisons(self, plan: Plan) -> Plan:
        """With what the plan would be without its assurance, and without its deadline."""
        quiet, changes = self._but(watch=None, seed=plan.seed), dict[str, Any]()
        with contextlib.suppress(KeyboardInterrupt, InfeasibleError):
            if plan.certified and plan.assurance:
                without = quiet._but(assurance=None).run()
                cost = without.cost if without.certified else np.nan
                changes["assurance"] = replace(
                    plan.assurance, cost_without=cost, extra_cost=plan.cost - cost
                )
            if plan.certified and plan._network.deadline:
                running = {
                    key: getattr(quiet, key)
                    for key in ("engine", "seed", "workers", "scheduler", "executor")
                }
                changes["_course"] = Simulation(
                    plan.hospital, progress=self.progress, **running
                ).run()
                lasting = self.hospital.copy()
                dated = {
                    n.name
                    for n in plan._network.norms
                    if not any(plan._network.routes[r].rate for r in n.steps)
                }
                by_cycle = {n.name for n in plan._network.norms if n.follows_the_cycle}
                lasting.norms = {
                    k: replace(n, during=None, each=n.each if k in by_cycle else None)
                    for k, n in lasting.norms.items()
                    if k not in dated
                }
                if lasting.norms:
                    effort = _LONG_RUN_EFFORT * plan.effort
                    long_run = quiet._but(hospital=lasting, effort=effort, assurance=None).run()
                    changes["long_run"] = long_run.stations if long_run.certified else {}
                    plan.warnings.extend(_short_in_the_long_run(plan, long_run))
        return replace(plan, **changes)

    def _notes(self, network: Network, headroom: float) -> list[str]:
        notes = []
        if not network.deadline and any(p.backlog for p in self.hospital.pathways.values()):
            notes.append(
                "The plan is for the long run, once the backlog is gone. To meet a norm by a date, "
                "give it during."
            )
        if self.engine == "compiled" and network.is_custom:
            notes.append("Custom components need salabim, so runs used that engine.")
        if 0 <= headroom < (doubt := uncertainty(network)):
            notes.append(
                f"The headroom ({percent(headroom)}) is less than the uncertainty of demand "
                f"({percent(doubt)}), so this plan may well fall short. Allow for that with an "
                "assurance, as in --assurance 0.9."
            )
        loses = (network.norm_stations & network.can_lose).any(axis=1)
        return notes + [
            f"Norm {norm.name!r} limits a mean, which losing patients can only lower. Limit the "
            "losses with a norm of their own."
            for norm, can_lose in zip(network.norms, loses, strict=True)
            if norm.is_of_mean and can_lose and all(other.is_of_mean for other in network.norms)
        ]


def _short_in_the_long_run(plan: Plan, long_run: Plan) -> list[str]:
    return [
        f"Station {name!r} has less than its load, so its queue keeps growing after the deadline."
        for name, station in plan.stations.items()
        if station.hours_per_week
        < station.load_hours_per_week
        < long_run.stations[name].hours_per_week
    ]


def _with_norms(hospital: Hospital) -> Network:
    network = snapshot(hospital)
    if not network.norms:
        raise ModelError(
            "there is no norm to plan for. Say what patients may expect, as in "
            "hospital.add_norm('seen in time', within='1 week', max_breach=0.05), or in a model "
            'file a table [norms.NAME] with within = "1 week" and max_breach = 0.05'
        )
    for norm in network.norms:
        if not (norm.during or any(network.routes[index].rate for index in norm.steps)):
            raise ModelError(
                f"norm {norm.name!r} applies only to a backlog, but a plan is for the long run: "
                "give the norm during = [0, 1], or simulate with a horizon instead"
            )
    return network if network.deadline else network.without_backlog()


def _observing(watch: Any) -> contextlib.AbstractContextManager[Any]:
    """An observer is a callable, or has `_watching()`, a context that gives one."""
    if hasattr(watch, "_watching"):
        return watch._watching()
    if watch is not None and not callable(watch):
        raise ModelError(f"watch must be a function or an Animation, not {checks.shown(watch)}")
    return contextlib.nullcontext(watch)
