"""A norm, checked and tied to the steps that it counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.routes import Route
from toolkit.model.steps import NormSpec
from toolkit.model.units import Units


@dataclass(frozen=True)
class Norm:
    """P(total >= within) <= max_breach, among patients with at least one of ``steps``."""

    name: str
    within: float  # infinite for a norm on losses alone
    max_breach: float
    elapsed: bool
    steps: dict[int, tuple[int, ...]]  # per route that it applies to: the steps that count

    def target(self, units: Units) -> str:
        if math.isinf(self.within):
            return "seen, not lost"
        return f"{'take' if self.elapsed else 'wait'} under {units.words(self.within)}"


def read_norm(name: str, spec: NormSpec, routes: Sequence[Route], units: Units) -> Norm:
    name = checks.name(name, "the name of a norm")
    place = f"norm {name!r}"
    if spec.max_breach is None:
        raise ModelError(f"{place}: max_breach is missing")
    within = math.inf
    if spec.within is not None:
        within = units.time(spec.within, f"{place}: within", positive=True)
    max_breach = checks.share(spec.max_breach, f"{place}: max_breach")
    measure = checks.known(spec.measure, ("wait", "elapsed"), place, "measure")
    chosen = _chosen_routes(spec, routes, place)
    phases = _chosen_phases(spec, routes, chosen, place)
    steps = {}
    for index in chosen:
        route = routes[index]
        counted = [n for n, s in enumerate(route.steps) if phases is None or s.phase in phases]
        if counted:
            steps[index] = tuple(counted)
    if not any(
        routes[r].has_patients and routes[r].visits[list(s)].any() for r, s in steps.items()
    ):
        raise ModelError(f"{place} applies to nobody: no patient who arrives takes its steps")
    return Norm(name, within, max_breach, measure == "elapsed", steps)


def _chosen_routes(spec: NormSpec, routes: Sequence[Route], place: str) -> list[int]:
    if spec.patients is None:
        return list(range(len(routes)))
    labels = dict.fromkeys(label for r in routes for label in (r.name, r.group) if label)
    wanted = {
        checks.known(label, labels, place, "pathway or group")
        for label in checks.names(spec.patients, f"{place}: patients")
    }
    return [n for n, route in enumerate(routes) if wanted & {route.name, route.group}]


def _chosen_phases(
    spec: NormSpec, routes: Sequence[Route], chosen: Sequence[int], place: str
) -> set[str] | None:
    if spec.phases is None:
        return None
    phases = checks.names(spec.phases, f"{place}: phases")
    theirs = {step.phase for index in chosen for step in routes[index].steps}
    if not theirs.issuperset(phases):
        anywhere = dict.fromkeys(s.phase for route in routes for s in route.steps if s.phase)
        for phase in phases:
            checks.known(phase, anywhere, place, "phase")
    return set(phases)
