"""Which plots go into a report, with their captions."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from toolkit.fitting.result import Fit
from toolkit.fitting.waiting_list import ListFit
from toolkit.planning.plan import Plan
from toolkit.simulation.comparison import Comparison
from toolkit.simulation.date_tables import stations_by_interest
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.sweep import Sweep
from toolkit.views import fit_plots, plots
from toolkit.views.date_plots import plot_by_date
from toolkit.views.list_plots import plot_list
from toolkit.views.network_plot import network_size, plot_network
from toolkit.views.result_plots import plot_by_time, plot_occupancy, plot_sweep
from toolkit.views.roster_plots import plot_norm_by_time, plot_roster

_MOST_OF_A_KIND = 6
_MOST_COMPARED = 2
_MOST_STATIONS_DRAWN = 60
_SMALL = (5.2, 4.3)


@dataclass(frozen=True)
class Picture:
    source: str  # an SVG, in base 64
    caption: str
    inches: float

    @property
    def is_wide(self) -> bool:
        return self.inches > _SMALL[0]


def of_plan(plan: Plan) -> list[Picture]:
    pictures, is_small = [], len(plan.stations) <= _MOST_STATIONS_DRAWN
    if is_small:
        caption = "Where patients go, and each station's utilisation under this plan."
        size = network_size(plan.hospital)
        pictures.append(_drawn(partial(plot_network, plan.hospital), caption, size))
    with_shifts = [name for name, station in plan.stations.items() if station.shifts]
    for name in with_shifts[:_MOST_OF_A_KIND]:
        caption = "Staff on duty, and the work that patients bring as they reach the hospital."
        pictures.append(_drawn(partial(plot_roster, plan, name), caption))
    if plan._course and plan._network.units.calendar:
        for name in stations_by_interest(plan._course)[:_MOST_OF_A_KIND]:
            pictures += _by_date(plan._course, name, "Under this plan. ")
    elif plan._course:
        caption = "The mean number waiting under this plan, from today to the deadline."
        pictures.append(_drawn(partial(plots.plot_queue, plan), caption))
    if plan._estimator:
        pictures += _of_norms(plan)
    if (
        plan._estimator
        and is_small
        and not plan._network.deadline
        and not plan._network.nobody_waits.all()
    ):
        caption = (
            "The mean wait for one visit. Formulas (the twin) guide the search; simulation decides."
        )
        size = _SMALL[0], plots.waits_size(len(plan.stations))[1]
        pictures.append(_drawn(partial(plots.plot_waits, plan), caption, size))
    if plan.rounds and plan.method != "check":
        caption = "The plans that were tried on the way to this one."
        pictures.append(_drawn(partial(plots.plot_rounds, plan), caption))
    return pictures


def of_run(result: SimulationResult) -> list[Picture]:
    names = stations_by_interest(result) or _fullest(result)
    pictures = [p for name in names[:_MOST_OF_A_KIND] for p in _of_station(result, name)]
    # By date, each station has its own queue drawn.
    if result.cleared or result.queue and not result._network.units.calendar:
        caption = "The mean number waiting, with its interval."
        pictures.append(_drawn(partial(plots.plot_queue, result), caption))
    return pictures + _of_norms(result)


def of_comparison(comparison: Comparison) -> list[Picture]:
    """Side by side, for the stations whose waits change most."""
    changes, pictures = comparison.stations, []
    runs = {"First. ": comparison.first, "Second. ": comparison.second}
    for name in sorted(changes, key=lambda n: -abs(changes[n].difference.mean))[:_MOST_COMPARED]:
        both = [_of_station(run, name, label) for label, run in runs.items()]
        pictures += [picture for pair in zip(*both, strict=False) for picture in pair]
    return pictures


def of_sweep(sweep: Sweep) -> list[Picture]:
    stations, norms = sweep._focus()
    captions = {sweep._column_of(name): "The figure that the norm limits." for name in norms}
    captions = dict(list(captions.items())[:_MOST_OF_A_KIND])
    for name in stations[:_MOST_COMPARED]:
        captions[f"stations.{name}.occupancy.mean"] = "How many are in use, on average."
        if any(result.stations[name].mean_wait.mean for result in sweep._results):
            captions[f"stations.{name}.mean_wait"] = "The mean wait for one visit."
        if any(result.stations[name].unserved.mean for result in sweep._results):
            captions[f"stations.{name}.throughput"] = "How many visits take place."
    return [_drawn(partial(plot_sweep, sweep, show), text) for show, text in captions.items()]


def of_fit(fit: Fit) -> list[Picture]:
    """The stations that the model misses come first, and then the largest."""
    if isinstance(fit, ListFit):
        return []
    checks = {name: station.check for name, station in fit.stations.items() if station.check}
    if not checks:
        return [_drawn(partial(fit_plots.plot_loads, fit), "The work in the log and in the model.")]
    names = sorted(checks, key=lambda n: (not checks[n].differences, -checks[n].log.occupancy))
    return [
        _drawn(partial(plot, checks[name], name, fit.hospital.graph.nodes[name]["unit"]), caption)
        for name in names[: 2 * _MOST_OF_A_KIND]
        for plot, caption in (
            (fit_plots.plot_week, "The model should have the log's peaks."),
            (fit_plots.plot_levels, "The right-hand end decides how many are needed."),
        )
    ]


def _fullest(result: SimulationResult) -> list[str]:
    stations = result.stations
    return sorted(stations, key=lambda name: -min(1.0, stations[name].utilisation.mean))


def _of_station(result: SimulationResult, name: str, label: str = "") -> list[Picture]:
    pictures = _by_date(result, name, label)
    caption = f"{label}How often so many are in use at once."
    pictures.append(_drawn(partial(plot_occupancy, result, name), caption))
    if result.stations[name].by_time:
        caption = f"{label}How many are in use as the period goes by."
        pictures.append(_drawn(partial(plot_by_time, result, name), caption))
    if result.stations[name].by_time and result.stations[name].mean_wait.mean > 0:
        caption = f"{label}How long patients wait, by when they reach the station."
        pictures.append(_drawn(partial(plot_by_time, result, name, show="wait"), caption))
    return pictures


def _by_date(result: SimulationResult, name: str, label: str) -> list[Picture]:
    dates = result.stations[name].by_date
    captions = {}
    if dates:
        captions["occupancy"] = "How many are in use. These are means: single hours are fuller."
    if any(dated.waiting.mean for dated in dates):
        captions["waiting"] = "How many wait. The one future that comes may be far from the mean."
    return [
        _drawn(partial(plot_by_date, result, name, show=show), label + caption)
        for show, caption in captions.items()
    ]


def _of_norms(result: Plan | SimulationResult) -> list[Picture]:
    return _of_lists(result) + _of_norms_on_patients(result)


def _of_lists(result: Plan | SimulationResult) -> list[Picture]:
    run = result._course if isinstance(result, Plan) else result
    names = [name for name, norm in run.norms.items() if norm.by_date] if run else []
    captions = {"size": "How many are on the list.", None: "How long they have waited."}
    return [
        _drawn(partial(plot_list, result, name, show=show), caption)
        for name in names[:_MOST_OF_A_KIND]
        for show, caption in captions.items()
    ]


def _of_norms_on_patients(result: Plan | SimulationResult) -> list[Picture]:
    lists = {norm.name for norm in result._network.norms if norm.is_of_list}
    others = {name: norm for name, norm in result.norms.items() if name not in lists}
    norms = {name: norm for name, norm in others.items() if math.isfinite(norm.within)}
    by_time = [name for name, norm in others.items() if norm.by_time][:_MOST_OF_A_KIND]
    caption = "How a norm fares by when patients arrive."
    # A curve of all stretches together can pass under the cross while the worst misses the norm.
    apart = {norm.name for norm in result._network.norms if norm.holds_apart and norm.stretches > 1}
    tightest = sorted(norms, key=lambda name: -norms[name].ratio.mean)
    tightest = [name for name in tightest if name not in apart]
    return [_drawn(partial(plot_norm_by_time, result, name), caption) for name in by_time] + [
        _drawn(
            partial(plots.plot_norm, result, name),
            f"{name}: the norm holds when the solid line passes under the cross.",
        )
        for name in tightest[:_MOST_OF_A_KIND]
    ]


def _drawn(draw: Callable[..., Axes], caption: str, size: tuple[float, float] = _SMALL) -> Picture:
    canvas, drawn = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(ax=canvas.subplots())
    canvas.savefig(drawn, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(base64.b64encode(drawn.getvalue()).decode(), caption, size[0])
