"""Whole patients, each with the steps that they will take and the work that they bring."""

from __future__ import annotations

from typing import Any

import numpy as np

from toolkit.model.distributions import Law, constant
from toolkit.model.links import Links
from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.simulation.demand.arrivals import arrivals
from toolkit.simulation.demand.factors import DemandFactors
from toolkit.simulation.demand.pool import NO_SOURCE, Pool, Source
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.demand.today import AT_THE_ENTRY, TodaysPatients
from toolkit.simulation.demand.ways import LEAVE, Ways, divides, lay_out_ways, step_to_draw
from toolkit.simulation.jit import inlined, kernel, prefetch, record
from toolkit.simulation.ledger import PLANNED, Ledger, grown
from toolkit.simulation.tournament import NEVER, key_of, new_tree, set_key, time_of

_BLOCK_IS_FULL, _OUT_OF_ROWS = -1, -2
# Draws in all buffers together, as far as a core's cache holds them; and the least and the most
# for a rare source, within a total that keeps a huge model in memory.
_CACHED_DRAWS, _RARE_DRAWS, _MOST_DRAWS = 65_536, (32, 4096), 12_000_000
# A future goes on for a block, a quarter of its length, beyond its end. One fill should last.
_OVERRUN = 1.35

# `work` and `patience` hold where they have no source.
_STEP = record(
    ("work", "f8"),
    ("patience", "f8"),
    ("work_source", "i4"),
    ("patience_source", "i4"),
    ("choice_source", "i4"),
    ("onward", "i4"),  # without a choice: the next step, or LEAVE
    ("first_link", "i4"),  # with one
    ("queue", "i4"),
    ("station", "i4"),
)
_LINK = record(("up_to", "f8"), ("step", "i8"))
_PATHWAY = record(
    ("next_but_one", "f8"),
    *((key, "i4") for key in ("arrival_source", "choice_source", "first_step", "first_link")),
)
# Where the last call stopped. `step` is LEAVE between patients, and `entered` counts those of
# today's patients who have been drawn.
_CURSOR = record(*((name, "i8") for name in ("number", "patients", "rows", "step", "entered")))
_CHOICE = Law(1 / 2, 1 / 3, 1 / 4, 0.0, np.random.Generator.random)


