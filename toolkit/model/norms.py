"""A norm, checked and tied to the steps that it counts.

Its ``measure`` says what is limited. Most measures give each patient one total, and its window and
stretches then pick patients by when they arrive. The measure "list" is about those who are waiting
at a moment, so its window and stretches are times on the clock.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.attributes import value_name
from toolkit.model.cycles import is_list
from toolkit.model.routes import Route
from toolkit.model.steps import NormSpec
from toolkit.model.stretches import dated_edges, months_in, whole_times
from toolkit.model.units import Units

MEASURES = ("wait", "elapsed", "stay", "list", "overflow")


@dataclass(frozen=True)
class Norm:
    """A limit on a figure of the patients with at least one of ``steps``.

    The figure is the share whose total is ``within`` or more, or else the mean of their totals.
    """

    name: str
    within: float  # infinite for a norm on losses alone, or on overflow
    max_breach: float  # NaN for a norm on the mean
    measure: str  # one of MEASURES, or the name of a number that patients record
    steps: dict[int, tuple[int, ...]]  # per route that it applies to: the steps that count

    is_of_mean: bool = False  # then `within` is the limit on the mean
    chooses: Callable[[Any], Any] | None = None  # says of a patient who leaves whether they count
    during: tuple[float, float] | None = None
    has_own_window: bool = True  # if not, `during` is all the time that a dated model studies
    each: float | None = None  # the length of the stretches in which it must hold apart
    at: tuple[float, ...] = ()  # the moments at which a list is counted, each a stretch of its own
    # Its patients are also counted by when they arrive, in the stretches between these times.
    edges: tuple[float, ...] = ()
    # Whether the stretches are parts of the model's period, and so come round again.
    follows_the_cycle: bool = False
    # What it names to no effect.
    idle_phases: tuple[str, ...] = ()
    idle_patients: tuple[str, ...] = ()

    @property
    def elapsed(self) -> bool:
        """Whether it times the visits too, and all that lies between them."""
        return self.measure in ("elapsed", "stay")

    @property
    def is_of_stay(self) -> bool:
        return self.measure == "stay"

    @property
    def is_of_overflow(self) -> bool:
        return self.measure == "overflow"

    @property
    def is_of_list(self) -> bool:
        return self.measure == "list"

    @property
    def spans_steps(self) -> bool:
        """Whether all the time between the first and the last step that counts is part of it."""
        return self.elapsed or self.is_of_list

    @property
    def recorded(self) -> str | None:
        """The name of a patient's own number, which is then their total."""
        return None if self.measure in MEASURES else self.measure

    @property
    def suits_twin(self) -> bool:
        """The twin has formulas only for the times of patients who are chosen by pathway."""
        return self.measure in ("wait", "elapsed") and not self.chooses

    @property
    def limit(self) -> float:
        return self.within if self.is_of_mean else self.max_breach

    @property
    def goes_by_the_clock(self) -> bool:
        """Whether it is about a window, or about the worst of several stretches."""
        return bool(self.during or self.each and self.stretches > 1)

    @property
    def holds_apart(self) -> bool:
        """Whether each of its stretches must meet the limit by itself."""
        return bool(self.each) or len(self.at) > 1

    @property
    def starts(self) -> tuple[float, ...]:
        """When each of its stretches begins."""
        return self.at or self.edges[:-1]

    @property
    def stretches(self) -> int:
        return max(len(self.starts), 1)

    @property
    def stretch(self) -> float:
        """The mean length of its stretches."""
        return (self.edges[-1] - self.edges[0]) / self.stretches if self.edges else math.inf

    def target(self, units: Units) -> str:
        words = "seen, not lost"
        if self.recorded:
            words = f"{self.recorded} under {self.within:g}"
        elif self.is_of_overflow:
            words = "not sent to an alternative"
        elif self.is_of_list:
            words = f"on the list for under {units.words(self.within)}"
        elif math.isfinite(self.within):
            verb = {"elapsed": "take", "stay": "stay"}.get(self.measure, "wait")
            words = f"{verb} under {units.words(self.within)}"
        if self.is_of_mean:
            words += " on average"
        if self.at:
            words += f", {self.at_in_words(units)}"
        elif self.during and self.has_own_window:
            opens, closes = map(units.date_words, self.during)
            who = "" if self.is_of_list else "if they come "
            words += f", {who}from {opens} to {closes}"
        if self.each:
            words += f", in each {self.each_in_words(units)}"
        if self.each and self.during and self.follows_the_cycle:
            words += " of the cycle"
        return words

    def at_in_words(self, units: Units) -> str:
        moments = [units.date_words(moment) for moment in self.at]
        if len(moments) > 2:
            return f"at {len(moments)} moments from {moments[0]} to {moments[-1]}"
        return ("on " if units.calendar else "at ") + " and ".join(moments)

    def each_in_words(self, units: Units) -> str:
        """Such as "week" or "3 months"."""
        assert self.each
        if months := months_in(self.each, units):
            return "month" if months == 1 else f"{months} months"
        return units.words(self.each).removeprefix("1 ")

    def date_of(self, stretch: int, units: Units) -> datetime.date | None:
        """When a stretch begins; None without a calendar, or if it comes round again."""
        if not units.calendar or self.follows_the_cycle:
            return None
        date = units.calendar.datetime_of(self.starts[stretch]).date()
        # On a clock of working hours, a month that begins in a weekend seems to begin on Monday.
        is_month = stretch and self.each and months_in(self.each, units)
        return date.replace(day=1) if is_month else date

    def studied_until(self, until: float) -> Norm:
        """In a dated model, a norm without a window is about all the time that is studied."""
        return self if self.during else replace(self, during=(0.0, until), has_own_window=False)

    def in_stretches(self, period: float, usual: float, units: Units) -> Norm:
        """With stretches that divide the model's `period`, or else its own window.

        Without `each` they have the `usual` length, if there is one, and only serve to show.
        On a calendar, stretches of a day or more follow each other whatever the cycles.
        """
        stretch = self.each or (0.0 if self.is_of_list else usual)
        if not stretch:
            return self
        is_by_date = units.calendar and stretch >= units.calendar.day * (1 - 1e-9)
        if self.each and self.during and is_by_date:
            edges = dated_edges(self.during, stretch, units, f"norm {self.name!r}")
            return replace(self, edges=edges)
        if (parts := whole_times(stretch, period)) > 1:
            return self._divided(stretch, parts, follows_the_cycle=True)
        if not self.each:
            return self
        if self.during:
            window = self.during[1] - self.during[0]
            if parts := whole_times(stretch, window):
                return self._divided(stretch, parts)
            whole = f"during, which is {units.words(window)}"
        elif not period or whole_times(period, stretch):
            return self  # in the long run, all such stretches are alike
        else:
            whole = f"the period of the cycles, which is {units.words(period)}"
        raise ModelError(
            f"norm {self.name!r}: each ({units.words(stretch)}) must go a whole number of times "
            f"into {whole}"
        )

    def over(self, horizon: float) -> Norm:
        """For a run from time 0 that is not the long run: `each` then divides its horizon."""
        if not self.each or self.during or self.stretches > 1:
            return self
        parts = math.ceil(horizon / self.each - 1e-9)
        return self._divided(self.each, parts) if parts <= limits.STRETCHES else self

    def _divided(self, stretch: float, parts: int, follows_the_cycle: bool = False) -> Norm:
        checks.within_limit(parts, limits.STRETCHES, "stretches", f"norm {self.name!r}")
        origin = self.during[0] if self.during and not follows_the_cycle else 0.0
        edges = tuple(origin + number * stretch for number in range(parts + 1))
        return replace(self, edges=edges, follows_the_cycle=follows_the_cycle)


