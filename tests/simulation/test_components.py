import pytest
import salabim
from cases import holds, mmc_breach, queue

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
    UnstableError,
    Visit,
)


class HalfPace(Station):
    def duration(self, patient):
        return 2 * super().duration(patient)


def run(hospital, horizon=300):
    return Simulation(hospital).run(horizon, warmup=0, records=True)


def test_the_parts_are_salabim_components():
    assert all(issubclass(part, salabim.Component) for part in (Station, Patient, Pathway))


def test_a_station_chooses_whom_to_see():
    class LastFirst(Station):
        def select(self):
            return self.queue[-1]

    hospital = Hospital()
    hospital.add_station("desk", component=LastFirst)
    hospital.add_pathway("long", gaps=100, steps=[Visit("desk", 10)])
    for gap in (101, 102):
        hospital.add_pathway(str(gap), gaps=gap, steps=[Visit("desk", 1)])
    result = run(hospital, 110)
    assert result.engine == "salabim"
    assert list(result.records.started) == [100, 111, 110]


def test_a_changed_duration_is_a_changed_queue():
    result = Simulation(queue(0.25, Exponential(1), component=HalfPace)).run(
        1e5, warmup=500, confidence=0.999
    )
    assert holds(result.stations["desk"].mean_wait, 2)  # M/M/1 with mean 2 at half load


@pytest.mark.long
def test_a_component_that_overloads_its_station_is_caught():
    simulation = Simulation(queue(0.7, Exponential(1), component=HalfPace))
    with pytest.raises(UnstableError, match="'desk'"):
        simulation.run()
    finite = simulation.run(3000, warmup=100, replications=2)
    assert any("Work exceeds capacity at 'desk'" in warning for warning in finite.warnings)


@pytest.mark.long
def test_the_optimiser_plans_for_what_a_component_really_does():
    hospital = queue(1, Exponential(1), within=2, max_breach=0.2, component=HalfPace)
    plan = Optimiser(hospital, effort=0.04).run()
    assert plan.certified and plan.engine == "salabim"
    assert 0.1 < mmc_breach(1, 2 / plan.stations["desk"].speed, 1, 2) <= 0.2


def test_a_pathway_reroutes():
    class EvenGoAround(Pathway):
        def next_step(self, patient, planned):
            if patient.step.id == "start":
                return {0: "around", 1: None, 2: planned}[patient.number % 3]
            return planned

    hospital = Hospital()
    hospital.add_station("desk")
    steps = [Visit("desk", 1, id="start", next={"around": 0, "on": 1}), Delay(5, id="around")]
    hospital.add_pathway("all", gaps=10, steps=[*steps, Delay(1, id="on")], component=EvenGoAround)
    taken = run(hospital, 35).records.groupby("patient").step.apply(list)
    assert list(taken) == [[0, 1, 2], [0], [0, 2]]


def test_hooks_are_called_in_the_order_of_the_story_and_patients_carry_nothing_over():
    log = []

    class Noted(Patient):
        def setup(self):
            self.notes = []

        def on_arrival(self):
            self.notes.append(("new", hasattr(self, "badge"), self.waited))

        def on_departure(self):
            log.append((self.name(), self.notes, self.rng.random()))

    class Desk(Station):
        def on_arrival(self, patient):
            patient.badge = True
            patient.notes.append("in")

        def on_departure(self, patient):
            patient.notes.append("out")

    hospital = Hospital()
    hospital.add_station("desk.", component=Desk)
    hospital.add_pathway("all", rate=0.8, steps=[Visit("desk.", 1)], patient=Noted)
    run(hospital)
    names, notes, draws = zip(*log, strict=True)
    assert list(names) == [f"patient {n}" for n in range(len(log))]
    assert all(story == [("new", False, 0), "in", "out"] for story in notes)
    assert len(set(draws)) == len(draws) > 200


def test_a_station_may_have_a_process_of_its_own():
    class SlowsDown(Station):
        def process(self):
            yield self.hold(100)
            self.speed = 0.5

    table = run(queue(0.1, 1, component=SlowsDown)).records
    lengths = (table.ended - table.started).round(6)
    assert set(lengths[table.started < 100]) == {1} and set(lengths[table.started > 100]) == {2}


@pytest.mark.parametrize(
    ("hook", "value", "message"),
    [("duration", float("nan"), "duration.. must be a finite"), ("select", None, "select.. must")],
)
def test_a_hook_that_returns_nonsense_is_named(hook, value, message):
    broken = type("Broken", (Station,), {hook: lambda *_: value})
    with pytest.raises(ModelError, match=f"station 'desk': {message}"):
        run(queue(0.9, 1, component=broken))


def test_an_error_in_a_hook_reaches_the_user_as_itself():
    broken = type("Broken", (Station,), {"on_arrival": lambda *_: 1 / 0})
    with pytest.raises(ZeroDivisionError):
        run(queue(0.9, 1, component=broken))
