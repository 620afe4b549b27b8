"""Simulates candidates for every method: on the same patients, once each, and within an effort.

Norms about the long run get a few long replications after a warm-up. Norms with a window get many
short ones from today. A candidate that deadlocks, or whose queue grows without end, has failed;
that is an outcome like any other, and no error.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from toolkit.errors import UnstableError
from toolkit.model.network import Network
from toolkit.planning.evaluation import Evaluation, Run, Sample
from toolkit.planning.space import Space
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.lead_in import lead_in, require_usual_state
from toolkit.simulation.observed import observed
from toolkit.simulation.pilots import piloted
from toolkit.simulation.replications import replicate_each
from toolkit.simulation.run import BATCHES, RunSpec
from toolkit.simulation.statistics import reference_queues
from toolkit.simulation.statistics.rare_events import RareEvents
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.statistics.warmup import MOST_FILL_STEPS, Warmup
from toolkit.simulation.verdict import runaway
from toolkit.simulation.workers import Outcome, Workers
from toolkit.tables import sentence
from toolkit.twin.relaxation import relaxation_time
from toolkit.twin.stability import require_stable

# A length of 1 at effort 1, in steps: about a minute on two cores.
_FULL_STEPS = {"compiled": 950_000_000, "salabim": 1_500_000}
# Setting up a run costs as much as so many of its steps, so none is shorter than twice that.
_SETUP_STEPS = {"compiled": 60_000, "salabim": 1_500}
# A replication is short enough to share among many workers, and to lose little when one fails.
_REPLICATION_STEPS = {"compiled": 20_000_000, "salabim": 100_000}
_MOST_REPLICATIONS = 64
# Each replication pays for a warm-up. Halving the wait is worth a quarter more work, and any
# further division only 3%.
_WARMUPS_FOR_TWO = 8
_WARMUPS_IN_EACH = 30
# More norms need a wider margin each, which a run that grows by this power partly wins back.
_USUAL_NORMS = 3
_GROWTH_WITH_NORMS = 0.15
# The share of a run that may go to the queues of stations in no norm, which barely move the norms.
_FOR_OTHER_STATIONS = 0.01
# Slopes on several control variates take many batches, and so does a thin margin.
_MANY_BATCHES = 128
# However low the effort, a length of 1 has so many futures, and so many times the time to fill.
_FUTURES_AT_FULL_LENGTH = 400
_FILLS_AT_FULL_LENGTH = 4
# A spread needs so many futures, or periods of a cycle; at least 8 batches are kept apart.
_FEWEST_FUTURES = 40
_FEWEST_BATCHES = 8
# For each candidate of a hospital that responds: a third of a second, for its load to some 2%.
_PILOT_STEPS = 8_000


class _EffortSpent(Exception):
    """Ends the block of `Evaluator.limited_to`."""


class Evaluator:
    """`spent` is the length of all that it has simulated."""

    def __init__(
        self,
        space: Space,
        engine: str,
        seed: Seed,
        effort: float,
        workers: Workers,
        progress: Progress,
    ) -> None:
        self.space = space
        self.engine = engine
        self.seed = seed
        self.effort = effort
        self.workers = workers
        self.progress = progress
        self.spent = 0.0
        self.has_run_out = False  # whether a search was cut short
        self._stops_at = math.inf
        self._known: dict[tuple[Sample, tuple[float, ...]], Evaluation] = {}
        self._piloted: dict[tuple[float, ...], Network] = {}

        network = space.given
        before, _ = self._lead_in(space.upper)
        spec = RunSpec(network, engine, seed, 0.0, network.deadline, lead_in=before)
        more_norms = max(len(network.norms) / _USUAL_NORMS, 1) ** _GROWTH_WITH_NORMS
        steps = _FULL_STEPS[engine] * spec.pace * effort * more_norms
        self.flow = float(network.step_flow.sum())
        # What a length of 1 is: a time in the long run, and a number of futures.
        self.full_duration = 0.0
        self.full_futures = 0
        self.shortest = 0.0  # the least length that is worth a run
        if network.timeframe.has_long_run:
            fill = self.fill(space.upper)
            least = max(2 * _SETUP_STEPS[engine] / self.flow, fill / _FILLS_AT_FULL_LENGTH)
            self.full_duration = max(steps / self.flow, least, _FILLS_AT_FULL_LENGTH * fill)
            self.shortest = least / self.full_duration
        if network.deadline:
            affordable = steps / 2 / (spec.steps + _SETUP_STEPS[engine])
            self.full_futures = max(int(affordable), _FUTURES_AT_FULL_LENGTH)
            self.shortest = max(self.shortest, _FEWEST_FUTURES / self.full_futures)

    @contextlib.contextmanager
    def limited_to(self, length: float) -> Iterator[None]:
        """The block is left as soon as it asks for a run after it has had this much."""
        self._stops_at = self.spent + length
        try:
            yield
        except _EffortSpent:
            self.has_run_out = True
        finally:
            self._stops_at = math.inf

    def fill(self, allocation: np.ndarray) -> float:
        """The time until all work has arrived; 0 if no run could wait for that."""
        fill = Warmup.of(self._theory(allocation)).fill
        return fill if fill * self.flow <= MOST_FILL_STEPS[self.engine] else 0.0

    def can_warm_up(self, allocation: np.ndarray) -> bool:
        """Whether a certificate could reach the long run with these capacities."""
        if not self.full_duration:
            return not self._lead_in(allocation)[1]
        return not self._warmup(self._theory(allocation), 0.0, self.full_duration)[1]

    def memory(self, allocation: np.ndarray) -> float:
        """The longest relaxation time of a station in a norm, as a length."""
        if not self.full_duration:
            return 0.0
        network = self._theory(allocation)
        return (
            float(relaxation_time(network)[network.in_norm].max(initial=0.0)) / self.full_duration
        )

    def least_length(self, allocation: np.ndarray, memories: float) -> float:
        """So many relaxation times, and enough for rare events, as far as the effort allows."""
        least = min(max(self.shortest, memories * self.memory(allocation)), 1.0)
        if not self.full_duration:
            return least
        rare = RareEvents(self._theory(allocation))
        return rare.long_enough(least * self.full_duration, self.full_duration) / self.full_duration

    def sample(
        self,
        name: tuple[str | int, ...],
        length: float,
        allocation: np.ndarray,
        *,
        most_settling: float = 1.0,
        has_controls: bool = False,
    ) -> Sample:
        """New patients, after the warm-up that suits this allocation.

        Its queues get a length of `most_settling` to build up in, or are said to be out of reach.
        """
        futures = max(math.ceil(length * self.full_futures), _FEWEST_FUTURES)
        futures *= bool(self.full_futures)
        seed = self.seed.child(*name)
        if not self.full_duration:
            before, too_short = self._lead_in(allocation)
            return Sample(seed, length, 0, 0.0, 0.0, 0, 1, too_short, False, futures, before)
        network, duration = self._theory(allocation), length * self.full_duration
        warmup, short_warmup = self._warmup(network, duration, most_settling * self.full_duration)
        count = self._replications(network, duration, warmup)
        is_long = duration * self.flow > _MANY_BATCHES * _SETUP_STEPS[self.engine]
        batches = max((_MANY_BATCHES if is_long or has_controls else BATCHES) // count, 1)
        spec = RunSpec(network, self.engine, seed, warmup, duration / count, batches)
        spec = spec.in_whole_periods()
        batch_length = spec.horizon / spec.batches / self.full_duration
        alike = min(
            2 * self.memory(allocation) / batch_length, count * spec.batches / _FEWEST_BATCHES
        )
        return Sample(
            seed=seed,
            length=length,
            replications=count,
            warmup=spec.warmup,
            horizon=spec.horizon,
            batches=spec.batches,
            batches_in_memory=2 ** int(math.log2(max(alike, 1))),
            short_warmup=short_warmup,
            has_controls=has_controls and reference_queues.are_reliable(network),
            futures=futures,
        )

    def evaluate(
        self, allocations: Sequence[np.ndarray], sample: Sample, label: str | None = None
    ) -> list[Evaluation]:
        keys = [(sample, tuple(allocation.tolist())) for allocation in allocations]
        new = {
            key: self.space.network(allocation)
            for key, allocation in zip(keys, allocations, strict=True)
            if key not in self._known
        }
        if new:
            networks = list(new.values())
            label = label or f"trying cost {networks[0].cost:.5g}"
            self._known |= zip(new, self.simulate(networks, sample, label), strict=True)
        return [self._known[key] for key in keys]

    def recall(self, allocation: np.ndarray, sample: Sample) -> Evaluation | None:
        return self._known.get((sample, tuple(allocation.tolist())))

    def extended(self, evaluation: Evaluation, times: int, seed: Seed, label: str) -> Evaluation:
        """With new patients added, until it is so many times as long."""

        def scaled(factor: int) -> Sample:
            old = evaluation.sample
            return replace(
                old,
                seed=seed,
                length=factor * old.length,
                replications=factor * old.replications,
                futures=factor * old.futures,
            )

        (more,) = self.simulate([evaluation.network], scaled(times - 1), label)
        if more.failure:
            return more
        runs = tuple(
            Run(old.network, Tallies.joined([old.tallies, new.tallies]))
            for old, new in zip(evaluation.runs, more.runs, strict=True)
        )
        return Evaluation(evaluation.network, scaled(times), runs)

    def simulate(self, networks: Sequence[Network], sample: Sample, label: str) -> list[Evaluation]:
        """Of any networks with the hospital's norms. These are not remembered."""
        if self.spent >= self._stops_at:
            raise _EffortSpent
        overloads = [self.overload(network) for network in networks]
        tasks = [
            [] if overload else self._tasks(network, sample)
            for network, overload in zip(networks, overloads, strict=True)
        ]
        with_warmup = 1 + (sample.warmup / sample.horizon if sample.horizon else 0)
        self.spent += sample.length * with_warmup * overloads.count(None)
        outcomes = iter(
            replicate_each(
                self.workers,
                [task for own in tasks for task in own],
                self.progress.reporter(label),
                kept=(UnstableError,),
            )
        )
        return [
            Evaluation(network, sample, failure=overload)
            if overload
            else self._read(network, sample, [(spec, next(outcomes)) for spec, _ in own])
            for network, overload, own in zip(networks, overloads, tasks, strict=True)
        ]

    def _theory(self, allocation: np.ndarray) -> Network:
        """Components that respond to the queues behave differently at each allocation."""
        network = self.space.network(allocation)
        if network.timeframe.has_long_run:
            network = long_run(network)
        if not self.space.responds:
            return self.space.effective(network)
        key = tuple(allocation.tolist())
        if key not in self._piloted:
            spec = RunSpec(network, self.engine, self.seed, 0.0, 0.0)
            self._piloted[key] = piloted(spec, self.workers, _PILOT_STEPS).theory
        return self._piloted[key]

    def _lead_in(self, allocation: np.ndarray) -> tuple[float, str | None]:
        """As `_warmup`, for a dated model. Without a usual state it gets a year."""
        network = self.space.given
        if not network.timeframe.is_dated:
            return 0.0, None
        try:
            return lead_in(self._theory(allocation)), None
        except UnstableError as error:
            return network.units.time("1 year", "year"), sentence(str(error))

    def _warmup(self, network: Network, duration: float, most: float) -> tuple[float, str | None]:
        """The warm-up for a run, and if the one that theory asks for is too dear, the reason."""
        everywhere = Warmup.of(network)
        needed = everywhere.settling_only(network.in_norm)
        names, unit = network.station_names, network.units.time_unit
        if needed.fill * self.flow > MOST_FILL_STEPS[self.engine]:
            return duration / 2, (
                f"Work keeps building up at station {names[needed.fills.argmax()]!r} for "
                f"{needed.fill:,.0f} {unit}s, which is out of reach of a run: look at its longest "
                "delays and stays."
            )
        if needed.settling > most + needed.fill:
            return needed.fill + duration / 2, (
                f"Station {names[needed.settles.argmax()]!r} is so close to full that its steady "
                "state is out of reach of a run: raise its capacity, or the effort."
            )
        return max(needed.length, min(everywhere.length, _FOR_OTHER_STATIONS * duration)), None

    def _replications(self, network: Network, duration: float, warmup: float) -> int:
        """A power of two, which depends on the model and never on the workers."""
        for_two = max(
            _WARMUPS_FOR_TWO * warmup,
            _WARMUPS_FOR_TWO * _SETUP_STEPS[self.engine] / self.flow,
            BATCHES * network.period,
        )
        if duration <= for_two:
            return 1
        by_steps = duration * self.flow / _REPLICATION_STEPS[self.engine]
        by_warmup = duration / (_WARMUPS_IN_EACH * warmup) if warmup else math.inf
        return 2 ** int(math.log2(np.clip(min(by_steps, by_warmup), 2, _MOST_REPLICATIONS)))

    def overload(self, network: Network) -> str | None:
        """What theory knows without a run. It does not know what custom components will do."""
        if network.is_custom:
            return None
        try:
            if self.full_duration:
                require_stable(network)
            if network.timeframe.is_dated:
                require_usual_state(network)
        except UnstableError as error:
            return str(error)
        return None

    def _tasks(self, network: Network, sample: Sample) -> list[tuple[RunSpec, int]]:
        tasks = []
        if sample.replications:
            spec = RunSpec(
                long_run(network),
                self.engine,
                sample.seed,
                sample.warmup,
                sample.horizon,
                sample.batches,
                references=sample.has_controls,
                seeks_steady_state=True,
            )
            tasks.append((spec, sample.replications))
        if sample.futures:
            dated = network.with_norms(np.array([bool(norm.during) for norm in network.norms]))
            seed = sample.seed.child("today")
            spec = RunSpec(dated, self.engine, seed, 0.0, dated.deadline, lead_in=sample.lead_in)
            tasks.append((spec, sample.futures))
        return tasks

    def _read(
        self, network: Network, sample: Sample, outcomes: list[tuple[RunSpec, Outcome]]
    ) -> Evaluation:
        runs = []
        for spec, outcome in outcomes:
            if isinstance(outcome, Exception):
                return Evaluation(network, sample, failure=str(outcome))
            if spec.seeks_steady_state and outcome.runaways:
                return Evaluation(network, sample, failure=runaway(network, outcome))
            runs.append(Run(observed(spec.network, outcome).theory, outcome))
        return Evaluation(network, sample, tuple(runs))


def long_run(network: Network) -> Network:
    """Without its backlog, and without the norms that have a window."""
    if not (network.deadline or network.has_backlog):
        return network
    return network.without_backlog().with_norms(np.array([not n.during for n in network.norms]))
