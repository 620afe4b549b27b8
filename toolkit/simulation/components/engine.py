"""One salabim run: makes the components from the network, and feeds them the demand."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.network import Network
from toolkit.simulation.components import environment as order
from toolkit.simulation.components.environment import Environment
from toolkit.simulation.components.overtime import Overtime
from toolkit.simulation.components.part import Helper
from toolkit.simulation.components.pathway import Pathway
from toolkit.simulation.components.patient import Patient
from toolkit.simulation.components.reuse import Blank, PatientMaker
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.components.station import Station
from toolkit.simulation.demand.station_times import station_times
from toolkit.simulation.ledger import ACTIVITIES, CHANGE, OVER, PATIENT, ROW, Ledger, StepRecord
from toolkit.simulation.run import RunControl
from toolkit.simulation.shifts import shift_changes
from toolkit.simulation.statistics.stretches import DOWNTIME, EXTRA_DUTY, time_spent

_FIELDS = [field.name for field in dataclasses.fields(StepRecord)]
_as_tuple = attrgetter(*_FIELDS)


class Referral(NamedTuple):
    number: int
    arrival: float
    pathway: int
    itinerary: list[StepRecord]


class Journey(NamedTuple):
    """What a patient has been through. Plain tuples cost the garbage collector no time."""

    number: int
    arrival: float
    pathway: int
    steps: tuple[tuple[float, ...], ...]  # the fields of each StepRecord
    lingered: float


class SalabimRun:
    """One environment and its components. They cannot be copied or used for a second run."""

    def __init__(self, control: RunControl, is_live: bool = False) -> None:
        self.control, self.spec, self._is_live = control, control.spec, is_live
        network = self.spec.network
        self.is_observed = is_live or network.is_custom  # whether a user's code can see the parts
        self.env = Environment(network.units, self.spec.seed)
        # Is told of each patient who reaches a step (False) or leaves (True).
        self.watcher: Callable[[Patient, bool], None] | None = None
        self.present: dict[int, Patient] = {}
        self.has_begun = self.is_over = False
        self.steps = [step for route in network.routes for step in route.steps]
        self.tickets = itertools.count()  # the order of reaching a queue, and of starting
        self.station_times = station_times(network, self.spec.seed)
        self.changes: list[tuple[float, int, int, int, int]] = []  # the log, as ledger.CHANGE
        self._departed: list[Journey] = []
        self.stations: dict[str, Station] = {}
        with self.env.turn():
            Timekeeper(name="timekeeper", run=self, suppress_trace=True)
            for index, settings in enumerate(network.stations):
                self.stations[settings.name] = (settings.component or Station)(self, index)
            by_index = list(self.stations.values())
            groups: dict[int, list[Station]] = {}
            for station, group in zip(by_index, network.needs.group.tolist(), strict=True):
                station._group = groups.setdefault(group, [])
                station._group.append(station)
            # Per step: the stations that may do it, and how many servers of others must assist.
            needs = network.needs.of_step
            self.places = [[by_index[at] for at in n.stations] if n else [] for n in needs]
            self.teams = [[(by_index[at], k) for at, k in n.team] if n else [] for n in needs]
            pathways = [(r.component or Pathway)(self, n) for n, r in enumerate(network.routes)]
            with self.env.suppress_trace():
                blank = Blank(pathways[0])
            self._makers = [PatientMaker(pathway, blank) for pathway in pathways]
            late, feeds = network.overtime_feeds
            stay = {
                at: Overtime(
                    name="overtime", station=by_index[at], earlier=[by_index[n] for n in late[fed]]
                )
                for at, fed in zip(late.tolist(), feeds.T, strict=True)
            }
            for at, roster in network.rosters.items():
                Roster(name="roster", station=by_index[at], roster=roster, overtime=stay.get(at))
            self._front_door = FrontDoor(name="referrals", run=self, suppress_trace=True)
        self.pathways = {pathway.name(): pathway for pathway in pathways}
        self.has_begun = True

    def new_queue(self, name: str) -> sim.Queue:
        """Its monitors keep a history only in a live run, so that memory stays flat elsewhere."""
        queue = sim.Queue(name, monitor=self._is_live, env=self.env)
        if self.is_observed and not self._is_live:
            queue.length.reset(monitor=True, stats_only=True)
            queue.length_of_stay.reset(monitor=True, stats_only=True)
        return queue

    def advance(self, until: float = math.inf) -> None:
        """Play the events up to a time. `env.run` would inspect the stack at every call."""
        with self.env.turn():
            while not self.is_over and (until == math.inf or self.env.peek() <= until):
                self.env.step()

    def change_demand(self, network: Network, now: float) -> None:
        self.control.change_demand(network.without_backlog(), now)
        self._front_door.activate(process="process", priority=order.AT_ONCE)

    def admit(self, referral: Referral) -> None:
        maker = self._makers[referral.pathway]
        self.present[referral.number] = maker.new(referral.number, referral.itinerary)

    def departed(self, patient: Patient) -> None:
        del self.present[patient.number]
        self._departed.append(self._journey(patient))
        if self.watcher:
            self.watcher(patient, True)
        self._makers[patient.pathway._index].take_back(patient)

    def next_block(self) -> Ledger:
        block = Ledger()
        self.control.draw(block, len(self.present))
        return block

    def close_block(self) -> None:
        now = self.env.now()
        self.tally_departed()
        oldest = next(iter(self.present.values())).arrival if self.present else now
        self.is_over = self.control.is_over(now, oldest, len(self.present), self._waiting)
        if self.is_over:
            self.control.finish(self.still_here(), now, self.caught_up())

    def tally_departed(self) -> None:
        self.control.note_changes(np.array(self.changes, CHANGE))
        self.changes.clear()
        self.control.tally(_ledger(sorted(self._departed)), self.env.now())
        self._departed.clear()

    def still_here(self) -> Ledger:
        return _ledger([self._journey(patient) for patient in self.present.values()])

    def caught_up(self) -> np.ndarray:
        return np.array([station._caught_up for station in self.stations.values()])

    def time_spent(self) -> np.ndarray:
        servers = [server for station in self.stations.values() for server in station._all]
        totals = time_spent(
            len(self.stations),
            np.array([server.station._index for server in servers], int),
            np.reshape([server.spent for server in servers], (-1, ACTIVITIES)),
            np.array([server.activity for server in servers], int),
            np.array([server.since for server in servers]),
            now=self.env.now(),
        )
        totals[:, EXTRA_DUTY] = [s._extra_duty_until_now() for s in self.stations.values()]
        totals[:, DOWNTIME] = [station._downtime for station in self.stations.values()]
        return totals

    def _waiting(self) -> np.ndarray:
        return np.array([station._places_taken for station in self.stations.values()])

    def _journey(self, patient: Patient) -> Journey:
        last = patient._itinerary[-1]
        lingered = self.env.now() - last.ended if last.state in OVER else 0.0
        who = patient.number, patient.arrival, patient.pathway._index
        return Journey(*who, tuple(map(_as_tuple, patient._itinerary)), lingered)


class FrontDoor(Helper):
    """Brings the patients in, one block of the demand after another."""

    run: SalabimRun

    def process(self) -> Iterator[Any]:
        while not self.run.is_over:
            block = self.run.next_block()
            if not block.patient_count:
                pause = self.run.control.pause_after(self.env.now())
                yield self.hold(till=pause, priority=order.BLOCK_ENDS)
            for referral in _referrals(block):
                yield self.hold(till=referral.arrival, priority=order.ARRIVES)
                self.run.admit(referral)
            yield self.hold(priority=order.AT_ONCE + 1)  # the last patient takes their first step
            self.run.close_block()


class Roster(Helper):
    """Brings a station's staff on and off duty."""

    station: Station
    roster: Cycle
    overtime: Overtime | None

    def process(self) -> Iterator[Any]:
        station, changes, before = self.station, shift_changes(self.roster), self.station.servers
        for periods_gone in itertools.count():
            for start, early, rostered in changes.tolist():
                time = (periods_gone * self.roster.period + start) * early
                yield self.hold(till=time, priority=order.SHIFT_CHANGES + station._index)
                station._run.changes.append((time, station._index, 0, rostered - before, 0))
                before, station._is_closed = rostered, bool(self.overtime) and not rostered
                staff = station.servers if station._is_closed else rostered
                station._staff(staff, staff)
                if self.overtime and station._is_closed and self.overtime.ispassive():
                    self.overtime.activate(priority=order.SHIFT_CHANGES - 1)


