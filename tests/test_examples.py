import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
LONG = {
    "animate.py",
    "custom_station.py",
    "emergency_department.py",
    "scanner_and_porter.py",
    "tandem_optimum.py",
}
# From the fourth lesson on, each has long runs or whole plans.
LONG |= {path.name for path in EXAMPLES.glob("lessons/[4-9]-*.ipynb")}
PRINTS = {
    "animate.py": ["Recording"],
    "build_a_hospital.py": ["Certified"],
    "custom_station.py": ["salabim engine", "Certified"],
    "emergency_department.py": ["salabim engine", "Certified", "Recording"],
    "from_a_graph.py": ["mean_wait_high"],
    "scanner_and_porter.py": ["salabim engine", "Certified"],
    "tandem_optimum.py": ["2.5936", "3.4256", "3.1498", "9.169"],
}


def cases(pattern):
    names = sorted({path.name for path in EXAMPLES.glob(pattern)} - {"live_window.py"})
    return [pytest.param(name, marks=[pytest.mark.long] * (name in LONG)) for name in names]


@pytest.mark.parametrize("script", cases("*.py"))
def test_example(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(text in printed for text in PRINTS[script]), printed


@pytest.mark.parametrize("lesson", cases("lessons/*.ipynb"))
def test_lesson(lesson, tmp_path, monkeypatch):
    """The worked answers assert what the text claims."""
    monkeypatch.chdir(tmp_path)
    notebooks = [nbformat.read(EXAMPLES / at / lesson, 4) for at in ("lessons", "lessons/answers")]
    for notebook in notebooks:
        nbformat.validate(notebook)
    code = [cell.source for book in notebooks for cell in book.cells if cell.cell_type == "code"]
    code.remove(f"%%capture\n%run ../{lesson}")
    assert any("assert " in source for source in code)
    names = {}
    for source in code:
        exec(compile(source, lesson, "exec"), names)
    plt.close("all")
