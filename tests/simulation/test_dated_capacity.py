"""A station's dated changes, and a clock that starts before time 0, against exact answers."""

import itertools

import numpy as np
import pytest
from random_hospitals import dated_hospitals

from toolkit import Exponential, Hospital, Station, UnstableError, Visit
from toolkit.model.hospital import snapshot
from toolkit.simulation.clock import clock_offset
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.records import records_frame
from toolkit.simulation.run import RunSpec
from toolkit.simulation.shifts import STRETCH, each_shift_from
from toolkit.simulation.statistics.stretches import EXTRA_DUTY
from toolkit.simulation.workers import simulate

on_both_engines = pytest.mark.parametrize("engine", ["compiled", "salabim"])
MONDAY = "2026-10-05"
DAYS = {"period": 24, "from": [8, 16], "values": [1, 0]}


def desk(moments, work, **station):
    """One station, and a patient at each of some hours of a study of 100."""
    hospital = Hospital(today=MONDAY, until=100)
    hospital.add_station("desk", **station)
    hospital.add_pathway("booked", [Visit("desk", work)], appointments=booked(moments))
    return hospital


def booked(moments):
    return {"period": 10_000, "at": sorted(set(moments)), "patients": _counts(moments)}


def _counts(moments):
    return [moments.count(moment) for moment in sorted(set(moments))]


def tallied(hospital, engine, horizon=100, **options):
    spec = RunSpec(snapshot(hospital), engine, Seed(0), 0, horizon, records=True, **options)
    return simulate(spec)


def visits(hospital, engine, horizon=100, **options):
    return records_frame(snapshot(hospital), tallied(hospital, engine, horizon, **options).records)


def erlang_b(servers, load):
    lost = 1.0
    for count in range(1, servers + 1):
        lost = load * lost / (count + load * lost)
    return lost


