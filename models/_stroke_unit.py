"""The acute stroke unit of Monks et al. (2016), BMC Health Services Research 16:530."""

from toolkit import Hospital, Lognormal, Visit

EARLY_DISCHARGE = 0.13


def stroke_unit() -> Hospital:
    """A ward with no waiting room: whoever finds all beds full is lost."""
    unit = Hospital("Acute stroke unit", time_unit="day")
    unit.add_station("beds", servers=10, unit="beds", plan="servers", waiting_room=0)
    for name, rate, mean, sd in (
        ("stroke", (1 - EARLY_DISCHARGE) / 1.2, 7.4, 8.6),
        ("stroke, early discharge", EARLY_DISCHARGE / 1.2, 4.6, 4.8),
        ("TIA", 1 / 9.3, 1.8, 2.3),
        ("complex neurological", 1 / 3.6, 4.0, 5.0),
        ("other", 1 / 3.2, 3.8, 5.2),
    ):
        unit.add_pathway(name, rate=rate, steps=[Visit("beds", Lognormal(mean, sd=sd))])
    unit.add_norm("a bed is free", max_breach=0.05)
    return unit
