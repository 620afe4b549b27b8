"""The salabim engine: makes components from the network and feeds them the demand."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.network import Network
from toolkit.simulation.components import ARRIVES, AT_ONCE, SHIFT_CHANGES, Pathway, Patient, Station
from toolkit.simulation.ledger import PATIENT, ROW, Ledger
from toolkit.simulation.run import Course
from toolkit.simulation.salabim_import import sim
from toolkit.simulation.shifts import shift_changes

# A patient's number, arrival, pathway and rows. What is kept for a whole block is made of tuples,
# which the garbage collector stops following: lists cost it a seventh of a run's time.
Journey = tuple[int, float, int, tuple[tuple[Any, ...], ...]]


class SalabimRun:
    """One environment and its components. They cannot be copied or used for a second run."""

    def __init__(self, course: Course) -> None:
        self.course, self.spec = course, course.spec
        network = self.spec.network
        # An empty seed is the only one that leaves the global generators alone.
        self.env = sim.Environment(random_seed="", yieldless=False, trace=False)
        self.env.main().status.monitor(False)
        # Is told of each patient who reaches a step (False) or leaves (True).
        self.watcher: Callable[[Patient, bool], None] | None = None
        self.extra_servers = itertools.count(int(network.servers.sum()))
        self.steps = [step for route in network.routes for step in route.steps]
        self.stations: dict[str, Station] = {}
        for index, settings in enumerate(network.stations):
            self.stations[settings.name] = (settings.component or Station)(self, index)
        by_index = [*self.stations.values(), None]
        self.station_of_step = [by_index[index] for index in network.step_station]
        self.pathways = [(r.component or Pathway)(self, n) for n, r in enumerate(network.routes)]
        self.present: dict[int, Patient] = {}
        self.is_over = False
        self._departed: list[Journey] = []
        self._last_of_block = -1
        blank = Patient(self.pathways[0], -1, ((0, 0.0, math.inf),))
        blank.cancel()
        self.patient_attributes = frozenset(blank.__dict__)
        for index, roster in network.rosters.items():
            _Roster(env=self.env, station=by_index[index], roster=roster)
        self._referrals = _Referrals(env=self.env, run=self)

    def admitted(self, patient: Patient) -> None:
        self.present[patient.number] = patient
        if patient.number == self._last_of_block:
            self._referrals.hold(priority=AT_ONCE + 1)

    def departed(self, patient: Patient) -> None:
        del self.present[patient.number]
        self._departed.append(_journey(patient))
        if self.watcher:
            self.watcher(patient, True)

    def advance(self, until: float = math.inf) -> None:
        """Play the events up to a time. `env.run` would inspect the stack at every call."""
        with _users_default_kept():
            sim.salabim.g.default_env = self.env
            while not self.is_over and (until == math.inf or self.env.peek() <= until):
                self.env.step()

    def change_demand(self, network: Network, now: float) -> None:
        self.course.change_demand(network.without_backlog(), now)
        for pathway in self.pathways:
            pathway._expected.clear()
            pathway.hold(priority=AT_ONCE)
        self.hand_out_block()

    def hand_out_block(self) -> bool:
        """Gives False if nobody more will come."""
        block = Ledger()
        self.course.draw(block, len(self.present))
        rows, patients = block.rows[: block.row_count], block.patients[: block.patient_count]
        if not len(patients):
            return False
        steps = tuple(
            zip(*(rows[key].tolist() for key in ("step", "work", "patience")), strict=True)
        )
        for number, arrival, pathway, first, count in patients.tolist():
            self.pathways[pathway]._expected.append((arrival, number, steps[first : first + count]))
        self._last_of_block = int(patients["number"][-1])
        for pathway in self.pathways:
            if pathway._expected and pathway.ispassive():
                pathway.hold(priority=AT_ONCE)
        return True

    def close_block(self) -> None:
        now = self.env.now()
        self.course.tally(_ledger(sorted(self._departed)), now)
        self._departed.clear()
        oldest = next(iter(self.present.values())).arrival if self.present else now
        self.is_over = self.course.is_over(now, oldest, len(self.present))
        if self.is_over:
            still_here = [_journey(patient) for patient in self.present.values()]
            caught_up = np.array([station._caught_up for station in self.stations.values()])
            self.course.finish(_ledger(still_here), now, caught_up)


class _Referrals(sim.Component):
    """Fetches the next block of patients once the last of this one has arrived."""

    def setup(self, run: SalabimRun) -> None:
        self._run = run
        self.status.monitor(False)
        self.mode.monitor(False)

    def process(self) -> Iterator[Any]:
        while not self._run.is_over:
            if self._run.hand_out_block():
                yield self.passivate()
            else:
                yield self.hold(
                    till=self._run.course.pause_after(self.env.now()), priority=2 * ARRIVES
                )
            self._run.close_block()


class _Roster(sim.Component):
    """Brings a station's staff on and off duty."""

    def setup(self, station: Station, roster: Cycle) -> None:
        self._station, self._period = station, roster.period
        self._changes = shift_changes(roster).tolist()
        self.status.monitor(False)
        self.mode.monitor(False)

    def process(self) -> Iterator[Any]:
        for gone in itertools.count():
            for start, early, servers in self._changes:
                time = (gone * self._period + start) * early
                yield self.hold(till=time, priority=SHIFT_CHANGES + self._station._index)
                self._station._staff(servers)


def _journey(patient: Patient) -> Journey:
    return patient.number, patient.arrival, patient.pathway._index, tuple(patient._all_rows())


def _ledger(journeys: list[Journey]) -> Ledger:
    patients = np.array([(*journey[:3], 0, len(journey[3])) for journey in journeys], PATIENT)
    patients["first"] = np.cumsum(patients["count"]) - patients["count"]
    rows = np.array([row for journey in journeys for row in journey[3]], ROW)
    rows["patient"] = np.repeat(np.arange(len(patients)), patients["count"])
    return Ledger(patients, rows)


@contextlib.contextmanager
def _users_default_kept() -> Iterator[None]:
    """Making an environment makes it salabim's default; a user's own model must get it back."""
    users_default = sim.default_env()
    try:
        yield
    finally:
        sim.salabim.g.default_env = users_default


def start_salabim(course: Course) -> SalabimRun:
    with _users_default_kept():
        return SalabimRun(course)
