"""The critical care unit of Griffiths et al. (2010), as llm_simpy recreates it."""

from toolkit import Exponential, Hospital, Lognormal, Normal, Visit

# The mean hours between arrivals, and the mean and sd of the stay.
UNPLANNED = {
    "accident and emergency": (22.72, 128.79, 267.51),
    "ward": (26.0, 177.89, 276.54),
    "emergency surgery": (37.0, 140.15, 218.02),
    "other hospital": (47.2, 212.86, 457.67),
    "x-ray": (575.0, 87.53, 108.67),
}


def critical_care() -> Hospital:
    """Unplanned patients wait for a bed; an elective operation is cancelled if none is free."""
    unit = Hospital("Critical care unit")
    unit.add_station("beds", servers=24, unit="beds", turnover="5 h")
    for name, (gap, mean, sd) in UNPLANNED.items():
        stay = Visit("beds", Lognormal(mean, sd=sd))
        unit.add_pathway(name, [stay], gaps=Exponential(gap), group="unplanned")
    stay = Visit("beds", Exponential(57.34), patience=0)
    unit.add_pathway("elective", [stay], gaps=Normal(17.91, 3.16))
    # Not part of the source: something to plan for.
    unit.add_norm("operation goes ahead", patients=["elective"], max_breach=0.25)
    unit.add_norm("a bed in four hours", patients=["unplanned"], within="4 h", max_breach=0.25)
    return unit
