"""Where patients go who are turned away or whose patience runs out."""

import numpy as np
import pytest
from cases import holds
from scipy import stats

from toolkit import (
    By,
    Delay,
    Exponential,
    Hospital,
    ModelError,
    Parallel,
    Pathway,
    Simulation,
    Station,
    UnstableError,
    Visit,
    event_log,
)
from toolkit.model.hospital import snapshot
from toolkit.simulation.demand.itineraries import Demand
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.ledger import Ledger

ENGINES = ["compiled", "salabim"]
FIRST_IN_LINE = {"patients": 1, "waited": 1}


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def stories(hospital, engine="salabim", horizon=100):
    """By patient: each step's station, how it ended, and when it was reached and ended."""
    records = (
        Simulation(hospital, engine=engine)
        .run(horizon, warmup=0, replications=1, records=True)
        .records
    )
    columns = records.round(6)[["station", "outcome", "reached", "ended"]]
    return [list(map(tuple, rows.to_numpy())) for _, rows in columns.groupby(records.patient)]


def cascade(units, beds=2):
    """Each unit sends those for whom it has no room to the next, and the last to unlimited beds."""
    hospital = Hospital(time_unit="day")
    steps = []
    for n in range(units):
        hospital.add_station(f"unit {n}", servers=beds, waiting_room=0)
        ways = {"id": str(n), "otherwise": str(n + 1), "next": {"home": 1}}
        steps.append(Visit(f"unit {n}", Exponential(2), phase="unit", **ways))
    hospital.add_station("elsewhere", servers="unlimited")
    steps += [Visit("elsewhere", Exponential(2), id=str(units)), Delay(1, id="home")]
    hospital.add_pathway("all", steps, rate=2)
    hospital.add_norm("at once", within=0.01, max_breach=0.05)
    return hospital


def test_a_chain_of_full_units_overflows_by_erlang_b():
    result = Simulation(cascade(4)).run(100_000, confidence=0.999)
    reaching = [erlang_b(2 * n, 4) for n in range(5)]
    for n in range(4):
        assert holds(result.stations[f"unit {n}"].lost, reaching[n + 1] / reaching[n])
    assert holds(result.stations["elsewhere"].occupancy.mean, 4 * reaching[4])
    assert holds(result.pathways["all"].mean_time, 3)
    assert result.patients.lost == 0 and result.norms["at once"].breach.mean == 0
    assert result.engine == "compiled" and not result.warnings
    assert "go another way" in str(result)


def test_those_who_give_up_are_those_of_mm1_with_abandonment():
    """The number present is a birth and death process, and who waits gives up at rate 1/2."""
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_station("phone", servers="unlimited")
    desk = Visit("desk", Exponential(1), patience=Exponential(2), otherwise="call", next={})
    hospital.add_pathway("all", [desk, Visit("phone", 3, id="call")], rate=1.2)
    hospital.add_norm("wait", max_mean=1)
    shares = np.cumprod([1, *(1.2 / (1 + n / 2) for n in range(60))])
    queue = shares[1:] @ np.arange(60) / shares.sum()
    result = Simulation(hospital).run(200_000, confidence=0.999)
    assert holds(result.stations["desk"].abandoned, queue / 2 / 1.2)
    assert holds(result.stations["phone"].occupancy.mean, 3 * queue / 2)
    assert holds(result.norms["wait"].mean, queue / 1.2)


def test_a_way_back_gives_the_wait_of_the_retrial_queue():
    """M/M/1 with exponential retrials: ρ (1/μ + 1/ν) / (1 - ρ) until the visit starts."""
    hospital = Hospital()
    hospital.add_station("line", waiting_room=0)
    call = Visit("line", Exponential(1), id="call", otherwise="later", next={})
    later = Delay(Exponential(2), id="later", next={"call": 1})
    hospital.add_pathway("all", [call, later], rate=0.4)
    result = Simulation(hospital, engine="compiled").run(20_000, warmup=200, confidence=0.999)
    assert holds(result.pathways["all"].mean_time, 1 + 0.4 * 3 / 0.6)
    assert result.patients.lost == 0
    assert any(warning.startswith("Ways back to a visit") for warning in result.warnings)


