"""A finished run as a result: what it may be trusted for, and the warnings that go with it."""

from __future__ import annotations

import numpy as np

from toolkit.errors import UnstableError
from toolkit.model.cycles import whole_periods
from toolkit.model.network import Network, ratio
from toolkit.simulation.observed import Observed, observed
from toolkit.simulation.results import SimulationResult, read_run
from toolkit.simulation.run import BATCHES, RunSpec
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.audit import contradictions
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.statistics.warmup import (
    Warmup,
    empty_start_warnings,
    memory_of,
)
from toolkit.tables import figure, percent, rounded_up, some_of
from toolkit.twin.stability import unstable

OVERLOADED = "Work exceeds capacity"
# What a run may have missed is worth a warning from this share of a limit, or of a visit's time.
_NOTABLE = 0.1
_ALPHA = 0.05
_MOST_NAMED = 3
# Of the warm-up that theory asks. For a custom model that is measured, and varies from run to run.
_ENOUGH_WARMUP = 0.9
_ENOUGH_IF_CUSTOM = 0.5


def is_steady(network: Network, is_fixed_length: bool, horizon: float | None) -> bool:
    """Whether the batches of one run are alike, so that their spread gives an interval."""
    if network.deadline or horizon is not None and horizon < BATCHES * network.period:
        return False
    return not (is_fixed_length and (network.has_backlog or unstable(network).any()))


def result_of(
    spec: RunSpec,
    tallies: Tallies,
    confidence: float = 0.95,
    is_steady: bool = True,
    engine_asked: str | None = None,
) -> SimulationResult:
    if spec.seeks_steady_state:
        require_no_runaway(spec.network, tallies)
    is_steady = is_steady and not tallies.runaways
    seen = observed(spec.network, tallies)
    if spec.network.is_work_uncertain and spec.seeks_steady_state and spec.warmup:
        _refuse_runaway(seen, tallies)
    warnings = _warnings(seen.theory, spec, tallies, is_steady, engine_asked)
    estimator = Estimator(seen.theory, tallies, is_steady)
    warnings += [
        f"{sentence} Lengthen the horizon, or ask for more replications."
        for sentence in too_short_for_rare_events(estimator)
    ]
    return read_run(spec, estimator, confidence, warnings)


def too_short_for_rare_events(estimator: Estimator) -> list[str]:
    """What may well be missing from a norm's figure, or from a station's mean wait."""
    network, rare, duration = estimator.network, estimator.rare_events, estimator.tallies.duration
    missed = [
        rare.of_norm(index, norm.is_of_mean)
        for index, norm in enumerate(network.norms)
        if rare.beside_limit(index, duration) > _NOTABLE
    ]
    sums = estimator.tallies.stations.sum(axis=0).T
    visit_with_wait = ratio(sums[column.WAIT], sums[column.SEEN]) + network.mean_service
    missed += [
        rare.of_station(at)
        for at, time in enumerate(visit_with_wait)
        if estimator.unseen(rare.of_station(at), _ALPHA) > _NOTABLE * time
    ]
    causes = list(dict.fromkeys(shortfall.main_cause(duration) for shortfall in missed))
    return [
        f"The run is too short to tell the effect of {cause}, which are rare. The upper ends of "
        "the intervals allow for what it may have missed."
        for cause in causes[:_MOST_NAMED]
    ]


def runaway(network: Network, tallies: Tallies) -> str | None:
    """In words, the queue that grew without end in a run."""
    if not tallies.runaways:
        return None
    at, group = tallies.runaways[0], network.needs.group
    others = [
        repr(s.name) for n, s in enumerate(network.stations) if group[n] == group[at] and n != at
    ]
    cause = f", held up by {', '.join(others[:10])} or short of servers itself" * bool(others)
    name = network.stations[at].name
    return f"station {name!r} is unstable: in a run its queue grew without end{cause}"


def require_no_runaway(network: Network, tallies: Tallies) -> None:
    if fault := runaway(network, tallies):
        raise UnstableError(
            f"{fault}. A limited period from empty can still be simulated, with a warm-up and a "
            "horizon"
        )


def unrecorded(network: Network, tallies: Tallies) -> list[str]:
    """The norms on a number that none of their patients has recorded."""
    recorded = some_of([repr(name) for name in tallies.measures]) or "nothing"
    totals = tallies.norms.sum(axis=0)
    return [
        f"norm {norm.name!r} has the measure {norm.recorded!r}, but in a run none of its patients "
        f"recorded that. Components recorded {recorded}"
        for norm, own in zip(network.norms, totals, strict=True)
        if norm.recorded
        and not (norm.recorded in tallies.measures and own[column.PATIENTS] or norm.during)
    ]


def _refuse_runaway(seen: Observed, tallies: Tallies) -> None:
    """Custom components, or fewer losses than expected, can overload a station unforeseen."""
    network = seen.network
    on_duty = np.outer(tallies.lengths, tallies.mean_on_duty(network))
    work = ratio(tallies.stations[..., column.WORK], on_duty)
    lowest = work.mean(axis=0) - 3 * work.std(axis=0) / np.sqrt(len(work))
    # Overtime lets a rostered station do a little more than its hours.
    is_plain = ~(network.can_lose | network.setting("roster") | seen.has_settled)
    for index in np.flatnonzero((lowest > 1) & is_plain & (len(work) > 1)):
        raise UnstableError(
            f"station {network.stations[index].name!r} is unstable: in the run it got "
            f"{work[:, index].mean():.1%} of the work that it can do, so its queue explodes"
        )


