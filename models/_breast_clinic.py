"""The breast clinic of Gerards (2021), reconstructed from its appendix B.

An illustration, not advice to any hospital. docs/models.md lists the gaps that had to be filled.
"""

from toolkit import Hospital, Visit

# In the order of table B.1, by whose numbers the parts below name them.
SPEEDS = {
    "surgeon": 0.9535,
    "oncology nurse practitioner": 0.2675,
    "oncologist": 0.481,
    "breast doctor": 0.38475,
    "breast nurse": 2.79825,
    "day treatment nurse": 0.07825,
    "radiotherapist": 0.05305,
    "breast nurse practitioner": 0.28175,
}
IN_NO_NORM = ("oncology nurse practitioner", "radiotherapist", "breast nurse practitioner")

# Staff in each half-day from Monday morning: the hours of SPEEDS, rounded up to whole half-days.
HALF_DAYS = {
    "surgeon": [2, 1, 0, 0, 2, 1, 1, 1, 2, 0],
    "oncology nurse practitioner": [0, 1, 0, 0, 0, 1, 0, 0, 1, 0],
    "oncologist": [1, 0, 1, 0, 1, 0, 1, 1, 0, 0],
    "breast doctor": [1, 0, 1, 0, 0, 1, 0, 0, 1, 0],
    "breast nurse": [3, 3, 3, 3, 3, 3, 3, 3, 2, 2],
    "day treatment nurse": [0, 0, 0, 0, 0, 0, 1, 0, 0, 0],
    "radiotherapist": [0, 0, 0, 1, 0, 0, 0, 0, 0, 0],
    "breast nurse practitioner": [1, 0, 0, 1, 0, 0, 0, 1, 0, 0],
}


def _visits(*appointments: tuple[int, int], phase: str | None = None) -> list[Visit]:
    """Each appointment is a station's number and a length in minutes."""
    names = list(SPEEDS)
    return [Visit(names[n - 1], f"{minutes} min", phase=phase) for n, minutes in appointments]


def _diagnosis(intake: tuple[int, int], *rest: tuple[int, int]) -> list[Visit]:
    return _visits(intake, phase="intake") + _visits(*rest, phase="diagnostics")


def _parts() -> dict[str, list[Visit]]:
    """Table B.2."""
    consult = _visits((1, 30), (5, 75))
    radiotherapy = _visits((7, 30))
    before_surgery = _visits((1, 30), (5, 75), phase="before treatment")
    chemotherapy = _visits((3, 30), (6, 60), phase="before treatment")
    chemotherapy += _visits((3, 15), (2, 20)) * 3 + _visits((3, 15))
    follow_up = _visits((5, 30), (8, 15), (1, 10), (5, 40))
    return {
        "D1": _diagnosis((4, 10), (4, 15)),
        "D3": _diagnosis((4, 10), (4, 15), (5, 15), (4, 15), (1, 20), (5, 40)),
        "D4": _diagnosis((4, 10), (4, 15), (1, 20), (5, 40)),
        "D5": _diagnosis((1, 10), (1, 15)),
        "D7": _diagnosis((1, 10), (1, 15), (1, 20), (5, 40)),
        "A1": _visits((1, 10), (5, 10), phase="diagnostics"),
        "T1": before_surgery + consult,
        "T2": before_surgery + radiotherapy + consult,
        "T3": chemotherapy + consult + consult,
        "T5": chemotherapy + consult + radiotherapy + consult,
        "F3": follow_up,
        "F4": follow_up + _visits((3, 15)),
    }


def breast_clinic() -> Hospital:
    """Eight professions, eleven pathways and three norms of an outpatient breast clinic."""
    clinic = Hospital("Breast clinic", hours_per_day=8, hours_per_week=40)
    for name, speed in SPEEDS.items():
        cap = 0.99 if name in IN_NO_NORM else None
        clinic.add_station(name, speed=speed, max_utilisation=cap)
    for name, steps in _parts().items():
        clinic.add_part(name, steps)

    # Table B.3.
    for number, rate, group, parts in (
        (1, 0.39, "benign", "D1"),
        (2, 0.073, "treated", "D3 A1 T2 F3"),
        (3, 0.035, "treated", "D3 T3 F4"),
        (4, 0.321, "treated", "D4 A1 T1 F3"),
        (5, 0.212, "benign", "D5"),
        (6, 0.034, "treated", "D7 A1 T1 F3"),
        (7, 0.032, "treated", "D7 T5 F4"),
    ):
        clinic.add_pathway(f"type {number}", rate=rate, group=group, steps=parts.split())
    for number, rate, appointment in (
        (8, 0.62, (8, 15)),
        (9, 1.429, (3, 15)),
        (10, 0.593, (2, 20)),
        (11, 1.528, (5, 20)),
    ):
        clinic.add_pathway(f"type {number}", rate=rate, steps=_visits(appointment))

    # Table 4.8.
    clinic.add_norm("intake", phases=["intake"], within="1 week", max_breach=0.05)
    diagnosis = ["intake", "diagnostics"]
    clinic.add_norm("diagnostics", phases=diagnosis, within="3 weeks", max_breach=0.05)
    clinic.add_norm(
        "start of treatment",
        patients=["treated"],
        phases=[*diagnosis, "before treatment"],
        within="4 weeks",
        max_breach=0.05,
    )

    # Table B.4. Its other values are the method's defaults.
    clinic.iterative = {
        "initial_factor": 1.05,
        "restarts": 10,
        "initial_steps": 4,
        "step": 0.05,
        "min_step": 0.0125,
        "departures_per_pathway": 5_000,
    }
    return clinic


def breast_clinic_rostered() -> Hospital:
    """The breast clinic with staff who work weekly half-days at normal speed."""
    clinic = breast_clinic()
    clinic.name, clinic.iterative = "Breast clinic, rostered", {}
    for name, staff in HALF_DAYS.items():
        roster = {"period": "1 week", "from": list(range(0, 40, 4)), "values": list(staff)}
        clinic.graph.nodes[name].update(speed=1, servers=roster)
    return clinic
