"""Priorities, patience, waiting rooms, rosters, peaks and backlogs, against exact answers."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import call_centre, erlang_c, holds, queue

import toolkit
from caretwin_models import breast_clinic_rostered, stroke_unit, treatment_centre
from toolkit import (
    Exponential,
    Hospital,
    InfeasibleError,
    ModelError,
    Optimiser,
    Simulation,
    Twin,
    UnstableError,
    Visit,
)

SURE = {"confidence": 0.999}
both_engines = pytest.mark.parametrize("engine", ["compiled", "salabim"])


def cycle(period, starts, values):
    return {"period": period, "from": starts, "values": values}


def one_desk(pathways, **station):
    hospital = Hospital()
    hospital.add_station("desk", **station)
    for name, options in pathways.items():
        step = Visit("desk", options.pop("time"), patience=options.pop("patience", None))
        hospital.add_pathway(name, steps=[step], **options)
    return hospital


def birth_death(rate, servers, places, impatience=0.0):
    """With mean service 1: the chance of each number present."""
    weights = [1.0]
    for count in range(1, servers + places + 1):
        leaving = min(count, servers) + max(count - servers, 0) * impatience
        weights.append(weights[-1] * rate / leaving)
    return np.array(weights) / sum(weights)


@pytest.mark.parametrize(
    ("servers", "times", "residual"),
    [
        (1, [1, 0.5, 0.8], 0.2 * 1 / 2 + 0.4 * 0.25 / 2 + 0.5 * 0.64 / 2),
        (3, [Exponential(2)] * 3, None),
    ],
)
def test_priorities_follow_cobham(servers, times, residual):
    rates, means = [0.2, 0.4, 0.5], [getattr(time, "mean", time) for time in times]
    classes = {str(n): {"rate": rates[n], "time": times[n], "priority": n} for n in (2, 0, 1)}
    hospital = one_desk(classes, servers=servers)
    residual = residual or erlang_c(3, 2.2) * 2 / 3
    load = np.cumsum([0, *np.multiply(rates, means)]) / servers
    twin, run = Twin(hospital).analyse(), Simulation(hospital).run(**SURE)
    for n in range(3):
        exact = residual / (1 - load[n]) / (1 - load[n + 1]) + means[n]
        assert twin.pathways[str(n)].mean_time == pytest.approx(exact)
        assert holds(run.pathways[str(n)].mean_time, exact)


@pytest.mark.parametrize(
    ("rate", "servers", "room"), [(3, 4, 0), (2.5, 3, 4), (3, 3, 5), (5, 2, 3)]
)
def test_erlang_b_and_mmck(rate, servers, room):
    hospital = queue(rate, Exponential(1), servers=servers, waiting_room=room)
    hospital.add_norm("norm", max_breach=0.05)
    chances = birth_death(rate, servers, room)
    lost = chances[-1]
    exact = {
        "lost": lost,
        "utilisation": rate * (1 - lost) / servers,
        "mean_wait": chances[servers:] @ np.arange(room + 1) / (rate * (1 - lost)),
        "p_wait": chances[servers:-1].sum() / (1 - lost),
    }
    twin, run = Twin(hospital).analyse(), Simulation(hospital).run(**SURE)
    for key, value in exact.items():
        assert getattr(twin.stations["desk"], key) == pytest.approx(value)
        assert holds(getattr(run.stations["desk"], key), value)
    assert holds(run.stations["desk"].sd_wait, twin.stations["desk"].sd_wait)
    assert twin.norms["norm"].breach == pytest.approx(lost) and holds(
        run.norms["norm"].breach, lost
    )


def test_erlang_a():
    hospital = call_centre(servers=13)
    hospital.pathways["all"].steps = [Visit("desk", Exponential(3), patience=Exponential(5))]
    chances = birth_death(10, 13, 200, 3 / 5)
    abandoned, waits = chances[13:] @ np.arange(201) * 0.6 / 10, chances[13:].sum()
    assert (abandoned, waits) == pytest.approx((0.025, 0.226), abs=5e-4)  # as pyworkforce has it
    twin = Twin(hospital).analyse().stations["desk"]
    run = Simulation(hospital).run(**SURE).stations["desk"]
    assert (twin.abandoned, twin.p_wait, twin.mean_wait) == pytest.approx(
        (abandoned, waits, 5 * abandoned)
    )
    assert holds(run.abandoned, abandoned) and holds(run.p_wait, waits)
    assert holds(run.mean_wait, 5 * abandoned) and holds(run.sd_wait, twin.sd_wait)


def test_later_stations_get_only_those_who_were_not_lost_and_the_lost_are_breaches():
    hospital = queue(2, Exponential(1), waiting_room=0)
    hospital.add_station("after")
    hospital.pathways["all"].steps.append(Visit("after", 1, phase="later"))
    hospital.add_norm("norm", phases=["later"], within=1000, max_breach=0.05)
    twin, run = Twin(hospital).analyse(), Simulation(hospital).run(**SURE)
    assert twin.stations["after"].utilisation == pytest.approx(2 / 3)
    assert twin.norms["norm"].breach == pytest.approx(2 / 3)
    assert holds(run.stations["after"].utilisation, 2 / 3) and holds(
        run.norms["norm"].breach, 2 / 3
    )


def test_those_who_never_give_up_can_still_overload_a_station():
    pathways = {"stay": {"rate": 1.1, "time": 1}, "go": {"rate": 1, "time": 1, "patience": 1}}
    with pytest.raises(UnstableError, match="above 1.1 "):
        Simulation(one_desk(pathways)).run()


@pytest.mark.parametrize(
    ("beds", "published"), [(9, 0.19), (10, 0.14), (11, 0.09), (12, 0.06), (13, 0.04), (14, 0.02)]
)
def test_the_stroke_unit_gives_the_published_figures(beds, published):
    unit = stroke_unit()
    unit.graph.nodes["beds"]["servers"] = beds
    offered = (0.87 * 7.4 + 0.13 * 4.6) / 1.2 + 1.8 / 9.3 + 4.0 / 3.6 + 3.8 / 3.2
    exact = birth_death(offered, beds, 0)[-1]  # Erlang B holds for any distribution of stays
    assert round(exact, 2) == published
    assert Twin(unit).analyse().stations["beds"].lost == pytest.approx(exact)
    assert holds(Simulation(unit).run(2e6, **SURE).stations["beds"].lost, exact)


@pytest.mark.parametrize("options", [{}, {"method": "iterative", "restarts": 2}])
def test_the_stroke_unit_needs_13_beds(options):
    plan = Optimiser(stroke_unit(), **options).run()
    assert plan.certified and plan.stations["beds"].servers == 13


def test_a_lax_loss_norm_is_met_with_less_than_the_work_on_offer():
    hospital = queue(1, Exponential(1), waiting_room=20)
    hospital.add_norm("norm", max_breach=0.3)
    plan = Optimiser(hospital, effort=0.1).run()
    assert plan.certified and 0.7 < plan.cost < 0.76  # the station is always busy: 30% at 0.7


@both_engines
def test_nobody_is_seen_before_opening_and_a_visit_outlasts_its_shift(engine):
    pathways = {"early": {"gaps": 1, "time": 6}}
    hospital = one_desk(pathways, servers=cycle(24, [0, 8, 17], [0, 1, 0]))
    records = Simulation(hospital, engine=engine).run(3.5, warmup=0, records=True).records
    assert list(records.wait) == [7, 12, 29] and list(records.ended) == [14, 20, 38]


@both_engines
def test_utilisation_is_of_the_rostered_time(engine):
    hospital = one_desk({"all": {"backlog": 2, "time": 4}}, servers=cycle(15, [0, 5], [3, 1]))
    result = Simulation(hospital, engine=engine).run(15)
    assert result.stations["desk"].utilisation.mean == pytest.approx(8 / 25)


@both_engines
def test_rounding_fits_no_extra_visit_into_a_shift_and_loses_nobody(engine):
    backlog = one_desk(
        {"all": {"backlog": 240, "time": "20 min"}}, servers=cycle(24, [0, 8], [1, 0])
    )
    starts = Simulation(backlog, engine=engine).run(300, records=True).records.started
    assert list((starts // 24).value_counts()) == [24] * 10
    ward = one_desk({"all": {"gaps": "10 min", "time": "30 min"}}, servers=3, waiting_room=0)
    assert Simulation(ward, engine=engine).run(200, warmup=0).patients.lost == 0


def test_a_rate_steps_at_its_hour():
    hospital = one_desk({"all": {"rate": cycle(24, [0, 7, 8], [0.09, 0.3, 0]), "time": 0.1}})
    days = 40_000
    hours = Simulation(hospital).run(24 * days, warmup=0, records=True).records.reached % 24
    counts = np.bincount(hours.astype(int), minlength=24) / days
    assert counts == pytest.approx([0.09] * 7 + [0.3] + [0] * 16, abs=4 * math.sqrt(0.3 / days))


def closed_at_night(within, **station):
    roster = cycle(24, [0, 8, 16], [0, 1, 0])
    return queue(1, Exponential(0.2), within=within, servers=roster, **station)


def test_closed_hours_give_a_uniform_wait_in_twin_and_simulation():
    hospital = closed_at_night(12, speed=1e5)
    twin, run = Twin(hospital).analyse(), Simulation(hospital).run(**SURE)
    assert twin.stations["desk"].mean_wait == pytest.approx(16 / 24 * 8, rel=0.01)
    assert twin.norms["norm"].breach == pytest.approx(4 / 24, rel=0.01)
    assert holds(run.norms["norm"].breach, 4 / 24)
    assert run.warmup % 24 == 0 and run.horizon % (32 * 24) == 0


def test_batches_hold_whole_periods():
    spans = Simulation(closed_at_night(12)).run(24 * 50, warmup=48)._estimator.tallies.spans
    assert (spans % 24 == 0).all() and len(spans) == 32


@pytest.mark.parametrize("within", [15.5, 17, 40])
@pytest.mark.parametrize("plans", ["speed", "servers"])
@pytest.mark.long
def test_a_rostered_station_gets_a_certified_plan_with_little_to_spare(within, plans):
    hospital = closed_at_night(within, plan=plans, speed=0.25)
    plan = Optimiser(hospital, effort=0.2).run()
    node = plan.hospital.graph.nodes["desk"]
    assert plan.certified and node["servers"]["values"][::2] == [0, 0]
    if plans == "speed":
        node["speed"] *= 0.93
    else:
        node["servers"]["values"][1] -= 1
    try:
        breach = Simulation(plan.hospital).run().norms["norm"].breach
        assert breach.low > 0.05 or breach.high > 0.05 and "within the margin" in plan.warnings[0]
    except UnstableError:
        assert plan.stations["desk"].utilisation > 0.75


def test_patience_that_the_twin_cannot_follow_still_gets_a_plan():
    pathways = {
        "now or never": {"rate": 1, "time": Exponential(1), "patience": 0},
        "a while": {"rate": 1, "time": Exponential(1), "patience": 5},
    }
    hospital = one_desk(pathways, servers=2)
    hospital.add_norm("norm", max_breach=0.1)
    plan = Optimiser(hospital, effort=0.02).run()
    assert plan.certified and plan.norms["norm"].breach.mean > 0.08


def test_a_hospital_whose_visits_take_no_time_can_be_planned():
    assert Optimiser(queue(1, 0, within=1), effort=0.01).run().certified


def test_servers_are_added_to_each_open_shift():
    roster = cycle(24, [0, 8, 12, 20], [0, 3, 1, 0])
    hospital = queue(2, Exponential(1), within=16, servers=roster, plan="servers")
    plan = Optimiser(hospital, effort=0.1).run()
    closed, morning, afternoon, _ = plan.to_dict()["stations"]["desk"]["servers"]["values"]
    assert plan.certified and (closed, morning - afternoon) == (0, 2)
    assert plan.stations["desk"].hours_per_week == pytest.approx(7 * (4 * morning + 8 * afternoon))


def test_a_target_shorter_than_the_night_is_out_of_reach():
    with pytest.raises(InfeasibleError, match="'desk'.*while it is closed"):
        Optimiser(closed_at_night(10)).run()


@pytest.mark.parametrize("build", [breast_clinic_rostered, treatment_centre])
@pytest.mark.long
def test_ready_made_models_with_cycles_can_be_planned(build, tmp_path):
    plan = Optimiser(build(), effort=0.03).run()
    toolkit.report(plan, tmp_path / "plan.html")
    toolkit.save(plan.hospital, tmp_path / "plan.toml")
    assert plan.certified and not any(
        norm.verdict == "no"
        for norm in Simulation(toolkit.load(tmp_path / "plan.toml")).run(2e5).norms.values()
    )


def test_a_backlog_is_cleared_in_a_busy_periods_time():
    hospital = one_desk({"all": {"rate": 0.5, "time": Exponential(1), "backlog": 100}})
    result = Simulation(hospital).run(600, replications=300, **SURE)
    assert result.warmup == 0 and holds(result.cleared["desk"].time, 100 / (1 - 0.5))
    assert result.queue[0].waiting["desk"].mean == 99
    assert holds(result.queue[20].waiting["desk"], 99 - 0.5 * 60)
    assert "cleared at" in toolkit.plot_queue(result).get_legend().get_texts()[0].get_text()
    plt.close("all")
    early = Simulation(hospital).run(200).cleared["desk"]
    assert early.time is None and 0 < early.share.mean < 1
    assert "without the backlog" in Simulation(hospital).run().warnings[0]


def test_patients_still_waiting_past_their_target_are_breaches():
    hospital = one_desk({"all": {"backlog": 10, "time": 1}})
    hospital.add_norm("norm", within=3, max_breach=0.05)
    result = Simulation(hospital).run(5, replications=1)
    assert vars(result.patients) == {"arrivals": 10, "finished": 5, "lost": 0, "present": 5}
    assert result.norms["norm"].breach.mean == 0.7


@pytest.mark.parametrize(
    ("station", "pathway", "message"),
    [
        (
            {"servers": cycle(24, [0, 17, 8], [0, 1, 0])},
            {},
            "'desk': servers: from is out of order",
        ),
        ({"servers": cycle(24, [0, 8], [0, 1, 0])}, {}, "'desk': servers: .*equally long"),
        ({"servers": cycle(24, [0, 8], [0, 0])}, {}, "'desk': servers: .*never open"),
        ({"servers": cycle(24, [0, 24], [1, 0])}, {}, "not within the period"),
        ({"servers": cycle(24, [0], [1.5])}, {}, "entry 1 of values must be a whole number"),
        ({"servers": {"period": 24, "form": [0]}}, {}, "did you mean 'from'"),
        ({"waiting_room": -1}, {}, "'desk': waiting_room must be a whole number from 0"),
        ({}, {"patience": -1}, "'all', step 1: patience must be 0 or more"),
        ({}, {"rate": cycle(24, [0], [-1])}, "'all': rate: entry 1 of values must be 0 or more"),
        ({}, {"backlog": 10**9}, "'all': backlog must be a whole number from 0 to 1,000,000"),
        ({}, {"priority": "high"}, "'all': priority must be a whole number"),
    ],
)
def test_bad_input_names_the_place_and_the_cause(station, pathway, message):
    with pytest.raises(ModelError, match=message):
        one_desk({"all": {"rate": 1, "time": 0.1, **pathway}}, **station)


def test_within_is_needed_where_nobody_can_be_lost():
    hospital = queue(0.5, 1)
    hospital.add_norm("norm", max_breach=0.05)
    with pytest.raises(ModelError, match="norm 'norm': within is missing"):
        Twin(hospital).analyse()
