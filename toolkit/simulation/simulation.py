"""The simulation as users call it: chooses what they left open, runs, and reads the result."""

from __future__ import annotations

import secrets
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError, UnstableError
from toolkit.model import checks
from toolkit.model.cycles import whole_periods
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network, ratio
from toolkit.progress import Progress
from toolkit.simulation import tallies as column
from toolkit.simulation.audit import contradictions
from toolkit.simulation.comparison import Comparison, compare
from toolkit.simulation.demand import Seed
from toolkit.simulation.results import Reading, SimulationResult, read_run
from toolkit.simulation.run import ENGINES, RunSpec
from toolkit.simulation.tallies import Tallies
from toolkit.simulation.warmup import (
    MOST_FILL_STEPS,
    PILOT_STEPS,
    RELAXATIONS,
    mser_warmup,
    warmup_floor,
    warmup_needed,
    work_factor,
)
from toolkit.simulation.workers import Workers
from toolkit.twin.lags import fill_time
from toolkit.twin.losses import thinned
from toolkit.twin.relaxation import relaxation_time
from toolkit.twin.stability import require_stable, unstable

BATCHES = 32
# Steps that a run of default length may take: some seconds on either engine.
DEFAULT_STEPS = {"compiled": 200_000_000, "salabim": 2_000_000}
MOST_WARMUP_STEPS = 100_000_000
MOST_STEPS = 10**12
MOST_RECORDS = 20_000_000
MOST_REPLICATIONS = 100_000
FIXED_LENGTH_REPLICATIONS = 30


