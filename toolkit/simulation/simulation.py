"""The simulation as users call it: chooses what they left open, runs, and reads the result."""

from __future__ import annotations

import secrets
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot
from toolkit.progress import Progress
from toolkit.simulation.comparison import Comparison, compare
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.pilots import as_piloted, lengths, require_stable_in_a_run
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import BATCHES, MOST_RECORDS, RunSpec, chosen_engine
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.verdict import is_steady, result_of
from toolkit.simulation.workers import Workers
from toolkit.twin.stability import require_stable

if TYPE_CHECKING:
    from toolkit.simulation.live import LiveRun

MOST_STEPS = 10**12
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

    def start(self, horizon: float | str | None = None, *, warmup: float | str = 0) -> LiveRun:
        """Set up a salabim run at time 0, and leave the running of it to you.

        It has the patients of :meth:`run` with the same seed. Its ``result()`` is about those who
        arrive after `warmup`, until the end of the `horizon` or else until the present.
        """
        from toolkit.simulation.live import LiveRun

        network, seed = snapshot(self.hospital), Seed(chosen_seed(self.seed)).child("run", 0)
        if horizon is not None:
            horizon = network.units.time(horizon, "horizon", positive=True)
        start = network.units.time(warmup, "warmup")
        return LiveRun(
            RunSpec(network, "salabim", seed, start, 0.0, BATCHES, records=True), horizon
        )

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
        is_alike = all(is_steady(network, is_fixed_length, horizon) for network in networks)
        count = 1 if is_alike or records else FIXED_LENGTH_REPLICATIONS
        if replications is not None:
            count = checks.whole(replications, "replications", least=1, most=MOST_REPLICATIONS)
        batches = BATCHES if is_alike and count < BATCHES else 1
        keeps = (batches, records, is_fixed_length and (count > 1 or not is_alike))
        specs = [
            RunSpec(
                network,
                chosen_engine(network, self.engine),
                seed,
                0.0,
                0.0,
                *keeps,
                seeks_steady_state=not is_fixed_length,
            )
            for network in networks
        ]

        workers = Workers(self.workers, self.scheduler, self.executor)
        with workers, Progress(self.progress) as progress:
            for spec in () if is_fixed_length else specs:
                progress.show("checking that the stations keep up")
                require_stable_in_a_run(spec, workers)
            if warmup is None or horizon is None:
                progress.show("choosing the warm-up")
                piloted = [as_piloted(spec, workers) for spec in specs]
                specs = [spec for spec, _ in piloted]
                chosen = [lengths(*pair, warmup, horizon, count, workers) for pair in piloted]
                warmup, horizon = np.max(chosen, axis=0).tolist()
            specs = [replace(spec, warmup=warmup, horizon=horizon) for spec in specs]
            for spec in specs:
                _refuse_huge(spec, count)
            tasks = [replace(s, seed=seed.child("run", n)) for s in specs for n in range(count)]
            runs = workers.run(tasks, progress.reporter("simulating"))

        joined = [Tallies.joined(runs[n * count : (n + 1) * count]) for n in range(len(specs))]
        results = [
            result_of(spec, tallies, confidence, is_alike, self.engine)
            for spec, tallies in zip(specs, joined, strict=True)
        ]
        if has_lost_backlog:
            results[0].warnings.append(
                "This is the long run, without the backlog. Give a horizon to see it cleared."
            )
        return results


def chosen_seed(seed: Any) -> int:
    return secrets.randbelow(2**31) if seed is None else checks.whole(seed, "seed", most=2**128)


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
