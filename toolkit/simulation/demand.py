"""All the randomness of a run: when patients arrive, where they go, and the work they bring."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.distributions import Law, Sampler, constant
from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.simulation.jit import helper, kernel, prefetch, record
from toolkit.simulation.ledger import PLANNED, Ledger
from toolkit.simulation.tournament import NEVER, key_of, new_tree, set_key, time_of

LEAVE = -1
_NO_SOURCE = -1
_BLOCK_IS_FULL, _OUT_OF_ROWS = -1, -2

# A source of randomness: its unread draws are pool[at:end]. A constant has none.
_SOURCE = record(("at", "u8"), ("end", "u8"))
_STEP = record(
    ("work", "f8"),
    ("patience", "f8"),
    ("patience_source", "i4"),
    ("queue", "i4"),
    ("work_source", "i4"),
    ("choice_source", "i4"),
    ("station", "i4"),
    ("onward", "i4"),  # the next step, or with a choice the first of its links
)
_LINK = record(("up_to", "f8"), ("step", "i8"))
# A rate that varies is a steady one on a clock that runs faster in busy hours.
_PATHWAY = record(
    ("gap", "f8"),
    ("gap_source", "i4"),
    ("first_step", "i4"),
    ("backlog", "i8"),
    ("period", "f8"),
    ("clock", "f8"),
    ("first_span", "i4"),
    ("last_span", "i4"),
)
_SPAN = record(("clock", "f8"), ("time", "f8"), ("pace", "f8"))
_CURSOR = record(*((name, "i8") for name in ("number", "patients", "rows", "step")))


@dataclass(frozen=True)
class Seed:
    """The user's seed, and a path that tells one run from another."""

    value: int
    path: tuple[int | str, ...] = ()

    def child(self, *path: int | str) -> Seed:
        return Seed(self.value, self.path + path)

    def stream(self, *path: int | str) -> np.random.Generator:
        """A generator of its own for one source. It depends on names, not on their order."""
        digest = hashlib.blake2b(repr((self.value, self.path + path)).encode(), digest_size=16)
        return np.random.Generator(np.random.SFC64(int.from_bytes(digest.digest())))


