"""What a salabim user writes in a subclass does what it does in salabim."""

import ast
import io
import math
import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import salabim as sim
from cases import holds, queue

import toolkit
from caretwin_models import tandem
from toolkit import (
    Delay,
    Exponential,
    Hospital,
    ModelError,
    Optimiser,
    Pathway,
    Patient,
    Simulation,
    Station,
    Visit,
)

SURE = {"confidence": 0.999}


def regular(steps=None, gaps=10, station=None, **pathway):
    """One patient every so often, so that every time is known."""
    hospital = Hospital()
    hospital.add_station("desk", component=station)
    hospital.add_pathway("all", steps or [Visit("desk", 1)], gaps=gaps, **pathway)
    hospital.add_norm("done", within=100, max_breach=0.05, measure="elapsed")
    return hospital


def run(hospital, horizon=35):
    return Simulation(hospital).run(horizon, warmup=0, records=True)


def test_no_private_name_of_salabim_is_used():
    def private_names(paths):
        nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8"))))
        names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        return {name for name in names if name.startswith("_") and not name.endswith("__")}

    package = Path(toolkit.__file__).parent
    ours = [*package.glob("simulation/components/*.py"), *package.glob("views/animation/stage.py")]
    ours += [package / "simulation/live.py", package / "views/animation/painter.py"]
    classes = (sim.Component, sim.Environment, sim.Queue, sim.Monitor)
    env = sim.Environment(random_seed="", yieldless=False)
    objects = (env, sim.Component(), sim.Queue(), sim.Monitor(level=True), sim.Component().status)
    theirs = {name for thing in (*classes, *objects) for name in dir(thing)}
    assert {"_push", "_now", "_value"} <= theirs and private_names(ours) & theirs == set()


class Scanner(Station):
    def setup(self):
        self.inside = None

    def duration(self, patient):
        self.inside = patient
        return super().duration(patient)

    def on_departure(self, patient):
        self.inside = None

    def process(self):
        while True:
            yield self.hold(self.rng.exponential(10))
            if patient := self.inside:
                patient.interrupt()
                yield self.hold(5)
                patient.resume()


def test_an_interrupted_visit_is_timed_by_the_clock():
    hospital = queue(0.05, 1, within=5, measure="elapsed", component=Scanner)
    assert Optimiser(hospital, effort=0.03).check().norms["norm"].verdict == "no"
    visit = 1 + 5 * 0.1, 1 + 2 * 5 * 0.1 + 25 * (0.1 + 0.1**2)  # its first two moments
    exact = 0.05 * visit[1] / (2 * (1 - 0.05 * visit[0])) + visit[0]  # Pollaczek and Khinchine
    measured = Simulation(hospital).run(1e5, warmup=100, **SURE)
    assert holds(measured.pathways["all"].mean_time, exact)
    assert holds(measured.stations["desk"].mean_wait, exact - 1)
    # 1 - e^-0.1 = 9.5% are interrupted themselves, and about 1% wait behind such a visit.
    assert holds(measured.norms["norm"].breach, 0.105)


def test_a_hook_may_request_a_resource_and_draw_from_salabims_distributions():
    class Wheeled(Patient):
        def on_arrival(self):
            porter = self.pathway.porter
            yield self.request(porter)
            yield self.hold(sim.Exponential(30, "minutes"))
            self.release(porter)

    class WithPorter(Pathway):
        def setup(self):
            self.porter = sim.Resource(monitor=False)

    hospital = Hospital()
    hospital.add_station("desk")
    steps = [Visit("desk", Exponential(0.25))]
    hospital.add_pathway("all", steps, rate=1, patient=Wheeled, component=WithPorter)
    hospital.add_norm("done", within=2, max_breach=0.5, measure="elapsed")
    result = Simulation(hospital).run(15_000, warmup=50, **SURE)
    # Two M/M/1 queues in a row, whose sojourn times have rates 1 and 3.
    assert holds(result.pathways["all"].mean_time, 1 + 1 / 3)
    assert holds(result.norms["done"].breach, (3 * math.exp(-2) - math.exp(-6)) / 2)
    assert holds(result.stations["desk"].mean_wait, 1 / 12)


