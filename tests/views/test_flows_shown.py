"""Other ways, discharge hours, diaries and attributes, in pictures and in event logs."""

from toolkit import By, Delay, Exponential, Hospital, Pathway, Simulation, Visit, event_log
from toolkit.model.hospital import snapshot
from toolkit.views.animation.markers import markers_by_value
from toolkit.views.layout import OUTSIDE, lay_out


def cascade():
    """Each unit sends those for whom it has no room to the next."""
    hospital = Hospital(time_unit="day")
    names = ["intensive", "high", "medium", "ward"]
    steps = []
    for name, following in zip(names, [*names[1:], "transfer"], strict=True):
        hospital.add_station(name, servers=2, waiting_room=0, unit="beds")
        steps.append(Visit(name, Exponential(2), id=name, otherwise=following, next={}))
    hospital.add_pathway("all", [*steps, Delay(0.1, id="transfer")], rate=2)
    return hospital


def with_attributes(component=None):
    hospital = Hospital()
    hospital.add_station("desk", servers=9)
    steps = [Visit("desk", 1, next={}), Visit("desk", By("kind", frail=3, fit=2), id="again")]
    kinds = {"kind": {"frail": 0.5, "fit": 0.5}}
    steps = steps if component else steps[1:]
    hospital.add_pathway("all", steps, rate=1, attributes=kinds, component=component)
    return hospital


def test_a_chain_of_other_ways_has_a_road_for_each():
    hospital = cascade()
    layout = lay_out(hospital, snapshot(hospital), (170, 92))
    assert layout.other_ways == {(0, 1), (1, 2), (2, 3)}
    assert layout.flows.keys() >= layout.other_ways | {(at, OUTSIDE) for at in range(4)}
    assert layout.cells[:, 0].tolist() == [0, 1, 2, 3]


def test_attributes_colour_patients_and_are_in_the_event_log():
    hospital = with_attributes()
    markers = markers_by_value(snapshot(hospital), None, "kind")
    assert markers.labels == ["kind: frail", "kind: fit"]
    log = event_log(Simulation(hospital).run(50, warmup=0, records=True))
    assert set(zip(log["kind"], log["length (hours)"], strict=True)) == {("frail", 3), ("fit", 2)}


def test_a_patient_whom_a_hook_sends_to_a_step_keeps_their_attributes():
    class Again(Pathway):
        def next_step(self, patient, planned):
            return None if patient.step.id else "again"

    records = Simulation(with_attributes(Again)).run(50, warmup=0, records=True).records
    assert (records.groupby("patient").kind.nunique() == 1).all()
    assert set(records.query("step == 1").work) == {2, 3}
