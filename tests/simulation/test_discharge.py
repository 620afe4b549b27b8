"""Discharge hours, against stays that can be worked out by hand."""

import numpy as np
import pytest

from toolkit import Delay, Exponential, Hospital, Parallel, Simulation, Station, Visit

AT_NOON = {"from": "12:00", "until": "12:00"}
AFTERNOON = {"from": "12:00", "until": "20:00"}
on_both_engines = pytest.mark.parametrize("engine", ["compiled", "salabim"])


def records(hospital, engine, horizon=200):
    return Simulation(hospital, engine=engine).run(horizon, warmup=0, records=True).records


def ward(time, discharge=AT_NOON, patients=1, **options):
    hospital = Hospital()
    hospital.add_station("ward", discharge=discharge, **options)
    hospital.add_pathway("stay", [Visit("ward", time)], backlog=patients)
    return hospital


def assert_near(estimate, exact):
    """Within two half-widths, which is four standard errors; and those are narrow."""
    half_width = (estimate.high - estimate.low) / 2
    assert abs(estimate.mean - exact) < 2 * half_width < 0.04 * exact


@on_both_engines
@pytest.mark.parametrize(("time", "leaves"), [(0, 12), (5, 12), (12, 12), (12.01, 36), (40, 60)])
def test_who_is_ready_by_the_hour_goes_that_day(engine, time, leaves):
    (row,) = records(ward(time), engine).itertuples()
    assert (row.ended, row.released) == (time, leaves)


@on_both_engines
def test_the_next_patient_gets_the_bed_only_after_discharge_and_turnover(engine):
    table = records(ward(5, patients=3, turnover=2), engine)
    assert table.started.tolist() == [0, 14, 38]


def test_unlimited_beds_hold_what_littles_law_says():
    # Patients are ready evenly round the clock: 12 hours on average until noon, and then 4.
    hospital = Hospital()
    hospital.add_station("ward", servers="unlimited", discharge=AFTERNOON)
    hospital.add_pathway("stay", [Visit("ward", Exponential(48))], rate=0.5)
    result = Simulation(hospital).run(400_000, warmup=1000)
    assert_near(result.stations["ward"].blocked, 0.5 * 16)
    assert_near(result.stations["ward"].occupancy.mean, 0.5 * 64)
    assert_near(result.pathways["stay"].mean_time, 64)


def test_one_bed_that_is_freed_each_noon_takes_only_the_days_first_patient():
    # One comes in a day on average, and somebody does with a chance of 1 - 1/e.
    hospital = Hospital()
    hospital.add_station("ward", waiting_room=0, discharge=AT_NOON)
    hospital.add_pathway("stay", [Visit("ward", 0)], rate=1 / 24)
    result = Simulation(hospital).run(2_000_000, warmup=24)
    assert_near(result.stations["ward"].lost, np.exp(-1))


def test_weekend_chances_and_the_even_spread():
    count = 20_000
    hours = AFTERNOON | {"days": {"Sat": 0.45, "Sun": 0.2}}
    hospital = ward(5 * 24, hours, count, servers="unlimited")  # ready as Saturday begins
    day, time_of_day = np.divmod(records(hospital, "compiled").released.to_numpy(), 24)
    exact = np.array([0.45, 0.55 * 0.2, 0.55 * 0.8])
    assert np.bincount(day.astype(int))[5:] / count == pytest.approx(
        exact, abs=4 * 0.5 / count**0.5
    )
    for own in (time_of_day[day == n] for n in (5, 6, 7)):
        quarters = np.histogram(own, [12, 14, 16, 18, 20])[0] / len(own)
        assert quarters == pytest.approx([0.25] * 4, abs=4 * (0.25 * 0.75 / len(own)) ** 0.5)


@on_both_engines
def test_the_patient_goes_on_only_once_discharged_and_blocking_follows(engine):
    hospital = Hospital()
    hospital.add_station("ward", discharge=AT_NOON, blocking=True)
    hospital.add_station("nurse")
    hospital.add_station("rehab")
    hospital.add_pathway("other", [Visit("rehab", 20)], backlog=1)
    hospital.add_pathway("stay", [Visit("ward", 5, also="nurse"), Visit("rehab", 1)], backlog=1)
    hospital.add_pathway("round", [Visit("nurse", 1)], backlog=1)
    _, stay, rehab, nurse = records(hospital, engine).itertuples()
    assert (stay.ended, rehab.reached, rehab.started, stay.released) == (5, 12, 20, 20)
    assert nurse.started == 5


