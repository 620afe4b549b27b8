"""Nelson's urgent treatment centre, with the figures of its version in treat-sim."""

from toolkit import Exponential, Hospital, Lognormal, Normal, Visit

# Patients in each hour from 06:00, which is time 0. Nobody comes from midnight to 06:00.
HOURLY = [2.37, 2.8, 8.83, 10.43, 14.8, 26.27, 31.4, 18.07, 16.47]
HOURLY += [12.03, 11.6, 28.87, 18.03, 11.5, 5.3, 4.07, 2.2, 2.1, 0]
SERVERS = {
    "triage": 1,
    "stabilisation": 2,
    "trauma treatment": 1,
    "registration": 1,
    "examination": 3,
    "treatment": 1,
}


def treatment_centre() -> Hospital:
    """Demand by the hour, and overloaded: simulate one day, with --warmup 0 --horizon 1440."""
    centre = Hospital("Treatment centre", time_unit="minute")
    for name, servers in SERVERS.items():
        centre.add_station(name, servers=servers, plan="servers")
    rate = {
        "period": "1 day",
        "from": [60 * hour for hour in range(len(HOURLY))],
        "values": [patients / 60 for patients in HOURLY],
    }
    steps = [
        Visit("triage", Exponential(3), next={"trauma": 0.12, "non-trauma": 0.88}),
        Visit("stabilisation", Exponential(90), id="trauma"),
        Visit("trauma treatment", Lognormal(30, sd=4**0.5), next={}),
        Visit("registration", Lognormal(5, sd=2**0.5), id="non-trauma"),
        Visit("examination", Normal(16, sd=3**0.5), next={"treatment": 0.6}),
        Visit("treatment", Lognormal(13.3, sd=2**0.5), id="treatment"),
    ]
    centre.add_pathway("walk-in", rate=rate, steps=steps)
    # Not part of the source: something to plan for.
    centre.add_norm("home in four hours", within="4 hours", max_breach=0.05, measure="elapsed")
    return centre
