import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import toolkit
from caretwin_models import breast_clinic
from toolkit import Delay, Gamma, Hospital, Lognormal, Optimiser, Simulation, Twin, Visit, fit
from toolkit.cli import main

EXPORT = Path(__file__).parents[2] / "examples" / "export"


def log_of(hospital, horizon, **options):
    return toolkit.event_log(Simulation(hospital).run(horizon, records=True, **options))


def loads(hospital):
    return {name: station.load for name, station in Twin(hospital).analyse().stations.items()}


@pytest.mark.long
def test_two_years_of_the_clinic_come_back_and_can_be_planned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "breast-clinic", "--horizon", "2 years", "--events", "log.csv"]) == 0
    assert main(["fit", "log.csv", "--out", "model.toml"]) == 0
    log, model = pd.read_csv("log.csv"), toolkit.load("model.toml")
    in_log = log.groupby("station")["length (hours)"].sum() / (2 * 40 * 365.25 / 7)
    assert loads(model) == pytest.approx(in_log.to_dict(), rel=0.01)
    assert sorted(len(p.steps) for n, p in model.pathways.items() if n.startswith("route")) == [
        1, 1, 1, 1, 2, 2, 14, 14, 17, 23, 24,
    ]  # fmt: skip
    assert all(pathway.gaps is None for pathway in model.pathways.values())
    model.norms = breast_clinic().norms
    assert Optimiser(model, effort=0.02).run().certified


def test_cut_off_patients_bias_neither_loads_nor_routes():
    hospital = Hospital()
    for name in ("intake", "check"):
        hospital.add_station(name, speed=5)
    steps = [Visit("intake", 1), Delay(150), Visit("check", 0.5), Delay(150), Visit("check", 0.25)]
    hospital.add_pathway("all", gaps=0.5, steps=steps)
    model = fit(log_of(hospital, 1500)).hospital
    (pathway,) = model.pathways.values()
    assert [step.time for step in pathway.steps] == ["60 min", "30 min", "15 min"]
    assert loads(model) == pytest.approx({"intake": 2, "check": 1.5}, rel=0.005)


def test_the_long_tail_keeps_all_its_work():
    rng = np.random.default_rng(0)
    patients = np.sort(rng.integers(600, size=6000))
    log = pd.DataFrame(
        {
            "patient": patients,
            "start (hours)": patients + rng.random(6000),
            "station": rng.choice(list("abcdef"), 6000),
            "length": rng.choice([10, 20, 60], 6000),
        }
    )
    model = fit(log).hospital
    assert list(model.pathways) == ["other routes"]
    assert loads(model) == pytest.approx(
        (log.groupby("station").length.sum() / 36_000).to_dict(), rel=0.01
    )


@pytest.mark.parametrize(
    ("scv", "time"), [(0.2, Gamma(0.5, scv=1.5)), (4, Lognormal(0.5, scv=0.5))]
)
def test_variability_and_distributions_are_found(scv, time):
    hospital = Hospital()
    hospital.add_station("desk", speed=2)
    hospital.add_pathway("all", gaps=Gamma(1, scv=scv), steps=[Visit("desk", time)])
    log = log_of(hospital, 20_000, replications=2)
    result = fit(log)
    (pathway,) = result.hospital.pathways.values()
    desk = Twin(result.hospital).analyse().stations["desk"]
    assert type(pathway.steps[0].time) is type(time)
    assert (desk.load, desk.service_scv) == pytest.approx((0.5, time.scv), rel=0.06)
    assert desk.arrival_scv == pytest.approx(scv, rel=0.45)  # three standard errors on 100 counts
    assert not result.warnings
    doubted = fit(log.drop(columns="reached (hours)")).warnings
    assert ["full agenda" in warning for warning in doubted] == [True] * (scv < 1)


def test_mappings_the_working_week_and_the_file(tmp_path):
    arguments = ["--mapping", str(EXPORT / "mapping.toml"), "--hours-per-week", "36"]
    path = tmp_path / "model.toml"
    assert main(["fit", str(EXPORT / "appointments.csv"), *arguments, "--out", str(path)]) == 0
    log = pd.read_csv(EXPORT / "appointments.csv", dtype=str).query("Status == 'Done'")
    length = log["Appointment length"].str.split().str[0].astype(int) / 60
    weekly = length.groupby(log["Medical staff"].str[:-2].str.lower()).sum() / 26
    weekly["nurse"] += weekly["surgeon"]
    assert loads(toolkit.load(path)) == pytest.approx((weekly / 36).to_dict(), rel=0.005)
    text = path.read_text()
    assert not any(f'"{number}"' in text for number in log["Patient number"])
    assert " 1" not in "".join(toolkit.load(path).graph)
    example = text[text.index("# [norms") : text.index("# A norm can")]
    path.write_text(text.replace(example, example.replace("# ", "")))
    assert list(toolkit.load(path).norms) == ["seen in time"]


def test_codes_that_are_free_text_stay_out_of_the_model():
    log = pd.read_csv(EXPORT / "appointments.csv", dtype=str)
    log["Appointment code"] = "call " + log["Patient number"]
    result = fit(log)
    steps = [step for pathway in result.hospital.pathways.values() for step in pathway.steps]
    assert {step.phase for step in steps} == {None} and "not used" in " ".join(result.warnings)


@pytest.mark.parametrize(
    "script, log", [("generate.py", "appointments.csv"), ("generate_stays.py", "stays.csv")]
)
def test_the_example_exports_are_what_their_generators_write(script, log, tmp_path):
    runpy.run_path(shutil.copy(EXPORT / script, tmp_path))
    assert (tmp_path / log).read_text() == (EXPORT / log).read_text()
