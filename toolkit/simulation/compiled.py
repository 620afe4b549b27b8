"""The compiled engine: keeps the event loop's state from one block of patients to the next."""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.event_loop import NOBODY, QUEUE, ROSTER, SERVER, keep_present, serve
from toolkit.simulation.ledger import Ledger, grown
from toolkit.simulation.run import Course
from toolkit.simulation.shifts import SHIFT, shift_changes
from toolkit.simulation.timers import TIMER
from toolkit.simulation.tournament import new_tree


def run_compiled(course: Course) -> None:
    network = course.spec.network
    queues, servers = _empty_stations(network)
    rosters, shifts = _rosters(network)
    queues["free"][rosters["station"]] = rosters["on_duty"]
    first_changes = shifts["start"][rosters["first"]] * shifts["early"][rosters["first"]]
    tree = new_tree(np.concatenate([first_changes, np.full(len(servers) + 1, np.inf)]))
    timers, timer_count = np.zeros(0, TIMER), 0
    moved_to = np.zeros(0, np.int32)
    ledger, now = Ledger(), 0.0
    while True:
        present = ledger.patient_count
        course.draw(ledger, present)
        patients = ledger.patients[: ledger.patient_count]
        now = float(patients[-1]["arrival"]) if len(patients) > present else course.pause_after(now)
        timers, moved_to = grown(timers, ledger.row_count + 1), grown(moved_to, ledger.row_count)
        timer_count = serve(
            patients, present, now, ledger.rows, queues, servers, rosters, shifts, tree, timers,
            timer_count,
        )  # fmt: skip
        course.tally(ledger, now)
        ledger.patient_count, ledger.row_count, timer_count = keep_present(
            patients, ledger.rows, queues, servers, timers[:timer_count], moved_to
        )
        oldest = float(patients[0]["arrival"]) if ledger.patient_count else now
        if course.is_over(now, oldest, ledger.patient_count):
            course.finish(ledger, now, queues["caught_up"][: len(network.stations)])
            return


def _empty_stations(network: Network) -> tuple[np.ndarray, np.ndarray]:
    counts = network.servers.astype(int)
    first_server = np.cumsum(counts) - counts
    queues = np.zeros(len(network.queue_station), QUEUE)
    queues["head"] = queues["less_urgent"] = NOBODY
    last = list(range(len(counts)))
    for queue, station in list(enumerate(network.queue_station))[len(counts) :]:
        queues["less_urgent"][last[station]] = last[station] = queue
    stations = queues[: len(counts)]
    stations["speed"], stations["idle"], stations["free"] = network.speed, first_server, counts
    stations["places"], stations["caught_up"] = np.minimum(network.room, 2**60), np.inf
    servers = np.zeros(counts.sum(), SERVER)
    servers["row"], servers["station"] = NOBODY, np.repeat(np.arange(len(counts)), counts)
    servers["next_idle"] = np.arange(1, len(servers) + 1)
    return queues, servers


def _rosters(network: Network) -> tuple[np.ndarray, np.ndarray]:
    rosters, shifts, first = [], [np.zeros(0, SHIFT)], 0
    for station, roster in network.rosters.items():
        shifts.append(shift_changes(roster))
        last = first + len(shifts[-1]) - 1
        rosters.append((roster.period, station, round(roster.values[0]), first, last, first, 0))
        first = last + 1
    return np.array(rosters, ROSTER), np.concatenate(shifts)
