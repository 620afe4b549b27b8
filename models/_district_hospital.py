"""An invented district hospital of 230 beds, from October through the winter."""

import datetime
from typing import NamedTuple

from toolkit import Hospital, Lognormal, Visit


class Specialty(NamedTuple):
    beds: int
    emergencies: list[float]  # a day, at the pace of the night, the day and the evening
    stay: Lognormal  # in days, until the patient is ready to go
    outlying: list[str]  # the wards that take its patients when it is full, in that order
    winter: dict[str, float] | None


SPECIALTIES = {
    "respiratory": Specialty(
        beds=30,
        emergencies=[3.2, 9.1, 5.2],
        stay=Lognormal(5, sd=4),
        outlying=["gastro", "cardiology", "surgery"],
        winter={"Nov": 1.1, "Dec": 1.35, "Jan": 1.5, "Feb": 1.3, "Mar": 1.1},
    ),
    "cardiology": Specialty(
        beds=24,
        emergencies=[3.5, 9.8, 5.6],
        stay=Lognormal(4, sd=3.5),
        outlying=["respiratory", "gastro"],
        winter={"Dec": 1.05, "Jan": 1.05},
    ),
    "geriatrics": Specialty(
        beds=50,
        emergencies=[3.2, 9.1, 5.2],
        stay=Lognormal(10, sd=9),
        outlying=["orthopaedics", "gastro", "surgery"],
        winter={"Dec": 1.15, "Jan": 1.2, "Feb": 1.15},
    ),
    "gastro": Specialty(
        beds=24,
        emergencies=[3.0, 8.4, 4.8],
        stay=Lognormal(4.5, sd=4),
        outlying=["surgery", "cardiology"],
        winter=None,
    ),
    "surgery": Specialty(
        beds=34,
        emergencies=[3.2, 9.1, 5.2],
        stay=Lognormal(4, sd=4),
        outlying=["orthopaedics"],
        winter=None,
    ),
    "orthopaedics": Specialty(
        beds=28,
        emergencies=[1.6, 4.5, 2.6],
        stay=Lognormal(7, sd=6),
        outlying=["surgery"],
        winter={"Dec": 1.1, "Jan": 1.1},
    ),
}
# By ward: the patients who are booked on each weekday, and their stay.
ELECTIVES = {"surgery": (4, Lognormal(2.5, sd=1.5)), "orthopaedics": (3, Lognormal(3, sd=1.5))}
ADMITTED = 0.67  # of those who are assessed
WINTER = (datetime.date(2026, 12, 1), datetime.date(2027, 3, 1))


def district_hospital() -> Hospital:
    """Emergencies wait in an assessment unit for a ward, and outliers crowd out electives."""
    hospital = Hospital("District hospital", time_unit="day", today=datetime.date(2026, 10, 5))
    hospital.add_station("assessment", servers=28, unit="beds", blocking=True, cost=1.5)
    for name, specialty in SPECIALTIES.items():
        hospital.add_station(name, servers=specialty.beds, unit="beds", discharge=_afternoons())
    hospital.add_station(
        "escalation", servers=12, unit="beds", plan="fixed", discharge=_afternoons()
    )
    for name, specialty in SPECIALTIES.items():
        _add_emergencies(hospital, name, specialty)
    for ward, (booked, stay) in ELECTIVES.items():
        moments = [f"{day} 13:00" for day in ("Mon", "Tue", "Wed", "Thu", "Fri")]
        hospital.add_pathway(
            f"elective {ward}",
            [Visit(ward, stay, patience="5 h")],
            appointments={"period": "1 week", "at": moments, "patients": booked},
            group="elective",
        )
    hospital.add_norm(
        "a bed in four hours", phases=["admission"], within="4 h", max_breach=0.05, during=[*WINTER]
    )
    hospital.add_norm(
        "outliers", phases=["ward"], measure="overflow", max_breach=0.15, during=[*WINTER]
    )
    hospital.add_norm("cancelled", patients=["elective"], max_breach=0.1, during=[*WINTER])
    return hospital


def _afternoons() -> dict[str, object]:
    return {"from": "12:00", "until": "20:00", "days": {"Sat": 0.45, "Sun": 0.45}}


def _add_emergencies(hospital: Hospital, name: str, specialty: Specialty) -> None:
    assessment = Visit(
        "assessment", Lognormal("14 h", sd="8 h"), phase="admission", next={"ward": ADMITTED}
    )
    elsewhere = [*specialty.outlying, "escalation"]
    ward = Visit(name, specialty.stay, alternatives=elsewhere, id="ward", phase="ward")
    hours = ["00:00", "08:00", "20:00"]
    hospital.add_pathway(
        name,
        [assessment, ward],
        rate={"period": "1 day", "from": hours, "values": list(specialty.emergencies)},
        season=dict(specialty.winter) if specialty.winter else None,
        growth=0.02,
        group="emergency",
    )
