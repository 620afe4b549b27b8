"""All the randomness of a run: when patients arrive, where they go, and the work they bring."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from toolkit.model.distributions import Law, Sampler
from toolkit.model.network import Network
from toolkit.simulation.jit import kernel, prefetch
from toolkit.simulation.ledger import PLANNED, Ledger
from toolkit.simulation.tournament import NEVER, key_of, new_tree, set_key, time_of

LEAVE = -1
_NO_SOURCE = -1
_BLOCK_IS_FULL, _OUT_OF_ROWS = -1, -2

# A source of randomness: its unread draws are pool[at:end]. A constant has none.
_SOURCE = np.dtype([("at", "u8"), ("end", "u8")], align=True)
_STEP = np.dtype(
    [
        ("work", "f8"),
        ("work_source", "i4"),
        ("choice_source", "i4"),
        ("station", "i4"),
        ("onward", "i4"),  # the next step, or with a choice the first of its links
    ],
    align=True,
)
_LINK = np.dtype([("up_to", "f8"), ("step", "i8")], align=True)
_PATHWAY = np.dtype([("gap", "f8"), ("gap_source", "i4"), ("first_step", "i4")], align=True)
_CURSOR = np.dtype([(name, "i8") for name in ("number", "patients", "rows", "step")], align=True)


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
        self._streams: dict[int, np.random.Generator] = {}
        self._describe(network)
        sizes = _buffer_sizes(np.array(self._rates), duration)
        ends = np.cumsum(sizes)
        self._spans = list(zip((ends - sizes).tolist(), ends.tolist(), strict=True))
        self._sources = np.zeros(len(sizes), _SOURCE)
        self._sources["at"] = self._sources["end"] = ends
        self._read_at = self._sources["at"]
        self._pool = np.empty(sizes.sum())
        self._cursor = np.zeros(1, _CURSOR)
        self._cursor["step"] = LEAVE
        first, second = np.transpose([self._first_gaps(*row) for row in self._gaps])
        self._tree, self._pathways["gap"] = new_tree(start + first), second

    def draw(self, ledger: Ledger, rows: int) -> None:
        """Add whole patients to `ledger` until they have at least `rows` steps between them."""
        cursor = self._cursor[0]
        cursor["patients"], cursor["rows"] = ledger.patient_count, ledger.row_count
        enough = ledger.row_count + rows
        ledger.reserve(rows + 64)
        while True:
            stopped_by = _assemble(
                self._cursor, enough, ledger.patients, ledger.rows, self._tree,
                self._pathways, self._steps, self._links, self._sources, self._pool,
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

    def _describe(self, network: Network) -> None:
        steps: list[tuple[float, int, int, int, int]] = []
        links: list[tuple[float, int]] = []
        pathways = []
        self._gaps: list[tuple[Law | None, int]] = []
        for route in network.routes:
            first = len(steps)
            gaps = route.gaps
            source = self._source(gaps.draw if gaps else None, route.rate, route.name, "gaps")
            pathways.append((0.0, source, first))
            self._gaps.append((gaps, source))
            for index, (law, ways) in enumerate(zip(route.laws, route.links, strict=True)):
                rate = network.step_flow[first + index]
                work = self._source(law.draw, rate, route.name, index, "work")
                choice, onward = _NO_SOURCE, first + ways[0][0] if ways else LEAVE
                if ways and ways[0][1] < 1:
                    choice = self._source(_uniform, rate, route.name, index, "next")
                    onward = len(links)
                    up_to = np.cumsum([share for _, share in ways])
                    links += zip(up_to, (first + step for step, _ in ways), strict=True)
                    links.append((np.inf, LEAVE))
                steps.append((law.mean, work, choice, network.step_station[first + index], onward))
        self._steps = np.array(steps, _STEP)
        self._links = np.array(links, _LINK)
        self._pathways = np.array(pathways, _PATHWAY)

    def _source(self, sampler: Sampler | None, rate: float, *path: int | str) -> int:
        if sampler is None:
            return _NO_SOURCE
        self._samplers.append((sampler, path))
        self._rates.append(rate)
        return len(self._samplers) - 1

    def _first_gaps(self, gaps: Law | None, source: int) -> list[float]:
        if source == _NO_SOURCE:
            return [gaps.mean if gaps else np.inf] * 2
        self._refill(source)
        self._read_at[source] += 2
        return self._pool[self._spans[source][0] :][:2].tolist()

    def _refill(self, source: int) -> None:
        sampler, path = self._samplers[source]
        if source not in self._streams:
            self._streams[source] = self._seed.stream(*path)
        start, end = self._spans[source]
        self._pool[start:end] = sampler(self._streams[source], end - start)
        self._read_at[source] = start


def _uniform(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.random(size)


def _buffer_sizes(rates: np.ndarray, duration: float) -> np.ndarray:
    """Large enough that refills cost little, and no larger than the run or the cache can use."""
    if not rates.any():
        return np.ones(len(rates), np.int64)
    floor = np.clip(12_000_000 // len(rates), 32, 4096)
    sizes = np.maximum(65_536 * rates / rates.sum(), floor)
    return np.minimum(sizes, 1.2 * rates * duration + 64).astype(np.int64)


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
            if pathway.gap_source != _NO_SOURCE:
                source = sources[np.uint64(pathway.gap_source)]
                if source.at == source.end:
                    stopped_by = pathway.gap_source
                    break
                pathway.gap = pool[source.at]
                prefetch(pool, source.at + np.uint64(8))
                source.at += one
            set_key(tree, index, key_of(now + gap))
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
        if step.choice_source != _NO_SOURCE:
            source = sources[np.uint64(step.choice_source)]
            if source.at == source.end:
                stopped_by = step.choice_source
                break
        if step.work_source != _NO_SOURCE:
            source = sources[np.uint64(step.work_source)]
            if source.at == source.end:
                stopped_by = step.work_source
                break
            draw = int(np.int64(source.at))
            prefetch(pool, draw)
            source.at += one
        if step.choice_source != _NO_SOURCE:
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
