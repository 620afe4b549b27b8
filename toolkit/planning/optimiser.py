"""The Optimiser as users call it: checks the options, picks a method, and words the outcome.

The parts behind it are a `Space` of what may change, an `Evaluator` that simulates candidates, a
method that proposes them, and one `ending` that tightens, certifies and measures the plan.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot, with_demand
from toolkit.model.network import Network
from toolkit.planning import ending
from toolkit.planning.assurance import Assurance, assured_growth, uncertainty
from toolkit.planning.calibrated.method import CalibratedMethod
from toolkit.planning.certificate import Certificate
from toolkit.planning.comparisons import with_comparisons
from toolkit.planning.direct.method import (
    DirectMethod,
    goes_by_the_clock,
    plans_other_ways,
    suits_direct,
)
from toolkit.planning.evaluator import Evaluator
from toolkit.planning.iterative.method import IterativeMethod
from toolkit.planning.iterative.options import ThesisOptions, merged
from toolkit.planning.outcome import Outcome
from toolkit.planning.plan import Plan, build_plan
from toolkit.planning.preparation import held_fixed, to_plan
from toolkit.planning.probes import probed_space
from toolkit.planning.questions import Curve, trace_curve
from toolkit.planning.rounds import History
from toolkit.planning.search import Search
from toolkit.planning.space import Space
from toolkit.planning.twin_alone import outcome_by_twin
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.lead_in import require_usual_state
from toolkit.simulation.pilots import require_stable_in_a_run
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import RunSpec, chosen_engine
from toolkit.simulation.simulation import Simulation, chosen_seed
from toolkit.simulation.workers import Workers
from toolkit.tables import percent
from toolkit.twin.stability import require_stable

METHODS = ("calibrated", "iterative", "twin")
MOST_PLANNED_STATIONS = 500


class Optimiser:
    """Finds the least costly capacities that meet a hospital's norms, and certifies them.

    Parameters
    ----------
    method : {"calibrated", "iterative", "twin"}
        The second is the thesis's Algorithm 1. The third gives the optimum on the twin alone, at
        once, and is never certified.
    budget : float, optional
        Turns the question round: among capacities that cost at most this, find those whose worst
        norm is lowest as a share of its limit.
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
        budget: float | None = None,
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
        self.budget = budget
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
        plan = self._plan(watch or self.watch)
        quiet = self._but(watch=None, seed=plan.seed, assurance=None)

        def planner(hospital: Hospital, effort: float) -> Plan:
            return quiet._but(hospital=hospital, effort=effort)._plan(None, is_aside=True)

        return with_comparisons(plan, self.hospital, planner, quiet._simulate)

    def check(self) -> Plan:
        """Judge the capacities that the hospital has now, with the same certificate."""
        network = to_plan(self.hospital)
        self._checked_options()
        if self.budget is not None or self.method == "twin":
            key = "method='twin'" if self.budget is None else "budget"
            raise ModelError(f"check simulates the capacities as they are, so it takes no {key}")
        if network.timeframe.has_long_run and not network.is_custom:
            require_stable(network)
        with self._search(self.watch, is_check=True) as search:
            outcome = ending.concluded(search, ending.as_it_is, self.hospital)
        return self._worded(search, outcome, method="check", search_name=None)

    def curve(
        self, *, max_breach: Sequence[float] | None = None, growth: Sequence[float] | None = None
    ) -> Curve:
        """Plan for each of several values, with the same seed.

        `max_breach` sets that of every norm, as in the thesis's table 4.9. `growth` raises all
        demand: 0.1 is 10% more.
        """
        to_plan(self.hospital)

        def plan(hospital: Hospital) -> Plan:
            return self._but(hospital=hospital).run()

        return trace_curve(self.hospital, plan, max_breach, growth)

    def _plan(self, watch: Any, is_aside: bool = False) -> Plan:
        network = to_plan(self.hospital)
        options = self._checked_options()
        name = self._search_name(network)
        with self._search(watch) as search:
            if name == "calibrated" and search.space.responds:
                name = "direct"
            if name == "twin":
                outcome = outcome_by_twin(search, self.budget)
            else:
                find = self._finder(name, options)
                outcome = ending.concluded(search, find, None if is_aside else self.hospital)
        return self._worded(search, outcome, method=self.method, search_name=name)

    def _checked_options(self) -> ThesisOptions:
        options = merged(self.hospital.iterative, self.options)
        method = checks.known(self.method, METHODS, "method", "method")
        if self.options and method != "iterative":
            raise ModelError(f"{next(iter(self.options))} is an option of method='iterative'")
        checks.number(self.effort, "effort", positive=True, most=1000)
        if self.budget is not None:
            checks.number(self.budget, "budget", positive=True)
        _require_likely(self.confidence, "confidence")
        if self.assurance is not None:
            _require_likely(self.assurance, "assurance")
        return options

    def _search_name(self, network: Network) -> str:
        is_planned = np.array([station.plan != "fixed" for station in network.stations])
        planned = int((network.in_norm & is_planned).sum())
        checks.within_limit(planned, MOST_PLANNED_STATIONS, "stations to plan")
        if self.budget is not None and not network.norms:
            raise ModelError("a budget is spent on the norms, and there are none")
        if self.method == "calibrated":
            return "direct" if suits_direct(network) or not network.norms else "calibrated"
        if not all(norm.suits_twin for norm in network.norms):
            raise ModelError(
                f"method={self.method!r} rests on the twin, which knows no list, stay, overflow, "
                "recorded measure or function that chooses patients: leave out method"
            )
        if plans_other_ways(network):
            raise ModelError(
                f"method={self.method!r} holds the flows still, so it cannot plan a station from "
                "which patients go on by an otherwise: leave out method"
            )
        if self.method == "twin" and goes_by_the_clock(network):
            raise ModelError(
                "the twin knows no dates, shifts, each or during, and plans no hospital with "
                "slots: leave out method"
            )
        if self.method == "iterative":
            has_means = any(norm.is_of_mean for norm in network.norms)
            if goes_by_the_clock(network) or has_means:
                raise ModelError(
                    "the iterative method knows no dates, shifts, slots, each, during or max_mean: "
                    "leave out method"
                )
            if self.budget is not None or not network.norms:
                raise ModelError(
                    "the iterative method needs norms, and no budget: leave out method"
                )
        return self.method

    def _finder(self, name: str, options: ThesisOptions) -> Callable[[Search], Certificate]:
        def find(search: Search) -> Certificate:
            if name == "iterative":
                return ending.least(search, IterativeMethod(search, options))
            method = DirectMethod(search) if name == "direct" else CalibratedMethod(search)
            if self.budget is None:
                return ending.least(search, method)
            return ending.best_within(search, method, self.budget)

        return find

    @contextlib.contextmanager
    def _search(self, watch: Any, is_check: bool = False) -> Iterator[Search]:
        factors = {name: 1 + growth for name, growth in self._assured_growth().items()}
        hospital = with_demand(self.hospital, factors)
        network = held_fixed(to_plan(hospital)) if is_check else to_plan(hospital)
        engine = chosen_engine(network, self.engine)
        base = RunSpec(network, engine, Seed(chosen_seed(self.seed)), 0.0, 0.0)
        with (
            _observing(watch) as observer,
            Workers(self.workers, self.scheduler, self.executor) as workers,
            Progress(self.progress, getattr(observer, "idle", None)) as progress,
        ):
            if is_check and not network.deadline:
                require_stable_in_a_run(base, workers)
            if self.method == "twin":
                space = Space(network, np.ones(len(network.stations)))
            else:
                space = probed_space(base, workers)
            if network.timeframe.is_dated and not space.responds:
                require_usual_state(space.effective(space.network(space.upper)))
            evaluator = Evaluator(space, engine, base.seed, self.effort, workers, progress)
            yield Search.on(evaluator, History(hospital, space, observer), self.confidence)

    def _assured_growth(self) -> dict[str, float]:
        return assured_growth(snapshot(self.hospital), self.assurance) if self.assurance else {}

    def _worded(
        self, search: Search, outcome: Outcome, method: str, search_name: str | None
    ) -> Plan:
        given = to_plan(self.hospital)
        outcome.warnings += self._notes(given, outcome.headroom)
        assurance = Assurance(self.assurance, self._assured_growth()) if self.assurance else None
        return build_plan(
            self.hospital.copy(),
            given,
            outcome,
            search.space.work_factor,
            assurance=assurance,
            rounds=search.history.rounds,
            method=method,
            search=search_name,
            budget=self.budget,
            engine=search.evaluator.engine,
            seed=search.evaluator.seed.value,
            effort=float(self.effort),
            confidence=self.confidence,
            _options=dict(self.options),
        )

    def _simulate(self, hospital: Hospital) -> SimulationResult:
        keys = ("engine", "seed", "workers", "scheduler", "executor", "progress")
        return Simulation(hospital, **{key: getattr(self, key) for key in keys}).run()

    def _but(self, **changes: Any) -> Optimiser:
        optimiser = copy.copy(self)
        vars(optimiser).update(changes)
        return optimiser

    def _notes(self, network: Network, headroom: float) -> list[str]:
        notes = []
        if not network.deadline and any(p.backlog for p in self.hospital.pathways.values()):
            notes.append(
                "The plan is for the long run, once the backlog is gone. To meet a norm by a date, "
                "give it during."
            )
        if self.engine == "compiled" and network.needs_salabim:
            cause = "Custom components" if network.is_custom else "Parallel steps"
            if not (network.is_custom or network.step_is_parallel.any()):
                cause = "Ways back to a visit with an otherwise"
            notes.append(f"{cause} need salabim, so runs used that engine.")
        if 0 <= headroom < (error := uncertainty(network)):
            notes.append(
                f"The headroom ({percent(headroom)}) is less than the uncertainty of demand "
                f"({percent(error)}), so this plan may well fall short. Allow for that with an "
                "assurance, as in --assurance 0.9."
            )
        loses = (network.norm_stations & network.loses_for_good).any(axis=1)
        return notes + [
            f"Norm {norm.name!r} limits a mean, which losing patients can only lower. Limit the "
            "losses with a norm of their own."
            for norm, can_lose in zip(network.norms, loses, strict=True)
            if norm.is_of_mean and can_lose and all(other.is_of_mean for other in network.norms)
        ]


def _require_likely(share: Any, name: str) -> None:
    if checks.share(share, name) < 0.5:
        raise ModelError(f"{name} must be at least 0.5, not {share!r}")


def _observing(watch: Any) -> contextlib.AbstractContextManager[Any]:
    """An observer is a callable, or has `_watching()`, a context that gives one."""
    if hasattr(watch, "_watching"):
        return watch._watching()
    if watch is not None and not callable(watch):
        raise ModelError(f"watch must be a function or an Animation, not {checks.shown(watch)}")
    return contextlib.nullcontext(watch)
