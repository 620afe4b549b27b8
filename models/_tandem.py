"""The test network of Gerards (2021), section 4.1, at the speeds of its table 4.5."""

from toolkit import Exponential, Hospital, Visit


def tandem() -> Hospital:
    """Three M/M/1 stations in a row, whose best plan is known exactly."""
    hospital = Hospital("Three stations in tandem")
    for name, speed in (("one", 2.601), ("two", 3.435), ("three", 3.151)):
        hospital.add_station(name, speed=speed)

    steps = [
        Visit("one", Exponential("15 min"), phase="first"),
        Visit("two", Exponential("20 min"), phase="second"),
        Visit("three", Exponential("30 min"), phase="third"),
    ]
    hospital.add_pathway("long", rate=6, steps=steps)
    hospital.add_pathway("short", rate=4, steps=steps[:2])

    for name, pathway, phases, within in (
        ("first", "long", ["first"], 8),
        ("third", "long", ["third"], 10),
        ("both", "short", ["first", "second"], 15),
    ):
        hospital.add_norm(name, patients=[pathway], phases=phases, within=within, max_breach=0.05)

    # Table 4.4. Its other values are the method's defaults.
    hospital.iterative = {
        "initial_step": 0.025,
        "restarts": 8,
        "initial_steps": 3,
        "step": 0.1,
        "min_step": 0.025,
        "departures": 1_000_000,
    }
    return hospital
