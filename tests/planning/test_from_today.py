"""A dated model starts as full as usual, and is planned for its dates."""

from datetime import date

import numpy as np
import pytest
from cases import holds, mmc_breach
from scipy import stats

from toolkit import (
    Animation,
    Exponential,
    Hospital,
    InfeasibleError,
    Lognormal,
    Optimiser,
    Simulation,
    Station,
    Twin,
    UnstableError,
    Visit,
)

TODAY = date(2026, 10, 5)
WINTER = [date(2026, 12, 1), date(2027, 3, 1)]
WINTER_SEASON = dict.fromkeys(["Nov", "Dec", "Jan", "Feb"], 1.5)


def ward(station, stay=None, today=TODAY, **pathway):
    hospital = Hospital(time_unit="day", today=today)
    hospital.add_station("ward", unit="beds", **station)
    hospital.add_pathway("all", [Visit("ward", stay or Exponential(2))], **{"rate": 5} | pathway)
    return hospital


def extra_beds(add=0, **station):
    change = {"from": WINTER[0], "until": WINTER[1], "add": add}
    return {"servers": 12, "plan": "changes", "changes": {"winter": change}} | station


def test_the_first_days_are_as_the_long_run():
    hospital = ward({"servers": 12})
    hospital.add_norm("soon", within=0.25, max_breach=0.05, during=[0, 3])
    result = Simulation(hospital).run(3, replications=600, confidence=0.99)
    assert holds(result.norms["soon"].breach, mmc_breach(5, 2, 12, 0.25))
    assert not any("starts empty" in warning for warning in result.warnings)
    empty = Simulation(hospital).run(3, warmup=0, replications=100)
    assert empty.norms["soon"].breach.high < result.norms["soon"].breach.low


def test_a_queue_from_an_overloaded_season_is_still_there():
    """In a fluid, 2 too many come on each of 92 days, and 3 a day are worked off for 4 days."""
    hospital = ward({"servers": 8}, 1, season=dict.fromkeys(["Jul", "Aug", "Sep"], 2))
    (first, *_) = Simulation(hospital).run(1, replications=40).stations["ward"].by_date
    assert first.waiting.mean == pytest.approx(2 * 92 - 3 * 4.5, rel=0.1)


def test_an_overloaded_past_needs_a_backlog():
    hospital = ward({"servers": 9})
    hospital.add_norm("soon", within=5, max_breach=0.1)
    for run in (Simulation(hospital).run, Optimiser(hospital).check):
        with pytest.raises(UnstableError, match="'ward' is overloaded before today, at 111.1%"):
            run()
    hospital.pathways["all"].backlog = 20
    assert Simulation(hospital).run(20, replications=2).norms["soon"].breach.mean > 0


def test_a_live_run_and_a_film_begin_full():
    hospital = ward({"servers": 500}, rate=100)
    live = Simulation(hospital).start(1)
    assert live.env.now() == pytest.approx(0) and 150 < live.stations["ward"].busy < 250
    assert 150 < live.result().stations["ward"].occupancy.mean.mean < 250
    assert 150 < Animation()._staging().stage(hospital, 1).stations[0].busy < 250


def test_the_twin_takes_the_busiest_month_and_gives_no_verdict():
    hospital = ward(extra_beds(add=8), season={"Jan": 1.8})
    hospital.add_norm("soon", within=0.25, max_breach=0.5)
    analysis = Twin(hospital).analyse()
    assert analysis.norms["soon"].breach == pytest.approx(mmc_breach(9, 2, 20, 0.25), rel=0.01)
    assert analysis.norms["soon"].rough and "from 1 Jan 2027 until 1 Feb" in analysis.warnings[0]


def erlang_b(beds, load):
    return stats.poisson.pmf(beds, load) / stats.poisson.cdf(beds, load)


def losing_ward(**station):
    hospital = ward(extra_beds(waiting_room=0, **station), Lognormal(2, sd=1), season=WINTER_SEASON)
    hospital.add_norm("admitted", max_breach=0.055, during=[date(2026, 12, 8), WINTER[1]])
    return hospital


@pytest.mark.parametrize("usual", [12, 0])
def test_the_extra_beds_for_a_winter_are_those_of_erlang_b(usual):
    assert erlang_b(20, 15) < 0.047 and erlang_b(19, 15) > 0.063
    plan = Optimiser(losing_ward(servers=usual), effort=0.01).run()
    extra = 20 - usual
    assert plan.certified and plan.to_dict()["stations"]["ward"]["changes"] == {"winter": extra}
    assert plan.cost == pytest.approx(usual + extra * 90 / 365.25)
    assert plan.hospital.graph.nodes["ward"]["changes"]["winter"]["add"] == extra
    assert plan.stations["ward"].one_fewer["admitted"] == pytest.approx(erlang_b(19, 15), rel=0.1)
    assert f"{extra} more from 1 Dec to 1 Mar" in str(plan)


def test_a_max_bounds_the_beds_in_all():
    with pytest.raises(InfeasibleError, match="'admitted' cannot be met"):
        Optimiser(losing_ward(max=17), effort=0.01).run()


def test_a_plan_keeps_the_beds_that_a_census_fills():
    hospital = ward({"servers": 40}, census=35)
    hospital.add_norm("soon", within=1, max_breach=0.1, during=[20, 40])
    assert Optimiser(hospital, effort=0.01).run().stations["ward"].servers == 35


class Plain(Station):
    pass


def test_a_custom_model_has_the_same_futures():
    runs = [
        Simulation(ward(extra_beds(add=5, component=own), season=WINTER_SEASON)).run(
            80, warmup=50, replications=2
        )
        for own in (None, Plain)
    ]
    first, second = (
        np.array([day.occupancy.mean for day in run.stations["ward"].by_date]) for run in runs
    )
    assert first == pytest.approx(second)


@pytest.mark.long
def test_a_fortnight_needs_the_beds_of_a_full_ward():
    """Square-root staffing gives 100 + 1.7 x 10 for a 5% chance of a wait."""
    hospital = ward({"servers": 105}, Lognormal(10, sd=12), rate=10)
    hospital.add_norm("bed", within="4 h", max_breach=0.05, during=[0, 14])
    plan = Optimiser(hospital, effort=0.3).run()
    assert plan.certified and 115 <= plan.stations["ward"].servers <= 119
