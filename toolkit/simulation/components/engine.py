"""One salabim run: makes the components from the network, and feeds them the demand."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.components import environment as order
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.branch import Branch
from toolkit.simulation.components.diaries import Diary, Opener
from toolkit.simulation.components.drawn_ways import DrawnWays
from toolkit.simulation.components.environment import Environment
from toolkit.simulation.components.group import Group
from toolkit.simulation.components.overtime import Overtime
from toolkit.simulation.components.part import Helper
from toolkit.simulation.components.pathway import Pathway
from toolkit.simulation.components.patient import Patient
from toolkit.simulation.components.pool import Pool
from toolkit.simulation.components.recording import own_totals
from toolkit.simulation.components.reuse import Blank, PatientMaker
from toolkit.simulation.components.roster import Roster
from toolkit.simulation.components.router import Router
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.components.station import Station
from toolkit.simulation.demand.census_in_slots import census_in_slots
from toolkit.simulation.demand.discharges import Lots
from toolkit.simulation.demand.station_times import station_times
from toolkit.simulation.ledger import (
    ACTIVITIES,
    CHANGE,
    DONE,
    GAVE_UP,
    LOST,
    OVER,
    PATIENT,
    ROW,
    UNDER_WAY,
    Ledger,
    StepRecord,
)
from toolkit.simulation.run import RunControl
from toolkit.simulation.shifts import each_shift_from, opening_log, stations_with_shifts
from toolkit.simulation.statistics.measures import Observation
from toolkit.simulation.statistics.stretches import DOWNTIME, EXTRA_DUTY, time_spent

_FIELDS = [field.name for field in dataclasses.fields(StepRecord)]
_as_tuple = attrgetter(*_FIELDS)
_ENDINGS = {DONE: 0, GAVE_UP: 1, LOST: 2}  # and after those, what has not ended


class Referral(NamedTuple):
    number: int
    arrival: float
    pathway: int
    itinerary: list[StepRecord]
    lot: int
    drawn_ways: DrawnWays | None


class Journey(NamedTuple):
    """What a patient has been through. Plain tuples cost the garbage collector no time."""

    number: int
    arrival: float
    pathway: int
    steps: tuple[tuple[float, ...], ...]  # the fields of each StepRecord
    lingered: float
    own_records: dict[str, float | str]
    own_totals: tuple[float, ...]  # by norm, if any norm depends on the user's code


class SalabimRun:
    """One environment and its components. They cannot be copied or used for a second run."""

    def __init__(self, control: RunControl, is_live: bool = False) -> None:
        self.control, self.spec, self._is_live = control, control.spec, is_live
        network = self.spec.network
        self.is_observed = is_live or network.is_custom  # whether a user's code can see the parts
        self.env = Environment(network.units, self.spec.seed, self.spec.start)
        # Is told of each patient who reaches a step (False) or leaves (True).
        self.watcher: Callable[[Attendance, bool], None] | None = None
        self.present: dict[int, Attendance] = {}
        self.has_begun = self.is_over = False
        self.steps = [step for route in network.routes for step in route.steps]
        self.stated_steps = [step for route in network.routes for step in route.stated_steps]
        self.tickets = itertools.count()  # the order of reaching a queue, and of starting
        self.station_times = station_times(network, self.spec.seed)
        self.lots = Lots(self.spec.seed)
        self.changes: list[tuple[float, int, int, int, int]] = []  # the log, as ledger.CHANGE
        self._departed: list[Journey] = []
        self._evasions: list[tuple[float, int]] = []
        self._in_mid_visit: set[int] = set()
        self._remarks: set[str] = set()
        self._observations: list[Observation] = []
        self._own_norms = network.norms if network.has_own_norms else ()
        self.stations: dict[str, Station] = {}
        self.pathways: dict[str, Pathway] = {}
        self.pools: list[Pool] = []
        self._shifts = {
            at: each_shift_from(self.spec.start, network, at)
            for at in stations_with_shifts(network)
        }
        self._at_start = {at: next(shifts) for at, shifts in self._shifts.items()}
        self.routers = [Router(self, index) for index in range(len(network.routes))]
        with self.env.turn():
            Timekeeper(name="timekeeper", run=self, suppress_trace=True)
            self._make_stations()
            # Per step: the stations that may do it, and how many servers of others must assist.
            needs = network.needs.of_step
            self.places = [[self.pools[at] for at in n.stations] if n else [] for n in needs]
            self.teams = [[(self.pools[at], k) for at, k in n.team] if n else [] for n in needs]
            for index, route in enumerate(network.routes):
                self.pathways[route.name] = (route.component or Pathway)(self, index)
            with self.env.suppress_trace():
                blank = Blank(self.routers[0])
            self._makers = [
                PatientMaker(route.patient or Patient, blank) for route in network.routes
            ]
            self.branch_maker = PatientMaker(Branch, blank)
            self._make_rosters()
            self._front_door = FrontDoor(name="referrals", run=self, suppress_trace=True)
        self.has_begun = True

    def _make_stations(self) -> None:
        network = self.spec.network
        groups = {number: Group(self) for number in network.needs.group.tolist()}
        on_duty = {at: shift.servers for at, shift in self._at_start.items()}
        self.changes += opening_log(self.spec.start, network, on_duty).tolist()
        for index, settings in enumerate(network.stations):
            group = groups[network.needs.group[index]]
            self.pools.append(Pool(self, index, group, self._at_start.get(index)))
            group.pools.append(self.pools[index])
            self.stations[settings.name] = (settings.component or Station)(self, index)

    def _make_rosters(self) -> None:
        late, feeds = self.spec.network.overtime_feeds
        overtime = {}
        for at, is_fed_by in zip(late.tolist(), feeds.T, strict=True):
            earlier = [self.pools[other] for other in late[is_fed_by]]
            overtime[at] = Overtime(name="overtime", pool=self.pools[at], earlier=earlier)
        diaries = [pool for pool in self.pools if pool.settings.slots]
        opener = Opener(name="diaries", pools=diaries) if diaries else None
        for at, shifts in self._shifts.items():
            own = {"pool": self.pools[at], "present": self._at_start[at], "shifts": shifts}
            if self.pools[at].settings.slots:
                Diary(name="diary", opener=opener, **own)
            else:
                Roster(name="roster", overtime=overtime.get(at), **own)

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
        attendance = Attendance(self.routers[referral.pathway], referral.number, referral.itinerary)
        attendance.lot = referral.lot
        attendance.is_in_mid_visit = referral.number in self._in_mid_visit
        attendance.drawn_ways = referral.drawn_ways
        if referral.arrival == 0:
            attendance.waited = self.control.waited_before(referral.number)
        self._makers[referral.pathway].make(attendance)
        self.present[referral.number] = attendance

    def departed(self, attendance: Attendance) -> None:
        del self.present[attendance.number]
        self._departed.append(self._journey(attendance))
        if attendance.diversions:
            evaded = attendance.router.norms_evaded(attendance)
            self._evasions += [(attendance.arrival, norm) for norm in evaded]
        if self.watcher:
            self.watcher(attendance, True)
        self._makers[attendance.router.index].take_back(attendance.patient)

    def remark(self, sentence: str) -> None:
        """Have the result warn of something that a hook did to no effect."""
        self._remarks.add(sentence)

    def observe(self, name: str, value: Any) -> None:
        self._observations.append((self.env.now(), name, value))

    def next_block(self) -> Ledger:
        block = Ledger()
        self.control.draw(block, len(self.present))
        self._in_mid_visit = set(census_in_slots(self.spec.network, self.control.today).tolist())
        return block

    def close_block(self, now: float) -> None:
        self.tally_departed()
        oldest = next(iter(self.present.values())).arrival if self.present else now
        self.is_over = self.control.is_over(now, oldest, len(self.present), self._waiting)
        if self.is_over:
            self.control.finish(self.still_here(), now, self.caught_up())

    def tally_departed(self) -> None:
        self.control.note_changes(np.array(self.changes, CHANGE))
        self.changes.clear()
        ledger = _ledger(sorted(self._departed), self.spec.network)
        ledger.evasions = self._evasions
        ledger.remarks = self._remarks
        ledger.observations += self._observations
        self._observations = []
        self.control.tally(ledger, self.env.now())
        self._departed = []
        self._evasions = []

    def still_here(self) -> Ledger:
        journeys = [self._journey(attendance) for attendance in self.present.values()]
        return _ledger(journeys, self.spec.network)

    def caught_up(self) -> np.ndarray:
        return np.array([pool.caught_up for pool in self.pools])

    def time_spent(self) -> np.ndarray:
        servers = [server for pool in self.pools for server in pool.all]
        totals = time_spent(
            len(self.stations),
            np.array([server.pool.index for server in servers], int),
            np.reshape([server.spent for server in servers], (-1, ACTIVITIES)),
            np.array([server.activity for server in servers], int),
            np.array([server.since for server in servers]),
            now=self.env.now(),
        )
        totals[:, EXTRA_DUTY] = [pool.extra_duty() for pool in self.pools]
        totals[:, DOWNTIME] = [pool.downtime for pool in self.pools]
        return totals

    def _waiting(self) -> np.ndarray:
        return np.array([pool.room.places_taken for pool in self.pools])

    def _journey(self, attendance: Attendance) -> Journey:
        itinerary = attendance.itinerary
        if attendance.router.forks:
            itinerary = _in_order_of_ending(itinerary, attendance.router.forks)
        last = itinerary[-1]
        if last.state == DONE and attendance.awaits_discharge:  # or they would seem to have left
            last = dataclasses.replace(last, state=UNDER_WAY)
            itinerary = [*itinerary[:-1], last]
        lingered = self.env.now() - last.ended if last.state in OVER else 0.0
        who = attendance.number, attendance.arrival, attendance.router.index
        steps = tuple(map(_as_tuple, itinerary))
        totals = own_totals(attendance, self._own_norms) if self._own_norms else ()
        return Journey(*who, steps, lingered, attendance.own_records, totals)


class FrontDoor(Helper):
    """Brings the patients in, one block of the demand after another."""

    run: SalabimRun

    def process(self) -> Iterator[Any]:
        while not self.run.is_over:
            block = self.run.next_block()
            if not block.patient_count:
                pause = self.run.control.pause_after(self.env.now())
                yield self.hold(till=pause, priority=order.BLOCK_ENDS)
            for referral in _referrals(block, self.run.lots):
                yield self.hold(till=referral.arrival, priority=order.ARRIVES)
                self.run.admit(referral)
            # The last patient takes their first step. At a stop, all else happens that is due then.
            is_at_stop = self.env.now() >= self.run.spec.stop
            yield self.hold(priority=order.BLOCK_ENDS if is_at_stop else order.AT_ONCE + 1)
            self.run.close_block(self.env.now())


class Timekeeper(Helper):
    """Reads the servers' totals at the edge of each batch, and ends a run that has a stop."""

    run: SalabimRun

    def process(self) -> Iterator[Any]:
        while (moment := self.run.control.next_reading) < math.inf:
            yield self.hold(till=moment, priority=order.READS_SERVERS)
            self.run.control.read_servers(self.run.time_spent())
        if self.run.spec.stops_at_horizon:
            yield self.hold(priority=order.BLOCK_ENDS)
            self.run.close_block(self.run.spec.stop)  # which the clock may have rounded down


