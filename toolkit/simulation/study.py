"""One or more hospitals on the same patients: chooses what was left open, runs, and reads."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError, UnstableError
from toolkit.model import checks
from toolkit.model.dates import date_in
from toolkit.model.network import Network
from toolkit.model.units import Units
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.lead_in import lead_in
from toolkit.simulation.pilots import (
    DEFAULT_STEPS,
    lengths,
    piloted,
    require_stable_in_a_run,
    with_known_work,
)
from toolkit.simulation.replications import replicate_each
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import BATCHES, MOST_RECORDS, RunSpec, chosen_engine
from toolkit.simulation.verdict import OVERLOADED, is_steady, result_of
from toolkit.simulation.workers import Workers
from toolkit.twin.stability import require_stable

MOST_STEPS = 10**12
MOST_REPLICATIONS = 100_000
FIXED_LENGTH_REPLICATIONS = 30
# By default, any number of scenarios together run for no longer than so many would alone.
_MOST_FULL_LENGTH = 4
# A dated model gets so many futures, as far as they fit in a share of a default run. The range
# between futures then has ten on either side of it.
_FUTURES = 200
_FUTURES_SHARE = 0.05
SAME_CLOCK = "scenarios must have the same time_unit, today, and hours per day and week"


class Study:
    """If it `goes_on`, a scenario that is unstable is noted in `failures`, by its number."""

    def __init__(
        self,
        networks: Sequence[Network],
        seed: Seed,
        engine: str | None,
        *,
        horizon: Any,
        warmup: Any,
        replications: int | None,
        confidence: float,
        records: bool = False,
        stop_at_horizon: bool = False,
        goes_on: bool = False,
    ) -> None:
        units = networks[0].units
        if any(network.units != units for network in networks):
            raise ModelError(SAME_CLOCK)
        self._engine = engine
        self._goes_on = goes_on
        self._confidence = checks.share(confidence, "confidence")
        horizon = None if horizon is None else read_horizon(horizon, units)
        warmup = None if warmup is None else units.time(warmup, "warmup")
        is_dated = networks[0].timeframe.is_dated
        self._lead_in = 0.0 if not is_dated else warmup
        if is_dated:  # its warm-up comes before time 0
            horizon = horizon or max(network.until for network in networks)
            warmup = 0.0
        if checks.flag(stop_at_horizon, "stop_at_horizon") and horizon is None:
            raise ModelError("to stop at the horizon, give a horizon")
        has_backlog = any(network.has_backlog for network in networks)
        deadline = max(network.deadline for network in networks)
        if deadline and horizon is None and not warmup:
            horizon = deadline
        if warmup is None and horizon is not None and (has_backlog or deadline):
            warmup = 0.0
        self._horizon, self._warmup = horizon, warmup
        self._drops_backlog = warmup is None and has_backlog
        self.failures: dict[int, UnstableError] = {}
        self._specs: dict[int, RunSpec] = {}
        self._networks = networks
        self._replications = None
        if replications is not None:
            most = MOST_REPLICATIONS
            self._replications = checks.whole(replications, "replications", least=1, most=most)
        self._blank = RunSpec(
            networks[0],
            "",
            seed,
            warmup=0.0,
            horizon=0.0,
            records=records,
            stops_at_horizon=stop_at_horizon,
            details=True,
        )

    def run(self, workers: Workers, progress: Progress) -> dict[int, SimulationResult]:
        """With a warm-up and a horizon, an overloaded hospital still has figures for that time."""
        is_finite = bool(self._warmup and self._horizon)
        try:
            self._lay_out(is_overloaded=False)
            results = self._run(workers, progress)
        except UnstableError:
            if not is_finite:
                raise
            overloaded = self._latest
            self._lay_out(is_overloaded=True)
            results = self._run(workers, progress)
            _warn_of_overload(results[overloaded])
            return results
        if is_finite and self.failures:
            self._replications = self._count  # so that they meet the same patients as the others
            self._lay_out(is_overloaded=True)
            self._specs = {n: spec for n, spec in self._specs.items() if n in self.failures}
            for number, result in self._run(workers, progress).items():
                _warn_of_overload(result)
                results[number] = result
        return results

    def _lay_out(self, is_overloaded: bool) -> None:
        networks, warmup, horizon = self._networks, self._warmup, self._horizon
        is_from_empty = warmup == 0 and horizon is not None
        is_fixed_length = is_from_empty or is_overloaded
        if not is_fixed_length:
            long_run = [network.without_backlog() for network in networks]
            networks = long_run if warmup is None else networks
        self._is_alike = not is_overloaded and all(
            is_steady(network, is_fixed_length, horizon) for network in networks
        )
        if is_fixed_length and horizon and not self._is_alike:
            networks = [network.over((warmup or 0.0) + horizon) for network in networks]
        records = self._blank.records
        count = 1 if self._is_alike or records else FIXED_LENGTH_REPLICATIONS
        if networks[0].timeframe.is_dated and not records:
            count = _futures(networks, self._engine, horizon or 0.0)
        self._count = count = self._replications or count
        self._specs = {
            number: replace(
                self._blank,
                network=network,
                engine=chosen_engine(network, self._engine),
                batches=BATCHES if self._is_alike and count < BATCHES else 1,
                timeline=is_from_empty and (count > 1 or not self._is_alike),
                seeks_steady_state=not is_fixed_length,
            )
            for number, network in enumerate(networks)
        }
        for number, spec in list(self._specs.items()):
            with self._scenario(number):
                if spec.seeks_steady_state and not spec.network.is_custom:
                    require_stable(spec.network)

    def _run(self, workers: Workers, progress: Progress) -> dict[int, SimulationResult]:
        self._settle_lengths(workers, progress)
        for spec in self._specs.values():
            _refuse_huge(spec, self._count)
        specs = dict(self._specs)
        outcomes = replicate_each(
            workers,
            [(spec, self._count) for spec in specs.values()],
            progress.reporter("simulating"),
            kept=(UnstableError,) if self._goes_on else (),
        )
        results = {}
        for (number, spec), outcome in zip(specs.items(), outcomes, strict=True):
            progress.show("working out the figures", number / len(specs))
            with self._scenario(number):
                if isinstance(outcome, Exception):
                    raise outcome
                results[number] = result_of(
                    spec, outcome, self._confidence, self._is_alike, self._engine
                )
        if self._drops_backlog and results:
            next(iter(results.values())).warnings.append(
                "This is the long run, without the backlog. Give a horizon to see it cleared."
            )
        return results

    def _settle_lengths(self, workers: Workers, progress: Progress) -> None:
        """All get the longest warm-up and horizon that any needs, and so the same patients."""
        chosen, lead_ins, total = [], [], len(self._specs)
        for done, (number, spec) in enumerate(list(self._specs.items())):
            progress.show("choosing the warm-up", done / total)
            with self._scenario(number):
                if spec.seeks_steady_state:
                    require_stable_in_a_run(spec, workers)
                given = self._warmup, self._horizon
                if None in given:
                    seen = piloted(spec, workers)
                    spec = replace(spec, network=seen.network)
                    share = min(_MOST_FULL_LENGTH / total, 1.0)
                    given = lengths(spec, seen.theory, *given, self._count, workers, share)
                elif self._lead_in is None:
                    seen = piloted(spec, workers)
                    spec = replace(spec, network=seen.network)
                    lead_ins.append(lead_in(seen.theory))
                else:
                    spec = with_known_work(spec, workers)
                chosen.append(given)
                self._specs[number] = spec
        for number, spec in self._specs.items():
            warmup, horizon = np.max(np.array(chosen, float), axis=0).tolist()
            before = max(lead_ins, default=self._lead_in or 0.0)
            self._specs[number] = replace(spec, warmup=warmup, horizon=horizon, lead_in=before)

    @contextlib.contextmanager
    def _scenario(self, number: int) -> Iterator[None]:
        self._latest = number
        try:
            yield
        except UnstableError as error:
            if not self._goes_on:
                raise
            self.failures.setdefault(number, error)
            self._specs.pop(number, None)


def _warn_of_overload(result: SimulationResult) -> None:
    """The period itself may be too short to show it."""
    if not any(text.startswith(OVERLOADED) for text in result.warnings):
        result.warnings.append(
            f"{OVERLOADED} in the long run: the figures hold for this period only, and waits grow "
            "with the horizon."
        )


def read_horizon(given: Any, units: Units) -> float:
    """A length of time, or the date on which it ends."""
    if date_in(given, "horizon") is None:
        return units.time(given, "horizon", positive=True)
    if (horizon := units.instant(given, "horizon")) <= 0:
        raise ModelError(f"horizon must lie after today, {units.date_words(0)}")
    return horizon


def _futures(networks: Sequence[Network], engine: str | None, horizon: float) -> int:
    network = networks[0]
    spec = RunSpec(network, chosen_engine(network, engine), Seed(0), 0.0, horizon)
    steps = _FUTURES_SHARE * DEFAULT_STEPS[spec.engine] * min(_MOST_FULL_LENGTH / len(networks), 1)
    return int(np.clip(steps / spec.steps, FIXED_LENGTH_REPLICATIONS, _FUTURES))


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
