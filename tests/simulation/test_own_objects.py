"""What a user gives a component counts: arguments, ranks, giving up, and work of their own."""

import contextlib
import math

import pytest
import salabim as sim
from cases import holds, mmc_breach, queue
from random_hospitals import hospital_with_rules

from toolkit import (
    Animation,
    Delay,
    Exponential,
    Hospital,
    ModelError,
    Optimiser,
    Pathway,
    Patient,
    Simulation,
    Station,
    Twin,
    UnstableError,
    Visit,
    save,
)
from toolkit.simulation.ledger import WAITING

SURE = {"confidence": 0.999}


def clinic(steps=None, station=None, desk=None, **pathway):
    """Without a rate, a patient comes at 10, 20 and 30."""
    hospital = Hospital()
    hospital.add_station("desk", component=station, **desk or {})
    hospital.add_pathway(
        "all", steps or [Visit("desk", 4)], **({} if "rate" in pathway else {"gaps": 10}), **pathway
    )
    hospital.add_norm("soon", within=100, max_breach=0.05)
    return hospital


def run(hospital, horizon=35):
    return Simulation(hospital).run(horizon, warmup=0, records=True)


def long_run(hospital, horizon=20_000):
    return Simulation(hospital).run(horizon, warmup=100, **SURE)


def said(result, words):
    return any(words in warning for warning in result.warnings)


def remarks(result):
    """The warnings, but for those on the length of these short runs and on who was on duty."""
    usual = ("too short", "is short", "changed the servers")
    return [warning for warning in result.warnings if not any(x in warning for x in usual)]


# Names


def test_a_station_may_still_request_a_resource_and_use_any_name():
    class Borrows(Station):
        def setup(self):
            self.start, self.finish, self._pool, self._room = 12, 25, None, None
            self.key = sim.Resource()

        def process(self):
            yield self.hold(till=self.start)
            yield self.request(self.key)
            self.servers = 0 if self.isclaiming(self.key) else 1
            yield self.hold(till=self.finish)
            self.release(self.key)
            self.servers = self.key.available_quantity()

    result = run(clinic(station=Borrows))
    assert list(result.records.started) == [10, 25, 30] and not remarks(result)


@pytest.mark.parametrize(
    ("base", "name", "words"),
    [
        (Station, "on_arrive", "Did you mean on_arrival()?"),
        (Station, "Select", "Did you mean select()?"),
        (Station, "on_start", "no hook of a Station"),
        (Pathway, "nextstep", "Did you mean next_step()?"),
        (Patient, "next_step", "no hook of a Patient"),
        (Patient, "set_up", "Did you mean setup()?"),
    ],
)
def test_a_misspelt_hook_is_named(base, name, words):
    key = {Patient: "patient", Station: "station", Pathway: "component"}[base]
    hospital = clinic(**{key: type("Mine", (base,), {name: lambda *_: None})})
    for result in (run(hospital), Twin(hospital).analyse()):
        assert said(result, f"Mine.{name}() is never called") and said(result, words)


def test_a_method_that_other_code_calls_is_no_misspelt_hook():
    class Bell(sim.Component):
        def process(self, desk):
            yield self.hold(1)
            desk.on_bell()

    class Desk(Station):
        def setup(self):
            Bell(desk=self)

        def on_bell(self):
            self.speed = 2

        def on_arrival(self, patient):
            patient.on_arrived()

    class Greeted(Patient):
        def on_arrived(self):
            self.priority = 1
            self.work *= self.priority

    assert not remarks(run(clinic(station=Desk, patient=Greeted)))


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"on_arrival": lambda _, p: setattr(p, "station", None)}, "patient.station does not"),
        ({"on_arrival": lambda _, p: setattr(p, "is_lost", True)}, "Use give_up()"),
        ({"on_arrival": lambda _, p: setattr(p, "rank", "high")}, "not a number"),
        ({"on_arrival": lambda _, p: False}, "returns a value"),
        ({"on_departure": lambda _, p: setattr(p, "work", 1)}, "started or ended"),
        ({"setup": lambda self: setattr(self, "busy", 7)}, "station.busy does not"),
        ({"servers": 0}, "Set self.servers in setup()"),
        ({"waiting_room": 0}, "sets waiting_room, which nothing reads"),
    ],
)
def test_what_has_no_effect_is_reported(members, words):
    result = run(clinic(station=type("Mine", (Station,), members)))
    assert said(result, words) and list(result.records.ended) == [14, 24, 34]