def _referrals(block: Ledger, lots: Lots) -> Iterator[Referral]:
    """Each is made only when its turn comes, so that few objects are alive at a time."""
    rows = block.rows[: block.row_count]
    steps = rows[["step", "work", "patience"]].tolist()
    offsets = block.offsets[: block.row_count].tolist()
    patients = block.patients[: block.patient_count].tolist()
    for patient, lot in zip(patients, lots.draw(len(patients)).tolist(), strict=True):
        number, arrival, pathway, first, count = patient
        itinerary = [StepRecord(*step) for step in steps[first : first + count]]
        ways = DrawnWays(itinerary, offsets[first : first + count]) if offsets else None
        yield Referral(number, arrival, pathway, ways.usual_way() if ways else itinerary, lot, ways)


def _in_order_of_ending(itinerary: list[StepRecord], forks: dict[int, int]) -> list[StepRecord]:
    """Sort each Parallel's visits, so that the last row still tells how a patient has fared."""
    ordered = list(itinerary)
    for start, record in enumerate(itinerary):
        if size := forks.get(record.step):
            ordered[start : start + size] = sorted(
                itinerary[start : start + size],
                key=lambda visit: (_ENDINGS.get(visit.state, len(_ENDINGS)), visit.ended),
            )
    return ordered


def _first_rows(steps: np.ndarray, network: Network) -> np.ndarray:
    """`Ledger.fork`, for rows of these steps."""
    sizes = [len(route.together(n)) for route in network.routes for n in range(len(route.steps))]
    first = np.full(len(steps), -1)
    for row in np.flatnonzero(network.step_is_parallel[steps]).tolist():
        if first[row] < 0:
            first[row : row + sizes[steps[row]]] = row
    return first


def _ledger(journeys: list[Journey], network: Network) -> Ledger:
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
    if network.has_own_norms and journeys:
        ledger.own_totals = np.array([journey.own_totals for journey in journeys])
    for journey in (journey for journey in journeys if journey.own_records):
        ledger.own_records[journey.number] = journey.own_records
        ledger.observations += [
            (journey.arrival, name, value)
            for name, value in journey.own_records.items()
            if not isinstance(value, str)
        ]
    if network.step_is_parallel.any():
        ledger.fork = _first_rows(ledger.rows["step"], network)
    return ledger
