"""Random networks, on which the twin is scored against long simulations."""

import numpy as np

from toolkit import Delay, Exponential, Gamma, Hospital, Lognormal, Simulation, Twin, Visit
from toolkit.model.hospital import snapshot

KINDS = ("steady", "cycles", "rosters", "priorities", "losses")
# The twin's constants were chosen on the seeds below this one.
FIRST_UNSEEN_SEED = 2000


def network(kind, seed):
    """3 to 8 stations, and 3 to 7 pathways with revisits, loops and delays."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    hospital, names = Hospital(f"{kind} {seed}"), [f"s{n}" for n in range(rng.integers(3, 9))]
    for name in names:
        hospital.add_station(name, servers=int(rng.integers(2, 9)) if rng.random() < 0.3 else 1)
    impatient = [name for name in names if kind == "losses" and rng.random() < 0.3]
    pathways = rng.integers(3, 8)
    for number in range(pathways):
        route = [*names[number::pathways], *rng.choice(names, rng.integers(1, 6))]
        steps = _steps(rng, rng.permutation(route).tolist(), impatient)
        priority = int(rng.integers(3)) * (kind == "priorities")
        hospital.add_pathway(f"p{number}", steps, priority=priority, **_arrivals(rng, kind))
    for name, load in zip(names, snapshot(hospital).load, strict=True):
        node = hospital.graph.nodes[name]
        if kind == "losses" and rng.random() < 0.3:
            node["waiting_room"] = int(rng.integers(3, 25))
        capacity = node["servers"]
        if kind == "rosters" and rng.random() < 0.5:
            night = int(rng.integers(capacity + 1))
            node["servers"] = {"period": 24, "from": [0, 8], "values": [night, capacity + 1]}
            capacity = (night + 2 * (capacity + 1)) / 3
        node["speed"] = load / capacity / rng.uniform(0.6, 0.97)
    return hospital


def _time(rng, mean):
    scv = float(rng.choice([0.25, 0.5, 1.5, 2.5]))
    return [mean, Exponential(mean), Gamma(mean, scv=scv), Lognormal(mean, scv=scv)][
        rng.integers(4)
    ]


def _steps(rng, route, impatient):
    steps = []
    for position, name in enumerate(route):
        options = {"id": f"v{position}"}
        if name in impatient and rng.random() < 0.7:
            options["patience"] = _time(rng, rng.uniform(2, 10))
        if position == len(route) - 1 and rng.random() < 0.4:
            options["next"] = {f"v{rng.integers(len(route))}": rng.uniform(0.1, 0.5)}
        if position and rng.random() < 0.25:
            steps.append(Delay(_time(rng, float(np.exp(rng.uniform(0, 4))))))
        steps.append(Visit(name, _time(rng, rng.uniform(0.1, 1)), **options))
    return steps


def _arrivals(rng, kind):
    rate = rng.uniform(0.2, 1.5)
    if kind == "cycles" and rng.random() < 0.8:
        swing = rng.uniform(0.3, 0.9) * np.array([-1, 1, 0.5, -0.5])
        return {"rate": {"period": 24, "from": [0, 6, 12, 18], "values": list(rate * (1 + swing))}}
    if rng.random() < 0.3:
        return {"gaps": Gamma(1 / rate, scv=float(rng.choice([0.3, 0.6, 2, 3])))}
    return {"rate": rate}


def simulated(kind, seed, visits):
    """The network, with a norm on each pathway that 1 to 13% miss, and a long run of it."""
    hospital, rng = network(kind, seed), np.random.default_rng(seed)
    per_hour = snapshot(hospital).visit_rate.sum()
    pilot = Simulation(hospital, seed=1, progress=False).run(
        2e5 / per_hour, warmup=2000, records=True
    )
    waits = pilot.records.groupby(["pathway", "patient"], observed=True).wait.sum()
    for name in hospital.pathways:
        within = max(waits[name].quantile(1 - rng.uniform(0.02, 0.12)), 1e-3)
        hospital.add_norm(name, patients=[name], within=within, max_breach=0.05)
    run = Simulation(hospital, progress=False).run(visits / per_hour, warmup=2e4)
    waits = {name: station.mean_wait.mean for name, station in run.stations.items()}
    return hospital, waits, {name: norm.breach.mean for name, norm in run.norms.items()}


def score(cases, **options):
    """Median and 90th percentile of the relative errors, and how often the ranges hold."""
    wait_errors, breach_errors, held = [], [], []
    for hospital, waits, breaches in cases:
        twin = Twin(hospital, **options).analyse()
        wait_errors += [twin.stations[n].mean_wait / wait - 1 for n, wait in waits.items() if wait]
        for name, breach in breaches.items():
            norm = twin.norms[name]
            held.append(norm.breach_low <= breach <= norm.breach_high)
            if 0.01 <= breach <= 0.15:
                breach_errors.append(norm.breach / breach - 1)
    waits, breaches = (np.percentile(np.abs(x), [50, 90]) for x in (wait_errors, breach_errors))
    return (
        f"waits {waits[0]:.1%} / {waits[1]:.1%}, breaches {breaches[0]:.1%} / {breaches[1]:.1%} "
        f"({len(breach_errors)} norms), ranges hold {np.mean(held):.0%}"
    )
