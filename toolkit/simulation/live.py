"""A salabim run that the user steps, traces or animates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.simulation.components.engine import SalabimRun
from toolkit.simulation.ledger import Ledger
from toolkit.simulation.pilots import with_work_seen
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import RunControl, RunSpec
from toolkit.simulation.verdict import is_steady, result_of

# Few enough that the servers' totals are read often.
_BLOCK_ROWS = 64


class LiveRun:
    """What :meth:`Simulation.start` gives. Its environment is salabim's default.

    Attributes
    ----------
    env : salabim.Environment
        Run it, step it, trace it or animate it as any other.
    stations, pathways : dict
        The components, by name.
    """

    def __init__(self, spec: RunSpec, horizon: float | None) -> None:
        self._spec, self._horizon = spec, horizon
        self._history = _History(replace(spec, horizon=1e6 / (spec.network.step_flow.sum() or 1)))
        self._run = self._history.run = SalabimRun(self._history, is_live=True)
        self.env, self.stations, self.pathways = (
            self._run.env,
            self._run.stations,
            self._run.pathways,
        )
        self.env.make_default()
        if spec.lead_in:
            self.env.run(till=np.nextafter(0.0, -1.0))

    def result(self, confidence: float = 0.95) -> SimulationResult:
        """The figures of the patients who have arrived since the warm-up, with their records.

        The clock moves on until all of them have left, since the longest waits are still under
        way. With a horizon, it first moves to the end of that.
        """
        spec, run, history = self._spec, self._run, self._history
        end = self.env.now() if self._horizon is None else spec.warmup + self._horizon
        if end <= spec.warmup:
            raise ModelError("nothing has been measured yet: first call env.run(till=...)")
        if self.env.now() < end:
            self.env.run(till=end)
        history.read(run)
        is_alike = is_steady(spec.network, not spec.warmup, end - spec.warmup)
        spec = replace(spec, horizon=end - spec.warmup, batches=spec.batches if is_alike else 1)
        if not (is_alike or spec.warmup):
            spec = replace(spec, network=spec.network.over(spec.horizon))
        if spec.network.has_time_functions:
            run.tally_departed()
            rows = np.concatenate([ledger.rows for ledger in history.ledgers])
            spec = replace(spec, network=with_work_seen(spec.network, rows))
        control = RunControl(spec)
        control.today = history.today
        with self.env.turn():
            while not control.is_over(self.env.now(), self._oldest(), len(run.present)):
                self.env.step()
        run.tally_departed()
        control.note_changes(np.concatenate(history.changes))
        for ledger in history.ledgers:
            control.tally(ledger, self.env.now())
        while (moment := control.next_reading) < np.inf:
            control.read_servers(history.time_spent_at(moment))
        control.finish(run.still_here(), self.env.now(), run.caught_up())
        return result_of(spec, control.result(), confidence, is_alike)

    def _oldest(self) -> float:
        first = next(iter(self._run.present.values()), None)
        return first.arrival if first else self.env.now()


class _History(RunControl):
    """Keeps everything, and never ends the run: what to measure is only known afterwards."""

    run: SalabimRun

    def __init__(self, spec: RunSpec) -> None:
        super().__init__(spec)
        self.ledgers: list[Ledger] = []
        self.changes: list[np.ndarray] = []
        self._totals: dict[float, np.ndarray] = {}
        self._readings_due = [spec.warmup]

    def draw(self, ledger: Ledger, present: int) -> None:
        self._demand.draw(ledger, _BLOCK_ROWS)

    def note_changes(self, changes: np.ndarray) -> None:
        self.changes.append(changes)

    def tally(self, ledger: Ledger, now: float, at_end: bool = False) -> None:
        self.ledgers.append(ledger)
        self.read(self.run)

    def read_servers(self, totals: np.ndarray) -> None:
        self._totals[self._readings_due.pop()] = totals

    def read(self, run: SalabimRun) -> None:
        self._totals[run.env.now()] = run.time_spent()

    def time_spent_at(self, moment: float) -> np.ndarray:
        """Exact at the ends of the horizon. In between it only has to give the interval."""
        times = sorted(self._totals)
        after = min(int(np.searchsorted(times, moment)), len(times) - 1)
        early, late = times[max(after - 1, 0)], times[after]
        share = (late - moment) / (late - early) if late > moment > early else 0.0
        return self._totals[late] + share * (self._totals[early] - self._totals[late])

    def is_over(self, *_: Any, **__: Any) -> bool:
        return False
