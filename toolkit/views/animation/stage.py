"""A salabim run that is being watched. Watching reads the components and changes nothing."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from toolkit.model.hospital import Hospital, snapshot, with_growth
from toolkit.model.network import Network, ratio
from toolkit.progress import Progress
from toolkit.simulation.components import Patient
from toolkit.simulation.ledger import DONE, LOST, PLANNED, ROW, SKIPPED, WAITING
from toolkit.simulation.run import Course, RunSpec
from toolkit.simulation.salabim_engine import start_salabim
from toolkit.twin.twin import predicted
from toolkit.views.layout import OUTSIDE

TRAVEL_SECONDS = 0.7
_REACHED, _STARTED, _ENDED, _STEP, _STATION, _STATE = map(
    list(ROW.fields or ()).index, ("reached", "started", "ended", "step", "station", "state")
)


@dataclass(frozen=True)
class Move:
    """A patient's way along a road. It takes no time in the model, only on the screen."""

    patient: int
    pathway: int
    is_late: bool
    source: int
    target: int
    time: float


class Stage:
    def __init__(self, hospital: Hospital, spec: RunSpec, pace: float) -> None:
        self.hospital, self.spec, self.pace = hospital, spec, pace
        self.network: Network = spec.network
        self.predicted, self.busy = predicted(self.network)
        self.run = start_salabim(Course(spec))
        self.stations = list(self.run.stations.values())
        self.now = self._growth = 0.0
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
            node["servers"] = round(value)
            station._staff(round(value))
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
        return ratio(self._breaches, self.judged, np.nan)

    def is_late(self, patient: Patient) -> bool:
        return any(is_late for _, is_late in self._standing(patient))

    def _changed(self) -> None:
        self.network = snapshot(with_growth(self.hospital, self._growth))
        self.predicted, self.busy = predicted(self.network)
        self._restart_figures()

    def _restart_figures(self) -> None:
        self._waited, self._seen, self.lost = np.zeros((3, len(self.stations)))
        self._breaches, self.judged = np.zeros((2, len(self.network.norms)))

    def _see(self, patient: Patient, is_leaving: bool) -> None:
        now, source = self.run.env.now(), OUTSIDE
        if patient._rows:
            last = patient._rows[-1]
            if last[_STATE] > DONE:
                self.lost[last[_STATION]] += 1
            if last[_STATION] != OUTSIDE and last[_STATE] != LOST:
                self._seen[last[_STATION]] += 1
                self._waited[last[_STATION]] += last[_STARTED] - last[_REACHED]
            visited = (row[_STATION] for row in reversed(patient._rows))
            source = next((station for station in visited if station != OUTSIDE), OUTSIDE)
        if is_leaving:
            for index, is_late in self._standing(patient):
                self.judged[index] += 1
                self._breaches[index] += is_late
        target = OUTSIDE if is_leaving or not patient.station else patient.station._index
        is_on_screen = now >= self.spec.warmup - TRAVEL_SECONDS * self.pace
        if is_on_screen and (target != OUTSIDE or is_leaving and source != OUTSIDE):
            who = (patient.number, patient.pathway._index, self.is_late(patient))
            self.moves.append(Move(*who, source, target, now))

    def _standing(self, patient: Patient) -> list[tuple[int, bool]]:
        """For each norm that the patient has begun: whether its target is already past."""
        now, standing = max(self.now, self.run.env.now()), []
        rows = [row for row in patient._all_rows() if row[_STATE] not in (PLANNED, SKIPPED)]
        ahead = {step for step, *_ in patient._ahead}
        for index, norm, steps in self._norms_of_route[patient.pathway._index]:
            if patient.is_lost and (patient._step in steps or ahead & steps):
                standing.append((index, True))
                continue
            if not (counted := [row for row in rows if row[_STEP] in steps]):
                continue
            if norm.elapsed:
                is_over = counted[-1][_STATE] == DONE and not ahead & steps
                total = (counted[-1][_ENDED] if is_over else now) - counted[0][_REACHED]
            else:
                total = sum(
                    (now if row[_STATE] == WAITING else row[_STARTED]) - row[_REACHED]
                    for row in counted
                )
            standing.append((index, total >= norm.within))
        return standing
