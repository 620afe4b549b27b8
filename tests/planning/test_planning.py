import itertools
import math

import pytest
from cases import call_centre, holds, mmc_breach, queue
from exact import small_problem, tandem_breaches
from generated import generated_hospital, in_whole_staff

import toolkit
from caretwin_models import tandem
from toolkit import Delay, Exponential, Hospital, InfeasibleError, ModelError, Optimiser, Visit

QUICK = {"effort": 0.1}


@pytest.mark.long
def test_the_tandem_beats_the_thesis_and_truly_meets_its_norms():
    plan = Optimiser(tandem()).run()
    assert plan.certified and plan.cost <= 9.180
    assert max(tandem_breaches([s.speed for s in plan.stations.values()])) <= 0.05
    assert plan.binding == ["first", "third", "both"]


@pytest.mark.long
def test_certified_plans_truly_meet_their_norms():
    count = 20
    problems = [small_problem(seed) for seed in range(count)]
    plans = [Optimiser(p.hospital, seed=n, effort=0.05).run() for n, p in enumerate(problems)]
    assert all(plan.certified for plan in plans)
    assert sum(p.is_met(plan) for p, plan in zip(problems, plans, strict=True)) >= 0.95 * count
    assert all(p.is_least(plan) for p, plan in zip(problems, plans, strict=True))


@pytest.mark.long
def test_a_plan_just_over_its_limit_is_seldom_certified():
    limit = 0.999 * mmc_breach(0.7, 1, 1, 8)
    hospital = queue(0.7, Exponential(1), within=8, max_breach=limit)
    passed = sum(Optimiser(hospital, seed=s, effort=0.005).check().certified for s in range(100))
    assert passed <= 9  # at the promised 5%, more has a chance of 3%


def test_a_norm_that_most_may_miss_gets_a_thin_margin_too():
    plan = Optimiser(queue(1, Exponential(1), within=1, max_breach=0.9)).run()
    assert plan.certified and 0.86 < mmc_breach(1, 1 / plan.cost, 1, 1) <= 0.9


@pytest.mark.parametrize("method", ["calibrated", "iterative"])
def test_the_staffing_case_needs_14(method):
    plan = Optimiser(call_centre(), method=method, effort=0.1).run()
    assert plan.certified and plan.hospital.graph.nodes["desk"]["servers"] == 14


def test_an_optimum_within_the_margin_is_said_to_be():
    hospital = call_centre()
    hospital.norms["norm"].max_breach = 1.001 * mmc_breach(100 / 30, 3, 13, 0.33)
    plan = Optimiser(hospital, **QUICK).run()
    assert plan.stations["desk"].servers == 14
    assert "servers 13 at 'desk', lies within the margin" in plan.warnings[0]


def test_present_values_play_no_part_and_are_left_alone():
    hospitals = [queue(1, Exponential(1), within=4, speed=speed) for speed in (0.01, 70)]
    first, second = (Optimiser(hospital, **QUICK).run() for hospital in hospitals)
    assert first.cost == second.cost and first.norms == second.norms
    assert hospitals[0].graph.nodes["desk"]["speed"] == 0.01


def two_in_a_row(first, second):
    hospital = Hospital()
    hospital.add_station("first", **first)
    hospital.add_station("second", **second)
    steps = [Visit("first", Exponential(1)), Visit("second", Exponential(1))]
    hospital.add_pathway("all", rate=1, steps=steps)
    hospital.add_norm("norm", within=10, max_breach=0.05, measure="elapsed")
    return hospital


def row_breach(first, second):
    """The two sojourn times are independent exponentials."""
    a, b = first - 1, second - 1 + 1e-7
    return (b * math.exp(-10 * a) - a * math.exp(-10 * b)) / (b - a)


@pytest.mark.parametrize("steps", [(None, None), (0.25, None), (0.25, 0.1)])
def test_costs_and_increments_give_the_cheapest_mix(steps):
    hospital = two_in_a_row({"cost": 6, "increment": steps[0]}, {"increment": steps[1]})
    plan = Optimiser(hospital, effort=0.3).run()
    speeds = [station.speed for station in plan.stations.values()]
    grids = [
        [n * (step or 0.01) for n in range(1, 400) if n * (step or 0.01) > 1] for step in steps
    ]
    best = min(6 * a + b for a, b in itertools.product(*grids) if row_breach(a, b) <= 0.05)
    assert plan.certified and row_breach(*speeds) <= 0.05
    assert plan.cost <= 1.015 * best
    assert all(speed / step == pytest.approx(round(speed / step))
               for speed, step in zip(speeds, steps, strict=True) if step)  # fmt: skip


@pytest.mark.parametrize(
    ("first", "speed"),
    [
        ({"min": 3}, 3),
        ({"max": 1.35}, 1.35),
        ({"max_utilisation": 0.5}, 2),
        ({"plan": "fixed", "speed": 1.4}, 1.4),
        ({"cost": 0, "max": 5}, 5),
    ],
)
def test_limits_are_kept(first, speed):
    plan = Optimiser(two_in_a_row(first, {}), **QUICK).run()
    assert plan.certified and plan.stations["first"].speed == pytest.approx(speed)
    assert 0.035 < row_breach(speed, plan.stations["second"].speed) <= 0.05


