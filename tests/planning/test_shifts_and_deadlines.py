"""The direct search, norms by the hour, by a date and on a mean, and doubt about demand."""

import json

import numpy as np
import pytest
from cases import erlang_c, mmc_breach, queue
from scipy import optimize, stats
from whole_numbers import LEAST_HOURS, cheaper_by_brute_force, daily_shifts, small_network

import toolkit
from toolkit import (
    Exponential,
    Hospital,
    InfeasibleError,
    ModelError,
    Optimiser,
    Simulation,
    Twin,
    Visit,
)
from toolkit.cli import main
from toolkit.model.hospital import snapshot
from toolkit.planning.assurance import assured_growth


def with_staff(hospital, staff):
    for shift, count in zip(hospital.graph.nodes["doctor"]["shifts"].values(), staff, strict=True):
        shift["staff"] = count
    return hospital


@pytest.mark.parametrize("each", LEAST_HOURS)
def test_the_cheapest_roster_by_uniformisation_is_found(each, tmp_path):
    plan = Optimiser(daily_shifts(each), effort=0.1).run()
    assert plan.certified and plan.hours_per_week == pytest.approx(7 * LEAST_HOURS[each])
    assert plan.rounds[0].cost * 24 == pytest.approx(148)  # Erlang C for each hour
    toolkit.save(plan.hospital, tmp_path / "model.toml")
    shifts = toolkit.load(tmp_path / "model.toml").graph.nodes["doctor"]["shifts"]
    assert {name: x["staff"] for name, x in shifts.items()} == plan.to_dict()["stations"]["doctor"][
        "shifts"
    ]
    toolkit.report(plan, tmp_path / "plan.html")
    toolkit.export(plan, tmp_path / "plan.xlsx")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert page.index("Headroom") < page.index("<table>") and "Staff on duty" in page


def test_a_norm_in_each_hour_shows_the_worst():
    hospital = with_staff(daily_shifts("1 hour"), [3, 5, 1, 5, 0, 2, 1])
    norm = Simulation(hospital).run(24 * 20_000).norms["soon"]
    assert norm.breach.mean == pytest.approx(0.132, rel=0.06) and norm.verdict == "no"
    assert len(norm.by_time) == 24 and not Optimiser(hospital, effort=0.02).check().certified
    assert Twin(hospital).analyse().norms["soon"].verdict == "simulate"


def test_weekly_shifts_add_up_to_a_roster_and_a_cost():
    hospital = queue(0.1, 1)
    shifts = {
        "night": {"from": "22:00", "length": "10 h", "staff": 2, "cost": 1.5, "days": ["Sun"]},
        "day": {"from": "06:00", "length": "8 h", "staff": 1},
    }
    hospital.graph.nodes["desk"].update(shifts=shifts, plan="shifts")
    network = snapshot(hospital)
    assert list(network.rosters[0].starts[:5]) == [0, 6, 8, 14, 30]
    assert list(network.rosters[0].values[:5]) == [2, 3, 1, 0, 1]
    assert network.cost == pytest.approx((30 + 56) / 168)


@pytest.mark.long
def test_each_entry_of_a_cycle_is_a_shift_beside_a_planned_speed():
    hospital, cycle = Hospital(), {"period": 24, "from": [2, 8, 20]}
    hospital.add_station("desk", servers=cycle | {"values": [5, 5, 5]}, plan="shifts")
    hospital.add_station("lab")
    steps = [Visit("desk", Exponential(1), phase="desk")]
    hospital.add_pathway("p", steps, rate=cycle | {"values": [1, 8, 3]})
    hospital.add_pathway("q", [Visit("lab", Exponential(1), phase="lab")], rate=1)
    for name in hospital.graph:
        hospital.add_norm(name, phases=[name], within=1, max_breach=0.05)
    plan = Optimiser(hospital, effort=0.01).run()
    night, day, evening = plan.hospital.graph.nodes["desk"]["servers"]["values"]
    assert plan.certified and night < evening < day and plan.stations["desk"].shifts["8"] == day
    least = optimize.brentq(lambda speed: mmc_breach(1, 1 / speed, 1, 1) - 0.05, 1.5, 6)
    assert least <= plan.stations["lab"].speed < 1.03 * least


@pytest.mark.parametrize("kind", range(3), ids=["blocking", "teams", "losses"])
@pytest.mark.long
def test_small_networks_get_the_optimum_by_brute_force(kind):
    networks = map(small_network, range(kind, 30, 3))
    plan = Optimiser(next(x for x in networks if len(x.graph) == 2), effort=0.1).run()
    assert plan.certified and not cheaper_by_brute_force(plan)


