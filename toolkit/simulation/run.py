"""One run: what to simulate, and what both engines ask and report along the way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError, UnstableError
from toolkit.model import checks
from toolkit.model.cycles import whole_periods
from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.demand.itineraries import Demand, Seed
from toolkit.simulation.demand.today import census_time
from toolkit.simulation.ledger import Ledger
from toolkit.simulation.records import kept_rows
from toolkit.simulation.statistics.by_attribute import TypeTallier
from toolkit.simulation.statistics.details import DetailGatherer
from toolkit.simulation.statistics.growth import GrowthWatch
from toolkit.simulation.statistics.reference_queues import ReferenceQueues
from toolkit.simulation.statistics.tallies import Tallier, Tallies
from toolkit.simulation.statistics.timeline import Timeline
from toolkit.twin.lags import longest_journey
from toolkit.twin.losses import thinned
from toolkit.twin.stability import starves

ENGINES = ("compiled", "salabim")
BATCHES = 32
MOST_RECORDS = 20_000_000
MOST_PRESENT = {"compiled": 5_000_000, "salabim": 200_000}
# A block's rows fit in a core's own cache.
BLOCK_ROWS = 16_384
_FEWEST_BLOCKS = 32  # so that a run stops soon after its end, and growth can be seen
_BLOCKS_IN_FUTURE = 4  # of which a plan runs thousands, and a block costs as much as 1,000 steps
# The compiled engine is so much slower with rules. A visit then costs about the root of the number
# of stations that are dispatched together, from groups of this size on.
_PACE_WITH_RULES = 0.2
_SMALL_GROUP = 6
_LARGEST_BLOCK = 4_000_000  # rows, of 64 bytes
# However short a run is, it waits this many steps for its last patients.
_OVERRUN_STEPS = 500_000

Report = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class RunSpec:
    """A task that can be sent to any worker. It alone decides the result."""

    network: Network
    engine: str
    seed: Seed
    warmup: float
    horizon: float
    batches: int = 1
    records: bool = False
    timeline: bool = False  # whether to keep the queues over time
    references: bool = False  # whether to keep reference queues, as control variates
    seeks_steady_state: bool = False  # if so, a queue that grows without end stops it
    stops_at_horizon: bool = False  # whether it ends there, and leaves out what is unfinished
    details: bool = False  # whether to gather percentiles, and figures by pathway and by time
    lead_in: float = 0.0  # for so long before time 0 the hospital fills, with nobody measured

    @property
    def start(self) -> float:
        """When the clock starts, with the hospital empty. A census enters just before time 0."""
        has_census = any(any(route.census.values()) for route in self.network.routes)
        return min(0.0 - self.lead_in, census_time(self.lead_in) if has_census else 0.0)

    @property
    def length(self) -> float:
        """From the start of the clock to the end of the horizon."""
        return self.end - self.start

    @property
    def end(self) -> float:
        return self.warmup + self.horizon

    @property
    def stop(self) -> float:
        """The last moment at which anything may happen."""
        return self.end if self.stops_at_horizon else np.inf

    @property
    def steps(self) -> float:
        """About how many steps the run takes, shift changes included."""
        network = self.network
        changes = sum(len(roster.starts) / roster.period for roster in network.rosters.values())
        steps = (network.step_flow.sum() + changes) * self.length
        for route in network.routes:
            if route.starts_today:  # a census is taken to have a whole journey ahead
                present = route.backlog + sum(route.census.values())
                steps += (present - route.rate * self.lead_in) * route.visits.sum()
        return float(steps)

    @property
    def pace(self) -> float:
        """The share of its engine's budgets, which are in steps, that such a run can afford."""
        is_slower = self.network.has_rules | self.network.has_slots | self.network.has_other_ways
        if self.engine != "compiled" or not is_slower.any():
            return 1.0
        largest_group = np.bincount(self.network.needs.group).max()
        return _PACE_WITH_RULES * float(np.sqrt(min(_SMALL_GROUP / largest_group, 1)))

    def in_whole_periods(self) -> RunSpec:
        """Lengthened so that every hour of a roster or a cycle weighs the same in each batch."""
        period = self.network.period
        if not period:
            return self
        horizon = max(whole_periods(self.horizon, period), min(self.batches, 8) * period)
        batches = self.batches
        while batches > horizon / period + 0.5:
            batches //= 2
        return replace(
            self, warmup=whole_periods(self.warmup, period), horizon=horizon, batches=batches
        )


