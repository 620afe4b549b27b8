"""The ledgers of a run as one table, with a row per step that a patient reached."""

import numpy as np
import pandas as pd

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.ledger import DONE, LOST, STATES, UNDER_WAY, WAITING, Ledger


def records_frame(network: Network, replications: list[list[Ledger]]) -> pd.DataFrame:
    ledgers = [ledger for run in replications for ledger in run]
    sizes = [sum(len(ledger.rows) for ledger in run) for run in replications]
    replication = np.repeat(np.arange(len(replications)), sizes)
    patients = np.concatenate([ledger.patients for ledger in ledgers])
    rows = np.concatenate([ledger.rows for ledger in ledgers])
    order = np.lexsort((patients["number"], replication))
    replication, patients, rows = replication[order], patients[order], rows[order]

    phases = [step.phase for route in network.routes for step in route.steps]
    first_server = np.cumsum(network.servers) - network.servers
    has_started = np.isin(rows["state"], (UNDER_WAY, DONE))
    is_served = has_started & (rows["station"] != NO_STATION)
    started = np.where(has_started, rows["started"], np.nan)
    server = np.where(is_served, rows["server"] - first_server[rows["station"]] + 1, np.nan)
    return pd.DataFrame(
        {
            "replication": replication,
            "patient": patients["number"],
            "arrival": patients["arrival"],
            "pathway": _labels(patients["pathway"], [route.name for route in network.routes]),
            "step": rows["step"] - network.first_step[patients["pathway"]],
            "station": _labels(rows["station"], network.station_names),
            "phase": pd.Categorical(phases)[rows["step"]],
            "work": rows["work"],
            "reached": rows["reached"],
            "started": started,
            "ended": np.where(rows["state"] >= DONE, rows["ended"], np.nan),
            "wait": np.where(
                np.isin(rows["state"], (WAITING, LOST)), np.nan, rows["started"] - rows["reached"]
            ),
            "server": pd.array(server, dtype="Int32"),
            "outcome": _labels(rows["state"], list(STATES)),
        }
    )


def _labels(codes: np.ndarray, names: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes.astype(np.int32), names)
