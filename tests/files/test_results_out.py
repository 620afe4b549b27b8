import openpyxl
import pandas as pd
import pytest
from vidigi.animation import animate_activity_log
from vidigi.prep import reshape_for_animations

import toolkit
from toolkit import Delay, Exponential, Hospital, Optimiser, Simulation, Twin, Visit, export
from toolkit.cli import main

FORMULA = '=HYPERLINK("x")'


@pytest.fixture(scope="module")
def hospital():
    hospital = Hospital(FORMULA)
    hospital.add_station(FORMULA, servers=2, waiting_room=3)
    hospital.add_station("médecin", servers={"period": 8, "from": [0, 6], "values": [2, 1]})
    steps = [
        Visit(FORMULA, Exponential(1.6), patience=3),
        Delay(1),
        Visit("médecin", Exponential(1)),
    ]
    hospital.add_pathway("@all", rate=1, steps=steps)
    hospital.add_norm(FORMULA, within=5, max_breach=0.2)
    return hospital


@pytest.fixture(scope="module")
def run(hospital):
    return Simulation(hospital).run(320, warmup=0, records=True)


def test_every_result_is_written_and_no_name_becomes_a_formula(hospital, run, tmp_path):
    optimiser = Optimiser(hospital, effort=0.001)  # any plan will do
    for result in (
        Twin(hospital).analyse(),
        run,
        Simulation(hospital).run(8, warmup=0),
        Simulation(hospital).compare(hospital, 320),
        optimiser.run(),
        optimiser.curve(growth=[0]),
        toolkit.fit(toolkit.event_log(run)),
        toolkit.event_log(run),
    ):
        export(result, tmp_path / "out.xlsx")
        export(result, tmp_path / "out.csv")
        book = openpyxl.load_workbook(tmp_path / "out.xlsx")
        cells = [cell for sheet in book for row in sheet for cell in row]
        assert any(FORMULA in str(cell.value) for cell in cells)
        assert not any(cell.data_type == "f" for cell in cells)
        texts = pd.read_csv(tmp_path / "out.csv", dtype=str, header=None).stack().dropna()
        assert not texts.str.startswith(("=", "@")).any()


def test_a_plans_figures_come_back_from_both_kinds_of_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = ["--out", "plan.toml", "--out", "plan.csv", "--out", "plan.xlsx"]
    assert main(["plan", "tandem", "--effort", "0.01", *files]) == 0
    speeds = dict(toolkit.load("plan.toml").graph.nodes(data="speed"))
    table = pd.read_csv("plan.csv").query("table == 'stations'")
    for rows in (table, pd.read_excel("plan.xlsx", "stations")):
        assert dict(zip(rows.name, rows.speed, strict=True)) == pytest.approx(speeds)
    assert pd.read_excel("plan.xlsx", "summary", index_col="name").value["certified"] is True


@pytest.mark.parametrize("name", ["log.csv", "log.xlsx"])
def test_fit_reads_the_event_log_back_with_names_as_they_were(run, tmp_path, name):
    log = toolkit.event_log(run)
    export(log, tmp_path / name)
    result = toolkit.fit(tmp_path / name)
    seen = log[log.status == "done"].groupby("station", observed=True).size()
    assert {name: station.visits for name, station in result.stations.items()} == seen.to_dict()
    assert result.left_out["cancelled"].rows == log.status.isin(["lost", "gave up"]).sum() > 0


def test_vidigi_sees_the_queues_and_servers_of_the_run(run):
    log = toolkit.event_log(run, layout="vidigi")
    assert list(log)[:5] == ["entity_id", "event_type", "event", "time", "resource_id"]
    assert set(log.resource_id.dropna()) == {1, 2}
    frames = reshape_for_animations(log, every_x_time_units=5, limit_duration=100)
    visits = run.records.query("station == 'médecin'")
    for time in range(5, 100, 5):
        events = frames[frames.snapshot_time == time].groupby("event").entity_id.apply(set)
        waiting = visits[(visits.reached <= time) & (visits.started > time)]
        seen = visits[(visits.started <= time) & (visits.ended > time)]
        assert events.get("médecin_wait", set()) == set(waiting.patient)
        assert events.get("médecin_begins", set()) == set(seen.patient)
    names = [event for event in log.event.unique() if not event.endswith("_ends")]
    places = pd.DataFrame(
        {"event": names, "label": names, "x": 200, "y": range(0, 50 * len(names), 50)}
    )
    assert (
        len(animate_activity_log(log, places, every_x_time_units=5, limit_duration=50).frames) == 11
    )


def test_an_event_log_shows_teams_overflow_and_how_long_a_bed_was_held():
    hospital = toolkit.Hospital()
    for name in ("a", "b", "nurse", "next"):
        hospital.add_station(name, blocking=name in "ab", servers=2 if name == "nurse" else 1)
    steps = [toolkit.Visit("a", 1, alternatives=["b"], also=["nurse"]), toolkit.Visit("next", 3)]
    hospital.add_pathway("pair", steps, gaps=10, batch=2)
    result = toolkit.Simulation(hospital).run(19, warmup=0, records=True)
    first = toolkit.event_log(result).head(2)
    assert list(first["station"]) == ["a", "b"] and list(first["queued at"]) == ["a", "a"]
    assert list(first["released (hours)"]) == [11, 14] and set(first["also"]) == {"1 nurse"}
    assert toolkit.event_log(result, "vidigi").query("event == 'b_ends'").time.item() == 14


def exported(frame, path):
    export(frame, path)
    return pd.read_csv(path) if path.suffix == ".csv" else pd.read_excel(path)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_results_frame_keeps_its_names(run, suffix, tmp_path):
    back = exported(run.to_frame(), tmp_path / f"out.{suffix}")
    assert back.columns[0] == "station" and back["station"][1] == "médecin"


WAITS = pd.DataFrame({"ward": ["A", "A", "B"], "day": [1, 2, 1], "wait": [2, 4, 6]})
FRAMES = {
    "filtered": (WAITS[WAITS["day"] == 1], {"ward": ["A", "B"], "day": [1, 1], "wait": [2, 6]}),
    "by a number": (WAITS.groupby("day")[["wait"]].sum(), {"day": [1, 2], "wait": [8, 4]}),
    "two levels": (WAITS.set_index(["ward", "day"]), WAITS.to_dict("list")),
    "also a column": (WAITS.set_index("ward", drop=False), WAITS.to_dict("list")),
    "unnamed labels": (
        WAITS[["wait"]].agg(["min", "max"]),
        {"name": ["min", "max"], "wait": [2, 6]},
    ),
    "two rows of titles": (
        WAITS.groupby("ward").agg({"wait": ["min", "max"]}),
        {"ward": ["A", "B"], "wait.min": [2, 6], "wait.max": [4, 6]},
    ),
    "bands": (
        WAITS.groupby(pd.cut(WAITS["wait"], [0, 5, 9]), observed=True)[["day"]].count(),
        {"wait": ["(0, 5]", "(5, 9]"], "day": [2, 1]},
    ),
    "a zone": (
        pd.DataFrame({"wait": [2]}, pd.DatetimeIndex(["2025-01-06 09:00+01:00"], name="at")),
        {"at": ["2025-01-06 09:00:00+01:00"], "wait": [2]},
    ),
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("case", FRAMES)
def test_a_frame_keeps_whatever_labels_its_rows(case, suffix, tmp_path):
    frame, expected = FRAMES[case]
    assert exported(frame, tmp_path / f"out.{suffix}").to_dict("list") == expected
