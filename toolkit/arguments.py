"""The arguments of the command `caretwin`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from importlib.metadata import version

Parser = argparse.ArgumentParser


def parser() -> Parser:
    top = Parser(
        prog="caretwin",
        description="The least hospital capacity that meets your waiting-time norms.",
        epilog="Try: caretwin plan breast-clinic",
    )
    top.add_argument("--version", action="version", version=f"caretwin {version('caretwin')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Callable[[Parser], None]) -> None:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(out=[], json=False, details=False)
        for add in groups:
            add(sub)

    simulating = (_model, _results, _running, _length, _report)
    judging = (_model, _results, _running, _certifying)
    command("analyse", "estimate waits at once, with the analytic twin", _model, _results, _twin)
    command("simulate", "measure waits by simulation", *simulating, _events)
    command("compare", "simulate two scenarios on the same patients", *simulating, _other)
    command("sweep", "simulate every combination of the values in --set", *simulating)
    command(
        "plan", "find the least capacity that meets the norms", *judging, _method, _report, _watch
    )
    command("check", "certify the capacities that the model has now", *judging, _report)
    command("curve", "plan for several thresholds or demands", *judging, _method, _curve)
    command("animate", "watch the hospital run", _model, _other_animated, _animation)
    command("fit", "make a model from an export", _json, _log, _set, _report)
    command("models", "list the ready-made models", _json)
    return top


def _model(parser: Parser) -> None:
    kinds = "a .toml file, a .py file that defines `hospital`, or a ready-made model's name"
    parser.add_argument("model", metavar="MODEL", help=kinds)
    _set(parser)


def _set(parser: Parser) -> None:
    what = "change a key by its path in the file, as in stations.beds.servers=25; may be repeated"
    parser.add_argument("--set", action="append", metavar="PATH=VALUE", help=what)


def _other(parser: Parser) -> None:
    what = "the second scenario, and --set changes both; without it, MODEL as --set changes it"
    parser.add_argument("other", metavar="OTHER", nargs="?", help=what)


def _other_animated(parser: Parser) -> None:
    what = "a second scenario, which a page plays side by side on the same patients"
    parser.add_argument("other", metavar="OTHER", nargs="?", help=what)


def _json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print strict JSON")


def _results(parser: Parser) -> None:
    _json(parser)
    parser.add_argument("--details", action="store_true", help="print every table")
    kinds = "save the result as .csv or .xlsx, or a plan's hospital as .toml; may be repeated"
    parser.add_argument("--out", action="append", metavar="FILE", help=kinds)


def _twin(parser: Parser) -> None:
    parser.add_argument("--method", choices=("refined", "qna"), help="qna is the thesis's twin")


def _running(parser: Parser) -> None:
    parser.add_argument("--engine", choices=("compiled", "salabim"))
    parser.add_argument("--seed", type=int, help="the same seed gives the same result (default 0)")
    parser.add_argument("--workers", type=int, metavar="N", help="default: one per core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="do the runs on a Dask cluster")


def _length(parser: Parser) -> None:
    parser.add_argument("--warmup", metavar="T", help="time before measuring; 0 starts from empty")
    parser.add_argument("--horizon", metavar="T", help="time to measure, such as 2000 or '1 year'")
    parser.add_argument("--replications", type=int, metavar="N")
    what = "count only what has ended by the horizon, which flatters long waits"
    parser.add_argument("--stop-at-horizon", action="store_true", help=what)


def _events(parser: Parser) -> None:
    parser.add_argument("--events", metavar="FILE.csv", help="save an event log, which fit reads")
    parser.add_argument("--events-layout", choices=("visits", "vidigi"), default="visits")


def _certifying(parser: Parser) -> None:
    parser.add_argument("--effort", type=float, help="longer runs, thinner margin (default 1)")
    parser.add_argument("--confidence", type=float, help="of the certificate (default 0.95)")
    what = "the share of the demands that the uncertainty allows at which the norms must hold"
    parser.add_argument("--assurance", type=float, metavar="X", help=what)


def _method(parser: Parser) -> None:
    parser.add_argument("--method", choices=("calibrated", "iterative", "twin"))
    what = "the best capacities that cost at most this, in place of the least that meet the norms"
    parser.add_argument("--budget", type=float, metavar="COST", help=what)
    what = "a parameter of the iterative method, such as restarts=4"
    parser.add_argument("--option", action="append", metavar="NAME=VALUE", help=what)


def _report(parser: Parser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="write a page for a manager")


def _watch(parser: Parser) -> None:
    what = "watch the rounds in a window, or record them to an .html, .gif or .mp4"
    parser.add_argument("--animate", nargs="?", const=True, metavar="FILE", help=what)


def _curve(parser: Parser) -> None:
    values = parser.add_mutually_exclusive_group(required=True)
    values.add_argument("--max-breach", type=float, nargs="+", metavar="X", help="as in 0.05 0.01")
    values.add_argument("--growth", type=float, nargs="+", metavar="X", help="0.1 is 10%% more")


def _animation(parser: Parser) -> None:
    what = "an .html page, a .gif, .mp4 or .png, in place of a window"
    parser.add_argument("--out", dest="film", metavar="FILE", help=what)
    parser.add_argument("--seconds", type=float, help="how long (default: page 60, film 12)")
    parser.add_argument("--fps", type=int, help="frames a second in a file (default 10)")
    parser.add_argument("--pace", metavar="T", help="model time per second, such as '2 hours'")
    parser.add_argument("--warmup", metavar="T", help="where to start; 0 is an empty hospital")
    parser.add_argument(
        "--colour-by", metavar="NAME", help="pathway, group, or a value that patients record"
    )
    parser.add_argument("--seed", type=int)


def _log(parser: Parser) -> None:
    parser.add_argument("log", metavar="LOG", help="a .csv, .csv.gz or .xlsx of visits")
    parser.add_argument("--kind", choices=("appointments", "stays"), help="default: by the log")
    what = "the first and last date that the export covers"
    parser.add_argument("--period", nargs=2, metavar=("FROM", "TO"), help=what)
    parser.add_argument("--length", metavar="TIME", help="of every visit, if the log has none")
    what = "the model as .toml, or the account as .csv or .xlsx; may be repeated"
    parser.add_argument("--out", action="append", metavar="FILE", help=what)
    parser.add_argument("--mapping", metavar="FILE.toml", help="[professions], [phases], [joint]")
    what = "a column that is not recognised, such as patient=PID; may be repeated"
    parser.add_argument("--column", action="append", metavar="ROLE=TITLE", help=what)
    parser.add_argument("--hours-per-week", type=float, metavar="H", help="default 40")
    parser.add_argument("--hours-per-day", type=float, metavar="H", help="default 8")
    parser.add_argument("--date-order", choices=("day-first", "month-first"))
    parser.add_argument("--length-unit", metavar="UNIT", help="of bare lengths (default minute)")
    parser.add_argument("--time-unit", metavar="UNIT", help="of moments that are bare numbers")
    parser.add_argument("--sheet", help="of a workbook")
    parser.add_argument("--encoding", help="of a CSV file, such as cp1250")
    parser.add_argument("--name", help="of the hospital")
