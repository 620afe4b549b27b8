"""A salabim run that is being watched. Watching reads the components and changes nothing."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from toolkit.model.hospital import Hospital, snapshot, with_growth
from toolkit.model.network import Network, ratio
from toolkit.progress import Progress
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.engine import SalabimRun
from toolkit.simulation.components.recording import own_total
from toolkit.simulation.ledger import (
    DONE,
    GAVE_UP,
    LOST,
    NOT_COUNTED,
    NOT_RECORDED,
    PLANNED,
    QUEUEING,
    SKIPPED,
    StepRecord,
    wait_in_parallel,
)
from toolkit.simulation.observed import Observed
from toolkit.simulation.pilots import as_known
from toolkit.simulation.run import RunControl, RunSpec
from toolkit.twin.twin import predicted
from toolkit.views.animation.markers import Markers
from toolkit.views.animation.scenery import usual_servers
from toolkit.views.layout import OUTSIDE

TRAVEL_SECONDS = 0.7


@dataclass(frozen=True)
class Move:
    """A patient's way along a road. It takes no time in the model, only on the screen."""

    patient: int
    kind: int  # of their marker
    is_late: bool
    source: int
    target: int
    time: float


class Stage:
    def __init__(
        self, hospital: Hospital, spec: RunSpec, pace: float, markers: Markers, seen: Observed
    ) -> None:
        self.hospital = hospital
        self.spec = spec
        self.pace = pace
        self.markers = markers
        self._piloted = seen
        self.network: Network = spec.network
        self._predict()
        self.run = SalabimRun(RunControl(spec))
        self.stations = list(self.run.stations.values())
        self.usual_servers: list[int] = usual_servers(self.network).tolist()
        self.now = self._growth = 0.0
        self.on_move: Callable[[Move, Attendance], None] | None = None
        self.moves: deque[Move] = deque(maxlen=600)
        network = self.network
        self._norms_of_route = [
            [
                (index, norm, {int(first) + step for step in norm.steps[route]})
                for index, norm in enumerate(network.norms)
                if route in norm.steps
            ]
            for route, first in enumerate(network.first_step[:-1])
        ]
        self._restart_figures()

    def warm_up(self, progress: Progress) -> None:
        """The second half of the warm-up fills the figures, so that they start out meaningful."""
        for share in np.linspace(0, 1, 41):
            self.advance(share * self.spec.warmup)
            if share == 0.5:
                self.run.watcher = self._see
            progress.show("warming up", share)

    def advance(self, until: float) -> None:
        self.run.advance(until)
        self.now = until
        while self.moves and self.moves[0].time <= until - TRAVEL_SECONDS * self.pace:
            self.moves.popleft()

    def slides_servers(self, index: int) -> bool:
        return self.network.stations[index].plan == "servers" and index not in self.network.rosters

    def set_capacity(self, index: int, value: float) -> None:
        station, node = self.stations[index], self.hospital.graph.nodes[self.stations[index].name()]
        if self.slides_servers(index):
            node["servers"] = station.servers = round(value)
        else:
            node["speed"] = station.speed = value
        self._changed()

    def set_demand(self, factor: float) -> None:
        self._growth = factor - 1
        self._changed()
        self.run.change_demand(self.network, self.now)

    @property
    def mean_wait(self) -> np.ndarray:
        return ratio(self._waited, self._seen, np.nan)

    @property
    def breach(self) -> np.ndarray:
        """Per norm: the figure of those who have left, or of a list as it stands now."""
        return ratio(*self._with_lists(), np.nan)

    @property
    def judged(self) -> np.ndarray:
        """Per norm: how many patients make up that figure."""
        return self._with_lists()[1]

    def is_late(self, patient: Attendance) -> bool:
        norms = self.network.norms
        standing = self._standing(patient) + self._on_lists(patient)
        return any(miss and not norms[n].is_of_mean for n, miss in standing)

    def _with_lists(self) -> tuple[np.ndarray, np.ndarray]:
        breaches = self._breaches.copy()
        judged = self._judged.copy()
        if any(norm.is_of_list for norm in self.network.norms):
            for patient in self.run.present.values():
                for index, miss in self._on_lists(patient):
                    judged[index] += 1
                    breaches[index] += miss
        return breaches, judged

    def _on_lists(self, patient: Attendance) -> list[tuple[int, float]]:
        """For each list that the patient is on: whether they are over its target, or their wait.

        A norm's function chooses patients only when they leave, so its list cannot be shown.
        """
        now = max(self.now, self.run.env.now())
        standing: list[tuple[int, float]] = []
        for index, norm, steps in self._norms_of_route[patient.router.index]:
            if not norm.is_of_list or norm.chooses or patient.is_lost:
                continue
            counted = [row for row in patient.itinerary if row.step in steps]
            reached = [row.reached for row in counted if row.state not in (PLANNED, SKIPPED)]
            if reached and any(row.state in (PLANNED, *QUEUEING) for row in counted):
                waited = now - min(reached) + self._waited_before(patient, counted)
                standing.append((index, waited if norm.is_of_mean else waited >= norm.within))
        return standing

    def _changed(self) -> None:
        changed = snapshot(with_growth(self.hospital, self._growth))
        self.network = as_known(changed, self.network)
        self._predict()
        self._restart_figures()

    def _predict(self) -> None:
        self.predicted, self.busy = predicted(self.network.slowed(self._piloted.queue_factor))
        if self.network.is_custom:
            self.busy = predicted(self.network.slowed(self._piloted.work_factor))[1]

    def _restart_figures(self) -> None:
        self._waited, self._seen, self.lost = np.zeros((3, len(self.stations)))
        self._breaches, self._judged = np.zeros((2, len(self.network.norms)))

    def _see(self, patient: Attendance, is_leaving: bool) -> None:
        steps = _by_step(patient, patient.itinerary[: patient.at + 1])
        reached = [] if is_leaving else steps.pop()
        for visit in steps[-1] if steps else ():
            self._count(visit, self._waited_before(patient, [visit]))
        if is_leaving:
            for index, miss in self._standing(patient):
                self._judged[index] += 1
                self._breaches[index] += miss
        now = self.run.env.now()
        if now < self.spec.warmup - TRAVEL_SECONDS * self.pace:
            return
        visited = (self._stations_of(step) for step in reversed(steps))
        sources = next(filter(None, visited), [OUTSIDE])
        targets = [OUTSIDE] if is_leaving else self._stations_of(reached)
        for source, target in itertools.product(sources, targets):
            if (source, target) != (OUTSIDE, OUTSIDE):
                who = (patient.number, self.markers.kind_of(patient), self.is_late(patient))
                self.moves.append(move := Move(*who, source, target, now))
                if self.on_move:
                    self.on_move(move, patient)

    def _stations_of(self, step: list[StepRecord]) -> list[int]:
        stations = (int(self.network.step_station[row.step]) for row in step)
        return [station for station in stations if station != OUTSIDE]

    def _count(self, visit: StepRecord, waited_before: float) -> None:
        if visit.station == OUTSIDE:
            return
        if visit.state in (LOST, GAVE_UP):
            self.lost[visit.station] += 1
        if visit.state != LOST:
            self._seen[visit.station] += 1
            wait = waited_before + visit.started - visit.reached + visit.interrupted
            self._waited[visit.station] += wait

    def _standing(self, patient: Attendance) -> list[tuple[int, float]]:
        """For each norm that the patient has begun: whether it is missed, or else the total."""
        now, standing = max(self.now, self.run.env.now()), list[tuple[int, float]]()
        rows = [row for row in patient.itinerary if row.state not in (PLANNED, SKIPPED)]
        unfinished = _unfinished_steps(patient)
        for index, norm, steps in self._norms_of_route[patient.router.index]:
            if norm.is_of_list:
                continue
            if norm.during and not norm.during[0] <= patient.arrival < norm.during[1]:
                continue
            own = own_total(patient, norm)
            if own == NOT_COUNTED or norm.chooses and not patient.has_left:
                continue
            if own != NOT_RECORDED:
                standing.append((index, own if norm.is_of_mean else own >= norm.within))
                continue
            if norm.is_of_overflow:
                if steps & {row.step for row in patient.itinerary}:
                    moved = (row.served_at != row.station for row in rows if row.step in steps)
                    standing.append((index, any(moved)))
                continue
            if patient.is_lost and not norm.is_of_mean and unfinished & steps:
                standing.append((index, True))
                continue
            if norm.recorded or not (counted := [row for row in rows if row.step in steps]):
                continue
            if norm.elapsed:
                ended = now if unfinished & steps else max(row.ended for row in counted)
                if norm.is_of_stay and patient.itinerary[-1].step in steps:
                    ended = now
                elif norm.is_of_stay:
                    ended = max(ended, _last_release(patient, counted, now))
                total = ended - counted[0].reached
            else:
                total = sum(wait_in_parallel(step, now) for step in _by_step(patient, counted))
            total += self._waited_before(patient, counted)
            standing.append((index, total if norm.is_of_mean else total >= norm.within))
        return standing

    def _waited_before(self, patient: Attendance, rows: list[StepRecord]) -> float:
        """What one of the backlog had waited at time 0 belongs to their first step."""
        waited = self.run.control.waited_before(patient.number)
        if waited and any(row is rows[0] for row in _by_step(patient, patient.itinerary)[0]):
            return waited
        return 0.0


