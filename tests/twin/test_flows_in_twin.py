"""The twin with slots, discharge hours, other ways, and norms on stays and overflow."""

import math

import diaries
import numpy as np
import pytest
from scipy import stats

from toolkit import By, Delay, Exponential, Hospital, Simulation, Twin, UnstableError, Visit
from toolkit.model.hospital import snapshot
from toolkit.twin.stability import least_utilisation


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def clinic(moments, places, rate, within=9.5, steps=None, **options):
    hospital = Hospital(time_unit="day")
    hospital.add_station("clinic", slots={"period": 7, "at": moments, "places": places})
    steps = steps or [Visit("clinic", 0.02)]
    hospital.add_pathway("new", rate=rate, steps=steps, **options)
    hospital.add_norm("soon", within=within, max_breach=0.1)
    return hospital


@pytest.mark.parametrize(
    ("moments", "places", "rate", "within"),
    [
        ([0.4], [12], 1.5, 9.5),
        ([0.0], [1], 0.12, 30),
        ([0.4, 1.5, 4.4], [6, 0, 3], 1.2, 12.25),
        ([0.3, 0.6, 2.0, 3.4], [30, 5, 20, 10], 8, 3),
    ],
)
def test_a_diary_is_exact_for_random_arrivals(moments, places, rate, within):
    analysis = Twin(clinic(moments, places, rate, within)).analyse()
    station, norm = analysis.stations["clinic"], analysis.norms["soon"]
    exact = diaries.breach(moments, places, 7, rate, within)
    assert station.mean_wait == pytest.approx(diaries.mean_wait(moments, places, 7, rate), rel=1e-7)
    assert station.utilisation == pytest.approx(7 * rate / sum(places))
    assert norm.mean == pytest.approx(station.mean_wait)
    assert norm.breach == pytest.approx(exact, rel=1e-4)
    assert norm.breach_low == norm.breach == norm.breach_high
    assert norm.met == (exact <= 0.1)


def test_a_diary_that_is_nearly_full_is_a_slotted_queue():
    """With one place, ρ² / 2 (1 - ρ) are left over."""
    analysis = Twin(clinic([0], [1], 0.995 / 7)).analyse()
    assert analysis.stations["clinic"].mean_wait == pytest.approx(3.5 / 0.005, rel=1e-6)


def test_a_diary_follows_the_cycle_of_its_arrivals():
    """Those who come in the two days before the clinic wait 2.5 days less than if spread out."""
    rate = {"period": 7, "from": [0, 5], "values": [0, 5.25]}
    analysis = Twin(clinic([0], [12], rate)).analyse()
    expected = diaries.mean_wait([0], [12], 7, 1.5) - 2.5
    assert analysis.stations["clinic"].mean_wait == pytest.approx(expected)
    assert not analysis.norms["soon"].rough


def test_a_start_over_several_steps_and_delays_keeps_a_diary_exact():
    steps = [
        Visit("clinic", 0, id="straight", next={}),
        Delay(3, id="later"),
        Visit("clinic", 0),
    ]
    hospital = clinic([0.4], [12], 1.5, steps=steps, start={"straight": 0.3, "later": 0.7})
    norm = Twin(hospital).analyse().norms["soon"]
    assert norm.breach == pytest.approx(diaries.breach([0.4], [12], 7, 1.5, 9.5), rel=1e-4)
    assert not norm.rough


@pytest.mark.parametrize("method", ["refined", "qna"])
@pytest.mark.parametrize(
    "options",
    [
        {"batch": 2},
        {"steps": [Visit("clinic", 0.02, patience=20)]},
        {"steps": [Visit("clinic", 0, patience=Exponential(20))]},
        {"steps": [Visit("clinic", 0.02, id="again", next={"again": 0.2})]},
    ],
)
def test_any_other_diary_is_rough_and_says_so(options, method):
    analysis = Twin(clinic([0.4], [12], 0.5, 30, **options), method=method).analyse()
    assert analysis.norms["soon"].verdict == "simulate"
    assert analysis.stations["clinic"].mean_wait >= 3.5
    assert any("rough approximation for slots" in text for text in analysis.warnings)
    assert "12 places per week" in str(analysis)


def test_each_pathway_meets_a_diary_by_its_own_cycle():
    """Against a simulation, since the chain by brute force knows only a steady rate."""
    weekdays = {"period": 7, "from": [0, 5], "values": [1.2, 0]}
    hospital = clinic([0.4, 3.4], [6, 4], weekdays, within=5)
    nights = {"period": 1, "from": [0, 0.25], "values": [1.2, 0]}
    hospital.add_pathway("night", rate=nights, steps=[Visit("clinic", 0.02)])
    hospital.add_norm("nights", patients=["night"], within=3.2, max_breach=0.5)
    analysis = Twin(hospital).analyse()
    result = Simulation(hospital).run(horizon=700_000, confidence=0.999)
    for name, norm in analysis.norms.items():
        assert not norm.rough
        assert result.norms[name].breach.low < norm.breach < result.norms[name].breach.high


