"""The simulation as users call it."""

from __future__ import annotations

import secrets
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot
from toolkit.progress import Progress
from toolkit.simulation.comparison import Comparison, compare
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.lead_in import lead_in
from toolkit.simulation.pilots import piloted
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import BATCHES, RunSpec
from toolkit.simulation.study import Study, read_horizon
from toolkit.simulation.workers import Workers

if TYPE_CHECKING:
    from toolkit.simulation.live import LiveRun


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
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Any executor of your own to do them.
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
        stop_at_horizon: bool = False,
    ) -> SimulationResult:
        """Measure the patients who arrive between `warmup` and ``warmup + horizon``.

        Left out, both are chosen from the model, and the result describes the steady state. With
        both, it describes that period of a hospital that starts empty, and a station may be
        overloaded. `records` keeps a row per visit, in ``result.records``.

        A hospital with a ``today`` is run from today until its ``until``, many times over. Its
        `warmup` comes before time 0, so ``warmup=0`` starts it empty.

        Everyone is followed until they leave. With `stop_at_horizon`, only what has ended by then
        counts, as in many other tools; that flatters long waits.
        """
        return self._run(
            [self.hospital],
            horizon=horizon,
            warmup=warmup,
            replications=replications,
            records=records,
            confidence=confidence,
            stop_at_horizon=stop_at_horizon,
        )[0]

    def start(self, horizon: float | str | None = None, *, warmup: float | str = 0) -> LiveRun:
        """Set up a salabim run at time 0, and leave the running of it to you.

        It has the patients of :meth:`run` with the same seed. Its ``result()`` is about those who
        arrive after `warmup`, until the end of the `horizon` or else until the present.
        """
        from toolkit.simulation.live import LiveRun

        network = snapshot(self.hospital, horizon)
        seed = Seed(chosen_seed(self.seed)).child("run", 0)
        if horizon is not None:
            horizon = read_horizon(horizon, network.units)
        start = network.units.time(warmup, "warmup")
        spec = RunSpec(network, "salabim", seed, start, 0.0, BATCHES, records=True, details=True)
        if network.timeframe.is_dated:
            with Workers(1) as workers:
                before = start or lead_in(piloted(spec, workers).theory)
            spec = replace(spec, warmup=0.0, lead_in=before)
        return LiveRun(spec, horizon)

    def compare(
        self,
        other: Hospital,
        horizon: float | str | None = None,
        *,
        warmup: float | str | None = None,
        replications: int | None = None,
        confidence: float = 0.95,
        stop_at_horizon: bool = False,
    ) -> Comparison:
        """Run this hospital and `other` on the same patients, and give `other`'s differences."""
        results = self._run(
            [self.hospital, other],
            horizon=horizon,
            warmup=warmup,
            replications=replications,
            confidence=confidence,
            stop_at_horizon=stop_at_horizon,
        )
        return compare(*results)

    def _run(self, hospitals: list[Hospital], **options: Any) -> list[SimulationResult]:
        networks = [snapshot(hospital, options["horizon"]) for hospital in hospitals]
        study = Study(networks, Seed(chosen_seed(self.seed)), self.engine, **options)
        workers = Workers(self.workers, self.scheduler, self.executor)
        with workers, Progress(self.progress) as progress:
            return list(study.run(workers, progress).values())


def chosen_seed(seed: Any) -> int:
    return secrets.randbelow(2**31) if seed is None else checks.whole(seed, "seed", most=2**128)
