"""Recalls, loops and long stays: the warm-up waits for them, and a run checks that it did."""

import math

import pytest
from cases import holds, queue
from product_form import RECALL_BREACH, late_problem, recall
from scipy import stats

from toolkit import (
    Delay,
    Exponential,
    Hospital,
    Lognormal,
    ModelError,
    Optimiser,
    Simulation,
    Station,
    Visit,
)
from toolkit.model.hospital import snapshot
from toolkit.twin.lags import fill_time
from toolkit.twin.relaxation import relaxation_time


def audit_of(result):
    return [text for text in result.warnings if text.startswith(("The run contr", "The run had"))]


@pytest.mark.parametrize("options", [{}, {"method": "iterative", "restarts": 1, "effort": 0.1}])
def test_the_recall_model_needs_six_servers(options):
    plan = Optimiser(recall(), **options).run()
    assert plan.certified and plan.stations["room"].servers == 6


def test_check_refutes_five():
    norm = Optimiser(recall()).check().norms["soon"]
    assert norm.verdict == "no" and holds(norm.breach, RECALL_BREACH)


@pytest.mark.parametrize("seed", [2, *(pytest.param(n, marks=pytest.mark.long) for n in (0, 1))])
def test_certified_plans_for_networks_with_late_work_are_true(seed):
    problem = late_problem(seed)
    plan = Optimiser(problem.hospital, seed=seed, effort=0.02).run()
    assert plan.certified and problem.is_met(plan)


@pytest.mark.parametrize(("phase", "delay"), [("first", "2 months"), ("again", Exponential(200))])
@pytest.mark.long
def test_intervals_hold_though_patients_of_different_batches_meet_later(phase, delay):
    hospital = recall(phase, delay)
    warmup = Simulation(hospital).run(1).warmup
    results = [Simulation(hospital, seed=n).run(2000, warmup=warmup) for n in range(100)]
    assert sum(holds(r.norms["soon"].breach, RECALL_BREACH) for r in results) >= 90
    assert sum(bool(audit_of(result)) for result in results) <= 1


def looping(share, delay):
    hospital = queue(0.8 * (1 - share), 1e-6, speed=1e-6)
    visit = Visit("desk", 1e-6, id="visit", next={"home": share})
    hospital.pathways["all"].steps = [visit, Delay(delay, id="home", next={"visit": 1})]
    return hospital


LONG = stats.lognorm(math.log(4) ** 0.5, scale=100 / 2)  # mean 100, SCV 3


@pytest.mark.parametrize(
    ("hospital", "missing"),
    [
        (looping(0.01, 1e4), lambda time: 0.01 ** (time // 1e4 + 1)),
        (looping(0.9, 1e4), lambda time: 0.9 ** (time // 1e4 + 1)),
        (looping(0.5, Exponential(1e4)), lambda time: 0.5 * math.exp(-time / 2e4)),
        (
            queue(0.8, Lognormal(100, scv=3), servers=100),
            lambda time: LONG.expect(lambda stay: stay - time, lb=time) / 100,
        ),
    ],
    ids=["rare recall", "long loop", "random loop", "long stays"],
)
def test_the_warm_up_leaves_little_of_the_load_missing_and_is_not_wasteful(hospital, missing):
    time = fill_time(snapshot(hospital))[0]
    assert missing(time) < 0.001 and missing(time / 2.5) > 0.0001


def test_a_warm_up_that_is_cut_short_certifies_nothing(monkeypatch):
    monkeypatch.setattr(
        "toolkit.simulation.statistics.warmup.fill_time", lambda network: 0 * network.load
    )
    plan = Optimiser(recall(), effort=0.01).check()
    assert plan.norms["soon"].met and not plan.certified
    assert "in the long run its patients keep it 69.0% busy" in audit_of(plan)[0]


@pytest.mark.parametrize("room", [None, 20])
def test_simulate_warns_of_a_load_that_has_not_arrived(room):
    hospital = recall()
    hospital.graph.nodes["room"]["waiting_room"] = room
    (warning,) = audit_of(Simulation(hospital).run("6 months", warmup=100))
    assert "'room'" in warning and "had not yet arrived" in warning


def test_a_run_whose_halves_differ_is_noticed():
    class Tires(Station):
        def duration(self, patient):
            return patient.work * (1 if self.env.now() < 30_000 else 1.6)

    result = Simulation(queue(0.4, Exponential(1), component=Tires)).run(60_000, warmup=100)
    assert "mean wait at station 'desk'" in audit_of(result)[0]


def test_a_few_who_stay_away_for_long_are_followed_to_the_end():
    hospital = recall(delay=Exponential(5000))
    hospital.pathways["referral"].steps[0] = Visit(
        "room", 0.05, phase="first", next={"recall": 1e-4}
    )
    assert not any("not left" in text for text in Simulation(hospital).run(1000).warnings)


def test_a_crowd_past_the_limit_is_refused_at_once():
    with pytest.raises(ModelError, match="delays hold some 47,.* the limit"):
        Simulation(recall(delay="1000 years")).run()


def test_work_that_no_run_can_wait_for_certifies_nothing():
    hospital = queue(1, stats.lognorm(5, scale=1e-6), within=1e6, servers=3, plan="servers")
    plan = Optimiser(hospital, effort=0.001).run()
    assert not plan.certified and "out of reach of a run" in " ".join(plan.warnings)


@pytest.mark.parametrize(
    ("speed", "exact"),
    [(1.02, 2 * (1 / 3) / 0.02**2), (1, 0.4 * 520**2 * 3)],
    ids=["seldom reached", "reflects at both ends"],
)
def test_patience_that_few_use_up_does_not_shorten_the_memory(speed, exact):
    """Brownian motion with σ² = 1/3: 2σ²/μ², and 2b²/5σ² between barriers (Whitt 1992)."""
    hospital = Hospital()
    hospital.add_station("doctor", speed=speed)
    hospital.add_pathway("all", [Visit("doctor", Exponential(1 / 6), patience=520)], rate=6)
    assert 0.99 * exact < relaxation_time(snapshot(hospital))[0] < 2 * exact
