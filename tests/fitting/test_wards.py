"""Discharge hours and outliers, from logs that are generated here without the toolkit."""

import heapq

import numpy as np
import pandas as pd
import pytest
from exports import ED_HOURS, lognormal, poisson, table

from toolkit import Simulation, fit
from toolkit.files.model_writer import toml_text
from toolkit.fitting.stays.occupancy import bed_hours

EVERY_DAY = (1,) * 7
HALF_AT_WEEKENDS = (1, 1, 1, 1, 1, 0.5, 0.5)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def emergencies(rng, weeks=52):
    return poisson(rng, np.array(ED_HOURS) / 20, weeks)


def stays(rng, start, until_ready, chances=HALF_AT_WEEKENDS):
    """Their lengths, if those who are ready by noon may go between then and 18:00."""
    day = np.ceil((start + until_ready - 12) / 24).astype(int)
    is_in = np.ones(len(day), bool)
    while is_in.any():
        is_in &= rng.random(len(day)) >= np.array(chances)[day % 7]
        day += is_in
    return 24 * day + rng.uniform(12, 18, len(day)) - start


def discharge(fitted, ward="ward"):
    return fitted.hospital.graph.nodes[ward].get("discharge")


@pytest.mark.parametrize(
    "chances", [EVERY_DAY, HALF_AT_WEEKENDS, (1, 1, 1, 1, 1, 0.7, 0), (1, 1, 1, 1, 0.3, 0.5, 1)]
)
def test_discharge_hours_and_chances_are_found(chances, rng):
    start = emergencies(rng, 104)
    until_ready = lognormal(rng, 90, 0.7, len(start))
    fitted = fit(table(start, stays(rng, start, until_ready, chances)))
    rule = discharge(fitted)
    assert (rule["from"], rule["until"]) == ("12:00", "18:00")
    days = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
    found = [rule.get("days", {}).get(day, 1) for day in days]
    assert found == pytest.approx(chances, abs=0.1)  # three standard errors
    station = fitted.stations["ward"]
    assert station.model_load == pytest.approx(station.log_load, rel=0.01)
    assert "ready to go" in " ".join(fitted.assumptions) and not fitted.warnings


@pytest.mark.parametrize("is_booked", [False, True])
def test_the_whole_stay_and_the_occupancy_are_those_of_the_log(is_booked, rng):
    mornings = np.repeat([24 * day + 8.0 for day in range(728) if day % 7 < 5], 8)
    start = mornings if is_booked else emergencies(rng, 104)
    length = stays(rng, start, rng.gamma(2, 25, len(start)))
    hospital = fit(table(start, length)).hospital
    hospital.graph.nodes["ward"].update(servers="unlimited", plan="fixed")
    run = Simulation(hospital, progress=False).run(168 * 500, replications=1, records=True)
    rows = run.records.dropna(subset="released")
    whole = rows["released"] - rows["started"]
    assert whole.mean() == pytest.approx(length.mean(), rel=0.015)
    assert whole.std() == pytest.approx(length.std(), rel=0.04)
    in_log = bed_hours(start, start + length)
    in_model = bed_hours(rows["started"].to_numpy(), rows["released"].to_numpy())
    assert in_model / in_model.mean() == pytest.approx(in_log / in_log.mean(), abs=0.08)


def test_those_still_in_and_the_order_of_rows_do_not_disturb_it(rng):
    start = emergencies(rng, 12)
    length = stays(rng, start, rng.gamma(2, 100, len(start)))
    log = table(start, length)
    log["Discharged"] = log["Discharged"].mask(start + length > 168 * 12)
    fitted = fit(log)
    assert discharge(fitted)
    assert fitted.stations["ward"].mean_length == pytest.approx(length.mean(), rel=0.05)
    assert toml_text(fit(log.sample(frac=1, random_state=0)).hospital) == toml_text(fitted.hospital)


