"""Norms on the list: who is on it, its figures against exact answers, and their intervals."""

import math

import numpy as np
import pytest
from cases import holds

from toolkit import Delay, Exponential, Hospital, Parallel, Patient, Simulation, Visit

ENGINES = ["compiled", "salabim"]


def mm1(scale=1.0, speed=1.0, **norm):
    """Waits so far are exponential with mean 1 / (mu - lambda), which is 5."""
    hospital = Hospital()
    hospital.add_station("desk", speed=speed)
    hospital.add_pathway("all", [Visit("desk", Exponential(scale))], rate=0.8 / scale)
    limit = {} if "max_mean" in norm else {"within": 10 * scale, "max_breach": 0.2}
    hospital.add_norm("list", measure="list", **limit, **norm)
    return hospital


def ten_waiting(steps=None, **norm):
    """Patient n, from 0, starts at time n."""
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("all", steps or [Visit("desk", 1)], rate=0, backlog=10)
    hospital.add_norm("list", measure="list", within=4, max_breach=0.1, **norm)
    return hospital


def figure_of(hospital, *horizon, engine=None, **options):
    return Simulation(hospital, engine=engine).run(*horizon, **options).norms["list"]


def test_the_list_of_an_mm1_queue_in_the_long_run():
    norm = figure_of(mm1(), 1_000_000)
    assert holds(norm.breach, math.exp(-2)) and norm.breach.high < 0.15 and norm.met
    assert holds(norm.mean, 5)


def test_max_mean_limits_the_wait_so_far():
    norm = figure_of(mm1(max_mean=6), 1_000_000)
    assert holds(norm.mean, 5) and norm.met


@pytest.mark.parametrize("engine", ENGINES)
def test_the_average_over_a_window_weighs_each_moment_by_its_list(engine):
    norm = figure_of(ten_waiting(during=[2, 6], each=2), engine=engine, replications=2)
    # From time 2 the list is 7, 6, 5 and 4 long, for one unit each.
    assert [part.breach.mean for part in norm.by_time] == pytest.approx([0, 1])
    waits = [(7 * 2.5 + 6 * 3.5) / 13, (5 * 4.5 + 4 * 5.5) / 9]
    assert [part.mean.mean for part in norm.by_time] == pytest.approx(waits)
    whole = figure_of(ten_waiting(during=[2, 6]), engine=engine, replications=2)
    assert whole.breach.mean == pytest.approx(9 / 22)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("stops", [False, True])
def test_moments_hold_apart_and_the_last_is_seen(engine, stops):
    norm = figure_of(ten_waiting(at=[0, 3, 4]), 4, engine=engine, stop_at_horizon=stops)
    assert [(x.time, x.breach.mean, x.mean.mean) for x in norm.by_time] == [
        (0, 0, 0),
        (3, 0, 3),
        (4, 1, 4),
    ]
    assert norm.breach.mean == 1 and norm.verdict == "no"


def test_a_moment_beyond_the_run_is_not_taken_for_an_empty_list():
    norm = figure_of(ten_waiting(at=20), 15)
    assert math.isnan(norm.breach.mean) and not norm.met


def test_an_empty_list_meets_the_norm():
    assert figure_of(ten_waiting(at=20)).met
    # Nobody who gave up is on it, or counts against it.
    assert figure_of(ten_waiting([Visit("desk", 1, patience=3.5)], at=5)).met


@pytest.mark.parametrize("norm", [{"at": 50}, {"during": [40, 50]}, {"at": 50, "max_mean": 10}])
@pytest.mark.parametrize("speed", [5, 20, 1000])
def test_ample_capacity_is_certified_though_few_are_on_the_list(norm, speed):
    assert figure_of(mm1(speed=speed, **norm)).met


def test_the_time_unit_changes_nothing():
    found = [
        figure_of(mm1(scale, during=[50 * scale, 100 * scale])).breach for scale in (1, 1 / 1024)
    ]
    assert vars(found[0]) == pytest.approx(vars(found[1]))


