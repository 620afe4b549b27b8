import json
import signal
import subprocess
import sys

import pytest
from cases import queue

from toolkit import Exponential, load, save
from toolkit.cli import main


@pytest.fixture
def caretwin(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(queue(1, Exponential(1), within=5, speed=1.25), "model.toml")

    def call(*arguments):
        status = main(arguments)
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in arguments and out else out, err

    return call


def test_analyse(caretwin):
    status, data, _ = caretwin("analyse", "model.toml", "--json")
    assert status == 0 and data["stations"]["desk"]["mean_wait"] == pytest.approx(3.2)
    assert {"load", "utilisation", "sd_wait", "p_wait"} <= data["stations"]["desk"].keys()
    assert data["pathways"]["all"]["mean_time"] == pytest.approx(4)
    assert data["norms"]["norm"]["met"] is False


def test_simulate(caretwin):
    options = ("--warmup", "2 days", "--horizon", "500", "--replications", "2", "--seed", "7")
    status, data, err = caretwin(
        "simulate", "model.toml", "--engine", "salabim", *options, "--json"
    )
    assert (status, data["engine"], data["seed"], data["warmup"]) == (0, "salabim", 7, 48)
    for key in ("load", "utilisation", "mean_wait", "sd_wait", "p_wait", "lost", "abandoned"):
        estimate = data["stations"]["desk"][key]
        assert estimate["low"] <= estimate["mean"] <= estimate["high"]
    assert data["visits"] > 1000 and "Warning: The warm-up is too short" in err


def test_plan_saves_what_check_then_certifies(caretwin):
    status, data, _ = caretwin(
        "plan", "model.toml", "--effort", "0.05", "--out", "p.toml", "--json"
    )
    desk = data["stations"]["desk"]
    assert status == 0 and data["certified"] and data["rounds"][-1]["stage"] == "certificate"
    assert desk["hours_per_week"] == pytest.approx(168 * desk["speed"])
    assert load("p.toml").graph.nodes["desk"]["speed"] == desk["speed"] == data["cost"]
    assert caretwin("check", "p.toml")[0] == 0
    status, out, _ = caretwin("check", "model.toml")
    assert status == 1 and "NOT CERTIFIED" in out


def test_norms_out_of_reach_exit_1(caretwin):
    save(queue(1, Exponential(1), within=5, max=1.1), "capped.toml")
    status, data, err = caretwin("plan", "capped.toml", "--json")
    assert (status, data["certified"]) == (1, False) and "'desk' is most to blame" in err


def test_curve_compare_and_models(caretwin):
    _, curve, _ = caretwin(
        "curve", "model.toml", "--growth", "0", "1", "--effort", "0.02", "--json"
    )
    assert curve["points"][1]["cost"] > curve["points"][0]["cost"] + 0.9
    save(queue(1, Exponential(1), within=5, speed=2), "faster.toml")
    _, comparison, _ = caretwin("compare", "model.toml", "faster.toml", "--json")
    assert comparison["stations"]["desk"]["difference"]["mean"] == pytest.approx(-2.7, abs=0.2)
    assert "breast-clinic" in caretwin("models")[1]


def test_a_python_model_and_names_that_look_like_markup(caretwin, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from toolkit import *\nprint('chatter')\nhospital = Hospital(':smile: [/red]')\n"
        "hospital.add_station('[/red]')\n"
        "hospital.add_pathway('<b>', [Visit('[/red]', 1)], rate=0.5)"
    )
    status, out, err = caretwin("analyse", "mine.py")
    assert status == 0 and out.count("[/red]") == 2 and ":smile:" in out and "chatter" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyse", "tandom"], "did you mean 'tandem'"),
        (["analyse", "missing.toml"], "missing.toml: cannot be read"),
        (["analyse", "broken.py"], "broken.py, line 2: ZeroDivisionError"),
        (["analyse", "full.toml"], "'desk' is unstable"),
        (["simulate", "full.toml"], "'desk' is unstable"),
        (["simulate", "tandem", "--horizon", "nan"], "horizon must be a time"),
        (["simulate", "tandem", "--seed", "-1"], "seed must be a whole number"),
        (["plan", "full.toml"], "no norm"),
        (["plan", "tandem", "--out", "no/folder.toml"], "the folder does not exist"),
        (["plan", "tandem", "--method", "iterative", "--option", "stp=1"], "did you mean 'step'"),
    ],
)
def test_bad_input_exits_2_with_one_message(caretwin, tmp_path, arguments, message):
    save(queue(2, 1), "full.toml")
    (tmp_path / "broken.py").write_text("x = 1\nx / 0\n")
    status, out, err = caretwin(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


def test_ctrl_c_shows_the_best_plan_so_far():
    command = [sys.executable, "-m", "toolkit", "plan", "breast-clinic", "--effort", "20", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    def heed_ctrl_c():  # a test run in the background inherits a shell's indifference to it
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(command, **pipes, preexec_fn=heed_ctrl_c) as process:
        process.stderr.readline()  # the first line of progress
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    data = json.loads(out)
    assert (process.returncode, data["certified"]) == (1, False) and "Traceback" not in err
    assert data["stations"]["surgeon"]["hours_per_week"] > 37.19


def test_commands_say_which_files_they_wrote(caretwin):
    files = {"--out": "r.csv", "--events": "e.csv"}
    err = caretwin("simulate", "model.toml", "--horizon", "50", *sum(files.items(), ()))[2]
    assert "Wrote r.csv\nWrote e.csv\n" in err
    assert "Wrote f.png" in caretwin("animate", "model.toml", "--out", "f.png")[2]


def test_a_crash_does_not_exit_as_no_plan(caretwin, monkeypatch):
    monkeypatch.setattr("toolkit.Optimiser.run", lambda _: 1 / 0)
    status, _, err = caretwin("plan", "model.toml")
    assert status == 4 and "ZeroDivisionError" in err
