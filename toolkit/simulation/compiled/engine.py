"""Takes the event loop through a run, one block of patients at a time.

The loop counts on the engines' clock (see `clock`), and all else in the model's time. The ledger
is put on the clock once a block is drawn, and taken off it before it is tallied.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.network import Network
from toolkit.simulation.clock import clock_offset
from toolkit.simulation.compiled.compaction import add_to_times, copy_progress, keep_present
from toolkit.simulation.compiled.event_loop import advance, advance_with_rules
from toolkit.simulation.compiled.rules import Rules, lay_out_rules
from toolkit.simulation.compiled.state import UNLIMITED_PLACES, empty_hospital
from toolkit.simulation.compiled.steps import is_log_full
from toolkit.simulation.compiled.timetable import Timetable
from toolkit.simulation.compiled.ways import as_taken, note_offsets
from toolkit.simulation.deadlock import deadlock_error
from toolkit.simulation.demand.census_in_slots import census_in_slots
from toolkit.simulation.demand.discharges import Lots
from toolkit.simulation.demand.station_times import KINDS, UP_TIME, station_times
from toolkit.simulation.ledger import DONE, IDLE, Ledger, grown
from toolkit.simulation.run import MOST_PRESENT, Report, RunControl, RunSpec
from toolkit.simulation.shifts import opening_log
from toolkit.simulation.statistics.stretches import DOWNTIME, time_spent
from toolkit.simulation.statistics.tallies import Tallies

_MORE_SERVERS = 4


class _Outgrown(Exception):
    """A station that no server limits came to the end of the servers that were laid out for it."""


def run_compiled(spec: RunSpec, report: Report | None) -> Tallies:
    """A run that outgrows an unlimited station starts again with more, on the same patients."""
    network = spec.network
    while network.servers.max() <= _MORE_SERVERS * MOST_PRESENT["compiled"]:
        try:
            return _Engine(RunControl(replace(spec, network=network), report)).run_to_the_end()
        except _Outgrown as outgrown:
            at = outgrown.args[0]
            more = np.where(np.arange(len(network.stations)) == at, _MORE_SERVERS, 1)
            network = network.with_capacity(network.speed, more * network.servers)
    raise ModelError(f"station {network.stations[at].name!r} holds more patients than a run can")


class _Engine:
    def __init__(self, control: RunControl) -> None:
        self._control, self._network = control, control.spec.network
        self._ledger, self._moved_to = Ledger(), np.zeros(0, np.int32)
        self._rules: Rules | None = None
        spec = control.spec
        self._offset = clock_offset(spec.start)
        self._is_in_lead_in = spec.start < 0
        self._timetable = Timetable(spec.network, spec.start)
        self._lots = Lots(spec.seed) if spec.network.has_discharge.any() else None
        rosters = self._timetable.rosters
        network, queues, failures = self._network, None, np.zeros(0)
        if (network.has_rules | network.has_slots | network.has_other_ways).any():
            self._times = station_times(network, spec.seed)
            failures = (spec.start + self._offset) + self._first_failures(network)
            self._rules = lay_out_rules(network, self._times, rosters, self._offset)
            queues = len(self._rules.queue_needs)
        self._run = empty_hospital(network, self._timetable, queues, failures, spec.details)
        on_duty = dict(rosters[["station", "on_duty"]].tolist())
        control.note_changes(opening_log(spec.start, network, on_duty))

    def run_to_the_end(self) -> Tallies:
        control, ledger, now = self._control, self._ledger, self._control.spec.start
        while True:
            now = self._play_block(now)
            control.tally(self._with_progress(ledger), now)
            ledger.row_count = keep_present(self._run, self._rules, self._moved_to)
            ledger.patient_count = int(self._run.counts[0]["arrived"])
            oldest = float(ledger.patients[0]["arrival"]) if ledger.patient_count else now
            if control.is_over(now, oldest, ledger.patient_count, self._waiting):
                caught_up = self._run.stations["caught_up"] - self._offset
                control.finish(self._with_progress(ledger), now, caught_up)
                return control.result()

    def _play_block(self, now: float) -> float:
        """Gives the time at which it ends."""
        control, offset = self._control, self._offset
        has_arrivals = self._draw()
        self._add_to_times(offset)
        if has_arrivals:
            end = float(self._run.patients[-1]["arrival"])
        else:
            end = control.pause_after(now) + offset
        is_stopped = end >= control.spec.stop + offset
        if is_stopped:
            end, has_arrivals = control.spec.stop + offset, False
        while (moment := control.next_reading + offset) <= end:
            self._advance(moment, has_arrivals)
            if self._rules:  # a diary that is due has waited for this too, as it does on salabim
                self._rules.signals["time"] = moment
            control.read_servers(self._time_spent(moment))
        self._advance(np.nextafter(end, np.inf), has_arrivals)
        self._add_to_times(-offset)
        return control.spec.stop if is_stopped else end - offset

    def _add_to_times(self, offset: float) -> None:
        if offset:
            add_to_times(self._run.patients, self._run.rows[: self._ledger.row_count], offset)

    def _time_spent(self, now: float) -> np.ndarray:
        columns = (self._run.servers[key] for key in ("station", "spent", "activity", "since"))
        totals = time_spent(len(self._run.stations), *columns, now=now)
        totals[:, DOWNTIME] = self._run.stations["downtime"]
        return totals

    def _draw(self) -> bool:
        """Add a block of patients. Gives False if nobody more will come."""
        ledger, present = self._ledger, self._ledger.patient_count
        known_rows = ledger.row_count
        self._control.draw(ledger, present)
        rows = ledger.row_count
        self._moved_to = grown(self._moved_to, rows)
        patients, timers = ledger.patients[: ledger.patient_count], grown(self._run.timers, rows)
        self._run = self._run._replace(patients=patients, rows=ledger.rows, timers=timers)
        if self._rules:
            self._rules = self._rules._replace(progress=grown(self._rules.progress, rows))
            self._enrol(patients[present:], self._rules.progress)
            if len(ledger.offsets):
                note_offsets(ledger, self._rules.progress, known_rows)
        return len(patients) > present

    def _enrol(self, new: np.ndarray, progress: np.ndarray) -> None:
        """Write what patients bring with them beside their first rows."""
        if self._lots:
            progress["lot"][new["first"]] = self._lots.draw(len(new))
        if len(census := census_in_slots(self._network, self._control.today)):
            progress["is_in_mid_visit"][new["first"]] = np.isin(new["number"], census)

    def _advance(self, before: float, ends_with_arrivals: bool) -> None:
        """Play the events `before` a time, or only until the last of the patients has arrived."""
        after_time_0 = np.nextafter(self._offset, np.inf)
        if self._is_in_lead_in and before > after_time_0:
            self._advance(after_time_0, ends_with_arrivals)
            self._run.stations["caught_up"] = np.inf  # today's backlog has only now come
            self._is_in_lead_in = False
        while self._timetable.known_until < before:
            self._play(self._timetable.known_until, ends_with_arrivals)
            self._timetable.refill()
            self._run = self._run._replace(shifts=self._timetable.shifts)
        self._play(before, ends_with_arrivals)

    def _play(self, before: float, ends_with_arrivals: bool) -> None:
        run, rules = self._run, self._rules
        is_paused = True
        while is_paused:
            if rules:
                self._times.top_up()
                rules.signals["needs_draws"] = False
                advance_with_rules(run, rules, before, ends_with_arrivals)
            else:
                advance(run, before, ends_with_arrivals)
            is_paused = is_log_full(run) or bool(rules and rules.signals[0]["needs_draws"])
            is_paused &= not (rules and rules.signals[0]["is_deadlocked"])
            changes = run.changes[: run.counts[0]["changes"]]
            if self._offset:
                changes["time"] -= self._offset
            self._control.note_changes(changes)
            run.counts["changes"] = 0
        self._refuse_outgrown()
        if rules and rules.signals[0]["is_deadlocked"]:
            group = rules.stations["group"][run.servers["station"]]
            stuck = run.servers[rules.claims["is_stuck"] & (group == rules.signals[0]["group"])]
            needs = [self._network.needs.of_step[n] for n in run.rows["step"][stuck["row"]]]
            waits = zip(stuck["station"].tolist(), filter(None, needs), strict=True)
            raise deadlock_error(self._network, rules.signals[0]["time"] - self._offset, waits)

    def _refuse_outgrown(self) -> None:
        """Servers are taken from the front, so a team's worth at the back must be untouched."""
        for at in np.flatnonzero(self._network.has_ample_servers).tolist():
            station = self._run.stations[at]
            team = int(self._network.needs.team[[at]].max())
            last = self._run.servers[
                station["first_server"] + max(station["servers"] - 1 - team, 0)
            ]
            if last["since"] or last["activity"] != IDLE:
                raise _Outgrown(at)

    def _first_failures(self, network: Network) -> np.ndarray:
        breaks = network.setting("breakdowns")
        at = np.repeat(np.arange(len(breaks)), network.most_servers.astype(int) * breaks.any())
        return np.array(
            [self._times.take(KINDS * n + UP_TIME) if breaks[n] else np.inf for n in at.tolist()]
        )

    def _with_progress(self, ledger: Ledger) -> Ledger:
        """The ledger as it is tallied."""
        if not self._rules:
            return ledger
        progress = self._rules.progress[: ledger.row_count]
        if len(ledger.offsets):
            ledger, taken = as_taken(ledger, progress)
            progress = progress.take(taken)
        ledger.interrupted, ledger.released = np.empty((2, len(progress)))
        ledger.served_at = np.empty(len(progress), np.int64)
        columns = ledger.interrupted, ledger.served_at, ledger.released
        copy_progress(progress, self._offset, *columns)
        if self._lots:
            patients = ledger.patients[: ledger.patient_count]
            lasts = patients["first"] + patients["count"] - 1
            is_done = ledger.rows["state"][lasts] == DONE
            ledger.lingered = np.where(is_done, progress["lingered"][lasts], 0.0)
        return ledger

    def _waiting(self) -> np.ndarray:
        places = np.minimum(self._network.room, UNLIMITED_PLACES).astype(np.int64)
        return places - self._run.stations["places"]
