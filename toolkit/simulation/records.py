"""A row for each step that a patient reached, for those who ask for records."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation import ledger as states
from toolkit.simulation.ledger import BEING_SEEN, DONE, LOST, OVER, QUEUEING, Ledger

if TYPE_CHECKING:
    import pandas as pd

_OF_PATIENT = ("number", "arrival", "pathway")
_OF_ROW = ("step", "station", "server", "state", "work", "reached", "started", "ended")
RECORD = np.dtype(
    [(key, states.PATIENT[key]) for key in _OF_PATIENT]
    + [(key, states.ROW[key]) for key in _OF_ROW]
    + [("interrupted", "f8"), ("released", "f8"), ("served_at", "i2")]
)
# Of the table that users get. What patients record comes after these.
COLUMNS = (
    "replication", "patient", "arrival", "pathway", "step", "station", "phase", "work", "reached",
    "started", "ended", "wait", "server", "outcome", "queued_at", "released",
)  # fmt: skip
_OUTCOMES = {
    "planned": (states.PLANNED,),
    "waiting": QUEUEING,
    "under way": BEING_SEEN,
    "done": (DONE,),
    "lost": (LOST,),
    "gave up": (states.GAVE_UP,),
}


def kept_rows(ledger: Ledger, opens: float, closes: float, at_end: bool) -> np.ndarray:
    """The records of the patients who were just tallied.

    Besides the measured patients' rows, it has those that earlier patients start in the horizon,
    and all that were not over as it opened of those who came before time 0.
    """
    patients, rows = ledger.patients[: ledger.patient_count], ledger.rows[: ledger.row_count]
    owner = np.repeat(np.arange(len(patients)), patients["count"])
    has_left = np.isin(rows["state"][patients["first"] + patients["count"] - 1], OVER)
    is_measured = (patients["arrival"] >= opens) & (patients["arrival"] < closes)
    was_reached = ~np.isin(rows["state"], (states.PLANNED, states.SKIPPED))
    is_in_horizon = (rows["started"] >= opens) & (rows["started"] < closes)
    is_wanted = is_measured[owner] | is_in_horizon & ~np.isin(rows["state"], QUEUEING)
    if (came_before_today := patients["arrival"] < 0).any():
        is_wanted |= came_before_today[owner] & ~_is_over_before(ledger, opens)
    chosen = np.flatnonzero((has_left | at_end)[owner] & was_reached & is_wanted)
    if len(ledger.fork):  # the visits of a Parallel, back in the order in which they were given
        first_row = np.where(ledger.fork[chosen] < 0, chosen, ledger.fork[chosen])
        chosen = chosen[np.lexsort((rows["step"][chosen], first_row))]
    records = np.zeros(len(chosen), RECORD)
    for key in _OF_PATIENT:
        records[key] = patients[key][owner[chosen]]
    for key in _OF_ROW:
        records[key] = rows[key][chosen]
    records["released"], records["served_at"] = records["ended"], records["station"]
    for key in ("interrupted", "released", "served_at") if len(ledger.interrupted) else ():
        records[key] = getattr(ledger, key)[chosen]
    return records


def _is_over_before(ledger: Ledger, time: float) -> np.ndarray:
    """Per row: whether it had ended, and its server had been given up."""
    rows = ledger.rows[: ledger.row_count]
    is_over = np.isin(rows["state"], OVER) & (rows["ended"] < time)
    if not len(ledger.released):
        return is_over
    had_server = (rows["state"] == DONE) & (rows["station"] != NO_STATION)
    return is_over & (~had_server | (ledger.released < time))


def records_frame(network: Network, replications: list[list[np.ndarray]]) -> pd.DataFrame:
    import pandas as pd

    def labels(codes: np.ndarray, names: list[str]) -> pd.Categorical:
        return pd.Categorical.from_codes(codes.astype(np.int32), names)

    runs = [np.concatenate(blocks) for blocks in replications]
    replication = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
    rows = np.concatenate([run[np.argsort(run["number"], kind="stable")] for run in runs])
    state = rows["state"]
    phases = [step.phase for route in network.routes for step in route.steps]
    has_started = np.isin(state, (*BEING_SEEN, DONE))
    is_served = has_started & (rows["station"] != NO_STATION)
    wait = rows["started"] - rows["reached"] + rows["interrupted"]
    outcome = np.argmax([np.isin(state, group) for group in _OUTCOMES.values()], axis=0)
    steps_per_type = np.array([route.steps_per_type for route in network.routes])
    in_route = rows["step"] - network.first_step[rows["pathway"]]
    frame = pd.DataFrame(
        {
            "replication": replication,
            "patient": rows["number"],
            "arrival": rows["arrival"],
            "pathway": labels(rows["pathway"], [route.name for route in network.routes]),
            "step": in_route % steps_per_type[rows["pathway"]],
            "station": labels(rows["served_at"], network.station_names),
            "phase": pd.Categorical(phases)[rows["step"]],
            "work": rows["work"],
            "reached": rows["reached"],
            "started": np.where(has_started, rows["started"], np.nan),
            "ended": np.where(np.isin(state, OVER), rows["ended"], np.nan),
            "wait": np.where(np.isin(state, (*QUEUEING, LOST)), np.nan, wait),
            "server": pd.array(np.where(is_served, rows["server"] + 1, np.nan), dtype="Int32"),
            "outcome": labels(outcome, list(_OUTCOMES)),
            "queued_at": labels(rows["station"], network.station_names),
            "released": np.where(is_served & (state == DONE), rows["released"], np.nan),
        }
    )
    types = network.step_types
    for name, column in attribute_columns(network).items():
        frame[column] = pd.Categorical([own.values.get(name) for own in types])[rows["step"]]
    return frame


def attribute_columns(network: Network) -> dict[str, str]:
    """The column of each attribute, which has its name unless that is taken."""
    names = (name for route in network.routes for name in route.types[0].values)
    return {name: f"attribute_{name}" if name in COLUMNS else name for name in names}


def with_own_records(
    frame: pd.DataFrame, replications: list[dict[int, dict[str, float | str]]]
) -> pd.DataFrame:
    """With a column for each name that a patient has recorded."""
    import pandas as pd

    rows = [
        {"replication": replication, "patient": number, **records}
        for replication, by_patient in enumerate(replications)
        for number, records in by_patient.items()
    ]
    if not rows:
        return frame
    keys = ["replication", "patient"]
    return frame.merge(pd.DataFrame(rows), "left", keys, suffixes=("", "_recorded"))