def test_a_priority_that_nothing_reads_is_reported():
    class Urgent(Patient):
        def on_arrival(self):
            self.priority = -1

    assert said(run(clinic(patient=Urgent)), "set rank")


def test_work_may_be_changed_on_arrival():
    class Quick(Patient):
        def on_arrival(self):
            self.work *= 0.5

    result = long_run(clinic([Visit("desk", Exponential(1))], rate=1, patient=Quick))
    assert holds(result.stations["desk"].mean_wait, 0.5)  # M/M/1 with mean 0.5 at half load


def test_steps_and_stations_equal_their_names():
    class Skips(Pathway):
        def next_step(self, patient, planned):
            is_seen = patient.station == "desk" and patient.pathway in {"all"}
            return "last" if is_seen and planned == "rest" and planned in {"rest"} else planned

    steps = [Visit("desk", 1), Delay(5, id="rest"), Delay(1, id="last")]
    assert list(run(clinic(steps, component=Skips), 15).records.step) == [0, 2]


class Balks(Pathway):
    def next_step(self, patient, planned):
        return None if len(self.stations["desk"].queue) >= 2 else planned


def test_patients_who_are_sent_home_before_a_step_that_counts_are_reported():
    hospital = clinic([Delay(0), Visit("desk", Exponential(1))], rate=0.8, component=Balks)
    (warning,) = [w for w in long_run(hospital).warnings if "next_step()" in w]
    share = float(warning.split("sent ")[1].split("%")[0]) / 100
    assert "'soon'" in warning
    assert share == pytest.approx(0.8**3 * 0.2 / (1 - 0.8**4), abs=0.015)  # M/M/1/3


def test_another_way_to_a_step_that_counts_is_not_reported():
    class Swaps(Pathway):
        def next_step(self, patient, planned):
            return "second" if planned == "first" else planned

    steps = [Delay(0), Visit("desk", 1, id="first", next={}), Visit("desk", 2, id="second")]
    assert not remarks(run(clinic(steps, component=Swaps)))


# Arguments


class Slowed(Station):
    def setup(self, factor, name="unused"):
        self.factor = factor

    def duration(self, patient):
        return self.factor * super().duration(patient)


def test_each_component_takes_arguments_also_on_workers():
    class Longer(Patient):
        def setup(self, extra=0):
            self.work += extra

    class Sped(Pathway):
        def setup(self, speed):
            self.stations["desk"].speed = speed

    hospital = clinic(
        station=Slowed.using(factor=9).using(factor=3, name="x"),
        patient=Longer.using(extra=2),
        component=Sped.using(speed=2),
    )
    result = Simulation(hospital, workers=2).run(100, warmup=0, replications=2)
    assert result.pathways["all"].mean_time.mean == pytest.approx(3 * (4 + 2) / 2)


def test_wrong_and_missing_arguments_are_named():
    with pytest.raises(ModelError, match=r"Slowed.using.*'facter'"):
        Slowed.using(facter=2)
    with pytest.raises(ModelError, match=r"station 'desk'.*'factor'.*Slowed.using"):
        clinic(station=Slowed)


# Rank


def test_ranks_give_cobhams_waits():
    class Urgent(Patient):
        def on_arrival(self):
            self.rank = -0.5

    hospital = clinic([Visit("desk", Exponential(1))], rate=0.35)
    hospital.add_pathway("urgent", [Visit("desk", Exponential(1))], rate=0.35, patient=Urgent)
    waits = long_run(hospital).stations["desk"].by_pathway
    assert holds(waits["urgent"].mean_wait, 0.7 / (1 - 0.35))
    assert holds(waits["all"].mean_wait, 0.7 / (1 - 0.35) / (1 - 0.7))


