"""Where the default twin goes beyond QNA: against theory, and against simulation."""

import numpy as np
import pytest
from cases import queue
from generated import generated_hospital
from scipy import stats
from scipy.integrate import cumulative_trapezoid, trapezoid
from twin_accuracy import FIRST_UNSEEN_SEED, simulated
from whole_numbers import ED_HOURS

from caretwin_models import critical_care, treatment_centre
from toolkit import (
    Empirical,
    Exponential,
    Gamma,
    Hospital,
    Lognormal,
    ModelError,
    Normal,
    Simulation,
    Triangular,
    Twin,
    Uniform,
    Visit,
)
from toolkit.cli import main


def both(hospital, horizon, **options):
    return Twin(hospital).analyse(), Simulation(hospital).run(horizon, **options)


def test_classes_with_different_visits_make_one_mg1_queue():
    hospital = queue(0.2, 2)
    hospital.add_pathway("short", [Visit("desk", Exponential(0.5))], rate=0.8)
    wait = (0.2 * 4 + 0.8 * 0.5) / (2 * 0.2)
    assert Twin(hospital).analyse().stations["desk"].mean_wait == pytest.approx(wait)


def test_patients_who_return_to_exponential_stations_have_kellys_product_form():
    hospital = Hospital()
    for name in "ab":
        hospital.add_station(name)
    hospital.add_pathway("p", [Visit(name, Exponential(1)) for name in "abaab"], rate=0.3)
    waits = [station.mean_wait for station in Twin(hospital).analyse().stations.values()]
    assert waits == pytest.approx([9, 1.5])


@pytest.mark.parametrize("scv", [0.3, 6])
def test_the_urgent_do_not_feel_how_the_others_arrive(scv):
    hospital, visit = Hospital(), [Visit("desk", Exponential(1))]
    hospital.add_station("desk")
    hospital.add_pathway("urgent", visit, rate=0.4, priority=0)
    hospital.add_pathway("other", visit, gaps=Gamma(2, scv=scv), priority=1)
    # Random arrivals find the rest of a visit, 0.9 on average, and then only their own kind.
    wait = Twin(hospital).analyse().pathways["urgent"].mean_time - 1
    assert wait == pytest.approx(0.9 / (1 - 0.4), rel=0.01)


def lu_and_kumars_network(long_visit, priorities):
    hospital = Hospital()
    for name in "ab":
        hospital.add_station(name)
    visits = zip("abba", (0.1, long_visit) * 2, priorities, strict=True)
    steps = [Visit(name, Exponential(time), priority=rank) for name, time, rank in visits]
    hospital.add_pathway("p", steps, rate=1)
    hospital.add_norm("soon", within=40, max_breach=0.05)
    return hospital


@pytest.mark.parametrize("long_visit", [0.52, 0.6, 0.8])
def test_stations_that_starve_each_other_get_no_verdict(long_visit):
    # The two long visits never go on together, so above 0.5 each they are too much work.
    analysis = Twin(lu_and_kumars_network(long_visit, (1, 0, 1, 0))).analyse()
    assert (analysis.norms["soon"].breach_low, analysis.norms["soon"].breach_high) == (0, 1)
    assert any("starve each other, at 'a', 'b'" in text for text in analysis.warnings)
    assert all(station.mean_wait > 0 for station in analysis.stations.values())


@pytest.mark.parametrize("priorities", [(0, 0, 1, 1), (1, 0, 0, 0)])
def test_priorities_in_no_circle_of_stations_keep_their_verdict(priorities):
    analysis = Twin(lu_and_kumars_network(0.6, priorities)).analyse()
    assert analysis.norms["soon"].breach_high < 0.05


def test_fixed_patience_is_that_of_barrers_queue():
    hospital = queue(0.9, Exponential(1))
    hospital.pathways["all"].steps[0] = Visit("desk", Exponential(1), patience=4)
    stays_long = np.exp(-0.1 * 4)
    exact = 0.1 * 0.9 * stays_long / (1 - 0.9**2 * stays_long)
    assert Twin(hospital).analyse().stations["desk"].abandoned == pytest.approx(exact, rel=0.01)