def test_itineraries_grow_only_as_the_steps_do():
    hospital = Hospital()
    hospital.add_station("desk", waiting_room=0)
    steps = []
    for n in range(30):
        onward = {"next": {f"usual {n + 1}": 1}}
        steps.append(Visit("desk", 0.01, id=f"usual {n}", otherwise=f"other {n}", **onward))
        steps.append(Delay(1, id=f"other {n}", **onward))
    hospital.add_pathway("all", [*steps, Delay(1, id="usual 30")], rate=1)
    ledger = Ledger()
    Demand(snapshot(hospital), Seed(0), 100).draw(ledger, 1000)
    assert set(ledger.patients["count"][: ledger.patient_count]) == {61}


def test_a_step_after_the_ways_meet_has_the_same_work_at_any_capacity():
    def work(beds):
        hospital = Hospital()
        hospital.add_station("unit", servers=beds, waiting_room=0)
        steps = [Visit("unit", 3, otherwise="after"), Delay(1), Delay(Exponential(1), id="after")]
        hospital.add_pathway("all", steps, rate=1)
        records = Simulation(hospital).run(200, warmup=0, replications=1, records=True).records
        return records.query("step == 2").work.tolist()

    assert work(1) == work(5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_long_wait_escalates_and_counts(engine):
    """The routine patient gives up at 5, and then goes before an urgent one who came at 4."""
    hospital = Hospital()
    hospital.add_station("doctor")
    hospital.add_pathway("long", [Visit("doctor", 6)], backlog=1)
    routine = Visit("doctor", 1, patience=5, otherwise="overdue", next={}, phase="first")
    overdue = Visit("doctor", 1, id="overdue", priority=-1, phase="second")
    hospital.add_pathway("routine", [routine, overdue], backlog=1, priority=1)
    hospital.add_pathway("urgent", [Delay(4), Visit("doctor", 1)], backlog=1)
    about = {"patients": ["routine"], "max_breach": 0.1}
    hospital.add_norm("wait", within=7, **about)
    hospital.add_norm("first wait", phases=["first"], within=7, **about)
    hospital.add_norm("stay", measure="stay", within=7, **about)
    for phase in ("first", "second"):
        hospital.add_norm(phase, phases=[phase], measure="elapsed", within=7, **about)
    hospital.add_norm("list", measure="list", within=5.2, at=5.5, **about)
    result = Simulation(hospital, engine=engine).run(20, warmup=0, replications=1)
    figures = {name: (x.mean.mean, x.breach.mean) for name, x in result.norms.items()}
    expected = {"wait": (6, 0), "first wait": (5, 0), "stay": (7, 1), "list": (5.5, 1)}
    expected |= {"first": (5, 0), "second": (2, 0)}
    for name, figure in expected.items():
        assert figures[name] == pytest.approx(figure), name
    assert result.stations["doctor"].abandoned.mean == 1 / 4
    assert (result.patients.finished, result.patients.lost) == (3, 0)


@pytest.mark.parametrize("engine", ENGINES)
def test_only_who_has_no_way_left_is_lost(engine):
    hospital = Hospital()
    hospital.add_station("first", waiting_room=0)
    hospital.add_station("second", waiting_room=0)
    first = Visit("first", 5, otherwise="second", next={}, phase="first")
    hospital.add_pathway("all", [first, Visit("second", 5, id="second")], backlog=4)
    hospital.add_norm("seen", max_breach=0.1)
    hospital.add_norm("first", phases=["first"], within=1, max_breach=0.1)
    result = Simulation(hospital, engine=engine).run(20, warmup=0, replications=1, records=True)
    assert (result.norms["seen"].breach.mean, result.norms["first"].breach.mean) == (0.5, 0)
    log = event_log(result)
    assert log.query("status == 'lost'").groupby("station").otherwise.count().tolist() == [3, 0]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("keeps", [True, False])
def test_a_held_server_stays_held_on_the_other_way(engine, keeps):
    """A blocked cubicle is given up when the next visit starts, and a kept one at the end."""
    hospital = Hospital()
    hospital.add_station("cubicle", blocking=not keeps)
    hospital.add_station("unit")
    hospital.add_station("ward")
    hospital.add_pathway("there", [Visit("unit", 50)], backlog=FIRST_IN_LINE)
    steps = [
        Visit("cubicle", 1, keep=keeps, phase="early"),
        Visit("unit", 1, patience=2, otherwise="phone", next={}, phase="early"),
        Delay(1, id="phone"),
        Visit("ward", 3),
    ]
    hospital.add_pathway("all", steps, backlog=2)
    hospital.add_norm("stay", phases=["early"], measure="stay", max_mean=20)
    result = Simulation(hospital, engine=engine).run(100, warmup=0, replications=1)
    assert result.norms["stay"].mean.mean == pytest.approx((7 + 14 if keeps else 4 + 8) / 2)
    _, first, second = stories(hospital, engine)
    assert first[1] == ("unit", "gave up", 1, 3) and first[3] == ("ward", "done", 4, 7)
    assert second[0] == ("cubicle", "done", 0, 8 if keeps else 5)


@pytest.mark.parametrize("engine", ENGINES)
def test_servers_held_on_other_ways_can_deadlock(engine):
    hospital = Hospital()
    hospital.add_station("full", waiting_room=0)
    hospital.add_pathway("there", [Visit("full", 50)], backlog=FIRST_IN_LINE)
    for name in "ab":
        hospital.add_station(name)
    for own, other in ("ab", "ba"):
        missed = Visit("full", 1, otherwise="other", next={}, release=[own])
        steps = [Visit(own, 1, keep=True), missed, Visit(other, 1, id="other")]
        hospital.add_pathway(own, steps, backlog=1)
    with pytest.raises(UnstableError, match="deadlock"):
        stories(hospital, engine)


def test_the_other_way_may_be_a_parallel_step_and_depend_on_attributes():
    hospital = Hospital()
    for name in ("scan", "lab"):
        hospital.add_station(name, servers=9)
    hospital.add_station("closed")
    hospital.add_pathway("there", [Visit("closed", 1000)], backlog=FIRST_IN_LINE)
    patience = By("kind", frail=1, fit=2)
    both = Parallel(Visit("scan", By("kind", frail=3, fit=1)), Visit("lab", 2), id="tests")
    steps = [Visit("closed", 1, patience=patience, otherwise="tests", next={}), both]
    hospital.add_pathway("all", steps, backlog=8, attributes={"kind": {"frail": 0.5, "fit": 0.5}})
    result = Simulation(hospital).run(10, warmup=0, replications=1)
    assert result.pathways["all"].mean_time.mean == pytest.approx(4)


def test_a_patient_whom_a_hook_has_give_up_still_leaves():
    class Dismissive(Station):
        def on_arrival(self, patient):
            if patient.number == 1:
                patient.give_up()

    class Watchful(Pathway):
        def next_step(self, patient, planned):
            assert patient.number == 0 or patient.step.id == "other"
            return planned

    hospital = Hospital()
    hospital.add_station("desk", waiting_room=0, component=Dismissive)
    steps = [Visit("desk", 5, otherwise="other", next={}), Delay(1, id="other")]
    hospital.add_pathway("all", steps, backlog=3, component=Watchful)
    outcomes = [[step[1] for step in story] for story in stories(hospital)]
    assert outcomes == [["done"], ["gave up"], ["lost", "done"]]


def one_visit_and(*more, station=None, **visit):
    hospital = Hospital()
    hospital.add_station("desk", **station or {})
    hospital.add_pathway("all", [Visit("desk", 5, id="visit", next={}, **visit), *more], backlog=2)
    return hospital


def test_an_otherwise_that_nobody_can_take_is_refused():
    with pytest.raises(ModelError, match="step 1.*otherwise is never taken.*'desk' a waiting_room"):
        snapshot(one_visit_and(Delay(1, id="other"), otherwise="other"))


@pytest.mark.parametrize(
    "options",
    [
        {"otherwise": "visit", "station": {"waiting_room": 0}},
        {"otherwise": "visit", "patience": 0},
        {"otherwise": "back", "station": {"waiting_room": 3}, "patience": 1},
    ],
)
def test_a_way_back_that_takes_no_time_is_refused(options):
    back = [Delay(0, id="back", next={"visit": 1})] if options["otherwise"] == "back" else []
    with pytest.raises(ModelError, match="step 1.*without any time passing"):
        snapshot(one_visit_and(*back, **options))


def test_a_way_back_that_turns_out_to_take_no_time_stops_the_run():
    back = Delay(lambda patient: 0, id="back", next={"visit": 1})
    with pytest.raises(ModelError, match="step 1.*patient 1 back without any time passing"):
        stories(one_visit_and(back, otherwise="back", station={"waiting_room": 0}))


def test_a_blocked_patient_who_cannot_be_turned_away_is_pointed_out():
    hospital = Hospital()
    hospital.add_station("cubicle", blocking=True)
    hospital.add_station("unit", waiting_room=0)
    steps = [Visit("cubicle", 1), Visit("unit", 1, otherwise="home"), Delay(1, id="home")]
    hospital.add_pathway("all", steps, rate=0.1)
    assert any("give the visit patience = 0" in w for w in snapshot(hospital).warnings)
