"""Simulates allocations for the direct search: in the long run, and from today to each deadline."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.planning.trials import CERTIFICATE_STEPS, Space, Trial, TrialRunner, read_trial
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.run import BATCHES, RunSpec
from toolkit.simulation.statistics.estimator import hits_of
from toolkit.simulation.statistics.tallies import PATIENTS, Tallies, first_stretches
from toolkit.simulation.workers import Workers

# Setting up a run costs as much as so many of its steps.
_SETUP_STEPS = {"compiled": 60_000, "salabim": 500}
_FEWEST_RUNS, _FEWEST_AT_FULL_SIZE = 40, 400
_LEAST_PERIODS, _LEAST_WARMUPS = 32, 2
# With no breach seen, the standard error is that of so many.
_UNSEEN = 3


@dataclass(frozen=True, eq=False)
class Reading:
    """A *cell* is a norm's patients in one stretch. A *constraint* is a norm, or one of its cells
    if it must hold in each. Its *strain* is its figure over its limit.
    """

    network: Network
    runs: list[tuple[Network, Tallies]]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, ...]:
        """The hits and patients of each cell; and each constraint's norm, cells, and error."""
        found: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for network, tallies in self.runs:
            first = first_stretches(network)
            for n, norm in enumerate(network.norms):
                sums = (
                    tallies.stretches[:, first[n] : first[n + 1]]
                    if norm.stretches > 1
                    else tallies.norms[:, [n]]
                )
                hits, patients = hits_of(norm, sums), sums[..., PATIENTS]
                if network.norm_stations[n, tallies.runaways].any() and not norm.during:
                    hits = patients = np.maximum(patients, 1)
                found[norm.name] = hits, patients
        constraints, cell, errors = [], 0, []
        for n, norm in enumerate(self.network.norms):
            hits, patients = found[norm.name]
            groups = np.eye(norm.stretches) if norm.each else np.ones((1, norm.stretches))
            hits, patients = hits @ groups.T, patients @ groups.T
            residuals = hits - patients * ratio(hits.sum(axis=0), patients.sum(axis=0))
            error = np.sqrt((residuals**2).sum(axis=0) + (0 if norm.is_of_mean else _UNSEEN))
            errors.append(ratio(error, patients.sum(axis=0) * norm.max_breach))
            constraints += [(n, cell + np.flatnonzero(group)) for group in groups]
            cell += norm.stretches
        members = np.zeros((len(constraints), cell))
        for row, (_, cells) in zip(members, constraints, strict=True):
            row[cells] = 1
        hits, patients = (
            np.concatenate([found[n.name][k].sum(axis=0) for n in self.network.norms])
            for k in (0, 1)
        )
        return (
            hits,
            patients,
            np.array([n for n, _ in constraints]),
            members,
            np.concatenate(errors),
        )

    @property
    def hits(self) -> np.ndarray:
        return self._cells[0]

    @property
    def patients(self) -> np.ndarray:
        return self._cells[1]

    @property
    def norm(self) -> np.ndarray:
        """Of each constraint."""
        return self._cells[2]

    @property
    def error(self) -> np.ndarray:
        """The standard error of each strain."""
        return self._cells[4]

    @cached_property
    def weights(self) -> np.ndarray:
        """Constraints x cells: what turns hits into strains."""
        limits, members = np.array([norm.max_breach for norm in self.network.norms]), self._cells[3]
        return ratio(members, (members @ self.patients * limits[self.norm])[:, None])

    @property
    def strain(self) -> np.ndarray:
        return self.weights @ self.hits

    @property
    def by_norm(self) -> np.ndarray:
        """Each norm's highest strain."""
        return np.maximum.reduceat(self.strain, np.unique(self.norm, return_index=True)[1])


class _LongRun:
    """A space of allocations, without its backlog and its deadlines."""

    def __init__(self, space: Space) -> None:
        self._space, self.lower, self.upper, self.in_norm = (
            space,
            space.lower,
            space.upper,
            space.in_norm,
        )

    def network(self, allocation: np.ndarray) -> Network:
        return long_run(self._space.network(allocation))

    def effective(self, allocation: np.ndarray) -> Network:
        return long_run(self._space.effective(allocation))


