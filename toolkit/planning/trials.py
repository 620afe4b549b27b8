"""Simulating an allocation for the Optimiser: warm-up, division into tasks, and the budget."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from toolkit.model.network import Network
from toolkit.planning import luck
from toolkit.planning.levers import Levers
from toolkit.progress import Progress
from toolkit.simulation import shadow
from toolkit.simulation.demand import Seed
from toolkit.simulation.intervals import Share
from toolkit.simulation.results import NormResult, Reading
from toolkit.simulation.run import RunSpec
from toolkit.simulation.tallies import VISITS, Tallies
from toolkit.simulation.warmup import RELAXATIONS, journey_time, warmup_floor
from toolkit.simulation.workers import Workers

# The most steps of one certificate at effort 1, for a hospital with three norms.
CERTIFICATE_STEPS = {"compiled": 950_000_000, "salabim": 1_500_000}
_LEAST_STEPS = {"compiled": 100_000, "salabim": 5_000}
# Short enough to share among many workers, and to lose little when one fails.
_TASK_STEPS = {"compiled": 20_000_000, "salabim": 100_000}
_BATCHES = 128


@dataclass(frozen=True, eq=False)
class Trial:
    """What a simulation of one allocation showed."""

    allocation: np.ndarray
    reading: Reading
    counted: list[Share]
    breaches: list[Share]  # corrected for luck, if the run had shadows
    asked: float  # the duration before it was rounded to whole periods
    is_warm: bool  # whether the warm-up was as long as theory asks

    @property
    def duration(self) -> float:
        return self.reading.tallies.duration

    def norms(self, alpha: float | np.ndarray) -> dict[str, NormResult]:
        return self.reading.norms(alpha, list(map(luck.trusted, self.counted, self.breaches)))

    @property
    def visits(self) -> int:
        return int(self.reading.tallies.counts[VISITS])


class Laboratory:
    """Simulates allocations. How a run is divided depends on the model, never on the workers."""

    def __init__(
        self, levers: Levers, base: RunSpec, effort: float, workers: Workers, progress: Progress
    ) -> None:
        self.levers, self.base, self.effort = levers, base, effort
        self.workers, self.progress = workers, progress
        self.flow = float(base.network.step_flow.sum())
        # More norms need a wider margin each, which a longer run partly wins back.
        steps = (
            CERTIFICATE_STEPS[base.engine] * effort * max(len(base.network.norms) / 3, 1) ** 0.15
        )
        self.shortest = _LEAST_STEPS[base.engine] / self.flow
        self.longest = max(steps / self.flow, self.shortest)

    def memory(self, allocation: np.ndarray) -> float:
        """The longest relaxation time of a station in a norm."""
        relaxation = self.levers.effective(allocation).relaxation_time()
        return float(relaxation[self.levers.in_norm].max(initial=0.0))

    def least_duration(self, allocation: np.ndarray, memories: float) -> float:
        return min(max(self.shortest, memories * self.memory(allocation)), self.longest)

    def side_by_side(self, allocations: list[np.ndarray], duration: float) -> list[Tallies]:
        """Simulate each allocation on the same patients."""
        journey = journey_time(self.levers.effective(allocations[0]))
        warmup = 4 * self.memory(allocations[0]) + journey
        shared = (self.base.engine, self.base.seed.child("side by side"), warmup, duration, 16)
        specs = [
            RunSpec(self.levers.network(allocation), *shared).in_whole_periods()
            for allocation in allocations
        ]
        return self.workers.run(specs, self.progress.reporter("seeing how stations interact"))

    def run(
        self,
        allocation: np.ndarray,
        duration: float,
        seed: Seed,
        label: str,
        *,
        hurry: bool = False,
        shadows: bool = False,
    ) -> Trial:
        """In a `hurry`, the warm-up is no longer than the run, so waits may come out too short.

        With `shadows`, the trial keeps control variates, if the model allows them.
        """
        network = self.levers.effective(allocation)
        journey = RELAXATIONS * journey_time(network)
        needed = 4 * self.memory(allocation) + journey
        is_warm = needed <= (duration if hurry else self.longest) + 2 * journey
        # A station in no norm barely moves the norms, so it need not be full if that is dear.
        warmup = needed if is_warm else journey + duration / 2
        warmup = max(warmup, min(warmup_floor(network), duration / 100))
        tasks = min(
            duration * self.flow / _TASK_STEPS[self.base.engine], duration / (30 * warmup or 1)
        )
        count = 2 ** int(math.log2(np.clip(tasks, 2, 64))) if duration > 4 * warmup else 1
        spec = (self.levers.network(allocation), self.base.engine)
        specs = [
            RunSpec(
                *spec, seed.child(n), warmup, duration / count, _BATCHES // count
            ).in_whole_periods()
            for n in range(count)
        ]
        if shadows and shadow.are_reliable(network):
            specs = [replace(spec, shadows=True) for spec in specs]
        tallies = Tallies.joined(self.workers.run(specs, self.progress.reporter(label)))
        return read_trial(allocation, network, tallies, duration, is_warm)


def read_trial(
    allocation: np.ndarray, network: Network, tallies: Tallies, asked: float, is_warm: bool
) -> Trial:
    reading = Reading(network, tallies)
    counted = [reading.breach(index) for index in range(len(network.norms))]
    breaches = [luck.corrected(reading, index, share) for index, share in enumerate(counted)]
    return Trial(allocation, reading, counted, breaches, asked, is_warm)
