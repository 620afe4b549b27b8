"""Other plans that are shown beside one: without its assurance, and without its deadline."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model.hospital import Hospital
from toolkit.planning.plan import Plan
from toolkit.simulation.results import SimulationResult

# The long run is only shown beside a plan for a deadline, so it gets this share of the effort.
_LONG_RUN_EFFORT = 0.1

# Plans a hospital for the demand that is expected, with a given effort.
Planner = Callable[[Hospital, float], Plan]


def with_comparisons(
    plan: Plan, given: Hospital, planner: Planner, simulate: Callable[[Hospital], SimulationResult]
) -> Plan:
    with contextlib.suppress(KeyboardInterrupt, InfeasibleError):
        if plan.assurance and plan.certified and plan.budget is None:
            without = planner(given, plan.effort)
            cost = without.cost if without.certified else np.nan
            assurance = replace(plan.assurance, cost_without=cost, extra_cost=plan.cost - cost)
            plan = replace(plan, assurance=assurance)
        if plan._network.deadline and plan.certified:
            plan = _with_course(plan, simulate(plan.hospital))
            lasting = _without_windows(given, plan)
            if lasting.norms and plan.budget is None and not plan._network.timeframe.is_dated:
                long_run = planner(lasting, _LONG_RUN_EFFORT * plan.effort)
                plan = replace(plan, long_run=long_run.stations if long_run.certified else {})
    return plan


def _with_course(plan: Plan, course: SimulationResult) -> Plan:
    """The runs of a search do not follow lists by date."""
    norms = {
        name: replace(norm, by_date=course.norms[name].by_date) for name, norm in plan.norms.items()
    }
    return replace(plan, norms=norms, _course=course)


def _without_windows(given: Hospital, plan: Plan) -> Hospital:
    """With the same norms for the long run, but for those that are only about a backlog."""
    network, lasting = plan._network, given.copy()
    lasting.norms = {}
    for norm in network.norms:
        if any(network.routes[index].rate for index in norm.steps):
            spec = given.norms[norm.name]
            each = spec.each if norm.follows_the_cycle else None
            lasting.norms[norm.name] = replace(spec, during=None, at=None, each=each)
    return lasting
