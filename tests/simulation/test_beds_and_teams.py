"""Each rule against an exact answer. `test_engines` holds salabim to the same times."""

import pytest
from cases import holds, mmc_breach, queue
from chains import long_run
from scipy import stats

import toolkit
from toolkit import (
    Delay,
    Empirical,
    Exponential,
    Hospital,
    ModelError,
    Simulation,
    Twin,
    UnstableError,
    Visit,
)

both_engines = pytest.mark.parametrize("engine", ["compiled", "salabim"])
ONE = Exponential(1)


def run(hospital, horizon=2e5):
    return Simulation(hospital).run(horizon, warmup=1000, confidence=0.999)


def records(hospital, horizon, engine):
    return Simulation(hospital, engine=engine).run(horizon, warmup=0, records=True).records


def build(stations, **pathways):
    hospital = Hospital()
    for name, options in stations.items():
        hospital.add_station(name, **options)
    for name, (arrivals, *steps) in pathways.items():
        hospital.add_pathway(
            name, steps, **arrivals if isinstance(arrivals, dict) else {"rate": arrivals}
        )
    return hospital


@pytest.mark.parametrize("room", [0, 2])
def test_blocking(room):
    def moves(working, blocked, second):
        yield 1.5 * (working + blocked < 2), (working + 1, blocked, second)
        fits = second < 1 + room
        yield working, (working - 1, blocked + (not fits), second + fits)
        yield 1.25 * (second > 0), (working, max(blocked - 1, 0), second - (not blocked))

    mean = long_run((0, 0, 0), moves)
    stations = {
        "a": {"servers": 2, "waiting_room": 0, "blocking": True},
        "b": {"waiting_room": room},
    }
    first, second = run(
        build(stations, p=(1.5, Visit("a", ONE), Visit("b", Exponential(0.8))))
    ).stations.values()
    lost = mean(lambda w, b, _: w + b == 2)
    assert holds(first.lost, lost) and second.lost.mean == 0
    assert holds(first.blocked, mean(lambda w, b, _: b))
    assert holds(first.occupancy.mean, mean(lambda w, b, _: w + b))
    assert holds(second.mean_wait, mean(lambda w, b, n: b + max(n - 1, 0)) / (1.5 * (1 - lost)))


def test_turnover_is_erlang_b_on_the_stay_and_the_cleaning():
    ward = queue(0.4, Exponential(44), speed=2, servers=10, waiting_room=0, turnover=Exponential(2))
    twin, beds = Twin(ward).analyse(), run(ward, 2e6).stations["desk"]
    assert twin.stations["desk"].lost == pytest.approx(0.196, abs=5e-4)
    assert twin.pathways["all"].mean_time == 22 and holds(beds.lost, twin.stations["desk"].lost)
    assert holds(beds.occupancy.mean, 9.6 * (1 - twin.stations["desk"].lost))


def test_a_kept_server_is_taken_until_its_release():
    steps = Visit("bed", 0.5, keep=True), Visit("nurse", ONE), Delay(1.5, release=["bed"]), Delay(9)
    stations = {"bed": {"servers": 3, "waiting_room": 0}, "nurse": {"servers": "unlimited"}}
    hospital = build(stations, p=(1, *steps))
    lost = 4.5 / (1 + 3 + 4.5 + 4.5)  # Erlang B at a load of 3
    result = run(hospital)
    assert holds(result.stations["bed"].lost, lost)
    assert holds(result.stations["nurse"].occupancy.mean, 1 - lost)
    assert Twin(hospital).analyse().stations["bed"].lost == pytest.approx(lost)


def test_a_team_is_taken_all_at_once_or_not_at_all():
    """A loss network, which has product form (Kelly 1991)."""
    lossy = {"waiting_room": 0}
    hospital = build(
        {"theatre": {"servers": 2, **lossy}, "nurse": {"servers": 3, **lossy}},
        surgery=(0.5, Visit("theatre", ONE, also={"nurse": 2})),
        dressing=(1, Visit("nurse", ONE)),
    )
    weights = {(0, 0): 1, (0, 1): 1, (0, 2): 1 / 2, (0, 3): 1 / 6, (1, 0): 1 / 2, (1, 1): 1 / 2}
    total, result = sum(weights.values()), run(hospital).stations
    assert holds(result["theatre"].lost, 1 - 2 / total)
    assert holds(result["nurse"].lost, (1 / 6 + 1 / 2) / total)
    assert holds(
        result["nurse"].load, sum((2 * a + b) * w for (a, b), w in weights.items()) / total
    )


