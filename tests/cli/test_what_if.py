"""--set, sweep, and results in the user's units."""

import json
import re
from pathlib import Path

import pytest
from scipy import stats

import toolkit
from caretwin_models import breast_clinic, emergency_department, stroke_unit
from toolkit import (
    Delay,
    Exponential,
    Hospital,
    Lognormal,
    ModelError,
    Optimiser,
    Simulation,
    Visit,
    sweep,
)
from toolkit.cli import main
from toolkit.files.model_writer import toml_text
from toolkit.files.paths import typed_values, with_values
from toolkit.model.hospital import snapshot

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(capsys):
    def command(line, *more, status=0):
        assert main([*line.split(), *map(str, more)]) == status
        out, err = capsys.readouterr()
        return err if status == 2 else json.loads(out) if "--json" in line else out

    return command


def erlang_b(beds, load):
    return stats.poisson.pmf(beds, load) / stats.poisson.cdf(beds, load)


STROKE_LOAD = (0.87 * 7.4 + 0.13 * 4.6) / 1.2 + 1.8 / 9.3 + 4 / 3.6 + 3.8 / 3.2


def queue(**options):
    hospital = Hospital()
    hospital.add_station("St. Anne's ward", **options)
    visit = Visit("St. Anne's ward", Exponential(1), id="stay")
    hospital.add_pathway("p", [visit], rate=1.5)
    return hospital


@pytest.mark.parametrize("command", ["analyse", "simulate", "check --effort 0.02"])
def test_set_changes_the_model_of_any_command(run, command):
    found = run(f"{command} stroke-unit --json --set stations.beds.servers=14")
    breach = found["norms"]["a bed is free"]["breach"]
    breach = breach["mean"] if isinstance(breach, dict) else breach
    assert breach == pytest.approx(erlang_b(14, STROKE_LOAD), rel=0.15)


def test_compare_with_only_a_change(run):
    found = run("compare stroke-unit --json --set stations.beds.servers=12")
    exact = erlang_b(12, STROKE_LOAD) - erlang_b(10, STROKE_LOAD)
    assert found["norms"]["a bed is free"]["difference"]["mean"] == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(
    "setting, message",
    [
        ("stations.bed.servers=3", "did you mean stations.beds.servers?"),
        ("stations.beds.server=3", "did you mean stations.beds.servers?"),
        ("station.beds.servers=3", "did you mean stations.beds.servers?"),
        ("pathways.TIA.steps.0.time.mean=3", "a list is counted from 1"),
        ("pathways.TIA.steps.1.time.maen=3", "did you mean pathways.TIA.steps.1.time.mean?"),
        ("stations.beds.servers.peak=3", "stations.beds.servers is 10, so set that whole"),
        ("stations.beds.servers=-1", "with stations.beds.servers = -1: station 'beds': servers"),
        ("pathways.TIA.rate=0,5", "Write decimals with a point"),
        ("stations.beds.servers", "must be NAME=VALUE"),
    ],
)
def test_a_bad_setting_says_where_and_why(run, setting, message):
    assert message in run("analyse stroke-unit --set", setting, status=2)


@pytest.mark.parametrize(
    "text, values",
    [
        ("22, 24,26", [22, 24, 26]),
        ("3..1", [3, 2, 1]),
        ("3/day,15 min,none,True", ["3/day", "15 min", None, True]),
        ('[1, 2],{ a = "x,y" },"a,b"', [[1, 2], {"a": "x,y"}, "a,b"]),
    ],
)
def test_values_are_typed_as_in_a_file(text, values):
    assert list(typed_values(text)) == values


