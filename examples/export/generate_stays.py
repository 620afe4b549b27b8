"""Writes stays.csv: everyone who came to an imaginary ward in a year, exported at its end."""

from pathlib import Path

import numpy as np
import pandas as pd

FIRST_DAY, DAYS = pd.Timestamp("2024-01-08"), 364
rng = np.random.default_rng(0)

# In hours. Emergencies come mostly in the afternoon, and three electives on each weekday morning.
days = rng.integers(DAYS, size=rng.poisson(3 * DAYS))
emergencies = 24 * days + rng.triangular(0, 15, 24, len(days))
weekdays = [day for day in range(DAYS) if day % 7 < 5]
electives = np.repeat(24 * np.array(weekdays) + 8, rng.binomial(3, 0.9, len(weekdays)))
stays = [rng.lognormal(4.5, 0.8, len(emergencies)), rng.gamma(4, 15, len(electives))]

kinds = ["Emergency"] * len(emergencies) + ["Elective"] * len(electives)
start = np.concatenate([emergencies, electives])
end = start + np.concatenate(stays)
admitted, discharged = (
    (FIRST_DAY + pd.to_timedelta(hours, unit="h")).round("min")
    for hours in (start, np.where(end < 24 * DAYS, end, np.nan))
)
log = pd.DataFrame(
    {"Ward": "Surgery", "AdmissionType": kinds, "Admitted": admitted, "Discharged": discharged}
)
log = log.sort_values("Admitted", kind="stable")
log.insert(0, "PatientID", range(1, len(log) + 1))
path = Path(__file__).with_name("stays.csv")
log.to_csv(path, index=False, date_format="%Y-%m-%d %H:%M", lineterminator="\n")
