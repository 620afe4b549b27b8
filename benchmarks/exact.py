"""Planning problems whose answers are known exactly. The tests use them too."""

import math
from dataclasses import dataclass

import numpy as np

from toolkit import Exponential, Hospital, Visit
from toolkit.model.hospital import snapshot
from toolkit.planning.evaluator import Evaluator
from toolkit.planning.space import Space
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.workers import Workers


def erlang_c(servers, offered):
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = offered * blocked / (count + offered * blocked)
    return blocked / (1 - offered / servers * (1 - blocked))


def mmc_breach(rate, mean, servers, within):
    if rate * mean >= servers:
        return 1.0
    return erlang_c(servers, rate * mean) * math.exp(-(servers / mean - rate) * within)


def tandem_breaches(speeds):
    """The third is of sojourn times, which bound the waits and are independent."""
    a, b = 4 * speeds[0] - 10, 3 * speeds[1] - 10
    both = (b * math.exp(-15 * a) - a * math.exp(-15 * b)) / (b - a)
    return mmc_breach(10, 0.25 / speeds[0], 1, 8), mmc_breach(6, 0.5 / speeds[2], 1, 10), both


def evaluator_of(hospital, effort=1):
    network = snapshot(hospital)
    space = Space(network, np.ones(len(network.stations)))
    return Evaluator(space, "compiled", Seed(0), effort, Workers(1), Progress(False))


def trials_of(hospital, duration, count, references=True):
    """Independent runs of the present capacities, made as a certificate's are."""
    evaluator = evaluator_of(hospital)
    present, length = evaluator.space.present, duration / evaluator.full_duration
    samples = (
        evaluator.sample((n,), length, present, has_controls=references) for n in range(count)
    )
    return [evaluator.evaluate([present], sample)[0] for sample in samples]


def bound_misses(trials, exact, risk):
    """In how many trials a certificate's upper bound lies under the exact breach."""
    return sum(norm.breach.high < exact for t in trials for norm in t.norms(2 * risk).values())


@dataclass
class Problem:
    hospital: Hospital
    queues: dict  # by station: rate, mean work, within, max_breach

    def is_met(self, plan):
        return all(
            mmc_breach(rate, mean / plan.stations[n].speed, plan.stations[n].servers, within) <= x
            for n, (rate, mean, within, x) in self.queues.items()
        )

    def excess_staff(self, plan):
        """Servers above the Erlang C optimum, at the stations that plan them."""
        excess = {}
        for name, (rate, mean, within, x) in self.queues.items():
            if self.hospital.graph.nodes[name]["plan"] == "servers":
                least = next(c for c in range(1, 999) if mmc_breach(rate, mean, c, within) <= x)
                excess[name] = plan.stations[name].servers - least
        return excess

    def is_least(self, plan):
        """Whole staff equal the optimum, unless the plan says that it lies within the margin."""
        return all(
            not excess
            or excess == 1
            and any("margin" in w and repr(name) in w for w in plan.warnings)
            for name, excess in self.excess_staff(plan).items()
        )


def small_problem(seed):
    """One to three separate M/M/1 and M/M/c queues, each with a norm."""
    rng = np.random.default_rng(seed)
    hospital, queues = Hospital(f"Problem {seed}"), {}
    for name in "abc"[: rng.integers(1, 4)]:
        plans_servers = rng.random() < 0.5
        mean, load = rng.uniform(0.2, 2), rng.uniform(0.5, 15 if plans_servers else 3)
        within = mean * rng.uniform(0.1, 1.5) if plans_servers else mean / load * rng.uniform(1, 15)
        max_breach = float(rng.choice([0.01, 0.05, 0.1, 0.2]))
        hospital.add_station(name, plan="servers" if plans_servers else "speed")
        hospital.add_pathway(name, rate=load / mean, steps=[Visit(name, Exponential(mean))])
        hospital.add_norm(name, patients=[name], within=within, max_breach=max_breach)
        queues[name] = (load / mean, mean, within, max_breach)
    return Problem(hospital, queues)