@on_both_engines
def test_the_hours_are_those_of_the_station_that_did_the_visit(engine):
    hospital = Hospital()
    hospital.add_station("ward", discharge=AT_NOON)
    hospital.add_station("other", discharge={"from": "15:00", "until": "15:00"})
    hospital.add_station("plain")
    hospital.add_pathway("stay", [Visit("ward", 5, alternatives=["other", "plain"])], backlog=3)
    assert records(hospital, engine).released.tolist() == [12, 15, 5]


@on_both_engines
@pytest.mark.parametrize("release", [None, "ward"])
@pytest.mark.parametrize("last", [Visit, Delay])
def test_a_kept_bed_follows_the_hours_when_it_is_given_up(engine, last, release):
    hospital = Hospital()
    hospital.add_station("ward", discharge=AT_NOON)
    hospital.add_station("theatre")
    place = ["theatre"] if last is Visit else []
    steps = [Visit("ward", 5, keep=True), last(*place, 10, release=release)]
    hospital.add_pathway("stay", steps, backlog=1)
    result = Simulation(hospital, engine=engine).run(100, warmup=0, records=True)
    bed, then = result.records.itertuples()
    assert (then.reached, then.ended, bed.released) == (5, 15, 36)
    assert result.pathways["stay"].mean_time.mean == 36
    assert result.stations["ward"].blocked.mean == pytest.approx(0.21)


@on_both_engines
def test_who_awaits_discharge_is_present_when_a_run_stops(engine):
    result = Simulation(ward(5), engine=engine).run(10, replications=1, stop_at_horizon=True)
    assert (result.patients.present, result.patients.finished) == (1, 0)


@on_both_engines
def test_weekdays_follow_today_also_in_the_lead_in_and_for_a_census(engine):
    hospital = Hospital(time_unit="day", today="2026-10-10", until=7)  # a Saturday
    hours = AT_NOON | {"days": {"Sat": 0, "Sun": 0}}
    for name in ("ward", "counted"):
        hospital.add_station(name, servers=20, discharge=hours)
    daily = {"period": 1, "at": ["18:00"], "patients": 1}
    hospital.add_pathway("daily", [Visit("ward", 0.25)], appointments=daily)
    hospital.add_pathway("today", [Visit("counted", 0.25)], census=4)
    stations = Simulation(hospital, engine=engine).run(replications=2).stations
    occupancy = {name: [day.occupancy.mean for day in s.by_date] for name, s in stations.items()}
    assert occupancy["ward"] == pytest.approx([1.25, 2.25, 1.75, 0.75, 0.75, 0.75, 0.75])
    assert occupancy["counted"] == pytest.approx([4, 4, 2, 0, 0, 0, 0])


def test_a_patient_meets_the_same_chance_with_other_capacities():
    def times_of_day(beds):
        hospital = ward(Exponential(30), AFTERNOON, patients=50, servers=beds)
        return records(hospital, "compiled", 5000).released.to_numpy() % 24

    assert times_of_day(3) == pytest.approx(times_of_day(7))


def test_a_parallel_step_ends_when_its_bed_is_given_up():
    hospital = Hospital()
    hospital.add_station("ward", discharge=AT_NOON)
    hospital.add_station("lab")
    steps = [Parallel(Visit("ward", 5), Visit("lab", 7)), Delay(1)]
    hospital.add_pathway("stay", steps, backlog=1)
    table = records(hospital, "salabim")
    assert table.released[:2].tolist() == [12, 7]
    assert table.reached[2] == 12


def test_a_hook_comes_before_discharge_and_who_gives_up_goes_at_once():
    class Pharmacy(Station):
        def on_departure(self, patient):
            self.last = patient
            yield patient.hold(8)

    class SentHome(Pharmacy):
        def process(self):
            yield self.hold(20)
            self.last.give_up()

    assert records(ward(5, component=Pharmacy), "salabim").released[0] == 36
    table = records(ward(5, patients=2, component=SentHome), "salabim")
    assert (table.outcome[0], table.started[1]) == ("gave up", 20)
