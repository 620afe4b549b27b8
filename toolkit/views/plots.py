"""Plots of results. Each takes a matplotlib `ax`, or makes one, and returns it."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.cycles import whole_periods
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network, ratio
from toolkit.planning.plan import Plan
from toolkit.planning.questions import Curve
from toolkit.planning.rounds import Round
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.pilots import PILOT_STEPS, default_warmup
from toolkit.simulation.replications import replicate
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import RunSpec, chosen_engine
from toolkit.simulation.simulation import chosen_seed
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.tallies import BINS, BINS_PER_TARGET, SEEN, WAIT
from toolkit.simulation.workers import Workers
from toolkit.tables import figure, percent
from toolkit.twin.relaxation import relaxation_time
from toolkit.twin.stability import unstable
from toolkit.twin.twin import predicted, predicted_tail
from toolkit.views import palette
from toolkit.views.axes import DASHES, SIZE, axes_or_new, legend_below, mark_time, on_axis, plain

_PLAIN_NUMBERS = "{x:,.10g}"


def plot_waits(result: SimulationResult | Plan, ax: Axes | None = None) -> Axes:
    """Each station's mean wait: the twin's against the simulation's, with its interval."""
    estimator = _estimator(result)
    network = estimator.network
    confidence = result.confidence
    waits = [estimator.waits(n, 1 - confidence)[0] for n in range(len(network.stations))]
    ax = axes_or_new(ax, waits_size(len(waits)))
    rows, twin = np.arange(len(waits)), predicted(network)[0]
    mean, low, high = np.array([(wait.mean, wait.low, wait.high) for wait in waits]).T
    errors = np.nan_to_num([mean - low, high - mean], posinf=0)
    label = f"simulation, with {confidence * 100:g}% interval"
    ax.errorbar(mean, rows - 0.13, xerr=errors, fmt="o", color=palette.BLUE, capsize=3, label=label)
    ax.plot(
        np.where(np.isinf(twin), np.nan, twin), rows + 0.13, "D", color=palette.ORANGE, label="twin"
    )
    ax.set_yticks(rows, [plain(name, 24) for name in network.station_names])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"mean wait per visit ({network.units.time_unit}s)")
    seen = np.concatenate([mean, twin])
    seen = seen[np.isfinite(seen)]
    if len(seen) and 0 < 20 * seen.min() < seen.max():
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter=_PLAIN_NUMBERS, minor_formatter=NullFormatter())
    else:
        ax.set_xlim(left=0)
    ax.grid(color=palette.CARD)
    ax.set_title("The twin against simulation")
    legend_below(ax)
    return ax


def waits_size(stations: int) -> tuple[float, float]:
    return SIZE[0], 1.7 + 0.4 * stations


def plot_norm(result: SimulationResult | Plan, norm: str, ax: Axes | None = None) -> Axes:
    """The share of patients who take at least so long. The norm holds if it passes under the ✕."""
    estimator = _estimator(result)
    checks.known(norm, result.norms, "plot_norm", "norm")
    for other in getattr(result, "_estimators", ()):  # a plan may have a run to its deadlines too
        estimator = other if any(rule.name == norm for rule in other.network.norms) else estimator
    network = estimator.network
    index = [rule.name for rule in network.norms].index(norm)
    rule, counts = network.norms[index], estimator.tallies.histograms[index]
    if rule.is_of_list:
        raise ModelError(f"norm {norm!r} is about a list, which plot_list draws")
    if np.isinf(rule.within):
        limited = "overflow" if rule.is_of_overflow else "losses"
        raise ModelError(f"norm {norm!r} limits only {limited}, so it has no times to draw")
    if rule.is_of_mean:
        raise ModelError(f"norm {norm!r} limits a mean, so it has no share to draw")
    is_of_worst = rule.holds_apart and rule.stretches > 1
    times = np.arange(BINS) * rule.within / BINS_PER_TARGET
    ax = axes_or_new(ax, SIZE)
    beyond = ratio(counts[::-1].cumsum()[::-1], counts.sum())
    ax.plot(
        times,
        np.where(beyond > 0, beyond, np.nan),
        color=palette.BLUE,
        linewidth=2,
        label="simulation, all stretches together" if is_of_worst else "simulation",
    )
    is_beyond_twin = rule.during or not rule.suits_twin or unstable(network).any()
    if network.step_flow.any() and not (is_beyond_twin or network.timeframe.is_dated):
        ax.plot(
            times, predicted_tail(network, index, times), "--", color=palette.ORANGE, label="twin"
        )
    target = (
        f"have {rule.within:g}" if rule.recorded else f"take {network.units.words(rule.within)}"
    )
    limit = f"norm: at most {100 * rule.max_breach:g}% {target} or more"
    ax.plot(
        [0, rule.within, rule.within], [rule.max_breach] * 2 + [1e-12], ":", color=palette.MUTED
    )
    ax.plot(rule.within, rule.max_breach, "X", color=palette.INK, markersize=10, label=limit)
    what = "time from first to last step" if rule.elapsed else "total wait"
    if rule.is_of_stay:
        what = "stay, until the server is given up"
    ax.set(yscale="log", ylim=(rule.max_breach / 100, 1.2), xlim=(0, 2 * rule.within))
    ax.set(
        xlabel=f"{what} ({network.units.time_unit}s)", ylabel="patients who take at least this long"
    )
    if rule.recorded:
        ax.set(xlabel=plain(rule.recorded), ylabel="patients with at least this much")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    title = f"{plain(norm, 36)}: {percent(result.norms[norm].breach.mean)} miss it"
    ax.set_title(f"{title}\nin the worst stretch" if is_of_worst else title)
    ax.grid(color=palette.CARD)
    legend_below(ax, 1 if is_of_worst else 2)
    return ax


