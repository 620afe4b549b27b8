import contextlib
import cProfile
import pstats
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import queue
from hypothesis import given, settings
from hypothesis import strategies as st
from random_hospitals import dated_hospitals, hospital_with_rules, hospitals

from caretwin_models import MODELS
from toolkit import Delay, Exponential, Hospital, Simulation, UnstableError, Visit, load, save
from toolkit.model.hospital import snapshot
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.ledger import IN_USE, TURNOVER
from toolkit.simulation.records import records_frame
from toolkit.simulation.run import RunSpec
from toolkit.simulation.statistics.tallies import ARRIVALS
from toolkit.simulation.workers import simulate


def records(hospital, horizon, engine="compiled", seed=0):
    simulation = Simulation(hospital, engine=engine, seed=seed)
    return simulation.run(horizon, warmup=0, records=True).records


def assert_engines_agree(hospital, horizon, seed=0):
    compiled, salabim = (
        Simulation(hospital, engine=engine, seed=seed).run(horizon, warmup=0, records=True)
        for engine in ("compiled", "salabim")
    )
    pd.testing.assert_frame_equal(compiled.records, salabim.records, check_exact=True)
    assert salabim.to_dict() == {**compiled.to_dict(), "engine": "salabim"}
    return compiled


@pytest.mark.parametrize("name", MODELS)
def test_engines_agree_on_the_ready_made_models(name):
    hospital = MODELS[name]()
    horizon = 2000 / snapshot(hospital).step_flow.sum()
    if hospital.today:  # the engines tally a future in other blocks, so sums differ by rounding
        table, _ = agreed_outcome(hospital, hospital, seed=0, lead_in=10)
    else:
        table = assert_engines_agree(hospital, horizon).records
    assert len(table) > 1000


@settings(max_examples=60)
@given(hospitals(), st.integers(0, 1000))
def test_engines_agree_on_random_models(hospital, seed):
    result = assert_engines_agree(hospital, 30, seed)
    count = result.patients
    assert count.arrivals == result.records.patient.nunique()
    last = result.records.groupby("patient").last(skipna=False)
    has_left = last.ended <= 30
    assert count.finished == (has_left & (last.outcome == "done")).sum()
    assert count.lost == (has_left & last.outcome.isin(["lost", "gave up"])).sum()
    assert count.present == (~has_left).sum()


@pytest.mark.parametrize("seeds", [range(n, 120, 4) for n in range(4)], ids=str)
def test_engines_agree_on_random_models_that_mix_every_rule(seeds, tmp_path):
    finished = 0
    for seed in seeds:
        hospital = hospital_with_rules(seed)
        save(hospital, tmp_path / "model.toml")
        compiled = agreed_outcome(load(tmp_path / "model.toml"), hospital, seed)
        if compiled is None:
            continue
        assert_conserved(snapshot(hospital), *compiled)
        finished += 1
    assert finished > 0.8 * len(seeds)


@pytest.mark.parametrize("seeds", [range(n, 80, 4) for n in range(4)], ids=str)
def test_engines_agree_on_random_models_that_mix_the_calendar_with_every_rule(seeds):
    finished = 0
    for seed, hospital in dated_hospitals(seeds):
        lead_in = random.Random(seed).choice([0, 8, 13.7, 100 / 3])
        finished += agreed_outcome(hospital, hospital, seed, lead_in) is not None
    assert finished > len(seeds) / 2


@pytest.mark.parametrize("seeds", [range(n, 80, 4) for n in range(4)], ids=str)
def test_engines_agree_on_random_models_that_mix_flows_with_every_rule(seeds):
    finished = 0
    for seed in seeds:
        hospital = hospital_with_rules(seed, has_flows=True)
        if compiled := agreed_outcome(hospital, hospital, seed):
            assert_conserved(snapshot(hospital), *compiled)
            finished += 1
    assert finished > 0.7 * len(seeds)


