"""The compiled engine: keeps the event loop's state from one block of patients to the next."""

from __future__ import annotations

import numpy as np

from toolkit.simulation.event_loop import NOBODY, SERVER, STATION, TIMER, keep_present, serve
from toolkit.simulation.ledger import Ledger, grown
from toolkit.simulation.run import Course
from toolkit.simulation.tournament import new_tree


def run_compiled(course: Course) -> None:
    network = course.spec.network
    counts = network.servers.astype(int)
    first_server = np.cumsum(counts) - counts
    stations = np.zeros(len(counts), STATION)
    stations["speed"], stations["idle"], stations["head"] = network.speed, first_server, NOBODY
    servers = np.zeros(counts.sum(), SERVER)
    servers["row"], servers["station"] = NOBODY, np.repeat(np.arange(len(counts)), counts)
    servers["next_idle"] = np.arange(1, len(servers) + 1)
    servers["next_idle"][first_server + counts - 1] = NOBODY
    tree = new_tree(np.full(len(servers) + 1, np.inf))
    timers, timer_count = np.zeros(0, TIMER), 0
    moved_to = np.zeros(0, np.int32)
    ledger = Ledger()
    while True:
        present = ledger.patient_count
        course.draw(ledger, present)
        patients = ledger.patients[: ledger.patient_count]
        timers, moved_to = grown(timers, len(patients)), grown(moved_to, ledger.row_count)
        timer_count = serve(
            patients, present, ledger.rows, stations, servers, tree, timers, timer_count
        )
        now = float(patients[-1]["arrival"])
        course.tally(ledger, now)
        ledger.patient_count, ledger.row_count = keep_present(
            patients, ledger.rows, stations, servers, timers[:timer_count], moved_to
        )
        oldest = float(patients[0]["arrival"]) if ledger.patient_count else now
        if course.is_over(now, oldest, ledger.patient_count):
            course.tally(ledger, now, at_end=True)
            return
