"""The command `caretwin`. Exit status: 0 done, 1 no certified plan, 2 bad input."""

from __future__ import annotations

import argparse
import contextlib
import os
import shlex
import sys
import tomllib
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import toolkit
from toolkit.errors import CaretwinError, InfeasibleError, ModelError
from toolkit.files.model_writer import toml_text
from toolkit.files.sources import blamed_on_script, open_model
from toolkit.planning.thesis_options import ThesisOptions
from toolkit.tables import Result, Table
from toolkit.views import terminal
from toolkit.writing import check_writable, known_suffix

DONE, NOT_CERTIFIED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
Arguments = argparse.Namespace


def main(argv: Sequence[str] | None = None) -> int:
    terminal.prepare_streams()
    arguments = _parser().parse_args(argv)
    arguments.typed = list(sys.argv[1:] if argv is None else argv)
    try:
        # A model's own hooks may print, and standard output is for the result.
        with contextlib.redirect_stdout(sys.stderr):
            outcome = arguments.command(arguments)
        return _deliver(outcome, arguments)
    except InfeasibleError as error:
        if arguments.json:
            empty: dict[str, Any] = {"stations": {}, "cost": None, "norms": {}, "rounds": []}
            terminal.show_json({**empty, "certified": False, "warnings": [str(error)]})
        terminal.say(f"caretwin: {error}")
        return NOT_CERTIFIED
    except CaretwinError as error:
        terminal.say(f"caretwin: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        terminal.say("caretwin: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except Exception as error:
        if not (message := blamed_on_script(error, Path(getattr(arguments, "model", "")))):
            raise
        terminal.say(f"caretwin: {message}")
        return BAD_INPUT


def _deliver(outcome: Any, arguments: Arguments) -> int:
    """Print before writing files, so that a full disk does not cost the result."""
    if isinstance(outcome, Result):
        terminal.show(outcome, arguments.json)
    elif outcome and arguments.json:
        terminal.show_json(outcome)
    elif outcome:
        terminal.show_table(Table(["model", "what it is"], list(outcome["models"].items()), False))
    arguments.write(outcome, arguments)
    return DONE if getattr(outcome, "certified", True) else NOT_CERTIFIED


def _analyse(arguments: Arguments) -> Result:
    return toolkit.Twin(open_model(arguments.model)).analyse()


def _simulate(arguments: Arguments) -> Result:
    hospital = open_model(arguments.model)
    return toolkit.Simulation(hospital, **_given(arguments, _RUNNING)).run(
        **_given(arguments, _LENGTH)
    )


def _compare(arguments: Arguments) -> Result:
    first, second = open_model(arguments.model), open_model(arguments.other)
    simulation = toolkit.Simulation(first, **_given(arguments, _RUNNING))
    return simulation.compare(second, **_given(arguments, _LENGTH))


def _optimiser(arguments: Arguments) -> Any:
    hospital = open_model(arguments.model)
    options = _given(arguments, (*_RUNNING, "effort", "confidence", "method"))
    return toolkit.Optimiser(hospital, **options, **_method_options(arguments))


def _plan(arguments: Arguments) -> Result:
    optimiser = _optimiser(arguments)
    if arguments.out:
        check_writable(arguments.out)
        toml_text(optimiser.hospital)
    if arguments.report:
        known_suffix(arguments.report, (".html", ".htm"))
    if arguments.animate:
        out = None if arguments.animate is True else arguments.animate
        optimiser.watch = toolkit.Animation(out=out, **_given(arguments, ("seed",)))
    return optimiser.run()


def _write_plan(plan: Any, arguments: Arguments) -> None:
    if arguments.report:
        seed = [] if arguments.seed is not None else ["--seed", str(plan.seed)]
        command = shlex.join(["caretwin", *arguments.typed, *seed])
        toolkit.report(plan, arguments.report, command=command)
    if arguments.out and plan.certified:
        toolkit.save(plan.hospital, arguments.out)
    elif arguments.out:
        terminal.say(f"{arguments.out} was not written, because the plan is not certified.")


def _animate(arguments: Arguments) -> None:
    options = _given(arguments, ("seed", "pace", "warmup", "colour_by"))
    animation = toolkit.Animation(open_model(arguments.model), **options)
    if arguments.out:
        animation.save(arguments.out, **_given(arguments, ("seconds", "fps")))
    else:
        animation.show(arguments.seconds)


def _check(arguments: Arguments) -> Result:
    return _optimiser(arguments).check()


def _curve(arguments: Arguments) -> Result:
    return _optimiser(arguments).curve(max_breach=arguments.max_breach, growth=arguments.growth)


def _models(_: Arguments) -> dict[str, Any]:
    from caretwin_models import MODELS

    return {
        "models": {name: (build.__doc__ or "").split("\n")[0] for name, build in MODELS.items()}
    }


_RUNNING = ("engine", "seed", "workers", "scheduler")
_LENGTH = ("horizon", "warmup", "replications")


def _given(arguments: Arguments, names: Sequence[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _method_options(arguments: Arguments) -> dict[str, Any]:
    options = {}
    for option in getattr(arguments, "option", []):
        name, is_pair, text = option.partition("=")
        if not is_pair:
            raise ModelError(f"--option must be NAME=VALUE, as in restarts=4, not {option!r}")
        try:
            options[name.strip()] = tomllib.loads(f"value = {text}")["value"]
        except ValueError:
            options[name.strip()] = text
    ThesisOptions.checked(options, "--option")
    return options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="caretwin",
        description="The least hospital capacity that meets your waiting-time norms.",
        epilog="Try: caretwin plan breast-clinic",
    )
    parser.add_argument("--version", action="version", version=f"caretwin {version('caretwin')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, run: Any, summary: str, *groups: Any, with_json: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(command=run, write=lambda *_: None)
        if with_json:
            sub.add_argument("--json", action="store_true", help="print strict JSON")
        for add in groups:
            add(sub)
        return sub

    command("analyse", _analyse, "estimate waits at once, with the analytic twin", _model)
    command("simulate", _simulate, "measure waits by simulation", _model, _running, _length)
    judging = (_model, _running, _certifying)
    plan = command("plan", _plan, "find the least capacity that meets the norms", *judging, _method)
    plan.add_argument("--out", metavar="FILE.toml", help="save the planned hospital")
    plan.add_argument("--report", metavar="FILE.html", help="write a page for a clinic manager")
    plan.add_argument(
        "--animate", nargs="?", const=True, metavar="FILE",
        help="watch the rounds in a window, or record them to a .gif or .mp4",
    )  # fmt: skip
    plan.set_defaults(write=_write_plan)
    command("check", _check, "certify the capacities that the model has now", *judging)
    curve = command("curve", _curve, "plan for several thresholds or demands", *judging, _method)
    values = curve.add_mutually_exclusive_group(required=True)
    values.add_argument("--max-breach", type=float, nargs="+", metavar="X", help="as in 0.05 0.01")
    values.add_argument("--growth", type=float, nargs="+", metavar="X", help="0.1 is 10%% more")
    summary = "simulate two scenarios on the same patients"
    compare = command("compare", _compare, summary, _model, _running, _length)
    compare.add_argument("other", metavar="OTHER", help="the second scenario")
    animate = command("animate", _animate, "watch the hospital run", _model, with_json=False)
    animate.add_argument("--out", metavar="FILE", help="a .gif, .mp4 or .png, in place of a window")
    animate.add_argument("--seconds", type=float, help="how long (default for a file: 12)")
    animate.add_argument("--fps", type=int, help="frames a second in a file (default 10)")
    animate.add_argument("--pace", metavar="T", help="model time per second, such as '2 hours'")
    animate.add_argument("--warmup", metavar="T", help="where to start; 0 is an empty hospital")
    animate.add_argument("--colour-by", choices=("pathway", "group"))
    animate.add_argument("--seed", type=int)
    command("models", _models, "list the ready-made models")
    return parser


def _model(parser: argparse.ArgumentParser) -> None:
    kinds = "a .toml file, a .py file that defines `hospital`, or a ready-made model's name"
    parser.add_argument("model", metavar="MODEL", help=kinds)


def _running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--engine", choices=("compiled", "salabim"))
    parser.add_argument("--seed", type=int, help="the same seed gives the same result (default 0)")
    parser.add_argument("--workers", type=int, metavar="N", help="default: one per core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="do the runs on a Dask cluster")


def _length(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--warmup", metavar="T", help="time before measuring; 0 starts from empty")
    parser.add_argument("--horizon", metavar="T", help="time to measure, such as 2000 or '1 year'")
    parser.add_argument("--replications", type=int, metavar="N")


def _certifying(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--effort", type=float, help="longer runs, thinner margin (default 1)")
    parser.add_argument("--confidence", type=float, help="of the certificate (default 0.95)")


def _method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", choices=("calibrated", "iterative"))
    parser.add_argument(
        "--option", action="append", default=[], metavar="NAME=VALUE",
        help="a parameter of the iterative method, such as restarts=4",
    )  # fmt: skip
