"""Takes the event loop through a run, one block of patients at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.network import Network
from toolkit.simulation.compiled.compaction import keep_present
from toolkit.simulation.compiled.event_loop import advance, advance_with_rules
from toolkit.simulation.compiled.rules import Rules, lay_out_rules
from toolkit.simulation.compiled.state import UNLIMITED_PLACES, empty_hospital
from toolkit.simulation.compiled.steps import is_log_full
from toolkit.simulation.deadlock import deadlock_error
from toolkit.simulation.demand.station_times import KINDS, UP_TIME, station_times
from toolkit.simulation.ledger import IDLE, Ledger, grown
from toolkit.simulation.run import MOST_PRESENT, Report, RunControl, RunSpec
from toolkit.simulation.statistics.stretches import DOWNTIME, time_spent
from toolkit.simulation.statistics.tallies import Tallies

_MORE_SERVERS = 4


class _Outgrown(Exception):
    """An unlimited station came to the end of the servers that were laid out for it."""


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
        network, queues, failures = self._network, None, np.zeros(0)
        if network.has_rules.any():
            self._times = station_times(network, control.spec.seed)
            failures = self._first_failures(network)
            self._rules = lay_out_rules(network, self._times)
            queues = len(self._rules.bottlenecks)
        self._run = empty_hospital(network, queues, failures, control.spec.details)

    def run_to_the_end(self) -> Tallies:
        control, ledger, now = self._control, self._ledger, 0.0
        while True:
            has_arrivals = self._draw()
            patients = self._run.patients
            now = float(patients[-1]["arrival"]) if has_arrivals else control.pause_after(now)
            if now >= control.spec.stop:
                now, has_arrivals = control.spec.stop, False
            while (moment := control.next_reading) <= now:
                self._advance(moment, has_arrivals)
                control.read_servers(self._time_spent(moment))
            self._advance(np.nextafter(now, np.inf), has_arrivals)
            control.tally(self._with_progress(ledger), now)
            ledger.row_count = keep_present(self._run, self._rules, self._moved_to)
            ledger.patient_count = int(self._run.counts[0]["arrived"])
            oldest = float(patients[0]["arrival"]) if ledger.patient_count else now
            if control.is_over(now, oldest, ledger.patient_count, self._waiting):
                control.finish(self._with_progress(ledger), now, self._run.stations["caught_up"])
                return control.result()

    def _time_spent(self, now: float) -> np.ndarray:
        columns = (self._run.servers[key] for key in ("station", "spent", "activity", "since"))
        totals = time_spent(len(self._run.stations), *columns, now=now)
        totals[:, DOWNTIME] = self._run.stations["downtime"]
        return totals

    def _draw(self) -> bool:
        """Add a block of patients. Gives False if nobody more will come."""
        ledger, present = self._ledger, self._ledger.patient_count
        self._control.draw(ledger, present)
        rows = ledger.row_count
        self._moved_to = grown(self._moved_to, rows)
        patients, timers = ledger.patients[: ledger.patient_count], grown(self._run.timers, rows)
        self._run = self._run._replace(patients=patients, rows=ledger.rows, timers=timers)
        if self._rules:
            self._rules = self._rules._replace(progress=grown(self._rules.progress, rows))
        return len(patients) > present

    def _advance(self, before: float, ends_with_arrivals: bool) -> None:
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
            self._control.note_changes(run.changes[: run.counts[0]["changes"]])
            run.counts["changes"] = 0
        self._refuse_outgrown()
        if rules and rules.signals[0]["is_deadlocked"]:
            group = rules.stations["group"][run.servers["station"]]
            stuck = run.servers[rules.claims["is_stuck"] & (group == rules.signals[0]["group"])]
            needs = [self._network.needs.of_step[n] for n in run.rows["step"][stuck["row"]]]
            waits = zip(stuck["station"].tolist(), filter(None, needs), strict=True)
            raise deadlock_error(self._network, rules.signals[0]["time"], waits)

    def _refuse_outgrown(self) -> None:
        """Servers are taken from the front, so a team's worth at the back must be untouched."""
        for at in np.flatnonzero(self._network.is_unlimited).tolist():
            station = self._run.stations[at]
            team = int(self._network.needs.team[[at]].max())
            last = self._run.servers[
                station["first_server"] + max(station["servers"] - 1 - team, 0)
            ]
            if last["since"] or last["activity"] != IDLE:
                raise _Outgrown(at)

    def _first_failures(self, network: Network) -> np.ndarray:
        breaks = network.setting("breakdowns")
        at = np.repeat(np.arange(len(breaks)), network.servers.astype(int) * breaks.any())
        return np.array(
            [self._times.take(KINDS * n + UP_TIME) if breaks[n] else np.inf for n in at.tolist()]
        )

    def _with_progress(self, ledger: Ledger) -> Ledger:
        if self._rules:
            for key in ("interrupted", "served_at", "released"):
                setattr(ledger, key, self._rules.progress[key][: ledger.row_count].copy())
        return ledger

    def _waiting(self) -> np.ndarray:
        places = np.minimum(self._network.room, UNLIMITED_PLACES).astype(np.int64)
        return places - self._run.stations["places"]
