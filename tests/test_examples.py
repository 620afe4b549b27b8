import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
PRINTS = {
    "build_a_hospital.py": ["Certified"],
    "custom_station.py": ["salabim engine", "Certified"],
    "from_a_graph.py": ["mean_wait_high"],
    "tandem_optimum.py": ["2.5936", "3.4256", "3.1498", "9.169"],
}


@pytest.mark.parametrize("script", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(text in printed for text in PRINTS[script]), printed
