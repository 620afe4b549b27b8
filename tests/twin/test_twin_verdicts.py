"""The twin says "met" only when it is so: on the kinds of model where moments mislead."""

import math

import pytest
from cases import queue
from twin_ranges import FIRST_UNSEEN_FAMILY, simulated, tally

from toolkit import Delay, Empirical, Exponential, Gamma, Hospital, Simulation, Twin, Visit
from toolkit.model.hospital import snapshot


def in_a_row(steps, servers, norm, **arrivals):
    hospital = Hospital()
    for name, count in servers.items():
        hospital.add_station(name, servers=count)
    hospital.add_pathway("p", steps, **arrivals)
    hospital.add_norm("norm", **norm)
    return hospital


def open_daily(hours, servers=1):
    return {"period": 24, "from": [9, 9 + hours], "values": [servers, 0]}


def after_many_servers(chairs=20):
    steps = [Visit("chairs", 12), Visit("room", 1.5)]
    return in_a_row(steps, {"chairs": chairs, "room": 2}, {"within": 1, "max_breach": 0.1}, rate=1)


def batches():
    norm = {"within": 1, "max_breach": 0.05}
    return in_a_row([Visit("chairs", 11)], {"chairs": 20}, norm, rate=0.25, batch=4)


def booked():
    stay = Visit("beds", Empirical([5, 57], [0.9, 0.1]))
    appointments = {"period": 24, "at": [8, 12], "patients": 12}
    norm = {"within": 0.75, "max_breach": 0.1}
    return in_a_row([stay], {"beds": 20}, norm, appointments=appointments)


def slow_branch():
    steps = [Visit("clinic", Exponential(0.5), next={"lab": 0.08}), Delay("3 weeks", id="lab")]
    norm = {"measure": "elapsed", "within": "20 days", "max_breach": 0.06}
    return in_a_row(steps, {"clinic": 3}, norm, rate=2)


def short_opening():
    norm = {"within": "2 weeks", "max_breach": 0.02}
    return in_a_row([Visit("list", 0.5)], {"list": open_daily(0.5)}, norm, rate=0.9 / 24)


def batch_after_a_fixed_delay():
    norm = {"within": 2.5, "max_breach": 0.05}  # between the waits of the third and fourth pair
    return in_a_row([Delay(48), Visit("desk", 1)], {"desk": 2}, norm, rate=0.05, batch=8)


def booked_ward_then_one_desk():
    steps = [Visit("beds", 5), Visit("desk", 0.25)]
    appointments = {"period": 24, "at": [8], "patients": 12}
    norm = {"within": 1.4, "max_breach": 0.2}
    return in_a_row(steps, {"beds": 20, "desk": 1}, norm, appointments=appointments)


def batches_among_single_patients(servers=1):
    norm = {"patients": ["p"], "within": 1, "max_breach": 0.1}
    hospital = in_a_row([Visit("desk", 0.2)], {"desk": servers}, norm, rate=0.01, batch=10)
    hospital.add_pathway("single", [Visit("desk", 0.2)], rate=1.5)
    return hospital


def batches_among_single_patients_on_a_roster():
    return batches_among_single_patients({"period": 24, "from": [0, 20], "values": [1, 2]})


def bursts_at_many_servers():
    norm = {"within": 1, "max_breach": 0.02}
    return in_a_row([Visit("beds", 20)], {"beds": 35}, norm, gaps=Gamma(1, scv=5))


def long_visits_in_a_short_opening():
    norm = {"within": 48, "max_breach": 0.1}
    return in_a_row([Visit("room", 4.9)], {"room": open_daily(4, 8)}, norm, rate=0.035, batch=7)