def read_norm(
    name: str, spec: NormSpec, routes: Sequence[Route], units: Units, may_record: bool = False
) -> Norm:
    """Only where some component `may_record` can the measure be a number of the user's own."""
    name = checks.name(name, "the name of a norm")
    place = f"norm {name!r}"
    within, max_breach = _limit(spec, units, place)
    measure = checks.name(spec.measure, f"{place}: measure")
    if not may_record:
        checks.known(measure, MEASURES, place, "measure")
    if measure not in MEASURES and math.isinf(within):
        raise ModelError(f"{place}: within is missing, the value of {measure!r} that misses it")
    if measure == "list" and math.isinf(within):
        raise ModelError(
            f"{place}: within is missing, the time on the list that misses it. Those who are lost "
            "are not on the list, so it cannot limit losses"
        )
    if measure == "overflow" and math.isfinite(within):
        key = "within" if spec.max_mean is None else "max_mean"
        raise ModelError(
            f'{place}: measure = "overflow" limits a share and no time, so it takes no {key}'
        )
    at = _moments(spec, units, place)
    chooses = spec.patients if callable(spec.patients) else None
    if chooses:
        spec = replace(spec, patients=None)
    chosen = _chosen_routes(spec, routes, place)
    phases = _chosen_phases(spec, routes, chosen, place)
    where = _where(spec.where, [routes[index] for index in chosen], f"{place}: where")
    steps = {}
    for index in chosen:
        route = routes[index]
        counted = [
            number
            for number, step in enumerate(route.steps)
            if (phases is None or step.phase in phases) and route.type_at(number).matches(where)
        ]
        if counted:
            steps[index] = tuple(counted)
    if not any(
        routes[r].has_patients and routes[r].visits[list(s)].any() for r, s in steps.items()
    ):
        raise ModelError(f"{place} applies to nobody: no patient who arrives takes its steps")
    counted_steps = [routes[r].steps[n] for r, own in steps.items() for n in own]
    if measure == "overflow" and not any(getattr(s, "alternatives", None) for s in counted_steps):
        raise ModelError(f"{place} is about overflow, but no visit that counts has alternatives")
    during = None if spec.during is None else _window(spec.during, units, f"{place}: during")
    if at:
        during = 0.0, at[-1] or within  # even for today's list, a run needs some length
    is_by_arrival = measure != "list"
    if is_by_arrival and during and during[0] > 0 and not any(routes[r].rate for r in steps):
        raise ModelError(
            f"{place}: nobody arrives during its window, since its patients are all in the "
            "backlog, which is there at time 0. Let during start at 0"
        )
    each = None if spec.each is None else units.time(spec.each, f"{place}: each", positive=True)
    counted_phases = {step.phase for step in counted_steps}
    counted_patients = {label for r in steps for label in (routes[r].name, routes[r].group)}
    return Norm(
        name=name,
        within=within,
        max_breach=max_breach,
        measure=measure,
        steps=steps,
        is_of_mean=spec.max_mean is not None,
        chooses=chooses,
        during=during,
        each=each,
        at=at,
        idle_phases=tuple(x for x in checks.listed(spec.phases) if x not in counted_phases),
        idle_patients=tuple(x for x in checks.listed(spec.patients) if x not in counted_patients),
    )


