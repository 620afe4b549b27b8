import codecs
import copy
import os

import numpy as np
import pytest
from cases import queue
from hypothesis import given, settings
from random_hospitals import hospitals
from scipy import stats

import toolkit
from caretwin_models import MODELS
from toolkit import ModelError, Simulation, Station, Twin, load, save

TEXT = """format = 1
name = "Clinique générale"

[stations]
"médecin" = { speed = 2 }

[pathways.all]
rate = 1
steps = [{ station = "médecin", time = { dist = "exponential", mean = "60 min" } }]
"""


def described(hospital):
    clock = (hospital.time_unit, hospital.hours_per_day, hospital.hours_per_week)
    stations = list(hospital.graph.nodes.data())
    pathways = copy.deepcopy(hospital.pathways)
    for booked in filter(None, (pathway.appointments for pathway in pathways.values())):
        if hasattr(law := booked["patients"], "rvs"):  # scipy's distributions have no ==
            booked["patients"] = law.dist.name, law.args, law.kwds
    return hospital.name, clock, stations, hospital.parts, pathways, hospital.norms


@pytest.mark.parametrize("name", MODELS)
def test_ready_made_models_save_and_load_without_loss(name, tmp_path):
    hospital = MODELS[name]()
    save(hospital, tmp_path / "model.toml")
    again = load(tmp_path / "model.toml")
    assert described(again) == described(hospital) and again.iterative == hospital.iterative


@settings(max_examples=40)
@given(hospitals())
def test_random_models_save_and_load_without_loss(tmp_path_factory, hospital):
    path = tmp_path_factory.getbasetemp() / "random.toml"
    hospital.name = 'quotes " and \\ and [x] and 日本'
    save(hospital, path)
    assert described(load(path)) == described(hospital)


@pytest.mark.parametrize("time", [stats.gamma(2, scale=0.3), toolkit.Empirical(np.array([0.5, 1]))])
def test_scipy_and_numpy_values_are_saved(time, tmp_path):
    hospital = queue(np.float64(0.5), time, servers=np.int64(2))
    save(hospital, tmp_path / "model.toml")
    runs = [Simulation(h).run(100).to_dict() for h in (hospital, load(tmp_path / "model.toml"))]
    assert runs[0] == runs[1]


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("\n", "\r").encode(),
    ],
    ids=["utf-8", "mark and CRLF", "utf-16", "utf-16 big-endian", "utf-16 unmarked", "CR"],
)
def test_files_as_notepad_saves_them(data, tmp_path):
    (tmp_path / "model.toml").write_bytes(data)
    result = Twin(load(tmp_path / "model.toml")).analyse()
    assert result.stations["médecin"].mean_wait == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nfuture = true", "format 2, which is newer"),
        ("speed", "sped", "station 'médecin': unknown key 'sped'; did you mean 'speed'"),
        ("[stations]", "[station]", "did you mean 'stations'"),
        ("speed = 2", "speed = nan", "speed must be a finite number"),
        ("speed = 2", "speed = 2,5", "line 5.*decimals with a point"),
        ("speed = 2", "component = 'os.system'", "unknown key 'component'"),
        ('"60 min"', "“60 min”", "line 9.*curly quotes"),
        ("exponential", "exponental", "step 1: time: unknown distribution"),
        (', mean = "60 min"', "", "needs the key mean"),
        ("time =", "delay =", "either a station and a time, or a delay"),
        ("[pathways.all]", "[[pathways]]", "pathways must be a table"),
        ("rate = 1", "rate = " + "[" * 5000, "nested too deeply"),
        ("rate = 1", "rate = 1" + "0" * 400, "rate must be at most"),
    ],
    ids=range(13),
)
def test_a_bad_file_is_named_with_place_and_cause(old, new, message, tmp_path):
    (tmp_path / "bad.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(ModelError, match=f"bad.toml: .*{message}"):
        load(tmp_path / "bad.toml")


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "old.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(ModelError, match="line 2 is not valid UTF-8"):
        load(tmp_path / "old.toml")


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.toml", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(ModelError, match="limit of 20 MB"):
        load(tmp_path / "huge.toml")


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file(failure, tmp_path, monkeypatch):
    def fail(_):
        raise failure

    (tmp_path / "model.toml").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((ModelError, KeyboardInterrupt)):
        save(queue(0.5, 1), tmp_path / "model.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_custom_components_are_not_silently_dropped(tmp_path):
    with pytest.raises(ModelError, match="custom components cannot be saved"):
        save(queue(0.5, 1, component=type("Mine", (Station,), {})), tmp_path / "model.toml")