def test_steps_that_are_laid_out_for_each_attribute_add_up():
    """One server and two kinds of visit: the formula of Pollaczek and Khinchine."""
    hospital = Hospital()
    hospital.add_station("doctor")
    visit = Visit("doctor", By("kind", frail=2, fit=0.5))
    hospital.add_pathway("all", [visit], rate=1, attributes={"kind": {"frail": 0.2, "fit": 0.8}})
    hospital.add_norm("frail", where={"kind": "frail"}, measure="elapsed", max_mean=9)
    analysis = Twin(hospital).analyse()
    wait = (0.2 * 2**2 + 0.8 * 0.5**2) / (2 * (1 - 0.8))
    assert analysis.stations["doctor"].mean_wait == pytest.approx(wait)
    assert analysis.norms["frail"].mean == pytest.approx(wait + 2)


def ward(beds, stay, rate, **discharge):
    hospital = Hospital(time_unit="day")
    hours = {"from": "12:00", "until": "14:00"} | discharge
    hospital.add_station("ward", servers=beds, unit="beds", discharge=hours)
    hospital.add_pathway("all", rate=rate, steps=[Visit("ward", stay)])
    return hospital


def test_discharge_hours_keep_beds_for_longer():
    analysis = Twin(ward("unlimited", Exponential(4), 3)).analyse()
    held = 4 + 1 / 2 + 1 / 24
    assert analysis.stations["ward"].occupancy == pytest.approx(3 * held)
    assert analysis.pathways["all"].mean_time == pytest.approx(held)
    assert any("discharge hours" in text for text in analysis.warnings)


@pytest.mark.parametrize(
    ("stay", "days", "patients_a_week"),
    [("20 h", {}, 7), ("2 h", {}, 7), ("23 h", {}, 7 / 1.5), ("20 h", {"Sat": 0, "Sun": 0.5}, 5.5)],
)
def test_a_full_ward_turns_its_beds_over_in_whole_days(stay, days, patients_a_week):
    network = snapshot(ward(10, stay, 9, days=days))
    assert least_utilisation(network) == pytest.approx([63 / (10 * patients_a_week)])


def with_other_ways(ward_beds=8):
    hospital = Hospital(time_unit="day")
    hospital.add_station("unit", servers=3, waiting_room=0)
    hospital.add_station("ward", servers=ward_beds)
    steps = [Visit("unit", 2, otherwise="ward", next={}), Visit("ward", 5, id="ward", phase="ward")]
    hospital.add_pathway("all", rate=2, steps=steps)
    hospital.add_norm("bed", phases=["ward"], within=100, max_breach=0.5)
    return hospital


def test_those_who_are_turned_away_load_the_other_way():
    analysis = Twin(with_other_ways()).analyse()
    sent = erlang_b(3, 4)
    assert analysis.stations["unit"].lost == pytest.approx(sent)
    assert analysis.stations["unit"].occupancy == pytest.approx(4 * (1 - sent))
    assert analysis.stations["ward"].occupancy == pytest.approx(10 * sent, rel=1e-5)
    assert analysis.norms["bed"].breach < 1e-6  # they are not lost
    assert analysis.norms["bed"].verdict == "simulate"
    with pytest.raises(UnstableError, match="'ward'"):
        Twin(with_other_ways(ward_beds=4)).analyse()


def test_patients_who_keep_trying_must_all_be_seen():
    hospital = Hospital(time_unit="day")
    hospital.add_station("unit", servers=3, waiting_room=0)
    steps = [
        Visit("unit", 2, id="try", otherwise="home", next={}),
        Delay(1, id="home", next={"try": 1}),
    ]
    hospital.add_pathway("all", rate=2, steps=steps)
    assert least_utilisation(snapshot(hospital)) == pytest.approx([4 / 3], rel=1e-5)


def test_overflow_is_erlangs_b_and_a_stay_is_left_out():
    hospital = Hospital(time_unit="day")
    hospital.add_station("ward", servers=10)
    hospital.add_station("elsewhere", servers="unlimited")
    hospital.add_pathway("all", rate=2, steps=[Visit("ward", 4, alternatives=["elsewhere"])])
    hospital.add_norm("outliers", measure="overflow", max_breach=0.5)
    hospital.add_norm("home", measure="stay", within=50, max_breach=0.5)
    analysis = Twin(hospital).analyse()
    assert analysis.norms["outliers"].breach == pytest.approx(erlang_b(10, 8))
    assert math.isnan(analysis.norms["home"].breach)
    assert not np.any([norm.met for norm in analysis.norms.values()])
    assert any("no formula for norm 'home'" in text for text in analysis.warnings)
