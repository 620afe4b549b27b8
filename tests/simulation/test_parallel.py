"""Visits that queue and run at the same time."""

import math

import pytest
from cases import holds

from toolkit import (
    Animation,
    Delay,
    Exponential,
    Hospital,
    ModelError,
    Optimiser,
    Parallel,
    Pathway,
    Patient,
    Simulation,
    Station,
    Twin,
    Visit,
    load,
    save,
)
from toolkit.model.hospital import snapshot
from toolkit.views.layout import OUTSIDE, _flows


def department(steps, lab=None, xray=None, bed=None, **pathway):
    hospital = Hospital()
    for name, options in {"lab": lab, "xray": xray, "bed": bed}.items():
        hospital.add_station(name, **options or {"plan": "fixed"})
    hospital.add_pathway("all", steps, **({} if "rate" in pathway else {"gaps": 10}), **pathway)
    hospital.add_norm("wait", within=100, max_breach=0.05)
    hospital.add_norm("time", within=100, max_breach=0.05, measure="elapsed")
    return hospital


def both(lab=12, xray=3, **labels):
    return Parallel(Visit("lab", lab, phase="lab"), Visit("xray", xray, phase="xray"), **labels)


def run(hospital, horizon=25):
    return Simulation(hospital).run(horizon, warmup=0, records=True)


def test_two_queues_have_the_exact_fork_join_mean():
    hospital = department([both(Exponential(1), Exponential(1))], rate=0.6)
    result = Simulation(hospital).run(25_000, warmup=100, confidence=0.999)
    exact = (12 - 0.6) / 8 / (1 - 0.6)  # Nelson and Tantawi
    assert result.engine == "salabim"
    assert holds(result.pathways["all"].mean_time, exact)
    assert holds(result.norms["time"].mean, exact)
    assert holds(result.norms["wait"].mean, exact - 1.5)  # the longer of two exponentials
    assert holds(result.stations["xray"].mean_wait, 0.6 / 0.4)


def test_the_step_ends_with_its_last_visit_and_norms_count_the_visits_that_they_name():
    hospital = department([Delay(1), both(), Visit("bed", 1)])
    hospital.add_pathway("other", [Visit("xray", 4.5)], gaps=20.5)
    hospital.add_norm("xray", within=100, max_breach=0.05, phases=["xray"], measure="elapsed")
    hospital.norms["wait"].patients = ["all"]
    result = run(hospital)
    second = result.records[result.records.patient == 1]
    assert list(second.step) == [0, 1, 2, 3]
    assert list(second.started) == [20, 23, 25, 35] and list(second.ended) == [21, 35, 28, 36]
    assert result.norms["wait"].mean.mean == pytest.approx((0 + 14 - 12) / 2)
    assert result.norms["xray"].mean.mean == pytest.approx((3 + 7) / 2)


def test_a_bed_is_kept_for_the_longest_visit_and_not_for_their_sum():
    steps = [Visit("bed", 1, keep=True), both(8, 7, release=["bed"]), Delay(5)]
    result = Simulation(department(steps)).run(1000, warmup=100)
    assert result.stations["bed"].utilisation.mean == pytest.approx(0.9)


def test_who_is_lost_at_one_visit_leaves_them_all():
    hospital = department([both(15, 8), Visit("bed", 1)], lab={"waiting_room": 0})
    result = run(hospital)
    second = result.records[result.records.patient == 1]
    assert list(second.outcome) == ["lost", "gave up"] and set(second.ended) == {20}
    assert result.patients.lost == 1 and result.norms["wait"].breach.mean == 0.5


def test_hooks_see_the_patient_at_each_visit():
    seen = []

    class Frail(Patient):
        def on_arrival(self):
            self.age, self.priority, self.notes = 80 + self.number, "high", 0

        def on_departure(self):
            seen.append((self.step.id, self.notes, self.waited))

    class Notes(Station):
        def on_arrival(self, patient):
            patient.notes += isinstance(patient, Frail) and patient.priority == "high"

    class Goes(Pathway):
        def next_step(self, patient, planned):
            return "tests" if patient.step == "in" else planned

    steps = [Delay(0, id="in", next={}), both(lambda patient: patient.age - 68, id="tests")]
    stations = {"lab": {"component": Notes}, "xray": {"component": Notes}}
    result = run(department(steps, **stations, patient=Frail, component=Goes), 35)
    assert seen[:3] == [("tests", 2, 0), ("tests", 2, 2), ("tests", 2, 5)]
    assert list(result.records[result.records.station == "lab"].work) == [12, 13, 14]


