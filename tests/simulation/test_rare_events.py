"""A run vouches only for what it has seen, and its intervals are no wider than they need be."""

import numpy as np
import pytest
from cases import holds, queue

from toolkit import Empirical, Exponential, Hospital, Lognormal, Optimiser, Simulation, Visit
from toolkit.model.hospital import snapshot
from toolkit.simulation.statistics.audit import contradictions
from toolkit.simulation.statistics.rare_events import RareEvents

YEAR = 8766


def scanner(every=5 * YEAR):
    failures = {"every": Exponential(every), "lasts": 72}
    hospital = queue(6, Exponential(1 / 12), plan="fixed", breakdowns=failures)
    hospital.add_norm("norm", max_mean="9 min")
    return hospital


# Pollaczek and Khinchine, with the breakdowns as work that goes first.
SCANNER_WAIT = (6 * 2 / 12**2 + 72**2 / (5 * YEAR)) / (2 * 0.5)


def heavy_tail():
    hospital = queue(0.5, Lognormal(1, scv=25))
    hospital.add_norm("norm", max_mean=12.745)
    return hospital


HEAVY_TAIL_WAIT = 0.5 * 26 / (2 * 0.5)


def test_a_run_that_may_have_missed_a_breakdown_cannot_tell():
    runs = [Simulation(scanner(), seed=seed).run(YEAR, warmup=1000) for seed in range(10)]
    assert sum(run.norms["norm"].mean.mean < 0.1 for run in runs) >= 5  # these saw none
    for run in runs:
        assert not run.norms["norm"].met
        assert run.stations["desk"].mean_wait.high > SCANNER_WAIT
        assert "too short to tell the effect of the breakdowns at 'desk'" in " ".join(run.warnings)


def test_a_breakdown_that_could_not_matter_does_not_hold_up_a_verdict():
    hospital = scanner()
    hospital.norms.clear()
    hospital.add_norm("norm", within="1 hour", max_breach=0.05)
    assert Simulation(hospital).run(YEAR, warmup=1000).norms["norm"].met


def test_a_rare_breakdown_is_not_certified_away():
    for seed in range(4):
        plan = Optimiser(scanner(), seed=seed, effort=0.001).check()
        assert not plan.certified and plan.norms["norm"].mean.high > SCANNER_WAIT


def test_intervals_hold_the_mean_wait_behind_a_heavy_tail():
    runs = [Simulation(heavy_tail(), seed=seed).run(1e5, warmup=2000) for seed in range(40)]
    assert sum(holds(run.norms["norm"].mean, HEAVY_TAIL_WAIT) for run in runs) >= 36
    assert sum(run.norms["norm"].met for run in runs) <= 2


@pytest.mark.long
def test_neither_is_passed_on_forty_seeds():
    plans = [Optimiser(scanner(), seed=seed, effort=0.1).check() for seed in range(40)]
    assert sum(plan.certified for plan in plans) <= 2
    runs = [Simulation(heavy_tail(), seed=seed).run() for seed in range(40)]
    assert sum(run.norms["norm"].met for run in runs) <= 2


def test_a_major_incident_counts_though_none_was_seen():
    hospital = queue(0.5, Exponential(1))
    hospital.add_pathway("incident", [Visit("desk", Exponential(1))], rate=1e-5, batch=300)
    work, rate = 0.5 * 2 + 1e-5 * (300 + 300**2), 0.503
    exact = work / (2 * (1 - rate)) + 0.003 / rate * 299 / 2  # M^X/M/1
    wait = Simulation(hospital).run(20_000, warmup=5000).stations["desk"].mean_wait
    assert wait.mean < exact / 2 and holds(wait, exact)


def test_a_freak_delay_counts_in_a_pathways_time():
    hospital = Hospital()
    hospital.add_station("desk", servers="unlimited")
    hospital.add_pathway("all", [Visit("desk", Empirical([1, 1e5], weights=[1e5, 1]))], rate=1)
    time = Simulation(hospital).run(5000, warmup=0).pathways["all"].mean_time
    assert time.mean == pytest.approx(1) and holds(time, 2)


def test_ordinary_times_have_no_shocks():
    network = snapshot(queue(0.9, Exponential(1), within=20))
    assert RareEvents(network).of_norm(0, is_of_mean=True).bound(100, 0.05) == 0


def test_the_audit_compares_downtime_with_the_model():
    result = Simulation(scanner(every=3000)).run(3e5, warmup=5000)
    tallies = result._estimator.tallies
    assert contradictions(snapshot(scanner(every=3000)), tallies) == []
    for every in (1000, 30_000):
        assert "out of order" in " ".join(contradictions(snapshot(scanner(every)), tallies))


def half_width_between_runs(result, column):
    return 2 * result.to_frame("runs")[column].std() / np.sqrt(result.replications)


def test_replications_that_all_see_losses_give_their_own_spread():
    hospital = Hospital()
    hospital.add_station("beds", servers=200)
    stay = Visit("beds", Lognormal(225, sd=405), patience=Lognormal(824, sd=1747))
    hospital.add_pathway("all", [stay], rate=1)
    hospital.add_norm("seen", max_breach=0.2)
    result = Simulation(hospital).run(1440, warmup=7200, replications=20)
    gave_up = result.stations["beds"].abandoned
    assert gave_up.high - gave_up.low < 3 * half_width_between_runs(result, "norms.seen.breach")


def test_a_yearly_cycle_does_not_make_a_ward_remember_for_a_year():
    winter = {"period": "52 weeks", "from": [0, "39 weeks"], "values": ["8/day", "11/day"]}
    ward = queue(winter, Lognormal("5 days", sd="5 days"), servers=64, within=4)
    result = Simulation(ward).run("104 weeks", warmup="52 weeks", replications=10)
    breach = result.norms["norm"].breach
    assert result.warnings == []
    assert breach.high - breach.low < 4 * half_width_between_runs(result, "norms.norm.breach")