def test_engines_agree_on_random_models_that_mix_flows_with_the_calendar():
    seeds = range(100, 140)
    finished = 0
    for seed, hospital in dated_hospitals(seeds, has_flows=True):
        lead_in = random.Random(seed).choice([0, 8, 13.7, 100 / 3])
        finished += agreed_outcome(hospital, hospital, seed, lead_in) is not None
    assert finished > len(seeds) / 2


def test_those_who_wait_follow_a_change_of_speed_in_the_short_form_too():
    hospital = Hospital(today="2026-11-30", until=40)
    hospital.add_station("desk", changes={"slow": {"from": 5, "until": 20, "speed": 0.3}})
    for priority in (0, 1):
        steps = [Visit("desk", Exponential(0.2))]
        hospital.add_pathway(f"class {priority}", steps, rate=2.4, priority=priority)
    table, _ = agreed_outcome(hospital, hospital, seed=0, lead_in=100 / 3)
    assert ((table.reached < 20) & (table.started > 20)).any()


def agreed_outcome(for_compiled, for_salabim, seed, lead_in=0):
    """The records and the tallies, or None if both engines end in the same deadlock."""
    compiled = outcome(for_compiled, "compiled", lead_in)
    salabim = outcome(for_salabim, "salabim", lead_in)
    if isinstance(compiled, str):
        assert compiled == salabim and compiled.startswith("deadlock"), seed
        return None
    pd.testing.assert_frame_equal(compiled[0], salabim[0], check_exact=True, obj=f"seed {seed}")
    assert np.array_equal(compiled[1].servers, salabim[1].servers), seed
    np.testing.assert_equal(compiled[1].timelines, salabim[1].timelines, f"seed {seed}")
    assert np.array_equal(compiled[1].counts, salabim[1].counts), seed
    assert compiled[1].pathways == pytest.approx(salabim[1].pathways, abs=1e-8), seed
    ours, theirs = compiled[1].details, salabim[1].details
    for a, b in zip((*ours.sums, *ours.levels), (*theirs.sums, *theirs.levels), strict=True):
        assert a == pytest.approx(b, abs=1e-8), seed
    return compiled


def outcome(hospital, engine, lead_in):
    network = snapshot(hospital)
    wanted = dict.fromkeys(("records", "timeline", "details", "stops_at_horizon"), True)
    try:
        tallies = simulate(RunSpec(network, engine, Seed(0), 0, 40, lead_in=lead_in, **wanted))
    except UnstableError as error:
        return str(error)
    return records_frame(network, tallies.records), tallies


def assert_conserved(network, table, tallies):
    """Nobody vanishes or is in two places, and no server has two patients or works off duty."""
    assert list(table.patient.unique()) == list(range(tallies.counts[ARRIVALS]))
    follows = table.patient == table.patient.shift()
    gaps = (table.reached - table.ended.shift())[follows]
    assert (gaps >= 0).all() if network.has_discharge.any() else not gaps.any()
    for index, station in enumerate(network.stations):
        own = table[(table.station == station.name) & table.released.notna()]
        assert network.has_ample_servers[index] or not (own.server > station.servers).any()
        if not network.setting("preemptive").any():  # an interrupted visit lends its server out
            for _, rows in own.sort_values(["started", "released"]).groupby("server"):
                assert not (rows.started < rows.released.shift()).any()
        levels = tallies.details.levels[index].sum(axis=1)
        in_use = levels @ np.arange(len(levels))
        exact = 40, tallies.time_in(*IN_USE)[0, index]
        assert (levels.sum(), in_use) == pytest.approx(exact, abs=1e-8)  # levels skip slivers
        if not network.has_ample_servers[index]:
            assert not levels[station.servers + 1 :].any()
            assert tallies.time_in(*IN_USE)[0, index] <= 40 * station.servers * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(1000, 1040))