def test_a_station_in_no_norm_is_planned_to_its_utilisation():
    hospital = queue(1, Exponential(1))
    hospital.add_norm("norm", patients=["all"], within=4, max_breach=0.05)
    hospital.add_station("lab")
    hospital.add_station("ward", plan="servers", max_utilisation=0.8)
    hospital.add_pathway("other", rate=1, steps=[Visit("lab", 1.9), Visit("ward", 10)])
    plan = Optimiser(hospital, **QUICK).run()
    assert plan.stations["lab"].speed == pytest.approx(2) and plan.stations["ward"].servers == 13
    assert "'lab' is in no norm" in plan.warnings[0] and "95%" in plan.warnings[0]


def test_with_no_norm_it_says_what_is_missing():
    with pytest.raises(ModelError, match="no norm.*add_norm"):
        Optimiser(queue(0.5, 1)).run()


@pytest.mark.parametrize(
    ("hospital", "blame"),
    [
        (two_in_a_row({}, {"max": 0.9}), "'second'.*needs speed above 1"),
        (two_in_a_row({}, {"max": 1.2}), "'second' is most to blame: it is held to its max"),
        (two_in_a_row({}, {"max": 1.0001}), "'second' is most to blame"),
        (two_in_a_row({"plan": "fixed", "speed": 1.1}, {}), "'first' is most to blame"),
        (two_in_a_row({"max": 1.5, "max_utilisation": 0.5}, {}), "'first'.*max_utilisation"),
        (queue(1, 2, within=1, measure="elapsed", plan="servers"), "'desk'.*visits themselves"),
    ],
)
@pytest.mark.parametrize("method", ["calibrated", "iterative"])
def test_norms_out_of_reach_name_the_norm_and_the_station(hospital, blame, method):
    with pytest.raises(InfeasibleError, match=f"norm 'norm' cannot be met.*{blame}"):
        Optimiser(hospital, method=method, **QUICK).run()


def test_delays_can_put_a_norm_out_of_reach():
    hospital = queue(1, 1, within=3, measure="elapsed")
    hospital.pathways["all"].steps.append(Delay(4))
    with pytest.raises(InfeasibleError, match="delays alone take 4 hours"):
        Optimiser(hospital).run()


def test_a_sharp_edge_that_the_twin_cannot_see_is_found():
    """Booked arrivals of uniform length: from speed 1.4 up nobody ever waits."""
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("booked", gaps=1, steps=[Visit("desk", toolkit.Uniform(0.6, 1.4))])
    hospital.add_norm("norm", within=0.01, max_breach=0.02)
    plan = Optimiser(hospital, **QUICK).run()
    assert plan.certified and 1.384 / 1.01 < plan.cost < 1.39


@pytest.mark.parametrize(("speed", "certified"), [(1.1, False), (1.6, True)])
def test_check_judges_the_present_capacities(speed, certified):
    plan = Optimiser(queue(1, Exponential(1), within=5, speed=speed)).check()
    assert plan.certified == certified and plan.cost == speed
    assert holds(plan.norms["norm"].breach, mmc_breach(1, 1 / speed, 1, 5))


def test_what_an_extra_hour_buys():
    plan = Optimiser(queue(1, Exponential(1), within=5), **QUICK).run()
    now, then = (mmc_breach(1, 1 / (plan.cost + more), 1, 5) for more in (0, 1 / 168))
    assert plan.stations["desk"].extra_hour["norm"] == pytest.approx(then - now, rel=0.2)


def test_curves_follow_the_exact_answers():
    optimiser = Optimiser(queue(1, Exponential(1), within=5, max=2.5), **QUICK)
    strict = optimiser.curve(max_breach=[0.1, 0.02])
    for limit, plan in zip(strict.values, strict.plans, strict=True):
        assert 0.7 * limit < mmc_breach(1, 1 / plan.cost, 1, 5) <= limit
    growing = optimiser.curve(growth=[0.5, 2])
    assert 0.035 < mmc_breach(1.5, 1 / growing.plans[0].cost, 1, 5) <= 0.05
    assert growing.plans[1] is None and "At +200%" in growing.warnings[0]
    assert list(growing.to_frame().certified) == [True, False] and "+50%" in str(growing)


def test_an_observer_sees_every_round_and_ctrl_c_gives_the_best_so_far():
    seen = []

    def watch(entry):
        seen.append(entry)
        assert entry.hospital.graph.nodes["desk"]["speed"] == entry.cost
        if len(seen) == 2:
            raise KeyboardInterrupt

    plan = Optimiser(queue(1, Exponential(1), within=5), watch=watch).run()
    assert plan.interrupted and not plan.certified and plan.rounds == seen
    assert "NOT CERTIFIED" in str(plan)


@pytest.mark.parametrize("first", [0, 5], ids=["whole staff", "mixed"])
@pytest.mark.long
def test_many_stations_in_whole_steps_are_planned_with_a_bounded_search(first):
    hospital = generated_hospital(15, norms=9)
    in_whole_staff(hospital, list(hospital.graph)[first:])
    plan = Optimiser(hospital, effort=0.03).run()
    searched = [r.visits for r in plan.rounds if r.stage == "search"]
    certificate = plan.rounds[len(searched)].visits
    proposing = searched[
        :-1
    ]  # the last round may be that of the tightening, which has its own limit
    assert plan.certified and sum(proposing) < 2 * certificate
    assert max(searched) > 0.1 * certificate  # only the last stage's runs are that long
