"""Each key of a norm takes effect, and tables show the figure that their title promises."""

import numpy as np
import pytest
from cases import erlang_c, holds, queue
from scipy import stats

from toolkit import (
    Delay,
    Exponential,
    Gamma,
    Hospital,
    Lognormal,
    ModelError,
    Optimiser,
    Simulation,
    Twin,
    Visit,
    plot_occupancy,
)

WEEKDAYS = {"period": "1 week", "from": [0, 5], "values": [7, 0]}


def waiting_list(speed=1.0, **norm):
    hospital = Hospital(time_unit="day")
    hospital.add_station("clinic", speed=speed)
    hospital.add_pathway("referral", [Visit("clinic", 0.2)], rate=WEEKDAYS, backlog=300)
    hospital.add_norm("target", within="4 weeks", max_breach=0.1, **norm)
    return hospital


def said(result):
    return " ".join(result.warnings)


def test_each_week_divides_during_whatever_the_cycles():
    hospital = waiting_list(1.267, during=["10 weeks", "52 weeks"], each="1 week")
    norm = Simulation(hospital).run(replications=200).norms["target"]
    assert [stretch.time for stretch in norm.by_time] == list(range(70, 364, 7))
    # From another simulator.
    first_weeks = [stretch.breach.mean for stretch in norm.by_time[:4]]
    assert first_weeks == pytest.approx([0.95, 0.86, 0.70, 0.54], abs=0.08)
    assert norm.verdict == "no"


@pytest.mark.long
def test_each_week_takes_the_speed_of_another_simulator():
    hospital = waiting_list(during=["10 weeks", "52 weeks"], each="1 week")
    plan = Optimiser(hospital, effort=0.02).run()
    assert plan.certified and plan.stations["clinic"].speed == pytest.approx(1.39, abs=0.03)


def test_without_during_each_divides_a_limited_run():
    norm = Simulation(waiting_list(1.5, each="2 weeks")).run("51 weeks").norms["target"]
    assert len(norm.by_time) == 26 and norm.verdict == "no"


@pytest.mark.parametrize("each", ["2 weeks", "10 days", "50 weeks"])
def test_an_each_that_does_not_fit_during_is_refused(each):
    with pytest.raises(ModelError, match="each .* whole number of times into during"):
        Simulation(waiting_list(during=[0, "25 weeks"], each=each)).run()


def test_days_that_are_pooled_over_the_weeks_say_so():
    result = Simulation(waiting_list(2, during=[0, "8 weeks"], each="1 day")).run()
    assert "in each day of the cycle" in repr(result) and 'each = "1 week"' in said(result)


@pytest.mark.parametrize(
    "norm, warning",
    [
        ({"each": "1 week"}, "has each, but in the long run one week is like another"),
        ({"patients": ["a"], "phases": ["first", "other"]}, "phase 'other', which none"),
        ({"patients": ["a", "b"], "phases": ["first"]}, "patients 'b', who have none"),
        ({"phases": ["rest"]}, "counts only delays"),
    ],
)
def test_a_key_without_effect_is_named(norm, warning):
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("a", [Visit("desk", 1, phase="first"), Delay(1, phase="rest")], rate=0.2)
    hospital.add_pathway("b", [Visit("desk", 1, phase="other")], rate=0.2)
    hospital.add_norm("norm", within=5, max_breach=0.1, **norm)
    assert warning in said(Twin(hospital).analyse())
    assert warning in said(Simulation(hospital).run(1000))


def test_check_and_curve_refuse_what_they_would_ignore():
    hospital = queue(0.5, Exponential(1))
    hospital.add_norm("norm", max_mean=3)
    for options, message in (
        ({"efort": 0.1}, "efort"),
        ({"restarts": 2}, "option of method='iterative'"),
        ({"method": "calibarted"}, "did you mean 'calibrated'"),
    ):
        with pytest.raises(ModelError, match=message):
            Optimiser(hospital, **options).check()
    with pytest.raises(ModelError, match="max_breach would change nothing"):
        Optimiser(hospital).curve(max_breach=[0.1])


@pytest.mark.parametrize("blocking", [True, False])
def test_an_elapsed_norm_that_leaves_out_boarding_says_so(blocking):
    hospital = Hospital()
    hospital.add_station("ED", servers=60, blocking=blocking)
    hospital.add_station("ward", servers=110)
    steps = [
        Visit("ED", Gamma(2, sd=0.7), phase="ED", next={"bed": 0.3}),
        Visit("ward", Exponential("4 days"), id="bed"),
    ]
    hospital.add_pathway("all", steps, rate=3.3)
    hospital.add_norm("four hours", phases=["ED"], measure="elapsed", within=4, max_breach=0.05)
    hospital.add_norm("whole stay", measure="elapsed", within=400, max_breach=0.05)
    boarding = [w for w in Twin(hospital).analyse().warnings if "leaves out boarding" in w]
    assert len(boarding) == blocking and all("'four hours'" in w for w in boarding)