class Simulation:
    """Simulates a hospital as it stands when :meth:`run` is called.

    Parameters
    ----------
    engine : {"compiled", "salabim"}, optional
        Both give the same waits. The default is the fast one, unless a component is custom.
    seed : int or None
        The same seed gives the same patients. None draws one, which the result reports.
    workers : int, optional
        How many replications run at once; by default one per core.
    scheduler : str, optional
        The address of a Dask scheduler to do the runs. Or:
    executor : concurrent.futures.Executor, optional
    progress : bool
        Whether a long run shows its progress on standard error.
    """

    def __init__(
        self,
        hospital: Hospital,
        *,
        engine: str | None = None,
        seed: int | None = 0,
        workers: int | None = None,
        scheduler: str | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> None:
        self.hospital = hospital
        self.engine = engine
        self.seed = seed
        self.workers = workers
        self.scheduler = scheduler
        self.executor = executor
        self.progress = progress

    def run(
        self,
        horizon: float | str | None = None,
        *,
        warmup: float | str | None = None,
        replications: int | None = None,
        records: bool = False,
        confidence: float = 0.95,
    ) -> SimulationResult:
        """Measure the patients who arrive between `warmup` and ``warmup + horizon``.

        Left out, both are chosen from the model, and the result describes the steady state. With
        ``warmup=0`` and a horizon it describes that period from empty, and a station may be
        overloaded. `records` keeps a row per visit, in ``result.records``.
        """
        return self._run([self.hospital], horizon, warmup, replications, records, confidence)[0]

    def compare(
        self,
        other: Hospital,
        horizon: float | str | None = None,
        *,
        warmup: float | str | None = None,
        replications: int | None = None,
        confidence: float = 0.95,
    ) -> Comparison:
        """Run this hospital and `other` on the same patients, and give `other`'s differences."""
        hospitals = [self.hospital, other]
        return compare(*self._run(hospitals, horizon, warmup, replications, False, confidence))

    def _run(
        self,
        hospitals: list[Hospital],
        horizon: Any,
        warmup: Any,
        replications: int | None,
        records: bool,
        confidence: float,
    ) -> list[SimulationResult]:
        networks = [snapshot(hospital) for hospital in hospitals]
        units, seed = networks[0].units, Seed(chosen_seed(self.seed))
        if any(network.units != units for network in networks):
            raise ModelError("scenarios must have the same time_unit, and hours per day and week")
        checks.share(confidence, "confidence")
        horizon = None if horizon is None else units.time(horizon, "horizon", positive=True)
        warmup = None if warmup is None else units.time(warmup, "warmup")
        if warmup is None and horizon is not None and any(n.has_backlog for n in networks):
            warmup = 0.0
        has_lost_backlog = warmup is None and any(network.has_backlog for network in networks)
        is_fixed_length = warmup == 0 and horizon is not None
        if not is_fixed_length:
            long_run = [network.without_backlog() for network in networks]
            networks = long_run if warmup is None else networks
            for network in networks:
                if not network.is_custom:
                    require_stable(network)
        is_steady = all(_is_steady(network, is_fixed_length, horizon) for network in networks)
        count = 1 if is_steady or records else FIXED_LENGTH_REPLICATIONS
        if replications is not None:
            count = checks.whole(replications, "replications", least=1, most=MOST_REPLICATIONS)
        batches = BATCHES if is_steady and count < BATCHES else 1
        keeps = (batches, records, is_fixed_length and (count > 1 or not is_steady))
        specs = [
            RunSpec(network, chosen_engine(network, self.engine), seed, 0.0, 0.0, *keeps)
            for network in networks
        ]

        workers = Workers(self.workers, self.scheduler, self.executor)
        with workers, Progress(self.progress) as progress:
            if warmup is None or horizon is None:
                progress.show("choosing the warm-up")
                lengths = [_lengths(spec, warmup, horizon, count, workers) for spec in specs]
                warmup, horizon = np.max(lengths, axis=0).tolist()
            specs = [replace(spec, warmup=warmup, horizon=horizon) for spec in specs]
            for spec in specs:
                _refuse_huge(spec, count)
            tasks = [replace(s, seed=seed.child("run", n)) for s in specs for n in range(count)]
            runs = workers.run(tasks, progress.reporter("simulating"))

        joined = [Tallies.joined(runs[n * count : (n + 1) * count]) for n in range(len(specs))]
        results = [
            result_of(spec, tallies, confidence, is_steady, self.engine)
            for spec, tallies in zip(specs, joined, strict=True)
        ]
        if has_lost_backlog:
            results[0].warnings.append(
                "This is the long run, without the backlog. Give a horizon to see it cleared."
            )
        return results


def _is_steady(network: Network, is_fixed_length: bool, horizon: float | None) -> bool:
    """Whether the batches of one run are alike, so that their spread gives an interval."""
    if horizon is not None and horizon < BATCHES * network.period:
        return False
    return not (is_fixed_length and (network.has_backlog or unstable(network).any()))


def result_of(
    spec: RunSpec,
    tallies: Tallies,
    confidence: float = 0.95,
    is_steady: bool = True,
    engine_asked: str | None = None,
) -> SimulationResult:
    seen = as_measured(spec.network, tallies)
    if spec.network.is_work_uncertain and spec.warmup:
        _refuse_runaway(seen, tallies)
    warnings = _warnings(seen, spec, tallies, is_steady, engine_asked)
    return read_run(spec, Reading(seen, tallies, is_steady), confidence, warnings)


def chosen_seed(seed: Any) -> int:
    return secrets.randbelow(2**31) if seed is None else checks.whole(seed, "seed", most=2**128)


def chosen_engine(network: Network, engine: Any) -> str:
    if engine is not None:
        checks.known(engine, ENGINES, "engine", "engine")
    return "salabim" if network.is_custom else engine or "compiled"


def as_measured(network: Network, tallies: Tallies) -> Network:
    """The network with speeds that account for the work that custom components were seen to do."""
    if not network.is_custom:
        return network
    work = tallies.stations[..., column.WORK].sum(axis=0) * network.speed / tallies.duration
    return network.with_capacity(
        network.speed * ratio(thinned(network).load, work, 1.0) ** ~network.can_lose,
        network.servers,
    )


def default_warmup(base: RunSpec, workers: Workers) -> float:
    return _lengths(base, None, 1.0, 1, workers)[0]


def _lengths(
    base: RunSpec,
    warmup: float | None,
    horizon: float | None,
    replications: int,
    workers: Workers,
) -> tuple[float, float]:
    network = base.network
    # Pilots take the quickest engine that gives the same waits, so both get the same warm-up.
    pilot = RunSpec(network, chosen_engine(network, None), base.seed.child("pilot"), 0.0, 0.0)
    network = network.with_capacity(network.speed / work_factor(pilot, workers), network.servers)
    require_stable(network)
    flow = float(network.step_flow.sum())
    memory, fill = float(relaxation_time(network).max()), float(fill_time(network).max())
    if warmup is None:
        floor = min(RELAXATIONS * memory, MOST_WARMUP_STEPS / flow)
        floor += min(fill, MOST_FILL_STEPS[pilot.engine] / flow)
        warmup = _rounded(mser_warmup(pilot, floor, workers, PILOT_STEPS[pilot.engine]))
        warmup = whole_periods(warmup, network.period)
    if horizon is None:
        budget = min(DEFAULT_STEPS[base.engine], MOST_RECORDS / 20 if base.records else np.inf)
        wanted = min(max(2000 * memory + 100 * fill, 500_000 / flow), budget / flow)
        horizon = whole_periods(
            _rounded(wanted / min(replications, BATCHES)), BATCHES * network.period
        )
    return warmup, horizon


def _rounded(time: float) -> float:
    """Up to two significant digits, so that a user can type it to repeat the run."""
    if not time:
        return 0.0
    step = 10 ** np.floor(np.log10(time) - 1)
    return float(f"{np.ceil(time / step) * step:.3g}")


def _refuse_huge(spec: RunSpec, replications: int) -> None:
    checks.within_limit(int(spec.steps * replications), MOST_STEPS, "steps to take", "the run")
    if spec.records:
        rows = spec.steps * replications * spec.horizon / spec.end
        checks.within_limit(int(rows), MOST_RECORDS, "records to keep", "the run")
    if spec.end == spec.warmup:
        raise ModelError(f"horizon ({spec.horizon:g}) is too small beside warmup ({spec.warmup:g})")
    cells = (
        replications
        * (spec.batches + 12 * spec.timeline)
        * (len(spec.network.stations) + len(spec.network.routes))
    )
    checks.within_limit(cells, 20_000_000, "replications times stations and pathways", "the run")


def _refuse_runaway(network: Network, tallies: Tallies) -> None:
    """Custom components, or fewer losses than expected, can overload a station unforeseen."""
    on_duty = tallies.lengths[:, None] * network.mean_servers
    work = tallies.stations[..., column.WORK] / on_duty
    lowest = work.mean(axis=0) - 3 * work.std(axis=0) / np.sqrt(len(work))
    # Overtime lets a rostered station do a little more than its hours.
    is_plain = ~network.can_lose & [station.roster is None for station in network.stations]
    for index in np.flatnonzero((lowest > 1) & is_plain & (len(work) > 1)):
        raise UnstableError(
            f"station {network.stations[index].name!r} is unstable: in the run it got "
            f"{work[:, index].mean():.1%} of the work that it can do, so its queue explodes"
        )


def _warnings(
    network: Network, spec: RunSpec, tallies: Tallies, is_steady: bool, engine: str | None
) -> list[str]:
    warnings = network.warnings
    memory, unit = relaxation_time(network), network.units.time_unit
    slowest = network.stations[int(memory.argmax())].name
    if engine == "compiled" and network.is_custom:
        warnings.append("Custom components need salabim, so the run used that engine.")
    if unstable(network).any():
        names = ", ".join(repr(network.stations[n].name) for n in np.flatnonzero(unstable(network)))
        warnings.append(
            f"Work exceeds capacity at {names}: the figures hold for this period only, and waits "
            "grow with the horizon."
        )
    elif (is_steady or spec.warmup) and spec.warmup < 0.9 * (needed := warmup_floor(network)):
        last = network.stations[int(warmup_needed(network).argmax())].name
        warnings.append(
            f"The warm-up is too short for station {last!r} to fill, so waits are lower than in "
            f"the long run. For the steady state, use a warm-up of {_rounded(needed):g} {unit}s."
        )
    if spec.warmup:
        warnings += contradictions(network, tallies)
    if is_steady and not unstable(network).any() and tallies.duration < 50 * memory.max():
        warnings.append(
            f"The run is short for station {slowest!r}, whose queue changes over some "
            f"{_rounded(memory.max()):g} {unit}s, so its figures are rough. Lengthen the horizon."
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
    if unresolved := int(tallies.counts[column.UNRESOLVED]):
        warnings.append(
            f"{unresolved:,} measured patients had still not left long after the horizon. They "
            "count as breaches of the norms that they had not finished, and mean times are too low."
        )
    return warnings