class Demand:
    """Draws patients in order of arrival, block by block, independent of any capacity."""

    def __init__(self, network: Network, seed: Seed, duration: float, start: float = 0.0) -> None:
        self._seed = seed
        self._samplers: list[tuple[Sampler, tuple[int | str, ...]]] = []
        self._rates: list[float] = []
        self._chunks: list[int] = []
        self._streams: dict[int, np.random.Generator] = {}
        self._describe(network, duration)
        sizes = _buffer_sizes(np.array(self._rates), duration)
        sizes += -sizes % np.array(self._chunks, int)
        ends = np.cumsum(sizes)
        self._spans = list(zip((ends - sizes).tolist(), ends.tolist(), strict=True))
        self._sources = np.zeros(len(sizes), _SOURCE)
        self._sources["at"] = self._sources["end"] = ends
        self._read_at = self._sources["at"]
        self._pool = np.empty(sizes.sum())
        self._cursor = np.zeros(1, _CURSOR)
        self._cursor["step"] = LEAVE
        firsts = [self._first_arrival(n, route, start) for n, route in enumerate(network.routes)]
        self._tree = new_tree(np.array(firsts))

    def draw(self, ledger: Ledger, rows: int) -> None:
        """Add whole patients to `ledger` until they have at least `rows` steps between them."""
        cursor = self._cursor[0]
        cursor["patients"], cursor["rows"] = ledger.patient_count, ledger.row_count
        enough = ledger.row_count + rows
        ledger.reserve(rows + 64)
        while True:
            stopped_by = _assemble(
                self._cursor, enough, ledger.patients, ledger.rows, self._tree,
                self._pathways, self._cycle_spans, self._steps, self._links,
                self._sources, self._pool,
            )  # fmt: skip
            ledger.patient_count, ledger.row_count = int(cursor["patients"]), int(cursor["rows"])
            if stopped_by == _BLOCK_IS_FULL:
                return
            if stopped_by == _OUT_OF_ROWS:
                ledger.reserve(64)
            else:
                self._refill(stopped_by)

    def carry_on_from(self, earlier: Demand) -> None:
        """Number the patients after those of an `earlier` demand that this one replaces."""
        self._cursor["number"] = earlier._cursor["number"]

    def _describe(self, network: Network, duration: float) -> None:
        steps: list[tuple[float, ...]] = []
        links: list[tuple[float, int]] = []
        pathways: list[tuple[float, ...]] = []
        spans: list[tuple[float, float, float]] = []
        for route in network.routes:
            first = len(steps)
            gaps = route.gaps
            source = self._source(gaps or constant(np.inf), route.rate, route.name, "gaps")
            own = _open_spans(route.cycle) if route.cycle else []
            cycle = (
                route.cycle.period if route.cycle else 0,
                0,
                len(spans),
                len(spans) + len(own) - 1,
            )
            pathways.append((0.0, source, first, route.backlog, *cycle))
            spans += own
            for index, (law, ways) in enumerate(zip(route.laws, route.links, strict=True)):
                rate = (route.rate + route.backlog / duration) * route.visits[index]
                work = self._source(law, rate, route.name, index, "work")
                choice, onward = _NO_SOURCE, first + ways[0][0] if ways else LEAVE
                if ways and ways[0][1] < 1:
                    choice = self._source(_CHOICE, rate, route.name, index, "next")
                    onward = len(links)
                    up_to = np.cumsum([share for _, share in ways])
                    links += zip(up_to, (first + step for step, _ in ways), strict=True)
                    links.append((np.inf, LEAVE))
                patience = route.patience[index] or constant(np.inf)
                waits = self._source(patience, rate, route.name, index, "patience")
                queue, station = (
                    network.step_queue[first + index],
                    network.step_station[first + index],
                )
                steps.append((law.mean, patience.mean, waits, queue, work, choice, station, onward))
        self._steps = np.array(steps, _STEP)
        self._cycle_spans = np.array(spans, _SPAN)
        self._links = np.array(links, _LINK)
        self._pathways = np.array(pathways, _PATHWAY)

    def _source(self, law: Law, rate: float, *path: int | str) -> int:
        if law.draw is None:
            return _NO_SOURCE
        self._samplers.append((law.draw, path))
        self._chunks.append(law.chunk)
        self._rates.append(rate)
        return len(self._samplers) - 1

    def _first_arrival(self, index: int, route: Route, start: float) -> float:
        pathway = self._pathways[index]
        if route.cycle:
            pathway["clock"] = route.cycle.integral(np.array(start)) / route.rate
        first = pathway["gap"] = self._next_gap(route, int(pathway["gap_source"]))
        if route.backlog:
            return start
        pathway["gap"] = self._next_gap(route, int(pathway["gap_source"]))
        return _after(self._pathways, index, self._cycle_spans, start, first)

    def _next_gap(self, route: Route, source: int) -> float:
        if source == _NO_SOURCE:
            return route.gaps.mean if route.gaps else np.inf
        if source not in self._streams:
            self._refill(source)
        self._read_at[source] += 1
        return float(self._pool[int(self._read_at[source]) - 1])

    def _refill(self, source: int) -> None:
        sampler, path = self._samplers[source]
        if source not in self._streams:
            self._streams[source] = self._seed.stream(*path)
        start, end = self._spans[source]
        self._pool[start:end] = sampler(self._streams[source], end - start)
        self._read_at[source] = start


