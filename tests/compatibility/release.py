"""What a release promises, as lines of text and as saved model files.

`python tests/compatibility/release.py FOLDER` records the installed release. A record is never
edited afterwards: later versions may add to it, but must keep every line and open every file.
"""

import contextlib
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

from scipy import stats

import toolkit
from caretwin_models import MODELS
from toolkit import Delay, Visit
from toolkit.arguments import parser
from toolkit.cli import main

LOG = Path(__file__).parents[2] / "examples" / "export" / "appointments.csv"
STAYS = LOG.with_name("stays.csv")
QUICK = ["--effort", "0.005"]
COMMANDS = {
    "analyse": ["analyse", "small.toml"],
    "simulate": ["simulate", "small.toml", "--horizon", "200"],
    "compare": ["compare", "small.toml", "small.toml", "--horizon", "200"],
    "plan": ["plan", "small.toml", *QUICK],
    "check": ["check", "small.toml", *QUICK],
    "growth curve": ["curve", "small.toml", "--growth", "0", *QUICK],
    "breach curve": ["curve", "small.toml", "--max-breach", "0.1", *QUICK],
    "fit": ["fit", str(LOG)],
    "models": ["models"],
    "sweep": ["sweep", "small.toml", "--set", "stations.desk.speed=2,3", "--horizon", "200"],
    "fit stays": ["fit", str(STAYS)],
    "simulate shifts": ["simulate", "shifts.toml", "--horizon", "40 days"],
    "plan shifts": ["plan", "shifts.toml", *QUICK],
    "plan deadline": ["plan", "deadline.toml", *QUICK],
    "plan beds": ["plan", "beds.toml", "--assurance", "0.9", *QUICK],
}


def small():
    hospital = toolkit.Hospital("Small")
    hospital.add_station("desk", speed=2)
    hospital.add_pathway("all", [Visit("desk", toolkit.Exponential(1))], rate=1, backlog=5)
    hospital.add_norm("norm", within=5, max_breach=0.05)
    return hospital


def with_shifts():
    hospital = toolkit.Hospital("Shifts")
    hospital.add_station("desk", shifts={"all day": {"from": "00:00", "length": "24 h"}})
    hospital.add_pathway("all", [Visit("desk", toolkit.Exponential(0.3))], rate=1)
    hospital.add_norm("norm", within=5, max_breach=0.1, each="12 hours")
    return hospital


def with_deadline():
    hospital = small()
    hospital.norms["norm"].during = [20, 60]
    return hospital


def with_beds():
    hospital = toolkit.Hospital("Beds")
    hospital.add_station("ward", servers=4, unit="beds")
    hospital.add_pathway("all", [Visit("ward", toolkit.Exponential(1))], rate=1, uncertainty=0.1)
    hospital.add_norm("norm", within=1, max_breach=0.1)
    hospital.add_norm("mean", max_mean=1)
    return hospital


def every_key():
    """A hospital with each key that e2ad7eb could save."""
    hospital = toolkit.Hospital("Zoë's “clinic”", time_unit="minute", hours_per_day=8,
                                hours_per_week=40)  # fmt: skip
    roster = {"period": "1 day", "from": ["1 h", "5 h"], "values": [4, 2]}
    limits = {"increment": 0.5, "min": 1, "max": 9, "max_utilisation": 0.9}
    hospital.add_station("doctor", speed=2.5, cost=3, **limits)
    hospital.add_station("front desk", servers=roster, plan="servers", waiting_room=6)
    hospital.add_station("lab.", plan="fixed")
    times = [
        3, "2 min", toolkit.Exponential("4 min"), toolkit.Gamma(3, scv=0.5),
        toolkit.Lognormal("5 min", sd=2), toolkit.Hyperexponential(2, scv=3), toolkit.Normal(4, 1),
        toolkit.Uniform(1, "3 min"), toolkit.Triangular(1, 2, 4), toolkit.Empirical([1, "90 s"]),
        stats.weibull_min(1.5, scale=3), stats.poisson(2),
    ]  # fmt: skip
    hospital.add_part("tests", [Visit("doctor", time, phase="tests") for time in times])
    steps = [
        Visit("front desk", 2, phase="intake", patience=toolkit.Exponential("1 h")),
        "tests",
        Delay("1 week", phase="home", id="home", next={"lab": 0.8}),
        Visit("lab.", 1, id="lab", next={"home": 0.25}),
    ]
    rate = {"period": "1 day", "from": [0, "4 h"], "values": [0.02, 0.01]}
    hospital.add_pathway("new", steps, rate=rate, group="adults", priority=-1, backlog=3)
    hospital.add_pathway("booked", [Visit("lab.", 1, next={})], gaps=toolkit.Gamma(30, sd=5))
    hospital.add_norm("soon", within="2 h", max_breach=0.1, phases=["tests"], patients=["adults"],
                      measure="elapsed")  # fmt: skip
    hospital.add_norm("let in", max_breach=0.2, phases="intake")
    hospital.iterative = {"restarts": 2, "warmup_rule": "moving average"}
    return hospital


