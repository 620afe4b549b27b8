"""A result as one page for a manager. It loads nothing from anywhere."""

from __future__ import annotations

import math
from importlib.metadata import version
from typing import Any

import jinja2

from toolkit.errors import ModelError
from toolkit.fitting.result import Fit
from toolkit.model import checks
from toolkit.model.network import Network
from toolkit.model.norms import Norm
from toolkit.planning import display
from toolkit.planning.plan import Plan
from toolkit.simulation.comparison import Comparison
from toolkit.simulation.date_words import size_in_words
from toolkit.simulation.display import limited_figure
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.sweep import Sweep, shown
from toolkit.tables import figure, percent
from toolkit.views import pictures
from toolkit.writing import PathLike, replacing

_MOST_NAMED = 4


def report(
    plan: Plan | SimulationResult | Comparison | Sweep | Fit,
    path: PathLike,
    *,
    command: str | None = None,
) -> None:
    """Write a plan, a simulation's result, a comparison, a sweep or a fit to a single HTML page.

    `command` is shown as the way to repeat it.
    """
    if isinstance(plan, Plan):
        template, content = "plan.html", _of_plan(plan)
    elif isinstance(plan, SimulationResult | Comparison | Sweep):
        template, content = "result.html", _of_runs(plan)
    elif isinstance(plan, Fit):
        template, content = "result.html", _of_fit(plan)
    else:
        raise ModelError(
            "report needs a plan, a simulation, a comparison, a sweep or a fit, not "
            f"{checks.shown(plan)}"
        )
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("toolkit.views", "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters.update(limited=limited_figure)
    pages.filters.update(percent=percent, figure=figure, hours="{:,.2f}".format, change=_change)
    content |= {"command": command} if command else {}
    page = pages.get_template(template).render(result=plan, version=version("caretwin"), **content)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _of_plan(plan: Plan) -> dict[str, Any]:
    network, stations = plan._network, plan.stations.values()
    today = sum(station.present_hours_per_week for station in stations if not station.unit)
    return {
        "title": f"{plan.hospital.name}: capacity plan",
        "plan": plan,
        "run": plan,
        "planned": _in_all(plan._network, plan.hours_per_week),
        "present": _in_all(plan._given, today),
        "first_caveat": display.first_caveat(plan),
        "counted": display.unit_table(plan),
        "about_demand": display.assured_demand(plan) + display.about_demand(plan),
        "margin": display.margin(plan),
        "by_the_clock": [
            display.changes_table(plan),
            *display.rosters(plan),
            *display.to_the_deadline(plan),
        ],
        "by_date": display.by_date(plan, with_months=True),
        "neighbours": display.neighbours(plan),
        "units": network.units,
        "routes": network.routes,
        "network": network,
        "stretched": plan._stretched,
        "has_priorities": network.has_priorities,
        "rules": {norm.name: _in_words(plan, norm) for norm in network.norms},
        "recorded": {norm.name for norm in network.norms if norm.recorded},
        "pictures": pictures.of_plan(plan),
        "command": _python_call(plan),
    }


def _in_all(network: Network, hours: float) -> str:
    """Such as "30 beds and 41.50 hours a week"."""
    units, parts = [station.unit for station in network.stations], []
    for at, station in enumerate(network.stations):
        if not station.unit:
            continue
        size = size_in_words(network, at)
        if station.shifts:
            hours_of_staff = network.capacity[at] * network.units.hours_per_week
            size = f"{hours_of_staff:,.0f} hours a week of {station.unit}"
        parts.append(f"{size} ({station.name})" if units.count(station.unit) > 1 else size)
    if len(parts) > _MOST_NAMED:
        parts = [f"the numbers in the table at {len(parts)} stations"]
    return _and([*parts, *[f"{hours:,.2f} hours a week"] * (None in units)])


def _of_runs(result: SimulationResult | Comparison | Sweep) -> dict[str, Any]:
    if isinstance(result, Sweep):
        if not result._results:
            raise ModelError("every point of this sweep is unstable, so there is nothing to report")
        values = {
            p: list({shown(x.values[p]): x.values[p] for x in result.points}.values())
            for p in result.points[0].values
        }
        run, kind, drawn = result._results[0], "what if", pictures.of_sweep(result)
        call = f"sweep(hospital, {values!r}, {{running}}, {{length}})"
    elif isinstance(result, Comparison):
        run, kind, drawn = result.first, "comparison", pictures.of_comparison(result)
        call = "Simulation(first, {running}).compare(second, {length})"
    else:
        run, kind, drawn = result, "simulation", pictures.of_run(result)
        call = "Simulation(hospital, {running}).run({length})"
    length = {key: getattr(run, key) for key in ("horizon", "warmup", "replications", "confidence")}
    if run._network.timeframe.is_dated:  # its warm-up comes before time 0
        length["warmup"] = run._lead_in
    length |= {"stop_at_horizon": True} if run._stopped_at_horizon else {}
    running = _keywords({"engine": run.engine, "seed": run.seed})
    return {
        "title": f"{run._network.name}: {kind}",
        "run": run,
        "sections": result._sections(),
        "details": result._detail_sections(),
        "pictures": drawn,
        "command": call.replace("{running}", running).replace("{length}", _keywords(length)),
    }


def _of_fit(fit: Fit) -> dict[str, Any]:
    return {
        "title": f"{fit.hospital.name}: the log and its model",
        "run": None,
        "sections": fit._sections(),
        "pictures": pictures.of_fit(fit),
        "command": f"fit(log, kind={fit.kind!r})",
    }


def _keywords(options: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value!r}" for key, value in options.items())


def _change(hours: float) -> str:
    return "none" if abs(hours) < 0.005 else f"{hours:+,.2f}".replace("-", "−")


def _in_words(plan: Plan, norm: Norm) -> str:
    spec = plan.hospital.norms[norm.name]
    units = plan._network.units
    words = units.words
    who = (
        "Patients"
        if norm.is_of_mean
        else f"At least {100 * (1 - norm.max_breach):.10g}% of patients"
    )
    if norm.chooses:
        who += " (those whom its function chooses)"
    elif spec.patients is not None:
        who += f" ({_listed(spec.patients)})"
    if norm.is_of_list:
        who += " on the list"
    if norm.at:
        who += f" {norm.at_in_words(units)}"
    elif norm.during and norm.has_own_window:
        opens, closes = map(units.date_words, norm.during)
        who += f" {'' if norm.is_of_list else 'who come '}from {opens} to {closes}"
        who += "" if units.calendar else " after today"
    steps = "their whole pathway" if spec.phases is None else _listed(spec.phases)
    what = f"get through {steps} without being turned away or giving up"
    if norm.recorded:
        what = f"have “{norm.recorded}” under {norm.within:g}" + " on average" * norm.is_of_mean
    elif norm.is_of_overflow:
        what = f"are not sent to an alternative station for {steps}"
    elif math.isfinite(norm.within):
        target = words(norm.within) + " on average" * norm.is_of_mean
        what = (
            f"get through {steps} in under {target}"
            if norm.elapsed
            else f"wait under {target} in all for {steps}"
        )
        if norm.is_of_stay:
            what += ", counting the time until they can move on"
        if norm.is_of_list:
            what = f"have so far waited under {target} for {steps}"
    apart = (
        f" That holds apart for each {norm.each_in_words(units)}; below is the worst."
        if norm.each
        else ""
    )
    return f"{who} {what}.{apart}"


def _listed(given: Any) -> str:
    return _and([f"“{name}”" for name in checks.names(given, "names")])


def _and(parts: list[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last


def _python_call(plan: Plan) -> str:
    options = {
        key: getattr(plan, key) for key in ("method", "engine", "seed", "effort", "confidence")
    }
    options |= {} if plan.budget is None else {"budget": plan.budget}
    options |= {"assurance": plan.assurance.level} if plan.assurance else {}
    call = "check" if plan.method == "check" and options.pop("method") else "run"
    return f"Optimiser(hospital, {_keywords(options | plan._options)}).{call}()"
