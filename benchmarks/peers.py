"""The tandem in Ciw and in SimPy. Each function gives the number of visits that it simulated."""

import random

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
