"""Diaries, against Bailey's bulk queue and cases that can be worked out by hand."""

import numpy as np
import pytest
from scipy import stats

from toolkit import Delay, Exponential, Hospital, ModelError, Simulation, Station, Visit

on_both_engines = pytest.mark.parametrize("engine", ["compiled", "salabim"])


def clinic(at, places, period=10, hospital=None, **options):
    hospital = hospital or Hospital()
    hospital.add_station("clinic", slots={"period": period, "at": at, "places": places}, **options)
    return hospital


def run(hospital, engine, horizon=100):
    return Simulation(hospital, engine=engine).run(horizon, warmup=0, replications=1, records=True)


def assert_near(estimate, exact):
    """Within two half-widths, which is four standard errors; and those are narrow."""
    half_width = (estimate.high - estimate.low) / 2
    assert abs(estimate.mean - exact) < 2 * half_width < 0.05 * exact


def left_over(mean_arrivals, places, room):
    """The chances of 0, 1, ... who are left after a moment, with Poisson arrivals."""
    sizes = np.arange(room + 1)
    chain = np.zeros((room + 1, room + 1))
    for left in sizes:
        waiting = stats.poisson.pmf(sizes - left, mean_arrivals)
        waiting[-1] += 1 - waiting.sum()
        np.add.at(chain[left], np.maximum(sizes - places, 0), waiting)
    return np.linalg.matrix_power(chain, 4096)[0]


def test_the_wait_is_that_of_baileys_bulk_queue():
    hospital = clinic([3], 5)
    hospital.add_pathway("referred", [Visit("clinic", Exponential(25))], rate=0.4)
    result = Simulation(hospital).run(3_000_000, warmup=1000)
    station = result.stations["clinic"]
    # By Little's law: those left over wait a whole period, and newcomers half of one.
    mean_queue = left_over(4, 5, room=150) @ np.arange(151) + 4 / 2
    assert_near(station.mean_wait, mean_queue / 0.4)
    assert_near(station.utilisation, 0.8)
    assert_near(station.occupancy.mean, 0.4 * 25)
    assert not result.warnings


def test_a_limited_list_loses_what_the_chain_says():
    hospital = clinic([0], 3, waiting_room=5)
    hospital.add_pathway("referred", [Visit("clinic", 1)], rate=0.4)
    before = np.arange(6)[:, None] + np.arange(60)
    chances = np.outer(left_over(4, 3, room=5), stats.poisson.pmf(np.arange(60), 4))
    lost = (chances * np.maximum(before - 5, 0)).sum() / 4
    assert_near(Simulation(hospital).run(1_000_000, warmup=100).stations["clinic"].lost, lost)


@on_both_engines
def test_so_many_start_at_each_moment_however_long_the_visits_take(engine):
    hospital = clinic([0, 4, 6], [2, 0, 1])
    hospital.add_pathway("list", [Visit("clinic", 25)], backlog=7)
    result = run(hospital, engine, 40)
    assert result.records.started.tolist() == [0, 0, 6, 10, 10, 16, 20]
    assert (result.records.ended == result.records.started + 25).all()
    assert result.stations["clinic"].utilisation.mean == pytest.approx(7 / 12)


@on_both_engines
def test_unused_places_are_lost(engine):
    hospital = clinic([1], 2)
    booked = {"period": 100, "at": [12], "patients": 5}
    hospital.add_pathway("booked", [Visit("clinic", 0)], appointments=booked)
    assert run(hospital, engine).records.started.tolist() == [21, 21, 31, 31, 41]


@on_both_engines
def test_who_arrives_at_the_very_moment_takes_their_turn_by_priority(engine):
    hospital = clinic([5], 1)
    hospital.add_pathway("routine", [Visit("clinic", 1)], backlog=1, priority=1)
    booked = {"period": 100, "at": [5], "patients": 1}
    hospital.add_pathway("urgent", [Visit("clinic", 1)], appointments=booked)
    assert run(hospital, engine).records.started.tolist() == [15, 5]


@on_both_engines
def test_rounding_never_costs_a_patient_their_moment(engine):
    hospital = clinic(["20 min"], 1, period=0.7)
    weekly = [step for _ in range(100) for step in (Visit("clinic", 0), Delay(0.7))]
    hospital.add_pathway("course", weekly, backlog=1)
    hospital.add_pathway("routine", [Visit("clinic", 0)], backlog=1, priority=1)
    table = run(hospital, engine).records
    assert table.started.iloc[-1] == pytest.approx(1 / 3 + 100 * 0.7)


@on_both_engines
def test_without_a_waiting_room_only_those_who_come_at_the_moment_are_seen(engine):
    hospital = clinic([5], 2, waiting_room=0)
    booked = {"period": 100, "at": [4, 5], "patients": [1, 3]}
    hospital.add_pathway("booked", [Visit("clinic", 1)], appointments=booked)
    assert run(hospital, engine).records.outcome.tolist() == ["lost", "done", "done", "lost"]


@on_both_engines
def test_patience_that_ends_at_the_moment_is_enough(engine):
    hospital = clinic([5], 1)
    hospital.add_pathway("list", [Visit("clinic", 1, patience=5)], backlog=2)
    assert run(hospital, engine).records.outcome.tolist() == ["done", "gave up"]


@on_both_engines
def test_a_bed_is_blocked_until_the_moment(engine):
    hospital = clinic([5], 1)
    hospital.add_station("ward", blocking=True)
    hospital.add_pathway("list", [Visit("ward", 1), Visit("clinic", 1)], backlog=2)
    assert run(hospital, engine).records.started.tolist() == [0, 5, 5, 15]


@on_both_engines
def test_dated_changes_cancel_moments_and_add_places(engine):
    changes = {
        "holiday": {"from": 10, "until": 20, "closed": True},
        "catching up": {"from": 15, "until": 40, "add": 2},
        "quicker": {"from": 25, "speed": 2},
    }
    hospital = clinic([0], 1, hospital=Hospital(today="2026-10-05", until=60), changes=changes)
    hospital.add_pathway("list", [Visit("clinic", 4)], backlog=8)
    result = run(hospital, engine, 60)
    assert result.records.started.tolist() == [0, 20, 20, 20, 30, 30, 30, 40]
    assert result.records.ended.tolist() == [4, 24, 24, 24, 32, 32, 32, 42]
    assert result.stations["clinic"].utilisation.mean == pytest.approx(8 / 9)


@on_both_engines
def test_a_census_is_in_mid_visit_and_needs_no_place(engine):
    hospital = clinic([5], 1, hospital=Hospital(today="2026-10-05", until=20))
    hospital.add_pathway("course", [Visit("clinic", 4)], census=3, backlog=1)
    result = run(hospital, engine, 20)
    assert result.records.started.tolist() == pytest.approx([0, 0, 0, 5], abs=1e-6)
    assert result.stations["clinic"].utilisation.mean == 0.5


def test_a_hook_may_choose_who_starts_but_not_set_servers():
    class LastFirst(Station):
        def select(self):
            return self.queue.tail()

    class Staffed(Station):
        def setup(self):
            self.servers = 2

    def with_component(component):
        hospital = clinic([5], 2, component=component)
        hospital.add_pathway("list", [Visit("clinic", 1)], backlog=3)
        return run(hospital, "salabim")

    assert with_component(LastFirst).records.started.tolist() == [15, 5, 5]
    with pytest.raises(ModelError, match="it has slots, so its servers cannot be set"):
        with_component(Staffed)
