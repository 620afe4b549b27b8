"""A norm, checked and tied to the steps that it counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.cycles import is_list
from toolkit.model.routes import Route
from toolkit.model.steps import NormSpec
from toolkit.model.units import Units

# A limit on a mean is searched and certified as one on a share: a mean at its limit counts as this.
SHARE_OF_A_MEAN = 0.05


@dataclass(frozen=True)
class Norm:
    """P(total >= within) <= max_breach, among patients with at least one of ``steps``."""

    name: str
    within: float  # infinite for a norm on losses alone
    max_breach: float
    elapsed: bool
    steps: dict[int, tuple[int, ...]]  # per route that it applies to: the steps that count

    is_of_mean: bool = False  # then `within` is the limit on the mean
    during: tuple[float, float] | None = None
    each: float | None = None  # the length of the stretches in which it must hold apart
    # Its patients are also counted by when they arrive, in so many stretches of this length.
    stretches: int = 1
    stretch: float = math.inf

    def target(self, units: Units) -> str:
        words = "seen, not lost"
        if math.isfinite(self.within):
            verb = "take" if self.elapsed else "wait"
            words = f"{verb} under {units.words(self.within)}{' on average' * self.is_of_mean}"
        if self.during:
            words += ", if they come from {} to {}".format(*map(units.words, self.during))
        return words + (
            f", in each {units.words(self.each).removeprefix('1 ')}" if self.each else ""
        )

    def in_stretches(self, period: float, usual: float, units: Units) -> Norm:
        """With its stretches laid over the model's `period`, or else over its own window."""
        span = period or (self.during[1] - self.during[0] if self.during else 0)
        stretch = self.each or usual
        if (
            not (span and stretch)
            or stretch >= span
            and math.isclose(round(stretch / span), stretch / span)
        ):
            return self
        count, place = round(span / stretch), f"norm {self.name!r}"
        if not math.isclose(count * stretch, span):
            raise ModelError(
                f"{place}: each ({units.words(stretch)}) must go a whole number of times into "
                f"{'the period of the cycles' if period else 'during'}, which is "
                f"{units.words(span)}"
            )
        checks.within_limit(count, limits.STRETCHES, "stretches", place)
        return replace(self, stretches=count, stretch=stretch)


def read_norm(name: str, spec: NormSpec, routes: Sequence[Route], units: Units) -> Norm:
    name = checks.name(name, "the name of a norm")
    place = f"norm {name!r}"
    within, max_breach = _limit(spec, units, place)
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
    during = None if spec.during is None else _window(spec.during, units, f"{place}: during")
    if during and during[0] > 0 and not any(routes[index].rate for index in steps):
        raise ModelError(
            f"{place}: nobody arrives during its window, since its patients are all in the "
            "backlog, which is there at time 0. Let during start at 0"
        )
    each = None if spec.each is None else units.time(spec.each, f"{place}: each", positive=True)
    is_of_mean = spec.max_mean is not None
    return Norm(name, within, max_breach, measure == "elapsed", steps, is_of_mean, during, each)


def _limit(spec: NormSpec, units: Units, place: str) -> tuple[float, float]:
    if spec.max_mean is not None:
        if spec.within is not None or spec.max_breach is not None:
            raise ModelError(f"{place}: give either max_mean, or within and max_breach")
        return units.time(spec.max_mean, f"{place}: max_mean", positive=True), SHARE_OF_A_MEAN
    if spec.max_breach is None:
        raise ModelError(f"{place}: max_breach is missing")
    within = math.inf
    if spec.within is not None:
        within = units.time(spec.within, f"{place}: within", positive=True)
    return within, checks.share(spec.max_breach, f"{place}: max_breach")


def _window(given: Any, units: Units, place: str) -> tuple[float, float]:
    if not (is_list(given) and len(given) == 2):
        raise ModelError(
            f'{place} must be a start and an end, as in ["40 weeks", "52 weeks"], not '
            f"{checks.shown(given)}"
        )
    start, end = (units.time(time, place) for time in given)
    if end <= start:
        raise ModelError(f"{place} must end after it starts, but it is from {start:g} to {end:g}")
    return start, end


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
