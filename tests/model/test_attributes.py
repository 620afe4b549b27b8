"""Attributes of patients, `By` and `where`; and parts within parts."""

import math

import networkx as nx
import pytest

import toolkit
from toolkit import By, Delay, Exponential, Hospital, ModelError, Parallel, Simulation, Twin, Visit
from toolkit.files.paths import with_values
from toolkit.model.hospital import snapshot

KIND = {"kind": {"frail": 0.2, "fit": 0.8}}


def clinic(steps, attributes=KIND, rate=0.5, **pathway):
    hospital = Hospital()
    hospital.add_station("doctor")
    hospital.add_station("beds", servers="unlimited")
    hospital.add_pathway("all", steps, rate=rate, attributes=attributes, **pathway)
    return hospital


def holds(estimate, exact):
    return estimate.low <= exact <= estimate.high


def test_priority_by_attribute_gives_cobhams_waits():
    time = By("kind", frail=Exponential(2), fit=Exponential(1))
    hospital = clinic([Visit("doctor", time, priority=By("kind", frail=0, fit=1))])
    for kind in ("frail", "fit"):
        hospital.add_norm(kind, max_mean=10, where={"kind": kind})
    residual = 0.1 * 2**2 + 0.4 * 1**2
    exact = {"frail": residual / (1 - 0.2), "fit": residual / (1 - 0.2) / (1 - 0.6)}
    result = Simulation(hospital).run(1e6, confidence=0.999)
    twin = Twin(hospital).analyse()
    for kind, wait in exact.items():
        assert holds(result.norms[kind].mean, wait)
        assert twin.norms[kind].mean == pytest.approx(wait, rel=0.01)


def test_a_patient_keeps_an_attribute_from_step_to_step():
    steps = [
        Visit("beds", By("kind", frail=9, fit=1), next=By("kind", frail={"rehab": 1}, fit={})),
        Delay(By("kind", frail=By("sex", f=20, m=30), fit=0), id="rehab"),
    ]
    hospital = clinic(steps, KIND | {"sex": {"f": 0.5, "m": 0.5}})
    rows = Simulation(hospital).run(4000, records=True).records
    patients = rows.groupby("patient", observed=True).agg({"work": "sum", "kind": "first"})
    assert set(patients.query("kind == 'frail'").work) == {29, 39}
    assert set(patients.query("kind == 'fit'").work) == {1}
    assert (patients.kind == "frail").mean() == pytest.approx(0.2, abs=3 * math.sqrt(0.16 / 2000))
    assert set(rows.step) == {0, 1}


def test_patience_may_be_endless_for_some():
    patience = By("kind", frail=math.inf, fit=0.1)
    hospital = clinic([Visit("doctor", Exponential(1), patience=patience)])
    rows = Simulation(hospital).run(2000, records=True).records
    assert set(rows.query("outcome == 'gave up'").kind) == {"fit"}


def test_a_parallel_step_goes_by_attribute():
    tests = Parallel(Visit("beds", By("kind", frail=5, fit=1)), Visit("beds", 2))
    hospital = clinic([tests])
    hospital.add_norm("frail", measure="elapsed", max_mean=9, where={"kind": "frail"})
    hospital.add_norm("fit", measure="elapsed", max_mean=9, where={"kind": ["fit"]})
    norms = Simulation(hospital).run(200, warmup=0).norms
    assert (norms["frail"].mean.mean, norms["fit"].mean.mean) == pytest.approx((5, 2))


def test_a_census_has_each_type_as_littles_law_says():
    """A fifth stay 12 days and the rest 2, so they fill beds as 2.4 to 1.6."""
    hospital = clinic([Visit("beds", By("kind", frail=12, fit=2))], census=50)
    assert snapshot(hospital).routes[0].census == {0: 30, 1: 20}


def test_a_file_keeps_all_of_it(tmp_path):
    visit = Visit(
        "doctor",
        By("acuity", {1: Exponential("30 min"), 2: By("kind", frail=1, fit="5 min")}),
        patience=By("acuity", {1: math.inf, 2: 3}),
        next=By("kind", frail={"by": 0.5}, fit={}),
    )
    attributes = KIND | {"acuity": {1: 0.25, 2: 0.75}}
    hospital = clinic([visit, Visit("beds", 2, id="by")], attributes)
    hospital.add_norm("urgent", within=1, max_breach=0.5, where={"acuity": 1})
    toolkit.save(hospital, tmp_path / "a.toml")
    loaded = toolkit.load(tmp_path / "a.toml")
    results = [Simulation(h).run(500, warmup=0).to_dict() for h in (hospital, loaded)]
    assert results[0] == results[1]


def test_a_path_reaches_one_value_or_multiplies_all():
    hospital = clinic([Visit("doctor", By("kind", frail=2, fit=1))])

    def load(values):
        return snapshot(with_values(hospital, values)).load[0]

    assert load({"pathways.all.steps.1.time.frail": 1}) == pytest.approx(0.5)
    assert load({"pathways.all.steps.1.time": "*0.5"}) == pytest.approx(0.3)
    assert load({"pathways.all.attributes.kind": {"frail": 0.5, "fit": 0.5}}) == pytest.approx(0.75)


