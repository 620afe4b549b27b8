"""Plans keep nothing spare, survive bad candidates, and say what they give up."""

import json
import tracemalloc

import pytest
from cases import mmc_breach, queue
from scipy import stats
from whole_numbers import ring_of_wards, small_unit, stations_with_one_to_spare

import toolkit
from toolkit import Exponential, Gamma, Hospital, Optimiser, Visit
from toolkit.cli import main

QUICK = {"effort": 0.01}


def said(plan):
    return " ".join(plan.warnings)


def test_a_day_unit_keeps_no_spare_place():
    """Another simulator has 3.9% miss with 28 places, and 5.3% with 27."""
    hospital = Hospital()
    hospital.add_station("unit", unit="places")
    morning = {"period": "1 day", "from": ["07:00", "10:00"], "values": [8, 0]}
    afternoons = ["Mon 10:00", "Mon 16:00", "Thu 10:00", "Thu 16:00"]
    later = {"period": "1 week", "from": afternoons, "values": [3, 0.2, 3, 0.2]}
    hospital.add_pathway("morning", [Visit("unit", Gamma(6, scv=0.2))], rate=morning)
    hospital.add_pathway("later", [Visit("unit", Gamma(2, scv=0.2))], rate=later)
    hospital.add_norm("place", within="15 min", max_breach=0.05)
    plan = Optimiser(hospital, effort=0.1).run()
    assert plan.certified and plan.stations["unit"].servers == 28 and plan.search == "calibrated"
    assert plan.stations["unit"].one_fewer["place"] == pytest.approx(0.053, rel=0.08)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_small_units_keep_no_server_to_spare(seed):
    plan = Optimiser(small_unit(seed), effort=0.1).run()
    assert plan.certified and stations_with_one_to_spare(plan) == []


def test_one_more_one_fewer_and_today_are_those_of_erlang_c():
    plan = Optimiser(
        queue(8, Exponential(1), within=0.5, servers=10, unit="beds"), effort=0.05
    ).run()
    desk, exact = plan.stations["desk"], [mmc_breach(8, 1, n, 0.5) for n in range(15)]
    assert desk.servers == 12
    assert desk.one_fewer["norm"] == pytest.approx(exact[11], rel=0.1)
    assert desk.one_more["norm"] == pytest.approx(exact[13], rel=0.15)
    assert plan.present.norms["norm"].breach.mean == pytest.approx(exact[10], rel=0.1)
    assert plan.to_dict()["present"]["cost"] == 10 and "today" in repr(plan)


def test_present_capacities_that_cannot_keep_up_have_no_figures():
    plan = Optimiser(queue(8, Exponential(1), within=0.5, servers=7, unit="beds"), **QUICK).run()
    assert plan.to_dict()["present"]["norms"] == {"norm": None} and "cannot keep up" in repr(plan)


@pytest.mark.long
def test_overflow_does_not_empty_a_ward():
    hospital = Hospital(time_unit="day")
    for name in ("medicine", "surgery"):
        hospital.add_station(name, unit="beds")
    hospital.add_station("escalation", servers=12, unit="beds", plan="fixed")
    stay = Visit("medicine", Exponential(5), alternatives=["surgery", "escalation"])
    hospital.add_pathway("medical", [stay], rate=10)
    hospital.add_pathway("surgical", [Visit("surgery", Exponential(4))], rate=6)
    hospital.add_norm("bed", within="4 h", max_breach=0.05)
    plan = Optimiser(hospital, effort=0.03).run()
    assert plan.certified and plan.search == "direct"
    # Medicine's own patients fill 50 beds, and one pool of 88 is the least that passes.
    assert plan.stations["medicine"].servers > 2 / 3 * 50 and plan.cost < 1.07 * 88
    assert "overflow to another station" in said(plan)


@pytest.mark.long
def test_more_than_ten_like_wards_get_like_beds():
    plan = Optimiser(ring_of_wards(12), effort=0.05).run()
    *beds, _ = (station.servers for station in plan.stations.values())
    assert plan.certified and max(beds) <= 1.2 * min(beds) and max(beds) <= 33


@pytest.mark.long
def test_a_deadlock_in_a_candidate_or_with_more_patients_costs_no_certificate():
    hospital = Hospital(time_unit="day")
    hospital.add_station("icu", servers=8, unit="beds", cost=3, blocking=True, turnover="1 h")
    hospital.add_station("ward", servers=30, unit="beds", blocking=True, turnover="1 h")
    steps = [
        Visit("icu", Exponential(2), id="icu"),
        Visit("ward", Exponential(5), next={"icu": 0.1}),
    ]
    hospital.add_pathway("all", steps, rate=2)
    hospital.add_norm("soon", within="12 h", max_breach=0.1)
    optimiser = Optimiser(hospital, **QUICK)
    check, plan = optimiser.check(), optimiser.run()
    assert check.certified and check.headroom > 0
    assert plan.certified and plan.cost <= check.cost


