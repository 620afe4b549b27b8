"""The tandem in Ciw, SimPy and Cimba. Each function gives the number of visits simulated."""

import random

import cimba
import ciw
import simpy

RATES = [2.601 * 4, 3.435 * 3, 3.151 * 2]


def ciw_tandem(patients):
    exponential = ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions=[exponential(10), None, None],
        service_distributions=[exponential(rate) for rate in RATES],
        routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 0.6], [0.0, 0.0, 0.0]],
        number_of_servers=[1, 1, 1],
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(patients)
    return len([record.waiting_time for record in simulation.get_all_records()])


def simpy_tandem(patients):
    env, rng, waits = simpy.Environment(), random.Random(0), []
    stations = [simpy.Resource(env) for _ in RATES]

    def patient(length):
        for station, rate in zip(stations[:length], RATES, strict=False):
            reached = env.now
            with station.request() as turn:
                yield turn
                waits.append(env.now - reached)
                yield env.timeout(rng.expovariate(rate))

    def arrivals():
        for _ in range(patients):
            yield env.timeout(rng.expovariate(10))
            env.process(patient(3 if rng.random() < 0.6 else 2))

    env.process(arrivals())
    env.run()
    return len(waits)


class CimbaTandem(cimba.Model):
    """A process for each server, which is Cimba's fastest form. A queue holds times of joining."""

    gap: cimba.Input[float] = cimba.inputs.dist.exponential(mean=0.1)
    goes_on: cimba.Input[float] = cimba.inputs.dist.uniform(low=0, high=1)
    first_time: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1 / RATES[0])
    second_time: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1 / RATES[1])
    third_time: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1 / RATES[2])
    first: cimba.Store[float]
    second: cimba.Store[float]
    third: cimba.Store[float]
    waited: cimba.Output[float]
    visits: cimba.Output[float]

    @cimba.on_start
    def clear(self):
        self.waited = 0.0
        self.visits = 0.0

    @cimba.process
    def arrivals(self):
        while True:
            cimba.hold(self.gap.next())
            self.first.put(cimba.now())

    @cimba.process
    def one(self):
        while True:
            joined = self.first.get()
            self.waited += cimba.now() - joined
            self.visits += 1
            cimba.hold(self.first_time.next())
            self.second.put(cimba.now())

    @cimba.process
    def two(self):
        while True:
            joined = self.second.get()
            self.waited += cimba.now() - joined
            self.visits += 1
            cimba.hold(self.second_time.next())
            if self.goes_on.next() < 0.6:
                self.third.put(cimba.now())

    @cimba.process
    def three(self):
        while True:
            joined = self.third.get()
            self.waited += cimba.now() - joined
            self.visits += 1
            cimba.hold(self.third_time.next())


def cimba_tandem(patients):
    model, window = CimbaTandem(), cimba.Window(warmup=0, duration=patients / 10)
    results = cimba.Experiment(model, replications=1, window=window, seed=0).run()
    return int(results[model].visits.values.sum())


def ciw_stroke_service(days):
    """Ciw has no delay in a bed, so that is part of the stay, and it blocks by a queue of 0."""
    exponential, mixture = ciw.dists.Exponential, ciw.dists.MixtureDistribution

    def stay(mean, delays):
        extras = [exponential(1 / length) for length in delays] + [ciw.dists.Deterministic(0)]
        return exponential(1 / mean) + mixture(extras, [*delays.values(), 1 - sum(delays.values())])

    rehab = stay(24, {2: 0.71, 1.5: 0.29})
    network = ciw.create_network(
        arrival_distributions=[exponential(5.14), None, None, None],
        service_distributions=[
            stay(3.3, {1.5: 0.075, 0.5: 0.15, 2: 0.03}),
            stay(7.7, {1.5: 0.27, 0.5: 0.09, 2: 0.02}),
            rehab,
            rehab,
        ],
        routing=[[0.0, 0.42, 0.0, 0.0], [0.0, 0.0, 0.35, 0.225], [0.0] * 4, [0.0] * 4],
        number_of_servers=[40, 35, 20, 20],
        queue_capacities=[float("inf"), 0, 0, 0],
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(days)
    return len([record.waiting_time for record in simulation.get_all_records()])