def _unfinished_steps(patient: Attendance) -> set[int]:
    """A visit that the patient missed is finished, if they went on another way."""
    steps = _by_step(patient, patient.itinerary)
    unfinished = set()
    for rows, following in itertools.zip_longest(steps, steps[1:]):
        went_on = rows[0].state in (LOST, GAVE_UP) and following and following[0].state != SKIPPED
        unfinished |= {row.step for row in rows if row.state != DONE and not went_on}
    return unfinished


def _last_release(patient: Attendance, rows: list[StepRecord], now: float) -> float:
    """When the server of the last visit among `rows` was given up, or else `now`."""
    steps = _by_step(patient, [row for row in rows if row.station != OUTSIDE and row.state == DONE])
    done = steps[-1] if steps else []
    moments = [row.released if row.released >= row.ended else now for row in done]
    return max(moments, default=-np.inf)


def _by_step(patient: Attendance, rows: list[StepRecord]) -> list[list[StepRecord]]:
    """A list for each step, which is longer than one only for the visits of a Parallel."""
    route, first = patient.router.route, patient.router.first_step
    steps: list[list[StepRecord]] = []
    for row in rows:
        earlier = range(first + route.together(row.step - first)[0], row.step)
        if steps and steps[-1][-1].step in earlier:
            steps[-1].append(row)
        else:
            steps.append([row])
    return steps
