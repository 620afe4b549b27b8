"""Models with no exact answer, against the same models in Ciw."""

import math

import ciw
import numpy as np
import pandas as pd
import pytest

from caretwin_models import treatment_centre
from caretwin_models._treatment_centre import HOURLY
from toolkit import Exponential, Hospital, Simulation, Visit


def assert_agree(ours, sums, counts):
    """Ciw's ratio of sums lies within 3.5 joint standard errors, which are under 10% of it."""
    theirs = sums.sum() / counts.sum()
    their_error = np.std(sums - theirs * counts, ddof=1) / counts.mean() / math.sqrt(len(sums))
    error = math.hypot(their_error, (ours.high - ours.low) / 3.92)
    assert abs(ours.mean - theirs) < 3.5 * error < 0.35 * theirs


def lognormal(mean, variance):
    log_variance = math.log1p(variance / mean**2)
    return ciw.dists.Lognormal(math.log(mean) - log_variance / 2, math.sqrt(log_variance))


def ciw_treatment_centre(seed):
    """One day's patients, followed to the end. Nobody overtakes, so later days do not matter."""
    ciw.seed(seed)
    ends = [60.0 * hour for hour in range(1, 19)]
    arrivals = ciw.dists.PoissonIntervals([rate / 60 for rate in HOURLY[:18]], ends, 1080)
    routing = np.zeros((6, 6))
    routing[0, 1], routing[0, 3], routing[1, 2], routing[3, 4], routing[4, 5] = (
        0.12,
        0.88,
        1,
        1,
        0.6,
    )
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*arrivals.inter_arrivals, 1e9])] + [None] * 5,
        service_distributions=[
            ciw.dists.Exponential(1 / 3),
            ciw.dists.Exponential(1 / 90),
            lognormal(30, 4),
            lognormal(5, 2),
            ciw.dists.Normal(16, math.sqrt(3)),
            lognormal(13.3, 2),
        ],
        routing=routing.tolist(),
        number_of_servers=[1, 2, 1, 1, 3, 1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(10_000)
    return pd.DataFrame(simulation.get_all_records()).assign(run=seed)


@pytest.mark.long
def test_the_treatment_centre():
    result = Simulation(treatment_centre()).run("1 day", warmup=0, replications=2000)
    records = pd.concat([ciw_treatment_centre(seed) for seed in range(150)])
    for node, station in enumerate(result.stations.values(), 1):
        waits = records[records.node == node].groupby("run").waiting_time
        assert_agree(station.mean_wait, waits.sum(), waits.count())


def ciw_combined(seed):
    ciw.seed(seed)
    exponential = ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions={"urgent": [exponential(0.5)], "routine": [exponential(1.0)]},
        service_distributions={"urgent": [exponential(2.0)], "routine": [exponential(1.25)]},
        reneging_time_distributions={"urgent": [None], "routine": [exponential(1 / 12)]},
        priority_classes={"urgent": 0, "routine": 1},
        number_of_servers=[ciw.Schedule([0, 2, 0], [4.0, 16.0, 24.0], preemption=False)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(24 * 110)
    records = pd.DataFrame(simulation.get_all_records())
    return records[records.arrival_date.between(24 * 5, 24 * 105)].assign(run=seed)


def test_rosters_priorities_and_patience_together():
    hospital = Hospital()
    hospital.add_station("desk", servers={"period": 24, "from": [4, 16], "values": [2, 0]})
    hospital.add_pathway("urgent", rate=0.5, steps=[Visit("desk", Exponential(0.5))])
    routine = Visit("desk", Exponential(0.8), patience=Exponential(12))
    hospital.add_pathway("routine", rate=1, priority=1, steps=[routine])
    result = Simulation(hospital).run()
    records = pd.concat([ciw_combined(seed) for seed in range(20)])
    records["gave_up"] = records.record_type == "renege"
    records["time"] = records.exit_date - records.arrival_date
    runs = records.groupby("run")
    assert_agree(result.stations["desk"].abandoned, runs.gave_up.sum(), runs.size())
    assert_agree(result.stations["desk"].mean_wait, runs.waiting_time.sum(), runs.size())
    for name, pathway in result.pathways.items():
        times = records[(records.customer_class == name) & ~records.gave_up].groupby("run").time
        assert_agree(pathway.mean_time, times.sum(), times.count())
