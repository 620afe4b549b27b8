"""What the compiled engine knows besides, if servers are held, shared, reserved or can fail."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from toolkit.model.needs import Need
from toolkit.model.network import Network
from toolkit.simulation.compiled.state import NOBODY
from toolkit.simulation.demand.pool import Pool
from toolkit.simulation.jit import record


def _whole(*keys: str) -> list[tuple[str, str]]:
    return [(key, "i8") for key in keys]


def _flags(*keys: str) -> list[tuple[str, str]]:
    return [(key, "?") for key in keys]


# Beside each row.
PROGRESS = record(
    ("interrupted", "f8"),
    ("interrupted_at", "f8"),
    ("time_left", "f8"),  # while a server is down
    ("work_left", "f8"),  # while it is pre-empted
    ("speed", "f8"),  # at which it started
    ("released", "f8"),
    ("lingered", "f8"),  # from the end of the step until the patient's discharge
    ("lot", "i8"),  # their chance at discharge: see `demand.discharges`
    ("discharges", "i8"),  # from how many servers they have yet to be discharged
    ("ticket", "i8"),  # the order of reaching a queue
    ("start_ticket", "i8"),
    # Where itineraries divide, and 0 elsewhere: the rows between this one and the usual next, and
    # how many rows further on its other way begins.
    ("passed_by", "i4"),
    ("otherwise", "i4"),
    # `claims` heads a chain of all the patient's servers, of which `own` does the visit.
    *_whole("need", "claims", "own", "served_at"),
    *_flags("is_in_mid_visit"),  # of a first row: see `demand.census_in_slots`
)
# Beside each server.
CLAIM = record(
    *_whole("next_claim", "kept_for", "visit"),
    *_flags("is_down", "is_stuck", "blocks_after_discharge"),
)
STEP = record(*_whole("need", "first_release", "end_release"), *_flags("keeps"))
# A need's stations are parts[first:first_of_team], and its team is parts[first_of_team:end].
NEED = record(*_whole("priority", "queue", "first", "first_of_team", "end"))
PART = record(*_whole("station", "count", "reserved"))
STATION = record(
    # Patients who are pre-empted, or hold a server that they need, go in the `mixed_queue`.
    *_whole("group", "on_duty", "queueing", "mixed_queue"),
    *_flags("blocks", "preempts", "turns_over", "breaks", "has_room_limit", "may_make_room"),
    # With overtime, those of `on_duty` who are past closing time:
    *_whole("staying"),
    *_flags("works_overtime"),
    # With discharge hours, whose chances by day are chances[first_chance:end_chance]:
    *((key, "f8") for key in ("day", "opens", "closes")),
    *_whole("first_chance", "end_chance"),
    *_flags("discharges"),
    # Its place among the rosters if it has slots, or else NOBODY:
    *_whole("diary", "places_due"),
    # While a circle is sought:
    *_whole("spare", "leaver", "target"),
    *_flags("is_left"),
)
GROUP = record(
    *_whole("first_member", "end_member", "first_queue", "end_queue"),
    *_whole("caught_up"),  # how many members have
    *_flags("may_circle", "can_fail", "has_rooms", "preempts"),
)
SIGNALS = record(
    ("time", "f8"),
    ("clock_offset", "f8"),
    ("moment_ends", "f8"),  # diaries that are due wait for the events until then
    ("diaries_due", "i8"),
    *_whole("tickets", "staying"),  # given out; and staff in overtime, at all stations
    *_flags("has_other_ways"),
    *_flags("has_more_room"),  # a free server or a place to wait, since the last dispatch
    # Why the loop has stopped, and with a deadlock, in which group.
    *_flags("needs_draws", "is_deadlocked"),
    *_whole("group"),
)


class Rules(NamedTuple):
    progress: np.ndarray
    claims: np.ndarray
    steps: np.ndarray
    releases: np.ndarray
    needs: np.ndarray
    parts: np.ndarray
    stations: np.ndarray
    groups: np.ndarray
    members: np.ndarray  # stations, group by group
    queue_needs: np.ndarray  # per queue: its need if only a free server will do, or else NOBODY
    overtime: np.ndarray  # the stations that work it
    feeds: np.ndarray  # among those, whether the first passes patients on to the second
    chances: np.ndarray  # of discharge
    spans: np.ndarray  # of `draws`: the stations' own times
    draws: np.ndarray
    signals: np.ndarray


def lay_out_rules(network: Network, times: Pool, rosters: np.ndarray, clock_offset: float) -> Rules:
    """There is a queue for each need and one for each station, numbered group by group."""
    group = network.needs.group
    distinct = list(dict.fromkeys(need for need in network.needs.of_step if need))
    queue_group = np.concatenate([group[[need.stations[0] for need in distinct]], group])
    queue = np.argsort(np.argsort(queue_group, kind="stable"))
    groups = np.zeros(group.max() + 1, GROUP)
    for kind, belongs in (("member", group), ("queue", queue_group)):
        groups[f"end_{kind}"] = np.cumsum(np.bincount(belongs))
        groups[f"first_{kind}"][1:] = groups[f"end_{kind}"][:-1]
    groups["may_circle"][group] = network.needs.may_circle
    groups["can_fail"][group[network.setting("breakdowns")]] = True
    groups["preempts"][group[network.setting("preemptive")]] = True
    groups["has_rooms"][group[np.isfinite(network.room) & (network.room > 0)]] = True
    claims = np.zeros(int(network.most_servers.sum()), CLAIM)
    claims["kept_for"] = claims["visit"] = NOBODY
    queue_needs = np.full(len(queue), NOBODY)
    for number, need in enumerate(distinct):
        if not any(network.stations[at].preemptive for at in need.stations):
            queue_needs[queue[number]] = number
    stations = _stations(network, queue[len(distinct) :], rosters)
    chances = _lay_out_discharges(network, stations)
    signals = np.zeros(1, SIGNALS)
    signals["clock_offset"] = clock_offset
    signals["has_other_ways"] = network.has_other_ways.any()
    return Rules(
        np.zeros(0, PROGRESS),
        claims,
        *_steps(network, distinct),
        *_needs(network, distinct, queue),
        stations,
        groups,
        np.argsort(group, kind="stable"),
        queue_needs,
        *network.overtime_feeds,
        chances,
        times.spans,
        times.values,
        signals,
    )


def _steps(network: Network, distinct: list[Need]) -> tuple[np.ndarray, np.ndarray]:
    needs, number = network.needs, {need: n for n, need in enumerate(distinct)}
    steps = np.zeros(len(needs.of_step), STEP)
    steps["need"] = [number[need] if need else NOBODY for need in needs.of_step]
    steps["keeps"] = needs.keeps
    steps["end_release"] = np.cumsum([len(stations) for stations in needs.releases])
    steps["first_release"][1:] = steps["end_release"][:-1]
    return steps, np.array([at for stations in needs.releases for at in stations], int)


def _needs(
    network: Network, distinct: list[Need], queue: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    needs: list[tuple[int, ...]] = []
    parts: list[tuple[int, ...]] = []
    for need, own_queue in zip(distinct, queue, strict=False):
        first = len(parts)
        for at, count in (*((at, 1) for at in need.stations), *need.team):
            parts.append((at, count, 0 if at in need.privileged else network.stations[at].reserved))
        needs.append((need.priority, own_queue, first, first + len(need.stations), len(parts)))
    return np.array(needs, NEED), np.array(parts, PART)


def _stations(network: Network, mixed_queues: np.ndarray, rosters: np.ndarray) -> np.ndarray:
    stations = np.zeros(len(network.stations), STATION)
    stations["group"], stations["mixed_queue"] = network.needs.group, mixed_queues
    stations["on_duty"] = network.servers
    stations["on_duty"][rosters["station"]] = rosters["on_duty"]
    stations["diary"][rosters["station"]] = np.arange(len(rosters))
    stations["diary"][~network.has_slots] = NOBODY
    stations["blocks"], stations["preempts"] = (
        network.setting("blocking"),
        network.setting("preemptive"),
    )
    stations["turns_over"], stations["breaks"] = (
        network.setting("turnover"),
        network.setting("breakdowns"),
    )
    stations["works_overtime"] = network.setting("overtime")
    stations["has_room_limit"] = np.isfinite(network.room)
    stations["may_make_room"] = network.may_make_room
    return stations


def _lay_out_discharges(network: Network, stations: np.ndarray) -> np.ndarray:
    """Write the hours into `stations`, and give their chances laid end to end."""
    chances: list[float] = []
    for settings, station in zip(network.stations, stations, strict=True):
        if hours := settings.discharge:
            station["discharges"] = True
            station["day"] = hours.day
            station["opens"] = hours.opens
            station["closes"] = hours.closes
            station["first_chance"] = len(chances)
            chances += hours.chances
            station["end_chance"] = len(chances)
    return np.array(chances, float)
