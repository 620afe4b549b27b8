"""The patients who are there at time 0: a census in mid-visit, and backlogs that wait.

They form one line, in the order in which they enter the hospital. `itineraries` merges that line
with the arrivals, and draws their steps as anyone's. Their first step is then changed to what is
left of it, so that to an engine they are patients like all others.

The census enters a hair before 0: it has its servers before the backlog comes, and is not measured.
The backlogs enter at 0, and the time that they had waited is put back when they are tallied.
"""

from __future__ import annotations

import bisect
import math

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.distributions import constant
from toolkit.model.network import NO_STATION, Network
from toolkit.model.routes import Route
from toolkit.simulation.demand.pool import Source
from toolkit.simulation.demand.remainders import residual_times, times_beyond
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.jit import record
from toolkit.simulation.ledger import LOST, OVER, Ledger

AT_THE_ENTRY = -1
ENTRANT = record(
    ("arrival", "f8"),
    ("waited", "f8"),  # in a backlog
    ("work_left", "f8"),  # in a census
    ("number", "i8"),  # once they have been drawn
    ("row", "i8"),  # their first, in the block in which they were drawn
    ("pathway", "i4"),
    ("step", "i4"),  # at which they begin, counted through all pathways, or AT_THE_ENTRY
    ("ahead_of", "i4"),  # they go before those who arrive with them, from this pathway on
)
_NOT_DRAWN = np.iinfo(np.int64).max
# As a share of the lead-in. It is far more than the engines' ROUNDING, and far less than matters.
_HAIR = 2.0**-30


def census_time(lead_in: float) -> float:
    """When a census enters. It is a power of two, which the engines' clocks can hold exactly."""
    return -_HAIR * 2.0 ** math.ceil(math.log2(max(lead_in, 1.0)))


class TodaysPatients:
    """Those of one run, whose clock starts at `start`. Without a `start` there are none."""

    def __init__(self, network: Network, seed: Seed, start: float | None) -> None:
        self._network = network
        self._seed = seed
        self._patience_streams: dict[int, np.random.Generator] = {}
        self._census_time = census_time(-(start or 0.0))
        self.line = np.zeros(0, ENTRANT)
        if start is not None and network.has_backlog:
            self.line = np.concatenate([self._census(start), self._backlogs()], dtype=ENTRANT)
            self.line["number"] = _NOT_DRAWN
        self._has_a_past = bool(self.line["waited"].any() or self.line["arrival"].any())

    def waited_before(self, number: int) -> float:
        """For how long the patient with that number had waited at time 0."""
        numbers = self.line["number"]
        place = bisect.bisect_left(numbers, number)
        is_todays = place < len(numbers) and numbers[place] == number
        return float(self.line["waited"][place]) if is_todays else 0.0

    def shorten_first_steps(self, drawn: np.ndarray, rows: np.ndarray) -> None:
        """Leave what is left of their work or patience. `drawn` is a part of the line."""
        if not (self._has_a_past and len(drawn)):
            return
        census = drawn[drawn["step"] != AT_THE_ENTRY]
        rows["work"][census["row"]] = census["work_left"] + self._work_before_today(census)
        rows["patience"][census["row"]] = np.inf
        waiting = drawn[drawn["waited"] > 0]
        first_steps = rows["step"][waiting["row"]]
        for step in np.unique(first_steps).tolist():
            self._shorten_patience(waiting[first_steps == step], step, rows)

    def backdate(self, ledger: Ledger, at_end: bool) -> None:
        """Write their past into the rows of those who are about to be tallied.

        An engine no longer reads those. To do it twice does no harm.
        """
        if not self._has_a_past:
            return
        places, entrants = self._among(ledger, at_end)
        firsts = ledger.patients["first"][places].astype(np.int64)
        has_waited = entrants["waited"] > 0
        _set_reached(ledger, firsts[has_waited], -entrants["waited"][has_waited])
        is_in_census = entrants["step"] != AT_THE_ENTRY
        is_lost = is_in_census & (ledger.rows["state"][firsts] == LOST)
        for at in np.unique(ledger.rows["station"][firsts[is_lost]]).tolist():
            fate = "go another way" if self._network.has_other_ways[at] else "are left out"
            ledger.remarks.add(
                f"Station {self._network.stations[at].name!r} had no room for all of its census, "
                f"so some of those patients {fate}."
            )
        is_early = is_in_census & ~is_lost & (entrants["arrival"] < self._census_time)
        ledger.patients["arrival"][places[is_early]] = self._census_time
        ledger.rows["reached"][firsts[is_early]] = self._census_time
        ledger.rows["started"][firsts[is_early]] = self._census_time
        ledger.rows["work"][firsts[is_early]] = entrants["work_left"][is_early]

    def _census(self, start: float) -> np.ndarray:
        groups = [np.zeros(0, ENTRANT)]
        for pathway, route in enumerate(self._network.routes):
            for index, count in sorted(route.census.items()):
                if count and index in route.timed_by_function:
                    raise ModelError(
                        f"{route.places[index]}: a census needs a distribution of the time, to "
                        "know what is left of it, and not a function"
                    )
                step = self._network.first_step[pathway] + index
                stream = self._seed.stream(route.name, index, "census")
                group = np.zeros(count, ENTRANT)
                group["pathway"] = pathway
                group["step"] = step
                group["work_left"] = residual_times(route.laws[index], stream, count)
                is_early = start < self._census_time and _must_enter_early(self._network, step)
                group["arrival"] = start if is_early else self._census_time
                groups.append(group)
        census = np.concatenate(groups, dtype=ENTRANT)
        return census[np.argsort(census["arrival"], kind="stable")]

    def _backlogs(self) -> np.ndarray:
        """Longest waiting first. Lists that tie take turns, in proportion to their lengths."""
        routes = self._network.routes
        pathways = np.repeat(np.arange(len(routes)), [route.backlog for route in routes])
        line = np.zeros(len(pathways), ENTRANT)
        if not len(line):
            return line
        lists = [np.sort(self._waits(route)) for route in routes if route.backlog]
        waited = np.concatenate(lists)
        order = np.lexsort((np.concatenate([_turns(waits) for waits in lists]), -waited))
        line["pathway"] = pathways[order]
        line["waited"] = waited[order]
        line["step"] = AT_THE_ENTRY
        line["ahead_of"] = 0 if waited.any() else pathways[0]
        return line

    def _waits(self, route: Route) -> np.ndarray:
        source = Source.of(route.waited or constant(0), self._seed, route.name, "waited")
        return source.draw(route.backlog + -route.backlog % source.chunk)[: route.backlog]

    def _work_before_today(self, census: np.ndarray) -> np.ndarray:
        speeds = self._network.speed[self._network.step_station[census["step"]]]
        return (self._census_time - census["arrival"]) * speeds

    def _shorten_patience(self, waiting: np.ndarray, step: int, rows: np.ndarray) -> None:
        """All of `waiting` begin at that step, or with it in a Parallel."""
        pathway = waiting["pathway"][0]
        route = self._network.routes[pathway]
        first = step - int(self._network.first_step[pathway])
        for offset, index in enumerate(route.together(first)):
            if (law := route.patience[index]) is None:
                continue
            streams = self._patience_streams
            if step + offset not in streams:
                streams[step + offset] = self._seed.stream(route.name, index, "patience left")
            own = waiting["row"] + offset
            drawn = rows["patience"][own]
            left = times_beyond(law, waiting["waited"], drawn, streams[step + offset])
            rows["patience"][own] = left

    def _among(self, ledger: Ledger, at_end: bool) -> tuple[np.ndarray, np.ndarray]:
        """Those who are to be tallied: their places in `ledger`, and their part of the line."""
        patients = ledger.patients[: ledger.patient_count]
        patients = patients[: bisect.bisect_right(patients["arrival"], 0.0)]
        if not len(patients):
            return np.zeros(0, int), self.line[:0]
        in_line = np.searchsorted(self.line["number"], patients["number"])
        entrants = self.line[in_line.clip(max=len(self.line) - 1)]
        has_left = np.isin(ledger.rows["state"][patients["first"] + patients["count"] - 1], OVER)
        places = np.flatnonzero((entrants["number"] == patients["number"]) & (has_left | at_end))
        return places, entrants[places]