def test_time_in_every_hook_counts_and_a_departure_keeps_the_server():
    class Slow(Patient):
        def process(self):
            yield self.hold(0.5)
            yield from super().process()
            yield self.hold("30 min")

        def on_departure(self):
            yield self.hold(self.env.minutes(60))

    class Door(Station):
        def setup(self):
            self.is_open = sim.State(value=False)

        def process(self):
            yield self.hold(till=25)
            self.is_open.set()

        def on_arrival(self, patient):
            yield patient.wait(self.is_open)

        def on_departure(self, patient):
            yield patient.hold(2)

    result = run(regular(station=Door, patient=Slow))
    assert list(result.records.started) == [25, 28, 31]
    assert list(result.records.wait) == [0, 3, 0.5]
    times = [(start + 1 + 2 + 1 + 0.5) - came for start, came in ((25, 10), (28, 20), (31, 30))]
    assert result.pathways["all"].mean_time.mean == pytest.approx(sum(times) / 3)
    assert result.norms["done"].mean.mean == pytest.approx(sum(times) / 3)


def test_a_pathway_with_its_own_process_still_has_patients():
    class Counts(Pathway):
        def process(self):
            yield self.hold(15)
            self.stations["desk"].speed = 0.5

    assert list(run(regular(component=Counts)).records.ended) == [11, 22, 32]


@pytest.mark.parametrize(
    ("key", "starts", "ends"),
    [("servers", [10, 25, 27], [14, 29, 31]), ("speed", [10, 27, 31], [27, 31, 35])],
)
def test_servers_and_speed_may_be_set_even_to_zero(key, starts, ends):
    class Closes(Station):
        def process(self):
            yield self.hold(till=12)
            setattr(self, key, 0)
            yield self.hold(till=25)
            setattr(self, key, 1)
            yield self.hold(till=27)
            self.servers += key == "servers"

    hospital = regular([Visit("desk", 4)], station=Closes)
    hospital.add_pathway("more", [Visit("desk", 4)], gaps=21)
    records = run(hospital, 22).records
    assert (list(records.started), list(records.ended)) == (starts, ends)


def test_utilisation_is_of_the_servers_that_were_really_there():
    class Doubled(Station):
        def setup(self):
            self.servers = 2

    result = Simulation(queue(1.2, Exponential(1), component=Doubled)).run(1e4, warmup=100, **SURE)
    assert holds(result.stations["desk"].utilisation, 0.6)
    assert holds(result.stations["desk"].mean_wait, 0.36 / 0.64)  # M/M/2


@pytest.mark.long
def test_a_hook_may_lead_where_no_share_does_and_the_plan_allows_for_it():
    class Recalls(Pathway):
        def next_step(self, patient, planned):
            return "recall" if patient.step.phase == "first" and patient.number % 2 else planned

    hospital = Hospital()
    hospital.add_station("desk", plan="fixed", servers=9)
    hospital.add_station("scan", plan="servers")
    steps = [
        Visit("desk", Exponential(0.1), phase="first", next={}),
        Delay(Exponential(10), id="recall"),
        Visit("scan", Exponential(3), phase="scan"),
    ]
    hospital.add_pathway("all", steps, rate=1, component=Recalls)
    hospital.add_norm("soon", phases=["scan"], within=1.5, max_breach=0.2)
    plan = Optimiser(hospital, effort=0.03).run()
    # Erlang C at a load of 1.5: 2 servers breach 50%, and 3 servers 11%.
    assert plan.certified and plan.stations["scan"].servers == 3


def test_monitors_work():
    stations = []

    class Watched(Station):
        def setup(self):
            self.lengths = sim.Monitor()
            stations.append(self)

        def on_departure(self, patient):
            self.lengths.tally(patient.mode.value_duration("visit"))

    Simulation(queue(0.5, Exponential(1), component=Watched)).run(30_000, warmup=0)
    (desk,) = stations
    assert isinstance(desk.queue, sim.Queue)
    assert desk.queue.length.mean() == pytest.approx(0.5, rel=0.12)  # M/M/1
    assert desk.queue.length_of_stay.mean() == pytest.approx(1, rel=0.12)
    assert desk.lengths.mean() == pytest.approx(1, rel=0.04)


def test_nobody_can_tell_that_objects_are_reused():
    kept, seen = [], []

    class Remembered(Patient):
        def on_arrival(self):
            seen.append((self.creation_time() - self.env.now(), hasattr(self, "note"), self.mode()))
            self.note = self.name()
            kept.extend([self] * (self.number % 3 == 0))

    run(regular(gaps=2, patient=Remembered), 100)
    assert set(seen) == {(0, False, "")}
    assert [p.note for p in kept[:10]] == [f"patient {n}" for n in range(0, 30, 3)]
    assert all(patient.isdata() for patient in kept[:10])