def visit(time=1, **options):
    return [Visit("doctor", time, **options)]


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: clinic(visit(), {"kind": {"a": 0.2, "b": 0.7}}), "kind: the shares add up to 0.9"),
        (lambda: clinic(visit(), {"kind": ["a", "b"]}), "kind must give a share for each value"),
        (
            lambda: clinic(visit(By("kind", frail=1))),
            "step 1: time goes by 'kind', but lacks .*fit",
        ),
        (lambda: clinic(visit(By("kind", frial=1, fit=1))), "did you mean 'frail'"),
        (lambda: clinic(visit(By("knid", frail=1, fit=1))), "did you mean 'kind'"),
        (lambda: clinic(visit(By("kind", frail=1)), None), "the pathway has no attributes"),
        (lambda: clinic(visit(By("kind", frail=-1, fit=1))), r"\(for kind = 'frail'\): time must"),
        (lambda: clinic(visit(next=By("kind", frail=None, fit={}))), "lacks a value for 'frail'"),
        (lambda: clinic(visit(phase=By("kind", frail="a", fit="b"))), "phase must be"),
        (
            lambda: clinic(visit(), {name: {"a": 0.5, "b": 0.5} for name in "abcdefgh"}),
            "256 combinations of values; the limit is 200",
        ),
        (lambda: clinic(visit()).add_norm("n", max_mean=1, where={"kind": "old"}), "unknown value"),
        (lambda: clinic(visit()).add_norm("n", max_mean=1, where={"age": 3}), "unknown attribute"),
    ],
)
def test_bad_attributes_are_named(act, message):
    with pytest.raises(ModelError, match=message):
        act()


NESTED = """
[stations.doctor]
[stations.scanner]
[parts]
workup = [{ station = "doctor", time = 1 }, "imaging"]
imaging = [{ station = "scanner", time = 2, id = "scan" }, { station = "doctor", time = 4 }]
[pathways.new]
rate = 0.1
steps = ["workup"]
[pathways.referred]
rate = 0.01
start = { scan = 1 }
steps = ["workup"]
"""


def loaded(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    return toolkit.load(tmp_path / "a.toml")


def test_parts_contain_parts_and_are_entered_anywhere(tmp_path):
    hospital = loaded(tmp_path, NESTED)
    assert snapshot(hospital).load == pytest.approx([0.1 * 5 + 0.01 * 4, 0.11 * 2])
    toolkit.save(hospital, tmp_path / "b.toml")
    assert toolkit.load(tmp_path / "b.toml").parts == hospital.parts


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time = 4 }", 'time = 4 }, "workup"', "part 'workup' contains itself"),
        ('"imaging"]', '"imagin"]', "did you mean 'imaging'"),
        ("rate = 0.1\n", "rate = 0.1\nstart = { scan = 1 }\n", "step 1: no step leads to it"),
    ],
)
def test_bad_parts_are_named(tmp_path, old, new, message):
    with pytest.raises(ModelError, match=message):
        loaded(tmp_path, NESTED.replace(old, new))


def test_a_graph_may_have_attributes_and_other_ways():
    graph = nx.DiGraph()
    time = By("kind", frail=4, fit=1)
    graph.add_node(1, time=time, rate=1, attributes=KIND, waiting_room=0, otherwise=2)
    graph.add_node(2, time=1)
    hospital = Hospital.from_graph(graph)
    assert snapshot(hospital).load[0] == pytest.approx(0.2 * 4 + 0.8)
    assert list(hospital.pathway_graph("1").edges.data("otherwise")) == [(0, 1, True), (2, 3, True)]


@pytest.mark.parametrize("engine", ["compiled", "salabim"])
def test_results_are_split_by_attribute(engine):
    """Those without patience are lost as often as the doctor is busy, and the others wait."""
    patience = By("kind", frail=math.inf, fit=0)
    hospital = clinic([Visit("doctor", Exponential(1), patience=patience)], rate=1)
    result = Simulation(hospital, engine=engine).run(20_000, confidence=0.999)
    frail, fit = result.pathways["all"].by_attribute["kind"].values()
    busy = 1.25 / 2.25  # of a chain that rises at rate 1 from empty, and at 0.2 from there on
    assert holds(fit.lost, busy)
    assert holds(frail.mean_wait, busy * 1.25)
    assert holds(frail.mean_time, busy * 1.25 + 1)
    assert (frail.lost.mean, fit.mean_wait.mean) == (0, 0)
    assert "all: kind frail" in str(result)
    assert list(result.to_frame("by_attribute")["value"]) == ["frail", "fit"]


def test_a_function_reads_a_patients_attributes():
    hospital = clinic([Visit("beds", lambda patient: len(patient.attributes["kind"]))])
    rows = Simulation(hospital).run(200, warmup=0, records=True).records
    assert set(zip(rows.kind, rows.work, strict=True)) == {("frail", 5), ("fit", 3)}
