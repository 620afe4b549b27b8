"""Memory must not grow with the length of a run, or with the number of runs."""

import gc
import tracemalloc

import pytest

from caretwin_models import tandem
from toolkit import Simulation


def traced(work):
    """The memory that `work` leaves behind, and its peak."""
    gc.collect()
    tracemalloc.start()
    try:
        work()
        gc.collect()
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("engine", ["compiled", "salabim"])
def test_many_runs_leave_no_more_behind_than_a_few(engine):
    simulation = Simulation(tandem(), engine=engine)
    simulation.run(1, warmup=0)

    def left_by(count):
        return traced(lambda: all(simulation.run(1, warmup=0) for _ in range(count)))[0]

    assert left_by(25) < left_by(5) + 100_000


def test_tallies_stream():
    simulation = Simulation(tandem())
    simulation.run(1, warmup=0)
    short, long = (traced(lambda h=h: simulation.run(h, warmup=0))[1] for h in (3e4, 3e5))
    assert long < short + 3_000_000  # keeping one number per visit would take 56 MB more
