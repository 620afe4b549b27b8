"""Results by date, the range between futures, and the usual figures of a dated run."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import toolkit
from toolkit import Exponential, Hospital, Simulation, Visit
from toolkit.simulation.statistics import date_sums

ENGINES = pytest.mark.parametrize("engine", ["compiled", "salabim"])
TODAY = datetime.date(2026, 10, 5)  # a Monday


def day(number):
    return TODAY + datetime.timedelta(days=number)


def ward(days, stay, arrivals, **station):
    hospital = Hospital("Ward", time_unit="day", today=TODAY, until=day(days))
    hospital.add_station("beds", unit="beds", **station)
    hospital.add_pathway("all", [Visit("beds", stay)], **arrivals)
    return hospital


def column(result, key):
    return result.to_frame("by_date")[key].to_numpy(float)


def test_unlimited_beds_follow_a_season_as_theory_says():
    """The mean m of M(t)/M/inf has m' = rate - m / stay, and starts at its level."""
    arrivals = {"rate": 10, "season": {"Nov": 1.5}}
    hospital = ward(70, Exponential(5), arrivals, servers="unlimited")
    result = Simulation(hospital).run(replications=300)

    level, exact = 50.0, []
    for number in range(70):
        goal = 75 if day(number).month == 11 else 50
        exact.append(goal + (level - goal) * 5 * -np.expm1(-1 / 5))
        level = goal + (level - goal) * np.exp(-1 / 5)
    dates = result.stations["beds"].by_date
    assert [dated.date for dated in dates] == [day(number) for number in range(70)]
    errors = (column(result, "occupancy") - exact) / np.sqrt(np.array(exact) / 300)
    assert abs(errors).max() < 4
    half_width = column(result, "occupancy_high") - column(result, "occupancy")
    assert np.mean(half_width / np.sqrt(np.array(exact) / 300)) == pytest.approx(1.96, rel=0.1)


def test_the_range_between_futures_is_poissons():
    """Stays are so long that a day's mean is as good as a count, which is Poisson."""
    hospital = ward(5, 50, {"rate": 2}, servers="unlimited")
    result = Simulation(hospital).run(replications=800)
    exact = dict(zip(("5", "50", "95"), stats.poisson(100).ppf([0.05, 0.5, 0.95]), strict=True))
    # The standard error of an outer percentile is 0.75.
    assert result.stations["beds"].by_date[2].occupancy_futures == pytest.approx(exact, abs=2.5)


def test_few_futures_give_no_range():
    result = Simulation(ward(5, 1, {"rate": 2}, servers=3)).run(replications=5)
    assert result.to_dict()["stations"]["beds"]["by_date"][0]["waiting_futures"]["95"] is None
    assert "takes 19 replications" in repr(result)


@ENGINES
def test_a_change_of_beds_by_hand(engine):
    """One patient a day stays 3 days, so 3 beds are always in use: of 4, and for 5 days of 6."""
    changes = {"winter": {"from": day(10), "until": day(15), "add": 2}}
    hospital = ward(20, 3, {"gaps": 1}, servers=4, changes=changes)
    result = Simulation(hospital, engine=engine).run(replications=2)
    beds = result.stations["beds"]
    assert beds.utilisation.mean == pytest.approx(3 * 20 / (4 * 20 + 2 * 5))
    assert list(column(result, "servers")) == [4] * 10 + [6] * 5 + [4] * 5
    assert column(result, "occupancy") == pytest.approx(3)
    assert beds.occupancy.shares == pytest.approx([0, 0, 0, 1, 0, 0, 0])
    assert beds.throughput.mean == pytest.approx(1)
    assert "4 beds, 2 more from 15 Oct to 20 Oct" in repr(result)
    assert "2 futures from 5 Oct 2026 to 25 Oct 2026" in repr(result)


@ENGINES
def test_a_closure_by_hand(engine):
    """Patients come at noon for a tenth of a day. Those of days 2 and 3 wait until day 4."""
    arrivals = {"appointments": {"period": 1, "at": [0.5]}}
    changes = {"works": {"from": day(2), "until": day(4), "closed": True}}
    hospital = ward(6, 0.1, arrivals, servers=1, changes=changes)
    result = Simulation(hospital, engine=engine).run(replications=2)
    assert column(result, "waiting") == pytest.approx([0, 0, 0.5, 1.5, 0.1, 0], abs=1e-9)
    assert column(result, "mean_wait") == pytest.approx([0, 0, 1.5, 0.6, 0, 0], abs=1e-9)
    assert column(result, "occupancy") == pytest.approx([0.1, 0.1, 0, 0, 0.3, 0.1], abs=1e-9)
    assert result.stations["beds"].utilisation.mean == pytest.approx(0.6 / 4)
    assert result.stations["beds"].occupancy.all_in_use == pytest.approx(0.6 / 4)
    assert not result.cleared