@pytest.mark.parametrize(
    ("act", "ends"),
    [(lambda p: setattr(p, "rank", -1), [40, 100, 70]), (Patient.give_up, [40, 70, 35])],
)
def test_rank_and_giving_up_at_one_visit_hold_for_all(act, ends):
    class Acts(Station):
        def process(self):
            yield self.hold(till=35)
            act(self.queue[-1])

    records = run(department([both(30, 30)], lab={"component": Acts}), 35).records
    assert list(records[records.queued_at == "xray"].ended) == ends


def test_it_is_saved_and_loaded(tmp_path):
    hospital = department([Delay(1)])
    hospital.add_part("tests", [both(Exponential(2), id="again", next={"again": 0.2})])
    hospital.pathways["all"].steps.append("tests")
    save(hospital, tmp_path / "model.toml")
    assert "{ parallel = [{ station = " in (tmp_path / "model.toml").read_text()
    loaded = load(tmp_path / "model.toml")
    assert loaded.parts == hospital.parts
    assert run(loaded, 300).records.equals(run(hospital, 300).records)


@pytest.mark.parametrize(
    ("steps", "stations", "message"),
    [
        ([Parallel(Visit("lab", 1))], {}, "step 1: a parallel step needs two"),
        ([Parallel(Visit("lab", 1), Delay(1))], {}, "step 1, visit 2 must be a visit"),
        ([Parallel(Visit("lab", 1, id="a"), Visit("xray", 1))], {}, "visit 1: give id to"),
        ([Parallel(Visit("lab", 1, keep=True), Visit("xray", 1))], {}, "cannot keep"),
        ([both()], {"lab": {"blocking": True}}, "'lab'"),
        ([Visit("bed", 1), both()], {"bed": {"blocking": True}}, "block a server, at 'bed'"),
        ([Visit("lab", 1, keep=True), both()], {}, "keep a server that it needs, at 'lab'"),
    ],
)
def test_what_cannot_run_in_parallel_is_refused(steps, stations, message):
    with pytest.raises(ModelError, match=message):
        run(department(steps, **stations))


def test_the_twin_says_that_it_is_rough():
    analysis = Twin(department([both(1, 1)], rate=0.5)).analyse()
    assert analysis.norms["time"].rough and any("parallel" in w for w in analysis.warnings)


def test_roads_and_patients_go_to_each_visit():
    hospital = department([Visit("bed", 1), Delay(1), both(6, 3)])
    lab, xray, bed = range(3)
    roads = {(OUTSIDE, bed), (bed, lab), (bed, xray), (lab, OUTSIDE), (xray, OUTSIDE)}
    assert _flows(snapshot(hospital)) == pytest.approx(dict.fromkeys(roads, 0.1))
    assert set(hospital.graph.edges) == {("bed", "lab"), ("bed", "xray")}
    stage, moves = Animation(hospital, warmup=5)._staging().stage(hospital, 1), []
    stage.on_move = lambda move, _: moves.append((move.source, move.target))
    stage.advance(13)
    assert [station.busy for station in stage.stations] == [1, 1, 0]
    stage.advance(19)
    assert sorted(moves) == sorted(roads)


@pytest.mark.long
def test_the_optimiser_plans_for_the_longer_visit_and_not_for_the_sum():
    hospital = Hospital()
    hospital.add_station("lab", servers="unlimited")
    hospital.add_station("xray")
    hospital.add_pathway("all", [both(3, Exponential(1))], rate=1)
    hospital.add_norm("done", within=3.1, max_breach=0.1, measure="elapsed")
    plan = Optimiser(hospital, effort=0.04).run()
    # The time at an M/M/1 queue is exponential, and the laboratory is always in time.
    assert plan.certified and 0.05 < math.exp(-(plan.stations["xray"].speed - 1) * 3.1) <= 0.1