def _limit(spec: NormSpec, units: Units, place: str) -> tuple[float, float]:
    if spec.max_mean is not None:
        if spec.within is not None or spec.max_breach is not None:
            raise ModelError(f"{place}: give either max_mean, or within and max_breach")
        return units.time(spec.max_mean, f"{place}: max_mean", positive=True), math.nan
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
    start, end = (_from_today(time, units, place) for time in given)
    if end <= start:
        opens, closes = (units.date_words(t) if units.calendar else f"{t:g}" for t in (start, end))
        raise ModelError(f"{place} must end after it starts, but it is from {opens} to {closes}")
    return start, end


def _moments(spec: NormSpec, units: Units, place: str) -> tuple[float, ...]:
    if spec.at is None:
        return ()
    if spec.measure != "list":
        raise ModelError(
            f'{place}: at is the moment at which a list is counted, so it needs measure = "list". '
            "For the patients who come in a certain time, give during"
        )
    for key in ("during", "each"):
        if getattr(spec, key) is not None:
            raise ModelError(
                f"{place}: give either at, for the list at some moments, or {key}, for its average "
                "over time"
            )
    given = spec.at if is_list(spec.at) else [spec.at]
    if not len(given):
        raise ModelError(f"{place}: at must be a moment, or a list of one or more")
    checks.within_limit(len(given), limits.STRETCHES, "moments", place)
    return tuple(sorted({_from_today(moment, units, f"{place}: at") for moment in given}))


def _from_today(given: Any, units: Units, place: str) -> float:
    time = units.instant(given, place)
    if time < 0:
        raise ModelError(
            f"{place}: {units.date_words(time)} is before today, {units.date_words(0)}"
        )
    return time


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


def _where(given: Any, routes: Sequence[Route], place: str) -> dict[str, set[str]]:
    """By attribute: the values that count. The patients of a pathway without it have none."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and given):
        raise ModelError(f'{place} must be as in {{ kind = "frail" }}, not {checks.shown(given)}')
    known: dict[str, dict[str, None]] = {}
    for patient_type in (own for route in routes for own in route.types):
        for name, value in patient_type.values.items():
            known.setdefault(name, {})[value] = None
    where = {}
    for name, wanted in given.items():
        values = known[checks.known(name, known, place, "attribute")]
        at = f"{place}: {name}"
        listed = wanted if is_list(wanted) or isinstance(wanted, set) else [wanted]
        where[name] = {checks.known(value_name(x, at), values, at, "value") for x in listed}
    return where
