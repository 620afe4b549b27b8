"""Runs the docs' snippets, page by page and in order, in an empty folder."""

import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from toolkit import Optimiser, load
from toolkit.arguments import parser
from toolkit.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PLAN_A_WHOLE_HOSPITAL = ("winter.md",)
MOST_REPLICATIONS = 10  # enough to see that a command works; its figures are not checked here


def run_command(line):
    arguments = shlex.split(line, comments=True)[1:]
    options = vars(parser().parse_args(arguments))
    needs_a_cluster_or_a_window = (
        options.get("scheduler")
        or options.get("animate") is True
        or (arguments[0] == "animate" and not options["film"])
    )
    if needs_a_cluster_or_a_window:
        return
    if "effort" in options and not options["effort"]:
        arguments += ["--effort", "0.01"]
    if (options.get("replications") or 0) > MOST_REPLICATIONS:
        arguments += ["--replications", str(MOST_REPLICATIONS)]
    if arguments[0] == "animate":
        arguments += ["--seconds", "1"]
    assert main(arguments) in ((0, 1) if arguments[0] == "check" else (0,)), line


def as_case(page):
    marks = [pytest.mark.long] if page.name in PLAN_A_WHOLE_HOSPITAL else []
    return pytest.param(page, marks=marks, id=str(page.relative_to(ROOT)))


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES])
def test_snippets_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(Optimiser.__init__.__kwdefaults__, "effort", 0.01)
    shutil.copytree(ROOT / "examples", "examples")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            path = Path(code.split("\n")[0].removeprefix("# "))  # its first line names the file
            with open(path, "a", encoding="utf-8") as file:
                file.write(code)
            load(path)
        elif language == "sh":
            for line in code.splitlines():
                if line.startswith("caretwin "):
                    run_command(line)
                elif line.startswith("cat "):
                    subprocess.run(line, shell=True, check=True)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_of_classes_is_that_of_the_docstrings():
    writer = runpy.run_path(str(ROOT / "docs" / "write_classes.py"))
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["page"]()
