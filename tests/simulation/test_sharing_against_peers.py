"""Blocking and pre-emption against Ciw, and teams against SimPy, on the very same patients."""

import ciw
import numpy as np
import pytest
import simpy

from toolkit import Exponential, Hospital, Lognormal, Simulation, Visit


def records(hospital):
    """Later patients affect the measured ones, so only the first half is compared."""
    return Simulation(hospital).run(3000, warmup=0, records=True).records


def sequence(values):
    return ciw.dists.Sequential([*values, 1e9])


class OwnWork(ciw.dists.Distribution):
    def __init__(self, works):
        self.works = works

    def sample(self, t=None, ind=None):
        return self.works[ind.id_number - 1]


def ends_in_ciw(network, node):
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(2500)
    done = [
        r for r in simulation.get_all_records() if r.node == node and r.record_type == "service"
    ]
    return [r.exit_date for r in sorted(done, key=lambda r: r.id_number)][:1000]


def test_blocking_agrees_with_ciw():
    hospital = Hospital()
    hospital.add_station("a", servers=3, blocking=True)
    hospital.add_station("b", servers=2, waiting_room=1, blocking=True)
    hospital.add_station("c")
    times = Lognormal(1.5, scv=1), Exponential(1), Lognormal(0.7, scv=0.5)
    hospital.add_pathway("p", list(map(Visit, "abc", times)), rate=1)
    a, b, c = (rows for _, rows in records(hospital).groupby("step"))
    network = ciw.create_network(
        arrival_distributions=[sequence(np.diff(a.arrival, prepend=0)), None, None],
        service_distributions=[OwnWork(rows.work.tolist()) for rows in (a, b, c)],
        routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0] * 3],
        number_of_servers=[3, 2, 1],
        queue_capacities=[float("inf"), 1, 0],
    )
    assert (a.released > a.ended).mean() > 0.1
    for node, rows in enumerate((a, b, c), 1):
        assert ends_in_ciw(network, node) == pytest.approx(rows.released[:1000].tolist())


def test_pre_emption_agrees_with_ciw():
    """One server, since among several Ciw chooses its victim otherwise."""
    hospital = Hospital()
    hospital.add_station("desk", preemptive=True)
    for priority in range(3):
        hospital.add_pathway(
            str(priority), [Visit("desk", Lognormal(1, scv=1))], rate=0.25, priority=priority
        )
    table = records(hospital)
    classes = {name: table[table.pathway == name] for name in hospital.pathways}
    network = ciw.create_network(
        arrival_distributions={
            n: [sequence(np.diff(r.arrival, prepend=0))] for n, r in classes.items()
        },
        service_distributions={name: [OwnWork(table.work.tolist())] for name in classes},
        number_of_servers=[1],
        priority_classes=({name: int(name) for name in classes}, ["resume"]),
    )
    assert ends_in_ciw(network, 1) == pytest.approx(table.ended[:1000].tolist())


def test_teams_agree_with_simpy():
    sizes = {"theatre": 2, "doctor": 2, "nurse": 3}
    teams = {"theatre": {"doctor": 1, "nurse": 2}, "doctor": {"nurse": 1}, "nurse": {}}
    hospital = Hospital()
    for name, size in sizes.items():
        hospital.add_station(name, servers=size)
    for name, team in teams.items():
        hospital.add_pathway(name, [Visit(name, Exponential(1), also=team)], rate=0.5)
    table, env, starts = records(hospital), simpy.Environment(), {}
    free, waiting = dict(sizes), []

    def call_whoever_fits():
        for wanted, turn in waiting[:]:
            if all(free[name] >= count for name, count in wanted.items()):
                free.update({name: free[name] - count for name, count in wanted.items()})
                waiting.remove((wanted, turn))
                turn.succeed()

    def patient(row):
        yield env.timeout(row.arrival)
        wanted, turn = {row.station: 1, **teams[row.station]}, env.event()
        waiting.append((wanted, turn))
        call_whoever_fits()
        yield turn
        starts[row.patient] = env.now
        yield env.timeout(row.work)
        free.update({name: free[name] + count for name, count in wanted.items()})
        call_whoever_fits()

    for row in table.itertuples():
        env.process(patient(row))
    env.run()
    assert table.wait.mean() > 0.5
    assert [starts[n] for n in range(2000)] == pytest.approx(table.started[:2000].tolist())
