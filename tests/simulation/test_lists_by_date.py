"""A list from today on: by month, in a table and a picture, and as a plan is made for it."""

from datetime import date

import numpy as np
import pytest
from cases import holds
from matplotlib.figure import Figure

from toolkit import (
    Exponential,
    Gamma,
    Hospital,
    ModelError,
    Optimiser,
    Simulation,
    Uniform,
    Visit,
    plot_list,
    plot_norm,
)


def one_a_day(today=date(2027, 1, 1), **norm):
    """Of 100 who have waited 10 days, the first starts at time 0."""
    hospital = Hospital(time_unit="day", today=today)
    hospital.add_station("theatre")
    backlog = {"patients": 100, "waited": 10}
    hospital.add_pathway("all", [Visit("theatre", 1)], rate=0, backlog=backlog)
    hospital.add_norm("list", **{"measure": "list", "within": 60, "max_breach": 0.08, **norm})
    return hospital


def with_removals(hours):
    """Each week 1.5% of the list leave it untreated."""
    hospital = Hospital(time_unit="week", hours_per_day=8, hours_per_week=40)
    hospital.add_station("theatre", speed=hours / 40, increment=0.05)
    operation = Visit("theatre", Gamma(mean="2 h", sd="40 min"), patience=Exponential(66.7))
    backlog = {"patients": 480, "waited": Uniform(0, 32)}
    hospital.add_pathway("referred", [operation], rate=15, backlog=backlog)
    hospital.add_norm("list", measure="list", within=18, max_breach=0.08, at=52)
    return hospital


def test_the_list_is_counted_on_the_first_of_each_month_and_at_the_end():
    hospital = one_a_day(at=date(2027, 3, 21))
    result = Simulation(hospital).run(79, replications=20)
    dates = result.norms["list"].by_date
    assert [(x.date, x.size.mean, x.breach.mean, x.mean.mean) for x in dates] == [
        (date(2027, 1, 1), 99, 0, 10),
        (date(2027, 2, 1), 68, 0, 41),
        (date(2027, 3, 1), 40, 1, 69),
        (date(2027, 3, 21), 20, 1, 89),
    ]
    assert dates[1].size_futures == {"5": 68, "50": 68, "95": 68}
    assert result.to_dict()["norms"]["list"]["by_date"][1]["date"] == "2027-02-01"
    assert list(result.to_frame("lists")["size"]) == [99, 68, 40, 20]
    assert "by_date" not in result.to_frame("norms")
    assert "1 Feb 2027" in repr(result)


def test_time_already_waited_counts_in_elapsed_times():
    result = Simulation(one_a_day(None, measure="elapsed")).run(200, replications=2)
    assert result.norms["list"].mean.mean == pytest.approx(10 + 50.5)
    assert result.pathways["all"].mean_time.mean == pytest.approx(10 + 50.5)


def test_those_who_came_before_today_are_on_the_list():
    """An M/M/1 queue that has filled has rho² / (1 - rho) waiting, for exponential times."""
    hospital = Hospital(time_unit="day", today=date(2027, 1, 1), until=2)
    hospital.add_station("desk")
    hospital.add_pathway("all", [Visit("desk", Exponential(1))], rate=0.6)
    hospital.add_norm("list", measure="list", within=3, max_breach=0.5, at=2)
    norm = Simulation(hospital).run(replications=400).norms["list"]
    assert holds(norm.by_date[0].size, 0.9)
    assert holds(norm.breach, np.exp(-0.4 * 3))


def test_pictures_of_a_list():
    result = Simulation(one_a_day(None, at=48)).run(replications=20)
    ax = plot_list(result, ax=Figure().subplots(), show="size")
    assert list(ax.lines[0].get_ydata()) == list(range(99, 50, -4))
    with pytest.raises(ModelError, match="plot_list draws"):
        plot_norm(result, "list")
    with pytest.raises(ModelError, match='measure = "list"'):
        plot_list(Simulation(one_a_day(None, measure="wait")).run(10))


@pytest.mark.parametrize(("hours", "low", "high"), [(28, 0.065, 0.095), (30, 0.005, 0.015)])
def test_removals_are_no_breach(hours, low, high):
    """An independent simulation gives about 8% and 1%."""
    norm = Simulation(with_removals(hours)).run(replications=300).norms["list"]
    assert low < norm.breach.mean < high


@pytest.mark.long
def test_the_plan_for_a_list_with_removals():
    plan = Optimiser(with_removals(40), effort=0.05).run()
    assert plan.certified
    assert plan.hours_per_week == pytest.approx(30)
    assert len(plan.norms["list"].by_date) == 13
