"""Elective orthopaedics, from the HEP model of Harper, Monks and others."""

from scipy import stats

from toolkit import Hospital, Lognormal, Uniform, Visit

# Four theatres each do one primary operation, and twice either two primaries or one revision, at
# even odds. That makes 12 to 20 patients a day, of whom a quarter are revisions.
PATIENTS_A_DAY = stats.binom(8, 0.5, loc=12)
PRIMARY, REVISION, DELAYED = 0.75, 0.25, 0.076
# The share of patients, and the mean and sd of their stay in days.
STAYS = {
    "hip": (PRIMARY * 0.51 * (1 - DELAYED), 4.433, 2.950),
    "knee": (PRIMARY * 0.38 * (1 - DELAYED), 4.651, 2.828),
    "partial knee": (PRIMARY * 0.11 * (1 - DELAYED), 2.915, 2.136),
    "hip revision": (REVISION * 0.55 * (1 - DELAYED), 6.909, 6.966),
    "knee revision": (REVISION * 0.45 * (1 - DELAYED), 7.194, 7.599),
    "delayed discharge": (DELAYED, 16.52, 15.15),
}


def orthopaedics() -> Hospital:
    """Operations are booked on weekdays, and a slot is lost if no bed comes free in time."""
    ward = Hospital("Elective orthopaedics", time_unit="day")
    ward.add_station("beds", servers=40, unit="beds")
    weekdays = ["Mon", "Tue", "Wed", "Thu", "Fri"]
    ward.add_pathway(
        "elective",
        [
            Visit("beds", Lognormal(mean, sd=sd), id=name, next={}, patience=Uniform(0.5, 1))
            for name, (_, mean, sd) in STAYS.items()
        ],
        appointments={"period": "1 week", "at": weekdays, "patients": PATIENTS_A_DAY},
        start={name: share for name, (share, _, _) in STAYS.items()},
    )
    # Not part of the source: something to plan for.
    ward.add_norm("slot is used", max_breach=0.05)
    return ward
