"""Occupancy, percentiles, figures by pathway and by time, and one day as other tools count it."""

import numpy as np
import pytest
from scipy import stats

from caretwin_models import treatment_centre
from toolkit import Exponential, Hospital, Lognormal, ModelError, Simulation, Visit
from toolkit.twin.erlang import erlang_b

ENGINES = pytest.mark.parametrize("engine", ["compiled", "salabim"])


def one_station(time, arrivals, **options):
    hospital = Hospital()
    hospital.add_station("s", **options)
    hospital.add_pathway("p", [Visit("s", time)], **arrivals)
    return hospital


def holds(estimate, exact):
    return estimate.low <= exact <= estimate.high


def test_unlimited_beds_have_a_poisson_occupancy_whatever_the_stay():
    ward = one_station(Lognormal(7, sd=9), {"rate": 6}, servers="unlimited")
    result = Simulation(ward).run(400_000)
    occupancy, exact = result.stations["s"].occupancy, stats.poisson(42)
    levels = np.arange(len(occupancy.shares))
    assert occupancy.shares == pytest.approx(exact.pmf(levels), abs=0.002)
    assert occupancy.percentiles == {str(p): exact.ppf(p / 100) for p in (50, 90, 95)}
    assert levels @ occupancy.shares == pytest.approx(occupancy.mean.mean, rel=1e-9)
    assert occupancy.delay[45] == pytest.approx(exact.pmf(45) / exact.cdf(45), rel=0.05)


def test_percentiles_are_those_of_mmc():
    run = Simulation(one_station(Exponential(1), {"rate": 2.4}, servers=3))
    station = run.run(3e6, replications=4).stations["s"]
    blocked = erlang_b(np.array([3.0]), np.array([2.4]))[0]
    waits = blocked / (1 - 0.8 * (1 - blocked))
    exact = {str(p): np.log(waits / (1 - p / 100)) / 0.6 for p in (50, 90, 95)}
    assert station.wait_percentiles == pytest.approx(exact, rel=0.01)
    assert station.throughput.mean == pytest.approx(2.4, rel=0.002)


@ENGINES
def test_percentiles_are_within_their_stated_accuracy_of_the_records(engine):
    hospital = one_station(Lognormal(1, sd=2), {"rate": 0.7})
    result = Simulation(hospital, engine=engine).run(3000, warmup=100, records=True)
    rows = result.records
    for found, values in (
        (result.stations["s"].wait_percentiles, rows.wait),
        (result.pathways["p"].time_percentiles, rows.ended - rows.arrival),
    ):
        exact = np.percentile(values, [50, 90, 95], method="inverted_cdf")
        assert list(found.values()) == pytest.approx(exact, rel=0.008)


def test_a_time_that_many_share_is_exact():
    result = Simulation(one_station(0.3, {"gaps": 10, "batch": 5})).run(1000, warmup=0)
    assert result.stations["s"].wait_percentiles == {"50": 0.6, "90": 1.2, "95": 1.2}


def test_hourly_occupancy_is_the_infinite_server_curve():
    rate = {"period": "1 day", "from": ["00:00", "08:00", "20:00"], "values": [1, 10, 3]}
    hospital = one_station(Exponential(2), {"rate": rate}, servers="unlimited")
    slots = Simulation(hospital).run(24 * 16_000).stations["s"].by_time
    level, exact = 0.0, []
    for target in 2 * np.tile([1] * 8 + [10] * 12 + [3] * 4, 5):  # dm/dt = rate - m / 2
        exact.append(target + (level - target) * 2 * (1 - np.exp(-0.5)))
        level = target + (level - target) * np.exp(-0.5)
    assert [slot.time for slot in slots] == list(range(24))
    assert [slot.occupancy.mean for slot in slots] == pytest.approx(exact[-24:], rel=0.02)
    assert sum(holds(slot.occupancy, x) for slot, x in zip(slots, exact[-24:], strict=True)) >= 19
    noise = 3 * np.sqrt(0.95 * 0.05 / 16_000)  # of a share of 95%, seen on so many days
    for slot, mean in zip(slots[16:20], exact[-8:-4], strict=True):
        below, at = stats.poisson(mean).cdf(slot.occupancy_percentiles["95"] + np.array([-1, 0]))
        assert below - noise < 0.95 < at + noise


@ENGINES
def test_a_booked_session_hour_by_hour(engine):
    booked = {"appointments": {"period": "1 day", "at": ["09:00"], "patients": 3}}
    result = Simulation(one_station(1, booked), engine=engine).run(24 * 4, warmup=24)
    slots = result.stations["s"].by_time[8:13]
    assert [slot.occupancy.mean for slot in slots] == pytest.approx([0, 1, 1, 1, 0])
    assert [slot.waiting.mean for slot in slots] == pytest.approx([0, 2, 1, 0, 0])
    assert slots[1].mean_wait.mean == pytest.approx(1) and np.isnan(slots[2].mean_wait.mean)