def _turns(ascending: np.ndarray) -> np.ndarray:
    """For each, the middle of their share of those who have waited exactly as long."""
    first = np.searchsorted(ascending, ascending, "left")
    tied = np.searchsorted(ascending, ascending, "right") - first
    return (np.arange(len(ascending)) - first + 0.5) / tied


def _set_reached(ledger: Ledger, firsts: np.ndarray, times: np.ndarray) -> None:
    """Of the rows `firsts`, and of all others of the Parallels that they begin."""
    ledger.rows["reached"][firsts] = times
    if len(ledger.fork) and len(firsts):
        parallel = np.flatnonzero(np.isin(ledger.fork, firsts))
        ledger.rows["reached"][parallel] = ledger.rows["reached"][ledger.fork[parallel]]


def _must_enter_early(network: Network, step: int) -> bool:
    """Whether a census takes its servers as the clock starts, and keeps them until today.

    It must where others could fill the station in the lead-in, and it would be turned away. It can
    if it starts at once, nothing changes the length of its visit, and nobody piles up behind it.
    """
    at = network.step_station[step]
    if at == NO_STATION or network.is_custom or network.room[at] >= network.census[at]:
        return False
    station = network.stations[at]
    is_here = network.step_station == at
    fills_up = np.array([not route.starts_today for route in network.routes])
    is_shared = network.per_route(network.step_visits * is_here)[fills_up].any()
    needs = network.needs
    is_in_team = needs.team[:, [step]].sum() or needs.team[[at]].sum()
    starts_at_once = network.census[at] <= network.servers[at] - station.reserved and not is_in_team
    has_changed = any(change.start < 0 for change in station.changes)
    is_steady = not (station.roster or station.breakdowns or station.preemptive or has_changed)
    holds_others_up = (needs.blocked @ is_here).any()
    return bool(is_shared and starts_at_once and is_steady and not holds_others_up)
