"""Runs as tasks for workers. A task's result does not depend on who does it, or when."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
from collections.abc import Sequence
from concurrent import futures
from functools import partial

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.simulation.cluster import cluster_executor
from toolkit.simulation.compiled import run_compiled
from toolkit.simulation.run import Course, Report, RunSpec
from toolkit.simulation.tallies import Tallies

# Less salabim work than this is done before a new process has started.
_WORTH_PROCESSES = 400_000


def simulate(spec: RunSpec, report: Report | None = None) -> Tallies:
    course = Course(spec, report)
    if spec.engine == "compiled":
        run_compiled(course)
    else:
        from toolkit.simulation.salabim_engine import start_salabim

        start_salabim(course).advance()
    return course.result()


class Workers(contextlib.ExitStack):
    """Does runs on a cluster, on the user's executor, or on this machine's cores.

    Here, compiled runs take threads and salabim runs take processes. Custom components stay in
    this process, where the user can see what their hooks did, unless `count` is given.
    """

    def __init__(
        self,
        count: int | None = None,
        scheduler: str | None = None,
        executor: futures.Executor | None = None,
    ) -> None:
        super().__init__()
        self._is_count_given = count is not None
        self._count = _cores() if count is None else checks.whole(count, "workers", least=1)
        if executor is not None and (scheduler is not None or not hasattr(executor, "submit")):
            raise ModelError("executor must be a concurrent.futures.Executor, with no scheduler")
        self._given = executor
        if scheduler is not None:
            self._given = self.enter_context(cluster_executor(scheduler))
        self._processes: futures.Executor | None = None

    def run(self, specs: Sequence[RunSpec], report: Report | None = None) -> list[Tallies]:
        report = report or (lambda _: None)
        if self._given is not None:
            return _gather([self._given.submit(simulate, spec) for spec in specs], report)
        if self._count > 1 and len(specs) > 1:
            if specs[0].engine == "compiled":
                return self._on_threads(specs, report)
            may_leave = self._is_count_given or not specs[0].network.is_custom
            if may_leave and (self._processes or sum(s.steps for s in specs) > _WORTH_PROCESSES):
                pool = self._process_pool(len(specs))
                return _gather([pool.submit(simulate, spec) for spec in specs], report)

        def progress(index: int, share: float) -> None:
            report((index + share) / len(specs))

        return [simulate(spec, partial(progress, n)) for n, spec in enumerate(specs)]

    def _on_threads(self, specs: Sequence[RunSpec], report: Report) -> list[Tallies]:
        done = [0.0] * len(specs)
        cancelled = threading.Event()

        def progress(index: int, share: float) -> None:
            if cancelled.is_set():
                raise futures.CancelledError
            done[index] = share

        with futures.ThreadPoolExecutor(self._count) as pool:
            try:
                tasks = [
                    pool.submit(simulate, s, partial(progress, n)) for n, s in enumerate(specs)
                ]
                return _gather(tasks, lambda _: report(sum(done) / len(specs)))
            finally:
                cancelled.set()

    def _process_pool(self, tasks: int) -> futures.Executor:
        if not self._processes:
            # loky needs no `if __name__ == "__main__"`, and can send a notebook's classes.
            import loky

            pool = loky.ProcessPoolExecutor(min(self._count, 8 * tasks), initializer=_ignore_ctrl_c)
            self.callback(pool.shutdown, kill_workers=True)
            self._processes = pool
        return self._processes


def _gather(tasks: list[futures.Future[Tallies]], report: Report) -> list[Tallies]:
    pending = set(tasks)
    try:
        while pending:
            finished, pending = futures.wait(pending, 0.2, futures.FIRST_EXCEPTION)
            for task in finished:
                task.result()
            report(1 - len(pending) / len(tasks))
        return [task.result() for task in tasks]
    finally:
        for task in tasks:
            task.cancel()


def _ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
