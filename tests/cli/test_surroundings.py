"""Terminals, notebooks and caches as users have them."""

import contextlib
import io
import json
import os
import subprocess
import sys

import IPython.display
import pytest
from cases import queue

from toolkit import Simulation, Twin, load, progress
from toolkit.cli import main

KERNEL = """
from toolkit.simulation.jit import kernel

@kernel
def double(number):
    return 2 * number

print(double(21))
"""


def python(*arguments, **variables):
    options = {"env": {**os.environ, **variables}, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *arguments], check=True, **options).stdout


# A library whose import is interrupted, and which then blames its installation, as numpy does.
CTRL_C = """
import signal, sys

class Interrupter:
    def find_spec(self, name, *_):
        if name == sys.argv[1]:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("the library is broken") from None

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
from toolkit.cli import main
sys.exit(main(["simulate", "tandem"]))
"""


@pytest.mark.parametrize("library", ["numpy", "numba"])
def test_ctrl_c_during_the_imports_is_one_line(library):
    done = subprocess.run([sys.executable, "-c", CTRL_C, library], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "caretwin: interrupted\n")


@pytest.fixture
def full_disk():
    if not os.path.exists("/dev/full"):
        pytest.skip("needs a device that is always full")
    with open("/dev/full", "w") as stream:
        yield stream


@pytest.mark.parametrize("flags", [[], ["--json"], ["--help"]])
def test_a_full_disk_on_standard_output_is_named(flags, full_disk, tmp_path, capsys):
    with contextlib.redirect_stdout(full_disk):
        status = main(["analyse", "tandem", "--out", str(tmp_path / "out.csv"), *flags])
    assert status == 2
    assert "standard output cannot be written: No space left" in capsys.readouterr().err
    assert (tmp_path / "out.csv").exists() == ("--help" not in flags)


@pytest.mark.parametrize(("model", "status"), [("tandem", 0), ("missing.toml", 2)])
def test_a_full_disk_on_standard_error_changes_no_status(model, status, full_disk, tmp_path):
    with contextlib.redirect_stderr(full_disk), contextlib.redirect_stdout(None):
        assert main(["analyse", model, "--out", str(tmp_path / "out.csv")]) == status


def test_a_result_prints_in_a_windows_code_page():
    hospital = queue(0.5, 1)
    hospital.name = "Łódź café"
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as out:
        print(Twin(hospital).analyse(), flush=True)
    printed = out.buffer.getvalue().decode("cp1252")
    assert "\\u0141ód\\u017a café" in printed and "\n-------" in printed


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_or_unwritable_cache_stops_nothing(suffix, tmp_path):
    script, cache = tmp_path / "script.py", {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    script.write_text(KERNEL)
    python(script, **cache)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert python(script, **cache) == "42\n" and file.stat().st_size > 40
    file.unlink()
    file.mkdir()  # in the way, even for root
    assert python(script, **cache) == "42\n"


def test_without_the_compiler_a_run_gives_the_same_figures():
    path = os.path.join(os.path.dirname(__file__), "../compatibility/e2ad7eb/every-key.toml")
    command = ["-m", "toolkit", "simulate", path, "--horizon", "3000", "--replications", "2"]
    interpreted = json.loads(python(*command, "--json", NUMBA_DISABLE_JIT="1"))
    assert interpreted == Simulation(load(path)).run(3000, replications=2).to_dict()


def test_a_notebook_gets_one_bar_that_moves(monkeypatch, capsys):
    shown = []

    class Output:
        def update(self, data, raw):
            shown.append(data["text/html"])

    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr(
        IPython.display, "display", lambda *_, **__: shown.append("new") or Output()
    )
    monkeypatch.setattr(progress.time, "monotonic", iter(range(0, 99, 2)).__next__)
    with progress.Progress() as bar:
        bar.show("first", 0.1)
        bar.show("<b>", 0.5)
    assert shown == ["new", '<progress value="0.500"></progress> &lt;b&gt;', ""]
    assert capsys.readouterr().err == ""