def test_no_station_ever_has_more_in_use_or_waiting_than_it_may(seed):
    live = Simulation(hospital_with_rules(seed)).start()
    in_use = dict.fromkeys(live.stations, 0)
    with contextlib.suppress(UnstableError), live.env.turn():
        while live.env.peek() < 30:
            live.env.step()
            for (name, station), pool in zip(live.stations.items(), live._run.pools, strict=True):
                taken = [server for server in pool.all if server.activity in IN_USE]
                assert len(taken) + len(pool.idle) == len(pool.all)
                # Overtime can keep more in use than are on duty, but never adds to them.
                assert len(taken) <= max(station.servers, in_use[name])
                assert all(s in s.holder.servers for s in taken if s.activity != TURNOVER)
                assert pool.room.places_taken <= pool.room.size
                in_use[name] = len(taken)
    assert live.env.now() > 0


def test_salabims_work_for_a_visit_does_not_grow_with_the_queue_for_a_kept_bed():
    def calls(backlog):
        hospital = Hospital()
        hospital.add_station("bed")
        hospital.add_station("doctor")
        hospital.add_pathway(
            "list", [Visit("bed", 1, keep=True), Visit("doctor", 1)], backlog=backlog
        )
        profile = cProfile.Profile()
        profile.runcall(simulate, RunSpec(snapshot(hospital), "salabim", Seed(0), 0, 2 * backlog))
        return pstats.Stats(profile).total_calls

    calls(1)  # which loads what the others need
    assert calls(400) < 4.5 * calls(100)


def test_waits_follow_lindleys_recursion_across_blocks():
    table = records(queue(0.95, Exponential(1)), 60_000)
    free, expected = 0.0, []
    for reached, length in zip(table.reached, table.ended - table.started, strict=True):
        expected.append(max(free - reached, 0))
        free = reached + expected[-1] + length
    assert table.wait.to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "salabim"])
def test_ties_follow_the_written_rule(engine):
    hospital = Hospital()
    hospital.add_station("first")
    hospital.add_station("shared")
    hospital.add_pathway("outside", gaps=100, steps=[Visit("shared", 1)])
    hospital.add_pathway("delayed", gaps=90, steps=[Delay(10), Visit("shared", 1)])
    hospital.add_pathway("seen", gaps=95, steps=[Visit("first", 5), Visit("shared", 1)])
    shared = records(hospital, 101, engine).query("station == 'shared'")
    assert dict(zip(shared.pathway, shared.wait, strict=True)) == {
        "seen": 0,
        "delayed": 1,
        "outside": 2,
    }


def test_other_capacities_and_distributions_meet_the_same_patients():
    def build(speed, second_time):
        hospital = queue(0.5, Exponential(1), speed=speed)
        hospital.add_station("lab")
        hospital.add_pathway("other", rate=0.3, steps=[Visit("lab", second_time)])
        return records(hospital, 5000)

    before, after = build(1, Exponential(1)), build(2, 0.5)
    assert before.reached.equals(after.reached)
    lengths = [(t.ended - t.started)[t.station == "desk"].to_numpy() for t in (before, after)]
    assert lengths[0] == pytest.approx(2 * lengths[1], abs=1e-9)


def test_patients_do_not_depend_on_the_length_of_the_run():
    short, long = (records(MODELS["tandem"](), horizon) for horizon in (50, 3000))
    pd.testing.assert_frame_equal(short, long.head(len(short)), check_exact=True)


def test_rounding_of_fixed_times_makes_no_waits():
    hospital = Hospital()
    hospital.add_station("desk", servers=3)
    hospital.add_pathway("booked", gaps="10 min", steps=[Visit("desk", "30 min")])
    assert Simulation(hospital).run(100, warmup=0).stations["desk"].p_wait.mean == 0


def test_the_callers_random_state_is_left_alone():
    script = """
import random, numpy as np
random.seed(5); np.random.seed(5)
import toolkit, caretwin_models
toolkit.Simulation(caretwin_models.tandem(), engine="salabim").run(20, warmup=0)
print(random.random(), np.random.random())
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed.split() == [
        str(random.Random(5).random()),
        str(np.random.RandomState(5).random()),
    ]