def test_paths_reach_everything_and_change_nothing_else():
    for hospital in (breast_clinic(), emergency_department()):
        assert toml_text(with_values(hospital, {"name": hospital.name})) == toml_text(hospital)

    class Own(toolkit.Station):
        pass

    hospital = queue(component=Own, waiting_room=1)
    values = {
        "stations.St. Anne's ward.servers": 3,
        'stations."St. Anne\'s ward".waiting_room': None,
        "pathways.p.steps.stay.time.mean": "30 min",
    }
    changed = with_values(hospital, values)
    node = changed.graph.nodes["St. Anne's ward"]
    assert (node["servers"], node["component"], node.get("waiting_room")) == (3, Own, None)
    assert changed.pathways["p"].steps[0].time == Exponential("30 min")
    assert hospital.pathways["p"].steps[0].time == Exponential(1)


def test_a_sweep_meets_the_same_patients_and_goes_on_past_an_unstable_point():
    values = {"stations.St. Anne's ward.servers": [1, 2, 3], "pathways.p.group": ["a", "b"]}
    found = sweep(queue(), values, 50_000, warmup=100)
    points = found.to_dict()["points"]
    assert [point["unstable"] for point in points] == [True] * 2 + [False] * 4
    assert points[3]["values"] == dict(zip(values, [2, "b"], strict=True))
    alone = Simulation(queue(servers=2)).run(50_000, warmup=100).to_dict()
    assert {key: points[2][key] for key in alone} == alone
    assert len({point["patients"]["arrivals"] for point in points}) == 1
    assert "unstable" in repr(found) and "(and likewise at 1 more)" in found.warnings[0]
    assert sweep(queue(), values, 5000).points[0].result is None
    waits = found.to_frame()["stations.St. Anne's ward.mean_wait"]
    assert list(waits[2::2]) == pytest.approx([9 / 7, 3 / 19], rel=0.1)  # Erlang C


def test_a_deadlock_is_one_unstable_point():
    hospital = Hospital()
    for name in "ab":
        hospital.add_station(name)
    for first, second in ("ab", "ba"):
        steps = [Visit(first, Exponential(1), keep=True), Visit(second, Exponential(1))]
        hospital.add_pathway(first, steps, rate=0.2)
    found = sweep(hospital, {"stations.a.servers": [1, 50]}, 500, warmup=0, replications=3)
    assert "deadlock" in found.points[0].unstable and found.points[1].result


def test_too_many_points_are_refused_before_any_is_made(run):
    line = "sweep stroke-unit --set stations.beds.servers=1..999999999 --set name=a,b"
    assert "1,999,999,998 points; the limit is 200" in run(line, status=2)
    with pytest.raises(ModelError, match="needs a list of values"):
        sweep(queue(), {"name": "a"})


def test_the_rehabilitation_table_of_monks(run):
    found = run("simulate --json", EXAMPLES / "stroke_rehabilitation.toml")
    delay = found["stations"]["rehab"]["occupancy"]["delay"]
    published = {10: 0.20, 12: 0.11, 13: 0.08, 14: 0.05, 15: 0.03, 16: 0.02}
    assert {beds: delay[beds] for beds in published} == pytest.approx(published, abs=0.01)


def test_the_bed_table_of_orthopaedics(run):
    line = "sweep orthopaedics --set stations.beds.servers=30,40,50,60,70 --warmup 0 --horizon 105"
    points = run(f"{line} --json")["points"]
    operations = [point["stations"]["beds"]["throughput"]["mean"] for point in points]
    assert operations == pytest.approx([5.11, 6.77, 8.07, 9.55, 10.55], rel=0.03)


def test_the_bed_table_of_critical_care(run):
    line = "sweep critical-care --set stations.beds.servers=24,28 --warmup 720 --horizon 8640"
    points = run(f"{line} --replications 100 --json")["points"]
    few, many = (p["stations"]["beds"]["by_pathway"]["elective"]["unserved"] for p in points)
    assert few["mean"] == pytest.approx(283, abs=20) and many["high"] < few["low"]