def plot_rounds(plan: Plan, ax: Axes | None = None, *, restart: int | None = None) -> Axes:
    """The Optimiser's course: the cost of each round, and how simulation judged it.

    For the iterative method it shows one restart, by default the one that gave the plan, with
    each round's situation and number of QNA iterations: the thesis's figures 4.2 and 4.4.
    """
    rounds = _course(plan, restart)
    ax = axes_or_new(ax, SIZE)
    places, costs = np.arange(1, len(rounds) + 1), np.array([entry.cost for entry in rounds])
    ax.plot(places, costs, color=palette.LINE)
    kinds = np.array([_kind(entry) for entry in rounds])
    for kind, marker, colour, size in (
        ("met the norms", "o", palette.BLUE, 8),
        ("too close to call", "s", palette.ORANGE, 7),
        ("missed a norm", "X", palette.VERMILION, 9),
        ("certified", "*", palette.GREEN, 16),
    ):
        if (chosen := kinds == kind).any():
            ax.plot(
                places[chosen], costs[chosen], marker, color=colour, markersize=size, label=kind
            )
    ax.set(xlabel="round", ylabel="cost", title="The Optimiser's course")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if rounds[0].restart:
        ax.set(
            title=f"Restart {rounds[0].restart}",
            xlabel="round, with its QNA iterations (q) and its situation (s)",
        )
        if len(rounds) <= 14:
            ax.set_xticks(places, [f"q{entry.twin_steps}\ns{entry.situation}" for entry in rounds])
        else:
            ax.set_xlabel("round")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(0.08, 0.12)
    ax.grid(axis="y", color=palette.CARD)
    legend_below(ax, drop=48 if rounds[0].restart else 36)
    return ax


def plot_curve(curve: Curve, ax: Axes | None = None) -> Axes:
    """The capacity in all against the threshold or the growth, beside the load.

    Stations that are counted in different units cannot be added up, so then it shows the cost.
    """
    points = sorted(
        ((value, plan) for value, plan in zip(curve.values, curve.plans, strict=True) if plan),
        key=lambda point: point[0],
    )
    if not points:
        raise ModelError("this curve has no plan to draw")
    ax = axes_or_new(ax, SIZE)
    values = np.array([100 * value for value, _ in points])
    what, totals, loads = _in_all([plan for _, plan in points])
    ax.plot(values, totals, "o-", color=palette.BLUE, label="plan")
    if len(loads):
        ax.plot(values, loads, "--", color=palette.MUTED, label="load")
    if (failed := np.array([not plan.certified for _, plan in points])).any():
        ax.plot(
            values[failed],
            totals[failed],
            "X",
            color=palette.VERMILION,
            ms=12,
            label="not certified",
        )
    is_growth = curve.parameter == "growth"
    ax.set_title("The price of more patients" if is_growth else "The price of a stricter norm")
    ax.set_xlabel("growth in demand" if is_growth else "share of patients that may miss a norm")
    ax.set_ylabel(plain(what))
    ax.xaxis.set_major_formatter("{x:g}%")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(color=palette.CARD)
    legend_below(ax, 3)
    return ax


