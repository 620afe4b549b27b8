"""A result says "met" or "cannot" only when that is known, and says what a plan asks for."""

import pytest
from cases import queue

import toolkit
from toolkit import Exponential, Hospital, InfeasibleError, Lognormal, Optimiser, Twin, Visit

QUICK = {"effort": 0.05}


def ward(**station):
    hospital = queue(3, Lognormal(7, sd=6), servers=20, waiting_room=0, **station)
    hospital.add_norm("bed free", max_breach=0.02)
    return hospital


def test_a_plan_that_shortens_stays_by_default_says_so(tmp_path):
    toolkit.save(ward(), tmp_path / "ward.toml")
    plan = Optimiser(toolkit.load(tmp_path / "ward.toml"), **QUICK).run()
    toolkit.report(plan, tmp_path / "plan.html")
    # Erlang B: 20 beds lose 2% of a load of 13.18, which is 37.2% under 21.
    shorter = round(100 * (1 - 1 / plan.stations["desk"].speed))
    assert 37 <= shorter <= 39 and 'plan = "servers"' in plan.warnings[-1]
    for text in (str(plan).partition("Warning")[0], (tmp_path / "plan.html").read_text()):
        assert f"{shorter}% shorter" in text
    # 29 beds lose 1.97%, which is within the margin of a certificate, and 30 lose 1.36%.
    beds = Optimiser(ward(plan="servers"), effort=0.005).run()
    assert beds.stations["desk"].servers == 29 + ("within the margin" in " ".join(beds.warnings))


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"servers": 4}, "longer"),
        ({"measure": "elapsed"}, "shorter"),
        ({"servers": {"period": 1, "from": [0, 0.5], "values": [1, 0]}}, "shorter"),
        ({"servers": 4, "plan": "speed"}, None),
        ({}, None),
    ],
)
def test_only_a_default_that_may_not_be_meant_gets_a_warning(options, word):
    plan = Optimiser(queue(1, Exponential(1), within=4, **options), effort=0.005).run()
    said = [text for text in plan.warnings if "by default" in text]
    assert len(said) == bool(word) and all(f"% {word}" in text for text in said)


def five_at_once():
    hospital = Hospital(time_unit="minute")
    hospital.add_station("doctor", plan="speed")
    for name in "abcde":
        hospital.add_pathway(name, [Visit("doctor", 10)], gaps=60)
    hospital.add_norm("soon", within=15, max_breach=0.3)
    return hospital


def after_a_roster():
    hospital = queue(0.2, 1, servers={"period": 24, "from": [0, 8], "values": [3, 0]})
    hospital.add_station("lab")
    hospital.pathways["all"].steps.append(Visit("lab", 1, phase="lab"))
    hospital.add_norm("soon", phases=["lab"], within=3, max_breach=0.1)
    return hospital


def some_give_up():
    hospital = queue(0.6, Exponential(1), within=1, max_breach=0.3)
    hospital.add_pathway("elective", [Visit("desk", 1, patience=0)], rate=0.3)
    return hospital


@pytest.mark.parametrize("build", [five_at_once, after_a_roster, some_give_up])
def test_a_rough_twin_gives_no_verdict(build):
    analysis = Twin(build(), method="qna").analyse()
    table = str(analysis).partition("Warning")[0].split()
    assert all(norm.rough for norm in analysis.norms.values())
    assert table[-1] == "simulate"
    assert str(Twin(queue(0.5, 1, within=9)).analyse()).split().count("yes") == 1


def test_five_at_once_need_just_over_twice_the_speed():
    """The fourth of five waits three visits, which must come to under 15 minutes."""
    plan = Optimiser(five_at_once(), **QUICK).run()  # a numpy warning would be an error here
    assert plan.certified and 2 < plan.cost < 2.67


def two_wards(first, second, rate, stays):
    hospital = Hospital(time_unit="day")
    hospital.add_station("first", plan="servers", waiting_room=0, **first)
    hospital.add_station("second", **second)
    steps = [
        Visit(name, Exponential(stay), phase=name)
        for name, stay in zip(("first", "second"), stays, strict=True)
    ]
    hospital.add_pathway("through", steps, rate=rate)
    return hospital


def test_a_gate_is_kept_narrow_for_the_sake_of_a_later_ward():
    hospital = two_wards({}, {"servers": 14, "plan": "fixed", "waiting_room": 0}, 3, (1, 2))
    hospital.add_pathway("emergency", [Visit("second", Exponential(2))], rate=2)
    hospital.add_norm("refused", patients=["emergency"], max_breach=0.04)
    hospital.add_norm("cancelled", patients=["through"], max_breach=0.3)
    plan = Optimiser(hospital, **QUICK).run()
    assert plan.certified and plan.stations["first"].servers == 4  # 3 beds lose 34.6% (Erlang B)


def test_a_fixed_ward_need_only_take_those_who_get_there():
    hospital = two_wards({}, {"servers": 19, "plan": "fixed"}, 2, (4, 10))
    hospital.add_norm("refused", phases=["first"], max_breach=0.2)
    plan = Optimiser(hospital, **QUICK).run()
    # Erlang B: 8 beds lose 23.6% of a load of 8, and 9 beds 17.3%.
    assert plan.certified and plan.stations["first"].servers == 9
    assert plan.stations["second"].utilisation == pytest.approx(20 * 0.827 / 19, rel=0.02)
    hospital.graph.nodes["second"]["servers"] = 10
    with pytest.raises(InfeasibleError, match="no plan was found.*may still exist.*'first'"):
        Optimiser(hospital, **QUICK).run()


@pytest.mark.long
def test_a_later_ward_is_planned_for_those_who_get_there():
    hospital = two_wards({}, {"plan": "servers"}, 2, (4, 30))
    hospital.add_norm("refused", phases=["first"], max_breach=0.2)
    hospital.add_norm("in time", phases=["second"], within=14, max_breach=0.3)
    plan = Optimiser(hospital, **QUICK).run()
    first, second = plan.stations.values()
    assert plan.certified and first.servers == 9 and second.servers < 60 * 0.9
    assert second.utilisation == pytest.approx(60 * 0.827 / second.servers, rel=0.01)