def test_each_pathway_has_its_own_waits_and_losses():
    hospital = Hospital()
    hospital.add_station("s")
    hospital.add_station("door", waiting_room=0)
    for priority, name in enumerate(["urgent", "routine"]):
        hospital.add_pathway(name, [Visit("s", Exponential(1))], rate=0.3, priority=priority)
    hospital.add_pathway("other", [Visit("door", 1)], rate=1)
    result = Simulation(hospital).run(1e6)
    waits = {name: p.mean_wait.mean for name, p in result.stations["s"].by_pathway.items()}
    assert waits == pytest.approx({"urgent": 0.6 / 0.7, "routine": 0.6 / 0.7 / 0.4}, rel=0.02)
    other = result.stations["door"].by_pathway["other"]
    assert (other.lost.mean, other.unserved.mean) == pytest.approx((0.5, 5e5), rel=0.01)


def test_an_overloaded_station_does_no_more_than_it_can():
    result = Simulation(one_station(1, {"rate": 2})).run(500, warmup=0, replications=5)
    assert result.stations["s"].throughput.mean == pytest.approx(1, abs=0.01)


def test_a_row_per_replication_and_details_beyond_the_batches_that_are_kept():
    hospital = one_station(Exponential(1), {"rate": 0.5}, servers="unlimited")
    result = Simulation(hospital).run(20, warmup=20, replications=600)
    runs, station = result.to_frame("runs"), result.stations["s"]
    assert list(runs.replication) == list(range(600))
    assert runs["stations.s.occupancy"].mean() == pytest.approx(station.occupancy.mean.mean)
    assert runs["stations.s.arrived"].mean() == pytest.approx(station.by_pathway["p"].arrived.mean)
    width = station.throughput.high - station.throughput.low
    assert width == pytest.approx(2 * 1.96 * np.sqrt(0.5 / 12_000), rel=0.15)


@ENGINES
def test_stopping_at_the_horizon_counts_only_what_has_ended(engine):
    hospital = one_station(1, {"rate": 0, "backlog": 10})
    hospital.add_norm("soon", within=5, max_breach=0.4)
    run = Simulation(hospital, engine=engine).run
    result = run(4, replications=40, stop_at_horizon=True)
    assert result.stations["s"].mean_wait.mean == 2  # of the five who have started
    assert result.pathways["p"].mean_time.mean == 2.5  # of the four who have left
    assert result.norms["soon"].breach.mean == 0 and not result.norms["soon"].met
    assert "flatters long waits: 60.0%" in result.warnings[-1]
    assert run(4, replications=2).stations["s"].mean_wait.mean == 4.5
    with pytest.raises(ModelError, match="give a horizon"):
        run(stop_at_horizon=True)


def test_one_day_of_treat_sim():
    result = Simulation(treatment_centre()).run(
        1140, warmup=0, replications=400, stop_at_horizon=True
    )
    # treat-sim gives the mean of each run's mean.
    waits = result.to_frame("runs").mean()
    assert waits["stations.treatment.mean_wait"] == pytest.approx(136.7, rel=0.05)
    assert waits["stations.stabilisation.mean_wait"] == pytest.approx(151.7, rel=0.1)


def late_clinic(overtime):
    """Four come at 15:45 for half an hour at the desk and an hour with the doctor."""
    hospital, roster = Hospital(), {"period": 24, "from": [8, 16], "values": [1, 0]}
    for name in ("doctor", "desk"):
        hospital.add_station(name, servers=roster, overtime=overtime)
    booked = {"period": 24, "at": [15.75], "patients": 4}
    hospital.add_pathway("p", [Visit("desk", 0.5), Visit("doctor", 1)], appointments=booked)
    return hospital


@ENGINES
def test_staff_finish_the_queue_and_wait_for_those_still_at_the_desk(engine):
    result = Simulation(late_clinic(True), engine=engine).run(96, warmup=0, replications=2)
    overtime = {name: station.overtime.mean for name, station in result.stations.items()}
    assert overtime == pytest.approx({"desk": 1.75, "doctor": 4})
    assert result.pathways["p"].mean_time.mean == pytest.approx(3)
    assert not any("closing time" in warning for warning in result.warnings)


def test_without_overtime_a_wait_through_closed_hours_is_named():
    result = Simulation(late_clinic(False)).run(96, warmup=0, replications=2)
    (warning,) = (warning for warning in result.warnings if "closing time" in warning)
    assert "'desk', 75.0% of visits" in warning and "overtime = true" in warning
    assert result.stations["desk"].overtime.mean == pytest.approx(0.25)


def test_overtime_needs_a_closing_time():
    with pytest.raises(ModelError, match="station 's': overtime needs a closing time"):
        one_station(1, {"rate": 1}, servers=2, overtime=True)
