"""Backlogs and a census: who is there at time 0, and what they bring with them."""

import pytest

from toolkit import Hospital, Simulation, Visit

ENGINES = ["compiled", "salabim"]


def theatre(**backlogs):
    hospital = Hospital(time_unit="week")
    hospital.add_station("theatre")
    for name, backlog in backlogs.items():
        hospital.add_pathway(name, backlog=backlog, steps=[Visit("theatre", 0.05)])
        hospital.add_norm(name, patients=[name], within=18, max_breach=0.08, during=[0, 1])
    return hospital


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("hips", [240, 120])
def test_two_lists_take_turns(engine, hips):
    """480 operations take 24 weeks, so the last quarter of each list waits 18 or more."""
    result = Simulation(theatre(hip=hips, knee=480 - hips), engine=engine).run(30, replications=2)
    assert result.norms["hip"].breach.mean == pytest.approx(0.25)
    assert result.norms["knee"].breach.mean == pytest.approx(0.25)