def test_losses_follow_erlang_b_before_during_and_after_a_change():
    length = 8000
    hospital = Hospital(today=MONDAY, until=4 * length)
    changes = {
        "more": {"from": length, "until": 2 * length, "add": 3},
        "fewer": {"from": 2 * length, "until": 3 * length, "add": -2},
        "faster": {"from": 3 * length, "speed": 2},
    }
    hospital.add_station("ward", servers=5, waiting_room=0, changes=changes)
    hospital.add_pathway("acute", [Visit("ward", Exponential(1))], rate=5)
    table = visits(hospital, "compiled", 4 * length, lead_in=20).query("reached >= 0")
    is_lost = table.outcome == "lost"
    by_batch = is_lost.groupby(table.reached // (length / 20)).mean().to_numpy().reshape(4, 20)
    exact = [erlang_b(5, 5), erlang_b(8, 5), erlang_b(3, 5), erlang_b(5, 2.5)]
    errors = by_batch.std(axis=1, ddof=1) / np.sqrt(20)
    assert (np.abs(by_batch.mean(axis=1) - exact) < 4 * errors).all()
    assert errors.max() < 0.01


@on_both_engines
def test_a_closure_lets_the_visit_under_way_end_and_holds_the_rest(engine):
    hospital = desk([9, 10, 12], 2, changes={"works": {"from": 10, "until": 20, "closed": True}})
    table = visits(hospital, engine)
    assert list(table.started) == [9, 20, 22]
    assert list(table.ended) == [11, 22, 24]


@on_both_engines
@pytest.mark.parametrize("servers", [1, "unlimited"])
def test_another_speed_is_for_the_visits_that_start_during_the_change(engine, servers):
    changes = {"locum": {"from": 10, "until": 20, "speed": 2}}
    table = visits(desk([8, 13, 19, 30], 4, servers=servers, changes=changes), engine)
    assert list(table.ended) == [12, 15, 21, 34]


@on_both_engines
def test_a_preempted_visit_keeps_the_work_that_it_had_left(engine):
    hospital = desk([0], 10, preemptive=True, changes={"new": {"from": 2, "speed": 2}})
    hospital.add_pathway("urgent", [Visit("desk", 2)], priority=-1, appointments=booked([4]))
    # Of the work of 10, 4 is done at speed 1. The other 6 takes 3, once the urgent visit has ended.
    assert list(visits(hospital, engine).ended) == [8, 5]


@on_both_engines
def test_added_servers_come_only_on_shifts_that_are_open(engine):
    hospital = desk([0] * 6, 8, servers=DAYS, changes={"more": {"from": 12, "until": 50, "add": 1}})
    assert list(visits(hospital, engine).started) == [8, 12, 32, 32, 56, 80]


@on_both_engines
def test_a_closure_ends_overtime(engine):
    changes = {"strike": {"from": 18, "until": 48, "closed": True}}
    hospital = desk([15] * 3, 2, servers=DAYS, overtime=True, changes=changes)
    assert list(visits(hospital, engine).started) == [15, 17, 56]


@on_both_engines
def test_a_station_that_is_open_only_in_a_change_leaves_the_rest_waiting(engine):
    hospital = desk([1] * 4, 4, servers=0, changes={"winter": {"from": 10, "until": 20, "add": 1}})
    table = visits(hospital, engine, stops_at_horizon=engine == "salabim")  # which would wait long
    assert list(table.started.dropna()) == [10, 14, 18]
    assert table.ended.isna().sum() == 1


def blocking_circle(**changes):
    """Each of two patients keeps the only server that the other needs next."""
    hospital = Hospital(today=MONDAY, until=100)
    hospital.add_station("a", changes=changes)
    hospital.add_station("b")
    for first, second in ("ab", "ba"):
        steps = [Visit(first, 1, keep=True), Visit(second, 1)]
        hospital.add_pathway(first + second, steps, appointments=booked([2]))
    return hospital


@on_both_engines
def test_it_is_no_deadlock_if_a_later_change_ends_it(engine):
    table = visits(blocking_circle(more={"from": 30, "add": 1}), engine)
    assert list(table.started) == [2, 31, 2, 30]
    with pytest.raises(UnstableError, match="deadlock at time 3:"):
        visits(blocking_circle(slow={"from": 30, "speed": 0.5}), engine, lead_in=13.7)


@on_both_engines
def test_a_closure_for_good_is_no_deadlock(engine):
    table = visits(blocking_circle(gone={"from": 1, "closed": True}), engine, stops_at_horizon=True)
    assert table.ended.count() == 1


def test_a_component_adds_duty_only_beyond_what_the_changes_state():
    class Surge(Station):
        def process(self):
            yield self.hold(till=30)
            self.servers += 2

    changes = {
        "winter": {"from": 20, "until": 40, "add": 3},
        "locum": {"from": 35, "until": 50, "speed": 2},
    }
    for component, extra in ((Station, 0), (Surge, 2 * (40 - 30))):
        hospital = desk([1], 1, changes=changes, component=component)
        duty = tallied(hospital, "salabim", lead_in=8).time_in(EXTRA_DUTY).sum()
        assert duty == pytest.approx(extra)


def test_a_backlog_patient_has_waited_from_before_today():
    waited = []

    class Watch(Station):
        def on_departure(self, patient):
            waited.append(patient.waited)

    hospital = Hospital(today=MONDAY, until=100)
    hospital.add_station("desk", component=Watch)
    hospital.add_pathway("list", [Visit("desk", 2)], backlog={"patients": 2, "waited": 30})
    tallied(hospital, "salabim", lead_in=13.7)
    assert waited == [30, 32]


def test_hooks_see_the_time_from_today():
    seen = []

    class Watch(Station):
        def process(self):
            seen.append(self.env.now())
            yield self.hold(till=-2.5)
            seen.extend([self.env.now(), self.env.peek()])

    tallied(desk([3], 1, component=Watch), "salabim", lead_in=12)
    assert seen == [-12, -2.5, 0]


@on_both_engines
@pytest.mark.parametrize("lead_in", [12, 13.7, 1000 / 3])
def test_a_roster_runs_in_the_lead_in_and_its_staff_leave_on_time(engine, lead_in):
    """Yesterday at 15:00, 3 of 5 visits of 20 minutes fit. Today's patient is behind the rest."""
    hospital = desk([0, *[10_000 - 9] * 5], "20 min", servers=DAYS)
    started = visits(hospital, engine, lead_in=lead_in).started
    assert list(started) == pytest.approx([8, 8 + 1 / 3, 8 + 2 / 3])


@on_both_engines
def test_a_roster_goes_on_through_many_stretches(engine):
    days = STRETCH
    hospital = Hospital(today=MONDAY, until=24 * days)
    changes = {"late": {"from": 24 * (days - 3), "until": 24 * (days - 2), "closed": True}}
    hospital.add_station("desk", servers=DAYS, changes=changes)
    hospital.add_pathway("daily", [Visit("desk", 1)], appointments={"period": 24, "at": [6]})
    waits = visits(hospital, engine, 24 * days, lead_in=30).wait
    assert list(waits) == [2] * (days - 3) + [26, 3, 2]


@pytest.mark.parametrize("start", [0, -13.7])
def test_the_engines_shifts_are_those_of_the_models_schedule(start):
    for seed, hospital in dated_hospitals(range(25)):
        network = snapshot(hospital)
        for at, schedule in network.schedules.items():
            shifts = list(itertools.islice(each_shift_from(start, network, at), 200))
            starts, servers = schedule.pieces(start, 60)
            middles = (starts + np.append(starts[1:], 60)) / 2
            latest = np.searchsorted([shift.time for shift in shifts], middles) - 1
            assert [shifts[index].servers for index in latest] == list(servers), seed


def test_a_closure_that_begins_as_a_shift_does_but_for_rounding_lets_nobody_in():
    changes = {"shut": {"from": 8 + 1e-14, "until": 16 - 1e-14, "closed": True}}
    assert list(visits(desk([1], 1, servers=DAYS, changes=changes), "compiled").started) == [32]


@pytest.mark.parametrize("start", [-1e-3, -13.7, -16, -1e6 / 3])
def test_the_clock_converts_to_the_models_time_and_back_without_rounding(start):
    offset = clock_offset(start)
    readings = offset + start * (1 - np.geomspace(1e-9, 1e9, 1000))
    assert np.array_equal(readings - offset + offset, readings)