def test_alternatives_that_have_no_visits_of_their_own_make_one_pool():
    hospital = build({"a": {"servers": 2}, "b": {}}, p=(2.2, Visit("a", ONE, alternatives=["b"])))
    hospital.add_norm("norm", within=1, max_breach=0.1)
    exact = mmc_breach(2.2, 1, 3, 1)
    assert holds(run(hospital).norms["norm"].breach, exact)
    assert Twin(hospital).analyse().norms["norm"].breach == pytest.approx(exact)


def test_overflow_goes_to_the_first_choice_that_is_free():
    stations = {"a": {"waiting_room": 0}, "b": {}, "c": {}}
    result = run(build(stations, p=(1, Visit("a", ONE, alternatives=["c", "b"])))).stations
    for name, carried in (
        ("a", 1 - 1 / 2),
        ("c", 1 / 2 - 1 / 5),
        ("b", 1 / 5 - 1 / 16),
    ):  # Erlang B
        assert holds(result[name].utilisation, carried)


def test_reserved_beds():
    mean = long_run((0,), lambda n: [((n < 5) + 2 * (n < 3), (n + 1,)), (n, (n - 1,))])
    reserved = {"servers": 2, "patients": ["emergency"]}
    stations = {"ward": {"servers": 5, "waiting_room": 0, "reserved": reserved}}
    hospital = build(stations, emergency=(1, Visit("ward", ONE)), elective=(2, Visit("ward", ONE)))
    for name in hospital.pathways:
        hospital.add_norm(name, patients=[name], max_breach=0.5)
    twin, result = Twin(hospital).analyse(), run(hospital)
    for name, exact in (
        ("emergency", mean(lambda n: n == 5)),
        ("elective", mean(lambda n: n >= 3)),
    ):
        assert holds(result.norms[name].breach, exact)
        assert twin.norms[name].breach == pytest.approx(exact)


def test_pre_emption_with_a_visits_own_priority():
    hospital = build(
        {"desk": {"preemptive": True}},
        urgent=({"rate": 0.3, "priority": 5}, Visit("desk", 1, priority=-1)),
        routine=(0.2, Visit("desk", Exponential(2))),
    )
    # Pre-emptive resume, as in Kleinrock's Queueing Systems, volume 2.
    exact = {"urgent": 1 + 0.15 / 0.7, "routine": 2 / 0.7 + (0.15 + 0.8) / (0.7 * 0.3)}
    twin, result = Twin(hospital).analyse(), run(hospital, 1e6)
    for name, time in exact.items():
        assert holds(result.pathways[name].mean_time, time)
        assert twin.pathways[name].mean_time == pytest.approx(time)
    assert holds(
        result.stations["desk"].mean_wait, 0.6 * exact["urgent"] + 0.4 * exact["routine"] - 1.4
    )


@both_engines
def test_the_latest_of_the_least_urgent_is_interrupted(engine):
    once = {
        name: {"appointments": {"period": 99, "at": [at]}, "priority": priority}
        for name, at, priority in (("early", 0, 1), ("late", 1, 1), ("urgent", 2, 0))
    }
    pathways = {name: (arrivals, Visit("desk", 5)) for name, arrivals in once.items()}
    table = records(build({"desk": {"servers": 2, "preemptive": True}}, **pathways), 9, engine)
    assert list(table.ended) == [5, 9, 7] and list(table.wait) == [0, 3, 0]


def test_breakdowns():
    def moves(present, is_up):
        yield 0.5 * (present < 150), (present + 1, is_up)
        yield is_up * (present > 0), (present - 1, is_up)
        yield 0.1 if is_up else 0.5, (present, not is_up)

    exact = long_run((0, True), moves)(lambda present, _: present) / 0.5
    hospital = queue(0.5, ONE, breakdowns={"every": Exponential(10), "lasts": Exponential(2)})
    result = run(hospital, 1e6)
    assert holds(result.pathways["all"].mean_time, exact)
    assert holds(result.stations["desk"].mean_wait, exact - 1)
    assert Twin(hospital).analyse().pathways["all"].mean_time == pytest.approx(exact)