def beds_and_teams():
    """A hospital with each key that 6e9f99d added."""
    hospital = toolkit.Hospital("Beds and teams")
    shifts = {
        "night": {"from": "22:00", "length": "10 h", "staff": 2, "cost": 1.3},
        "day": {"from": "08:00", "length": "14 h", "staff": 3, "min": 2, "max": 9},
        "extra": {"from": "10:00", "length": "6 h", "days": ["Mon", "Tue"]},
    }
    opening = {"period": "1 day", "from": ["08:00", "17:00"], "values": [2, 0]}
    reserved = {"servers": 2, "patients": ["emergency"]}
    failures = {"every": toolkit.Exponential("2 weeks"), "lasts": "3 h"}
    hospital.add_station("nurse", shifts=shifts, unit="nurses", preemptive=True)
    hospital.add_station("clinic", servers=opening, plan="shifts", overtime=True)
    hospital.add_station("scanner", breakdowns=failures, turnover=toolkit.Uniform(0, "5 min"))
    hospital.add_station("ward", servers=24, unit="beds", blocking=True, reserved=reserved)
    hospital.add_station("annex", servers=4, unit="beds", turnover="20 min")
    hospital.add_station("lounge", servers="unlimited", unit="chairs")
    stay = toolkit.Lognormal(meanlog=3, sdlog=0.5)
    steps = [
        Visit("lounge", "10 min", keep=True, id="wait"),
        Visit("scanner", "20 min", also={"nurse": 2}, priority=-2, release=["lounge"]),
        Visit("ward", stay, alternatives=["annex"], phase="bed", id="bed"),
        Visit("clinic", toolkit.Empirical([0.2, "1 h"], weights=[9, 1]), also=["nurse"]),
    ]
    pairs = toolkit.Empirical([1, 2], weights=[3, 1])
    start = {"wait": 0.7, "bed": 0.3}
    hospital.add_pathway("emergency", steps, rate="3 per day", batch=pairs, start=start)
    booked = {"period": "1 week", "at": ["Mon 08:00", "Thu 13:00"], "patients": [3, pairs]}
    hospital.add_pathway("elective", steps[2:], appointments=booked, uncertainty=0.05)
    hospital.add_pathway("list", steps[3:], backlog=12)
    hospital.add_norm("on average", max_mean="6 h", phases=["bed"])
    hospital.add_norm("every day", within="1 day", max_breach=0.2, each="1 day")
    hospital.add_norm("by spring", within="2 days", max_breach=0.1, during=["1 week", "3 weeks"])
    return hospital


def names():
    """Each public name, with its methods and their parameters."""
    for name in toolkit.__all__:
        value = getattr(toolkit, name)
        yield name
        yield from _parameters(name, value)
        for base in getattr(value, "__mro__", ())[1:]:
            if base.__name__ in (*toolkit.__all__, "ValueError", "Component"):
                yield f"{name} is a {base.__name__}"
        ours = [base for base in getattr(value, "__mro__", ()) if "toolkit" in base.__module__]
        for method, function in (pair for base in ours for pair in vars(base).items()):
            if method[0] != "_" and callable(getattr(value, method)):
                yield f"{name}.{method}"
                yield from _parameters(f"{name}.{method}", getattr(function, "__func__", function))


def _parameters(name, function):
    is_made_by_the_run = name in ("Station", "Patient", "Pathway")
    if is_made_by_the_run or name.endswith("Error"):
        return
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}: parameter {place} is {parameter.name}"
        if parameter.default is not parameter.empty:
            yield f"{name}: {parameter.name} may be left out"
        if parameter.default not in (parameter.empty, None):
            yield f"{name}: {parameter.name} = {parameter.default!r}"


FORMER_CHOICES = {"--colour-by": ("pathway", "group")}


def flags():
    (commands,) = [action.choices for action in parser()._actions if action.dest == "command"]
    for command, options in commands.items():
        for action in options._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"caretwin {command} {flag}: takes {action.nargs}"
                if action.nargs == "?" and not action.option_strings:  # it may still be given
                    yield f"caretwin {command} {flag}: takes None"
                choices = action.choices or _accepted(command, flag)
                yield from (f"caretwin {command} {flag} {choice}" for choice in choices)


def _accepted(command, flag):
    """Of the choices that a flag had in a release, those that it takes now that it is open."""
    for choice in FORMER_CHOICES.get(flag, ()):
        parser().parse_args([command, "model.toml", flag, choice])
        yield choice


def json_keys():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        models = {"small": small, "shifts": with_shifts, "deadline": with_deadline}
        for label, build in {**models, "beds": with_beds}.items():
            toolkit.save(build(), f"{label}.toml")
        for label, arguments in COMMANDS.items():
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                main([*arguments, "--json"])
            yield from _paths(json.loads(printed.getvalue()), f"{label} --json: ")
    records = toolkit.Simulation(small()).run(20, records=True)
    yield from (f"records: {column}" for column in records.records)
    for layout in ("visits", "vidigi"):
        yield from (f"{layout} log: {column}" for column in toolkit.event_log(records, layout))


def tables_and_live_runs():
    result = toolkit.Simulation(with_shifts()).run("40 days")
    for table in ("runs", "by_pathway", "by_time", "occupancy"):
        yield from (f"table {table}: {column}" for column in result.to_frame(table).reset_index())
    live = toolkit.Simulation(small()).start()
    documented = ("env", "stations", "pathways", "result")
    yield from (f"live run: {name}" for name in documented if hasattr(live, name))


def _paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield path + key
            yield from _paths(item, f"{path}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, path)


def surface():
    return {*names(), *flags(), *json_keys(), *tables_and_live_runs()}


if __name__ == "__main__":
    record = Path(sys.argv[1])
    record.mkdir()
    (record / "surface.txt").write_text("\n".join(sorted(surface())) + "\n", encoding="utf-8")
    models = {**MODELS, "every-key": every_key, "beds-and-teams": beds_and_teams}
    for label, build in models.items():
        toolkit.save(build(), record / f"{label}.toml")