def list_in_records(records, moment, first, last):
    """The waits so far at a moment, worked out apart from the tallies."""
    waits = []
    for _, rows in records.groupby(["replication", "patient"]):
        joined = rows.loc[rows["station"].isin(first), "reached"].min()
        starts = rows.loc[rows["station"].isin(last), "started"]
        left = starts.max() if len(starts) else rows["ended"].max()
        if joined <= moment < left:
            waits.append(moment - joined)
    return np.array(waits)


@pytest.mark.parametrize("is_parallel", [False, True])
def test_the_list_runs_from_the_first_step_that_counts_to_the_start_of_the_last(is_parallel):
    hospital = Hospital()
    for name in ("triage", "consult", "scan", "theatre", "ward"):
        hospital.add_station(name)
    last = [Visit(name, Exponential(1), phase="RTT") for name in ("scan", "theatre")]
    steps = [
        Visit("triage", Exponential(0.5)),
        Visit("consult", Exponential(1), phase="RTT", patience=Exponential(10)),
        Delay(2),
        *([Parallel(*last)] if is_parallel else last),
        Visit("ward", Exponential(0.5)),
    ]
    hospital.add_pathway("all", steps, rate=1.2)
    hospital.add_norm("list", measure="list", phases=["RTT"], within=6, max_breach=0.1, at=40)
    result = Simulation(hospital).run(replications=4, records=True)
    waits = list_in_records(result.records, 40, ["consult"], ["scan", "theatre"])
    assert len(waits) > 20
    assert result.norms["list"].breach.mean == pytest.approx(np.mean(waits >= 6))
    assert result.norms["list"].mean.mean == pytest.approx(waits.mean())


def test_a_function_chooses_who_is_on_the_list():
    class Timed(Patient):
        def on_departure(self):
            self.is_early = self.env.now() < 6.5  # the first six

    hospital = ten_waiting(during=[0, 10], patients=lambda patient: patient.is_early)
    hospital.pathways["all"].patient = Timed
    # They wait 0 + 1 + ... + 5, of which one unit lies beyond the target.
    assert figure_of(hospital, replications=2).breach.mean == pytest.approx(1 / 15)


def test_the_list_by_time_of_day():
    hospital = Hospital(time_unit="hour")
    hospital.add_station("desk")
    three_at_midnight = {"period": 24, "at": [0], "patients": 3}
    hospital.add_pathway("all", [Visit("desk", 7)], appointments=three_at_midnight)
    hospital.add_norm("list", measure="list", within=6.5, max_breach=0.1, each=6)
    norm = figure_of(hospital, 24 * 64, warmup=24)
    # Two wait until 07:00, and one of them until 14:00.
    assert [part.breach.mean for part in norm.by_time] == pytest.approx([0, 6 / 7, 1, 0])


def test_two_scenarios_are_compared_on_their_lists():
    change = Simulation(mm1()).compare(mm1(speed=1.1), 200_000).norms["list"]
    assert holds(change.difference, math.exp(-3) - math.exp(-2)) and change.is_clear


def test_a_run_that_met_no_breakdown_does_not_certify_a_list_that_they_rule():
    """A stop of 100 adds 4,000 to the time on the list, and the 100,000 until the next add 700."""
    hospital = mm1(speed=10)
    hospital.graph.nodes["desk"]["breakdowns"] = {"every": Exponential(100_000), "lasts": 100}
    assert not figure_of(hospital, 3000, warmup=100).met


@pytest.mark.long
def test_intervals_hold_the_truth():
    runs = [Simulation(mm1(), seed=seed).run(20_000, warmup=300) for seed in range(200)]
    held = sum(holds(run.norms["list"].breach, math.exp(-2)) for run in runs)
    assert held >= 181  # 95% less three standard errors
