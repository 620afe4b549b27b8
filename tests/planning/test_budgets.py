"""The best plan for a budget, and the instant plan on the twin alone."""

import itertools
import json

import numpy as np
import pytest
from cases import call_centre, mmc_breach, queue
from scipy import optimize
from whole_numbers import daily_shifts

import toolkit
from caretwin_models import tandem
from toolkit import (
    Exponential,
    Gamma,
    Hospital,
    InfeasibleError,
    Lognormal,
    ModelError,
    Optimiser,
    Simulation,
    Twin,
    Visit,
)
from toolkit.cli import main

COSTS = np.array([1, 4, 2.5])


def jackson():
    hospital = Hospital()
    for name, cost in zip("abc", COSTS, strict=True):
        hospital.add_station(name, cost=cost)
    steps = [
        Visit("a", Exponential(1), id="a", next={"b": 0.6, "c": 0.4}),
        Visit("b", Exponential(2), id="b", next={"c": 1}),
        Visit("c", Exponential(0.5), id="c", next={"a": 0.2}),
    ]
    hospital.add_pathway("all", steps, rate=1)
    hospital.add_norm("mean", max_mean=10, measure="elapsed")
    return hospital


def kleinrock(budget):
    loads = 1.25 * np.array([1, 0.6 * 2, 0.5])
    roots = np.sqrt(COSTS * loads)
    return loads + (budget - COSTS @ loads) * roots / roots.sum() / COSTS


@pytest.mark.parametrize("budget", [9.5, 12, 30])
def test_the_twin_gives_kleinrocks_square_root_allocation(budget):
    plan = Optimiser(jackson(), method="twin", budget=budget).run()
    speeds = [station.speed for station in plan.stations.values()]
    assert speeds == pytest.approx(kleinrock(budget), rel=0.005)
    assert plan.cost <= budget and not plan.certified and plan.search == "twin"


def test_simulation_keeps_near_that_allocation():
    plan = Optimiser(jackson(), budget=13, effort=0.01).run()
    speeds = [station.speed for station in plan.stations.values()]
    assert speeds == pytest.approx(kleinrock(13), rel=0.02) and plan.certified


QUEUES = {"a": (4, 1, 0.5, 0.05), "b": (9, 2, 0.2, 0.1), "c": (2, 3, 1, 0.02)}


def three_desks(is_joint):
    hospital = Hospital()
    for name, (rate, cost, within, max_breach) in QUEUES.items():
        hospital.add_station(name, unit="nurses", cost=cost)
        hospital.add_pathway(name, [Visit(name, Exponential(1))], rate=rate)
        if not is_joint:
            hospital.add_norm(name, patients=name, within=within, max_breach=max_breach)
    if is_joint:
        hospital.add_norm("all", within=0.3, max_breach=0.1)
    return hospital


def worst_ratio(staff, is_joint):
    pairs = list(zip(QUEUES.values(), staff, strict=True))
    if any(n <= q[0] for q, n in pairs):
        return np.inf  # a queue that grows without end
    if is_joint:
        return sum(q[0] * mmc_breach(q[0], 1, n, 0.3) for q, n in pairs) / 15 / 0.1
    return max(mmc_breach(q[0], 1, n, q[2]) / q[3] for q, n in pairs)


@pytest.mark.parametrize("method", ["twin", "calibrated"])
@pytest.mark.parametrize("is_joint", [False, True])
@pytest.mark.parametrize("budget", [39, 50])
def test_whole_staff_get_the_optimum_of_erlang_c(budget, is_joint, method):
    plan = Optimiser(three_desks(is_joint), budget=budget, method=method, effort=0.005).run()
    within = (
        x for x in itertools.product(range(1, 25), repeat=3) if np.dot(x, [1, 2, 3]) <= budget
    )
    best = min(worst_ratio(staff, is_joint) for staff in within)
    staff = [station.servers for station in plan.stations.values()]
    assert plan.cost <= budget and worst_ratio(staff, is_joint) == pytest.approx(best)
    assert plan.certified == (method != "twin" and best < 1)


