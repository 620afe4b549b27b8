"""A seeded hospital of any size, with four pathways for each station."""

import numpy as np

from toolkit import Exponential, Gamma, Hospital, Lognormal, Twin, Visit


def generated_hospital(stations=50, norms=30, seed=0):
    rng = np.random.default_rng(seed)
    hospital = Hospital(f"Generated hospital of {stations}", hours_per_day=8, hours_per_week=40)
    names = [f"station {n + 1}" for n in range(stations)]
    for name in names:
        hospital.add_station(name, cost=round(float(rng.uniform(1, 5)), 1))

    def time():
        mean = round(float(rng.uniform(0.1, 0.8)), 2)
        return [mean, Exponential(mean), Gamma(mean, scv=0.4), Lognormal(mean, scv=1.5)][
            rng.integers(4)
        ]

    for index in range(4 * stations):
        route = [index % stations, *rng.integers(stations, size=rng.integers(1, 7))]
        steps = [
            Visit(names[n], time(), phase="early" if position < 2 else "late")
            for position, n in enumerate(route)
        ]
        rate = round(float(rng.uniform(0.05, 0.5)), 3)
        hospital.add_pathway(
            f"pathway {index + 1}", steps, rate=rate, group=f"group {index % norms}"
        )
    for index in range(norms):
        phases = ["early"] if index % 2 else ["early", "late"]
        hospital.add_norm(
            f"norm {index + 1}",
            patients=[f"group {index}"],
            phases=phases,
            within=round(float(rng.uniform(8, 24))) * len(phases),
            max_breach=0.05,
        )
    for name in names:
        hospital.graph.nodes[name]["speed"] = 1000
    for name, station in Twin(hospital).analyse().stations.items():
        hospital.graph.nodes[name]["speed"] = round(station.load / 0.85, 4)
    return hospital


def in_whole_staff(hospital, names):
    """Plan these stations in servers, each of whom works at a quarter of the speed."""
    for name in names:
        hospital.graph.nodes[name].update(plan="servers", speed=0.25)
    return hospital