def _warnings(
    network: Network, spec: RunSpec, tallies: Tallies, is_steady: bool, engine: str | None
) -> list[str]:
    warnings = network.warnings + hook_warnings(network, tallies) + empty_start_warnings(network)
    memory, unit = memory_of(network, tallies), network.units.time_unit
    slowest = network.stations[int(memory.argmax())].name
    enough = _ENOUGH_IF_CUSTOM if network.is_custom else _ENOUGH_WARMUP
    if engine == "compiled" and network.needs_salabim:
        warnings.append(f"{_beyond_compiled(network)} need salabim, so the run used that engine.")
    if overloaded := sorted({*np.flatnonzero(unstable(network)).tolist(), *tallies.runaways}):
        names = ", ".join(repr(network.stations[n].name) for n in overloaded)
        warnings.append(
            f"{OVERLOADED} at {names}: the figures hold for this period only, and waits "
            "grow with the horizon."
        )
    elif (is_steady or spec.warmup) and spec.warmup < enough * (
        needed := Warmup.of(network)
    ).length:
        last = network.stations[needed.slowest].name
        warnings.append(
            f"The warm-up is too short for station {last!r} to fill, so waits are lower than in "
            f"the long run. For the steady state, use a warm-up of "
            f"{rounded_up(needed.length):g} {unit}s."
        )
    is_of_long_run = is_steady or spec.seeks_steady_state
    if spec.warmup and is_of_long_run and not spec.stops_at_horizon:
        warnings += contradictions(network, tallies)
    if is_steady and not unstable(network).any() and tallies.duration < 50 * memory.max():
        warnings.append(
            f"The run is short for station {slowest!r}, whose queue changes over some "
            f"{rounded_up(memory.max()):g} {unit}s, so its figures are rough. Lengthen the horizon."
        )
    if (
        is_steady
        and network.period
        and whole_periods(spec.horizon, network.period) > 1.01 * spec.horizon
    ):
        warnings.append(
            f"The horizon is not a whole number of periods of {network.period:g} {unit}s."
        )
    if not is_steady and tallies.replications == 1:
        warnings.append("One run of a fixed period gives no intervals: ask for replications.")
    warnings += [f"The {fault}." for fault in unrecorded(network, tallies)]
    warnings += _closed_hours(network, tallies)
    warnings += [
        f"The run does not cover all of the window of norm {norm.name!r}, so it cannot show it met."
        for norm in network.norms
        if norm.during
        and not spec.warmup <= norm.during[0] < norm.during[1] <= spec.end * (1 + 1e-9)
    ]
    unresolved = int(tallies.counts[column.UNRESOLVED])
    if spec.stops_at_horizon:
        warnings.append(
            "The run stopped at the horizon and counts only what had ended by then, which flatters "
            f"long waits: {percent(unresolved / max(tallies.counts[column.ARRIVALS], 1))} of the "
            "patients had not left. A norm is met only if it would be with all of those missing it."
        )
    elif unresolved:
        warnings.append(
            f"{unresolved:,} measured patients had still not left long after the horizon. They "
            "count as breaches of the norms that they had not finished, and mean times are too low."
        )
    return warnings


def _beyond_compiled(network: Network) -> str:
    if network.is_custom:
        return "Custom components"
    if network.step_is_parallel.any():
        return "Parallel steps"
    return "Ways back to a visit with an otherwise"


def hook_warnings(network: Network, tallies: Tallies) -> list[str]:
    """What a user's hooks did in a run that its figures do not show."""
    warnings = sorted(tallies.remarks)
    for index, evaded in sorted(tallies.evasions.items()):
        norm = network.norms[index]
        share = evaded / tallies.counts[column.ARRIVALS]
        warnings.append(
            f"next_step() sent {percent(share)} of all patients home, or another way, before a "
            f"step that norm {norm.name!r} counts. That does not count as missing it."
        )
    on_duty = tallies.mean_on_duty(network)
    is_changed = ~np.isclose(on_duty, network.mean_servers) & ~network.has_ample_servers
    for at in np.flatnonzero(is_changed):
        warnings.append(
            f"Components changed the servers of {network.stations[at].name!r}: on average "
            f"{figure(on_duty[at])} were on duty. Its utilisation is of those, but its size and "
            f"cost are of the {network.mean_servers[at]:.4g} that the model states."
        )
    return warnings


def _closed_hours(network: Network, tallies: Tallies) -> list[str]:
    assert tallies.details
    held_over = tallies.details.sums.held_over.sum(axis=0)
    share = ratio(held_over, tallies.stations[..., column.SEEN].sum(axis=0))
    return [
        f"At station {station.name!r}, {percent(share[at])} of visits wait at closing time and on "
        "through the closed hours, which count in their wait. If staff stay to finish the queue, "
        "give it overtime = true."
        for at, station in enumerate(network.stations)
        if held_over[at] and not station.overtime
    ]
