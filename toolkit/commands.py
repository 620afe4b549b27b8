"""What each command does, and how it ends. docs/commands.md lists the exit statuses."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import os
import shlex
import sys
import tomllib
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import toolkit
from toolkit.arguments import parser
from toolkit.errors import CaretwinError, InfeasibleError, ModelError, WorkerError
from toolkit.files.model_file import read_toml
from toolkit.files.model_writer import toml_text
from toolkit.files.paths import typed_values, with_values
from toolkit.files.sources import blamed_on_script, open_model
from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot
from toolkit.planning.iterative.options import ThesisOptions
from toolkit.tables import Result, Table
from toolkit.views import terminal
from toolkit.writing import SPREADSHEETS, known_suffix

DONE, NOT_CERTIFIED, BAD_INPUT, WORKER_FAILED, CRASHED = range(5)
Arguments = argparse.Namespace
_RUNNING = ("engine", "seed", "workers", "scheduler")
_LENGTH = ("horizon", "warmup", "replications", "stop_at_horizon")
_FITTING = ("hours_per_week", "hours_per_day", "date_order", "length_unit", "time_unit", "sheet")


def run(argv: Sequence[str] | None = None) -> int:
    arguments = Arguments(typed=list(sys.argv[1:] if argv is None else argv))
    try:
        with terminal.prepared_streams():
            parser().parse_args(argv, arguments)
            return _carry_out(arguments)
    except CaretwinError as error:
        terminal.say(f"caretwin: {error}")
        return WORKER_FAILED if isinstance(error, WorkerError) else BAD_INPUT
    except Exception as error:
        scripts = _given(arguments, ("model", "other")).values()
        if not (blamed := [text for s in scripts if (text := blamed_on_script(error, Path(s)))]):
            terminal.say(traceback.format_exc().rstrip())
            return CRASHED  # Python's own status, 1, would read as a verdict on the plan
        terminal.say(f"caretwin: {blamed[0]}")
        return BAD_INPUT


def _carry_out(arguments: Arguments) -> int:
    if arguments.command == "models":
        _list_models(arguments.json)
        return DONE
    _check_outputs(arguments)
    try:
        # A model's own hooks may print, and standard output is for the result.
        with contextlib.redirect_stdout(sys.stderr):
            result = _COMMANDS[arguments.command](arguments)
    except InfeasibleError as error:
        if arguments.json:
            empty: dict[str, Any] = {"stations": {}, "cost": None, "norms": {}, "rounds": []}
            terminal.show_json({**empty, "certified": False, "warnings": [str(error)]})
        terminal.say(f"caretwin: {error}")
        return NOT_CERTIFIED
    if result is not None:
        # Print before writing files, so that a full disk does not cost the result.
        terminal.show(result.details() if arguments.details else result, arguments.json)
        _write_outputs(result, arguments)
    return DONE if _is_answer(result) else NOT_CERTIFIED


def _is_answer(result: Any) -> bool:
    """A plan must be certified, unless the question was how best to spend a budget."""
    if getattr(result, "budget", None) is not None:
        return not result.interrupted
    return getattr(result, "certified", True)


def _check_outputs(arguments: Arguments) -> None:
    """Refuse now what would fail, or destroy an input, after a long computation."""
    models = (".toml",) if arguments.command in ("plan", "fit") else ()
    outputs = [(path, models + SPREADSHEETS) for path in arguments.out]
    outputs += [(path, SPREADSHEETS) for path in _given(arguments, ["events"]).values()]
    outputs += [(path, (".html", ".htm")) for path in _given(arguments, ["report"]).values()]
    for path, suffixes in outputs:
        known_suffix(path, suffixes)
        for source in _given(arguments, ("log", "mapping")).values():
            if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
                raise ModelError(f"{path} is an input, and would be overwritten")


def _write_outputs(result: Any, arguments: Arguments) -> None:
    for path in arguments.out:
        if not _is_model(path):
            toolkit.export(result, path)
        elif arguments.command == "fit":
            result.save(path)
        elif _is_answer(result):
            toolkit.save(result.hospital, path)
        else:
            terminal.say(f"{path} was not written, because the plan is not certified.")
            continue
        _say_written(path)
    if arguments.command == "fit" and not arguments.out:
        terminal.say("Nothing was saved: give --out model.toml.")
    if getattr(arguments, "events", None):
        toolkit.export(toolkit.event_log(result, arguments.events_layout), arguments.events)
        _say_written(arguments.events)
    if getattr(arguments, "report", None):
        seed = [] if getattr(arguments, "seed", 0) is not None else ["--seed", "0"]
        command = shlex.join(["caretwin", *arguments.typed, *seed])
        toolkit.report(result, arguments.report, command=command)
        _say_written(arguments.report)


def _say_written(path: str) -> None:
    terminal.say(f"Wrote {path}")


def _is_model(path: str) -> bool:
    return path.lower().endswith(".toml")


def _given(arguments: Arguments, names: Sequence[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _pairs(arguments: Arguments, flag: str) -> dict[str, str]:
    pairs = {}
    for pair in getattr(arguments, flag, None) or []:
        name, has_value, value = pair.partition("=")
        if not has_value:
            raise ModelError(f"--{flag} must be NAME=VALUE, not {pair!r}")
        if flag == "set" and name.strip() in pairs:
            raise ModelError(f"--set {name.strip()} is given twice")
        pairs[name.strip()] = value
    return pairs


def _hospital(arguments: Arguments, source: str | None = None) -> Hospital:
    """The model, as --set changes it."""
    values = _values_set(arguments)
    hospital = open_model(source or arguments.model)
    return with_values(hospital, values) if values else hospital


def _values_set(arguments: Arguments) -> dict[str, Any]:
    values = {}
    for path, text in _pairs(arguments, "set").items():
        if len(typed := typed_values(text)) > 1:
            raise ModelError(
                f"--set {path}={text} has several values, which only sweep takes. Write decimals "
                "with a point, a list in [brackets], and text that has a comma in quotes"
            )
        values[path] = typed[0]
    return values


def _simulate(arguments: Arguments) -> Result:
    simulation = toolkit.Simulation(_hospital(arguments), **_given(arguments, _RUNNING))
    return simulation.run(**_given(arguments, _LENGTH), records=bool(arguments.events))


def _compare(arguments: Arguments) -> Result:
    if not (arguments.other or arguments.set):
        raise ModelError("compare needs a second scenario: another model, or a change with --set")
    first = _hospital(arguments) if arguments.other else open_model(arguments.model)
    simulation = toolkit.Simulation(first, **_given(arguments, _RUNNING))
    return simulation.compare(_hospital(arguments, arguments.other), **_given(arguments, _LENGTH))


def _sweep(arguments: Arguments) -> Result:
    values = {path: typed_values(text) for path, text in _pairs(arguments, "set").items()}
    if not values:
        raise ModelError("sweep needs values to try, as in --set stations.beds.servers=22,24,26")
    options = _given(arguments, (*_RUNNING, *_LENGTH))
    return toolkit.sweep(open_model(arguments.model), values, **options)


def _optimiser(arguments: Arguments) -> Any:
    options: dict[str, Any] = _pairs(arguments, "option")
    for name, text in options.items():
        with contextlib.suppress(ValueError):
            options[name] = tomllib.loads(f"value = {text}")["value"]
    ThesisOptions.checked(options, "--option")
    planning = ("effort", "confidence", "assurance", "method", "budget")
    options |= _given(arguments, (*_RUNNING, *planning))
    return toolkit.Optimiser(_hospital(arguments), **options)


def _plan(arguments: Arguments) -> Result:
    optimiser = _optimiser(arguments)
    if any(map(_is_model, arguments.out)):
        toml_text(optimiser.hospital)  # refuses what could not be saved
    out = None if arguments.animate is True else arguments.animate
    if arguments.animate:
        optimiser.watch = toolkit.Animation(out=out, **_given(arguments, ("seed",)))
    plan = optimiser.run()
    if out and plan.rounds:
        _say_written(out)
    return plan


def _animate(arguments: Arguments) -> None:
    options = _given(arguments, ("seed", "pace", "warmup", "colour_by"))
    hospital = _hospital(arguments)
    for warning in snapshot(hospital).warnings:
        terminal.say(f"Warning: {warning}")
    beside = _hospital(arguments, arguments.other) if arguments.other else None
    animation = toolkit.Animation(hospital, beside=beside, **options)
    if arguments.film:
        if arguments.seconds is None and arguments.film.lower().endswith((".html", ".htm")):
            from toolkit.views.animation.animation import PAGE_SECONDS

            arguments.seconds = PAGE_SECONDS
        animation.save(arguments.film, **_given(arguments, ("seconds", "fps")))
        _say_written(arguments.film)
    else:
        animation.show(arguments.seconds)


def _fit(arguments: Arguments) -> Result:
    mappings = read_toml(arguments.mapping) if arguments.mapping else {}
    checks.known_keys(mappings, ("professions", "phases", "joint"), arguments.mapping)
    options = _given(arguments, (*_FITTING, "encoding", "name", "kind", "period", "length"))
    values = _values_set(arguments)
    fitted = toolkit.fit(arguments.log, columns=_pairs(arguments, "column"), **options, **mappings)
    if not values:
        return fitted
    changed = f"After the fit and its check, --set changed {', '.join(values)}."
    return dataclasses.replace(
        fitted,
        hospital=with_values(fitted.hospital, values),
        assumptions=[*fitted.assumptions, changed],
    )


def _list_models(as_json: bool) -> None:
    from caretwin_models import MODELS

    models = {name: (build.__doc__ or "").split("\n")[0] for name, build in MODELS.items()}
    if as_json:
        terminal.show_json({"models": models})
    else:
        terminal.show_table(Table(["model", "what it is"], list(models.items()), has_figures=False))


_COMMANDS: dict[str, Callable[[Arguments], Result | None]] = {
    "analyse": lambda a: toolkit.Twin(_hospital(a), **_given(a, ["method"])).analyse(),
    "simulate": _simulate,
    "compare": _compare,
    "sweep": _sweep,
    "plan": _plan,
    "check": lambda a: _optimiser(a).check(),
    "curve": lambda a: _optimiser(a).curve(max_breach=a.max_breach, growth=a.growth),
    "animate": _animate,
    "fit": _fit,
}