@pytest.mark.parametrize(
    "model",
    [
        after_many_servers,
        batches,
        booked,
        slow_branch,
        short_opening,
        batch_after_a_fixed_delay,
        booked_ward_then_one_desk,
        batches_among_single_patients,
        batches_among_single_patients_on_a_roster,
        bursts_at_many_servers,
        long_visits_in_a_short_opening,
    ],
)
def test_a_norm_that_is_missed_is_not_met(model):
    hospital = model()
    horizon = 1e6 / snapshot(hospital).visit_rate.sum()
    truth = Simulation(hospital, workers=1).run(horizon, warmup=1e4).norms["norm"]
    assert truth.verdict == "no"
    refined = Twin(hospital).analyse().norms["norm"]
    qna = Twin(hospital, method="qna").analyse().norms["norm"]
    assert refined.breach == pytest.approx(truth.breach.mean, rel=0.25)
    assert not refined.rough
    for norm in (refined, qna):
        assert norm.breach_low < truth.breach.high
        assert norm.breach_high > truth.breach.low
        assert norm.breach_low < norm.breach_high
        assert not norm.met


def test_random_arrivals_leave_unlimited_servers_at_random():
    hospital = after_many_servers("unlimited")
    hospital.add_pathway("short", [Visit("chairs", 1)], rate=3)
    assert Twin(hospital).analyse().stations["room"].arrival_scv == pytest.approx(1)


def test_one_visit_a_day_is_a_slotted_md1_queue():
    # Half a day until the next opening, and then Pollaczek and Khinchine's 0.9 / (2 x 0.1) days.
    wait = Twin(short_opening()).analyse().stations["list"].mean_wait
    assert wait == pytest.approx(5 * 24, rel=0.05)


def test_an_elapsed_time_keeps_its_two_humps():
    hospital = queue(1, Empirical([1, 30], [0.9, 0.1]), servers="unlimited")
    for within in (2, 29, 30, 31):
        hospital.add_norm(f"{within}", within=within, max_breach=0.05, measure="elapsed")
    breaches = [norm.breach for norm in Twin(hospital).analyse().norms.values()]
    assert breaches == pytest.approx([0.1, 0.1, 0.1, 0], abs=1e-9)


def test_rounds_of_a_loop_add_up_to_a_geometric_time():
    norm = {"measure": "elapsed", "within": 35, "max_breach": 0.05}
    steps = [Visit("desk", 10, id="again", next={"again": 0.5})]
    hospital = in_a_row(steps, {"desk": "unlimited"}, norm, rate=1)
    assert Twin(hospital).analyse().norms["norm"].breach == pytest.approx(0.5**3)


def test_bookings_that_fit_do_not_wait():
    norm = {"within": 0.1, "max_breach": 0.05}
    hospital = in_a_row([Visit("beds", 1.7)], {"beds": 8}, norm, gaps=1.8, batch=7)
    analysis = Twin(hospital).analyse()
    assert analysis.stations["beds"].mean_wait == 0
    assert 0 < analysis.norms["norm"].breach_high < 0.05


@pytest.mark.parametrize("method", ["refined", "qna"])
def test_a_limit_on_the_mean_is_not_met_wrongly(method):
    hospital = batches()
    hospital.add_norm("mean", max_mean=0.3)
    assert Simulation(hospital, workers=1).run(1e6).norms["mean"].verdict == "no"
    assert not Twin(hospital, method=method).analyse().norms["mean"].met


def test_only_the_waits_in_a_mean_are_in_doubt():
    # Pollaczek and Khinchine give a wait of 0.5, beside a fixed 101.
    norm = {"measure": "elapsed", "max_mean": 103}
    hospital = in_a_row([Visit("desk", 1), Delay(100)], {"desk": 1}, norm, rate=0.5)
    found = Twin(hospital).analyse().norms["norm"]
    assert math.isclose(found.mean, 101.5)
    assert found.met


def test_a_daily_opening_is_lost_in_a_period_of_a_year():
    hospital = short_opening()
    seasons = {"period": 364 * 24, "from": [0, 182 * 24], "values": [0.03, 0.04]}
    hospital.pathways["p"].rate = seasons
    assert Twin(hospital).analyse().norms["norm"].rough


def test_ranges_hold_on_a_sample_of_awkward_hospitals():
    cases = [simulated(FIRST_UNSEEN_FAMILY, number, patients=50_000) for number in range(15)]
    counts = tally(cases)
    assert counts["with a range"] >= 12
    assert counts["above it"] == 0
    assert counts["means wrongly met"] == 0
