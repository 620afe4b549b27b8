"""The obstetric unit of Mark Isken's obflowsim-mm, experiment 1."""

from toolkit import Exponential, Gamma, Hospital, Visit

CAESAREANS = 0.3


def obstetrics() -> Hospital:
    """Observation, labour and postpartum beds: a patient keeps her bed until she has the next."""
    unit = Hospital("Obstetric unit")
    unit.add_station("observation", servers=1, unit="beds", blocking=True)
    unit.add_station("labour", servers=7, unit="beds", blocking=True)
    unit.add_station("caesarean", servers="unlimited", unit="theatres", blocking=True)
    unit.add_station("postpartum", servers=13, unit="beds")
    onward = {"caesarean": CAESAREANS, "recovery": 1 - CAESAREANS}
    steps = [
        Visit("observation", Exponential(1)),
        Visit("labour", Gamma(15, scv=1 / 2), phase="labour", next=onward),
        Visit("caesarean", Exponential(2), id="caesarean"),
        Visit("postpartum", Gamma(48, scv=1 / 8), phase="postpartum", next={}),
        Visit("postpartum", Gamma(24, scv=1 / 8), phase="postpartum", id="recovery"),
    ]
    unit.add_pathway("birth", steps, rate=0.3)
    # Not part of the source: something to plan for.
    unit.add_norm("a bed within two hours", within=2, max_breach=0.1)
    return unit
