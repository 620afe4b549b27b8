"""Takes the event loop through a run, one block of patients at a time."""

from __future__ import annotations

import numpy as np

from toolkit.simulation.compiled.compaction import keep_present
from toolkit.simulation.compiled.event_loop import advance
from toolkit.simulation.compiled.state import empty_hospital
from toolkit.simulation.ledger import Ledger, grown
from toolkit.simulation.run import RunControl
from toolkit.simulation.statistics.stretches import time_spent


def run_compiled(control: RunControl) -> None:
    run, ledger, now = empty_hospital(control.spec.network), Ledger(), 0.0
    moved_to = np.zeros(0, np.int32)
    while True:
        present = ledger.patient_count
        control.draw(ledger, present)
        timers, moved_to = grown(run.timers, ledger.row_count), grown(moved_to, ledger.row_count)
        patients = ledger.patients[: ledger.patient_count]
        run = run._replace(patients=patients, rows=ledger.rows, timers=timers)
        has_arrivals = len(patients) > present
        now = float(patients[-1]["arrival"]) if has_arrivals else control.pause_after(now)
        while (moment := control.next_reading) <= now:
            advance(run, moment, has_arrivals)
            columns = (run.servers[key] for key in ("station", "spent", "activity", "since"))
            control.read_servers(time_spent(len(run.stations), *columns, now=moment))
        advance(run, np.nextafter(now, np.inf), has_arrivals)
        control.tally(ledger, now)
        ledger.row_count = keep_present(run, moved_to)
        ledger.patient_count = int(run.counts[0]["arrived"])
        oldest = float(patients[0]["arrival"]) if ledger.patient_count else now
        if control.is_over(now, oldest, ledger.patient_count):
            control.finish(ledger, now, run.stations["caught_up"])
            return
