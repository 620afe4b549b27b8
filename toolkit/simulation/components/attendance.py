"""Where a patient stands: the step that they have reached, their turn, and the servers they hold.

Stations, servers and groups deal with this object, and leave the `Patient` to the user, whose
subclass is free to use any name. It keeps the record of each step, and sets the patient's clock.
"""

from __future__ import annotations

import bisect
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from toolkit.errors import ModelError
from toolkit.model.needs import Need
from toolkit.model.steps import Parallel, Step
from toolkit.simulation.clock import clock_offset
from toolkit.simulation.components.environment import NO_PLACE_CAME, PATIENCE_ENDS, VISIT_ENDS
from toolkit.simulation.demand.discharges import moment_of_discharge
from toolkit.simulation.ledger import (
    ASSISTING,
    AT_WORK,
    BEING_SEEN,
    BLOCKED,
    DONE,
    GAVE_UP,
    HELD,
    IN_QUEUE,
    INTERRUPTED,
    LOST,
    NO_PLACE,
    PAUSED,
    PREEMPTED,
    SKIPPED,
    UNDER_WAY,
    WORKING,
    StepRecord,
    wait_in_parallel,
)

if TYPE_CHECKING:
    from toolkit.simulation.components.drawn_ways import DrawnWays
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.pool import Pool
    from toolkit.simulation.components.router import Router
    from toolkit.simulation.components.server import Server
    from toolkit.simulation.components.waiting_room import WaitingRoom


class PendingDischarge(NamedTuple):
    """These sort in the order in which they take place."""

    moment: float
    order: int
    server: Server
    blocks: bool  # whether the server then stays blocked, until the next visit starts


