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
