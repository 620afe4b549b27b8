"""Other ways, discharge hours, diaries and attributes, in pictures and in event logs."""

import itertools

import pytest

from toolkit import By, Delay, Exponential, Hospital, Pathway, Simulation, Visit, event_log
from toolkit.model.hospital import snapshot
from toolkit.views.animation import scene
from toolkit.views.animation.markers import markers_by_value
from toolkit.views.animation.scenery import GOING_HOME
from toolkit.views.animation.staging import Staging
from toolkit.views.layout import OUTSIDE, lay_out


def cascade():
    """Each unit sends those for whom it has no room to the next."""
    hospital = Hospital(time_unit="day")
    names = ["intensive", "high", "medium", "ward"]
    steps = []
    for name, following in zip(names, [*names[1:], "transfer"], strict=True):
        hospital.add_station(name, servers=2, waiting_room=0, unit="beds")
        steps.append(Visit(name, Exponential(2), id=name, otherwise=following, next={}))
    hospital.add_pathway("all", [*steps, Delay(0.1, id="transfer")], rate=2)
    return hospital


def with_attributes(component=None):
    hospital = Hospital()
    hospital.add_station("desk", servers=9)
    steps = [Visit("desk", 1, next={}), Visit("desk", By("kind", frail=3, fit=2), id="again")]
    kinds = {"kind": {"frail": 0.5, "fit": 0.5}}
    steps = steps if component else steps[1:]
    hospital.add_pathway("all", steps, rate=1, attributes=kinds, component=component)
    return hospital


def test_a_chain_of_other_ways_has_a_road_for_each():
    hospital = cascade()
    layout = lay_out(hospital, snapshot(hospital), (170, 92))
    assert layout.other_ways == {(0, 1), (1, 2), (2, 3)}
    assert layout.flows.keys() >= layout.other_ways | {(at, OUTSIDE) for at in range(4)}
    assert layout.cells[:, 0].tolist() == [0, 1, 2, 3]


def test_attributes_colour_patients_and_are_in_the_event_log():
    hospital = with_attributes()
    markers = markers_by_value(snapshot(hospital), None, "kind")
    assert markers.labels == ["kind: frail", "kind: fit"]
    log = event_log(Simulation(hospital).run(50, warmup=0, records=True))
    assert set(zip(log["kind"], log["length (hours)"], strict=True)) == {("frail", 3), ("fit", 2)}


def test_a_patient_whom_a_hook_sends_to_a_step_keeps_their_attributes():
    class Again(Pathway):
        def next_step(self, patient, planned):
            return None if patient.step.id else "again"

    records = Simulation(with_attributes(Again)).run(50, warmup=0, records=True).records
    assert (records.groupby("patient").kind.nunique() == 1).all()
    assert set(records.query("step == 1").work) == {2, 3}


def ward_and_clinic():
    """One patient, who is ready at 01:00, goes at noon, and is seen in the clinic on Tuesday."""
    hospital = Hospital()
    hospital.add_station("ward", discharge={"from": "12:00", "until": "12:00"})
    hospital.add_station("clinic", slots={"period": "1 week", "at": ["Tue 09:00"], "places": 3})
    steps = [Visit("ward", 1, phase="ward"), Visit("clinic", 2, phase="clinic")]
    hospital.add_pathway("all", steps, backlog=1, gaps=1000)
    for phase, measure in itertools.product(("ward", "clinic"), ("elapsed", "stay")):
        hospital.add_norm(f"{phase} {measure}", phases=[phase], measure=measure, max_mean=50)
    return hospital


def test_the_wait_for_discharge_is_in_a_stay_and_in_no_other_step():
    expected = [1, 12, 23, 23]
    result = Simulation(ward_and_clinic()).run(48, warmup=0, replications=1)
    assert [norm.mean.mean for norm in result.norms.values()] == pytest.approx(expected)
    stage = Staging(0, 1, 0, None, None).stage(ward_and_clinic(), 48)
    stage.advance(40)
    assert stage.breach == pytest.approx(expected)


def test_an_animation_shows_who_waits_for_discharge_or_for_a_place():
    hospital = ward_and_clinic()
    staging = Staging(0, 1, 0, None, None)
    stage, scenery = staging.stage(hospital, 48), staging.scenery(hospital)
    stage.advance(6)
    ward, clinic = scene.places(stage, scenery)
    assert ward.servers == [(GOING_HOME, 0)] and GOING_HOME in scenery.looks()
    stage.advance(20)
    ward, clinic = places = scene.places(stage, scenery)
    assert (ward.in_use, clinic.queue, len(clinic.servers)) == (0, [0], 3)
    assert scene.figures(stage, places).captions[1][0].startswith("3 places per week")


def test_event_logs_follow_a_patient_until_discharge():
    hospital = ward_and_clinic()
    hospital.add_pathway("ward only", [Visit("ward", 1)], gaps=30)
    result = Simulation(hospital).run(48, warmup=0, replications=1, records=True)
    log = event_log(result)
    assert log["released (hours)"].tolist() == pytest.approx([12, 36, 35])
    assert log["server"].isna().tolist() == [False, False, True]
    assert event_log(result, "vidigi").query("event == 'depart'").time.tolist() == [35, 36]


def test_an_animation_counts_overflow_and_other_ways_as_a_run_does():
    hospital = cascade()
    hospital.add_station("annex")
    steps = [Visit("ward", 1, alternatives=["annex"])]
    hospital.add_pathway("direct", steps, backlog=3)
    hospital.add_norm("outliers", patients=["direct"], measure="overflow", max_breach=0.1)
    hospital.add_norm("seen", patients=["all"], measure="elapsed", within=1000, max_breach=0.1)
    stage = Staging(0, 1, 0, None, None).stage(hospital, 50)
    stage.advance(50)
    assert stage.lost[0] > 10 and stage.breach.tolist() == [1 / 3, 0]
