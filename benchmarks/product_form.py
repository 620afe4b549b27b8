"""Seeded networks with recalls and loops, in which every wait is exactly that of an M/M/c queue.

Arrivals are Poisson, and all visits to a station are exponential with one mean. The network then
has product form whatever its delays (Baskett, Chandy, Muntz and Palacios 1975), and a patient who
reaches a station sees its steady state. Norms are on single steps that nobody takes twice.
"""

import numpy as np
from exact import Problem, mmc_breach

from toolkit import Delay, Exponential, Gamma, Hospital, Lognormal, Uniform, Visit

DAY, THREE_YEARS = 24, 3 * 8766


def late_problem(seed):
    rng = np.random.default_rng(seed)
    names = list("abc"[: rng.integers(1, 4)])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def delay():
        mean = between(DAY, THREE_YEARS)
        laws = [mean, mean, Exponential(mean), Gamma(mean, scv=0.25), Lognormal(mean, scv=0.5)]
        return [*laws, Uniform(0, 2 * mean)][rng.integers(6)]

    # A first visit, a branch, a recall, and a loop that some of those recalled enter.
    pathways, flows = {}, dict.fromkeys(names, 0.0)
    for label in ("one", "two")[: rng.integers(1, 3)]:
        at = [*rng.permutation(names).tolist(), *rng.choice(names, 4).tolist()][:4]
        rate, branch, recall = between(0.2, 20), rng.uniform(0.1, 0.5), between(0.01, 0.5)
        loop = between(0.01, 0.5)
        pathways[label] = (rate, at, branch, recall, loop)
        for name, visits in zip(at, [1, branch, recall, recall * loop / (1 - loop)], strict=True):
            flows[name] += rate * visits

    hospital, means, sizes = Hospital(f"Network {seed}"), {}, {}
    for name in names:
        sizes[name] = round(between(1, 300))
        offered = sizes[name] - rng.uniform(0.5, 1.5) * sizes[name] ** 0.5 * 0.6
        means[name] = offered / flows[name]
        plans = "speed" if rng.random() < 0.25 else "servers"
        hospital.add_station(name, servers=sizes[name], plan=plans)
    steps_at = {name: [] for name in names}
    for label, (rate, at, branch, recall, loop) in pathways.items():
        onward = [{"1": branch, "recall": recall}, {}, {"loop": loop}, {"loop": loop}]
        first, second, third, fourth = (
            Visit(name, Exponential(means[name]), id=str(n), phase=f"{label} {n}", next=onward[n])
            for n, name in enumerate(at)
        )
        waits = Delay(delay(), id="recall"), Delay(delay(), id="loop")
        hospital.add_pathway(label, [first, second, waits[0], third, waits[1], fourth], rate=rate)
        for n, name in enumerate(at[:3]):
            steps_at[name].append(f"{label} {n}")
    queues = {}
    for name in names:
        within = means[name] / sizes[name] ** 0.5 * between(0.2, 5)
        max_breach = float(rng.choice([0.02, 0.05, 0.1, 0.2]))
        phase = str(rng.choice(steps_at[name]))
        hospital.add_norm(name, phases=[phase], within=within, max_breach=max_breach)
        queues[name] = (flows[name], means[name], within, max_breach)
    return Problem(hospital, queues)


def recall(phase="first", delay="1 year", servers=5):
    """15% come back after a year."""
    hospital, time = Hospital("Recall"), Exponential("5 min")
    hospital.add_station("room", servers=servers, plan="servers")
    steps = [
        Visit("room", time, phase="first", next={"recall": 0.15}),
        Delay(delay, id="recall"),
        Visit("room", time, phase="again"),
    ]
    hospital.add_pathway("referral", steps, rate=36)
    hospital.add_norm("soon", phases=[phase], within="5 min", max_breach=0.05)
    return hospital


RECALL_BREACH = mmc_breach(36 * 1.15, 1 / 12, 5, 1 / 12)  # 7.69%


def yearly_loop(share=0.9, present=80_000):
    """Patients come back every year until they are discharged. It needs 6 servers."""
    hospital, rate = Hospital("Yearly loop"), present / 8766 * (1 - share) / share
    time = 3.45 * (1 - share) / rate
    hospital.add_station("room", plan="servers")
    steps = [
        Visit("room", Exponential(time), phase="first", next={"recall": share}),
        Delay("1 year", id="recall"),
        Visit("room", Exponential(time), next={"recall": share}),
    ]
    hospital.add_pathway("referral", steps, rate=rate)
    hospital.add_norm("soon", phases=["first"], within=time, max_breach=0.05)
    return hospital
