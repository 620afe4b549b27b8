"""A user's own code does on a worker what it does at home."""

import pickle
import runpy
import sys
import traceback
from concurrent.futures import Executor, Future

import pytest

from toolkit import ModelError, Simulation
from toolkit.cli import main

MODEL = """\
from toolkit import Hospital, Station, Visit
{setup}

class Desk(Station):
    def duration(self, patient):
        return {duration}

hospital = Hospital()
hospital.add_station("desk", servers=9, component=Desk)
hospital.add_pathway("all", [Visit("desk", 1)], gaps=1)
"""


class Copier(Executor):
    """Copies tasks and results as another process would, without the time to start one."""

    def submit(self, function, *arguments):
        task = Future()
        result = function(*pickle.loads(pickle.dumps(arguments)))
        task.set_result(pickle.loads(pickle.dumps(result)))
        return task


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(setup, duration, name="model.py"):
        (tmp_path / name).write_text(MODEL.format(setup=setup, duration=duration))
        return str(tmp_path / name)

    yield write
    sys.modules.pop("parts", None)


def lengths(path, **where):
    """Of the visits, in each of two replications."""
    simulation = Simulation(runpy.run_path(path)["hospital"], **where)
    records = simulation.run(5, warmup=0, replications=2, records=True).records
    return (
        (records["ended"] - records["started"]).groupby(records["replication"]).agg(list).tolist()
    )


@pytest.mark.parametrize(
    ("setup", "duration"),
    [
        ("from random import random", "random()"),
        ("from random import expovariate", "expovariate(1)"),
        ("from numpy.random import exponential", "exponential()"),
        ("from scipy import stats; time = stats.gamma(2)", "time.rvs()"),
        ("from scipy.stats import expon", "expon.rvs()"),
        ("import salabim; time = salabim.Exponential(1)", "time()"),
        ("import functools, random; time = functools.partial(random.uniform, 0, 1)", "time()"),
        (
            "from scipy import stats; time = stats.gamma(2); time.random_state = 1",
            "time.rvs(random_state=self.rng)",
        ),
    ],
)
def test_draws_follow_the_runs_seed(setup, duration, model):
    path = model(setup, duration)
    first, second = lengths(path, executor=Copier())
    assert not set(first) & set(second)
    assert [first, second] == lengths(path)


OWN_GENERATORS = [
    ("import numpy; own = numpy.random.default_rng(1)", "own.random()"),
    ("import numpy; own = numpy.random.RandomState(1)", "own.random()"),
    ("import random; own = random.Random(1).random", "own()"),
    ("from scipy import stats; own = stats.expon(); own.random_state = 1", "own.rvs()"),
]


@pytest.mark.parametrize("made_in", ["the model", "a module that it uses"])
@pytest.mark.parametrize(("setup", "duration"), OWN_GENERATORS)
def test_a_generator_that_each_worker_would_copy_is_refused(
    setup, duration, made_in, model, tmp_path
):
    if made_in == "the model":
        path = model(setup, duration)
    else:
        (tmp_path / "parts.py").write_text(setup)
        sys.path.append(str(tmp_path))
        path = model("import parts", f"parts.{duration}")
    with pytest.raises(ModelError, match="repeat the same draws.*self.rng"):
        lengths(path, executor=Copier())


AWKWARD = """
import threading
class TwoPart(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")
def fail(error):
    raise error
"""


@pytest.mark.parametrize(
    ("duration", "kind", "words"),
    [
        ("1 / 0", ZeroDivisionError, "division by zero"),
        ("fail(TwoPart('no', 'scanner'))", RuntimeError, "TwoPart: no scanner"),
        ("fail(KeyError(threading.Lock()))", RuntimeError, "KeyError"),
    ],
)
def test_an_error_keeps_its_file_and_line(duration, kind, words, model):
    path = model(AWKWARD, duration)
    with pytest.raises(kind, match=words) as caught:
        lengths(path, executor=Copier())
    assert 'model.py", line 13, in duration' in "".join(traceback.format_exception(caught.value))


def test_the_command_blames_a_module_beside_the_model_whatever_else_lies_there(
    model, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("toolkit.simulation.workers._WORTH_PROCESSES", 0)
    model("", "1 / 0", "parts.py")
    (tmp_path / "model.py").write_text("from parts import hospital")
    for name in ("toolkit", "numba"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path)
    options = ["--horizon", "5", "--warmup", "0", "--replications", "2", "--workers", "2"]
    assert main(["simulate", "model.py", *options]) == 2
    assert "parts.py, line 6: ZeroDivisionError" in capsys.readouterr().err
