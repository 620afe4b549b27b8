"""The parts of the benchmark that check plans and intervals against answers known another way."""

from itertools import repeat

from exact import bound_misses, mmc_breach, small_problem, trials_of
from processes import plan, side_by_side
from product_form import late_problem
from whole_numbers import (
    cheaper_by_brute_force,
    small_network,
    small_unit,
    stations_with_one_to_spare,
)

from caretwin_models import MODELS
from toolkit import Exponential, Hospital, Simulation, Visit


def plan_small_problem(seed):
    problem = small_problem(seed)
    result = plan(problem.hospital, seed, workers=1)
    is_met = result.certified and problem.is_met(result)
    excess = list(problem.excess_staff(result).values())
    return result.certified, is_met, problem.is_least(result), excess


def honesty(_):
    certified, met, least, excess = zip(*side_by_side(plan_small_problem, range(100)), strict=True)
    excess = [n for at_stations in excess for n in at_stations]
    print(
        f"of 100 plans, {sum(certified)} are certified and {sum(met)} truly meet every norm; "
        f"{excess.count(0)} of {len(excess)} whole-staff stations equal the Erlang C optimum, and "
        f"{least.count(False)} plans differ from it without saying so"
    )


def count_low_bounds(queue, references):
    rate, servers, within = queue
    hospital = Hospital()
    hospital.add_station("desk", servers=servers)
    hospital.add_pathway("all", rate=rate, steps=[Visit("desk", Exponential(1))])
    hospital.add_norm("norm", within=within, max_breach=0.05)
    trials = trials_of(hospital, 300_000 / rate, 1000, references)
    return bound_misses(trials, mmc_breach(rate, 1, servers, within), 0.03)


def bounds(_):
    for queue in ((0.9, 1, 29), (0.7, 1, 14), (8.5, 10, 1.5)):
        counted, corrected = side_by_side(count_low_bounds, [queue] * 2, (False, True))
        rate, servers, _ = queue
        print(
            f"M/M/{servers} at {rate / servers:.0%}: of 1,000 bounds with a risk of 3%, "
            f"{counted} are too low as counted, and {corrected} with control variates"
        )


def plan_late_problem(seed, effort):
    problem = late_problem(seed)
    result = plan(problem.hospital, seed, effort=effort, workers=1)
    looks = [entry.verdict for entry in result.rounds if entry.stage == "certificate"]
    stopped = sum("not sound" in verdict for verdict in looks)
    return result.certified, result.certified and problem.is_met(result), stopped, len(looks)


def late(_):
    for effort in (0.02, 1):
        plans = side_by_side(plan_late_problem, range(200), repeat(effort))
        certified, met, stopped, looks = map(sum, zip(*plans, strict=True))
        print(
            f"effort {effort}: of 200 networks, {certified} are certified and {met} truly meet "
            f"every norm; the audit stopped {stopped} of {looks} looks"
        )


def audit_sound_run(hospital, seed):
    horizon = (1e3, 1e4, 1e5)[seed % 3]
    warnings = Simulation(hospital, seed=seed, workers=1, progress=False).run(horizon).warnings
    return any(text.startswith(("The run contr", "The run had")) for text in warnings)


def audit(_):
    hospitals = [late_problem(seed).hospital for seed in range(100)]
    hospitals += [build() for name, build in MODELS.items() if name != "treatment-centre"] * 75
    objections = side_by_side(audit_sound_run, hospitals, range(len(hospitals)))
    print(f"the audit objects to {sum(objections)} of {len(hospitals)} sound runs")


def plan_small_network(seed):
    result = plan(small_network(seed), seed, workers=1)
    return result.certified and not cheaper_by_brute_force(result)


def brute(_):
    best = sum(side_by_side(plan_small_network, range(30)))
    print(f"of 30 small networks, {best} are certified at the optimum by brute force")


def plan_small_unit(seed):
    result = plan(small_unit(seed), seed, workers=1)
    return result.certified, bool(stations_with_one_to_spare(result))


def units(_):
    certified, spare = map(sum, zip(*side_by_side(plan_small_unit, range(40)), strict=True))
    print(f"of 40 small units, {certified} are certified and {spare} have a server to spare")