def waiting_list(**norm):
    hospital = Hospital(time_unit="week")
    hospital.add_station("list", speed=11)
    hospital.add_pathway("p", [Visit("list", Exponential(1))], rate=10, backlog=200)
    hospital.add_norm("rtt", **{"within": 6, "max_breach": 0.08, "during": [20, 26]} | norm)
    return hospital


def late_by_lindley(speed, runs=4000):
    rng = np.random.default_rng(0)
    arrivals, work = (
        rng.exponential(0.1, (400, runs)).cumsum(axis=0),
        rng.exponential(1, (400, runs)),
    )
    free, late, counted = rng.gamma(200, size=runs) / speed, 0, 0
    for arrival, length in zip(arrivals, work / speed, strict=True):
        start, counts = np.maximum(free, arrival), (arrival >= 20) & (arrival < 26)
        late, counted, free = (
            late + (counts & (start - arrival >= 6)).sum(),
            counted + counts.sum(),
            start + length,
        )
    return late / counted


@pytest.mark.long
def test_a_deadline_takes_the_least_speed_of_an_independent_simulation(tmp_path):
    plan = Optimiser(waiting_list(), effort=0.2).run()
    least = optimize.brentq(lambda speed: late_by_lindley(speed) - 0.08, 12, 25, xtol=0.005)
    # The margin goes with the root of the effort: this is 1.5% at the default.
    assert plan.certified and least <= plan.stations["list"].speed <= (1 + 0.015 / 0.2**0.5) * least
    steady = optimize.brentq(lambda speed: mmc_breach(10, 1 / speed, 1, 6) - 0.08, 10.01, 12)
    assert plan.long_run["list"].speed == pytest.approx(steady, rel=0.01)
    assert plan.to_dict()["queue"][0]["waiting"]["list"]["mean"] == pytest.approx(200, abs=1)
    toolkit.report(plan, tmp_path / "plan.html")
    assert "to the deadline" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_a_run_that_ends_before_the_window_does_shows_nothing_met():
    result = Simulation(waiting_list(within=100)).run(22, replications=100)
    assert not result.norms["rtt"].met and "does not cover" in " ".join(result.warnings)
    assert Simulation(waiting_list(within=100)).run(replications=100).norms["rtt"].met


@pytest.mark.parametrize("plan", ["servers", "speed"])
def test_a_norm_on_the_mean(plan, tmp_path, capsys):
    hospital = queue(8, Exponential(1), plan=plan, servers=10)
    hospital.norms.clear()
    hospital.add_norm("mean", max_mean="10 min")
    found = Optimiser(hospital, effort=0.05).run()
    desk, norm = found.stations["desk"], found.norms["mean"]
    exact = erlang_c(desk.servers, 8 / desk.speed) / (desk.servers * desk.speed - 8)
    assert found.certified and norm.mean.low < exact < min(1 / 6, norm.mean.high)
    slower = desk.speed * (1 if plan == "servers" else 0.98)
    fewer = desk.servers - (plan == "servers")
    assert erlang_c(fewer, 8 / slower) / (fewer * slower - 8) > 1 / 6
    assert Twin(found.hospital).analyse().norms["mean"].mean == pytest.approx(exact)
    toolkit.save(found.hospital, model := tmp_path / "model.toml")
    for command in (
        "check --effort 0.05",
        "sweep --horizon 1000 --set name=a,b",
        "simulate --horizon 1000",
    ):
        main([*command.split(), str(model), "--report", str(tmp_path / "page.html")])
        assert "mean 0." in capsys.readouterr().out


def test_headroom_and_assurance_are_those_of_erlang_c(tmp_path, capsys):
    hospital = queue(20, Exponential(1), within=0.5, plan="servers")
    hospital.pathways["all"].uncertainty = 0.08
    plain = Optimiser(hospital, effort=0.05).run()
    staff = plain.stations["desk"].servers
    most = optimize.brentq(lambda rate: mmc_breach(rate, 1, staff, 0.5) - 0.05, 20, staff - 0.1)
    assert plain.headroom == pytest.approx(most / 20 - 1, abs=0.005)
    assert "less than the uncertainty" in " ".join(plain.warnings)
    toolkit.save(hospital, model := tmp_path / "model.toml")
    assert main(["plan", str(model), "--assurance", "0.9", "--effort", "0.05", "--json"]) == 0
    assured, rate = json.loads(capsys.readouterr().out), 20 * (1 + 0.08 * stats.norm.ppf(0.9))
    needed = next(n for n in range(23, 40) if mmc_breach(rate, 1, n, 0.5) <= 0.05)
    planned = assured["stations"]["desk"]["servers"]
    assert planned == needed + ("within the margin" in " ".join(assured["warnings"]))
    assert assured["assurance"]["extra_cost"] == planned - staff and assured["headroom"] > 0.1


