"""What a stage shows at one moment. The page, the films and the window all draw this."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from toolkit.model.network import Network
from toolkit.model.norms import Norm
from toolkit.model.stations import StationSettings
from toolkit.simulation import ledger
from toolkit.simulation.components.pool import Pool
from toolkit.simulation.components.server import Server
from toolkit.tables import percent
from toolkit.twin.twin import predicted
from toolkit.views.animation import scenery as look
from toolkit.views.animation.scenery import MOST_DRAWN, Scenery, usual_servers
from toolkit.views.animation.stage import Stage
from toolkit.views.animation.words import duration

NOBODY = -1
MOST_GAUGES = 30
_LOOK_OF = {
    ledger.IDLE: look.FREE,
    ledger.WORKING: look.BUSY,
    ledger.ASSISTING: look.TEAM,
    ledger.PAUSED: look.KEPT,
    ledger.HELD: look.KEPT,
    ledger.BLOCKED: look.BLOCKED,
    ledger.TURNOVER: look.CLEANING,
    ledger.DOWN: look.DOWN,
}


class Places(NamedTuple):
    """Who is where at one station. Patients go by their number."""

    servers: list[tuple[int, int]]  # each one's look and patient
    queue: list[int]  # as far as it is drawn
    waiting: int
    in_use: int


class Gauge(NamedTuple):
    title: str
    strain: float  # its figure over its limit
    words: str


class Figures(NamedTuple):
    captions: list[tuple[str, str]]  # two lines for each station
    gauges: list[Gauge]
    present: str = ""
    late: frozenset[int] = frozenset()  # of the patients in sight


def places(stage: Stage, scenery: Scenery) -> list[Places]:
    room, usual = len(scenery.queue_places()), stage.usual_servers
    return [_places(pool, room, least) for pool, least in zip(stage.run.pools, usual, strict=True)]


def _places(pool: Pool, room: int, least: int) -> Places:
    servers = [
        (_look_of(s), s.holder.number if s.holder and s.activity != ledger.TURNOVER else NOBODY)
        for s in pool.all
    ]
    in_use = sum(server.activity in ledger.IN_USE for server in pool.all)
    servers += [(look.FREE, NOBODY)] * (least - len(servers))
    if len(servers) > pool.on_duty:
        idle = [
            n
            for n, (_, patient) in enumerate(servers)
            if servers[n][0] in (look.FREE, look.DOWN) and patient == NOBODY
        ]
        for number in idle[::-1][: len(servers) - max(pool.on_duty, in_use)]:
            servers[number] = look.OFF, NOBODY
    queue = [patient.number for patient in itertools.islice(pool.room.queue, room)]
    return Places(servers[:MOST_DRAWN], queue, len(pool.room.queue), in_use)


def _look_of(server: Server) -> int:
    if server.is_down and server.activity == ledger.PAUSED:
        return look.DOWN
    if server.holder and any(pending.server is server for pending in server.holder.discharges):
        return look.GOING_HOME
    return _LOOK_OF[server.activity]


def figures(stage: Stage, at_stations: Sequence[Places]) -> Figures:
    network, present, captions = stage.network, stage.run.present, []
    for at, (station, waited) in enumerate(
        zip(stage.stations, stage.mean_wait.tolist(), strict=True)
    ):
        staff = _staff(network.stations[at], station.servers, stage.busy[at])
        if network.timeframe.is_dated:  # the twin's mean over all dates says little of this one
            staff = _staff_now(network.stations[at], station.servers, at_stations[at].in_use)
        if network.can_lose[at] or stage.lost[at]:
            staff += f", {stage.lost[at]:,.0f} {_fate(network, at)}"
        so_far = "-" if math.isnan(waited) else duration(waited, network.units)
        waits = f"wait {so_far}, twin {_expected(stage.predicted[at], network)}"
        if network.timeframe.is_dated:
            waits = f"mean wait so far {so_far}"
        captions.append((staff, "" if network.nobody_waits[at] else waits))
    in_sight = {n for x in at_stations for n in (*x.queue, *(patient for _, patient in x.servers))}
    delayed = sum(not (patient.places or patient.branches) for patient in present.values())
    return Figures(
        captions,
        gauges(network, stage.breach, _notes(stage)),
        f"{len(present):,} patient{'s' * (len(present) != 1)}"
        + f", {delayed:,} in a delay" * bool(delayed),
        frozenset(n for n in in_sight if n in present and stage.is_late(present[n])),
    )


def foreseen(
    network: Network, breaches: Sequence[float], note: str
) -> tuple[list[Places], Figures]:
    """The hospital without patients, as the twin sees it."""
    (waits, busy), captions = predicted(network), []
    for at, station in enumerate(network.stations):
        hours = f"{network.capacity[at] * network.units.hours_per_week:,.2f} hours a week"
        size = hours if station.plan in ("speed", "shifts") else ""
        captions.append(
            (
                size or _staff(station, network.servers[at], busy[at]),
                f"twin's wait {_expected(waits[at], network)}",
            )
        )
    empty = [
        Places([(look.FREE, NOBODY)] * min(count, MOST_DRAWN), [], 0, 0)
        for count in usual_servers(network)
    ]
    return empty, Figures(captions, gauges(network, np.array(breaches), [note] * len(breaches)))


def _notes(stage: Stage) -> list[str]:
    return [
        f"of {count:,.0f} {'on the list' if norm.is_of_list else 'so far'}"
        for norm, count in zip(stage.network.norms, stage.judged, strict=True)
    ]


def gauges(network: Network, figures: np.ndarray, notes: list[str]) -> list[Gauge]:
    """`figures` are what the norms limit: each a share or a mean."""
    rows = zip(network.norms[:MOST_GAUGES], figures.tolist(), notes, strict=False)
    return [_gauge(network, *row) for row in rows]


def _gauge(network: Network, norm: Norm, figure: float, note: str) -> Gauge:
    target = "not lost" if math.isinf(norm.within) else network.units.words(norm.within)
    if norm.is_of_overflow:
        target = "no overflow"
    if norm.recorded:
        target = f"{norm.recorded} {norm.within:g}"
    if math.isnan(figure):
        return Gauge(f"{norm.name} ({target})", 0.0, "nobody yet")
    if norm.is_of_mean:
        mean = f"{figure:.3g}" if norm.recorded else duration(figure, network.units)
        words = f"mean {mean} {note}"
    else:
        words = f"{percent(figure)} missed {note}; limit {100 * norm.max_breach:g}%"
    return Gauge(f"{norm.name} ({target})", round(figure / norm.limit, 2), words)


def _fate(network: Network, at: int) -> str:
    """Of those who leave a station's queue unseen."""
    if not network.has_other_ways[at]:
        return "lost"
    return "not seen" if network.loses_for_good[at] else "sent on"


def _staff(station: StationSettings, servers: float, utilisation: float) -> str:
    if station.is_unlimited:
        return station.size
    if station.slots:
        return f"{station.size}, {min(utilisation, 1):.0%} used"
    return f"{station.counted(servers) if servers else 'closed'}, {min(utilisation, 1):.0%} used"


def _staff_now(station: StationSettings, servers: float, in_use: int) -> str:
    if station.slots:
        return station.size
    if station.is_unlimited:
        return f"{station.size}, {in_use:,} in use"
    return f"{station.counted(servers) if servers else 'closed'}, {in_use:,} in use"


def _expected(wait: float, network: Network) -> str:
    return "no end" if math.isinf(wait) else duration(wait, network.units)