@pytest.mark.parametrize(
    ("preemptive", "ends"), [(False, [40, 100, 70]), (True, [70, 100, 65])], ids=str
)
def test_a_rank_may_change_in_the_queue(preemptive, ends):
    class Worsens(Station):
        def process(self):
            yield self.hold(till=35)
            self.queue[-1].rank = -1

    hospital = clinic([Visit("desk", 30)], station=Worsens, desk={"preemptive": preemptive})
    assert list(run(hospital).records.ended) == ends


def test_a_rank_may_stand_in_the_class_and_goes_before_a_visits_priority():
    class Urgent(Patient):
        rank = -1

    hospital = clinic([Visit("desk", 15)])
    hospital.add_pathway("urgent", [Visit("desk", 1, priority=5)], gaps=21, patient=Urgent)
    assert list(run(hospital, 22).records.started) == [10, 26, 25]


# Giving up


class Timer(sim.Component):
    def process(self, patient, leave):
        yield self.hold(sim.Exponential(1))
        if patient in patient.station.queue:
            leave(patient)


@pytest.mark.parametrize("leave", [Patient.give_up, Patient.activate])
def test_those_who_give_up_count_at_the_station_and_in_norms(leave):
    class Impatient(Station):
        def on_arrival(self, patient):
            Timer(patient=patient, leave=leave)

    result = long_run(clinic([Visit("desk", Exponential(1))], Impatient, rate=1), 6000)
    # With patience like a visit, those present are as in M/M/infinity, and e^-1 give up.
    assert holds(result.stations["desk"].abandoned, math.exp(-1))
    assert holds(result.norms["soon"].breach, math.exp(-1))
    assert "gave up" in str(result)


def after(time):
    def process(self):
        yield self.hold(till=time)
        self.first.give_up()

    def on_arrival(self, patient):
        self.first = getattr(self, "first", patient)

    return {"component": type("Calls", (Pathway,), {"process": process, "on_arrival": on_arrival})}


def stops_here(self, patient):
    yield patient.give_up()
    yield patient.hold(50)


def hook(base, name, code):
    key = {Patient: "patient", Station: "station", Pathway: "component"}[base]
    return {key: type("Mine", (base,), {name: code})}


@pytest.mark.parametrize(
    ("components", "outcomes", "left"),
    [
        (hook(Patient, "on_arrival", Patient.give_up), ["gave up"], 10),
        (hook(Station, "on_arrival", stops_here), ["gave up"], 10),
        (after(12), ["gave up"], 12),
        (hook(Station, "on_departure", stops_here), ["done", "gave up"], 14),
        (hook(Pathway, "next_step", lambda _, p, planned: p.give_up()), ["done", "gave up"], 14),
        (after(15), ["done", "gave up"], 15),
    ],
)
def test_a_patient_may_give_up_anywhere(components, outcomes, left):
    result = run(clinic([Visit("desk", 4), Delay(2), Visit("desk", 1)], **components), 15)
    assert list(result.records.outcome) == outcomes and result.records.ended.max() == left
    assert result.norms["soon"].breach.mean == 1 and result.patients.lost == 1


def test_giving_up_shortens_the_queue_at_once():
    class Clears(Station):
        def select(self):
            while self.queue and self.env.now() - self.queue[0].reached > 1:
                self.queue[0].give_up()
            return self.queue.head()

    records = run(clinic([Visit("desk", 25)], Clears), 45).records
    assert list(records.outcome) == ["done", "gave up", "gave up", "done"]


def test_giving_up_too_late_is_refused():
    with pytest.raises(ModelError, match="patient 0 has left"):
        run(clinic(**after(19)))
    with pytest.raises(ModelError, match=r"duration\(\) is too late"):
        run(clinic(**hook(Station, "duration", lambda _, patient: patient.give_up() or 1.0)))