@pytest.mark.parametrize("case", ["any hour", "dates only", "closes", "set length", "day cases"])
def test_other_stays_get_no_discharge_hours(case, rng):
    start = emergencies(rng, 26)
    length = lognormal(rng, 90, 0.7, len(start))
    by_day = start // 24 * 24 + rng.uniform(8, 14, len(start))
    until_evening = rng.uniform(16, 18, len(start)) - by_day % 24
    start, length = {
        "any hour": (start, length),
        "dates only": (start // 24 * 24, np.ceil(length / 24) * 24),
        "closes": (by_day, until_evening),
        "set length": (by_day, rng.normal(48, 1, len(start))),
        # Those who come after a cut-off could not go on the same day.
        "day cases": (by_day + 3, until_evening - 3 + rng.choice([2, 2, 18, 19, 20], len(start))),
    }[case]
    assert not discharge(fit(table(start, length)))


BEDS = {"North": 10, "South": 12, "Annex": 30}
WARDS = {"Cardiology": ["North", "South", "Annex"], "Surgery": ["South", "Annex"]}


def placed(rng, weeks=52):
    """Each takes the first of their wards that has a bed. Cardiology needs more than its own."""
    start = poisson(rng, [0.2], weeks)
    specialty = rng.choice(list(WARDS), len(start), p=[0.55, 0.45])
    length = rng.gamma(2, 50, len(start))
    free_from = {ward: [0.0] * beds for ward, beds in BEDS.items()}
    wards = []
    for begins, ends, own in zip(start, start + length, specialty, strict=True):
        wards.append(next(ward for ward in WARDS[own] if free_from[ward][0] <= begins))
        heapq.heapreplace(free_from[wards[-1]], ends)
    return start, length, {"Ward": wards, "Specialty": specialty}


def visits(fitted):
    pathways = fitted.hospital.pathways
    return {
        name: [(step.station, list(step.alternatives or [])) for step in pathway.steps]
        for name, pathway in pathways.items()
    }


def test_outliers_are_overflow_and_an_escalation_ward_is_no_route(rng):
    start, length, columns = placed(rng)
    fitted = fit(table(start, length, **columns))
    assert visits(fitted) == {
        "Cardiology to North": [("North", ["South", "Annex"])],
        "Surgery to South": [("South", ["Annex"])],
    }
    nodes = fitted.hospital.graph.nodes
    assert (nodes["North"]["servers"], nodes["South"]["servers"]) == (10, 12)
    assert nodes["Annex"]["plan"] == "fixed" and not fitted.warnings
    for station in fitted.stations.values():
        assert station.model_load == pytest.approx(station.log_load, rel=0.1)


def test_a_shared_unit_is_a_route_with_a_pathway_for_each_specialty(rng):
    start, length, columns = placed(rng)
    before = rng.gamma(4, 2, len(start))
    first = table(start - before, before, Ward="Assessment", Specialty=columns["Specialty"])
    log = pd.concat([first, table(start, length, **columns)]).assign(PatType="Acute")
    assert visits(fit(log)) == {
        "Acute, Cardiology to Assessment": [("Assessment", []), ("North", ["South", "Annex"])],
        "Acute, Surgery to Assessment": [("Assessment", []), ("South", ["Annex"])],
    }


def test_two_wards_that_a_specialty_uses_alike_are_both_its_own(rng):
    start = poisson(rng, [0.2], 26)
    wards = rng.choice(["North", "South"], len(start))
    fitted = fit(table(start, rng.gamma(2, 50, len(start)), Ward=wards, Specialty="Medicine"))
    assert visits(fitted) == {
        "Medicine to North": [("North", [])],
        "Medicine to South": [("South", [])],
    }


def test_outliers_of_a_ward_that_had_room_are_named(rng):
    start = poisson(rng, [0.4], 26)
    specialty = rng.choice(list(WARDS), len(start))
    is_north = (specialty == "Cardiology") & (rng.random(len(start)) < 0.85)
    wards = np.where(is_north, "North", "South")
    fitted = fit(table(start, rng.gamma(2, 50, len(start)), Ward=wards, Specialty=specialty))
    assert visits(fitted)["Cardiology to North"] == [("North", ["South"])]
    assert "'North' lay elsewhere also when it was not full" in " ".join(fitted.assumptions)


@pytest.mark.parametrize("is_for_a_bed", [True, False])
def test_boarding_is_blocking_only_if_the_next_ward_was_full(is_for_a_bed, rng):
    start = poisson(rng, [0.2], 52)
    first = rng.gamma(4, 2, len(start))
    order = np.argsort(start + first)
    start, first = start[order], first[order]
    second = rng.gamma(2, 25, len(start))
    moves = start + first + 3
    free_from = [0.0] * 13
    for patient in range(len(start)) if is_for_a_bed else ():
        moves[patient] = max(start[patient] + first[patient], free_from[0])
        heapq.heapreplace(free_from, moves[patient] + second[patient])
    before = table(start, moves - start, ("start", "end"), Ward="Assessment")
    after = table(moves, second, ("start", "end"), Ward="North")
    before["reached"] = before["start"]
    after["reached"] = table(start, first)["Discharged"]
    fitted = fit(pd.concat([before, after]))
    assert visits(fitted) == {"to Assessment": [("Assessment", []), ("North", [])]}
    nodes = fitted.hospital.graph.nodes
    assert bool(nodes["Assessment"].get("blocking")) == is_for_a_bed
    assert not is_for_a_bed or nodes["North"]["servers"] == 13
    time = fitted.hospital.pathways["to Assessment"].steps[0].time
    mean = np.average(time.values, weights=time.weights) if hasattr(time, "values") else time.mean
    assert mean == pytest.approx(8 if is_for_a_bed else 11, rel=0.04)  # three standard errors
    station = fitted.stations["Assessment"]
    assert station.model_load == pytest.approx(station.log_load, rel=0.01)