def impatient(patience, rate, **station):
    hospital = Hospital()
    hospital.add_station("desk", **station)
    hospital.add_pathway("all", [Visit("desk", Exponential(1), patience=patience)], rate=rate)
    return Twin(hospital).analyse().stations["desk"]


@pytest.mark.parametrize(
    ("patience", "same"),
    [
        (Lognormal(4, scv=2.5), stats.lognorm(np.log(3.5) ** 0.5, scale=4 / 3.5**0.5)),
        (Lognormal(4, scv=1), stats.lognorm(np.log(2) ** 0.5, scale=4 / 2**0.5)),
        (Gamma(4, scv=2), stats.gamma(0.5, scale=8)),
        (Normal(2, 3), stats.truncnorm(-2 / 3, np.inf, 2, 3)),
        (Uniform(1, 5), stats.uniform(1, 4)),
        (Triangular(1, 2, 6), stats.triang(0.2, 1, 5)),
        (Triangular(1, 1, 6), stats.triang(0, 1, 5)),
        (Triangular(1, 6, 6), stats.triang(1, 1, 5)),
        (Empirical([6, 1, 1, 1]), stats.rv_discrete(values=([1, 6], [0.75, 0.25]))),
        (Empirical([6, 1], [1, 3]), stats.rv_discrete(values=([1, 6], [0.75, 0.25]))),
        (stats.weibull_min(2, scale=3), stats.weibull_min(2, scale=3)),
    ],
)
def test_any_patience_has_the_losses_of_baccelli_and_hebuterne(patience, same):
    rate, waits = 0.9, np.linspace(0, 80, 80_001)
    density = rate * np.exp(rate * cumulative_trapezoid(same.sf(waits), waits, initial=0) - waits)
    exact = trapezoid(density * same.cdf(waits), waits) / (1 + trapezoid(density, waits))
    assert impatient(patience, rate).abandoned == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(("rate", "room"), [(0.7, 7), (1.2, 3)])
def test_a_waiting_room_with_a_patience_that_never_ends_is_mm1k(rate, room):
    states = rate ** np.arange(room + 2)
    lost = impatient(1000, rate, waiting_room=room).lost
    assert lost == pytest.approx(states[-1] / states.sum(), rel=0.01)


def test_pathways_with_one_fixed_gap_bring_their_patients_together():
    hospital = Hospital()
    hospital.add_station("doctor")
    for name in "abcde":
        hospital.add_pathway(name, [Visit("doctor", 10)], gaps=60)
    hospital.add_norm("soon", within=15, max_breach=0.3)
    analysis = Twin(hospital).analyse()
    assert analysis.stations["doctor"].mean_wait == pytest.approx(20, rel=0.01)
    assert not analysis.norms["soon"].met


def test_a_roster_has_the_breach_that_uniformisation_gives():
    hospital = Hospital()
    staff = {
        "period": 24,
        "from": [0, 8, 10, 12, 14, 18, 20, 22],
        "values": [3, 5, 7, 8, 6, 7, 6, 5],
    }
    hospital.add_station("doctor", servers=staff)
    rate = {"period": 24, "from": list(range(24)), "values": ED_HOURS}
    hospital.add_pathway("all", [Visit("doctor", Exponential(0.5))], rate=rate)
    hospital.add_norm("soon", within=0.5, max_breach=0.05)
    norm = Twin(hospital).analyse().norms["soon"]
    assert norm.breach == pytest.approx(0.04817, rel=0.15)
    assert norm.verdict == "simulate" and not norm.met


def test_critical_care_where_only_electives_give_up():
    hospital = critical_care()
    hospital.graph.nodes["beds"]["servers"] = 28
    twin, run = both(hospital, 1e7, warmup=5e4)
    assert twin.stations["beds"].mean_wait == pytest.approx(
        run.stations["beds"].mean_wait.mean, rel=0.25
    )


def test_those_who_give_up_take_only_their_own_work_away():
    # Electives are a third of the patients, but bring a sixth of the work.
    twin, run = both(critical_care(), 4e6, warmup=5e4)
    simulated = run.stations["beds"].utilisation.mean
    assert twin.stations["beds"].utilisation == pytest.approx(simulated, abs=0.02)