def test_a_ward_is_planned_in_beds(tmp_path):
    plan = Optimiser(stroke_unit(), effort=0.1).run()
    toolkit.report(plan, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    for text in (repr(plan), page):
        assert "13 beds" in text and "hours a week" not in text.lower()
    beds = plan.stations["beds"]
    neighbours = [beds.one_fewer["a bed is free"], beds.one_more["a bed is free"]]
    assert neighbours == pytest.approx([erlang_b(n, STROKE_LOAD) for n in (12, 14)], rel=0.1)


def test_beds_are_not_added_to_hours_and_a_list_is_read_in_patients():
    hospital = queue(servers=3, unit="beds")
    hospital.add_station("surgeon", speed=0.5, plan="fixed")
    hospital.add_pathway("list", [Visit("surgeon", 2)], rate=0.1)
    hospital.add_norm("soon", within=100, max_breach=0.1)
    plan = Optimiser(hospital, effort=0.02).run()
    assert plan.hours_per_week == 84 and plan.stations["surgeon"].visits_per_week == pytest.approx(
        42
    )
    assert re.search(r"surgeon .* 42(\.0)? patients", repr(plan))


@pytest.mark.parametrize(
    "line",
    [
        "simulate orthopaedics --warmup 0 --horizon 28",
        "compare stroke-unit --horizon 5000 --set stations.beds.servers=12",
        "sweep stroke-unit --horizon 5000 --set stations.beds.servers=10,12",
    ],
)
def test_every_simulation_has_a_report_and_a_workbook(run, tmp_path, line):
    page, book = tmp_path / "page.html", tmp_path / "book.xlsx"
    short = run(line, "--set", "name=<b>$x^$", "--report", page, "--out", book)
    text = page.read_text(encoding="utf-8")
    assert "<b>" not in text and "data:image/svg+xml" in text and book.stat().st_size
    assert len(run(f"{line} --details")) > len(short)


def mixed_demand():
    hospital = Hospital(time_unit="day", today="2026-10-05")
    roster = {"period": 1, "from": [0, 0.5], "values": [10, 25]}
    more = {"winter": {"from": "2026-12-01", "add": 4}}
    hospital.add_station("ward", servers=roster, changes=more)
    hospital.add_station("clinic", servers=14)
    steps = [Visit("ward", Lognormal("2 days", sd=1), patience="6 h"), Delay(1), Visit("clinic", 3)]
    hospital.add_pathway("random", steps, rate="7 per week", season={"Dec": 1.2})
    hospital.add_pathway("regular", steps, gaps=2)
    hospital.add_pathway("booked", steps, appointments={"period": 7, "at": [0], "patients": 5})
    return hospital


def test_every_pathways_demand_can_be_multiplied():
    before = snapshot(mixed_demand())
    after = snapshot(with_values(mixed_demand(), {"pathways.*.rate": "*1.1"}))
    assert after.step_flow == pytest.approx(1.1 * before.step_flow)


def test_times_and_counts_can_be_multiplied():
    values = {"pathways.*.steps.*.time": "*0.5", "pathways.random.steps.1.patience": "* 2"}
    values |= {"stations.*.servers": "*1.1", "stations.*.changes.winter.add": "*1.5"}
    values |= {
        "pathways.random.season.Jan": 1.3,
        "stations.ward.changes.winter.until": "2027-01-01",
    }
    changed = with_values(mixed_demand(), values)
    ward, delay, clinic = changed.pathways["random"].steps
    assert (ward.time, ward.patience, delay.time, clinic.time) == (
        Lognormal(1, sd=0.5),
        "12 h",
        1,
        1.5,
    )
    nodes = changed.graph.nodes
    assert nodes["ward"]["servers"]["values"] == [11, 28] and nodes["clinic"]["servers"] == 15
    assert nodes["ward"]["changes"]["winter"]["add"] == 6 and "changes" not in nodes["clinic"]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (
            "stations.*.turnover",
            "stations.clinic.turnover is not given, so it cannot be multiplied",
        ),
        ("stations.*.servrs", "did you mean stations.clinic.servers"),
        ("today", "today is '2026-10-05', which cannot be multiplied"),
        ("norms.*.within", "norms has nothing for"),
    ],
)
def test_what_cannot_be_multiplied_is_named(path, message):
    with pytest.raises(ModelError, match=message):
        with_values(mixed_demand(), {path: "*2"})
