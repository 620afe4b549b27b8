"""Writes classes.md from the docstrings. A test checks that the page is up to date."""

import inspect
import re
from pathlib import Path

import toolkit

PAGE = Path(__file__).with_name("classes.md")
PREFACE = """# Classes and functions

Every public name of `toolkit`, from its docstring. [Python](python.md) shows how they go together,
and [Model](model.md) has every key. `python docs/write_classes.py` writes this page.
"""
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def page():
    names = sorted(toolkit.__all__, key=lambda name: (name[0].islower(), name))
    return "\n".join([PREFACE, *(_entry(name, getattr(toolkit, name)) for name in names)])


def _entry(name, thing):
    parts = [f"## {name}\n", _described(name, thing)]
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        function = getattr(member, "__func__", member)
        if key[0] != "_" and inspect.isfunction(function) and function.__doc__:
            parts += [f"### {name}.{key}\n", _described(key, getattr(thing, key))]
    return "\n".join(parts)


def _described(name, thing):
    is_made_for_you = inspect.isclass(thing) and (
        issubclass(thing, Exception) or hasattr(thing, "hold")
    )
    call = "" if is_made_for_you else f"`{name}{_arguments(thing)}`\n\n"
    opening, *sections = _SECTION.split(inspect.getdoc(thing))
    rest = [_section(*pair) for pair in zip(sections[::2], sections[1::2], strict=True)]
    text = "\n\n".join([opening.strip(), *rest])
    return (
        call
        + re.sub(r":(?:class|meth|func):", "", text).replace("``", "`").replace("~~~", "```")
        + "\n"
    )


def _arguments(thing):
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name not in ("self", "unknown")
    ]
    return inspect.Signature(bare)


def _section(title, text):
    if title == "Examples":
        return f"~~~pycon\n{text.strip()}\n~~~"
    if title not in ("Parameters", "Attributes"):
        return f"{title}: {text.strip()}"
    rows = []
    for head, body in re.findall(r"^(\S.*)\n?((?:    .*\n?)*)", text, re.MULTILINE):
        names, _, kind = head.partition(" : ")
        rows.append(f"| `{names}` | {kind} | {' '.join(body.split())} |")
    return "\n".join([f"| {title[:-1].lower()} | type | meaning |", "|---|---|---|", *rows])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
