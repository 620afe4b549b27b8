"""Short runs that settle what the user left open. They play no part in any result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.building import with_routes
from toolkit.model.cycles import whole_periods
from toolkit.model.network import Network, ratio
from toolkit.model.routes import with_observed_work
from toolkit.simulation.ledger import PLANNED, SKIPPED
from toolkit.simulation.observed import Observed, observed
from toolkit.simulation.replications import replicate
from toolkit.simulation.run import BATCHES, MOST_RECORDS, RunSpec, chosen_engine
from toolkit.simulation.statistics.rare_events import RareEvents
from toolkit.simulation.statistics.tallies import SEEN, WAIT, Tallies
from toolkit.simulation.statistics.warmup import (
    MOST_FILL_STEPS,
    Warmup,
    mser,
)
from toolkit.simulation.verdict import require_no_runaway, unrecorded
from toolkit.simulation.workers import Workers
from toolkit.tables import rounded_up
from toolkit.twin.relaxation import relaxation_time
from toolkit.twin.stability import require_stable

# Steps that a run of default length may take: some seconds on either engine.
DEFAULT_STEPS = {"compiled": 200_000_000, "salabim": 2_000_000}
MOST_WARMUP_STEPS = 100_000_000
# The default horizon: long enough to know a mean wait to a few percent.
_RELAXATIONS_IN_HORIZON, _FILLS_IN_HORIZON, _LEAST_STEPS = 2000, 100, 500_000
# For rare events it grows up to so many times, and beyond that the result says what it cannot tell.
_FOR_RARE_EVENTS = 16
PILOT_STEPS = {"compiled": 10_000_000, "salabim": 100_000}
_CUSTOM_PILOT_STEPS = 30_000
_STABILITY_STEPS = 1_500_000  # which show an overload of about 2%
_SLICES = 40


def piloted(spec: RunSpec, workers: Workers, steps: int = _CUSTOM_PILOT_STEPS) -> Observed:
    """Learn what custom components do, for theory to use."""
    network = spec.network
    if not network.is_custom:
        return Observed.as_declared(network)
    rows, tallies = custom_pilot(spec, workers, steps)
    for fault in unrecorded(network, tallies):
        raise ModelError(fault)
    return observed(with_work_seen(network, rows), tallies)


def with_known_work(spec: RunSpec, workers: Workers) -> RunSpec:
    """The run with the work that its steps' functions give in a pilot."""
    if not spec.network.has_time_functions:
        return spec
    rows, _ = custom_pilot(spec, workers)
    return replace(spec, network=with_work_seen(spec.network, rows))


def with_work_seen(network: Network, rows: np.ndarray) -> Network:
    """Each step that a function times gets the distribution of its work in `rows`."""
    if not network.has_time_functions:
        return network
    rows = rows[np.isfinite(rows["work"]) & ~np.isin(rows["state"], (PLANNED, SKIPPED))]
    routes = []
    for route, first in zip(network.routes, network.first_step, strict=False):
        work = {n: rows["work"][rows["step"] == first + n] for n in route.timed_by_function}
        routes.append(with_observed_work(route, work, network.units))
    return with_routes(network, routes)


def as_known(network: Network, known: Network) -> Network:
    """`known` is the same hospital at other capacities or rates, with its routes and work seen."""
    if not network.is_custom:
        return network
    routes = [
        replace(route, laws=seen.laws, links=seen.links, visits=seen.visits)
        for route, seen in zip(network.routes, known.routes, strict=True)
    ]
    return with_routes(network, routes)


def custom_pilot(
    spec: RunSpec, workers: Workers, steps: int = _CUSTOM_PILOT_STEPS
) -> tuple[np.ndarray, Tallies]:
    """Gives its records in the order of the patients, and its tallies."""
    network = spec.network
    horizon = pilot_horizon(network, steps)
    seed = spec.seed.child("pilot")
    pilot = RunSpec(network, "salabim", seed, 0.0, horizon, records=True, stops_at_horizon=True)
    (tallies,) = workers.run([pilot])
    rows = np.concatenate(tallies.records[0])
    return rows[np.argsort(rows["number"], kind="stable")], tallies


