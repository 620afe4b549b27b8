"""What a hospital is whatever its speeds and servers: its steps, flows, rules and norms, in arrays.

None of it changes during a search, so what is cached here is worked out once for all candidates.
`Network` adds the capacities.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from toolkit.model.arrivals import Appointments
from toolkit.model.attributes import PatientType
from toolkit.model.cycles import Cycle
from toolkit.model.diary import Diary
from toolkit.model.discharge import Discharge
from toolkit.model.distributions import Law
from toolkit.model.needs import Needs
from toolkit.model.norms import Norm
from toolkit.model.routes import Route
from toolkit.model.stations import StationSettings
from toolkit.model.timeframe import Timeframe
from toolkit.model.units import Units

NO_STATION = -1
NO_STEP = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure:
    """Arrays run over stations, or over all routes' steps laid end to end."""

    name: str
    units: Units
    stations: tuple[StationSettings, ...]
    routes: tuple[Route, ...]
    norms: tuple[Norm, ...]
    room: np.ndarray
    first_step: np.ndarray  # per route, and one past the end
    step_station: np.ndarray  # NO_STATION for a delay
    step_queue: np.ndarray  # a station has a queue for each priority
    queue_station: np.ndarray  # a station's queues come in order of urgency
    step_links: sparse.csr_array  # steps x steps: the share that goes from one to the other
    step_visits: np.ndarray  # how often one patient of the route takes the step, on average
    step_flow: np.ndarray  # patients per time unit
    step_moments: np.ndarray  # of the work: three rows
    step_impatience: np.ndarray  # 1 / mean patience, or 0
    load_variance: np.ndarray  # of the work that arrives, per time unit, in the long run
    visit_variance: np.ndarray  # the same of the number of visits, at stations with slots
    norm_stations: np.ndarray  # norms x stations: whether what happens there counts
    needs: Needs
    until: float  # see Timeframe
    daily_variation: Law | None  # of the factor on each day's rates
    caveats: tuple[str, ...]
    is_thinned: bool = False  # whether the flows already leave out who was lost earlier

    @property
    def station_names(self) -> list[str]:
        return [station.name for station in self.stations]

    @property
    def cycles(self) -> list[Cycle | Appointments | Diary | Discharge]:
        """Everything that repeats."""
        demand = (x for route in self.routes for x in (route.cycle, route.arrivals.appointments))
        supply = (x for s in self.stations for x in (s.roster, s.slots, s.discharge))
        return [cycle for cycle in (*supply, *demand) if cycle]

    def setting(self, key: str) -> np.ndarray:
        """Per station: whether it has that setting."""
        return np.array([bool(getattr(station, key)) for station in self.stations])

    @cached_property
    def is_unlimited(self) -> np.ndarray:
        return self.setting("is_unlimited")

    @cached_property
    def has_slots(self) -> np.ndarray:
        return self.setting("slots")

    @cached_property
    def has_ample_servers(self) -> np.ndarray:
        """Per station: whether no server limits it, so that `servers` are only for the engines."""
        return self.is_unlimited | self.has_slots

    @cached_property
    def has_discharge(self) -> np.ndarray:
        return self.setting("discharge")

    @cached_property
    def has_changes(self) -> np.ndarray:
        return self.setting("changes")

    @cached_property
    def has_speed_changes(self) -> np.ndarray:
        return np.array([any(change.speed for change in s.changes) for s in self.stations])

    @property
    def has_priorities(self) -> bool:
        return len(self.queue_station) > len(self.stations)

    @cached_property
    def has_rules(self) -> np.ndarray:
        """Per station: whether a visit there may do more than take a free server for its length."""
        keys = ("blocking", "turnover", "reserved", "preemptive", "breakdowns", "overtime")
        keeps = self.per_station(self.needs.keeps) > 0
        rules = [*map(self.setting, keys), self.has_discharge, keeps, self.needs.is_coupled]
        return np.any(rules, axis=0)

    @cached_property
    def nobody_waits(self) -> np.ndarray:
        """Per station: whether the model rules out a wait."""
        needs_team = self.per_station(self.needs.team.sum(axis=0)) > 0
        return self.is_unlimited & ~needs_team | (self.room == 0) & ~self.has_rules

    @property
    def overtime_feeds(self) -> tuple[np.ndarray, np.ndarray]:
        """The stations that work overtime, and whether each passes patients on to each other."""
        late, everyone = np.flatnonzero(self.setting("overtime")), np.arange(len(self.stations))
        feeds = np.array([self.after(everyone == at)[late] for at in late], bool)
        return late, feeds.reshape(len(late), len(late))

    @cached_property
    def may_make_room(self) -> np.ndarray:
        """Per station: whether its waiting room can empty while some in its queue cannot start."""
        kinds = {(n.stations, n.team, n.privileged) for n in self.needs.of_step if n}
        count = np.bincount([stations[0] for stations, *_ in kinds], minlength=len(self.room))
        return (self.room > 0) & np.isfinite(self.room) & ((count > 1) | (self.impatience > 0))

    @cached_property
    def step_reuse(self) -> np.ndarray:
        """The share of each step's visits that take place on a server which the patient holds."""
        steps = np.arange(len(self.step_station))
        held = self.needs.held[self.step_station, steps]
        return np.minimum(held, 1.0) * (self.step_station != NO_STATION)

    @property
    def claim_rate(self) -> np.ndarray:
        """How many of a station's servers are taken per time unit."""
        own = self.per_station(self.step_flow * (1 - self.step_reuse))
        return own + self.needs.new_in_team @ self.step_flow

    @cached_property
    def turnover(self) -> np.ndarray:
        return np.array([s.turnover.mean if s.turnover else 0.0 for s in self.stations])

    @cached_property
    def discharge_moments(self) -> np.ndarray:
        """Four rows, by station: moments 0 to 3 of the time from a visit's end to discharge."""
        at_once = np.array([1.0, 0.0, 0.0, 0.0])
        return np.transpose(
            [s.discharge.wait_moments if s.discharge else at_once for s in self.stations]
        )

    @cached_property
    def step_is_discharged(self) -> np.ndarray:
        """The share of each step's visits that a discharge follows.

        A server that is kept has one discharge, which counts with the visit that first takes it.
        """
        steps = np.arange(len(self.step_station))
        on_kept_server = np.minimum(self.needs.kept[self.step_station, steps], 1.0)
        return np.append(self.has_discharge, False)[self.step_station] * (1 - on_kept_server)

    @cached_property
    def step_discharge(self) -> np.ndarray:
        """The mean time that discharge hours add to each step."""
        return np.asarray(self.discharge_moments[1, self.step_station] * self.step_is_discharged)

    @cached_property
    def availability(self) -> np.ndarray:
        return np.array([s.breakdowns.availability if s.breakdowns else 1.0 for s in self.stations])

    @cached_property
    def reserved(self) -> np.ndarray:
        return np.array([station.reserved for station in self.stations])

    @property
    def fewest_servers(self) -> np.ndarray:
        """Enough for every team, beside those that are reserved for others."""
        fewest = np.maximum(self.reserved, 1)
        for need in set(filter(None, self.needs.of_step)):
            for at, count in ((need.stations[0], 1), *need.team):
                fewest[at] = max(
                    fewest[at], count + self.reserved[at] * (at not in need.privileged)
                )
        return fewest

    @cached_property
    def step_is_barred(self) -> np.ndarray:
        """Whether the step's patients may not use its station's reserved servers."""
        is_privileged = [not n or n.stations[0] in n.privileged for n in self.needs.of_step]
        return (self.reserved[self.step_station] > 0) & ~np.array(is_privileged)

    @cached_property
    def step_companions(self) -> np.ndarray:
        """With how many others a patient comes to the step, at the very start of the pathway."""
        shares = [(route.entry_shares, route.arrivals.companions) for route in self.routes]
        entering = np.concatenate([entry * others for entry, others in shares])
        at_station = [
            np.bincount(at + 1, entering[first : first + len(at)])[at + 1]
            for first, at in zip(
                self.first_step, np.split(self.step_station, self.first_step[1:-1]), strict=False
            )
        ]
        return np.concatenate(at_station) * (entering > 0) * (self.step_station != NO_STATION)

    @cached_property
    def step_has_alternatives(self) -> np.ndarray:
        return self.needs.alternatives.sum(axis=0) > 0

    @cached_property
    def is_pooled(self) -> np.ndarray:
        """Per station: whether it is one of several that can do some visit."""
        return (
            self.per_station(self.step_has_alternatives) + self.needs.alternatives.sum(axis=1) > 0
        )

    @cached_property
    def visit_rate(self) -> np.ndarray:
        """λ."""
        return self.per_station(self.step_flow)

    @cached_property
    def load(self) -> np.ndarray:
        """λ E[G]: the work that comes per time unit, at speed 1."""
        return self.per_station(self.step_load)

    @cached_property
    def open_share(self) -> np.ndarray:
        return np.array([s.roster.open_share if s.roster else 1.0 for s in self.stations])

    @cached_property
    def timeframe(self) -> Timeframe:
        return Timeframe.of(self.until, self.norms, {cycle.period for cycle in self.cycles})

    @property
    def period(self) -> float:
        return self.timeframe.period

    @property
    def deadline(self) -> float:
        return self.timeframe.deadline

    @cached_property
    def can_lose(self) -> np.ndarray:
        """Per station: whether patients may leave its queue unseen, if only to go another way."""
        return np.isfinite(self.room) | (self.per_station(self.step_impatience) > 0)

    @cached_property
    def step_otherwise(self) -> np.ndarray:
        """The step for those who are turned away or give up; NO_STEP if they are lost."""
        others = np.full(len(self.step_station), NO_STEP)
        for route, first in zip(self.routes, self.first_step, strict=False):
            for visit, target in route.otherwise.items():
                others[first + visit] = first + target
        return others

    @cached_property
    def step_is_tried_again(self) -> np.ndarray:
        """Whether all who miss the step come back to it, after delays alone."""
        is_tried_again = np.zeros(len(self.step_station), bool)
        for route, first in zip(self.routes, self.first_step, strict=False):
            for visit, step in route.otherwise.items():
                while self.step_station[first + step] == NO_STATION:
                    ways = route.drawn_links[step]
                    if len(ways) != 1 or ways[0][1] < 1:
                        break
                    step = ways[0][0]
                is_tried_again[first + visit] = step == visit
        return is_tried_again

    @cached_property
    def has_other_ways(self) -> np.ndarray:
        """Per station: whether some who leave its queue unseen go on to another step."""
        return self.per_station(self.step_can_be_missed & (self.step_otherwise != NO_STEP)) > 0

    @cached_property
    def loses_for_good(self) -> np.ndarray:
        """Per station: whether some who leave its queue unseen have nowhere else to go."""
        return self.per_station(self.step_can_be_missed & (self.step_otherwise == NO_STEP)) > 0

    @property
    def step_can_be_missed(self) -> np.ndarray:
        is_limited = np.append(np.isfinite(self.room), False)
        return np.asarray(is_limited[self.step_station] | (self.step_impatience > 0))

    @cached_property
    def impatience(self) -> np.ndarray:
        return ratio(self.per_station(self.step_flow * self.step_impatience), self.visit_rate)

    @property
    def has_backlog(self) -> bool:
        """Whether the model puts patients there at time 0, to wait or in a census."""
        return any(route.backlog or any(route.census.values()) for route in self.routes)

    @cached_property
    def census(self) -> np.ndarray:
        """Per station."""
        counts = [route.census.get(n, 0) for route in self.routes for n in range(len(route.steps))]
        return self.per_station(np.array(counts, float))

    @property
    def step_flow_without_losses(self) -> np.ndarray:
        return np.repeat([r.rate for r in self.routes], np.diff(self.first_step)) * self.step_visits

    @property
    def step_load(self) -> np.ndarray:
        return self.step_flow * self.step_moments[0]

    @property
    def has_long_visits(self) -> np.ndarray:
        """Per station: whether a visit's time has so long a tail that freak visits matter."""
        is_long = np.array([law.has_long_tail for route in self.routes for law in route.laws])
        return self.per_station(is_long * self.step_flow) > 0

    @property
    def components(self) -> tuple[type, ...]:
        """The user's own classes."""
        classes = [station.component for station in self.stations]
        classes += [cls for route in self.routes for cls in (route.component, route.patient)]
        return tuple(filter(None, classes))

    @property
    def is_custom(self) -> bool:
        return bool(self.components) or self.has_time_functions or self.has_own_norms

    @property
    def has_own_norms(self) -> bool:
        """Whether the user's code says who counts in a norm, or what."""
        return any(norm.recorded or norm.chooses for norm in self.norms)

    @property
    def step_types(self) -> list[PatientType]:
        """The type of patient in whose copy of a pathway each step lies."""
        return [route.type_at(n) for route in self.routes for n in range(len(route.steps))]

    @cached_property
    def step_is_parallel(self) -> np.ndarray:
        return np.array(
            [n in route.forks for route in self.routes for n in range(len(route.steps))]
        )

    @property
    def needs_salabim(self) -> bool:
        return self.is_custom or any(route.forks or route.has_way_back for route in self.routes)

    @property
    def has_time_functions(self) -> bool:
        return any(route.timed_by_function for route in self.routes)

    @property
    def is_work_uncertain(self) -> bool:
        """Whether only a run can tell how much work each station gets."""
        return self.is_custom or bool((self.can_lose | self.has_rules).any())

    @property
    def has_known_load(self) -> np.ndarray:
        """Per station: whether the model alone fixes the work that it does."""
        return ~(self.is_custom | self.can_lose | self.after(self.can_lose) | self.is_pooled)

    @property
    def in_norm(self) -> np.ndarray:
        return np.asarray(self.norm_stations.any(axis=0))

    def per_station(self, step_values: np.ndarray) -> np.ndarray:
        """Add up a value of each step by station, leaving out delays."""
        return np.bincount(self.step_station + 1, step_values, len(self.stations) + 1)[1:]

    def per_queue(self, step_values: np.ndarray) -> np.ndarray:
        return np.bincount(self.step_queue + 1, step_values, len(self.queue_station) + 1)[1:]

    def per_route(self, step_values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(step_values, self.first_step[:-1])

    def carried_on(self, amounts: np.ndarray) -> np.ndarray:
        """What reaches each step, if `amounts` leave the steps and follow the pathways on."""
        return _spread(self.step_links.T, amounts)

    def steps_after(self, steps: np.ndarray) -> np.ndarray:
        """Per step: whether some way leads to it from one of `steps`."""
        return _reached(self.step_links.T, steps)

    def after(self, stations: np.ndarray) -> np.ndarray:
        """Per station: whether some of its patients have been at one of `stations` before."""
        return self._reached_from(stations, self.step_links.T)

    def before(self, stations: np.ndarray) -> np.ndarray:
        """Per station: whether some of its patients go on to one of `stations`."""
        return self._reached_from(stations, self.step_links)

    def _reached_from(self, stations: np.ndarray, links: sparse.sparray) -> np.ndarray:
        is_taken = self.step_flow > 0
        is_there = np.append(stations, False)[self.step_station] & is_taken
        return self.per_station(_reached(links, is_there) & is_taken) > 0


def _reached(links: sparse.sparray, steps: np.ndarray) -> np.ndarray:
    """However small its share, a way counts: that of an `otherwise` is only a token."""
    is_reached = np.zeros(len(steps), bool)
    while (steps := (links @ (1.0 * steps) > 0) & ~is_reached).any():
        is_reached |= steps
    return is_reached


def _spread(links: sparse.sparray, amounts: np.ndarray) -> np.ndarray:
    system = sparse.csc_array(sparse.eye_array(len(amounts)) - links)
    return np.maximum(spsolve(system, links @ amounts), 0.0)


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> np.ndarray:
    """``top / bottom``, and `otherwise` where there is nothing to divide by."""
    result = np.full(np.broadcast(top, bottom).shape, otherwise)
    with np.errstate(over="ignore"):  # a formula's 1e-320 is as good as 0
        return np.divide(top, bottom, out=result, where=np.not_equal(bottom, 0))