@pytest.mark.parametrize("opens, is_early", [(0, True), (400 * 24, False)])
def test_a_window_before_the_hospital_has_filled_says_so(opens, is_early):
    ward = queue("10 per day", Lognormal("10 days", sd="12 days"), servers=117, unit="beds")
    ward.add_norm("bed", within=4, max_breach=0.05, during=[opens, opens + 14 * 24])
    for result in (Simulation(ward).run(), Optimiser(ward, effort=0.001).check()):
        assert ("starts empty" in said(result)) == is_early


def test_a_backlog_is_no_empty_start():
    assert "starts empty" not in said(Simulation(waiting_list(2, during=[0, "8 weeks"])).run())


def test_compare_gives_the_mean_of_a_norm_on_the_mean():
    first, second = (queue(0.5, Exponential(1), speed=speed) for speed in (1, 2))
    for hospital in (first, second):
        hospital.add_norm("norm", max_mean=2)
    comparison = Simulation(first).compare(second, 1e5, confidence=0.999)
    assert holds(comparison.norms["norm"].difference, 1 / 6 - 1)
    assert "nobody came" not in repr(comparison)


def test_compare_gives_the_worst_stretch_its_own_interval():
    peak = {"period": 24, "from": [0, 20], "values": [0.5, 3]}
    first, second = (queue(peak, Exponential(1), servers=servers) for servers in (2, 3))
    for hospital in (first, second):
        hospital.add_norm("norm", within=0.5, max_breach=0.1, each=4)
    differences = [
        Simulation(first, seed=seed).compare(second, 24 * 640, warmup=240).norms["norm"].difference
        for seed in range(30)
    ]
    spread = np.std([difference.mean for difference in differences], ddof=1)
    assert np.mean([x.high - x.low for x in differences]) == pytest.approx(4.1 * spread, rel=0.4)


@pytest.mark.parametrize("engine, horizon", [("compiled", 50_000), ("salabim", 300)])
def test_enough_counts_those_who_wait(engine, horizon):
    ward = queue(20, Exponential(1), servers=24, unit="beds")
    result = Simulation(ward, engine=engine).run(horizon, warmup=50)
    occupancy = result.stations["desk"].occupancy
    assert occupancy.percentiles["95"] == 24
    if engine == "salabim":
        same = Simulation(ward).run(horizon, warmup=50)
        assert occupancy.needed == same.stations["desk"].occupancy.needed
        return
    # In M/M/c the number present is geometric beyond c.
    exact = next(n for n in range(24, 99) if erlang_c(24, 20) * (20 / 24) ** (n - 23) <= 0.05)
    assert occupancy.needed["95"] == exact
    assert occupancy.all_in_use == pytest.approx(erlang_c(24, 20), rel=0.05)


def test_a_ward_that_turns_patients_away_may_need_more():
    ward = queue(20, Exponential(1), servers=20, unit="beds", waiting_room=0)
    assert "20 or more" in repr(Simulation(ward).run(1000))


def test_all_in_use_follows_the_roster():
    roster = {"period": 4000, "from": [0, 1000, 3000], "values": [12, 3, 0]}
    rate = {"period": 4000, "from": [0, 3000], "values": [2, 0]}
    ward = queue(rate, Exponential(1), servers=roster, waiting_room=0, unit="nurses")
    result = Simulation(ward).run(4000 * 32, warmup=0)
    exact = 2 / 3 * stats.poisson.pmf(3, 2) / stats.poisson.cdf(3, 2)
    share = result.stations["desk"].occupancy.all_in_use
    assert share == pytest.approx(exact, rel=0.04)
    legend = plot_occupancy(result).get_legend_handles_labels()[1]
    assert any(f"all in use {100 * share:.1f}%" in label for label in legend)


def test_a_station_that_only_serves_others_is_not_one_where_nobody_came():
    hospital = Hospital()
    for name in ("ward", "annex", "nurse"):
        hospital.add_station(name, servers=3, waiting_room=9)
    visit = Visit("ward", Exponential(1), alternatives=["annex"], also=["nurse"])
    hospital.add_pathway("all", [visit], rate=1)
    shown = repr(Simulation(hospital).run(1000).details())
    assert "nobody came" not in shown and shown.count("no queue of its own") == 2


def test_overtime_does_not_make_a_share_above_one():
    opening = {"period": 24, "from": [0, 8], "values": [1, 0]}
    rate = {"period": 24, "from": [0, 8], "values": [1.2, 0]}
    clinic = queue(rate, 1, servers=opening, overtime=True)
    station = Simulation(clinic).run(24 * 20, warmup=0).stations["desk"]
    assert station.overtime.mean > 1.6 and station.utilisation.high == 1
