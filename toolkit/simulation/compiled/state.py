"""Everything that the compiled engine knows during a run, as arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.compiled.timers import TIMER
from toolkit.simulation.compiled.timetable import Timetable
from toolkit.simulation.jit import record
from toolkit.simulation.ledger import ACTIVITIES, CHANGE, PATIENT, ROW
from toolkit.simulation.tournament import new_tree

NOBODY = -1
UNLIMITED_PLACES = 2**60
# Every index is an int64, since numba would compile each step anew for every other type.
STATION = record(
    ("speed", "f8"),
    ("caught_up", "f8"),  # when a server first found nobody waiting
    ("downtime", "f8"),
    ("places", "i8"),  # free in the waiting room
    ("free", "i8"),  # servers on duty less those in use: below 0 in overtime
    ("idle", "i8"),  # the top of a stack of idle servers
    ("first_server", "i8"),
    ("servers", "i8"),
    ("is_counted", "i8"),
)
# Without rules, queue number n is station n's most urgent.
QUEUE = record(("head", "i8"), ("tail", "i8"), ("less_urgent", "i8"))
SERVER = record(
    ("since", "f8"),  # when its present activity began
    ("spent", f"{ACTIVITIES}f8"),  # in each activity, before that
    ("row", "i8"),
    ("next_idle", "i8"),
    ("station", "i8"),
    ("activity", "i8"),
)
COUNTS = record(("arrived", "i8"), ("timers", "i8"), ("changes", "i8"))
# The log is emptied once it is half full. The other half has room for whatever one event does.
# To empty it costs as much as some thousands of entries, so it should last for about a block.
_LEAST_CHANGES, _CHANGES_PER_SERVER = 65_536, 16


class State(NamedTuple):
    """`events` has a leaf for each roster, then for each server, one for the first timer, and if
    any server can fail, another for each server.
    """

    patients: np.ndarray
    rows: np.ndarray
    stations: np.ndarray
    queues: np.ndarray
    servers: np.ndarray
    rosters: np.ndarray
    shifts: np.ndarray
    events: np.ndarray
    timers: np.ndarray
    changes: np.ndarray  # the log, which has no room at all if it is not wanted
    counts: np.ndarray


def empty_hospital(
    network: Network,
    timetable: Timetable,
    queues: int | None,
    failures: np.ndarray,
    keeps_log: bool,
) -> State:
    """With rules, they say how many `queues` there are, and give each server's first failure."""
    sizes = network.most_servers.astype(int)
    stations = np.zeros(len(sizes), STATION)
    stations["speed"], stations["caught_up"] = network.speed, np.inf
    stations["is_counted"] = network.setting("is_counted")
    stations["places"] = np.minimum(network.room, UNLIMITED_PLACES)
    stations["idle"] = stations["first_server"] = np.cumsum(sizes) - sizes
    stations["free"] = stations["servers"] = sizes
    servers = np.zeros(sizes.sum(), SERVER)
    servers["row"], servers["station"] = NOBODY, np.repeat(np.arange(len(sizes)), sizes)
    servers["next_idle"] = np.arange(1, len(servers) + 1)
    rosters = timetable.rosters
    stations["free"][rosters["station"]] = rosters["on_duty"]
    stations["speed"][rosters["station"]] = timetable.at_start["speed"]
    first_changes = timetable.shifts["time"][rosters["next_shift"]]
    return State(
        patients=np.zeros(0, PATIENT),
        rows=np.zeros(0, ROW),
        stations=stations,
        queues=_queues(network) if queues is None else np.full(queues, NOBODY).astype(QUEUE),
        servers=servers,
        rosters=rosters,
        shifts=timetable.shifts,
        events=new_tree(
            np.concatenate([first_changes, np.full(len(servers) + 1, np.inf), failures])
        ),
        timers=np.zeros(0, TIMER),
        changes=np.zeros(keeps_log * (_LEAST_CHANGES + _CHANGES_PER_SERVER * len(servers)), CHANGE),
        counts=np.zeros(1, COUNTS),
    )


def _queues(network: Network) -> np.ndarray:
    queues = np.zeros(len(network.queue_station), QUEUE)
    queues["head"] = queues["tail"] = queues["less_urgent"] = NOBODY
    last = list(range(len(network.stations)))
    for queue, station in list(enumerate(network.queue_station))[len(last) :]:
        queues["less_urgent"][last[station]] = last[station] = queue
    return queues
