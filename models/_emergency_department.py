"""An emergency department of our own design. Its figures are invented, to show the mechanisms."""

from toolkit import Delay, Exponential, Gamma, Hospital, Lognormal, Visit

HOURS = ["00:00", "07:00", "10:00", "20:00"]
# The patients an hour in each of those stretches, the priority, and the share that is admitted.
PATIENTS = {"urgent": ([0.6, 1, 1.5, 1], 0, 0.45), "standard": ([1.5, 4, 6, 3.5], 1, 0.1)}


def emergency_department() -> Hospital:
    """Patients keep a cubicle for the doctor, the nurse and an X-ray, and board in it for a bed."""
    department = Hospital("Emergency department")
    doctors = {"period": "1 day", "from": ["08:00", "23:00"], "values": [5, 3]}
    department.add_station("triage", servers=2, unit="desks")
    department.add_station(
        "cubicle",
        servers=20,
        unit="cubicles",
        cost=0.3,
        blocking=True,
        turnover="10 min",
        reserved={"servers": 1, "patients": ["urgent"]},
    )
    department.add_station("doctor", servers=doctors, unit="doctors", cost=3, preemptive=True)
    department.add_station("nurse", servers=5, unit="nurses")
    failures = {"every": Exponential("1 week"), "lasts": Exponential("2 h")}
    department.add_station("x-ray", servers=2, unit="rooms", cost=2, breakdowns=failures)
    department.add_station("ward", servers=82, unit="beds", cost=0.5, turnover="1 h")
    for name, (rates, priority, admitted) in PATIENTS.items():
        steps: list[Visit | Delay] = [
            Visit("triage", Gamma("6 min", scv=0.3), also=["nurse"], phase="triage"),
            Visit("cubicle", "5 min", keep=True),
            Visit("doctor", Lognormal("20 min", scv=0.5), next={"x-ray": 0.4, "treat": 0.6}),
            Visit("x-ray", Gamma("12 min", scv=0.3), id="x-ray"),
            Delay(Gamma("20 min", scv=0.5)),
            Visit("doctor", Gamma("8 min", scv=0.5)),
            Visit("nurse", Lognormal("18 min", scv=0.6), id="treat"),
            # The cubicle is no longer kept, so it blocks: whoever is admitted boards in it.
            Visit("cubicle", "5 min", release=["cubicle"], next={"ward": admitted}),
            Visit("ward", Lognormal("3 days", scv=1), id="ward", phase="admission"),
        ]
        rate = {"period": "1 day", "from": list(HOURS), "values": list(rates)}
        department.add_pathway(name, steps, rate=rate, priority=priority)
    department.add_norm("triage in 15 minutes", phases=["triage"], within="15 min", max_breach=0.1)
    department.add_norm("under two hours of waiting", within="2 h", max_breach=0.1)
    return department