class Timekeeper(Helper):
    """Reads the servers' totals at the edge of each batch, and ends a run that has a stop."""

    run: SalabimRun

    def process(self) -> Iterator[Any]:
        while (moment := self.run.control.next_reading) < math.inf:
            yield self.hold(till=moment, priority=order.READS_SERVERS)
            self.run.control.read_servers(self.run.time_spent())
        if self.run.spec.stops_at_horizon:
            yield self.hold(priority=order.BLOCK_ENDS)
            self.run.close_block()


def _referrals(block: Ledger) -> Iterator[Referral]:
    """Each is made only when its turn comes, so that few objects are alive at a time."""
    rows = block.rows[: block.row_count]
    steps = rows[["step", "work", "patience"]].tolist()
    for number, arrival, pathway, first, count in block.patients[: block.patient_count].tolist():
        itinerary = [StepRecord(*step) for step in steps[first : first + count]]
        yield Referral(number, arrival, pathway, itinerary)


def _ledger(journeys: list[Journey]) -> Ledger:
    steps = np.array([step for journey in journeys for step in journey.steps], float)
    column = dict(zip(_FIELDS, steps.reshape(-1, len(_FIELDS)).T, strict=True))
    ledger = Ledger(np.zeros(len(journeys), PATIENT), np.zeros(len(steps), ROW))
    for key in ("number", "arrival", "pathway"):
        ledger.patients[key] = [getattr(journey, key) for journey in journeys]
    counts = np.array([len(journey.steps) for journey in journeys], int)
    ledger.patients["count"], ledger.patients["first"] = counts, np.cumsum(counts) - counts
    for key in ("step", "work", "station", "server", "state", "reached", "started", "ended"):
        ledger.rows[key] = column[key]
    ledger.interrupted, ledger.released = column["interrupted"].copy(), column["released"].copy()
    ledger.served_at = column["served_at"].astype(int)
    ledger.lingered = np.array([journey.lingered for journey in journeys], float)
    return ledger