def test_whole_gaps_can_grow():
    hospital = Hospital()
    hospital.add_station("ward", unit="beds")
    hospital.add_pathway("all", [Visit("ward", 7)], gaps=stats.poisson(5))
    hospital.add_norm("soon", within=2, max_breach=0.2)
    plan = Optimiser(hospital, **QUICK).run()
    assert plan.certified and 0 < plan.headroom < 2 / 1.4 - 1


def test_the_search_for_headroom_does_not_fill_the_memory():
    hospital = Hospital()
    hospital.add_station("theatre", servers=5, plan="fixed", preemptive=True)
    hospital.add_station("nurse", servers=2, plan="fixed")
    steps = [Visit("theatre", 1.2, also={"nurse": 2}), Visit("theatre", 0.2, patience=3)]
    hospital.add_pathway("all", steps, rate=0.01)
    hospital.add_norm("seen", max_breach=0.1)
    optimiser = Optimiser(hospital, effort=0.003)
    optimiser.check()  # loads the compiled code
    tracemalloc.start()
    plan = optimiser.check()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.headroom > 10 and peak < 100e6


def test_a_hospital_that_misses_a_norm_has_no_headroom():
    failures = {"every": Exponential(2000), "lasts": 24}
    hospital = queue(6, Exponential(1 / 12), plan="fixed", breakdowns=failures)
    hospital.add_norm("norm", max_mean="9 min")  # the mean is 22 minutes
    for seed in range(3):
        assert not Optimiser(hospital, seed=seed, effort=0.003).check().headroom > 0


def test_a_plan_says_when_most_give_up():
    hospital = queue(10, Exponential(0.5), unit="doctors")
    hospital.pathways["all"].steps[0] = Visit("desk", Exponential(0.5), patience=Exponential(0.5))
    hospital.add_norm("mean", max_mean="30 min")
    for method in ("calibrated", "twin"):
        plan = Optimiser(hospital, method=method, **QUICK).run()
        # One doctor sees 2 of every 10, and is idle for e^-5 of the time.
        assert (
            plan.stations["desk"].servers == 1 and "80." in said(plan) and "give up" in said(plan)
        )


@pytest.mark.long
def test_a_queue_that_keeps_growing_after_the_deadline_is_named():
    hospital = Hospital(time_unit="day")
    hospital.add_station("clinic", max=0.97)
    hospital.add_station("archive")
    hospital.add_pathway("referral", [Visit("clinic", 0.2)], rate=5, backlog=20)
    hospital.add_pathway("letters", [Visit("archive", 0.2)], rate=1)
    hospital.add_norm("target", patients="referral", within=126, max_breach=0.08, during=[280, 364])
    plan = Optimiser(hospital, **QUICK).run()
    assert plan.certified and "keeps growing after the deadline" in said(plan)
    assert "'archive' is in no norm" in said(plan)


@pytest.mark.parametrize("method", ["calibrated", "twin"])
def test_a_hospital_with_only_a_max_utilisation_is_planned(method):
    ward = queue(10, Exponential(5), unit="beds", max_utilisation=0.85)
    plan = Optimiser(ward, method=method, **QUICK).run()
    assert plan.stations["desk"].servers == 59 and plan.certified == (method != "twin")
    assert "59 beds" in repr(plan)


def test_blocked_beds_count_in_a_max_utilisation():
    hospital = Hospital()
    hospital.add_station("acute", unit="beds", blocking=True, max_utilisation=0.85)
    hospital.add_station("rehab", servers=12, plan="fixed")
    steps = [Visit("acute", Exponential(4)), Visit("rehab", Exponential(10))]
    hospital.add_pathway("all", steps, rate=1)
    plan = Optimiser(hospital, **QUICK).run()
    # Its own work would fit in five beds.
    assert plan.stations["acute"].servers > 5 and plan.stations["acute"].utilisation < 0.87


def test_with_an_assurance_the_figures_say_whose_demand_they_are(tmp_path, capsys):
    hospital = queue(8, Exponential(1), within=0.5, unit="beds", servers=12)
    hospital.pathways["all"].uncertainty = 0.1
    toolkit.save(hospital, model := tmp_path / "model.toml")
    command = ["plan", str(model), "--assurance", "0.9", "--effort", "0.01"]
    main(command)
    shown = " ".join(capsys.readouterr().out.split())
    assert "for 12.8% more patients than expected" in shown
    assert shown.count("than expected") == 2  # the headroom too
    main([*command, "--json"])
    plan = json.loads(capsys.readouterr().out)
    today = plan["present"]["norms"]["norm"]["breach"]["mean"]
    assert plan["demand"] == "assured"
    assert today == pytest.approx(mmc_breach(8 * 1.128, 1, 12, 0.5), rel=0.2)
