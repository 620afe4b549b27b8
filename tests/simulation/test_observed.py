"""A custom model is judged by what it does, and not by what it declares."""

import pytest
from cases import holds, mmc_breach
from chains import long_run

from toolkit import (
    Animation,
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

RATE, STAY, EXTRA = 2, 4, 4


class Surge(Station):
    def setup(self):
        self.usual = self.servers

    def on_arrival(self, patient):
        if len(self.queue) >= 2:
            self.servers = self.usual + EXTRA

    def on_departure(self, patient):
        if not self.queue:
            self.servers = self.usual


def ward(beds, component=Surge, max_mean=1, **pathway):
    hospital = Hospital(time_unit="day")
    hospital.add_station("ward", servers=beds, unit="beds", component=component)
    hospital.add_pathway("all", [Visit("ward", Exponential(STAY))], rate=RATE, **pathway)
    hospital.add_norm("soon", max_mean=max_mean)
    return hospital


def exact_wait(beds):
    """By the chain of those in a bed, those waiting, and the beds that are open."""

    def admitted(busy, waiting, open_beds):
        starts = min(waiting, max(open_beds - busy, 0))
        return busy + starts, waiting - starts, open_beds

    def moves(busy, waiting, open_beds):
        yield (
            RATE * (waiting < 250),
            admitted(busy, waiting + 1, beds + EXTRA if waiting >= 2 else open_beds),
        )
        yield busy / STAY, admitted(busy - 1, waiting, open_beds if waiting else beds)

    return long_run((0, 0, beds), moves)(lambda busy, waiting, open_beds: waiting) / RATE


@pytest.mark.parametrize(("beds", "warmup"), [(5, 1000), (7, None)])
def test_a_ward_that_opens_beds_is_stable(beds, warmup):
    result = Simulation(ward(beds)).run(12_000, warmup=warmup, confidence=0.99)
    assert holds(result.stations["ward"].mean_wait, exact_wait(beds))
    assert "Components changed the servers" in result.warnings[0]


@pytest.mark.long
def test_its_interval_is_as_wide_as_the_spread_between_runs():
    runs = Simulation(ward(7)).run(2000, warmup=100, replications=12).to_frame("runs")
    error = runs["stations.ward.mean_wait"].std() / 12**0.5
    wait = Simulation(ward(7)).run(24_000, warmup=100).stations["ward"].mean_wait
    assert 2 * error < wait.high - wait.low < 8 * error  # 4 is exact


def test_one_that_opens_too_few_is_still_unstable():
    with pytest.raises(UnstableError, match="'ward' is unstable"):
        Simulation(ward(3)).run(8000)
    finite = Simulation(ward(3)).run(2000, warmup=500, replications=2)
    assert any("Work exceeds capacity" in warning for warning in finite.warnings)


@pytest.mark.long
def test_it_is_planned_below_its_declared_load():
    assert exact_wait(6) < 1.6 < 2.2 < exact_wait(5)
    plan = Optimiser(ward(20, max_mean=2), effort=0.15).run()
    assert plan.certified and plan.stations["ward"].servers == 6
    assert plan.stations["ward"].utilisation <= 1


class Halves(Patient):
    def on_arrival(self):
        self.work *= 0.5


def test_work_that_a_hook_changes_counts():
    hospital = ward(5, component=None, patient=Halves)
    hospital.add_norm("a day", within=1, max_breach=0.5)
    breach = Simulation(hospital).run(8000, confidence=0.99).norms["a day"].breach
    assert holds(breach, mmc_breach(RATE, STAY / 2, 5, 1)) and breach.high < 2 * breach.low


class SomeNeedAnXray(Pathway):
    def next_step(self, patient, planned):
        return "xray" if patient.step == "triage" and patient.rng.random() < 0.3 else None


def with_xray(share=None):
    hospital = Hospital(time_unit="minute")
    hospital.add_station("triage")
    hospital.add_station("xray")
    triage = Visit("triage", Exponential(4), id="triage", next={"xray": share} if share else {})
    steps = [triage, Visit("xray", Exponential(10), id="xray")]
    hospital.add_pathway("all", steps, rate=0.1, component=None if share else SomeNeedAnXray)
    hospital.add_norm("soon", measure="elapsed", within=45, max_breach=0.1)
    return hospital


def test_routes_by_a_hook_give_the_intervals_of_declared_shares():
    by_hook, declared = (Simulation(h).run(1e5, warmup=2000) for h in (with_xray(), with_xray(0.3)))
    widths = [r.norms["soon"].breach.high - r.norms["soon"].breach.low for r in (by_hook, declared)]
    assert widths[0] < 2 * widths[1] and by_hook.warnings == []


def test_the_animation_has_the_roads_and_utilisation_of_the_run():
    hospital, staging = with_xray(), Animation()._staging()
    assert staging.scenery(hospital).layout.flows[0, 1] == pytest.approx(0.03, rel=0.1)
    assert staging.stage(hospital, 1).busy == pytest.approx([0.4, 0.3], rel=0.1)


class ForgetsItsSpeed(Station):
    def duration(self, patient):
        return patient.work


class SetsItsBeds(Station):
    def on_arrival(self, patient):
        self.servers = 12


@pytest.mark.parametrize(
    ("component", "plan"), [(ForgetsItsSpeed, "speed"), (SetsItsBeds, "servers")]
)
def test_a_quantity_that_changes_nothing_is_not_certified(component, plan):
    hospital = ward(12, component)
    hospital.graph.nodes["ward"]["plan"] = plan
    result = Optimiser(hospital, effort=0.01).run()
    assert not result.certified and result.cost == 12
    assert f"planned {plan} of station 'ward' changes nothing" in " ".join(result.warnings)


class Aged(Patient):
    def on_arrival(self):
        self.age = self.rng.uniform(0, 100)
        self.record("kind", "old" if self.age > 70 else "young")


def test_markers_follow_a_record_or_an_attribute():
    hospital = ward(10, component=None, patient=Aged)
    by_kind = Animation(colour_by="kind")._staging().stage(hospital, 1)
    for patient in by_kind.run.present.values():
        label = by_kind.markers.labels[by_kind.markers.kind_of(patient)]
        assert label == ("kind: old" if patient.patient.age > 70 else "kind: young")
    by_age = Animation(colour_by="age")._staging().stage(hospital, 1)
    in_order = sorted(by_age.run.present.values(), key=lambda patient: patient.patient.age)
    kinds = [by_age.markers.kind_of(patient) for patient in in_order]
    assert kinds == sorted(kinds) and len(set(kinds)) > 1
    with pytest.raises(ModelError, match="colour_by: no patient has recorded 'agee'"):
        Animation(colour_by="agee")._staging().stage(hospital, 1)