@pytest.mark.parametrize("batch", [3, Empirical([1, 5], weights=[3, 1]), stats.poisson(2)])
def test_batches(batch):
    mean, second = {int: (3, 9), Empirical: (2, 7)}.get(type(batch), (2, 6))
    hospital = build({"desk": {}}, p=({"rate": 0.2, "batch": batch}, Visit("desk", ONE)))
    exact = (1 + second / mean) / (2 * (1 - 0.2 * mean)) - 1  # M^X/M/1
    assert holds(run(hospital).stations["desk"].mean_wait, exact)
    assert Twin(hospital).analyse().stations["desk"].mean_wait == pytest.approx(exact)


@pytest.mark.parametrize(
    "arrivals",
    [
        {"gaps": 6, "batch": 5},
        {"appointments": {"period": "1 day", "at": ["06:00", "18:00"], "patients": 5}},
    ],
)
def test_five_at_once(arrivals):
    hospital = build({"desk": {}}, p=(arrivals, Visit("desk", 1)))
    hospital.add_norm("norm", within=1.5, max_breach=0.3)
    result = Simulation(hospital).run(2400, warmup=24)
    assert (result.stations["desk"].mean_wait.mean, result.norms["norm"].breach.mean) == (2, 0.6)
    assert Twin(hospital).analyse().stations["desk"].mean_wait == pytest.approx(2)


def test_patients_begin_where_start_says():
    steps = Visit("a", ONE, id="a"), Visit("b", ONE, id="b")
    hospital = build(
        {"a": {}, "b": {}}, p=({"rate": "12 per day", "start": {"a": 0.7, "b": 0.3}}, *steps)
    )
    exact = 0.7 / 0.65 + 1 / 0.5  # Jackson
    assert holds(run(hospital).pathways["p"].mean_time, exact)
    assert Twin(hospital).analyse().pathways["p"].mean_time == pytest.approx(exact)


def test_nobody_waits_for_unlimited_servers_however_many_it_takes():
    rate = {"period": 1000, "from": [0, 1], "values": [5000, 0]}
    result = Simulation(queue(rate, 2, servers="unlimited")).run(3000, warmup=0, replications=1)
    assert result.stations["desk"].mean_wait.mean == 0
    assert result.stations["desk"].occupancy.mean.mean == pytest.approx(10, rel=0.03)


def crossing(**options):
    """Two patients, each of whom needs the bed that the other has."""
    once = {"appointments": {"period": 99, "at": [0]}}
    keep, station = options.pop("keep", False), {"blocking": True, **options}
    ways = {
        a: (once, Visit(a, time, keep=keep), Visit(b, 1))
        for a, b, time in (("a", "b", 1), ("b", "a", 2))
    }
    return build({"a": station, "b": station}, **ways)


@both_engines
def test_blocked_patients_exchange_places(engine):
    table = records(crossing(), 9, engine)
    assert list(table.started) == [0, 2, 0, 2] and list(table.released) == [2, 3, 2, 3]
    at_night = crossing(servers={"period": 24, "from": [0, 1.5], "values": [1, 0]})
    assert list(records(at_night, 9, engine).started) == [0, 24, 0, 24]


@both_engines
@pytest.mark.parametrize("options", [{"keep": True}, {"turnover": 1}])
def test_a_deadlock_names_its_circle_at_once(engine, options):
    with pytest.raises(UnstableError, match="deadlock at time 2: .*'a' wait for 'b'.* for 'a'"):
        records(crossing(**options), 9, engine)


OVERLOADED = {
    # Each has a load of 0.8, but two such stations with blocking pass only 2/3 (Hunt 1956).
    "blocking": lambda: build(
        {"a": {"blocking": True}, "b": {}}, p=(0.8, Visit("a", ONE), Visit("b", ONE))
    ),
    # Each has a load of 0.8, but no two of these visits can take place together.
    "teams": lambda: build(
        {name: {} for name in "abc"},
        **{a: (0.4, Visit(a, ONE, also=[b])) for a, b in ("ab", "bc", "ca")},
    ),
}