def chosen_engine(network: Network, engine: Any) -> str:
    if engine is not None:
        checks.known(engine, ENGINES, "engine", "engine")
    return "salabim" if network.needs_salabim else engine or "compiled"


class RunControl:
    """Hands an engine its patients, takes their times, and says when to stop.

    A run goes on past its horizon, with arrivals, until every measured patient has left: to cut
    off those who wait longest would flatter the result.
    """

    def __init__(self, spec: RunSpec, report: Report | None = None) -> None:
        self.spec = spec
        self._report = report
        self._start = spec.start
        self._demand = Demand(spec.network, spec.seed, spec.length, spec.start)
        self.today = self._demand.today
        self._tallier = Tallier(
            spec.network,
            spec.warmup,
            spec.horizon,
            spec.batches,
            spec.stops_at_horizon,
            spec.details,
        )
        self._details = None
        if spec.details:
            self._details = DetailGatherer(spec.network, self._tallier.edges, spec.stops_at_horizon)
        self._types = None
        if spec.details and any(route.types[0].values for route in spec.network.routes):
            self._types = TypeTallier(spec.network, self._tallier.edges)
            self._tallier.tallies.types.append(self._types.sums)
        self._timeline = Timeline(spec.network, spec.end) if spec.timeline else None
        spans = self._tallier.tallies.spans
        self._references = ReferenceQueues(spec.network, spans) if spec.references else None
        self._records: list[np.ndarray] = []
        self._own_records: dict[int, dict[str, float | str]] = {}
        self._readings_due = self._tallier.edges.tolist()[::-1]
        self._readings: list[np.ndarray] = []
        self._growth = GrowthWatch(spec.network) if spec.network.is_work_uncertain else None
        is_short_future = spec.engine == "compiled" and spec.network.timeframe.is_dated
        blocks = _BLOCKS_IN_FUTURE if is_short_future else _FEWEST_BLOCKS
        self._block = int(np.clip(spec.steps / blocks, 32, BLOCK_ROWS))
        network = spec.network
        self._steps_per_patient = network.per_route(network.step_visits).max()
        _refuse_crowd(spec)
        longest = longest_journey(network)
        overrun = spec.length + longest + _OVERRUN_STEPS * spec.length / spec.steps
        if starves(network):  # waiting for them would only let the crowd grow
            overrun = min(overrun, 10 * network.utilisation.max() * spec.length + longest)
        self._gives_up_at = min(spec.end + overrun, spec.stop)

    def draw(self, ledger: Ledger, present: int) -> None:
        # Those present are carried over at each block, so a crowd calls for larger blocks.
        known, rows = ledger.patient_count, max(self._block, 4 * present)
        if self._growth:  # which has to look often
            rows = max(self._block, present)
        elif rows > BLOCK_ROWS:  # the cache is outgrown anyway
            rows = max(rows, min(4 * rows, 16 * BLOCK_ROWS))
        if present > BLOCK_ROWS:  # those who stay longest have twice the usual number of steps
            rows = max(rows, min(int(2 * present * self._steps_per_patient), _LARGEST_BLOCK))
        self._demand.draw(ledger, rows)
        if self._references:
            self._references.add(ledger, known)

    def change_demand(self, network: Network, now: float) -> None:
        """From `now` on, patients arrive as in `network`, which has the same steps."""
        seed = self.spec.seed.child(repr(now))
        self._demand = Demand(network, seed, self.spec.length, now, earlier=self._demand)

    def waited_before(self, number: int) -> float:
        """For how long a patient who has been drawn had waited at time 0: 0 unless in a backlog."""
        return self.today.waited_before(number)

    def pause_after(self, now: float) -> float:
        """When nobody more will come: the time at which to see whether the run is over."""
        return max(2 * now, self.spec.end)

    @property
    def next_reading(self) -> float:
        """When the servers' totals are next to be read, before anything happens at that time."""
        return self._readings_due[-1] if self._readings_due else np.inf

    def read_servers(self, totals: np.ndarray) -> None:
        self._readings_due.pop()
        self._readings.append(totals)

    def note_changes(self, changes: np.ndarray) -> None:
        """Take over an engine's log of CHANGEs, which it keeps if details are wanted."""
        if self._details:
            self._details.note_changes(changes)

    def tally(self, ledger: Ledger, now: float, at_end: bool = False) -> None:
        self.today.backdate(ledger, at_end)
        self._tallier.add(ledger, now, at_end)
        if self._details:
            self._details.add(ledger, now, at_end)
        if self._types:
            self._types.add(ledger)
        if self._timeline:
            self._timeline.add(ledger, at_end)
        if self.spec.records:
            self._records.append(kept_rows(ledger, self.spec.warmup, self.spec.end, at_end))
            self._own_records |= ledger.own_records

    def finish(self, present: Ledger, now: float, caught_up: np.ndarray) -> None:
        self.tally(present, now, at_end=True)
        if self._details:
            self._tallier.tallies.details = self._details.until(now)
        if self._timeline:
            self._tallier.tallies.timelines.append((self._timeline.waiting(), caught_up.copy()))

    def is_over(
        self,
        now: float,
        oldest_arrival: float,
        present: int,
        waiting: Callable[[], np.ndarray] | None = None,
    ) -> bool:
        """`waiting` gives each station's queue."""
        if self._growth and waiting and (at := self._growth.runaway(now, waiting())) is not None:
            self._tallier.tallies.runaways.append(at)
            self._growth = None
            if self.spec.seeks_steady_state:
                return True
        if self._report:
            self._report(min((now - self._start) / (self.spec.end - self._start), 1.0))
        if present > MOST_PRESENT[self.spec.engine]:
            if now >= self.spec.end:
                return True
            raise UnstableError(
                f"at time {now:,.6g} over {MOST_PRESENT[self.spec.engine]:,} patients are in the "
                f"hospital at once, the limit of the {self.spec.engine} engine: shorten the "
                "horizon or add capacity"
            )
        return oldest_arrival >= self.spec.end or now >= self._gives_up_at

    def result(self) -> Tallies:
        tallies = self._tallier.tallies
        if self._readings:  # a run that was stopped has not had them all
            tallies.servers[: len(self._readings) - 1] = np.diff(self._readings, axis=0)
        if self.spec.records:
            tallies.records.append(self._records)
            tallies.own_records.append(self._own_records)
        if self._references:
            tallies.references.append(self._references.sums)
        return tallies


def _refuse_crowd(spec: RunSpec) -> None:
    network = thinned(spec.network)
    in_delays = network.step_station == NO_STATION
    # Theory may send patients round a way back far more often than the run has time for.
    in_delays &= np.repeat(
        [not r.has_way_back for r in network.routes], np.diff(network.first_step)
    )
    crowd = network.step_flow * np.minimum(network.step_duration, spec.length) @ in_delays
    if crowd > MOST_PRESENT[spec.engine]:
        raise ModelError(
            f"the delays hold some {crowd:,.0f} patients at once; the limit of the {spec.engine} "
            f"engine is {MOST_PRESENT[spec.engine]:,}. Model those who return after a long delay "
            "as a pathway of their own"
        )
