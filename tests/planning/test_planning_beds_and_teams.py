import pytest
from cases import mmc_breach

from caretwin_models import MODELS
from toolkit import Exponential, Hospital, Optimiser, Simulation, Visit


@pytest.mark.long
def test_a_ward_that_blocks_needs_about_30_beds_and_not_8():
    """An independent simulation has 14.7% wait four hours with 20 beds, and 5.5% with 30."""
    hospital = Hospital(time_unit="day")
    hospital.add_station("acute", unit="beds", blocking=True)
    hospital.add_station("rehab", servers=11, plan="fixed")
    steps = [Visit("acute", Exponential(4), phase="acute"), Visit("rehab", Exponential(10))]
    hospital.add_pathway("all", steps, rate=1)
    hospital.add_norm("soon", phases=["acute"], within="4 h", max_breach=0.06)
    plan = Optimiser(hospital, effort=0.1).run()
    assert plan.certified and 29 <= plan.stations["acute"].servers <= 33


def test_staff_who_only_assist_are_planned_in_numbers():
    hospital = Hospital()
    hospital.add_station("theatre", servers="unlimited")
    hospital.add_station("nurse", servers=2)
    hospital.add_pathway("all", [Visit("theatre", Exponential(1), also={"nurse": 2})], rate=3)
    hospital.add_norm("soon", within=0.5, max_breach=0.05)
    plan = Optimiser(hospital, effort=0.05).run()
    assert mmc_breach(3, 1, 5, 0.5) > 0.05 > mmc_breach(3, 1, 6, 0.5)
    assert plan.certified and plan.stations["nurse"].servers == plan.cost == 12
    assert plan.hospital.graph.nodes["theatre"]["servers"] == "unlimited"


@pytest.mark.parametrize(
    "name",
    ["obstetrics", "orthopaedics", "critical-care", "stroke-service", "emergency-department"],
)
@pytest.mark.long
def test_the_published_hospitals_get_a_plan_that_holds(name):
    plan = Optimiser(MODELS[name](), effort=0.02).run()
    norms = Simulation(plan.hospital, seed=1).run("30 years", warmup="3 years").norms
    assert plan.certified and not any(norm.verdict == "no" for norm in norms.values())
