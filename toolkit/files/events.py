"""A simulation's records as an event log: like a hospital's export, or in vidigi's layout."""

from __future__ import annotations

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.network import Network
from toolkit.model.routes import team_of
from toolkit.model.steps import Step, Visit
from toolkit.simulation.records import attribute_columns
from toolkit.simulation.results import SimulationResult


def event_log(result: SimulationResult, layout: str = "visits") -> pd.DataFrame:
    """The events of a run that was made with ``records=True``.

    "visits" has a row for each visit that starts within the horizon, as an export of that period
    would, and :func:`fit` reads it back. "vidigi" follows the measured patients from arrival to
    departure, for the animation package of that name. In both, the horizon starts at time 0.

    In a model with a ``today``, times count from 00:00 on that date, in every replication.
    """
    if not isinstance(result, SimulationResult):
        raise ModelError(f"event_log needs a simulation's result, not {checks.shown(result)}")
    is_vidigi = checks.known(layout, ("visits", "vidigi"), "event_log", "layout") == "vidigi"
    return _vidigi(result) if is_vidigi else _visits(result)


def _visits(result: SimulationResult) -> pd.DataFrame:
    network, rows = result._network, result._rows
    at = rows["started"].fillna(rows["ended"])  # who was not seen is noted on leaving
    is_shown = rows["station"].notna() & at.between(
        result.warmup, result.warmup + result.horizon, "left"
    )
    rows, at = rows[is_shown], at[is_shown]
    # Replications follow each other, so that the log has the model's rate of arrivals. Futures
    # cannot: each has the same dates.
    calendar = network.units.calendar
    shift = 0.0 if calendar else rows["replication"] * result.horizon - result.warmup
    hours = 1 / network.units.time("1 hour", "hour")
    groups = {route.name: route.group for route in network.routes}
    log = pd.DataFrame(
        {
            "patient": rows["patient"] + rows["replication"] * _id_range(rows["patient"]),
            "pathway": rows["pathway"],
            "group": rows["pathway"].astype(object).map(groups),
            "station": rows["station"],
            "phase": rows["phase"],
            "server": rows["server"].mask(network.has_slots[rows["station"].cat.codes]),
            "reached (hours)": (rows["reached"] + shift) * hours,
            "start (hours)": (at + shift) * hours,
            "end (hours)": (rows["ended"] + shift) * hours,
            "wait (hours)": rows["wait"] * hours,
            "length (hours)": rows["work"] * hours,  # at speed 1, as it would be booked
            "status": rows["outcome"],
        }
    )
    if network.has_rules.any():
        steps = [step for route in network.routes for step in route.steps]
        teams = np.array([_team_in_words(step) for step in steps], object)
        first_step = network.first_step[rows["pathway"].cat.codes]
        log["queued at"], log["also"] = rows["queued_at"], teams[first_step + rows["step"]]
        log["released (hours)"] = (rows["released"] + shift) * hours
    if network.has_other_ways.any():
        log["otherwise"] = _other_way_taken(result._rows, network)
    for column in attribute_columns(network).values():
        log[column if column not in log else f"{column} (attribute)"] = rows[column]
    order = ["start (hours)"]
    if calendar:
        log["future"] = rows["replication"] + 1
        log["starts on"] = [calendar.datetime_of(time).date() for time in at]
        order.insert(0, "future")
    return log.sort_values(order, kind="stable", ignore_index=True)


def _other_way_taken(rows: pd.DataFrame, network: Network) -> pd.Series:
    """The id of the step to which a patient went who missed a visit; None if they were lost."""
    ids = [getattr(step, "otherwise", None) for route in network.routes for step in route.steps]
    steps = network.first_step[rows["pathway"].cat.codes] + rows["step"]
    went_on = rows["outcome"].isin(["lost", "gave up"])
    if network.is_custom:  # who is made to give_up() leaves all the same
        went_on &= rows.duplicated(["replication", "patient"], keep="last")
    return pd.Series(np.array(ids, object)[steps], rows.index).where(went_on, None)


def _team_in_words(step: Step) -> str:
    team = team_of(step) if isinstance(step, Visit) else {}
    return ", ".join(f"{count} {name}" for name, count in team.items())


def _id_range(patients: pd.Series) -> int:
    return 10 ** len(str(patients.max())) if len(patients) else 1


def _vidigi(result: SimulationResult) -> pd.DataFrame:
    rows = result.records
    # Of visits in parallel, the last row need not be the last to end. With discharge hours, a
    # patient leaves only with their last server.
    is_held = rows["outcome"].eq("done") & rows["station"].notna()
    over = rows["released"].fillna(np.inf).where(is_held, rows["ended"])
    left = over.groupby([rows["replication"], rows["patient"]]).cummax()
    rows = rows.assign(left=left.replace(np.inf, np.nan))
    station = rows["station"].astype(object)
    by_patient = rows.groupby(["replication", "patient"], sort=False).cumcount
    is_first, is_last = by_patient() == 0, by_patient(ascending=False) == 0
    is_seen = station.notna() & rows["started"].notna()
    kinds = [
        ("arrival_departure", "arrival", "reached", is_first),
        (
            "queue",
            (rows["queued_at"].astype(object) + "_wait").fillna("delay"),
            "reached",
            rows["outcome"] != "lost",
        ),
        ("resource_use", station + "_begins", "started", is_seen),
        ("resource_use_end", station + "_ends", "released", is_seen),
        ("arrival_departure", "depart", "left", is_last),
    ]
    parts = []
    for kind, event, time, is_there in kinds:
        columns = {
            "entity_id": rows["patient"],
            "event_type": kind,
            "event": event,
            "time": (rows[time] - result.warmup).clip(lower=0),  # a backlog is there at the start
            "resource_id": rows["server"].where(np.full(len(rows), kind.startswith("resource"))),
            "pathway": rows["pathway"],
            "run": rows["replication"] + 1,
        }
        parts.append(pd.DataFrame(columns)[is_there & rows[time].notna()])
    # vidigi takes a patient's last row at a time as their state, so ties keep the story's order.
    log = pd.concat(parts).sort_index(kind="stable")
    return log.sort_values(["run", "time"], kind="stable", ignore_index=True)