def plot_warmup(hospital: Hospital, ax: Axes | None = None, *, seed: int | None = 0) -> Axes:
    """How the slowest stations fill from empty, averaged over runs, and where measuring starts."""
    network = snapshot(hospital).without_backlog()
    base = RunSpec(network, chosen_engine(network, None), Seed(chosen_seed(seed)), 0.0, 0.0)
    with Workers() as workers, Progress() as progress:
        warmup = default_warmup(base, workers)
        slices = 40
        horizon = whole_periods(2 * warmup or 1.0, slices * network.period)
        count = int(
            np.clip(6 * PILOT_STEPS[base.engine] / (horizon * network.step_flow.sum()), 2, 400)
        )
        spec = RunSpec(network, base.engine, base.seed, 0.0, horizon, slices)
        sums = replicate(workers, spec, count, progress.reporter("simulating")).stations_by_batch()
    waits = ratio(sums[..., WAIT], sums[..., SEEN], np.nan)
    settled = ratio(
        sums[slices // 2 :, :, WAIT].sum(axis=0), sums[slices // 2 :, :, SEEN].sum(axis=0)
    )
    slowest = [n for n in np.argsort(-relaxation_time(network)) if settled[n] > 0][:3]
    ax = axes_or_new(ax, SIZE)
    times = (np.arange(slices) + 0.5) * horizon / slices
    for station, colour, dashes in zip(slowest, palette.SERIES, DASHES, strict=False):
        label = plain(network.stations[station].name, 28)
        ax.plot(
            times, waits[:, station] / settled[station], color=colour, linestyle=dashes, label=label
        )
    ax.axvline(warmup, color=palette.INK, linewidth=1, label="measuring starts")
    ax.set(xlim=(0, horizon), ylim=(0, None), title=f"Warm-up, averaged over {count} runs")
    ax.set(
        xlabel=f"time since an empty start ({network.units.time_unit}s)",
        ylabel="mean wait, of its later level",
    )
    ax.xaxis.set(major_formatter=_PLAIN_NUMBERS, major_locator=MaxNLocator(5))
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.grid(color=palette.CARD)
    legend_below(ax)
    return ax


def plot_queue(result: SimulationResult | Plan, ax: Axes | None = None) -> Axes:
    """The longest queues over time, with their intervals, and when a backlog is cleared."""
    if isinstance(result, Plan) and result._course:
        result = result._course
    if not (isinstance(result, SimulationResult) and result.queue):
        raise ModelError(
            "plot_queue needs a run of fixed length: run(horizon, warmup=0, replications=30)"
        )
    ax = axes_or_new(ax, SIZE)
    network = result._network
    times = on_axis(network, [moment.time for moment in result.queue])
    series = {
        name: np.array([astuple(moment.waiting[name]) for moment in result.queue]).T
        for name in result.stations
    }
    longest = sorted(series, key=lambda name: -series[name][0].max())[: len(palette.SERIES)]
    for name, colour, dashes in zip(longest, palette.SERIES, DASHES, strict=False):
        mean, low, high = series[name]
        label = plain(name, 24)
        if (clearance := result.cleared.get(name)) and clearance.time:
            label += f"\nfirst cleared {_when(network, clearance.time.mean)}, on average"
            place = on_axis(network, clearance.time.mean)
            ax.plot(place, 0, "v", color=colour, markersize=9, clip_on=False)
        ax.plot(times, mean, color=colour, linestyle=dashes, label=label)
        ax.fill_between(
            times, low, np.where(np.isinf(high), low, high), color=colour, alpha=0.15, lw=0
        )
    mark_time(ax, network, 0, result.queue[-1].time)
    ax.set(ylim=(0, None), ylabel="patients waiting", title="Queues over time")
    if result.replications > 1:
        runs = "futures" if network.units.calendar else "runs"
        ax.set_title(f"Queues over time, averaged over {result.replications:,} {runs}")
    ax.grid(color=palette.CARD)
    legend_below(ax)
    return ax


def _when(network: Network, time: float) -> str:
    if calendar := network.units.calendar:
        return f"on {calendar.label(time)}"
    return f"at {figure(time)}"


def _in_all(plans: list[Plan]) -> tuple[str, np.ndarray, np.ndarray]:
    """What is added up, and for each plan its total and its load."""
    unit, *others = {station.unit for station in plans[0].stations.values()}
    if others:
        return "cost", np.array([plan.cost for plan in plans]), np.zeros(0)
    hours = [
        [(s.hours_per_week, s.load_hours_per_week) for s in p.stations.values()] for p in plans
    ]
    each = [plan._network.speed * plan._network.units.hours_per_week for plan in plans]
    totals, loads = (np.array(hours).T / (np.transpose(each) if unit else 1)).sum(axis=1)
    return f"{unit or 'hours a week'}, all stations", totals, loads


def _estimator(result: Any) -> Estimator:
    if not isinstance(result, SimulationResult | Plan):
        raise ModelError(f"expected a simulation's result or a plan, not {checks.shown(result)}")
    if result._estimator is None:
        raise ModelError("this plan has no run to draw: it was interrupted, or not simulated")
    return result._estimator


def _course(plan: Plan, restart: int | None) -> list[Round]:
    if not plan.rounds:
        raise ModelError("this plan has no rounds to draw")
    searched = [entry for entry in plan.rounds if entry.restart]
    if not searched:
        return plan.rounds
    if restart is None:
        passed = [entry for entry in searched if entry.passed] or searched
        restart = min(reversed(passed), key=lambda entry: abs(entry.cost - plan.cost)).restart
    checks.whole(restart, "restart", least=1, most=searched[-1].restart or 1)
    return [entry for entry in searched if entry.restart == restart]


def _kind(entry: Round) -> str:
    if entry.passed:
        return "certified" if entry.stage == "certificate" else "met the norms"
    is_missed = entry.situation or any(norm.verdict == "no" for norm in entry.norms.values())
    return "missed a norm" if is_missed else "too close to call"