class Demand:
    """Draws patients in order of arrival, block by block, independent of any capacity.

    A demand that replaces an `earlier` one in mid-run numbers its patients after that one's. It has
    the same busy and quiet days, and does not bring today's patients again.
    """

    def __init__(
        self,
        network: Network,
        seed: Seed,
        duration: float,
        start: float = 0.0,
        earlier: Demand | None = None,
    ) -> None:
        self._seed = seed
        self._seed_of_days: Seed = earlier._seed_of_days if earlier else seed
        self.today = TodaysPatients(network, seed, None if earlier else start)
        self._sources: list[Source] = []
        rates = [
            route.rate + (route.backlog + sum(route.census.values())) / duration
            for route in network.routes
        ]
        self._rates = list(rates)  # the arrivals are the first sources
        self._links: list[tuple[float, int]] = []
        steps = [
            self._step(network, route, rate, first, index)
            for route, rate, first in zip(network.routes, rates, network.first_step, strict=False)
            for index in range(len(route.steps))
        ]
        entries = [
            self._choice(route.entry, first, rate, route.name, "start")
            for route, rate, first in zip(network.routes, rates, network.first_step, strict=False)
        ]
        sizes = _buffer_sizes(np.array(self._rates), duration)
        factors = DemandFactors(network, self._seed_of_days, start, start + duration)
        comings = [
            arrivals(route, seed, factors, start, size)
            for route, size in zip(network.routes, sizes, strict=False)
        ]
        self._pool = Pool(comings + self._sources, sizes)
        self._tree = new_tree(np.array([self._pool.take(n) for n in range(len(rates))]))
        pathways = [(self._pool.take(n), n, *entry) for n, entry in enumerate(entries)]
        self._tables = (
            np.array(pathways, _PATHWAY),
            np.array(steps, _STEP),
            np.array(self._links, _LINK),
        )
        self._ways = lay_out_ways(network)
        number = earlier._cursor[0]["number"] if earlier else 0
        self._cursor: np.ndarray = np.array([(number, 0, 0, LEAVE, 0)], _CURSOR)

    def draw(self, ledger: Ledger, rows: int) -> None:
        """Add whole patients to `ledger` until they have at least `rows` steps between them."""
        cursor, pool = self._cursor[0], self._pool
        cursor["patients"], cursor["rows"] = ledger.patient_count, ledger.row_count
        enough = ledger.row_count + rows
        line = self.today.line
        entered = cursor["entered"]
        ledger.reserve(rows + 64)
        while True:
            if self._ways:
                ledger.offsets = grown(ledger.offsets, len(ledger.rows))
            stopped_by = _assemble(
                self._cursor, enough, ledger.patients, ledger.rows, self._tree, *self._tables,
                line, pool.spans, pool.values, self._ways, ledger.offsets,
            )  # fmt: skip
            if stopped_by >= 0:
                pool.refill(stopped_by)
                continue
            ledger.patient_count, ledger.row_count = int(cursor["patients"]), int(cursor["rows"])
            if stopped_by == _BLOCK_IS_FULL:
                self.today.shorten_first_steps(line[entered : cursor["entered"]], ledger.rows)
                return
            ledger.reserve(64)

    def _step(
        self, network: Network, route: Route, patients: float, first: int, index: int
    ) -> tuple[float, ...]:
        rate, ways = patients * route.visits[index], route.drawn_links[index]
        if divides(route):  # a step is drawn for all who could reach it
            rate = max(rate, patients)
        work, patience = route.laws[index], route.patience[index] or constant(np.inf)
        choice_source, onward, first_link = self._choice(
            ways, first, rate, route.name, index, "next"
        )
        step = {
            "work": work.mean,
            "patience": patience.mean,
            "work_source": self._source(work, rate, route.name, index, "work"),
            "patience_source": self._source(patience, rate, route.name, index, "patience"),
            "choice_source": choice_source,
            "onward": onward,
            "first_link": first_link,
            "queue": network.step_queue[first + index],
            "station": network.step_station[first + index],
        }
        return tuple(step[name] for name in _STEP.names or ())

    def _source(self, law: Law, rate: float, *path: int | str) -> int:
        if law.draw is None:
            return NO_SOURCE
        self._sources.append(Source.of(law, self._seed, *path))
        self._rates.append(rate)
        return len(self._rates) - 1

    def _choice(self, ways: Links, first: int, rate: float, *path: int | str) -> tuple[int, ...]:
        """A source of choices, the step to go to without one, and the first link to choose from."""
        if not ways or ways[0][1] == 1:
            return NO_SOURCE, first + ways[0][0] if ways else LEAVE, 0
        up_to = np.cumsum([share for _, share in ways])
        up_to[-1] += up_to[-1] > 1 - 1e-12  # so that rounding sends nobody home
        self._links += [*zip(up_to, (first + n for n, _ in ways), strict=True), (np.inf, LEAVE)]
        return self._source(_CHOICE, rate, *path), LEAVE, len(self._links) - len(ways) - 1