def test_a_cycle_in_a_hospital_of_over_400_steps():
    hospital = Hospital()
    hospital.add_station("desk", servers={"period": 24, "from": [0, 12], "values": [2, 3]})
    for number in range(41):
        hospital.add_pathway(f"p{number}", [Visit("desk", Exponential(0.1))] * 10, rate=0.03)
    analysis = Twin(hospital).analyse()
    assert analysis.method == "total work"
    assert analysis.stations["desk"].utilisation == pytest.approx(41 * 0.03 / 2.5)


def test_a_cycle_where_the_covariance_equation_has_no_solution():
    hospital = lu_and_kumars_network(0.8, (1, 0, 1, 0))
    hospital.pathways["p"].rate = {"period": 24, "from": [0, 12], "values": [0.5, 1.5]}
    analysis = Twin(hospital).analyse()
    assert analysis.method == "total work"
    assert analysis.norms["soon"].rough


def test_many_beds_feel_little_of_a_long_tail():
    twin, run = both(queue(52, Lognormal(1, scv=3), servers=60), 1e5)
    assert twin.stations["desk"].mean_wait == pytest.approx(
        run.stations["desk"].mean_wait.mean, rel=0.25
    )


def test_a_station_meters_the_peak_for_the_next():
    hospital = treatment_centre()
    for name in ("treatment", "stabilisation"):
        hospital.graph.nodes[name]["servers"] = 3
    twin, run = both(hospital, "300 weeks")
    for name in ("triage", "registration"):
        assert twin.stations[name].mean_wait == pytest.approx(
            run.stations[name].mean_wait.mean, rel=0.15
        )
    unmetered = Twin(hospital, method="qna").analyse()
    ours, theirs = (
        x.stations["examination"].mean_wait - run.stations["examination"].mean_wait.mean
        for x in (twin, unmetered)
    )
    assert abs(ours) < abs(theirs) / 3


def test_a_peak_of_first_visits_comes_back_as_one_of_second_visits():
    hospital = Hospital()
    hospital.add_station("doctor", speed=7.5)
    hospital.add_station("x-ray", speed=3.5)
    steps = [Visit(name, Exponential(1)) for name in ("doctor", "x-ray", "doctor")]
    rate = {"period": 24, "from": [0, 6, 12, 18], "values": [1.2, 4.8, 3.9, 2.1]}
    hospital.add_pathway("all", steps, rate=rate)
    twin, run = both(hospital, 1e5)
    for name, station in run.stations.items():
        assert twin.stations[name].mean_wait == pytest.approx(station.mean_wait.mean, rel=0.15)


def test_it_is_closer_than_qna_on_networks_that_played_no_part_in_its_tuning():
    errors = {"refined": [], "qna": []}
    for seed in range(FIRST_UNSEEN_SEED, FIRST_UNSEEN_SEED + 6):
        hospital, waits, _ = simulated("steady", seed, 2e6)
        for method, found in errors.items():
            stations = Twin(hospital, method=method).analyse().stations
            found += [abs(stations[name].mean_wait / wait - 1) for name, wait in waits.items()]
    assert np.median(errors["refined"]) < min(0.06, np.median(errors["qna"]))


def test_only_a_whole_range_within_the_limit_is_met():
    exact, near = (
        Twin(queue(0.5, time, within=5)).analyse().norms["norm"]
        for time in (Exponential(1), Lognormal(1, scv=1))
    )
    assert exact.breach_low == exact.breach_high and exact.met
    assert near.breach < near.max_breach < near.breach_high and not near.met


def test_a_large_hospital_says_that_it_went_by_total_work():
    analysis = Twin(generated_hospital(40)).analyse()
    assert analysis.method == "total work" and "total work" in " ".join(analysis.warnings)


def test_the_method_can_be_chosen(capsys):
    assert main(["analyse", "tandem", "--method", "qna", "--json"]) == 0
    assert '"method": "qna"' in capsys.readouterr().out
    with pytest.raises(ModelError, match="did you mean 'qna'"):
        Twin(queue(0.5, 1), method="qnaa").analyse()
