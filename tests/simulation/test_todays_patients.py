"""Backlogs and a census: who is there at time 0, and what they bring with them."""

import datetime
import math

import numpy as np
import pytest
from scipy import stats

from toolkit import (
    Delay,
    Empirical,
    Exponential,
    Gamma,
    Hospital,
    Lognormal,
    ModelError,
    Parallel,
    Simulation,
    Uniform,
    Visit,
)
from toolkit.model.distributions import resolve
from toolkit.model.hospital import snapshot
from toolkit.model.units import Units
from toolkit.simulation.compiled.engine import run_compiled
from toolkit.simulation.components.engine import SalabimRun
from toolkit.simulation.demand.remainders import residual_times, times_beyond
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.ledger import Ledger
from toolkit.simulation.records import records_frame
from toolkit.simulation.run import RunControl, RunSpec

ENGINES = ["compiled", "salabim"]
TODAY = datetime.date(2026, 10, 5)
# The chance that a right distribution fails a Kolmogorov-Smirnov test.
ALPHA = 1e-5


def law_of(time):
    return resolve(time, Units("day", 24, 168), "time")


def run(hospital, engine="compiled", horizon=30.0, **options):
    """One future: its tallies, and its records."""
    spec = RunSpec(snapshot(hospital), engine, Seed(1), 0.0, horizon, records=True, **options)
    if engine == "compiled":
        tallies = run_compiled(spec, None)
    else:
        control = RunControl(spec)
        SalabimRun(control).advance()
        tallies = control.result()
    return tallies, records_frame(spec.network, tallies.records)


def one_station(steps, station=None, **pathway):
    hospital = Hospital(time_unit="day", today=TODAY)
    hospital.add_station("ward", **(station or {}))
    hospital.add_pathway("all", steps=steps, **pathway)
    return hospital


def theatre(**backlogs):
    hospital = Hospital(time_unit="week")
    hospital.add_station("theatre")
    for name, backlog in backlogs.items():
        hospital.add_pathway(name, backlog=backlog, steps=[Visit("theatre", 0.05)])
        hospital.add_norm(name, patients=[name], within=18, max_breach=0.08, during=[0, 1])
    return hospital


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("hips", [240, 120])
def test_two_lists_take_turns(engine, hips):
    """480 operations take 24 weeks, so the last quarter of each list waits 18 or more."""
    result = Simulation(theatre(hip=hips, knee=480 - hips), engine=engine).run(30, replications=2)
    assert result.norms["hip"].breach.mean == pytest.approx(0.25)
    assert result.norms["knee"].breach.mean == pytest.approx(0.25)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_longest_waiting_go_first_and_ties_take_turns(engine):
    lists = {
        "a": {"patients": 300, "waited": Uniform(0, 20)},
        "b": {"patients": 100, "waited": Empirical([5, 10])},
        "c": {"patients": 100, "waited": 10},
    }
    records = run(theatre(**lists), engine)[1].sort_values("started")
    assert records.reached.is_monotonic_increasing
    assert (records.arrival == 0).all()
    assert records.started.to_numpy() == pytest.approx(0.05 * np.arange(500))
    assert stats.kstest(-records.reached[records.pathway == "a"], "uniform", (0, 20))[1] > ALPHA
    is_b = (records.pathway[records.reached == -10] == "b").to_numpy()
    assert abs(is_b.cumsum() - is_b.mean() * np.arange(1, len(is_b) + 1)).max() <= 1


@pytest.mark.parametrize("engine", ENGINES)
def test_the_time_waited_counts_in_the_wait(engine):
    """Patient n of 400 waits 8 + 0.05 n, so half wait 18 or more."""
    hospital = theatre(hip={"patients": 400, "waited": 8})
    result = Simulation(hospital, engine=engine).run(30, replications=2, records=True)
    waits = 8 + 0.05 * np.arange(400)
    station = result.stations["theatre"]
    assert result.norms["hip"].breach.mean == pytest.approx(0.5)
    assert station.mean_wait.mean == pytest.approx(waits.mean())
    assert station.wait_percentiles["90"] == pytest.approx(np.percentile(waits, 90), rel=0.01)
    assert result.records.wait.to_numpy() == pytest.approx(np.tile(waits, 2))
    assert result.queue[0].waiting["theatre"].mean == 399
    assert result.cleared["theatre"].time.mean == pytest.approx(20)


@pytest.mark.parametrize("engine", ENGINES)
def test_those_who_still_wait_at_the_end_have_their_past_too(engine):
    hospital = theatre(hip={"patients": 400, "waited": 8})
    records = run(hospital, engine, 5.0, stops_at_horizon=True)[1]
    assert len(records) == 400
    assert (records.reached == -8).all()


def test_all_visits_of_a_first_parallel_have_waited():
    both = Parallel(Visit("ward", 1, patience=9.5), Visit("scan", 1, patience=7.5))
    hospital = Hospital()
    hospital.add_station("ward")
    hospital.add_station("scan")
    hospital.add_pathway("all", steps=[both, Delay(1)], backlog={"patients": 6, "waited": 5})
    records = run(hospital, "salabim")[1]
    assert (records.reached[records.step < 2] == -5).all()
    assert records.reached[records.step == 2].tolist() == [1, 2, 3]
    assert records.ended[records.outcome == "gave up"].tolist() == pytest.approx([2.5] * 6)