class Restless(Patient):
    def on_arrival(self):
        Whim(patient=self)


class Whim(sim.Component):
    def process(self, patient):
        while True:
            yield self.hold(patient.rng.exponential(0.5))
            if patient.isdata():
                return
            patient.rank = patient.rng.integers(-2, 3)
            if patient.rng.random() < 0.3:
                patient.give_up()


@pytest.mark.parametrize("seed", range(2000, 2020))
def test_no_server_or_place_is_lost_whatever_the_rules(seed):
    hospital = hospital_with_rules(seed)
    for pathway in hospital.pathways.values():
        pathway.patient = Restless
    live = Simulation(hospital).start()
    with contextlib.suppress(UnstableError):
        live.env.run(till=30)
    present = live._run.present.values()
    for pool in live._run.pools:
        assert all(server.holder in present for server in pool.all if server.holder)
        assert pool.busy == sum(a.own_server in pool.all for a in present)
        waiting = [a for a in present if a.patient in pool.room.queue]
        assert len(waiting) == len(pool.room.queue)
        assert pool.room.places_taken == sum(a.record.state == WAITING for a in waiting)


# Work as a function


class Aged(Patient):
    def on_arrival(self):
        self.age = self.rng.uniform(0, 100)


def test_work_by_age_gives_pollaczek_and_khinchines_wait():
    steps = [Visit("desk", lambda patient: patient.age / 50)]
    desk = long_run(clinic(steps, rate=0.6, patient=Aged)).stations["desk"]
    exact = 0.6 * (4 / 3) / (2 * (1 - 0.6))
    assert holds(desk.mean_wait, exact) and desk.mean_wait.high < 1.3 * exact
    assert desk.wait_percentiles["95"] > 2 * exact


def test_a_function_may_give_text_and_time_a_delay():
    steps = [Visit("desk", lambda p: f"{30 * (p.number + 1)} min"), Delay(lambda p: p.number)]
    assert list(run(clinic(steps), 25).records.ended) == [10.5, 10.5, 21, 22]
    live = Simulation(clinic(steps)).start(25)
    assert live.result().pathways["all"].time_percentiles["95"] == pytest.approx(2, rel=0.01)


def test_the_animation_knows_the_work_that_a_function_gives():
    hospital = clinic([Visit("desk", lambda patient: 4)])
    stage = Animation(hospital)._staging().stage(hospital, 1)
    assert stage.busy[0] == pytest.approx(0.4)
    stage.set_capacity(0, 2)
    assert stage.busy[0] == pytest.approx(0.2)


def test_what_cannot_be_done_with_a_function_is_refused(tmp_path):
    with pytest.raises(ModelError, match="step 1: time: a function must take the patient"):
        clinic([Visit("desk", lambda: 1)])
    hospital = clinic([Visit("desk", lambda patient: -1)])
    with pytest.raises(ModelError, match="step 1: the time of patient 0 must be 0 or more"):
        run(hospital)
    with pytest.raises(ModelError, match="twin cannot know"):
        Twin(hospital).analyse()
    with pytest.raises(ModelError, match="cannot be saved"):
        save(hospital, tmp_path / "model.toml")


@pytest.mark.long
def test_the_optimiser_plans_for_work_that_a_function_gives():
    hospital = queue(1, lambda _: Exponential(1), within=2, max_breach=0.2)
    hospital.graph.nodes["desk"]["component"] = Slowed.using(factor=2)
    plan = Optimiser(hospital, effort=0.04).run()
    assert plan.certified
    assert 0.1 < mmc_breach(1, 2 / plan.stations["desk"].speed, 1, 2) <= 0.2


@pytest.mark.long
def test_a_plan_reports_those_who_are_sent_home():
    hospital = clinic([Delay(0), Visit("desk", Exponential(1))], rate=0.8, component=Balks)
    hospital.norms["soon"].within = 4
    assert said(Optimiser(hospital, effort=0.04).run(), "next_step() sent")