def test_headroom_by_the_hour_is_not_lost_in_chance():
    hospital = Hospital()
    hospital.add_station("desk", shifts={"all": {"from": "00:00", "length": "24 h", "staff": 5}})
    hospital.add_pathway("all", [Visit("desk", Exponential(1))], rate=3)
    hospital.add_norm("soon", within=0.6, max_breach=0.1, each="1 hour")
    most = optimize.brentq(lambda rate: mmc_breach(rate, 1, 5, 0.6) - 0.1, 3, 4.9)
    assert Optimiser(hospital).check().headroom == pytest.approx(most / 3 - 1, rel=0.2)


def test_norms_at_separate_stations_are_assured_together():
    hospital = Hospital()
    for name in "ab":
        hospital.add_station(name)
        for half in "12":
            hospital.add_pathway(name + half, [Visit(name, 1)], rate=0.1, uncertainty=0.1)
    hospital.add_norm("soon", within=1, max_breach=0.1)
    exact = 0.1 / np.sqrt(2) * stats.norm.ppf(np.sqrt(0.9))
    assert list(assured_growth(snapshot(hospital), 0.9).values()) == pytest.approx(
        [exact] * 4, rel=0.01
    )


def test_a_large_wards_intervals_are_about_as_wide_as_its_runs_differ():
    ward = queue(100, toolkit.Lognormal(6, scv=2), servers=613, waiting_room=0)
    lost = [Simulation(ward, seed=n).run(2000, warmup=200).stations["desk"].lost for n in range(40)]
    exact = stats.poisson.pmf(613, 600) / stats.poisson.cdf(613, 600)
    assert sum(x.low <= exact <= x.high for x in lost) >= 36
    assert np.mean([x.high - x.low for x in lost]) < 2 * 3.92 * np.std([x.mean for x in lost])


def no_nights():
    hospital = daily_shifts()
    del hospital.graph.nodes["doctor"]["shifts"]["at 0"]
    return hospital


def too_few():
    hospital = daily_shifts()
    for shift in hospital.graph.nodes["doctor"]["shifts"].values():
        shift["max"] = 1
    return hospital


def capped_list():
    hospital = waiting_list()
    hospital.graph.nodes["list"]["max"] = 12
    return hospital


@pytest.mark.parametrize(
    "build, message",
    [
        (no_nights, "cannot be met.*no shift covers 'doctor' from 00:00"),
        (too_few, "cannot be met: station 'doctor' cannot keep up"),
        (capped_list, "cannot be met.*'list'.*held to its max"),
    ],
)
def test_what_no_capacity_can_meet_is_named(build, message):
    with pytest.raises(InfeasibleError, match=message):
        Optimiser(build()).run()


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda h: h.add_norm("n", max_mean=1, within=1), "either max_mean"),
        (lambda h: h.add_norm("n", max_mean=1, during=[5, 2]), "must end after it starts"),
        (lambda h: h.add_norm("n", max_mean=1, each="5 h"), "whole number of times"),
        (
            lambda h: h.add_norm("n", max_mean=1, each="1 min"),
            "1,440 stretches; the limit is 1,000",
        ),
        (lambda h: h.add_station("s", plan="shifts"), "needs shifts"),
        (
            lambda h: h.add_station("s", servers=2, shifts={"a": {"from": 0, "length": 8}}),
            "either servers or shifts",
        ),
        (
            lambda h: h.add_station("s", shifts={"a": {"from": 0, "length": 8, "days": ["Mo"]}}),
            "weekdays",
        ),
        (
            lambda h: h.add_station("s", shifts={"a": {"from": 0, "lenght": 8}}),
            "did you mean 'length'",
        ),
        (lambda h: Optimiser(h, assurance=0.9).run(), "give the pathways an uncertainty"),
        (lambda h: Optimiser(h, method="iterative").run(), "knows no dates, shifts"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ModelError, match=message):
        change(hospital := daily_shifts())
        snapshot(hospital)