@ENGINES
def test_the_load_does_not_depend_on_a_dated_speed(engine):
    changes = {"faster": {"from": day(5), "speed": 2}}
    hospital = ward(10, 0.5, {"gaps": 1}, changes=changes)
    beds = Simulation(hospital, engine=engine).run(replications=2).stations["beds"]
    assert beds.load.mean == pytest.approx(0.5)
    assert beds.utilisation.mean == pytest.approx(0.375)


@ENGINES
def test_a_backlog_waits_from_today_on_but_belongs_to_no_date(engine):
    hospital = ward(6, 1, {"rate": 0, "backlog": {"patients": 4, "waited": 30}})
    result = Simulation(hospital, engine=engine).run(replications=2)
    assert column(result, "waiting") == pytest.approx([3, 2, 1, 0, 0, 0], abs=1e-9)
    assert np.isnan(column(result, "mean_wait")).all()
    assert result.stations["beds"].mean_wait.mean == pytest.approx(31.5)
    assert result.cleared["beds"].time.mean == pytest.approx(4)


def test_the_share_of_futures_that_miss_a_norm_is_that_of_the_runs():
    hospital = ward(60, Exponential(1), {"rate": 0.7})
    hospital.add_norm("soon", within=4, max_breach=0.2)
    result = Simulation(hospital).run(replications=40, records=True)
    rows = result.records.query("arrival >= 0")  # the others were there already
    breaches = (rows.wait >= 4).groupby(rows.replication).mean()
    futures = result.futures["soon"]
    assert 0 < futures.missed.mean == (breaches > 0.2).mean() < 1
    assert futures.percentiles["50"] == pytest.approx(breaches.median())
    assert not result.cleared  # today's queue is no backlog


@pytest.mark.parametrize(
    ("days", "second", "count"), [(70, day(1), 70), (365, day(7), 53), (1100, day(27), 37)]
)
def test_a_longer_time_is_cut_more_coarsely(days, second, count):
    result = Simulation(ward(days, Exponential(1), {"rate": 0.7})).run(replications=2)
    dates = json.loads(json.dumps(result.to_dict()))["stations"]["beds"]["by_date"]
    assert (dates[1]["date"], len(dates)) == (second.isoformat(), count)
    lengths = np.diff(column(result, "time"), append=days)
    mean = np.average(column(result, "occupancy"), weights=lengths)
    assert mean == pytest.approx(result.stations["beds"].occupancy.mean.mean)


def test_futures_beyond_those_kept_still_count_in_the_means(monkeypatch):
    simulation = Simulation(ward(10, Exponential(1), {"rate": 0.7}), workers=1)
    whole = simulation.run(replications=50)
    monkeypatch.setattr(date_sums, "_MOST_KEPT", 20)
    grouped = simulation.run(replications=50)
    assert len(grouped._estimator.tallies.details.dates.futures) == 20
    for key in ("occupancy", "waiting", "mean_wait"):
        assert column(grouped, key) == pytest.approx(column(whole, key))


def test_workers_do_not_matter():
    hospital = ward(30, Exponential(1), {"rate": 0.7})
    one, two = (Simulation(hospital, workers=n).run(replications=20).to_dict() for n in (1, 2))
    assert one == two


def test_an_undated_model_has_no_dates():
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("all", [Visit("desk", 1)], rate=0.5)
    hospital.add_norm("soon", within=4, max_breach=0.2)
    result = Simulation(hospital).run(100, warmup=0)
    assert (result.stations["desk"].by_date, result.futures) == ([], {})


def test_spreadsheets_and_event_logs_go_by_the_date(tmp_path):
    hospital = ward(10, 0.1, {"appointments": {"period": 1, "at": [0.5]}})
    result = Simulation(hospital).run(replications=2, records=True)
    toolkit.export(result, tmp_path / "result.xlsx")
    assert pd.read_excel(tmp_path / "result.xlsx", "by_date")["date"][3] == "2026-10-08"
    log = toolkit.event_log(result)
    assert list(log["start (hours)"]) == pytest.approx([12 + 24 * n for n in range(10)] * 2)
    assert list(log["starts on"]) == [day(n) for n in range(10)] * 2
    assert list(log["future"]) == [1] * 10 + [2] * 10