def long_run(network: Network) -> Network:
    if not (network.deadline or network.has_backlog):
        return network
    return network.without_backlog().with_norms(np.array([not n.during for n in network.norms]))


def _to_deadlines(network: Network) -> Network:
    return network.with_norms(np.array([bool(norm.during) for norm in network.norms]))


class Sampler:
    """A run's *size* is its length as a share of the longest that the effort allows."""

    def __init__(
        self, space: Space, base: RunSpec, effort: float, workers: Workers, progress: Progress
    ) -> None:
        self.space, self.base, self.progress, self._workers = space, base, progress, workers
        network, self.runner, self._most_runs, self._warmup = base.network, None, 0, 0.0
        if not all(norm.during for norm in network.norms):
            lasting = replace(base, network=long_run(network))
            self.runner = TrialRunner(_LongRun(space), lasting, effort, workers, progress)
        if network.deadline:
            steps = replace(base, horizon=network.deadline).steps + _SETUP_STEPS[base.engine]
            affordable = CERTIFICATE_STEPS[base.engine] * base.pace * effort / 2 / steps
            self._most_runs = max(int(affordable), _FEWEST_AT_FULL_SIZE)

    def settle(self, allocation: np.ndarray) -> float:
        """Take the warm-up of the search's runs from this allocation. Gives the least size."""
        least = _FEWEST_RUNS / self._most_runs if self._most_runs else 0.0
        if runner := self.runner:
            self._warmup = runner.warmup(allocation, runner.shortest, runner.longest / 50)[0]
            periods = _LEAST_PERIODS * self.base.network.period
            least = max(
                least, max(runner.shortest, periods, _LEAST_WARMUPS * self._warmup) / runner.longest
            )
        return least

    def read(self, networks: list[Network], size: float, seed: Seed, label: str) -> list[Reading]:
        """Simulate all of these on the same patients."""
        tasks = [self._tasks(network, size, seed) for network in networks]
        specs = [spec for parts in tasks for part in parts for spec in part]
        done = iter(self._workers.run(specs, self.progress.reporter(label)))
        return [
            Reading(
                network,
                [(part[0].network, Tallies.joined([next(done) for _ in part])) for part in parts],
            )
            for network, parts in zip(networks, tasks, strict=True)
        ]

    def trials(self, allocation: np.ndarray, reading: Reading, size: float) -> list[Trial]:
        return [read_trial(allocation, network, tallies, size) for network, tallies in reading.runs]

    def fresh(self, allocation: np.ndarray, size: float, seed: Seed, label: str) -> list[Trial]:
        """With the warm-up that this allocation needs, for a certificate."""
        trials = []
        if self.runner:
            trials.append(self.runner.run(allocation, size * self.runner.longest, seed, label))
        if self._most_runs:
            specs = self._replications(self.space.network(allocation), size, seed)
            tallies = Tallies.joined(self._workers.run(specs, self.progress.reporter(label)))
            trials.append(read_trial(allocation, specs[0].network, tallies, size))
        return trials

    def _tasks(self, network: Network, size: float, seed: Seed) -> list[list[RunSpec]]:
        tasks = [self._replications(network, size, seed)] if self._most_runs else []
        if runner := self.runner:
            duration = size * runner.longest
            count = (
                2
                if duration
                > max(10 * self._warmup, 4 * runner.shortest, 2 * _LEAST_PERIODS * network.period)
                else 1
            )
            spec = RunSpec(
                long_run(network),
                self.base.engine,
                seed,
                self._warmup,
                duration / count,
                BATCHES // count,
            )
            spec = replace(spec.in_whole_periods(), seeks_steady_state=True)
            tasks.insert(0, [replace(spec, seed=seed.child(n)) for n in range(count)])
        return tasks

    def _replications(self, network: Network, size: float, seed: Seed) -> list[RunSpec]:
        count, dated = max(math.ceil(size * self._most_runs), _FEWEST_RUNS), _to_deadlines(network)
        return [
            RunSpec(dated, self.base.engine, seed.child("run", n), 0.0, network.deadline)
            for n in range(count)
        ]
