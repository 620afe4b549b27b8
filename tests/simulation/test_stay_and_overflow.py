"""The measures "stay" and "overflow", and where each station's patients were really seen."""

import math

import pytest
from cases import holds
from scipy import stats

from toolkit import (
    Delay,
    Exponential,
    Gamma,
    Hospital,
    ModelError,
    Simulation,
    Visit,
    plot_norm,
)
from toolkit.model.hospital import snapshot


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def ward_with_outliers(beds=5, elsewhere="unlimited", **ward):
    hospital = Hospital(time_unit="day")
    hospital.add_station("ward", servers=beds, **ward)
    hospital.add_station("next door", servers=2)
    hospital.add_station("far away", servers=elsewhere)
    stay = Visit("ward", Exponential(4), alternatives=["next door", "far away"])
    hospital.add_pathway("all", [stay], rate=1)
    hospital.add_norm("outliers", measure="overflow", max_breach=0.25)
    return hospital


def boarding(beds, cubicles):
    hospital = Hospital()
    hospital.add_station("cubicles", servers=cubicles, blocking=True)
    hospital.add_station("ward", servers=beds)
    steps = [
        Visit("cubicles", Gamma(2, sd=0.7), phase="emergency", next={"bed": 0.3}),
        Visit("ward", Exponential("4 days"), id="bed"),
    ]
    hospital.add_pathway("all", steps, rate=3.3)
    hospital.add_norm("four hours", phases=["emergency"], measure="stay", within=4, max_breach=0.05)
    return hospital


def test_overflow_follows_erlang_b_from_ward_to_ward():
    """With beds tried in order, the first n of them are a loss system of their own."""
    result = Simulation(ward_with_outliers()).run(200_000, confidence=0.999)
    overflow = result.stations["ward"].overflow
    assert holds(result.norms["outliers"].breach, erlang_b(5, 4))
    assert holds(overflow["next door"], erlang_b(5, 4) - erlang_b(7, 4))
    assert holds(overflow["far away"], erlang_b(7, 4))
    assert overflow["far away"].high < 1.1 * erlang_b(7, 4)
    assert result.stations["next door"].overflow == {}


def test_a_lost_patient_does_not_miss_a_norm_on_overflow():
    hospital = ward_with_outliers(elsewhere=1, waiting_room=0)
    result = Simulation(hospital).run(200_000, confidence=0.999)
    assert holds(result.norms["outliers"].breach, erlang_b(5, 4) - erlang_b(8, 4))
    far_away = (erlang_b(7, 4) - erlang_b(8, 4)) / (1 - erlang_b(8, 4))
    assert holds(result.stations["ward"].overflow["far away"], far_away)


def test_overflow_is_shown_and_compared():
    comparison = Simulation(ward_with_outliers()).compare(
        ward_with_outliers(beds=6), 50_000, confidence=0.999
    )
    assert holds(comparison.norms["outliers"].difference, erlang_b(6, 4) - erlang_b(5, 4))
    result = comparison.first
    share = result.stations["ward"].overflow["far away"].mean
    assert result.to_dict()["stations"]["ward"]["overflow"]["far away"]["mean"] == share
    assert result.to_frame("stations").loc["ward", "overflow.far away"] == share
    assert list(result.to_frame("overflow")["at"]) == ["next door", "far away"]
    assert "ward: at far away" in str(result)
    assert "ward: at far away" in result._repr_html_()
    with pytest.raises(ModelError, match="limits only overflow"):
        plot_norm(result, "outliers")


def test_a_stay_counts_boarding():
    """With cubicles to spare the ward is M/M/101, whose wait is added to a gamma visit."""
    load, beds = 3.3 * 0.3 * 96, 101
    full = erlang_b(beds, load)
    waits = full / (1 - load / beds * (1 - full))
    visit = stats.gamma((2 / 0.7) ** 2, scale=0.7**2 / 2)
    boards = visit.expect(lambda time: math.exp(-(beds - load) / 96 * (4 - time)), ub=4)
    exact = visit.sf(4) + 0.3 * waits * boards
    result = Simulation(boarding(beds, cubicles=300)).run(1_000_000, confidence=0.99)
    assert holds(result.norms["four hours"].breach, exact)
    assert not any("boarding" in warning for warning in result.warnings)


def test_boarders_who_fill_the_cubicles_keep_others_waiting():
    """A separate simulation of 48 million hours gave 13.5%, with a standard error of 0.05."""
    result = Simulation(boarding(beds=101, cubicles=60)).run(1_000_000, confidence=0.99)
    assert holds(result.norms["four hours"].breach, 0.135)


@pytest.mark.parametrize("engine", ["compiled", "salabim"])
def test_a_stay_lasts_until_the_last_visit_that_counts_gives_up_its_server(engine):
    """Two come at once. The second boards through a delay, and until the first leaves at 7."""
    hospital = Hospital()
    hospital.add_station("cubicles", servers=2, blocking=True)
    hospital.add_station("ward")
    steps = [Visit("cubicles", 1, phase="first"), Delay(1, phase="first"), Visit("ward", 5)]
    hospital.add_pathway("all", steps, backlog=2, rate=0)
    for measure in ("elapsed", "stay"):
        hospital.add_norm(measure, phases=["first"], measure=measure, within=7, max_breach=0.1)
    norms = Simulation(hospital, engine=engine).run(50, warmup=0).norms
    assert (norms["elapsed"].mean.mean, norms["elapsed"].breach.mean) == (2, 0)
    assert (norms["stay"].mean.mean, norms["stay"].breach.mean) == (4.5, 0.5)


def test_an_elapsed_norm_that_leaves_out_the_wait_for_discharge_says_so():
    hospital = Hospital()
    hospital.add_station("ward", servers=50, discharge={"from": "12:00", "until": "18:00"})
    hospital.add_pathway("all", [Visit("ward", Exponential(48))], rate=0.5)
    for measure in ("elapsed", "stay"):
        hospital.add_norm(measure, measure=measure, within=200, max_breach=0.1)
    (warning,) = (w for w in snapshot(hospital).warnings if "discharge hours. To count" in w)
    assert warning.startswith("Norm 'elapsed'") and 'measure = "stay"' in warning
