"""Independent replications of runs, for a simulation, a pilot or the Optimiser alike.

Replication n of a run has the seed ``spec.seed.child("run", n)``, so runs that share a seed meet
the same patients. The result does not depend on the workers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from toolkit.simulation.run import Report, RunSpec
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.workers import Errors, Outcome, Workers

# So many runs' details are in memory at once.
_RUNS_AT_ONCE = 256


def replicate(workers: Workers, spec: RunSpec, count: int, report: Report | None = None) -> Tallies:
    return cast(Tallies, replicate_each(workers, [(spec, count)], report)[0])


def replicate_each(
    workers: Workers,
    runs: Sequence[tuple[RunSpec, int]],
    report: Report | None = None,
    kept: Errors = (),
) -> list[Outcome]:
    """For each spec with its number of replications, their joined tallies.

    A run that fails with one of the errors to be `kept` gives that error, and the others go on.
    """
    tasks = [(index, number) for index, (_, count) in enumerate(runs) for number in range(count)]
    done: list[list[Tallies]] = [[] for _ in runs]
    failures: dict[int, Exception] = {}
    for first in range(0, len(tasks), _RUNS_AT_ONCE):
        wave = [task for task in tasks[first : first + _RUNS_AT_ONCE] if task[0] not in failures]

        def show(share: float, first: int = first, size: int = len(wave)) -> None:
            if report:
                report((first + share * size) / len(tasks))

        specs = [_replication(runs[index][0], number) for index, number in wave]
        for (index, _), outcome in zip(wave, workers.outcomes(specs, show, kept), strict=True):
            if isinstance(outcome, Exception):
                failures.setdefault(index, outcome)
            else:
                _take_in(done[index], outcome)
    return [failures.get(index) or Tallies.joined(own) for index, own in enumerate(done)]


def _replication(spec: RunSpec, number: int) -> RunSpec:
    return replace(spec, seed=spec.seed.child("run", number))


def _take_in(runs: list[Tallies], run: Tallies) -> None:
    """The first run takes over the details of the others."""
    if runs and runs[0].details and run.details:
        runs[0].details.add(run.details)
        run.details = None
    runs.append(run)
