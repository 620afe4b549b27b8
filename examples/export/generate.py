"""Writes appointments.csv: half a year of an imaginary skin clinic, as exported."""

import csv
import datetime
from pathlib import Path

import numpy as np

FIRST_DAY, DAYS = datetime.date(2024, 1, 8), 26 * 5
NEW, BIOPSY = ("Dermatologist", "NEW", 20), ("Nurse", "BIOPSY", 30)
RESULT, CHECK = ("Dermatologist", "RESULT", 10), ("Nurse", "CHECK", 15)
EXCISION = ("Surgeon", "EXCISION", 45)


def journey(rng):
    steps = [NEW]
    if rng.random() < 0.45:
        steps += [BIOPSY, RESULT] + [EXCISION] * (rng.random() < 0.4)
    while len(steps) > 1 and rng.random() < 0.4:
        steps.append(CHECK)
    return steps


def appointments(rng):
    # The clinic was open before the export starts, so some patients are already on their way.
    arrivals = np.sort(rng.integers(-60, DAYS, size=rng.poisson(3 * (DAYS + 60))))
    for patient, day in enumerate(arrivals.tolist(), 1):
        for staff, code, minutes in journey(rng):
            row = [f"{patient:05}", day, f"{minutes} min", f"{staff} {rng.integers(1, 3)}", code]
            if rng.random() < 0.04:
                yield [*row, "Cancelled"]
                row[1] = day = day + 2
            yield [*row, "Done"]
            day += int(rng.integers(3, 9))


rows = [row for row in appointments(np.random.default_rng(0)) if 0 <= row[1] < DAYS]
with open(Path(__file__).with_name("appointments.csv"), "w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    titles = (
        "Patient number, Start date, Appointment length, Medical staff, Appointment code, Status"
    )
    writer.writerow(titles.split(", "))
    for patient, day, *rest in sorted(rows, key=lambda row: row[1]):
        date = FIRST_DAY + datetime.timedelta(weeks=day // 5, days=day % 5)
        writer.writerow([patient, f"{date:%d-%m-%Y}", *rest])
