import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import queue
from hypothesis import given, settings
from hypothesis import strategies as st
from random_hospitals import hospitals

from caretwin_models import MODELS
from toolkit import Delay, Exponential, Hospital, Simulation, Visit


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
    assert len(assert_engines_agree(MODELS[name](), 1000).records) > 500


@settings(max_examples=250)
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
