"""Plans with slots, discharge hours, other ways, and norms on stays and overflow."""

import itertools

import diaries
import numpy as np
import pytest
from scipy import stats

import toolkit
from toolkit import Exponential, Gamma, Hospital, InfeasibleError, ModelError, Optimiser, Visit
from toolkit.model.hospital import snapshot
from toolkit.planning.rounds import capacities, staffed
from toolkit.planning.space import Space

MOMENTS = [0.5, 1.5, 4.0]
NAMES = ["Mon 12:00", "Tue 12:00", "Fri 00:00"]


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def clinic(at=NAMES, places=4, within=6, today=None, **options):
    hospital = Hospital(time_unit="day", today=today)
    slots = {"period": "1 week", "at": at, "places": places}
    hospital.add_station("clinic", slots=slots, **options)
    hospital.add_pathway("new", rate=1, steps=[Visit("clinic", "20 min")])
    hospital.add_norm("soon", within=within, max_breach=0.05)
    return hospital


def exact(places, moments=MOMENTS, within=6):
    return diaries.breach(moments, list(places), 7, 1, within) if sum(places) > 7 else 1.0


def test_one_weekly_slot_gets_the_places_of_the_exact_chain(tmp_path):
    plan = Optimiser(clinic(NAMES[:1], within=10, cost=2), effort=0.01).run()
    by_places = {n: exact([n], MOMENTS[:1], 10) for n in range(8, 13)}
    least = min(n for n, breach in by_places.items() if breach <= 0.05)
    station = plan.stations["clinic"]
    assert plan.certified and plan.cost == 2 * least
    assert plan.to_dict()["stations"]["clinic"]["slots"] == {"Mon 12:00": least}
    assert station.utilisation == pytest.approx(7 / least)
    assert station.visits_per_week == pytest.approx(least)
    assert station.one_fewer["soon"] == pytest.approx(by_places[least - 1], rel=0.2)
    assert plan.present.norms["soon"] is None
    assert f"{least} places per week" in repr(plan)
    toolkit.save(plan.hospital, tmp_path / "plan.toml")
    assert snapshot(toolkit.load(tmp_path / "plan.toml")).cost == plan.cost
    toolkit.report(plan, tmp_path / "plan.html")


@pytest.mark.parametrize("bounds", [{}, {"min": 2, "max": 4}])
def test_several_slots_get_as_few_places_as_brute_force_finds(bounds):
    plan = Optimiser(clinic(**bounds), effort=0.01).run()
    places = list(plan.stations["clinic"].slots.values())
    allowed = range(bounds.get("min", 0), bounds.get("max", 12) + 1)
    cheaper = [x for x in itertools.product(allowed, repeat=3) if sum(x) == plan.cost - 1]
    assert plan.certified and all(count in allowed for count in places)
    assert exact(places) <= 0.05 < min(map(exact, cheaper))


def test_planned_places_go_back_in_the_order_of_the_model():
    """Today is a Wednesday, so Friday's slot comes first."""
    hospital = clinic(places=[1, 2, 3], today="2026-10-07")
    space = Space(snapshot(hospital), np.ones(1))
    assert space.present.tolist() == [3, 1, 2]
    assert space.name(0) == "slot 'Fri 00:00' of 'clinic'"
    planned = staffed(hospital, capacities(hospital, space.network(np.array([7.0, 5.0, 0.0]))))
    assert planned.graph.nodes["clinic"]["slots"]["places"] == [5, 0, 7]


def test_places_for_a_while_are_priced_by_the_moments_that_they_add_to():
    changes = {"extra": {"from": 0, "until": "13 weeks", "add": 1}}
    hospital = clinic(today="2026-10-05", plan="changes", changes=changes)
    hospital.until = "52 weeks"
    space = Space(snapshot(hospital), np.ones(1))
    assert space.prices == pytest.approx([3 / 4])
    assert space.cost(np.array([2.0])) == pytest.approx(12 + 2 * 3 / 4)


def test_a_diary_can_be_checked_as_it_is():
    plan = Optimiser(clinic(places=3), effort=0.01).check()
    breach = plan.norms["soon"].breach
    assert breach.low < exact([3, 3, 3]) < breach.high
    assert plan.stations["clinic"].slots == dict.fromkeys(NAMES, 3)
    assert plan.hospital.graph.nodes["clinic"]["slots"]["places"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": 2}, "its slots lie up to 84 hours apart"),
        ({"max": 2}, "cannot keep up"),
        ({"places": 2, "plan": "fixed"}, "places per moment above 2.33"),
    ],
)
def test_a_diary_that_cannot_meet_its_norm_says_why(options, message):
    with pytest.raises(InfeasibleError, match=message):
        Optimiser(clinic(**options), effort=0.01).run()