def _buffer_sizes(rates: np.ndarray, duration: float) -> np.ndarray:
    """Large enough that refills cost little, and no larger than the run or the cache can use."""
    least = np.clip(_MOST_DRAWS // len(rates), *_RARE_DRAWS)
    sizes = np.maximum(_CACHED_DRAWS * rates / (rates.sum() or 1.0), least)
    return np.minimum(sizes, _OVERRUN * rates * duration + 64).astype(np.int64)


@inlined
def _is_dry(spans: np.ndarray, source: int) -> bool:
    return source != NO_SOURCE and spans[np.uint64(source)].at == spans[np.uint64(source)].end


@inlined
def _take(spans: np.ndarray, values: np.ndarray, source: int) -> float:
    span = spans[np.uint64(source)]
    span.at += np.uint64(1)
    prefetch(values, span.at + np.uint64(8))  # in a large model, every draw would miss the cache
    return values[span.at - np.uint64(1)]


@inlined
def _chosen(links: np.ndarray, first: int, choice: float) -> int:
    link = np.uint64(first)
    while choice >= links[link].up_to:
        link += np.uint64(1)
    return links[link].step


@inlined
def _goes_first(entrant: Any, arrival: float, pathway: int) -> bool:
    """Whether one of today's patients enters before a pathway's next arrival."""
    return entrant.arrival < arrival or (entrant.arrival == arrival and entrant.ahead_of <= pathway)


@kernel
def _assemble(
    cursors: np.ndarray,
    enough: int,
    patients: np.ndarray,
    rows: np.ndarray,
    tree: np.ndarray,
    pathways: np.ndarray,
    steps: np.ndarray,
    links: np.ndarray,
    line: np.ndarray,
    spans: np.ndarray,
    values: np.ndarray,
    ways: Ways | None,
    offsets: np.ndarray,
) -> int:
    """Build itineraries from the draws. Gives the source that ran dry, or why it stopped.

    A patient or a step takes all of its draws or none, so that the next call can go on with it.
    """
    cursor = cursors[0]
    number, patient_count, row_count, at = cursor.number, cursor.patients, cursor.rows, cursor.step
    entered = cursor.entered
    while True:
        if at == LEAVE:
            index = tree[1].leaf
            arrival = time_of(tree[1].key)
            is_todays = entered < len(line) and _goes_first(line[entered], arrival, index)
            if row_count >= enough or (tree[1].key == NEVER and not is_todays):
                stopped_by = _BLOCK_IS_FULL
                break
            if is_todays:
                index = line[entered].pathway
                arrival = line[entered].arrival
            pathway = pathways[np.uint64(index)]
            if _is_dry(spans, pathway.arrival_source):
                stopped_by = pathway.arrival_source
                break
            if _is_dry(spans, pathway.choice_source):
                stopped_by = pathway.choice_source
                break
            patient = patients[np.uint64(patient_count)]
            patient.number, patient.arrival = number, arrival
            patient.pathway, patient.first = index, row_count
            at = pathway.first_step
            if pathway.choice_source != NO_SOURCE:
                at = _chosen(links, pathway.first_link, _take(spans, values, pathway.choice_source))
            if is_todays:
                if line[entered].step != AT_THE_ENTRY:
                    at = line[entered].step
                line[entered].number = number
                line[entered].row = row_count
                entered += 1
            else:
                set_key(tree, index, key_of(pathway.next_but_one))
                pathway.next_but_one = _take(spans, values, pathway.arrival_source)
            number += 1
            patient_count += 1
        if row_count == len(rows):
            stopped_by = _OUT_OF_ROWS
            break
        step = steps[np.uint64(at)]
        work, patience, onward = step.work, step.patience, step.onward
        if _is_dry(spans, step.work_source):
            stopped_by = step.work_source
            break
        if step.choice_source != NO_SOURCE or step.patience_source != NO_SOURCE:
            if _is_dry(spans, step.choice_source):
                stopped_by = step.choice_source
                break
            if _is_dry(spans, step.patience_source):
                stopped_by = step.patience_source
                break
            if step.patience_source != NO_SOURCE:
                patience = _take(spans, values, step.patience_source)
            if step.choice_source != NO_SOURCE:
                onward = _chosen(links, step.first_link, _take(spans, values, step.choice_source))
        if step.work_source != NO_SOURCE:
            work = _take(spans, values, step.work_source)
        row = rows[np.uint64(row_count)]
        row.work, row.patience, row.step, row.queue = work, patience, at, step.queue
        row.station, row.state, row.is_last = step.station, PLANNED, onward == LEAVE
        row_count += 1
        prefetch(rows, row_count + 16)
        patient = patients[np.uint64(patient_count - 1)]
        patient.count = row_count - patient.first
        if ways is not None:
            onward = step_to_draw(ways, offsets, patient.first, row_count - 1, at, onward)
        at = onward
    cursor.number, cursor.patients, cursor.rows, cursor.step = number, patient_count, row_count, at
    cursor.entered = entered
    return stopped_by