@pytest.mark.parametrize("name", OVERLOADED)
def test_an_overload_that_no_load_shows_gets_no_steady_state_figure(name):
    hospital = OVERLOADED[name]()
    hospital.add_norm("norm", within=1e9, max_breach=0.1)
    for attempt in (
        Simulation(hospital).run,
        lambda: Simulation(hospital).run(300),
        toolkit.Optimiser(hospital).check,
    ):
        with pytest.raises(UnstableError, match="station '.' is unstable.*grew without end"):
            attempt()
    finite = Simulation(hospital).run(300, warmup=10)
    assert any("Work exceeds capacity" in warning for warning in finite.warnings)
    from_empty = Simulation(hospital).run(1e5, warmup=0)
    assert "Work exceeds capacity" in from_empty.warnings[0]


def test_a_ward_that_turns_patients_away_is_stable_whatever_it_blocks_on():
    stations = {"a": {"servers": 9, "blocking": True, "waiting_room": 0}, "b": {}}
    hospital = build(stations, p=(4, Visit("a", 0.1), Visit("b", ONE)))
    assert run(hospital).stations["a"].lost.mean == pytest.approx(0.75, abs=0.01)
    assert Twin(hospital).analyse().stations["a"].lost == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize(
    ("station", "pathway", "steps", "message"),
    [
        (
            {},
            {},
            [Visit("a", 1), Delay(1, release=["a"])],
            "step 2: release names 'a', but .* not keep",
        ),
        ({}, {}, [Visit("a", 1, keep=True), *[Delay(1, release="a")] * 2], "step 3: release"),
        ({}, {}, [Visit("a", 1, keep=True, release=["a"])], "both keeps and releases 'a'"),
        ({}, {}, [Visit("b", 1, also={"a": 2})], "step 1: also needs 2 of station 'a', .* only 1"),
        ({}, {}, [Visit("a", 1, also=["a"])], "also is for other stations"),
        ({}, {}, [Visit("a", 1, also=["c"])], "also: unknown station 'c'"),
        ({}, {}, [Visit("a", 1, alternatives=["a"])], "'a' cannot be its own alternative"),
        ({}, {}, [Visit("a", 1, also="b", alternatives="b")], "both in also and an alternative"),
        ({}, {}, [Visit("a", 1, keep="yes")], "keep must be true or false"),
        ({"reserved": {"servers": 2, "patients": "p"}}, {}, [], "2 servers are reserved, but .* 1"),
        (
            {"reserved": {"servers": 1, "patients": "q"}},
            {},
            [],
            "reserved: unknown pathway or group",
        ),
        ({"servers": "unlimited", "waiting_room": 0}, {}, [], "waiting_room has no meaning with"),
        ({"servers": "many"}, {}, [], 'a whole number or "unlimited"'),
        ({"breakdowns": {"every": 5}}, {}, [], "lasts is missing"),
        ({"breakdowns": {"every": 1e-9, "lasts": 1e-9}}, {}, [], "breakdowns for each patient"),
        ({}, {"batch": Exponential(2)}, [], "batch must be a whole number, or a distribution of"),
        ({}, {"batch": Empirical([1, 1.5])}, [], "batch: value 2 must be a whole number"),
        ({}, {"batch": Empirical([1, 2], [1])}, [], "weights must be a list of 2"),
        ({}, {"appointments": {"period": 1, "at": [0]}}, [], "give either rate or gaps"),
        ({}, {"start": {"x": 0.5}}, [Visit("a", 1, id="x")], "start add up to 0.5"),
        ({}, {"rate": "3 days"}, [], "rate must be a number, or text such as '3 per day'"),
    ],
)
def test_bad_input_names_the_place_and_the_cause(station, pathway, steps, message):
    with pytest.raises(ModelError, match=message):
        arrivals = {"rate": 0.1, **pathway}
        Twin(build({"a": station, "b": {}}, p=(arrivals, *(steps or [Visit("a", 1)])))).analyse()
