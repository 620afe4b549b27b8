"""Programs written against a release keep working, and the files that it saved keep opening."""

import tomllib
from pathlib import Path

import pytest
import release

import toolkit
from toolkit import Optimiser, Simulation, Twin, Visit

RECORDS = Path(__file__).parent


def test_names_parameters_flags_and_json_keys_are_kept():
    today = release.surface()
    records = sorted(RECORDS.glob("*/surface.txt"))
    assert [record.parent.name for record in records] == ["6e9f99d", "e2ad7eb"]
    for record in records:
        promised = set(record.read_text(encoding="utf-8").splitlines())
        assert sorted(promised - today) == [], record.parent.name


@pytest.mark.parametrize(
    "path", sorted(RECORDS.glob("*/*.toml")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_saved_model_opens_whole(path, tmp_path):
    hospital = toolkit.load(path)
    toolkit.save(hospital, tmp_path / "again.toml")
    before, after = (tomllib.loads(p.read_text("utf-8")) for p in (path, tmp_path / "again.toml"))
    assert after == before
    assert Simulation(hospital).run(500, warmup=0, replications=1).visits > 0


def test_keywords_that_no_released_signature_shows_are_kept():
    hospital = release.every_key()  # gives each keyword of a station, a pathway and a norm
    assert hospital.graph.nodes["doctor"]["plan"] == "speed"
    assert hospital.graph.nodes["lab."]["speed"] == hospital.graph.nodes["lab."]["servers"] == 1
    assert (hospital.pathways["new"].backlog, hospital.norms["soon"].measure) == (3, "elapsed")
    fitted = toolkit.fit(
        release.LOG, name="Mine", hours_per_day=7, hours_per_week=35, columns={}, sheet=None,
        encoding="utf-8-sig", date_order=None, length_unit="minute", time_unit=None,
        professions={}, phases={"NEW": "intake"}, joint={},
    )  # fmt: skip
    assert (fitted.hospital.name, fitted.hospital.hours_per_week) == ("Mine", 35)
    options = {
        "restarts": 1, "initial_steps": 1, "initial_step": 0.1, "step": 0.2, "step_factor": 2,
        "min_step": 0.2, "warmup_rule": "mser", "window": 5, "look_back": 2, "batches": 10,
        "warmup_tolerance": 0.1, "alpha": 0.1, "departures": 5000, "max_rounds": 9,
    }  # fmt: skip
    assert Optimiser(release.small(), method="iterative", effort=0.01, **options).run().certified


def test_results_have_their_json_keys_as_attributes():
    hospital = release.small()
    plan = Optimiser(hospital, effort=0.005).run()
    for result in (Twin(hospital).analyse(), Simulation(hospital).run(200), plan):
        data = result.to_dict()
        assert [key for key in data if not hasattr(result, key)] == ["time_unit"]
        assert all(hasattr(result.stations["desk"], key) for key in data["stations"]["desk"])
        assert list(result.to_frame("norms").index) == ["norm"]
    assert plan.rounds[-1].hospital.graph.nodes["desk"]["speed"] == plan.stations["desk"].speed


def test_hooks_can_read_what_they_could():
    seen = set()

    def read(component, *attributes):
        assert component.name() and component.env.now() >= 0 and component.rng.random() < 1
        seen.update((attribute, type(getattr(component, attribute))) for attribute in attributes)

    class Desk(toolkit.Station):
        def select(self):
            read(self, "speed", "servers", "busy")
            assert self.queue and self.queue[0] is list(self.queue)[-len(self.queue)]
            return self.queue[-1]

        def duration(self, patient):
            read(patient, "number", "arrival", "waited", "is_lost", "step", "station", "work")
            read(patient.pathway, "group", "rank")
            assert patient.pathway.stations["desk"] is self and patient.reached >= patient.arrival
            assert patient.pathway.steps[0] is patient.step
            return super().duration(patient)

    hospital = toolkit.Hospital()
    hospital.add_station("desk", component=Desk)
    hospital.add_pathway("all", [Visit("desk", 1)], rate=0.8, group="adults")
    Simulation(hospital).run(50, warmup=0)
    assert dict(seen) == {
        "speed": float, "servers": int, "busy": int, "number": int, "arrival": float,
        "waited": float, "is_lost": bool, "step": Visit, "station": Desk, "work": float,
        "group": str, "rank": int,
    }  # fmt: skip