class Attendance:
    patient: Patient
    is_lost = False
    has_given_up = False  # by `Patient.give_up`
    own_rank: Any = None  # once a hook has set it
    is_in_mid_visit = False  # as one of a census, at a station with slots
    lot = 0  # their chance at discharge: see `demand.discharges`
    drawn_ways: DrawnWays | None = None  # if their itinerary divides
    # In a Parallel, each visit has an attendance of its own: a branch of the whole.
    whole: Attendance | None = None
    branches: Sequence[Attendance] = ()
    # Of the present visit:
    need: Need
    room: WaitingRoom
    rank: float  # by which they queue
    ticket: int  # drawn on reaching the queue
    start_ticket: int  # drawn on starting
    work_left: float  # after pre-emption
    _first_speed: float  # the station's, when it started
    _interrupted_at: float

    def __init__(self, router: Router, number: int, itinerary: list[StepRecord]) -> None:
        self.router = router
        self.run = router.run
        self.env = router.run.env
        self.number = number
        self.arrival = self.reached = self.env.now()
        self.waited = 0.0
        self.has_left = False
        self.own_records: dict[str, float | str] = {}  # by `Patient.record`
        self.itinerary = itinerary
        self.at = -1  # the present step's place in the itinerary; of a Parallel, its last visit's
        self.record = itinerary[0]
        self._work: float | None = None  # of the present step, once it is known or set
        self.diversions: dict[int, set[int]] = {}  # the steps that were dropped, by from where
        self.pool: Pool | None = None  # where they queue, and then where they are seen
        self.places: list[Pool] = []  # that may do the present visit, its own first
        self.team: list[tuple[Pool, int]] = []
        self.servers: list[Server] = []  # that the patient holds, the latest first
        self.own_server: Server | None = None  # the one of those that does the visit
        self.discharges: list[PendingDischarge] = []
        self.is_at_the_door = False
        self._awaits_repair = False

    @property
    def step(self) -> Step | Parallel:
        steps = self.run.steps if self.whole else self.run.stated_steps
        return steps[self.record.step]

    @property
    def work(self) -> float:
        """A step's function is asked as late as possible, when hooks have described the patient."""
        if self._work is None:
            self._work = self.record.work = self.router.work_of(self)
        return self._work

    @work.setter
    def work(self, work: float) -> None:
        self._work = work

    def turn(self) -> tuple[float, int]:
        return self.rank, self.ticket

    def stated_rank(self) -> float:
        """The present visit's priority, or else the pathway's."""
        priority = getattr(self.step, "priority", None)
        return self.router.pathway.rank if priority is None else priority

    def rank_in_queue(self) -> float:
        rank = self.patient.rank
        if not isinstance(rank, (int, float, numbers.Real)):  # the first two are quick to check
            self.run.remark("A patient.rank that is not a number does not change their turn.")
            return self.stated_rank()
        if math.isnan(rank):
            raise ModelError(f"{self.patient.name()}: rank must be a number, not nan")
        return float(rank)

    def set_rank(self, rank: Any) -> None:
        whole = self.whole or self
        for attendance in (whole, *whole.branches):
            attendance.own_rank = rank
            attendance._follow_rank()

    def _follow_rank(self) -> None:
        """In the queue, they keep their ticket among those of the new rank."""
        rank = self.rank_in_queue()
        if not self.places or rank == self.rank:
            return
        self.rank = rank
        if self.record.state in IN_QUEUE:
            self.room.reorder(self)
        if self.record.state in (*IN_QUEUE, *BEING_SEEN):
            self.places[0].group.reconsider()

    # From step to step

    def reach_next_step(self) -> bool:
        if self.at + 1 == len(self.itinerary):
            return False
        self.at += 1
        self.record = record = self.itinerary[self.at]
        if self.at or self._work is None:  # a hook may have changed the first step's already
            if record.step in self.router.timed_by_function:
                self._work = None
                record.work = math.nan  # if they leave before it is asked
            else:
                self._work = record.work
        self.reached = self.env.now()
        if record.step in self.router.forks and not self.whole:
            self._fork()
            return True
        self.places = self.run.places[record.step]
        self.pool = self.places[0] if self.places else None
        self.team = self.run.teams[record.step]
        if need := self.run.spec.network.needs.of_step[record.step]:
            self.need = need
            self.room = self.places[0].room
            record.station = record.served_at = need.stations[0]
            self.rank = need.priority
        if self.run.watcher and not self.whole:
            self.run.watcher(self, False)
        return True

    def _fork(self) -> None:
        """Give each visit of a Parallel to a branch. The whole waits for them, as in a delay."""
        visits = self.itinerary[self.at : self.at + self.router.forks[self.record.step]]
        self.at += len(visits) - 1
        self.record = StepRecord(visits[-1].step, 0.0, math.inf, state=UNDER_WAY)
        self._work = 0.0
        self.places = []
        self.pool = None
        self.branches = [Attendance(self.router, self.number, [visit]) for visit in visits]
        for branch in self.branches:
            branch.whole = self
            branch.arrival = self.arrival
            branch.waited = self.waited
            branch.own_rank = self.own_rank
            self.run.branch_maker.make(branch)
        if self.run.watcher:
            self.run.watcher(self, False)

    def join(self) -> None:
        """End a Parallel, whose branches have all ended."""
        branches, self.branches = self.branches, ()
        self.record = branches[-1].record
        self.waited += wait_in_parallel([branch.record for branch in branches], self.env.now())
        self.has_given_up |= any(branch.has_given_up for branch in branches)
        if any(branch.is_lost for branch in branches):
            self._skip_the_rest()
        for branch in branches:
            self.run.branch_maker.take_back(branch.patient)

    def end_step(self) -> None:
        self.end_interruption()  # if activate() cut it short
        self.record.ended = self.env.now()
        if self._work is not None:
            self.record.work = self._work
        self.record.state = DONE

    def miss(self, outcome: int) -> None:
        """Do without the present visit, as LOST or GAVE_UP: take its `otherwise`, or go home."""
        self.record.started = self.env.now()
        self.waited += self.env.now() - self.record.reached
        if self.has_given_up or not self.router.has_other_way(self.record):
            self.break_off(outcome)
            return
        self.record.state = outcome
        self.record.ended = self.env.now()
        self.router.turn_aside(self)

    def break_off(self, outcome: int = GAVE_UP) -> None:
        """Leave at the present step, however far it has come."""
        self.record.state = outcome
        self.record.ended = self.env.now()
        self._skip_the_rest()

    def _skip_the_rest(self) -> None:
        self.is_lost = True
        for later in self.itinerary[self.at + 1 :]:
            later.ended = self.env.now()
            later.state = SKIPPED

    def leave_queue(self) -> None:
        """Stop waiting, unseen."""
        self.room.leave(self)
        self.miss(LOST if self.is_at_the_door else GAVE_UP)

    # Waiting

    def placement(self) -> Pool | None:
        """The station that can do the visit now, if its whole team is to be had.

        A server that the patient holds goes before a free one, and that before interrupting.
        """
        for pool, count in self.team:
            missing = count - len(self.held(pool))
            if missing > 0 and pool.obtainable(self) < missing:
                return None
        for pool in self.places if self.servers else ():
            if self.held(pool) and pool.speed:
                return pool
        for pool in self.places:
            if pool.available(self) > 0:
                return pool
        for pool in self.places:
            if pool.settings.preemptive and pool.obtainable(self) > 0:
                return pool
        return None

    def wait(self, state: int) -> None:
        """Until the patient is called, or their patience runs out."""
        record = self.record
        record.state = state
        self.is_at_the_door = False
        if record.patience == math.inf:
            self.patient.passivate(mode="waiting")
        else:
            deadline = self.env.just_after(record.reached, record.patience)
            self.patient.hold(till=deadline, mode="waiting", priority=PATIENCE_ENDS + self.number)

    def wait_at_the_door(self) -> None:
        """For a place that may yet come at this same moment."""
        self.record.state = NO_PLACE
        self.is_at_the_door = True
        until = self.env.just_after(self.env.now())
        self.patient.hold(till=until, mode="waiting", priority=NO_PLACE_CAME + self.number)

    # Being seen

    def be_seen(self, server: Server, duration: float) -> None:
        record = self.record
        now = self.env.now()
        if record.state == PREEMPTED:
            self._count_interruption()
        else:
            record.started = now
            self.waited += now - record.reached
        record.served_at = server.pool.index
        record.server = server.number
        record.state = UNDER_WAY
        self.own_server = server
        self._first_speed = server.pool.speed
        self.start_ticket = next(self.run.tickets)
        self.is_at_the_door = self._awaits_repair = False
        self.patient.hold(duration, mode="visit", priority=VISIT_ENDS + server.order)

    def ends_now(self) -> bool:
        """Whether a visit under way has ended but for rounding."""
        return self.patient.scheduled_time() <= self.env.just_after(self.env.now())

    def preempt(self) -> None:
        """Go back to the old turn in the queue. The servers need no turnover."""
        assert self.own_server
        pool = self.own_server.pool
        pool.busy -= 1
        speed = self._first_speed if pool.settings.changes else pool.speed
        self.work_left = self.patient.remaining_duration() * speed
        self.record.state = PREEMPTED
        self._interrupted_at = self.env.now()
        self.own_server = None
        self.patient.passivate(mode="pre-empted")
        for server in [server for server in self.servers if server.activity in AT_WORK]:
            if server.kept_for is None:
                server.release(needs_turnover=False)
            else:
                server.turn_to(HELD)
        self.room.enter(self)
        self.room.log_length()

    def follow_breakdowns(self) -> None:
        """A visit stands still for as long as any of its servers is down."""
        state = self.record.state
        if state not in BEING_SEEN or not self.own_server:
            return
        is_down = any(server.is_down for server in self.servers if server.activity in AT_WORK)
        if is_down and not self._awaits_repair and not (state == UNDER_WAY and self.ends_now()):
            self._awaits_repair = True
            self.patient.interrupt()
        elif self._awaits_repair and not is_down:
            self._awaits_repair = False
            self.patient.resume()

    def begin_interruption(self) -> None:
        if self.own_server and self.record.state == UNDER_WAY:
            self.record.state = INTERRUPTED
            self._interrupted_at = self.env.now()
            for server in self.servers:
                if server.activity in AT_WORK:
                    server.turn_to(PAUSED)

    def end_interruption(self) -> None:
        if self.own_server and self.record.state == INTERRUPTED:
            self._count_interruption()
            self.record.state = UNDER_WAY
            for server in self.servers:
                if server.activity == PAUSED:
                    server.turn_to(WORKING if server is self.own_server else ASSISTING)

    def _count_interruption(self) -> None:
        length = self.env.now() - self._interrupted_at
        self.record.interrupted += length
        self.waited += length

    # The servers that the patient holds

    def held(self, pool: Pool) -> list[Server]:
        return [server for server in self.servers if server.pool is pool]

    def blocked_server(self) -> Server | None:
        return next((server for server in self.servers if server.activity == BLOCKED), None)

    def settle(self) -> None:
        """At the end of a step, each of the patient's servers is kept or given up."""
        needs = self.run.spec.network.needs
        released = needs.releases[self.record.step]
        own = self.own_server
        self.own_server = None
        for server in self.servers[:]:
            is_theirs = server is own or server.kept_for is not None  # and no mere assistant
            if server is own and needs.keeps[self.record.step]:
                server.kept_for = self.places[0].index
            elif server.kept_for in released or server.pool.index in released:
                server.kept_for = None
            if server.kept_for is not None or server.activity == BLOCKED:
                continue
            blocks = server is own and server.pool.settings.blocking
            if is_theirs and self._must_await_discharge(server):
                self._book_discharge(server, blocks)
            elif blocks:
                server.turn_to(BLOCKED)
            else:
                server.release()

    def release_kept_servers(self) -> None:
        """At the end of a step that is no visit."""
        if self.servers:
            group = self.servers[0].pool.group
            self.settle()
            group.carry_on()

    def leave_servers(self, queued_at: Pool | None = None) -> None:
        """On going home. A server that they have kept until then follows its discharge hours."""
        pool = self.servers[0].pool if self.servers else queued_at
        for server in self.servers[:]:
            if server.kept_for is not None and self._must_await_discharge(server):
                self._book_discharge(server, blocks=False)
            else:
                server.release()
        if pool:
            pool.group.carry_on()

    # Discharge hours

    @property
    def awaits_discharge(self) -> bool:
        return any(each.discharges for each in (self, *self.branches))

    def _must_await_discharge(self, server: Server) -> bool:
        return bool(server.pool.settings.discharge) and not (self.is_lost or self.has_given_up)

    def _book_discharge(self, server: Server, blocks: bool) -> None:
        hours = server.pool.settings.discharge
        assert hours
        whole = self.whole or self
        offset = clock_offset(self.run.spec.start)
        moment, whole.lot = moment_of_discharge(
            hours, hours.chances, self.env.now(), offset, whole.lot
        )
        server.kept_for = None
        server.turn_to(BLOCKED)
        bisect.insort(self.discharges, PendingDischarge(moment, server.order, server, blocks))

    def discharge(self) -> None:
        """The first of their moments of discharge has come."""
        pending = self.discharges.pop(0)
        if not pending.blocks:
            pending.server.release()
        pending.server.pool.group.carry_on()