def with_another_way(cost_of_unit):
    hospital = Hospital(time_unit="day")
    hospital.add_station("unit", unit="beds", waiting_room=0, cost=cost_of_unit)
    hospital.add_station("ward", unit="beds", waiting_room=0, cost=3 - cost_of_unit)
    stay = Exponential(2)
    steps = [Visit("unit", stay, otherwise="ward", next={}), Visit("ward", stay, id="ward")]
    hospital.add_pathway("all", rate=4, steps=steps)
    hospital.add_norm("lost", max_breach=0.04)
    return hospital


@pytest.mark.parametrize(("cost_of_unit", "beds"), [(1, [12, 1]), (2, [1, 12])])
def test_a_unit_and_its_other_way_lose_as_one_ward_would(cost_of_unit, beds):
    assert erlang_b(13, 8) < 0.04 < erlang_b(12, 8)
    plan = Optimiser(with_another_way(cost_of_unit), effort=0.01).run()
    assert plan.certified and plan.search == "direct"
    assert [station.servers for station in plan.stations.values()] == beds


@pytest.mark.parametrize("method", ["twin", "iterative"])
def test_methods_on_the_twin_refuse_what_it_cannot_plan(method):
    with pytest.raises(ModelError, match="otherwise: leave out method"):
        Optimiser(with_another_way(1), method=method).run()
    with pytest.raises(ModelError, match="slots.*leave out method"):
        Optimiser(clinic(), method=method).run()


def test_a_limit_on_outliers_is_erlangs_loss_formula():
    hospital = Hospital(time_unit="day")
    hospital.add_station("ward", unit="beds")
    hospital.add_station("elsewhere", servers="unlimited")
    stay = Visit("ward", Gamma(4, scv=0.5), alternatives=["elsewhere"])
    hospital.add_pathway("all", rate=2, steps=[stay])
    hospital.add_norm("outliers", measure="overflow", max_breach=0.15)
    assert erlang_b(10, 8) < 0.15 < erlang_b(9, 8)
    plan = Optimiser(hospital, effort=0.01).run()
    assert plan.certified and plan.stations["ward"].servers == 10
    hospital.graph.nodes["ward"]["max"] = 8
    with pytest.raises(InfeasibleError, match="'ward' is most to blame: it is held to its max"):
        Optimiser(hospital, effort=0.01).run()


def test_beds_that_are_all_freed_at_noon_take_one_patient_a_day():
    """So those are lost who come beyond the number of beds, of a Poisson number each day."""
    hospital = Hospital(time_unit="day")
    noon = {"from": "12:00", "until": "12:00"}
    hospital.add_station("ward", unit="beds", waiting_room=0, discharge=noon)
    evenings = {"period": "1 day", "from": ["13:00", "21:00"], "values": [18, 0]}
    hospital.add_pathway("all", rate=evenings, steps=[Visit("ward", "2 h")])
    hospital.add_norm("lost", max_breach=0.04)
    counts = np.arange(50)
    lost = [stats.poisson.pmf(counts, 6) @ np.maximum(counts - beds, 0) / 6 for beds in (8, 9)]
    assert lost[1] < 0.04 < lost[0]
    plan = Optimiser(hospital, effort=0.01).run()
    assert plan.certified and plan.stations["ward"].servers == 9


@pytest.mark.long
def test_a_stay_in_the_emergency_department_sets_the_beds_of_the_ward():
    """Another simulator finds about 107, where the time until the visit ends would take 101."""
    hospital = Hospital()
    hospital.add_station("ED", servers=60, unit="cubicles", blocking=True, plan="fixed")
    hospital.add_station("ward", unit="beds")
    steps = [
        Visit("ED", Gamma(2, sd=0.7), phase="ED", next={"ward": 0.3}),
        Visit("ward", Exponential("4 days"), id="ward"),
    ]
    hospital.add_pathway("all", rate=3.3, steps=steps)
    hospital.add_norm("4 hours", phases=["ED"], measure="stay", within=4, max_breach=0.05)
    plan = Optimiser(hospital, effort=0.1).run()
    assert plan.certified and plan.stations["ward"].servers in (107, 108)