def pilot_horizon(network: Network, steps: int) -> float:
    """The time in which so many steps are taken. With only a backlog, the servers set the pace."""
    if flow := network.step_flow.sum():
        return float(steps / flow)
    return float(max(steps * network.step_duration.max() / network.servers.min(), network.deadline))


def require_stable_in_a_run(spec: RunSpec, workers: Workers) -> None:
    """Theory cannot tell whether stations that share servers keep up, and a short run cannot."""
    network = spec.network
    if (network.needs.is_coupled | (network.reserved > 0)).any() and not network.needs_salabim:
        horizon = _STABILITY_STEPS / network.step_flow.sum()
        seed = spec.seed.child("stability")
        pilot = RunSpec(
            network, "compiled", seed, 0.0, horizon, seeks_steady_state=True, stops_at_horizon=True
        )
        require_no_runaway(network, workers.run([pilot])[0])


def default_warmup(base: RunSpec, workers: Workers) -> float:
    return lengths(base, piloted(base, workers).theory, None, 1.0, 1, workers)[0]


def lengths(
    base: RunSpec,
    theory: Network,
    warmup: float | None,
    horizon: float | None,
    replications: int,
    workers: Workers,
    budget_share: float = 1.0,
) -> tuple[float, float]:
    """The warm-up and the horizon, where they are left open."""
    # Pilots take the quickest engine that gives the same waits, so both get the same warm-up.
    engine = chosen_engine(base.network, None)
    pilot = RunSpec(base.network, engine, base.seed.child("pilot"), 0.0, 0.0)
    require_stable(theory)
    flow = float(theory.step_flow.sum())
    needed = Warmup.of(theory)
    if warmup is None:
        floor = min(needed.settling, MOST_WARMUP_STEPS / flow)
        floor += min(needed.fill, MOST_FILL_STEPS[pilot.engine] / flow)
        warmup = rounded_up(
            mser_warmup(pilot, floor, workers, pilot.pace * PILOT_STEPS[pilot.engine])
        )
        warmup = whole_periods(warmup, theory.period)
    if horizon is None:
        budget = min(
            base.pace * DEFAULT_STEPS[base.engine], MOST_RECORDS / 20 if base.records else np.inf
        )
        memory = float(relaxation_time(theory).max())
        usual = _RELAXATIONS_IN_HORIZON * memory + _FILLS_IN_HORIZON * needed.fill
        usual = max(usual, _LEAST_STEPS / flow)
        wanted = RareEvents(theory).long_enough(usual, _FOR_RARE_EVENTS * usual)
        wanted = min(wanted, budget * budget_share / flow)
        horizon = whole_periods(
            rounded_up(wanted / min(replications, BATCHES)), BATCHES * theory.period
        )
    return warmup, horizon


def mser_warmup(pilot: RunSpec, floor: float, workers: Workers, steps: float) -> float:
    """The larger of `floor` and MSER's choice, on pilot runs of at most `steps` steps in all.

    The pilots play no part in any result: a cut chosen on the measured run would bias it.
    """
    horizon = whole_periods(4 * floor, _SLICES * pilot.network.period)
    spec = replace(pilot, warmup=0.0, horizon=horizon, batches=_SLICES)
    warmup = floor
    while floor and (count := int(min(steps // spec.steps, 16))):
        sums = replicate(workers, spec, count).stations_by_batch()
        waits = ratio(sums[..., WAIT], sums[..., SEEN])
        # A queue that starts empty is too short at first; any other cut only trims noise.
        cuts = [(mser(series), series) for series in waits.T]
        drop = max((n for n, w in cuts if n and w[:n].mean() < w[n:].mean()), default=0)
        warmup = max(floor, drop * spec.horizon / _SLICES)
        # The floor is theory, which knows nothing of custom components and little of blocking.
        if drop < _SLICES // 2 or not (
            spec.network.is_custom or spec.network.needs.is_coupled.any()
        ):
            break
        spec = replace(spec, horizon=2 * spec.horizon)
    return warmup
