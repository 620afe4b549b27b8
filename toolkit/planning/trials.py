"""Simulating an allocation for the Optimiser: warm-up, division into tasks, and the budget."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from toolkit.model.network import Network
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.run import RunSpec
from toolkit.simulation.statistics import control_variates, reference_queues
from toolkit.simulation.statistics.estimator import Estimator, NormResult
from toolkit.simulation.statistics.intervals import Proportion
from toolkit.simulation.statistics.rare_events import RareEvents
from toolkit.simulation.statistics.tallies import VISITS, Tallies
from toolkit.simulation.statistics.warmup import MOST_FILL_STEPS, Warmup
from toolkit.simulation.workers import Workers
from toolkit.twin.lags import fill_time
from toolkit.twin.relaxation import relaxation_time

# The most steps of one certificate at effort 1, for a hospital with three norms.
CERTIFICATE_STEPS = {"compiled": 950_000_000, "salabim": 1_500_000}
_LEAST_STEPS = {"compiled": 100_000, "salabim": 5_000}
# Short enough to share among many workers, and to lose little when one fails.
_TASK_STEPS = {"compiled": 20_000_000, "salabim": 100_000}
_MOST_TASKS = 64
# Each task pays for a warm-up. There are two from a run of this many warm-ups on, and more only if
# each lasts that many.
_TWO_TASKS_FROM, _TASK_WARMUPS = 4, 30
# More norms need a wider margin each, which a run that grows by this power partly wins back.
_USUAL_NORMS, _GROWTH_WITH_NORMS = 3, 0.15
# The share of a run that may go to filling stations in no norm, which barely move the norms.
_FOR_OTHER_STATIONS = 0.01
_BATCHES = 128  # enough for slopes on several control variates
# Behind a queue that grows without end everyone is late, as sure as if a hundred had been seen.
_ALL_MISS = Proportion(1.0, 100, math.inf)
# Relaxation times in a warm-up: more than a simulation's, since a certificate is more precise.
_RELAXATIONS = 4
# A dear warm-up is not spent on a short run. These are the least shortest and longest, in warm-ups.
_WORTH_A_WARMUP = (0.25, 4)


class Space(Protocol):
    """The allocations that a search may try."""

    lower: np.ndarray
    upper: np.ndarray
    in_norm: np.ndarray  # per station

    def network(self, allocation: np.ndarray) -> Network:
        """The network to simulate."""

    def effective(self, allocation: np.ndarray) -> Network:
        """The network to do theory on."""


@dataclass(frozen=True, eq=False)
class Trial:
    """What a simulation of one allocation showed."""

    allocation: np.ndarray
    estimator: Estimator
    counted: list[Proportion]
    breaches: list[Proportion]  # by control variates, if the run had them
    asked: float  # the duration before it was rounded to whole periods
    short_warmup: str | None  # why the warm-up was not as long as theory asks

    @property
    def is_warm(self) -> bool:
        return self.short_warmup is None

    @property
    def duration(self) -> float:
        return self.estimator.tallies.duration

    def norms(self, alpha: float | np.ndarray) -> dict[str, NormResult]:
        return self.estimator.norms(
            alpha, list(map(control_variates.trusted, self.counted, self.breaches))
        )

    @property
    def visits(self) -> int:
        return int(self.estimator.tallies.counts[VISITS])


class TrialRunner:
    """Simulates allocations. How a run is divided depends on the model, never on the workers."""

    def __init__(
        self,
        space: Space,
        base: RunSpec,
        effort: float,
        workers: Workers,
        progress: Progress,
    ) -> None:
        self.space, self.base, self.effort = space, base, effort
        self.workers, self.progress = workers, progress
        self.flow = float(base.network.step_flow.sum())
        steps = (
            CERTIFICATE_STEPS[base.engine]
            * base.pace
            * effort
            * max(len(base.network.norms) / _USUAL_NORMS, 1) ** _GROWTH_WITH_NORMS
        )
        self._most_fill = MOST_FILL_STEPS[base.engine] / self.flow
        least, most = np.multiply(_WORTH_A_WARMUP, self.fill(space.upper)).tolist()
        self.shortest = max(_LEAST_STEPS[base.engine] / self.flow, least)
        self.longest = max(steps / self.flow, self.shortest, most)

    def fill(self, allocation: np.ndarray) -> float:
        """The time until all work has arrived; 0 if no run could wait for that."""
        fill = float(fill_time(self.space.effective(allocation)).max())
        return fill if fill <= self._most_fill else 0.0

    def memory(self, allocation: np.ndarray) -> float:
        """The longest relaxation time of a station in a norm."""
        relaxation = relaxation_time(self.space.effective(allocation))
        return float(relaxation[self.space.in_norm].max(initial=0.0))

    def least_duration(self, allocation: np.ndarray, memories: float) -> float:
        least = min(max(self.shortest, memories * self.memory(allocation)), self.longest)
        return RareEvents(self.space.effective(allocation)).long_enough(least, self.longest)

    def run(
        self,
        allocation: np.ndarray,
        duration: float,
        seed: Seed,
        label: str,
        *,
        hurry: bool = False,
        references: bool = False,
    ) -> Trial:
        """In a `hurry`, the warm-up is no longer than the run, so waits may come out too short.

        With `references`, the trial keeps reference queues, if the model allows them.
        """
        network = self.space.effective(allocation)
        warmup, short = self.warmup(allocation, duration, duration if hurry else self.longest)
        tasks = min(
            duration * self.flow / _TASK_STEPS[self.base.engine],
            duration / (_TASK_WARMUPS * warmup or 1),
        )
        count = (
            2 ** int(math.log2(np.clip(tasks, 2, _MOST_TASKS)))
            if duration > _TWO_TASKS_FROM * warmup
            else 1
        )
        spec = (self.space.network(allocation), self.base.engine)
        specs = [
            RunSpec(
                *spec, seed.child(n), warmup, duration / count, _BATCHES // count
            ).in_whole_periods()
            for n in range(count)
        ]
        specs = [replace(spec, seeks_steady_state=True) for spec in specs]
        if references and reference_queues.are_reliable(network):
            specs = [replace(spec, references=True) for spec in specs]
        tallies = Tallies.joined(self.workers.run(specs, self.progress.reporter(label)))
        return read_trial(allocation, network, tallies, duration, short)

    def warmup(
        self, allocation: np.ndarray, duration: float, affordable: float
    ) -> tuple[float, str | None]:
        """The warm-up for a run, and if the one that theory asks for is too dear, the reason."""
        network = self.space.effective(allocation)
        fills, memories = fill_time(network), relaxation_time(network) * self.space.in_norm
        fill, settling = float(fills.max()), _RELAXATIONS * float(memories.max())
        if fill > self._most_fill:
            return duration / 2, (
                f"Work keeps building up at station {network.station_names[fills.argmax()]!r} for "
                f"{fill:,.0f} {network.units.time_unit}s, which is out of reach of a run: look at "
                "its longest delays and stays."
            )
        if settling > affordable + fill:
            return fill + duration / 2, (
                f"Station {network.station_names[memories.argmax()]!r} is so close to full that "
                "its steady state is out of reach of a run: raise its capacity, or the effort."
            )
        return max(
            fill + settling, min(Warmup.of(network).length, _FOR_OTHER_STATIONS * duration)
        ), None


def read_trial(
    allocation: np.ndarray,
    network: Network,
    tallies: Tallies,
    asked: float,
    short_warmup: str | None = None,
) -> Trial:
    estimator = Estimator(network, tallies, not network.deadline)
    counted = [estimator.breach(index) for index in range(len(network.norms))]
    breaches = [
        control_variates.corrected(estimator, index, share) for index, share in enumerate(counted)
    ]
    for index in np.flatnonzero(
        network.norm_stations[:, tallies.runaways].any(axis=1) & (not network.deadline)
    ):
        counted[index] = breaches[index] = _ALL_MISS
    return Trial(allocation, estimator, counted, breaches, asked, short_warmup)
