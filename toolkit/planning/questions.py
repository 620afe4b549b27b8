"""What managers ask next: the price of a stricter norm, of growth, and of a change."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from toolkit.errors import InfeasibleError, ModelError
from toolkit.model import checks
from toolkit.model.hospital import Hospital, with_growth
from toolkit.planning.plan import Plan
from toolkit.tables import Result, Table, figure, strict

MOST_POINTS = 100


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Result):
    """A plan for each value of ``max_breach`` or of ``growth``; None where there can be none."""

    parameter: str
    values: list[float]
    plans: list[Plan | None]
    warnings: list[str]

    @property
    def certified(self) -> bool:
        return all(plan and plan.certified for plan in self.plans)

    def to_dict(self) -> dict[str, Any]:
        points = []
        for value, plan in zip(self.values, self.plans, strict=True):
            found = plan.to_dict() if plan else {"certified": False}
            keys = ("cost", "hours_per_week", "certified", "stations", "norms")
            points.append({self.parameter: value, **{key: found.get(key) for key in keys}})
        return strict({"certified": self.certified, "points": points, "warnings": self.warnings})

    def to_frame(self, table: str = "points") -> Any:
        return super().to_frame(table)

    def label(self, value: float) -> str:
        return f"{value * 100:{'+g' if self.parameter == 'growth' else 'g'}}%"

    def _sections(self) -> Sequence[str | Table]:
        first = next((plan for plan in self.plans if plan), None)
        if not first:
            return ["There is no plan at any of these values."]

        def row(name: str, load: str, cell: Callable[[Plan], str]) -> list[str]:
            return [name, load, *(cell(plan) if plan else "-" for plan in self.plans)]

        def size(name: str) -> Callable[[Plan], str]:
            if first.stations[name].unit:
                return lambda plan: plan.stations[name].size
            return lambda plan: f"{plan.stations[name].hours_per_week:,.2f}"

        at = self.values[self.plans.index(first)]
        today = 1 / (1 + at) if self.parameter == "growth" else 1.0
        week, rows, hours = first._network.units.hours_per_week, [], []
        for name, station in first.stations.items():
            load = station.load_hours_per_week * today
            hours += [] if station.unit else [load]
            in_use = load / week / station.speed
            if station.slots:
                in_use = station.utilisation * sum(station.slots.values()) * today
            in_unit = f"{figure(in_use)} {station.unit}"
            rows.append(row(name, in_unit if station.unit else f"{load:,.2f}", size(name)))
        if hours:
            title = "total" if len(hours) == len(rows) else "total of the hours"
            rows.append(row(title, f"{sum(hours):,.2f}", lambda p: f"{p.hours_per_week:,.2f}"))
        rows += [
            row("cost", "", lambda plan: figure(plan.cost, 5)),
            row("certified", "", lambda plan: "yes" if plan.certified else "NO"),
        ]
        by = "growth in demand" if self.parameter == "growth" else "the share that may miss a norm"
        return [
            f"{first.hospital.name}: {'hours a week' if hours else 'capacity'}, by {by}",
            Table(["station", "load", *map(self.label, self.values)], rows),
        ]


def trace_curve(
    hospital: Hospital, plan: Callable[[Hospital], Plan], max_breach: Any, growth: Any
) -> Curve:
    if (max_breach is None) == (growth is None):
        raise ModelError("a curve needs either max_breach or growth, as a list of values")
    parameter, given = ("max_breach", max_breach) if growth is None else ("growth", growth)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not listed:
        raise ModelError(f"{parameter} must be a list of numbers, not {checks.shown(given)}")
    checks.within_limit(len(listed), MOST_POINTS, "values", parameter)
    variant = _with_max_breach if growth is None else with_growth
    hospitals = [variant(hospital, value) for value in listed]
    curve = Curve(parameter, [], [], [])
    for value, changed in zip(listed, hospitals, strict=True):
        try:
            found = plan(changed)
            warnings = found.warnings
        except InfeasibleError as error:
            found, warnings = None, [f"At {curve.label(value)}, {error}"]
        curve.values.append(float(value))
        curve.plans.append(found)
        curve.warnings.extend(w for w in warnings if w not in curve.warnings)
        if found and found.interrupted:
            break
    return curve


def _with_max_breach(hospital: Hospital, value: Any) -> Hospital:
    share = checks.share(value, "max_breach")
    if all(norm.max_mean is not None for norm in hospital.norms.values()):
        raise ModelError("max_breach would change nothing, since every norm has a max_mean")
    hospital = hospital.copy()
    hospital.norms = {
        name: n if n.max_mean else replace(n, max_breach=share)
        for name, n in hospital.norms.items()
    }
    return hospital
