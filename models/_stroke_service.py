"""The stroke service of PathSimR's use case."""

from toolkit import Delay, Exponential, Hospital, Visit

BEDS = {"hyperacute": 40, "acute": 35, "rehab one": 20, "rehab two": 20}


def stroke_service() -> Hospital:
    """Four units in which patients keep their bed until the next unit, or home, can take them."""
    service = Hospital("Stroke service", time_unit="day")
    for name, beds in BEDS.items():
        service.add_station(name, servers=beds, unit="beds", blocking=True)

    # Arranging a discharge takes so many days, which the patient spends in the bed.
    discharges = [Delay(Exponential(days), id=f"{days} days", next={}) for days in (0.5, 1.5, 2)]
    after_hyperacute = {"acute": 0.42, "1.5 days": 0.075, "0.5 days": 0.15, "2 days": 0.03}
    after_acute = {"one": 0.35, "two": 0.225, "1.5 days": 0.27, "0.5 days": 0.09, "2 days": 0.02}
    after_rehab = {"2 days": 0.71, "1.5 days": 0.29}
    steps: list[Visit | Delay] = [
        Visit("hyperacute", Exponential(3.3), phase="admission", next=after_hyperacute),
        Visit("acute", Exponential(7.7), id="acute", next=after_acute),
        Visit("rehab one", Exponential(24), id="one", next=after_rehab),
        Visit("rehab two", Exponential(24), id="two", next=after_rehab),
        *discharges,
    ]
    service.add_pathway("stroke", steps, rate=5.14)
    # Not part of the source: something to plan for.
    service.add_norm("admitted in four hours", phases=["admission"], within="4 h", max_breach=0.05)
    return service