def test_a_control_knows_who_has_waited_and_brings_nobody_twice():
    backlog = {"patients": 50, "waited": 3}
    hospital = one_station([Visit("ward", 1)], {"servers": 9}, rate=1, backlog=backlog, census=9)
    network = snapshot(hospital)
    control = RunControl(RunSpec(network, "salabim", Seed(1), 0.0, 3000.0, lead_in=100.0))
    before, after = Ledger(), Ledger()
    control.draw(before, 0)
    control.change_demand(network, 20.0)
    control.draw(after, 0)
    assert [control.waited_before(n) for n in range(70)] == [0] * 9 + [3] * 50 + [0] * 11
    assert (before.patients["arrival"][: before.patient_count] < 0).sum() == 9
    assert after.patients["arrival"][0] > 20
    assert after.patients["number"][0] == before.patient_count


@pytest.mark.parametrize("engine", ENGINES)
def test_patience_is_what_is_left_of_it(engine):
    """Those who have stayed 6 days of a patience from 0 to 10 have from 0 to 4 left."""
    steps = [Visit("ward", 100, patience=Uniform(0, 10))]
    records = run(one_station(steps, backlog={"patients": 2000, "waited": 6}), engine)[1]
    gave_up = records[records.outcome == "gave up"]
    assert len(gave_up) == 1999
    assert stats.kstest(gave_up.ended, "uniform", (0, 4))[1] > ALPHA


@pytest.mark.parametrize(
    ("time", "exact", "waited"),
    [
        (Exponential(2), stats.expon(0, 2), 500),
        (Gamma(6, scv=1 / 3), stats.gamma(3, 0, 2), 4),
        (Gamma(6, scv=1 / 3), stats.gamma(3, 0, 2), 50),
        (Lognormal(meanlog=1, sdlog=1.5), stats.lognorm(1.5, 0, math.e), 100),
    ],
)
def test_conditional_patience(time, exact, waited):
    law = law_of(time)
    stream = np.random.default_rng(1)
    left = times_beyond(law, np.full(50_000, float(waited)), law.draw(stream, 50_000), stream)

    def given_the_stay(more):
        return -np.expm1(exact.logsf(waited + more) - exact.logsf(waited))

    assert stats.kstest(left, given_the_stay)[1] > ALPHA


@pytest.mark.parametrize("patience", [4, Uniform(1, 5), Empirical([2, 5])])
def test_those_who_have_outstayed_all_patience_leave_at_once(patience):
    steps = [Visit("ward", 100, patience=patience)]
    records = run(one_station(steps, backlog={"patients": 50, "waited": 5}))[1]
    assert records.ended[records.outcome == "gave up"].tolist() == [0] * 49


def lognormal_residual(sigma):
    """With meanlog 0. It is E[min(stay, t)] / E[stay]."""

    def cdf(times):
        z = np.log(times) / sigma
        return stats.norm.cdf(z - sigma) + times * stats.norm.sf(z) / math.exp(sigma**2 / 2)

    return cdf


@pytest.mark.parametrize(
    ("time", "exact"),
    [
        (7, stats.uniform(0, 7).cdf),
        (Exponential(7), stats.expon(0, 7).cdf),
        (Lognormal(meanlog=0, sdlog=0.8), lognormal_residual(0.8)),
        (Lognormal(meanlog=0, sdlog=3), lognormal_residual(3)),
        (stats.lomax(2.2), stats.lomax(1.2).cdf),
        (Empirical([0, 1, 100], [50, 49, 1]), lambda t: (49 * np.minimum(t, 1) + t) / 149),
    ],
)
def test_residual_times(time, exact):
    """So many draws show a distribution function that is off by 0.6%."""
    left = residual_times(law_of(time), np.random.default_rng(1), 200_000)
    assert stats.kstest(left, exact)[1] > ALPHA


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("lead_in", [0.0, 50.0])
def test_a_census_finishes_its_visit_and_goes_on(engine, lead_in):
    steps = [Delay(3), Visit("ward", 8, id="bed", patience=0), Delay(2)]
    station = {"servers": 1000, "speed": 2, "waiting_room": 0}
    hospital = one_station(steps, station, rate=1, census={"bed": 1000})
    tallies, records = run(hospital, engine, lead_in=lead_in)
    census = records[records.arrival < 0]
    assert census.step.tolist() == [1, 2] * 1000
    in_bed = census[census.step == 1]
    assert in_bed.started.to_numpy() == pytest.approx(0, abs=1e-6)
    assert stats.kstest(in_bed.ended, "uniform", (0, 4))[1] > ALPHA
    assert tallies.pathways[..., 0].sum() == records.patient[records.arrival >= 0].nunique()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_census_has_its_beds_though_others_fill_the_ward(engine):
    station = {"servers": 500, "waiting_room": 0, "speed": 2}
    hospital = one_station([Visit("ward", 8)], station, census=480)
    hospital.add_pathway("others", rate=20, steps=[Visit("ward", Exponential(8))])
    tallies, records = run(hospital, engine, lead_in=40.0)
    census = records[records.pathway == "all"]
    assert census.outcome.tolist() == ["done"] * 480
    assert census.ended.to_numpy() == pytest.approx(census.work.to_numpy() / 2, abs=1e-6)
    assert census.started.to_numpy() == pytest.approx(0, abs=1e-6)
    assert stats.kstest(census.ended, "uniform", (0, 4))[1] > ALPHA
    assert not tallies.remarks


def test_a_census_that_finds_no_room_is_reported():
    station = {"servers": 20, "waiting_room": 0, "preemptive": True}
    hospital = one_station([Visit("ward", 8)], station, census=20)
    hospital.add_pathway("others", rate=20, steps=[Visit("ward", Exponential(8))])
    (remark,) = run(hospital, lead_in=40.0)[0].remarks
    assert "'ward' had no room for all of its census" in remark


def test_a_census_needs_a_distribution():
    with pytest.raises(ModelError, match="pathway 'all'.*census.*function"):
        run(one_station([Visit("ward", lambda patient: 1)], census=1), "salabim")
