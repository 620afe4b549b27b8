"""What components record reaches results, norms and plans."""

import math

import pytest
from cases import holds, mmc_breach

import toolkit
from toolkit import (
    Animation,
    Exponential,
    Hospital,
    ModelError,
    Optimiser,
    Patient,
    Simulation,
    Station,
    Twin,
    Visit,
)

SURE = {"warmup": 50, "confidence": 0.999}


class Aged(Patient):
    def on_arrival(self):
        self.age = self.rng.uniform(20, 100)
        self.record("age", -1)  # the last value counts
        self.record("age", self.age)
        self.record("kind", "old" if self.age > 80 else "young")
        if self.age > 80:
            self.rank = -1

    def on_departure(self):
        self.record("minutes", 60 * self.waited)
        self.record("change", 50 - self.age)


class Counts(Station):
    def on_arrival(self, patient):
        self.record("found", len(self.queue) + self.busy)


def clinic(patient=Aged, servers=1, rate=0.5, **station):
    hospital = Hospital()
    hospital.add_station("desk", servers=servers, unit="doctors", **station)
    hospital.add_pathway("all", [Visit("desk", Exponential(1))], rate=rate, patient=patient)
    return hospital


def test_measures_are_means_and_a_patients_are_columns(tmp_path):
    result = Simulation(clinic(component=Counts)).run(6000, replications=2, records=True, **SURE)
    assert list(result.measures) == ["age", "change", "found", "minutes"]
    for name, exact in {"age": 60, "change": -10, "found": 1, "minutes": 60}.items():
        assert holds(result.measures[name], exact), name
    assert result.measures["age"].high - result.measures["age"].low < 3
    records = result.records
    assert ((records["age"] > 80) == (records["kind"] == "old")).all()
    assert records["minutes"].to_numpy() == pytest.approx(60 * records["wait"].to_numpy())
    assert result.to_dict()["measures"]["age"]["mean"] == pytest.approx(records["age"].mean())
    toolkit.export(result, tmp_path / "result.xlsx")


def test_a_norm_on_a_recorded_wait_is_the_norm_on_the_wait():
    hospital = clinic()
    hospital.add_norm("own", measure="minutes", within=120, max_breach=0.3)
    hospital.add_norm("usual", within=2, max_breach=0.3)
    hospital.add_norm("age", measure="age", max_mean=65)
    hospital.add_norm("change", measure="change", within=22, max_breach=0.2)
    result = Simulation(hospital).run(6000, **SURE)
    assert result.norms["own"].breach.mean == result.norms["usual"].breach.mean
    assert holds(result.norms["age"].mean, 60) and holds(result.norms["change"].breach, 0.1)
    assert "age under 65 on average" in repr(result)
    twin = Twin(hospital).analyse().norms["own"]
    assert math.isnan(twin.breach) and twin.verdict == "simulate"


def test_a_function_chooses_a_norms_patients():
    hospital = clinic()
    hospital.add_norm("old", patients=lambda patient: patient.age > 80, max_mean=1)
    hospital.add_norm("young", patients=lambda patient: patient.age <= 80, max_mean=1)
    norms = Simulation(hospital).run(12_000, **SURE).norms
    # Cobham's formula, with a quarter of the patients first.
    assert holds(norms["old"].mean, 0.5 / 0.875) and holds(norms["young"].mean, 1 / 0.875)
    assert norms["old"].mean.high < norms["young"].mean.low


def test_those_who_are_lost_without_the_number_miss_the_norm():
    class Scans(Station):
        def on_departure(self, patient):
            patient.record("score", 0)

    hospital = clinic(None, rate=1, waiting_room=0, component=Scans)
    hospital.add_norm("score", measure="score", within=1, max_breach=0.1)
    assert holds(Simulation(hospital).run(3000, **SURE).norms["score"].breach, 0.5)


class Timed(Patient):
    def on_departure(self):
        self.record("minutes", 60 * self.waited)


@pytest.mark.long
def test_a_norm_on_a_recorded_number_is_planned_shown_and_filmed(tmp_path):
    hospital = clinic(Timed, rate=3)
    hospital.add_norm("own", measure="minutes", within=30, max_breach=0.06)
    hospital.add_norm("odd", patients=lambda patient: patient.number % 2 == 1, max_mean=1)
    plan = Optimiser(hospital, effort=0.1, workers=2).run()
    assert mmc_breach(3, 1, 5, 0.5) > 0.08 and mmc_breach(3, 1, 6, 0.5) < 0.03
    assert plan.certified and plan.stations["desk"].servers == 6
    toolkit.report(plan, tmp_path / "plan.html")
    assert "have “minutes” under 30" in (tmp_path / "plan.html").read_text(encoding="utf-8")
    Animation(plan.hospital).save(tmp_path / "film.html", 2)


@pytest.mark.parametrize(
    "name, value, norm, message",
    [
        ("wait", 1, {}, "name that results do not use"),
        ("x", None, {}, r"record\('x'\) needs a finite number or a text"),
        ("x", "high", {"measure": "x", "max_mean": 1}, "needs a number"),
        ("x", -1, {"measure": "x", "max_mean": 1}, "number of 0 or more"),
        ("x", 1, {"patients": lambda patient: None, "max_mean": 1}, "must return True or False"),
    ],
)
def test_what_cannot_be_recorded_is_named(name, value, norm, message):
    class Records(Patient):
        def on_arrival(self):
            self.record(name, value)

    hospital = clinic(Records)
    if norm:
        hospital.add_norm("norm", **norm)
    with pytest.raises(ModelError, match=message):
        Simulation(hospital).run(20, warmup=0)


def test_a_measure_that_nobody_records_is_named():
    hospital = clinic(Timed)
    hospital.add_norm("own", measure="minuets", within=30, max_breach=0.1)
    result = Simulation(hospital).run(50, warmup=0)
    assert not result.norms["own"].met and "Components recorded 'minutes'" in " ".join(
        result.warnings
    )
    with pytest.raises(ModelError, match="did you mean 'elapsed'"):
        clinic(None).add_norm("typo", measure="elapsd", within=1, max_breach=0.1)