def test_runs_on_threads_are_seeded_and_keep_to_their_own_environment():
    class Bell(sim.Component):
        def process(self, patient):
            yield self.hold(sim.Exponential(0.1))
            patient.activate()

    class Rings(Patient):
        def on_arrival(self):
            Bell(patient=self)
            yield self.passivate()

    def result(seed=0, **where):
        simulation = Simulation(regular(gaps=2, patient=Rings), seed=seed, **where)
        return simulation.run(400, warmup=0, replications=4).to_dict()["pathways"]

    state, alone = random.getstate(), result()
    with ThreadPoolExecutor(4) as threads:
        assert result(executor=threads) == alone != result(seed=1)
    assert random.getstate() == state


def test_the_clock_cannot_be_reset():
    live = Simulation(regular(gaps=2)).start()
    live.env.run(till=10)
    with pytest.raises(ModelError, match="reset_now.*warmup="):
        live.env.reset_now()
    assert live.env.now() == 10


def test_a_day_is_the_models_day():
    hospital = Hospital(hours_per_day=8, hours_per_week=40)
    hospital.add_station("desk")
    hospital.add_pathway("all", [Visit("desk", 1)], rate=0.1)
    env = Simulation(hospital).start().env
    assert (env.days(1), env.weeks(2), env.minutes(30)) == (8, 80, 0.5)


class Yieldless(sim.Component):
    def process(self, repeats):
        for _ in range(repeats):
            self.hold(1)


def twice(self):
    self.hold(1)
    yield self.hold(1)


def for_ever(self):
    while True:
        self.hold(1)


def holds_the_station(self, patient):
    yield self.hold(1)


def only_holds(self):
    yield self.hold(1)


@pytest.mark.parametrize(
    ("base", "hook", "code", "message"),
    [
        (Patient, "on_arrival", lambda self: self.hold(1), "without yield"),
        (Patient, "on_departure", lambda self: self.request(sim.Resource()), "without yield"),
        (Patient, "on_arrival", twice, "without yield"),
        (Patient, "on_arrival", lambda self: self.hold(math.nan), "of nan"),
        (Patient, "process", only_holds, "super"),
        (Station, "process", for_ever, "without yield"),
        (Station, "on_arrival", lambda self, patient: patient.hold(1), "without yield"),
        (Station, "on_arrival", holds_the_station, "yield patient.hold"),
        (Pathway, "on_arrival", lambda self, patient: self.hold(1), "yield patient.hold"),
        (Station, "duration", holds_the_station, "at once"),
        (Station, "duration", lambda self, patient: patient.hold(1) or 1.0, "cannot hold"),
    ],
)
def test_what_cannot_work_is_refused_by_the_hooks_name(base, hook, code, message):
    named = type(code)(code.__code__, globals(), hook)
    key = {Patient: "patient", Station: "station", Pathway: "component"}[base]
    with pytest.raises(ModelError, match=rf"{hook}\(\).*{message}"):
        run(regular(**{key: type("Mine", (base,), {hook: named})}))


@pytest.mark.parametrize("repeats", [1, 10**9])
def test_a_helper_without_yield_is_refused(repeats):
    helped = type("Helped", (Station,), {"setup": lambda _: Yieldless(repeats=repeats)})
    with pytest.raises(ModelError, match=r"process\(\).*yield"):
        run(regular(station=helped))


def test_a_trace_tells_the_patients_story():
    live, trace = Simulation(regular([Visit("desk", 12), Delay(1)])).start(), io.StringIO()
    live.env.trace(trace)
    live.env.run(till=36)
    story = " ".join(line for line in trace.getvalue().splitlines() if "patient 1" in line)
    marks = ["enter desk queue", "passivate", "leave desk queue", "+12.000", "mode=delay", "ended"]
    places = [story.index(mark) for mark in marks]
    assert places == sorted(places)


@pytest.mark.parametrize("horizon", [None, 40])
def test_a_live_run_gives_the_figures_of_an_ordinary_one(horizon):
    live = Simulation(tandem(), seed=3).start(horizon, warmup=10)
    assert sim.default_env() is live.env
    live.env.step()
    live.env.run(till=30 if horizon else 50)
    assert len(live.stations["one"].queue) == live.stations["one"].queue.length()
    result, plain = live.result(), Simulation(tandem(), seed=3).run(40, warmup=10, records=True)
    pd.testing.assert_frame_equal(result.records, plain.records)
    assert result.norms == plain.norms and result.patients == plain.patients
    for ours, theirs in zip(result.stations.values(), plain.stations.values(), strict=True):
        assert ours.utilisation.mean == pytest.approx(theirs.utilisation.mean)