def imaging(nurses, scanners):
    hospital = Hospital()
    roster = {"period": "1 day", "from": ["08:00", "20:00"], "values": [nurses, nurses - 2]}
    failures = {"every": Exponential("30 days"), "lasts": "10 h"}
    hospital.add_station("nurse", servers=roster, unit="nurses", cost=2)
    hospital.add_station("scanner", servers=scanners, unit="scanners", cost=5, breakdowns=failures)
    first, scan = Visit("nurse", Gamma(0.5, scv=0.5)), Lognormal(0.6, scv=0.5)
    hospital.add_pathway("urgent", [first, Visit("scanner", scan)], rate=1, priority=-1)
    hospital.add_pathway("routine", [first, Visit("scanner", scan, patience=6)], rate=2)
    hospital.add_norm("urgent", patients="urgent", within=0.4, max_breach=0.05)
    hospital.add_norm("mean", max_mean="12 min")
    return hospital


def test_a_budget_finds_the_exchange_that_a_rough_twin_misses():
    def worst(capacities):
        norms = Simulation(imaging(*capacities)).run(1e5, warmup=240).norms.values()
        return max(norm.ratio.mean for norm in norms)

    nurses, scanners = min([(9, 2), (6, 3), (4, 4)], key=worst)  # all that spend the budget
    nurse, scanner = Optimiser(imaging(4, 3), budget=26, effort=0.02).run().stations.values()
    assert (max(nurse.servers["values"]), scanner.servers) == (nurses, scanners)


def test_a_budget_for_shifts_is_spent_about_as_the_cheapest_roster_is():
    """124 hours a day are the least that meet the norm."""
    plan = Optimiser(daily_shifts(), budget=128 / 24, effort=0.02).run()
    assert plan.certified and plan.search == "direct" and plan.cost <= 128 / 24 + 1e-9


def test_the_command_answers_a_budget_that_misses_the_norms(tmp_path, capsys):
    toolkit.save(call_centre(), model := tmp_path / "model.toml")
    out = tmp_path / "planned.toml"
    options = [
        "--effort",
        "0.005",
        "--json",
        "--out",
        str(out),
        "--report",
        str(tmp_path / "a.html"),
    ]
    assert main(["plan", str(model), "--budget", "12.5", *options]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["stations"]["desk"]["servers"] == 12 and not plan["certified"] and out.exists()
    assert main(["plan", str(model), "--method", "twin", *options]) == 1


@pytest.mark.parametrize("method", ["twin", "calibrated"])
def test_a_budget_too_low_for_stability_is_told_the_least(method):
    with pytest.raises(InfeasibleError, match="budget of 9 is too low.*at least 11 "):
        Optimiser(call_centre(), budget=9, method=method).run()


def test_the_twins_least_plan_is_that_of_the_formulas():
    plan = Optimiser(queue(1, Exponential(1), within=5), method="twin").run()
    exact = optimize.brentq(lambda speed: mmc_breach(1, 1 / speed, 1, 5) - 0.05, 1.1, 3)
    assert exact <= plan.cost < 1.001 * exact and "NOT CERTIFIED" in repr(plan)
    assert Optimiser(call_centre(), method="twin").run().stations["desk"].servers == 14
    planned = Optimiser(tandem(), method="twin").run().hospital
    assert 0.049 < max(norm.breach for norm in Twin(planned).analyse().norms.values()) <= 0.05


@pytest.mark.parametrize(
    "act, message",
    [
        (lambda: Optimiser(call_centre(), budget=-1).run(), "budget must be above 0"),
        (lambda: Optimiser(call_centre(), budget=20).check(), "takes no budget"),
        (lambda: Optimiser(call_centre(), budget=20, method="iterative").run(), "no budget"),
        (lambda: Optimiser(daily_shifts(), method="twin").run(), "twin knows no dates, shifts"),
    ],
)
def test_what_cannot_go_together_is_refused(act, message):
    with pytest.raises(ModelError, match=message):
        act()