def _uniform(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.random(size)


_CHOICE = Law(1 / 2, 1 / 3, 1 / 4, 0.0, _uniform)


def _open_spans(cycle: Cycle) -> list[tuple[float, float, float]]:
    clock = cycle.integral(cycle.starts) / cycle.mean
    return [
        row for row in zip(clock, cycle.starts, cycle.values / cycle.mean, strict=True) if row[2]
    ]


def _buffer_sizes(rates: np.ndarray, duration: float) -> np.ndarray:
    """Large enough that refills cost little, and no larger than the run or the cache can use."""
    if not rates.any():
        return np.full(len(rates), 2)
    floor = np.clip(12_000_000 // len(rates), 32, 4096)
    sizes = np.maximum(65_536 * rates / rates.sum(), floor)
    return np.minimum(sizes, 1.2 * rates * duration + 64).astype(np.int64)


@helper
def _after(pathways: np.ndarray, index: int, spans: np.ndarray, now: float, gap: float) -> float:
    """When the next patient comes, `gap` later on the pathway's own clock."""
    pathway = pathways[index]
    if not pathway.period:
        return now + gap
    pathway.clock += gap
    periods, part = divmod(pathway.clock, pathway.period)
    low, high = np.int64(pathway.first_span), np.int64(pathway.last_span)
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if spans[middle].clock <= part else (low, middle - 1)
    span = spans[low]
    return max(periods * pathway.period + span.time + (part - span.clock) / span.pace, now)


@kernel
def _assemble(
    cursors: np.ndarray,
    enough: int,
    patients: np.ndarray,
    rows: np.ndarray,
    tree: np.ndarray,
    pathways: np.ndarray,
    spans: np.ndarray,
    steps: np.ndarray,
    links: np.ndarray,
    sources: np.ndarray,
    pool: np.ndarray,
) -> int:
    """Build itineraries from the draws. Gives the source that ran dry, or why it stopped."""
    cursor = cursors[0]
    number, patient_count, row_count = cursor.number, cursor.patients, cursor.rows
    at = cursor.step
    one = np.uint64(1)
    while True:
        if at == LEAVE:
            if row_count >= enough or tree[1].key == NEVER:
                stopped_by = _BLOCK_IS_FULL
                break
            index, now = tree[1].leaf, time_of(tree[1].key)
            pathway = pathways[np.uint64(index)]
            gap = pathway.gap
            # In a large model every draw misses the cache. Reading a gap ahead, and the work in
            # a loop of its own, lets those misses overlap.
            if pathway.backlog > 1:
                pathway.backlog -= 1
            else:
                if pathway.gap_source != _NO_SOURCE:
                    source = sources[np.uint64(pathway.gap_source)]
                    if source.at == source.end:
                        stopped_by = pathway.gap_source
                        break
                    pathway.gap = pool[source.at]
                    prefetch(pool, source.at + np.uint64(8))
                    source.at += one
                then = _after(pathways, index, spans, now, gap) if pathway.period else now + gap
                set_key(tree, index, key_of(then))
            patient = patients[np.uint64(patient_count)]
            patient.number, patient.arrival, patient.pathway = number, now, index
            patient.first = row_count
            number += 1
            patient_count += 1
            at = pathway.first_step
        if row_count == len(rows):
            stopped_by = _OUT_OF_ROWS
            break
        step = steps[np.uint64(at)]
        draw, onward = _NO_SOURCE, step.onward
        patience, is_plain = (
            step.patience,
            (step.choice_source & step.patience_source) == _NO_SOURCE,
        )
        if not is_plain:
            # A step takes all of its draws or none, so that it can be resumed.
            stopped_by = _NO_SOURCE
            for other in (step.choice_source, step.patience_source):
                if other != _NO_SOURCE and sources[other].at == sources[other].end:
                    stopped_by = other
            if stopped_by != _NO_SOURCE:
                break
        if step.work_source != _NO_SOURCE:
            source = sources[np.uint64(step.work_source)]
            if source.at == source.end:
                stopped_by = step.work_source
                break
            draw = int(np.int64(source.at))
            prefetch(pool, draw)
            source.at += one
        if not is_plain and step.patience_source != _NO_SOURCE:
            source = sources[np.uint64(step.patience_source)]
            patience = pool[source.at]
            source.at += one
        if not is_plain and step.choice_source != _NO_SOURCE:
            source = sources[np.uint64(step.choice_source)]
            while pool[source.at] >= links[np.uint64(onward)].up_to:
                onward += 1
            onward = links[np.uint64(onward)].step
            source.at += one
        row = rows[np.uint64(row_count)]
        row.work, row.step, row.station, row.patient = (
            step.work,
            at,
            step.station,
            patient_count - 1,
        )
        row.state, row.is_last, row.behind = PLANNED, onward == LEAVE, draw
        row.patience, row.queue = patience, step.queue
        row_count += 1
        prefetch(rows, row_count + 16)
        patient = patients[np.uint64(patient_count - 1)]
        patient.count = row_count - patient.first
        at = onward
    for index in range(cursor.rows, row_count):
        row = rows[np.uint64(index)]
        if row.behind != _NO_SOURCE:
            row.work = pool[np.uint64(row.behind)]
    cursor.number, cursor.patients, cursor.rows, cursor.step = number, patient_count, row_count, at
    return stopped_by
